"""The objective for a sum of cones: moments from one step to a quarter of the record.

Its moments are the variogram, the `long_lags` and the `stencils`. Each is a variance, and is scored
by twice the negative log-likelihood of a normal with the model's value `m`, for the data's `m̂`::

    log m + m̂ / m

That is a proper score, and is linear in the data's moments. So one pass over the data also gives
the score of any model in any period that is held out.

References
----------
Lindsay (1988), Composite likelihood methods, Contemporary Mathematics 80, 221-239.
Rahnama Rad and Maleki (2020), A scalable estimate of the out-of-sample prediction error via
approximate leave-one-out cross-validation, Journal of the Royal Statistical Society B 82, 965-996.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from xmstou._floats import TINY
from xmstou._folds import Fold
from xmstou._types import Bools, Floats
from xmstou.fitting.gmm import limits, log_variogram
from xmstou.fitting.gmm import problem as problems
from xmstou.fitting.gmm.optimiser import Solution
from xmstou.fitting.gmm.parameters import ParameterSpace
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.gmm.stencil_errors import StencilSystems, deviance_residuals
from xmstou.fitting.moments import lag_quadrature, long_lags, periods, sampling_error, stencils
from xmstou.fitting.moments.empirical import BLOCK_AXES
from xmstou.fitting.moments.occurrence import Occurrence
from xmstou.fitting.moments.trial import Trial

# No stationary model meets real data's variances more closely than about this, so it is added to
# each moment's sampling error. Otherwise the shortest lags of a large sample would decide all.
_DISCREPANCY = 0.05
# A stencil that no cones can fit would drag all other moments along. Its pull halves where its
# log score is off by 1.
_BEARABLE_EXCESS = 2 / _DISCREPANCY**2
_PENALTY_WEIGHT = 300.0  # passing a limit by 3% costs as much as a moment that is off by a half
# Of the data's moment. A quadrature over few pairs can come out negative under a fast drift, so
# expectations are bent away from zero, which keeps a slope for the search.
_LEAST_EXPECTED = 0.01
_SHARES_OF_A_STEP = (1.0, 0.5, 0.25, 0.0)
_LOWEST_LEVEL = 1e-6  # of a period in which nothing varies
_DAMPING = 0.1  # keeps a step short along what the data leave open, in variables of about 1


class _Targets(NamedTuple):
    """The data's moments in some periods, and the stencils' Cholesky factors."""

    moments: Floats
    factors: Floats


class Objective:
    """The data's moments at all scales, with their weights, beside any sum of cones."""

    def __init__(self, problem: Problem, occurrence: Occurrence | None = None) -> None:
        self.problem = problem
        moments = problem.moments
        design = problem.mean_design
        signed = problem.options.advection
        self._occurrence = occurrence
        of_occurrence = []
        if occurrence is not None:
            of_occurrence = long_lags.of_area_mean(moments, occurrence.series, design, signed)
        far = [*of_occurrence, *long_lags.measure(moments, design, signed)]
        self.stencils = stencils.measure(moments)
        self.systems = StencilSystems(self.stencils)

        # The sample variance stays the last moment, and the stencils' nodes come last.
        nodes = [*(moment.nodes for moment in far), problem.nodes]
        linear = lag_quadrature.merged(functools.reduce(lag_quadrature.joined, nodes))
        weights = linear.weights[: len(of_occurrence)]
        self._occurrence_nodes = np.flatnonzero(weights.any(axis=0))
        self._occurrence_weights = weights[:, self._occurrence_nodes]
        self._stencil_nodes = slice(len(linear.offsets), None)
        self.expect = problems.expectation(
            moments,
            lag_quadrature.joined(linear, self.systems.nodes),
            problem.expect.link,
            problem.axes,
            problem.options,
            has_stencils=True,
        )

        totals, counts = _variogram_by_period(problem)
        self._totals = np.vstack([*(moment.totals for moment in far), totals])
        self._counts = np.vstack([*(moment.counts for moment in far), counts])
        of_variogram = np.diag(sampling_error.newey_west(sampling_error.block_shares(moments)))
        sampling_variances = np.append([2 / moment.freedom for moment in far], of_variogram)
        self._weights = (sampling_variances + _DISCREPANCY**2) ** -0.5
        cases = self.systems.counts.sum(axis=1) / self.systems.shares
        self._stencil_weights = np.sqrt(self.systems.shares / (2 / cases + _DISCREPANCY**2))
        self._whole_record = self._targets(np.ones(periods.COUNT, bool), np.ones(periods.COUNT))
        self._levels = self._levels_of_periods()

    @functools.cached_property
    def first_model(self) -> Trial:
        """One cone, by least squares on the variogram alone."""
        problem = dataclasses.replace(self.problem, options=self.problem.options.with_components(1))
        parameters = problem.parameters(problem.options.fixed_rate)
        return log_variogram.first_step(problem, parameters).model

    def _targets(self, kept: Bools, levels: Floats) -> _Targets:
        """The moments of the periods that are `kept`, each at its level of variance.

        A moment with nothing in those periods stays that of the whole record.
        """
        whole = self._totals.sum(axis=1) / self._counts.sum(axis=1)
        totals = self._totals @ kept
        counts = _at_levels(self._counts, levels) @ kept
        moments = np.divide(totals, counts, out=whole, where=totals * counts > 0)
        cases = _at_levels(self.systems.counts, levels) @ kept
        return _Targets(moments, self.systems.factors(kept, cases))

    def _levels_of_periods(self) -> Floats:
        """Return by how much all the variances of each period exceed those of the record.

        No number of cones could follow that, and a single storm would otherwise decide a score.
        """
        is_seen = self._counts > 0
        expected = self._counts * self._whole_record.moments[:, None]
        ratios = np.divide(self._totals, expected, out=np.zeros(is_seen.shape), where=is_seen)
        weights = self._weights**2
        return np.asarray(np.maximum(weights @ ratios / (weights @ is_seen + TINY), _LOWEST_LEVEL))

    def parameters(self, typical: Trial) -> ParameterSpace:
        """Return the parameters of a sum with as many cones as this one, in its units."""
        problem = self.problem
        options = problem.options.with_components(len(typical.cones))
        kept = None if self.expect.link is None else self.expect.kept_by_footprint
        return ParameterSpace(problem.axes, options, typical, options.fixed_rate, kept)

    def at_stencils(self, model: Trial) -> Floats:
        """Return a model's semivariance at the stencils' nodes."""
        at_nodes = self.expect.at_nodes(model, self._stencil_nodes)
        return at_nodes if self.expect.link is None else self.expect.link(at_nodes)

    def _moments(self, model: Trial) -> Floats:
        expected = self.expect.of_sample(model)
        if self._occurrence is not None:  # its moments come first, and have a link of their own
            at_nodes = self._occurrence.link(self.expect.at_nodes(model, self._occurrence_nodes))
            expected[: len(self._occurrence_weights)] = self._occurrence_weights @ at_nodes
        floor = _LEAST_EXPECTED * self._whole_record.moments
        return np.asarray((expected + np.hypot(expected, 2 * floor)) / 2)

    def residuals(self, model: Trial, targets: _Targets | None = None) -> Floats:
        """Return the terms whose squares are minimised. The last is the penalty of the limits."""
        targets = targets or self._whole_record
        expected = self._moments(model)
        of_moments = deviance_residuals(targets.moments / expected)
        # Variance that no record could show fits any data, but would shift whole members.
        variance = self.expect.measured(self.expect.variance(model))
        hidden = math.log(variance / expected[-1])
        predictors = self.systems.predictors(self.at_stencils(model))
        of_stencils = self.systems.residuals(predictors, targets.factors)
        of_stencils = _tempered(self._stencil_weights[:, None] * of_stencils, self.systems.is_alike)
        penalty = limits.penalty_of_sum(self.problem, model, variance / targets.moments[-1])
        return np.concatenate(
            [
                self._weights * of_moments,
                of_stencils.ravel(),
                [hidden / _DISCREPANCY],
                [_PENALTY_WEIGHT * penalty],
            ]
        )

    @property
    def moment_count(self) -> int:
        """The number of variances that are matched, counting each layout of stencils once."""
        return len(self._weights) + len({stencil.layout for stencil in self.stencils})

    def _points_without_periods(self, solution: Solution, levels: Floats) -> Floats:
        """Return the estimate without each period, on (period, variable).

        Each is one Gauss-Newton step from that of the whole record, halved until it gains.
        """
        parameters = solution.parameters
        unchanged = self.residuals(solution.model)
        jacobian = solution.jacobian * ~parameters.at_edge(solution.x)
        curvature = jacobian.T @ jacobian + _DAMPING * np.eye(len(solution.x))
        influence = np.linalg.solve(curvature, jacobian.T)

        points = []
        for fold in periods.FOLDS:
            targets = self._targets(fold.training, levels)
            before = self.residuals(solution.model, targets)
            step = influence @ (unchanged - before)
            for share in _SHARES_OF_A_STEP:
                x = np.clip(solution.x + share * step, *parameters.bounds)
                after = self.residuals(parameters.decode(x), targets)
                if after @ after <= before @ before:
                    break
            points.append(x)
        return np.array(points)

    def scores(self, model: Trial) -> Floats:
        """Return each period's score under one model, in the objective's units."""
        return np.array([self._score(model, fold) for fold in periods.FOLDS])

    def held_out_scores(self, solution: Solution) -> Floats:
        """Return each period's score under the estimate without it."""
        points = self._points_without_periods(solution, self._levels)
        models = map(solution.parameters.decode, points)
        return np.array(list(map(self._score, models, periods.FOLDS)))

    def _score(self, model: Trial, fold: Fold) -> float:
        def scores(stated: Floats, totals: Floats, counts: Floats) -> Floats:
            in_period = _at_levels(counts, self._levels) @ fold.held_out
            return np.asarray((in_period * np.log(stated) + totals / stated) / counts.sum(axis=1))

        of_moments = scores(self._moments(model), self._totals @ fold.held_out, self._counts)
        predictors = self.systems.predictors(self.at_stencils(model))
        errors = self.systems.squared_errors(predictors, fold.held_out)
        of_stencils = scores(predictors.variances, errors, self.systems.counts)
        return 2 * float(self._weights**2 @ of_moments + self._stencil_weights**2 @ of_stencils)

    def covariance_of_x(self, solution: Solution) -> Floats:
        """Return the jackknife's covariance over the periods, plus that from the misfit.

        What the model cannot fit counts as one more error of each moment. That part also holds the
        variation which is slower than a period, and which the jackknife misses.
        """
        points = self._points_without_periods(solution, np.ones(periods.COUNT))
        deviations = points - points.mean(axis=0)
        from_periods = deviations.T @ deviations * (1 - 1 / periods.COUNT)
        spare = max(self.moment_count - len(solution.x), 1)
        curvature = solution.jacobian.T @ solution.jacobian
        from_misfit = np.linalg.pinv(curvature, hermitian=True) * solution.objective / spare
        return np.asarray(from_periods + from_misfit)


def _tempered(residuals: Floats, is_alike: Floats) -> Floats:
    """Scale residuals on (stencil, term), so that a layout's sum of squares is `ν log(1 + S / ν)`.

    That is the likelihood of Student's t, in place of the normal's `S`.
    """
    ratios = is_alike @ np.vecdot(residuals, residuals) / _BEARABLE_EXCESS + TINY
    return np.asarray(residuals * np.sqrt(np.log1p(ratios) / ratios)[:, None])


def _at_levels(counts: Floats, levels: Floats) -> Floats:
    """Counts on (moment, period) in proportion to the periods' levels, with the same sums."""
    return np.asarray(counts * levels * (counts.sum(axis=1) / (counts @ levels))[:, None])


def _variogram_by_period(problem: Problem) -> tuple[Floats, Floats]:
    """The totals and counts of the semivariances and the variance, on (moment, period)."""
    moments = problem.moments
    totals = np.vstack([moments.totals_by_block / 2, moments.sums.squares_by_block[None]])
    counts = np.vstack([moments.counts_by_block, moments.sums.counts_by_block[None]])
    cut = 1 + periods.slot_of(moments.coordinates)
    others = tuple(axis for axis in BLOCK_AXES if axis != cut)
    return periods.from_runs(totals.sum(axis=others)), periods.from_runs(counts.sum(axis=others))
