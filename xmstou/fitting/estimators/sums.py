"""Fits a sum of cones to the multiscale score, by adding one cone at a time.

A new cone is tried at many scales in time and space. One Gauss-Newton step tells what each could
gain while all the other parameters adapt, and the search sets out from the most promising.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from xmstou import _parallel
from xmstou._floats import TINY
from xmstou.coordinates import TIME
from xmstou.fitting.estimators import log_variogram, starts
from xmstou.fitting.estimators.base import Estimator
from xmstou.fitting.estimators.gmm import VariogramEstimator
from xmstou.fitting.estimators.optimiser import Minimum, minimise
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.estimators.problem import POOR_IF_IT_PREDICTS, Problem, count_parameters
from xmstou.fitting.options import Options
from xmstou.model import parameter_named
from xmstou.model.components import Components, GammaCone, cones_of, leader_of, noise_of

_SCALES_TRIED = 4  # in time and in space, from a step to the data's extent
_PROBING_SHARE = 1e-3  # of the variance; so small that the moments change in proportion


class SumEstimator(Estimator):
    """Least squares on the variogram, on long lags, and on the errors of prediction."""

    has_jackknife = True
    _adopted: Minimum | None = None

    @_parallel.serial_blas()
    def solve(self) -> Outcome:
        """Return the sum with its cones in order and its covariance, beside a single cone."""
        minimum = self._adopted or self._grown()
        of_cones = {parameter.name for parameter in GammaCone.parameters} - {"basis_mean"}
        # A constraint names a cone by its number, which must then stay.
        if not any(parameter_named(name).stem in of_cones for name in self.options.constrained):
            minimum = self._in_order(minimum)
        minimum = minimum._replace(covariance=self.multiscale_score.covariance_of_x(minimum))
        return Outcome(
            self._problem_with(self.options), minimum, minimum.objective, single=self.single
        )

    @_parallel.serial_blas()
    def refit(self, params: Mapping[str, float], compares: bool) -> Outcome:
        """Return the sum that is nearest to the `params`, whose cones keep their numbers."""
        score = self.multiscale_score
        typical = starts.with_cones(score.problem.rough, self.options.components)
        minimum = self._refined(score.parameters(typical).model_with(params))
        return Outcome(score.problem, minimum, minimum.objective)

    @staticmethod
    def describe(lags: int, equal_weights: bool, iterated: bool) -> str:
        """Return the method in words."""
        return f"GMM on the variogram at {lags} lags, on long lags, and on the errors of prediction"

    @staticmethod
    def tolerated_misfit(outcome: Outcome, predicts_well: bool) -> float:
        """Return the limit of a fit that gives up some of the variogram to predict well."""
        return POOR_IF_IT_PREDICTS

    @staticmethod
    def fits_kriging_nugget(options: Options) -> bool:
        """Tell whether the sum has a nugget, which the errors of prediction then settle."""
        return options.nugget

    def _problem_with(self, options: Options) -> Problem:
        return dataclasses.replace(self.multiscale_score.problem, options=options)

    @functools.cached_property
    def first_model(self) -> Components:
        """One cone, by least squares on the variogram alone."""
        return log_variogram.first_step(self._problem_with(self.options.with_components(1))).model

    @functools.cached_property
    def single(self) -> Outcome:
        """The fit of one cone to the variogram, which a sum is compared with."""
        estimator = VariogramEstimator(self.anomalies, self.moments, self.options)
        return estimator.solve(start=self.first_model)

    def has_room(self, components: int) -> bool:
        """Tell whether there are more moments than so many cones have parameters."""
        free = count_parameters(self.moments.coordinates, self.options.with_components(components))
        return self.multiscale_score.moment_count > free

    def one_cone(self) -> Minimum:
        """Return the best single cone under the multiscale score, from which every sum grows."""
        return self._refined(self.first_model)

    def with_one_more(self, minimum: Minimum) -> Minimum:
        """Return the best sum that was found with one more cone."""
        # The two best starts often lead to the same minimum, so three are tried.
        promising = self._promising_starts(minimum)[:3]
        # A few steps show which start leads to the lowest minimum.
        trials = [self._refined(start, steps=7) for start in promising]
        return self._refined(min(trials, key=lambda trial: trial.objective).model)

    def adopt(self, minimum: Minimum) -> None:
        """Make `solve` report a sum that was found while the number of cones was chosen."""
        self.options = self.options.with_components(len(cones_of(minimum.model)))
        self._adopted = minimum

    def _grown(self) -> Minimum:
        """Return the sum of as many cones as the options ask for."""
        components = self.options.components
        if not self.has_room(components):
            raise ValueError(
                f"The data are too small to fit: {self.multiscale_score.moment_count} moments "
                f"cannot settle {components} components. Use more data, or fewer components or "
                "options."
            )
        minimum = self.one_cone()
        for _ in range(components - 1):
            minimum = self.with_one_more(minimum)
        return minimum

    def _refined(self, start: Components, steps: int = 100) -> Minimum:
        """Return the minimum near a model, with the same number of cones."""
        score = self.multiscale_score
        parameters = score.parameters(start)
        threaded = score.expect.is_costly
        # The objective's valleys are so long that a coarser tolerance stops the search early.
        return minimise(
            score.residuals, parameters, start, tolerance=3e-4, steps=steps, threaded=threaded
        )

    def _promising_starts(self, minimum: Minimum) -> list[Components]:
        """Return the model with each new cone at its best variance, from the largest gain down."""
        score = self.multiscale_score
        model = minimum.model
        variance = score.expect.variance(model)
        residuals = score.residuals(model)
        # A new cone gains nothing along directions that the present parameters already span.
        directions, _ = np.linalg.qr(minimum.jacobian[:, ~minimum.at_edge])

        def with_cone(new: GammaCone, share: float) -> Components:
            sill = share * variance / score.expect.kept_by_footprint(new)
            others = [cone.replace(sill=cone.sill * (1 - share)) for cone in cones_of(model)]
            return *others, new.replace(sill=sill), *noise_of(model)

        gains = []
        variants = []
        for cone in _new_cones(score.problem, leader_of(model)):
            slope = (score.residuals(with_cone(cone, _PROBING_SHARE)) - residuals) / _PROBING_SHARE
            slope -= directions @ (directions.T @ slope)
            best_share = -(slope @ residuals) / (slope @ slope + TINY)
            # A linear step is not to be trusted beyond 0.3 of the variance.
            share = float(np.clip(best_share, _PROBING_SHARE, 0.3))
            gains.append(-share * slope @ (2 * residuals + share * slope))
            variants.append(with_cone(cone, share))
        return [variants[number] for number in np.argsort(gains)[::-1]]

    def _in_order(self, minimum: Minimum) -> Minimum:
        """Return the same sum, with its cones ordered by their semivariance at the first lag."""
        model = minimum.model
        expect = self.multiscale_score.problem.expect
        cones = sorted(cones_of(model), key=lambda cone: -expect((cone,))[0])
        if cones == cones_of(model):
            return minimum
        leader, *others = (cone.replace(mean=0.0) for cone in cones)
        reordered = (leader.replace(mean=leader_of(model).mean), *others, *noise_of(model))
        return self._refined(reordered, steps=1)._replace(converged=minimum.converged)


def _new_cones(problem: Problem, leader: GammaCone) -> Iterator[GammaCone]:
    """Yield cones at rest with the leader's ellipse, whose scales cover the data's lags."""
    steps = problem.moments.step_lengths
    spans = problem.moments.spans
    durations = [1 / leader.rate]
    if problem.axes.valid_along != "space":
        durations = np.geomspace(steps[TIME], spans[TIME] / 8, _SCALES_TRIED).tolist()
    widenings = [1.0]
    if problem.axes.valid_along != "time":
        axis = 1 + int(np.flatnonzero(steps[1:])[0])  # the first one of space that the data have
        reaches = np.geomspace(steps[axis], spans[axis], _SCALES_TRIED)
        widenings = (reaches / leader.scales[axis]).tolist()

    for duration, widening in itertools.product(durations, widenings):
        factor = 1.0 if problem.axes.valid_along == "time" else widening / (duration * leader.rate)
        yield leader.widened(factor).replace(
            # Each cone serves one range of scales, so it starts with a short memory (k = 4).
            memory=0.0 if problem.options.fixed_rate else 0.2,
            rate=1 / duration,
            velocity=(0.0, 0.0, 0.0),
            mean=0.0,
        )
