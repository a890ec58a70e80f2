"""The score to which a sum of cones is fitted: moments from one step to a quarter of the record.

The moments are the variogram, the `long_lags`, and the errors of prediction on the `stencils`. Each
is a variance. With `m` its value under the model and `m̂` the data's, it is scored by twice the
negative log-likelihood of a normal law::

    log m + m̂ / m

This is a proper score, and is linear in the data's moments. So one pass over the data, summed by
period, also gives the score of any model in any period that is held out.

References
----------
Lindsay (1988), Composite likelihood methods, Contemporary Mathematics 80, 221-239.
Rahnama Rad and Maleki (2020), A scalable estimate of the out-of-sample prediction error via
approximate leave-one-out cross-validation, Journal of the Royal Statistical Society B 82, 965-996.
"""

import copy
import dataclasses
import functools
import math

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Bools, Floats
from xmstou.fitting.estimators import limits
from xmstou.fitting.estimators.optimiser import DAMPING, Minimum
from xmstou.fitting.estimators.parameters import ParameterSpace
from xmstou.fitting.estimators.problem import Problem
from xmstou.fitting.estimators.stencil_errors import StencilSystems, deviance_residuals
from xmstou.fitting.moments import lag_quadrature, long_lags, periods, sampling_error, stencils
from xmstou.fitting.moments.empirical import BLOCK_AXES
from xmstou.fitting.moments.expected import Expectation
from xmstou.model.components import Components

# No stationary model meets real data's variances more closely than about this share, so it is added
# to each moment's sampling error. Otherwise the shortest lags of a large sample would decide all.
_DISCREPANCY = 0.05
# A stencil that no cones can fit would distort the fit of all other moments. So its influence is
# damped, by half where its log score is off by 1.
_BEARABLE_EXCESS = 2 / _DISCREPANCY**2
_PENALTY_WEIGHT = 300.0  # passing a limit by 3% costs as much as a moment that is off by a half


class MultiscaleScore:
    """The data's moments at all scales and their weights, for scoring any sum of cones.

    For data with atoms, the long lags of their occurrence (wet or dry) are moments too.
    A period's *level* is the factor by which its variances exceed those of the whole record.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        moments = problem.moments
        design = problem.anomalies.mean_design
        signed = problem.options.advection
        self._occurrence = occurrence = problem.anomalies.occurrence()
        of_occurrence = []
        if occurrence is not None:
            of_occurrence = long_lags.of_area_mean(moments, occurrence.series, design, signed)
        long_range = [*of_occurrence, *long_lags.measure(moments, design, signed)]
        self.stencils = moments.sums.once("stencils", lambda: stencils.measure(moments))
        self.systems = StencilSystems(self.stencils)

        # The sample variance stays the last moment, and the stencils' nodes come last.
        nodes = [*(moment.nodes for moment in long_range), problem.nodes]
        linear = lag_quadrature.merged(functools.reduce(lag_quadrature.joined, nodes))
        weights = linear.weights[: len(of_occurrence)]
        self._occurrence_nodes = np.flatnonzero(weights.any(axis=0))
        self._occurrence_weights = weights[:, self._occurrence_nodes]
        self._stencil_nodes = slice(len(linear.offsets), None)
        self.expect = Expectation(
            moments,
            lag_quadrature.joined(linear, self.systems.nodes),
            problem.expect.link,
            has_stencils=True,
        )

        totals, counts = _variogram_by_period(problem)
        self._totals = np.vstack([*(moment.totals for moment in long_range), totals])
        self._counts = np.vstack([*(moment.counts for moment in long_range), counts])
        of_variogram = np.diag(sampling_error.newey_west(sampling_error.block_shares(moments)))
        sampling_variances = np.append([2 / moment.freedom for moment in long_range], of_variogram)
        self._weights = (sampling_variances + _DISCREPANCY**2) ** -0.5
        cases = self.systems.counts.sum(axis=1) / self.systems.shares
        self._stencil_weights = np.sqrt(self.systems.shares / (2 / cases + _DISCREPANCY**2))
        self._observe(np.ones(periods.COUNT, bool), levels=np.ones(periods.COUNT))
        # A quadrature over few pairs can come out negative under a fast drift. So expectations
        # level off smoothly at a hundredth of the data's moment, which keeps their gradient.
        self._least_expected = 0.01 * self._observed
        self._levels = self._levels_of_periods()

    def _observe(self, kept: Bools, levels: Floats) -> None:
        """Take the data's moments from the periods that are `kept`, each at its level of variance.

        A moment without data in those periods has its value for the whole record.
        """
        whole = self._totals.sum(axis=1) / self._counts.sum(axis=1)
        totals = self._totals @ kept
        counts = _at_levels(self._counts, levels) @ kept
        self._observed = np.divide(totals, counts, out=whole, where=totals * counts > 0)
        self._factors = self.systems.factors(kept, _at_levels(self.systems.counts, levels) @ kept)

    def _levels_of_periods(self) -> Floats:
        """Return the factor by which each period's variances exceed those of the whole record.

        No stationary model can follow that factor. If it were not allowed for, a single storm
        would decide a score.
        """
        is_seen = self._counts > 0
        expected = self._counts * self._observed[:, None]
        ratios = np.divide(self._totals, expected, out=np.zeros(is_seen.shape), where=is_seen)
        weights = self._weights**2
        # The floor is the level of a period in which nothing varies.
        return np.asarray(np.maximum(weights @ ratios / (weights @ is_seen + TINY), 1e-6))

    def parameters(self, typical: Components) -> ParameterSpace:
        """Return the parameters of models with the same features as the `typical` one."""
        return dataclasses.replace(self.problem, expect=self.expect).parameters(typical)

    def at_stencils(self, model: Components) -> Floats:
        """Return a model's semivariance at the stencils' nodes."""
        at_nodes = self.expect.at_nodes(model, self._stencil_nodes)
        return at_nodes if self.expect.link is None else self.expect.link(at_nodes)

    def _moments(self, model: Components) -> Floats:
        expected = self.expect.of_sample(model)
        if self._occurrence is not None:  # its moments come first, and have a link of their own
            at_nodes = self._occurrence.link(self.expect.at_nodes(model, self._occurrence_nodes))
            expected[: len(self._occurrence_weights)] = self._occurrence_weights @ at_nodes
        return np.asarray((expected + np.hypot(expected, 2 * self._least_expected)) / 2)

    def residuals(self, model: Components) -> Floats:
        """Return the terms whose squares are minimised. The last is the penalty of the limits."""
        expected = self._moments(model)
        of_moments = deviance_residuals(self._observed / expected)
        # Variance at scales beyond the record changes no moment, but would shift whole members.
        # So the ratio of the model's variance to the sample's expected one is a residual too.
        variance = self.expect.measured_variance(model)
        log_ratio = math.log(variance / expected[-1])
        predictors = self.systems.predictors(self.at_stencils(model))
        of_stencils = self.systems.residuals(predictors, self._factors)
        of_stencils = _tempered(self._stencil_weights[:, None] * of_stencils, self.systems.is_alike)
        penalty = limits.penalty_of_sum(self.problem, model, variance / self._observed[-1])
        return np.concatenate(
            [
                self._weights * of_moments,
                of_stencils.ravel(),
                [log_ratio / _DISCREPANCY],
                [_PENALTY_WEIGHT * penalty],
            ]
        )

    @property
    def moment_count(self) -> int:
        """The number of variances that are matched, counting each layout of stencils once."""
        return len(self._weights) + len({stencil.layout for stencil in self.stencils})

    def _without_periods(self, minimum: Minimum, levels: Floats) -> tuple[Floats, Floats]:
        """Return the residuals without each period, and how far the estimate then moves.

        They lie on (period, residual) and (period, variable). A move is one Gauss-Newton step.
        """
        training = copy.copy(self)
        residuals = []
        for fold in periods.FOLDS:
            training._observe(fold.training, levels)
            residuals.append(training.residuals(minimum.model))
        changes = self.residuals(minimum.model) - np.array(residuals)
        jacobian = minimum.jacobian * ~minimum.at_edge
        curvature = jacobian.T @ jacobian + DAMPING * np.eye(len(minimum.x))
        return np.array(residuals), changes @ np.linalg.solve(curvature, jacobian.T).T

    def held_out_scores(self, minimum: Minimum) -> Floats:
        """Return each period's score under the estimate without it, to first order.

        A period's part of the objective is its pseudo-value in the jackknife. When the estimate
        moves by `d` without that period, the part rises by `2 |J d|²`, with `J` the Jacobian.
        """
        residuals, moves = self._without_periods(minimum, self._levels)
        of_others = np.vecdot(residuals, residuals)
        deviations = (of_others.mean() - of_others) * (periods.COUNT - 1)
        parts = (minimum.objective + deviations) / periods.COUNT
        return np.asarray(parts + 2 * np.square(moves @ minimum.jacobian.T).sum(axis=1))

    def covariance_of_x(self, minimum: Minimum) -> Floats:
        """Return the jackknife's covariance over the periods, plus that from the misfit.

        The misfit counts as one more error of each moment. It also covers variation that is slower
        than a period, which the jackknife misses.
        """
        _, moves = self._without_periods(minimum, np.ones(periods.COUNT))
        deviations = moves - moves.mean(axis=0)
        from_periods = deviations.T @ deviations * (1 - 1 / periods.COUNT)
        spare = max(self.moment_count - len(minimum.x), 1)
        curvature = minimum.jacobian.T @ minimum.jacobian
        from_misfit = np.linalg.pinv(curvature, hermitian=True) * minimum.objective / spare
        return np.asarray(from_periods + from_misfit)


def _tempered(residuals: Floats, is_alike: Floats) -> Floats:
    """Scale residuals on (stencil, term), so that a layout's sum of squares is `ν log(1 + S / ν)`.

    `S` is that sum before the scaling. This replaces a normal likelihood by Student's t.
    """
    ratios = is_alike @ np.vecdot(residuals, residuals) / _BEARABLE_EXCESS + TINY
    return np.asarray(residuals * np.sqrt(np.log1p(ratios) / ratios)[:, None])


def _at_levels(counts: Floats, levels: Floats) -> Floats:
    """Weigh counts on (moment, period) by the periods' levels, keeping each moment's total."""
    return np.asarray(counts * levels * (counts.sum(axis=1) / (counts @ levels))[:, None])


def _variogram_by_period(problem: Problem) -> tuple[Floats, Floats]:
    """The totals and counts of the semivariances and the variance, on (moment, period)."""
    moments = problem.moments
    totals, counts = np.moveaxis(moments.totals_and_counts(), -1, 0)
    cut = 1 + periods.slot_of(moments.coordinates)
    others = tuple(axis for axis in BLOCK_AXES if axis != cut)
    return periods.from_runs(totals.sum(axis=others)), periods.from_runs(counts.sum(axis=others))
