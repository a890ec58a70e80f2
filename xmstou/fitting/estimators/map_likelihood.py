"""Vecchia's likelihood for one map of scattered points, on a sample of targets.

The points are put in a random order. Each target is predicted by ordinary kriging from its nearest
neighbours among the earlier points, and forms a *stencil* with them. With `e` the target's error
and `σ²` its kriging variance, twice the negative log-likelihood is `Σ log σ² + e² / σ²`. Unlike a
fit to the variogram, this weighs the shortest lags as kriging does.

Let `g` be the geometric mean of the `σ`. If the model's variance is at its best value, maximising
the likelihood is the same as minimising `Σ (e g / σ)²` (Ansley), which least squares can do.

References
----------
Vecchia (1988), Estimation and model identification for continuous spatial processes, Journal of the
Royal Statistical Society B 50, 297-312.
Ansley (1979), An algorithm for the exact likelihood of a mixed autoregressive-moving average
process, Biometrika 66, 59-65.
"""

import functools
import math

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import Coordinates
from xmstou.fitting.estimators import limits
from xmstou.fitting.estimators.optimiser import DAMPING, Minimum, Residuals, forward_differences
from xmstou.fitting.estimators.problem import Problem
from xmstou.fitting.estimators.stencil_errors import deviance_residuals
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.standardise import Anomalies
from xmstou.kriging import ordering
from xmstou.model.ambits.base import Metric
from xmstou.model.components import Components, GammaCone, leader_of, noise_of
from xmstou.model.covariance import Covariance

_TABLE_STEP = 0.05  # in the logarithm of the distance; a cubic is then right to 3e-6
_TABLE_RANGE = 20.0  # from the extent downwards; closer points count as colocated
_TABLE_MARGIN = 6.0  # from the extent upwards, for an ellipse that is drawn out
_LAGRANGE = np.linalg.inv(np.vander([-1, 0, 1, 2], increasing=True)).T  # values to coefficients


def _stencils(coordinates: Coordinates, maps: Floats, cone: GammaCone, count: int) -> list[Array]:
    """Return the stencils of maps on (map, station), with `count` neighbours in a cone's metric.

    They are three arrays: the positions on (stencil, point, axis), the values less the stencil's
    first on (stencil, point), and each stencil's number of points. The target is the last point.
    """
    network = coordinates.stations
    assert network is not None
    heights = network.rises(np.flatnonzero(~network.unplaced)[:1], np.arange(network.count))
    positions = np.column_stack([coordinates.positions()[0], heights])
    scaled = np.stack(_metric_of(cone.replace(angle=0.0)).scaled(positions.T), axis=-1)

    by_map = []
    for one_map in maps:
        known = np.flatnonzero(~np.isnan(one_map))
        if len(known) < 2:
            continue
        known = known[ordering.shuffled(positions[known])]
        targets, neighbours = ordering.earlier_neighbours(scaled[known], count)
        points = np.column_stack([neighbours, targets])[1:]  # the first has no neighbour
        is_missing = points == ordering.NONE
        points = known[np.take_along_axis(points, np.argsort(is_missing, kind="stable"), axis=1)]
        differences = one_map[points] - one_map[points[:, :1]]
        by_map.append((positions[points], differences, (~is_missing).sum(axis=1)))
    return [np.concatenate(arrays) for arrays in zip(*by_map, strict=True)]


def _metric_of(cone: GammaCone) -> Metric:
    """Return the cone's ellipsoid, scaled so that its first axis has the length 1."""
    # Rounding lets all cones of one shape share their cached distances.
    relative = [round(speed / cone.speeds[0], 14) for speed in cone.speeds]
    return Metric.of_ellipsoid(cone.along_dimensions(relative), cone.angle)


def in_runs(by_stencil: Array) -> Array:
    """Rearrange (stencil, ...) to (run, ..., stencil of the run), padding the last run with 0."""
    from xmstou.fitting.estimators.map_kernels import RUN

    padding = np.zeros_like(by_stencil, shape=(-len(by_stencil) % RUN, *by_stencil.shape[1:]))
    runs = np.concatenate([by_stencil, padding]).reshape(-1, RUN, *by_stencil.shape[1:])
    return np.ascontiguousarray(np.moveaxis(runs, 1, -1))


def last_points(
    positions: Floats, table: Floats, differences: Floats, sizes: Ints
) -> tuple[Floats, Floats]:
    """Return the kriging error and variance of each stencil's target. Arrays are `in_runs`.

    `table` holds the semivariance, and `positions` say where each pair of points lies in it. The
    table is interpolated by cubics through four entries, so the position 0 is its second entry.
    """
    from xmstou.fitting.estimators.map_kernels import predict_last_points

    cubics = np.lib.stride_tricks.sliding_window_view(table, 4) @ _LAGRANGE
    errors, variances = np.empty((2, *sizes.shape))
    _, width, run = differences.shape
    factor = np.zeros((width, width, run))
    predict_last_points(positions, cubics, differences, sizes, factor, errors, variances)
    return errors[sizes > 0], variances[sizes > 0]


class MapLikelihood:
    """The likelihood of some maps under any model of one cone.

    Parameters
    ----------
    moments : EmpiricalMoments
    anomalies : Anomalies
    maps : ndarray
        The values of the anomalies that are used, on (map, station).
    cone : GammaCone
        A first estimate, whose ellipse decides which points are nearest.
    neighbours : int
        The most that a target has.
    """

    def __init__(
        self,
        moments: EmpiricalMoments,
        anomalies: Anomalies,
        maps: Floats,
        cone: GammaCone,
        neighbours: int,
    ) -> None:
        coordinates = anomalies.observations.coordinates
        positions, differences, sizes = _stencils(coordinates, maps, cone, neighbours)
        self._link = anomalies.link
        self._differences = in_runs(differences)
        self._sizes = in_runs(sizes)
        later, earlier = np.tril_indices(positions.shape[1], -1)
        by_axis = [in_runs(along) for along in np.moveaxis(positions, -1, 0)]
        self._lags = np.array([along[:, later] - along[:, earlier] for along in by_axis])
        self._is_flat = not self._lags[-1].any()
        _, extent, *_ = moments.spans.tolist()
        self._log_shortest = math.log(extent) - _TABLE_RANGE
        log_distances = np.arange(0, _TABLE_RANGE + _TABLE_MARGIN, _TABLE_STEP) + self._log_shortest
        self._table_lags = np.outer([0, 1, 0, 0], np.exp(log_distances))
        # Most steps of a numerical derivative leave the ellipse alone.
        self._positions = functools.lru_cache(maxsize=4)(self._positions_in_table)

    def _positions_in_table(self, scales: tuple[float, ...], shear: float) -> Floats:
        components = Metric(np.array(scales), shear).scaled(self._lags)
        squares = sum(np.square(along) for along in components[: -1 if self._is_flat else None])
        return np.asarray((np.log(squares + TINY) / 2 - self._log_shortest) / _TABLE_STEP - 1)

    def predictions(self, model: Components) -> tuple[Floats, Floats]:
        """Return each target's error, and the variance that the model states."""
        cone = leader_of(model)
        upright = Covariance([cone.replace(angle=0.0), *noise_of(model)])
        table = upright.semivariance(self._table_lags)
        if self._link is not None:
            table = self._link(np.maximum(table, TINY))
        metric = _metric_of(cone)
        scales = metric.scales.tolist()
        positions = self._positions(
            (*scales[:-1], 1.0 if self._is_flat else scales[-1]), metric.shear
        )
        errors, variances = last_points(positions, table, self._differences, self._sizes)
        return errors, np.maximum(variances, TINY)

    def scores(self, model: Components) -> Floats:
        """Return twice the negative log-likelihood of each target."""
        errors, variances = self.predictions(model)
        return np.asarray(np.log(variances) + errors**2 / variances)

    def score_at_best_scale(self, model: Components) -> float:
        """Return the mean score that a model would have at its best variance, less 1."""
        errors, variances = self.predictions(model)
        return math.log(np.mean(errors**2 / variances)) + float(np.log(variances).mean())

    def residuals_near(self, problem: Problem, start: Components) -> Residuals:
        """Return Ansley's residuals, in a unit that suits `start`, and the problem's penalty."""
        unit = math.exp(self.score_at_best_scale(start) / 2)

        def residuals(model: Components) -> Floats:
            errors, variances = self.predictions(model)
            standardised = errors / np.sqrt(variances)
            scaled = standardised * math.exp(np.log(variances).mean() / 2) / unit
            # The best scale makes the standardised errors' mean square 1.
            deviance = deviance_residuals(np.mean(standardised**2, keepdims=True))
            of_scale = deviance * math.sqrt(scaled @ scaled / 2)
            penalty = limits.PENALTY_WEIGHT * limits.penalty_of_map(problem, model)
            return np.concatenate([scaled, of_scale, [penalty]])

        return residuals

    def _gradients(self, minimum: Minimum) -> Floats:
        """Each target's gradient of its score, on (target, variable); zero at a bound."""
        unmoved = self.scores(minimum.model)
        gradients = forward_differences(self.scores, minimum.parameters, minimum.x, unmoved)
        return np.where(minimum.at_edge, 0.0, gradients)

    def covariance_of_x(self, minimum: Minimum) -> Floats:
        """Return the inverse of the information, from the outer product of the gradients."""
        gradients = self._gradients(minimum) / 2
        return np.asarray(np.linalg.pinv(gradients.T @ gradients, hermitian=True))

    def held_out_scores(self, minimum: Minimum) -> Floats:
        """Return each target's score under the estimate without it, to first order.

        That estimate is one step of Fisher's scoring from the whole one, as in Stone (1977), An
        asymptotic equivalence of choice of model by cross-validation and Akaike's criterion.
        """
        gradients = self._gradients(minimum)
        information = gradients.T @ gradients / 2 + DAMPING * np.eye(len(minimum.x))
        moves = np.linalg.solve(information, gradients.T).T
        return np.asarray(self.scores(minimum.model) + np.vecdot(gradients, moves))
