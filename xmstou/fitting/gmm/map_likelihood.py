"""Vecchia's likelihood for one map of scattered points, on a sample of targets.

Each target is predicted by ordinary kriging from its nearest among the points before it. With `e`
its error and `σ²` the stated variance, twice the negative log-likelihood is `Σ log σ² + e² / σ²`.
Its score equations are moment conditions, which weigh the shortest lags as kriging does.

With `g` the geometric mean of the `σ`, the least `Σ (e g / σ)²` is the greatest likelihood at the
best scale, so the search is one of least squares.

References
----------
Vecchia (1988), Estimation and model identification for continuous spatial processes, Journal of the
Royal Statistical Society B 50, 297-312.
Ansley (1979), An algorithm for the exact likelihood of a mixed autoregressive-moving average
process, Biometrika 66, 59-65.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from xmstou import _folds, _parallel
from xmstou._floats import TINY
from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import Observations
from xmstou.fitting.gmm import limits
from xmstou.fitting.gmm.optimiser import Solution, forward_differences, minimise
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.gmm.stencil_errors import deviance_residuals
from xmstou.fitting.moments import periods
from xmstou.fitting.moments.trial import Trial
from xmstou.kriging import ordering
from xmstou.model.ambits.base import Metric
from xmstou.model.structure import ConeShape

_TABLE_STEP = 0.05  # in the logarithm of the distance; a cubic is then right to 3e-6
_TABLE_RANGE = 20.0  # from the extent downwards; closer points count as colocated
_TABLE_MARGIN = 6.0  # from the extent upwards, for an ellipse that is drawn out
_LAGRANGE = np.linalg.inv(np.vander([-1, 0, 1, 2], increasing=True)).T  # values to coefficients
_TOLERANCE = 1e-5  # of a sum over some thousands of targets, so a few hundredths of a likelihood
_MOST_STEPS = 40
_PENALTY_WEIGHT = 30.0  # passing a limit by 3% costs as much as 1 in twice the log-likelihood
_DAMPING = 0.1  # keeps a step short along what the data leave open, in variables of about 1
# For one target, that of an error of five deviations. More comes from a system that has become
# singular to the table's precision, and would outweigh all other targets.
_LARGEST_LOSS = 25.0
_STEP = 1e-6  # for gradients, in those variables


class Stencils(NamedTuple):
    """Targets that follow their neighbours. Arrays lie on (stencil, point), and hold `sizes`."""

    positions: Floats  # with a last axis of Cartesian coordinates and the height
    differences: Floats  # of the values from the first
    sizes: Ints


def stencils_of(
    observations: Observations, values: Floats, shape: ConeShape, count: int
) -> Stencils:
    """Return those of maps on (map, station), with `count` neighbours in a first cone's metric."""
    network = observations.coordinates.stations
    assert network is not None
    heights = network.rises(np.flatnonzero(~network.unplaced)[:1], np.arange(network.count))
    positions = np.column_stack([observations.coordinates.positions()[0], heights])
    scaled = np.stack(_metric_of(shape._replace(angle=0.0)).scaled(positions.T), axis=-1)

    by_map = []
    for one_map in values:
        known = np.flatnonzero(~np.isnan(one_map))
        if len(known) < 2:
            continue
        known = known[ordering.shuffled(positions[known])]
        targets, neighbours = ordering.earlier_neighbours(scaled[known], count)
        points = np.column_stack([neighbours, targets])[1:]  # the first has no neighbour
        is_missing = points == ordering.NONE
        points = known[np.take_along_axis(points, np.argsort(is_missing, kind="stable"), axis=1)]
        differences = one_map[points] - one_map[points[:, :1]]
        by_map.append(Stencils(positions[points], differences, (~is_missing).sum(axis=1)))
    return Stencils(*map(np.concatenate, zip(*by_map, strict=True)))


def _metric_of(shape: ConeShape) -> Metric:
    """The map in which a unit along the first axis of the cone's ellipse has the length 1."""
    along_x, along_y, along_z = (round(speed / shape.speeds[0], 14) for speed in shape.speeds)
    horizontal = [along_x, along_x, along_y] if shape.on_globe else [along_x, along_y]
    return Metric.of_ellipsoid([*horizontal, along_z], shape.angle)


def in_runs(by_stencil: Array) -> Array:
    """Return an array on (stencil, ...) on (run, ..., stencil of the run), filled up with zeros."""
    from xmstou.fitting.gmm.map_kernels import RUN

    padding = np.zeros_like(by_stencil, shape=(-len(by_stencil) % RUN, *by_stencil.shape[1:]))
    runs = np.concatenate([by_stencil, padding]).reshape(-1, RUN, *by_stencil.shape[1:])
    return np.ascontiguousarray(np.moveaxis(runs, 1, -1))


def last_points(
    positions: Floats, table: Floats, differences: Floats, sizes: Ints
) -> tuple[Floats, Floats]:
    """Return the errors and variances of stencils `in_runs`, whose pairs lie so far into a table.

    Lagrange's cubic interpolates it, so the position 0 is its second entry.
    """
    from xmstou.fitting.gmm.map_kernels import predict_last_points

    cubics = np.lib.stride_tricks.sliding_window_view(table, 4) @ _LAGRANGE
    errors, variances = np.empty((2, *sizes.shape))
    _, width, run = differences.shape
    factor = np.zeros((width, width, run))
    predict_last_points(positions, cubics, differences, sizes, factor, errors, variances)
    return errors[sizes > 0], variances[sizes > 0]


class Likelihood:
    """The stencils of a map, beside any one cone that the problem's options allow."""

    def __init__(self, problem: Problem, stencils: Stencils) -> None:
        self.problem = problem
        self._differences = in_runs(stencils.differences)
        self._sizes = in_runs(stencils.sizes)
        later, earlier = np.tril_indices(stencils.positions.shape[1], -1)
        by_axis = [in_runs(along) for along in np.moveaxis(stencils.positions, -1, 0)]
        self._lags = np.array([along[:, later] - along[:, earlier] for along in by_axis])
        self._is_flat = not self._lags[-1].any()
        _, extent, *_ = problem.moments.spans.tolist()
        self._log_shortest = math.log(extent) - _TABLE_RANGE
        log_distances = np.arange(0, _TABLE_RANGE + _TABLE_MARGIN, _TABLE_STEP) + self._log_shortest
        self._table_lags = np.outer([0, 1, 0, 0], np.exp(log_distances))
        # Most steps of a numerical derivative leave the ellipse alone.
        self._positions = functools.lru_cache(maxsize=4)(self._positions_in_table)

    def _positions_in_table(self, scales: tuple[float, ...], shear: float) -> Floats:
        components = Metric(np.array(scales), shear).scaled(self._lags)
        squares = sum(np.square(along) for along in components[: -1 if self._is_flat else None])
        return np.asarray((np.log(squares + TINY) / 2 - self._log_shortest) / _TABLE_STEP - 1)

    def predictions(self, model: Trial) -> tuple[Floats, Floats]:
        """Return each target's error, and the variance that the model states."""
        upright = model.with_shape(model.shape._replace(angle=0.0))
        table = upright.covariance.semivariance(self._table_lags)
        if self.problem.expect.link is not None:
            table = self.problem.expect.link(np.maximum(table, TINY))
        metric = _metric_of(model.shape)
        scales = metric.scales.tolist()
        positions = self._positions(
            (*scales[:-1], 1.0 if self._is_flat else scales[-1]), metric.shear
        )
        errors, variances = last_points(positions, table, self._differences, self._sizes)
        return errors, np.maximum(variances, TINY)

    def scores(self, model: Trial) -> Floats:
        """Return twice the negative log-likelihood of each target."""
        errors, variances = self.predictions(model)
        return np.asarray(np.log(variances) + errors**2 / variances)

    def score_at_best_scale(self, model: Trial) -> float:
        """Return the mean score that a model would have at its best variance, less 1."""
        errors, variances = self.predictions(model)
        return math.log(np.mean(errors**2 / variances)) + float(np.log(variances).mean())

    def solve(self, start: Trial, steps: int = _MOST_STEPS) -> Solution:
        """Return the greatest likelihood near a model."""
        unit = math.exp(self.score_at_best_scale(start) / 2)

        def residuals(model: Trial) -> Floats:
            errors, variances = self.predictions(model)
            standardised = errors / np.sqrt(variances)
            scaled = standardised * math.exp(np.log(variances).mean() / 2) / unit
            # The best scale makes the standardised errors' mean square 1.
            deviance = deviance_residuals(np.mean(standardised**2, keepdims=True))
            of_scale = deviance * math.sqrt(scaled @ scaled / 2)
            penalty = _PENALTY_WEIGHT * limits.penalty_of_map(self.problem, model)
            return np.concatenate([scaled, of_scale, [penalty]])

        parameters = self.problem.parameters(self.problem.options.fixed_rate)
        return minimise(residuals, parameters, start, _TOLERANCE, steps, threaded=True)

    def _gradients(self, solution: Solution) -> Floats:
        """Each target's gradient of its score, on (target, variable); zero at a bound."""
        parameters = solution.parameters
        unmoved = self.scores(solution.model)
        gradients = forward_differences(self.scores, parameters, solution.x, unmoved, _STEP)
        return np.where(parameters.at_edge(solution.x), 0.0, gradients)

    def covariance_of_x(self, solution: Solution) -> Floats:
        """Return the inverse of the information, from the outer product of the gradients."""
        gradients = self._gradients(solution) / 2
        return np.asarray(np.linalg.pinv(gradients.T @ gradients, hermitian=True))

    def held_out_score(self, solution: Solution) -> float:
        """Return the targets' score, each under the estimate without its tenth of them.

        That is one step of Fisher's scoring from the whole estimate, unless the step makes the
        other targets less likely. On a smooth map without noise it can overshoot by far.
        """
        unmoved = self.scores(solution.model)
        gradients = self._gradients(solution)
        information = gradients.T @ gradients / 2 + _DAMPING * np.eye(len(solution.x))
        centred = gradients - gradients.mean(axis=0)

        def score_of(fold: _folds.Fold) -> float:
            step = np.linalg.solve(information, centred[fold.held_out].sum(axis=0))
            x = np.clip(solution.x + step, *solution.parameters.bounds)
            moved = self.scores(solution.parameters.decode(x))
            is_better = (moved - unmoved)[fold.training].sum() < 0
            losses = np.minimum(moved - unmoved, _LARGEST_LOSS) if is_better else 0.0
            return float((unmoved + losses)[fold.held_out].sum())

        folds = _folds.by_group(np.arange(len(unmoved)) % periods.COUNT, periods.COUNT)
        return sum(_parallel.on_threads([functools.partial(score_of, fold) for fold in folds]))
