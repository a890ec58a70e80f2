"""Chooses a model by forward selection: it takes one step at a time, while held-out data gain.

A search for each possible step would be slow. So the steps are ranked by the gain that one
Gauss-Newton iteration promises, and only the promising ones are fitted and judged.

References
----------
Hastie, Tibshirani and Friedman (2009), The Elements of Statistical Learning, second edition,
Springer, sections 3.3 and 7.5.
"""

import abc
import dataclasses
import math
import operator
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from xmstou import _choice, _parallel
from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.fitting.estimators import growth, log_variogram, starts
from xmstou.fitting.estimators.base import Estimator
from xmstou.fitting.estimators.growth import Scope, Step
from xmstou.fitting.estimators.optimiser import Minimum, Residuals
from xmstou.fitting.options import Options
from xmstou.memory.evidence import Evidence
from xmstou.model import parameter_named
from xmstou.model.components import Components, GammaCone, cones_of, leader_of, noise_of
from xmstou.model.components.gamma_cone import FIXED_RATE, GAMMA_RATES
from xmstou.model.parameter import numbered

_OBJECTIVE = operator.attrgetter("objective")
# What each parameter adds to a model's held-out score: the gain that a likelihood-ratio test asks
# of it at the 5% level. This price keeps chance out, so the choice needs no margin beside it. The
# folds' scatter could not serve, since a record of rain holds only a few storms, which all differ.
_PRICE = 3.84


class SearchingEstimator(Estimator):
    """An estimator whose objective is a proper score, by which held-out data can judge a model."""

    fits_kriging_nugget = True

    @abc.abstractmethod
    def residuals_near(self, model: Components) -> Residuals:
        """Return the terms whose squares add up to the objective, for models like this one."""

    @abc.abstractmethod
    def refined(self, start: Components, steps: int = 100) -> Minimum:
        """Return the minimum near a model, among the models with the same features."""

    @abc.abstractmethod
    def held_out_scores(self, minimum: Minimum) -> Floats:
        """Return the score of each fold under the estimate without it. Lower is better."""

    def first_model(self, options: Options) -> Components:
        """Return one cone with these options, by least squares on the variogram alone."""
        model = log_variogram.first_step(self.problem(options.plain)).model
        memory_range = FIXED_RATE if options.fixed_rate else GAMMA_RATES
        return leader_of(model).replace(memory_range=memory_range), *noise_of(model)

    def model_with(self, params: Mapping[str, float]) -> Components:
        """Return the model with a fit's `params`, whose names tell the features of each cone."""
        problem = self.problem(self.options)
        cones = []
        for number in range(1, self.options.components + 1):
            used = {each.option for each in map(parameter_named, params) if each.number == number}
            options = dataclasses.replace(
                self.options, anisotropy="anisotropy" in used, advection="advection" in used
            )
            axes = starts.axes_for(self.moments.coordinates, options)
            memory_range = (
                FIXED_RATE if params[numbered("alpha", number)] == math.inf else GAMMA_RATES
            )
            cones.append(leader_of(problem.rough).replace(axes=axes, memory_range=memory_range))
        return problem.parameters((*cones, *noise_of(problem.rough))).model_with(params)

    def with_cones(self, minimum: Minimum, plainest: GammaCone, count: int) -> Minimum:
        """Add cones like the `plainest` to a model, one by one, until it has so many."""
        while len(cones_of(minimum.model)) < count:
            guesses = list(growth.with_new_cone(minimum.model, plainest, self.moments))
            _, ranked = self._ranked(minimum, guesses)
            # The two best guesses often lead to the same minimum, so three are tried.
            minimum = self._best_from(ranked[:3])
        return minimum

    @_parallel.serial_blas()
    def search(self, plainest: Options, spectrum: Evidence | None) -> Components:
        """Return the best model that has the `plainest` options, and at most the estimator's own.

        The data's `spectrum` says what memory the model may have, and whether it must be long.
        """
        first = self.first_model(plainest)
        fullest = self.problem(self.options).rough
        scope = Scope.between(first, fullest, self.options, spectrum)
        current = self.refined((scope.plainest, *noise_of(first)))
        current = self.with_cones(current, scope.plainest, plainest.components)
        rejected: set[Step] = set()
        current = self._grown(current, scope, rejected)
        if guesses := growth.with_long_memory(current.model, scope):
            rejected.discard(Step("components"))  # it may make up for the cone that is changed
            current = self._grown(self._best_from(guesses), scope, rejected)
        return current.model

    def _grown(self, current: Minimum, scope: Scope, rejected: set[Step]) -> Minimum:
        """Take the first step that held-out data gain from, again and again."""
        scores = self._priced_scores(current)
        while True:
            for step, larger in self._larger(current, scope, rejected):
                larger_scores = self._priced_scores(larger)
                is_closer = larger.objective < current.objective - _PRICE
                if is_closer and _choice.choose({None: scores, step: larger_scores}, margin=0):
                    break
                rejected.add(step)
            else:
                return current
            current = larger
            scores = larger_scores
            if step.cone is None:  # after such a step, each cone has another task than before
                rejected.clear()

    def _priced_scores(self, minimum: Minimum) -> Floats:
        scores = self.held_out_scores(minimum)
        return np.asarray(scores + _PRICE * len(minimum.x) / len(scores))

    def _larger(
        self, minimum: Minimum, scope: Scope, rejected: set[Step]
    ) -> Iterator[tuple[Step, Minimum]]:
        """Fit each step that promises a gain, the most promising first."""
        steps = growth.steps_from(minimum.model, scope, self.moments)
        ranked = {
            step: self._ranked(minimum, steps[step]) for step in steps if step not in rejected
        }
        for step in sorted(ranked, key=lambda step: -ranked[step][0]):
            promise, guesses = ranked[step]
            if promise <= 0:
                return
            if step.feature != "components":
                yield step, self.refined(guesses[0])
                continue
            larger = self._best_from(guesses[:3])
            yield step, larger
            # Two cones may suit some storms at the cost of others, where three suit all. So a third
            # is tried even if the second was rejected, if that helped the record as a whole.
            count = len(cones_of(larger.model)) + 1
            gain = minimum.objective - larger.objective
            if count <= self.options.components and gain > _PRICE * len(larger.x):
                yield step, self.with_cones(larger, scope.plainest, count)

    def _ranked(
        self, minimum: Minimum, guesses: Sequence[Components]
    ) -> tuple[float, list[Components]]:
        """Return the largest gain that any guess promises, and the guesses from the best down."""
        residuals = self.residuals_near(minimum.model)
        present = residuals(minimum.model)
        # A step gains nothing along directions that the present parameters already span.
        directions, _ = np.linalg.qr(minimum.jacobian[:, ~minimum.at_edge])
        gains = []
        for guess in guesses:
            change = residuals(guess) - present
            change -= directions @ (directions.T @ change)
            # The change is taken as linear, which cannot be trusted far beyond the guess.
            share = np.clip(-(change @ present) / (change @ change + TINY), 0, 3)
            added = _size(guess) - _size(minimum.model)
            gains.append(-share * change @ (2 * present + share * change) - _PRICE * added)
        return float(np.max(gains)), [guesses[number] for number in np.argsort(gains)[::-1]]

    def _best_from(self, guesses: Sequence[Components]) -> Minimum:
        """A few iterations from each guess show which one leads to the lowest minimum."""
        trials = [self.refined(guess, steps=7) for guess in guesses]
        return self.refined(min(trials, key=_OBJECTIVE).model)


def _size(model: Components) -> int:
    return sum(len(component.search_variables()) for component in model)
