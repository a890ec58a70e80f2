"""Fits one map of scattered points by its likelihood, and chooses its noise and its smoothness."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from xmstou import _parallel
from xmstou._types import Floats, Ints
from xmstou.coordinates import COLUMN, TIME, Coordinates
from xmstou.fitting.estimators import log_variogram, starts
from xmstou.fitting.estimators.base import Estimator
from xmstou.fitting.estimators.gmm import VariogramEstimator
from xmstou.fitting.estimators.map_likelihood import MapLikelihood
from xmstou.fitting.estimators.optimiser import Minimum
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.estimators.problem import Problem, pose
from xmstou.fitting.options import Options
from xmstou.kriging.mean import kriged_mean
from xmstou.model.components import Components, leader_of, noise_of, noise_variance_of
from xmstou.model.covariance import Covariance

# In twice the log-likelihood. A needless option usually loses on held-out points, and gains this
# much in about one map of twenty.
_LEAST_GAIN = 2.0
_MOST_MAPS = 4  # of replicates; each costs as much as the first


def is_scattered_map(coordinates: Coordinates) -> bool:
    """Tell whether these are stations at one time."""
    return coordinates.stations is not None and coordinates.shape[TIME] == 1


class MapEstimator(Estimator):
    """Vecchia's likelihood, with the mean kriged."""

    misfit_remark = "; for fields with the data's variogram, fit with moments='variogram'"
    _chosen: Minimum | None = None  # the estimate with which `choose_extensions` ended

    @classmethod
    def check(cls, coordinates: Coordinates, options: Options) -> None:
        """Refuse anything but one map of scattered points."""
        super().check(coordinates, options)
        if not is_scattered_map(coordinates):
            raise ValueError("moments='vecchia' serves one map of scattered points. Leave it out.")

    @_parallel.serial_blas()
    def choose_extensions(self, possible: list[str]) -> list[str]:
        """Add the `possible` extensions that held-out points gain from, and return the evidence.

        A footprint comes with a nugget if that is allowed, since even a little noise decides how
        far a smooth map can be trusted. Smoothness is tried even if noise alone gains nothing.
        """
        likelihood = self._likelihood
        current = self._maximum(self.options, self._first_model, self.options.extensions)
        score = likelihood.held_out_score(current)
        reasons = []
        needless = []
        for name in sorted(possible, key=["nugget", "footprint", "anisotropy"].index):
            added = [name, "nugget"] if name == "footprint" and "nugget" in needless else [name]
            options = self.options.with_extensions(added)
            # Smoothness changes how much of the shortest lags is noise, so the nugget starts anew.
            restarted = [*added, "nugget"] if name == "footprint" and options.nugget else added
            wider = self._maximum(options, current.model, restarted)
            wider_score = likelihood.held_out_score(wider)
            if wider_score > score - _LEAST_GAIN:
                needless.append(name)
                continue
            gain = -math.expm1((wider_score - score) / likelihood.target_count)
            names = ", with a ".join(added)
            reasons.append(
                f"{names}: it lowers the held-out points' variance of error by {gain:.1%}"
            )
            needless = [other for other in needless if other not in added]
            self.options = options
            current = wider
            score = wider_score
        if needless:
            reasons.append(f"no {', no '.join(needless)}: held-out points gain nothing")
        self._chosen = current
        return reasons

    def solve(self) -> Outcome:
        """Return the estimate, beside the fit of the same cone to the variogram."""
        outcome = self._outcome()
        single = VariogramEstimator(self.anomalies, self.moments, self.options).solve()
        return dataclasses.replace(outcome, single=single)

    def refit(self, params: Mapping[str, float], compares: bool) -> Outcome:
        """Return the estimate. It starts from the replicate's own variogram, as the fit did."""
        return self._outcome()

    @staticmethod
    def describe(lags: int, equal_weights: bool, iterated: bool) -> str:
        """Return the method in words."""
        return "Vecchia's likelihood, on the errors of kriging at a sample of the points"

    @staticmethod
    def tolerated_misfit(outcome: Outcome, predicts_well: bool) -> float:
        """Return no limit: one map's variogram is very uncertain, and is not what is fitted."""
        return math.inf

    @staticmethod
    def fits_kriging_nugget(options: Options) -> bool:
        """Return True, since the likelihood is made of the errors of kriging."""
        return True

    @functools.cached_property
    def _maps(self) -> Floats:
        """The values of a few maps, on (map, station)."""
        observations = self.anomalies.observations
        maps = observations.values.reshape(-1, observations.coordinates.shape[COLUMN])
        (values,) = _parallel.compute(maps[:: math.ceil(len(maps) / _MOST_MAPS)])
        return np.asarray(values, float)

    @functools.cached_property
    def _first_model(self) -> Components:
        """The fit to the variogram. It is the start, and says which points are nearest."""
        moments = self.moments.only_for(self.options)
        return log_variogram.first_step(pose(moments, self.options.plain, self.anomalies)).model

    @functools.cached_property
    def _likelihood(self) -> MapLikelihood:
        # The cost goes with the square of the neighbours, and more change few estimates.
        return self._likelihood_with(neighbours=24)

    def _likelihood_with(self, neighbours: int) -> MapLikelihood:
        cone = leader_of(self._first_model)
        return MapLikelihood(self.moments, self.anomalies, self._maps, cone, neighbours)

    def _maximum(self, options: Options, start: Components, added: list[str]) -> Minimum:
        """Fit from the most likely of the starts that add some extensions to a model."""
        problem = self.problem(options)
        variants = starts.of_map(start, added, problem.moments, problem.axes)
        best = min(variants, key=self._likelihood.score_at_best_scale)
        return self._likelihood.maximise(problem, best)

    @_parallel.serial_blas()
    def _outcome(self) -> Outcome:
        """Return the estimate with its covariance, and with the kriged mean for the sample's."""
        options = self.options
        problem = self.problem(options)
        likelihood = self._likelihood
        minimum = self._chosen or self._maximum(options, self._first_model, options.extensions)
        cone = leader_of(minimum.model)
        is_noiseless = noise_variance_of(minimum.model) < 0.01 * cone.sill
        if cone.footprint_length and is_noiseless:
            # Kriging then leans on its farthest neighbours too. Its stated error is right only if
            # the fit has seen as many neighbours as kriging takes by default.
            likelihood = self._likelihood_with(neighbours=48)
            minimum = likelihood.maximise(problem, minimum.model)
        covariance = likelihood.covariance_of_x(minimum)

        mean, variance = self._kriged_mean(problem, minimum.model)
        rough = (leader_of(problem.rough).replace(mean=mean), *noise_of(problem.rough))
        problem = dataclasses.replace(problem, rough=rough)
        parameters = problem.parameters(finite_alpha=True)  # which holds the rough model's mean
        minimum = minimum._replace(parameters=parameters, covariance=covariance)
        mean_variance = 0.0 if "basis_mean" in options.fixed else variance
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
