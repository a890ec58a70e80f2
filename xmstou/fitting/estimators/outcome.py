"""What every estimator returns, and the standard errors of its parameters."""

import dataclasses
import math

import numpy as np

from xmstou._types import Floats
from xmstou.fitting.estimators.optimiser import STEP, Minimum
from xmstou.fitting.estimators.problem import Problem
from xmstou.fitting.moments import sampling_error
from xmstou.model.components import Components, leader_of


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """What an estimator found.

    Attributes
    ----------
    problem : Problem
        The problem that was solved. Its options need not hold the bounds that do not bind.
    best : Minimum
        The minimum of the estimator's objective.
    statistic : float
        The estimator's measure of the lack of fit.
    fixed_rate : Minimum or None
        The best model with a fixed rate, if that was sought.
    reports_fixed_rate : bool
        Whether that model is reported, because the data do not tell Gamma rates from it.
    equal_weights : bool
        Whether the data rejected the model, so that the GMM's second step kept equal weights.
    single : Outcome or None
        Beside a sum or a map's likelihood, the fit of one cone to the variogram. It supplies the
        comparison with a fixed rate.
    mean_variance : float
        The error variance of the mean, if the mean was kriged.
    """

    problem: Problem
    best: Minimum
    statistic: float
    fixed_rate: Minimum | None = None
    reports_fixed_rate: bool = False
    equal_weights: bool = False
    single: "Outcome | None" = None
    mean_variance: float = 0.0

    @property
    def reported(self) -> Minimum:
        """The minimum whose model the fit gives to the user."""
        return self.fixed_rate if self.fixed_rate and self.reports_fixed_rate else self.best

    @property
    def gain(self) -> float:
        """How much Gamma rates lower the objective below that of a fixed rate."""
        if self.fixed_rate is None:
            return math.nan
        return max(self.fixed_rate.objective - self.best.objective, 0.0)

    @property
    def on_bounds(self) -> list[str]:
        """The parameters that sit on a bound."""
        options = self.problem.options
        names = self.reported.parameters.on_bounds(self.reported.x)
        # A mean that is not searched is the data's own, cut off at its bounds.
        is_cut_off = self.reported.params()["basis_mean"] in options.bounds.get("basis_mean", ())
        return [*names, "basis_mean"] if is_cut_off and not options.fits_mean else names

    def standard_errors(self, minimum: Minimum) -> dict[str, float]:
        """Return the error of each parameter and of "memory"; NaN if there is no covariance.

        By the delta method, a parameter `f(x)` has the variance `∇f' Cov(x) ∇f`. The gradient is
        taken by finite differences.
        """
        params = minimum.params()
        names = [*params, "memory"]
        if minimum.covariance is None:
            return dict.fromkeys(names, math.nan)

        def values_at(x: Floats) -> Floats:
            moved = minimum._replace(x=x)
            return np.array([*moved.params(near=params).values(), leader_of(moved.model).memory])

        _, upper_bounds = minimum.parameters.bounds
        steps = np.where(minimum.x + STEP < upper_bounds, STEP, -STEP)
        unmoved = values_at(minimum.x)
        with np.errstate(invalid="ignore"):  # infinite alpha and beta have no error
            changes = [values_at(minimum.x + step) - unmoved for step in np.diag(steps)]
            slopes = np.reshape(changes, (-1, len(names))) / steps[:, None]
            variances = np.einsum("ip,ij,jp->p", slopes, minimum.covariance, slopes)
        errors = dict(zip(names, np.sqrt(np.abs(variances)).tolist(), strict=True))

        if "basis_mean" not in self.problem.options.fixed:
            # The field's mean is not among the variables, so its own error is still to be added.
            model = minimum.model
            of_mean = _error_of_sample_mean(self.problem, model) / leader_of(model).volume(1)
            errors["basis_mean"] = math.hypot(errors["basis_mean"], of_mean)
        return errors


def _error_of_sample_mean(problem: Problem, model: Components) -> float:
    """Return the larger of the standard errors that the data's blocks and the model give."""
    moments = problem.moments
    deviations = moments.sums.deviations_by_block
    variance = sampling_error.newey_west(deviations[None] / moments.sums.count).item()
    if moments.has_variance:
        # The sample variance falls short of the model's by the variance of the sample mean.
        shortfall = problem.expect.measured_variance(model) - problem.expect(model)[-1]
        variance = max(variance, shortfall / moments.replicates)
    return math.sqrt(max(variance, 0.0))
