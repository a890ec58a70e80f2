"""The two estimators of one cone by the generalised method of moments (GMM)."""

import dataclasses
import math
from collections.abc import Callable, Mapping

from xmstou import _parallel
from xmstou.coordinates import LEVEL, TIME, Coordinates
from xmstou.fitting.estimators import log_variogram, raw
from xmstou.fitting.estimators.base import Estimator
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.estimators.problem import POOR_IF_IT_PREDICTS, POOR_MISFIT, Problem
from xmstou.fitting.options import Options
from xmstou.model.components import Components


class VariogramEstimator(Estimator):
    """Iterated GMM on the logarithm of the variogram. It is the default."""

    tests_fixed_rate = True

    def solve(self, start: Components | None = None) -> Outcome:
        """Return the estimate. From a `start`, it is found only as closely as for a replicate."""
        problem = dataclasses.replace(self.problem(self.options.plain), start=start)
        return _within_bounds(log_variogram.estimate, problem)

    def refit(self, params: Mapping[str, float], compares: bool) -> Outcome:
        """Return the estimate that is nearest to the `params`."""
        problem = self.problem(self.options)
        start = problem.parameters().model_with(params)
        problem = dataclasses.replace(problem, start=start, compares=compares)
        return _within_bounds(log_variogram.estimate, problem)

    @staticmethod
    def describe(lags: int, equal_weights: bool, iterated: bool) -> str:
        """Return the method in words."""
        if equal_weights:
            return (
                f"least squares on the log-variogram at {lags} lags. The weights are equal ones, "
                "because the data depart from the model by more than optimal weights can bear"
            )
        return f"{'iterated' if iterated else 'two-step'} GMM on the log-variogram at {lags} lags"

    @staticmethod
    def tolerated_misfit(outcome: Outcome, predicts_well: bool) -> float:
        """Return a wide limit if Hansen's test has accepted the model."""
        if not outcome.equal_weights:
            return 3 * POOR_MISFIT  # even so large a misfit may then be sampling error
        return POOR_IF_IT_PREDICTS if predicts_well else POOR_MISFIT


class RawEstimator(Estimator):
    """The paper's two-step GMM on the mean, the mean square and the mean products."""

    tests_fixed_rate = True
    remedy = "Raw moments aim at the mean square, not the variogram: try moments='variogram'."

    @classmethod
    def check(cls, coordinates: Coordinates, options: Options) -> None:
        """Refuse anything but a grid in both time and space."""
        super().check(coordinates, options)
        if coordinates.stations is not None:
            raise ValueError("Stations are fitted by their variogram, so leave out moments='raw'.")
        if coordinates.shape[TIME] == 1 or max(coordinates.shape[LEVEL:]) == 1:
            raise ValueError("The paper's raw moments need both time and space. Leave them out.")

    def solve(self, start: Components | None = None) -> Outcome:
        """Return the estimate. Its search is global, so it needs no start."""
        return _within_bounds(raw.estimate, self.problem(self.options))

    def refit(self, params: Mapping[str, float], compares: bool) -> Outcome:
        """Return the estimate. Its search is global, so it takes no start."""
        return self.solve()

    @staticmethod
    def describe(lags: int, equal_weights: bool, iterated: bool) -> str:
        """Return the method in words."""
        return f"two-step GMM on the paper's raw moments at {lags} lags"

    @staticmethod
    def tolerated_misfit(outcome: Outcome, predicts_well: bool) -> float:
        """Return the usual limit."""
        return POOR_MISFIT

    @staticmethod
    def binding_limits(outcome: Outcome) -> list[str]:
        """Return none, since the paper's estimator has no penalties."""
        return []


@_parallel.serial_blas()
def _within_bounds(estimate: Callable[[Problem], Outcome], problem: Problem) -> Outcome:
    """Estimate without the user's bounds, and then again with each bound that was passed.

    A bound that does not bind therefore changes nothing.
    """
    lags = len(problem.moments.offsets)
    free = len(problem.parameters().free)
    if lags + 1 + problem.options.fits_mean < free:  # the 1 counts the variance
        raise ValueError(
            f"The data are too small to fit: {lags} lags cannot settle {free} parameters. Use more "
            "data or more steps, or fix some parameters."
        )
    imposed: dict[str, tuple[float, float]] = {}
    while True:
        options = dataclasses.replace(problem.options, bounds=imposed)
        outcome = estimate(dataclasses.replace(problem, options=options))
        estimates = [outcome.reported.params(), outcome.best.params()]
        tightened = dict(imposed)
        for name, (low, high) in problem.options.bounds.items():
            lower, upper = imposed.get(name, (-math.inf, math.inf))
            is_below = any(params[name] < low for params in estimates)
            is_above = any(params[name] > high for params in estimates)
            if is_below or is_above:
                tightened[name] = (low if is_below else lower, high if is_above else upper)
        if tightened == imposed:
            return outcome
        imposed = tightened
