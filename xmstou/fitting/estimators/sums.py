"""Fits a sum of cones to the multiscale score, by adding one cone at a time.

A new cone is tried at many scales in time and space. One Gauss-Newton step tells what each could
gain while all the other parameters adapt, and the search sets out from the most promising.
"""

from collections.abc import Mapping

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.fitting.estimators.gmm import VariogramEstimator
from xmstou.fitting.estimators.optimiser import Minimum, Residuals, minimise
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.estimators.problem import POOR_IF_IT_PREDICTS
from xmstou.fitting.estimators.search import SearchingEstimator
from xmstou.model.components import Components, GammaCone, cones_of, leader_of, noise_of


class SumEstimator(SearchingEstimator):
    """Least squares on the variogram, on long lags, and on the errors of prediction."""

    has_jackknife = True

    @_parallel.serial_blas()
    def solve(self, start: Components | None = None) -> Outcome:
        """Return the sum with its cones in order and its covariance, beside a single cone."""
        first = self.first_model(self.options)
        minimum = self.refined(start or first)
        minimum = self.with_cones(minimum, leader_of(first), self.options.components)
        if start is None and len(minimum.x) >= self.multiscale_score.moment_count:
            raise ValueError(
                f"The data are too small to fit: {self.multiscale_score.moment_count} moments "
                f"cannot settle {len(minimum.x)} parameters. Use more data, or fewer components or "
                "options."
            )
        of_cones = {parameter.name for parameter in GammaCone.parameters} - {"basis_mean"}
        # A constraint names a cone by its number, which must then stay.
        if of_cones.isdisjoint(self.options.constrained_stems):
            minimum = self._in_order(minimum)
        minimum = minimum._replace(covariance=self.multiscale_score.covariance_of_x(minimum))
        single = VariogramEstimator(self.anomalies, self.moments, self.options).solve(first)
        return Outcome(self.multiscale_score.problem, minimum, minimum.objective, single=single)

    @_parallel.serial_blas()
    def refit(self, params: Mapping[str, float], compares: bool) -> Outcome:
        """Return the sum that is nearest to the `params`, whose cones keep their numbers."""
        minimum = self.refined(self.model_with(params))
        return Outcome(self.multiscale_score.problem, minimum, minimum.objective)

    @staticmethod
    def describe(lags: int, equal_weights: bool, iterated: bool) -> str:
        """Return the method in words."""
        return f"GMM on the variogram at {lags} lags, on long lags, and on the errors of prediction"

    @staticmethod
    def tolerated_misfit(outcome: Outcome, predicts_well: bool) -> float:
        """Return the limit of a fit that gives up some of the variogram to predict well."""
        return POOR_IF_IT_PREDICTS

    def residuals_near(self, model: Components) -> Residuals:
        """Return the residuals of the multiscale score."""
        return self.multiscale_score.residuals

    def refined(self, start: Components, steps: int = 100) -> Minimum:
        """Return the minimum near a model, among the models with the same features."""
        score = self.multiscale_score
        parameters = score.parameters(start)
        threaded = score.expect.is_costly(start)
        # The objective's valleys are so long that a coarser tolerance stops the search early.
        return minimise(
            score.residuals, parameters, start, tolerance=3e-4, steps=steps, threaded=threaded
        )

    def held_out_scores(self, minimum: Minimum) -> Floats:
        """Return each period's score under the estimate without it."""
        return self.multiscale_score.held_out_scores(minimum)

    def _in_order(self, minimum: Minimum) -> Minimum:
        """Return the same sum, with its cones ordered by their semivariance at the first lag."""
        model = minimum.model
        expect = self.multiscale_score.problem.expect
        cones = sorted(cones_of(model), key=lambda cone: -expect((cone,))[0])
        if cones == cones_of(model):
            return minimum
        leader, *others = (cone.replace(mean=0.0) for cone in cones)
        reordered = (leader.replace(mean=leader_of(model).mean), *others, *noise_of(model))
        return self.refined(reordered, steps=1)._replace(converged=minimum.converged)
