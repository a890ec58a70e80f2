"""Fits one map of scattered points by its likelihood."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from xmstou import _parallel
from xmstou._types import Floats, Ints
from xmstou.coordinates import COLUMN, TIME, Coordinates
from xmstou.fitting.estimators import growth
from xmstou.fitting.estimators.gmm import VariogramEstimator
from xmstou.fitting.estimators.map_likelihood import MapLikelihood
from xmstou.fitting.estimators.optimiser import Minimum, Residuals, minimise
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.estimators.problem import Problem
from xmstou.fitting.estimators.search import SearchingEstimator
from xmstou.fitting.options import Options
from xmstou.kriging.mean import kriged_mean
from xmstou.model.components import Components, leader_of, noise_of, noise_variance_of
from xmstou.model.covariance import Covariance

_MOST_MAPS = 4  # of replicates; each costs as much as the first


def is_scattered_map(coordinates: Coordinates) -> bool:
    """Tell whether these are stations at one time."""
    return coordinates.stations is not None and coordinates.shape[TIME] == 1


class MapEstimator(SearchingEstimator):
    """Vecchia's likelihood, with the mean kriged."""

    misfit_remark = "; for fields with the data's variogram, fit with moments='variogram'"

    @classmethod
    def check(cls, coordinates: Coordinates, options: Options) -> None:
        """Refuse anything but one map of scattered points."""
        super().check(coordinates, options)
        if not is_scattered_map(coordinates):
            raise ValueError("moments='vecchia' serves one map of scattered points. Leave it out.")

    def solve(self, start: Components | None = None) -> Outcome:
        """Return the estimate, beside the fit of the same cone to the variogram."""
        outcome = self._outcome(start or self.first_model(self.options))
        single = VariogramEstimator(self.anomalies, self.moments, self.options).solve()
        return dataclasses.replace(outcome, single=single)

    def refit(self, params: Mapping[str, float], compares: bool) -> Outcome:
        """Return the estimate that is nearest to the `params`."""
        return self._outcome(self.model_with(params))

    def first_model(self, options: Options) -> Components:
        """Return the fit to the variogram. That hardly shows a footprint, so any is guessed."""
        model = super().first_model(options)
        if not options.footprint:
            return model
        axes = self.problem(options).axes
        guesses = growth.with_footprint(model, axes, options.nugget, self.moments)
        return min(guesses, key=self._likelihood.score_at_best_scale)

    def residuals_near(self, model: Components) -> Residuals:
        """Return the residuals of the likelihood."""
        return self._likelihood.residuals_near(self._problem, model)

    def refined(self, start: Components, steps: int = 40) -> Minimum:
        """Return the most likely model near `start`, among the models with the same features."""
        residuals = self.residuals_near(start)
        parameters = self._problem.parameters(start)
        # Over thousands of targets, this tolerance is a few hundredths in the log-likelihood.
        minimum = minimise(residuals, parameters, start, tolerance=1e-5, steps=steps, threaded=True)
        # The residuals' unit depends on the start, so only the likelihood can compare two minima.
        return minimum._replace(objective=float(self._likelihood.scores(minimum.model).sum()))

    def held_out_scores(self, minimum: Minimum) -> Floats:
        """Return each target's score under the estimate without it."""
        return self._likelihood.held_out_scores(minimum)

    @staticmethod
    def describe(lags: int, equal_weights: bool, iterated: bool) -> str:
        """Return the method in words."""
        return "Vecchia's likelihood, on the errors of kriging at a sample of the points"

    @staticmethod
    def tolerated_misfit(outcome: Outcome, predicts_well: bool) -> float:
        """Return no limit: one map's variogram is very uncertain, and is not what is fitted."""
        return math.inf

    @functools.cached_property
    def _maps(self) -> Floats:
        """The values of a few maps, on (map, station)."""
        observations = self.anomalies.observations
        maps = observations.values.reshape(-1, observations.coordinates.shape[COLUMN])
        (values,) = _parallel.compute(maps[:: math.ceil(len(maps) / _MOST_MAPS)])
        return np.asarray(values, float)

    @functools.cached_property
    def _problem(self) -> Problem:
        return self.problem(self.options)

    @functools.cached_property
    def _likelihood(self) -> MapLikelihood:
        # The cost goes with the square of the neighbours, and more change few estimates.
        return self._likelihood_with(neighbours=24)

    def _likelihood_with(self, neighbours: int) -> MapLikelihood:
        cone = leader_of(super().first_model(self.options))  # it says which points are nearest
        return MapLikelihood(self.moments, self.anomalies, self._maps, cone, neighbours)

    @_parallel.serial_blas()
    def _outcome(self, start: Components) -> Outcome:
        """Return the estimate with its covariance, and with the kriged mean for the sample's."""
        problem = self._problem
        minimum = self.refined(start)
        cone = leader_of(minimum.model)
        is_noiseless = noise_variance_of(minimum.model) < 0.01 * cone.sill
        if cone.footprint_length and is_noiseless:
            # Kriging then leans on its farthest neighbours too. Its stated error is right only if
            # the fit has seen as many neighbours as kriging takes by default.
            self._likelihood = self._likelihood_with(neighbours=48)
            start = minimum.model
            minimum = self.refined(start)
        covariance = self._likelihood.covariance_of_x(minimum)

        mean, variance = self._kriged_mean(problem, minimum.model)
        # The parameters hold the mean of the model that they are made for.
        parameters = problem.parameters((leader_of(start).replace(mean=mean), *noise_of(start)))
        minimum = minimum._replace(parameters=parameters, covariance=covariance)
        mean_variance = 0.0 if "basis_mean" in self.options.fixed else variance
        return Outcome(problem, minimum, problem.misfit(minimum.model), mean_variance=mean_variance)

    def _kriged_mean(self, problem: Problem, model: Components) -> tuple[float, float]:
        """Return the field's mean by ordinary kriging, and its error variance."""
        coordinates = self.anomalies.observations.coordinates
        network = coordinates.stations
        assert network is not None

        def covariance(first: Ints, second: Ints) -> Floats:
            lags = np.vstack([np.zeros(len(first)), network.lags_between(first, second)])
            return Covariance(model)(lags)

        mean, variance = kriged_mean(covariance, coordinates.positions()[0], self._maps)
        # Values at an atom do not move with the field's mean.
        share_that_moves = problem.expect.slope_of_link(up_to=1e-5)
        return mean / share_that_moves, variance
