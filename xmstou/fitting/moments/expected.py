"""What a candidate model expects the empirical moments to be."""

import functools

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.moments import lag_quadrature
from xmstou.fitting.moments.candidate import Candidate, Correlogram, ModelForm
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.lag_geometry import LagGeometry
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.options import Options
from xmstou.model.ambits.base import Metric
from xmstou.model.covariance import unsmoothed
from xmstou.model.footprint import lag_weights

WIDEST_FOOTPRINT = 8.0
_REACH = int(lag_weights(WIDEST_FOOTPRINT)[0].max())


class Expectation:
    """Evaluates the nodes' moments for a model without a footprint."""

    def __init__(self, nodes: Nodes, geometry: LagGeometry, form: ModelForm) -> None:
        self._nodes, self._geometry, self._form = nodes, geometry, form
        self._lags = self._wanted_lags()
        # Most steps of a numerical derivative leave the correlation as it was.
        self._complement = functools.lru_cache(maxsize=16)(self._evaluate)
        self._unit = functools.lru_cache(maxsize=16)(self._with_unit_sill)

    def _wanted_lags(self) -> Floats:
        offsets, where = self._nodes[:2]
        lags = np.array([self._geometry.lags(i, offsets) for i in range(self._geometry.count)])
        return np.ascontiguousarray(lags[where, :, np.arange(len(where))].T)

    def _evaluate(self, correlogram: Correlogram) -> Floats:
        duration, *reaches = correlogram.scales(self._form.power)
        metric = Metric.of_ellipsoid(reaches, correlogram.angle)
        lags = self._lags.copy()
        lags[0] /= duration
        correlation = self._form.correlation(correlogram.memory)
        return unsmoothed(correlation, metric, duration * np.array(correlogram.velocity), lags)[1]

    def __call__(self, model: Candidate) -> tuple[Floats, float]:
        """Return the semivariance for each moment, and the field's variance."""
        values, variance = self._unit(model.correlogram, model.widths)
        return model.sill * values + model.nugget, model.sill * variance + model.nugget

    def _with_unit_sill(
        self, correlogram: Correlogram, widths: tuple[float, float]
    ) -> tuple[Floats, float]:
        return self._nodes.weights @ self._complement(correlogram), 1.0


class SmoothedExpectation(Expectation):
    """Evaluates them under a footprint, which averages each lag over thousands of others.

    The variogram is smooth away from the axes' origins, so it is computed on one coarse grid of
    lags, and averaging is a product with one small matrix for each axis.
    """

    def __init__(
        self,
        nodes: Nodes,
        geometry: LagGeometry,
        form: ModelForm,
        shape: tuple[int, ...],
        signed: bool,
    ) -> None:
        # The lag zero is wanted too, at every site.
        origins = np.zeros((geometry.count, 4))
        self._offsets = np.vstack([nodes.offsets, origins])
        self._where = np.append(nodes.sites, np.arange(geometry.count))
        self._axes = [
            _KnotAxis(self._offsets[:, slot], (slot != 1 and size > 1) * _REACH, signed)
            for slot, size in enumerate(shape)
        ]
        super().__init__(nodes, geometry, form)

    def _wanted_lags(self) -> Floats:
        grid = np.stack(np.meshgrid(*(axis.knots for axis in self._axes), indexing="ij"), axis=-1)
        return np.hstack(
            [self._geometry.lags(i, grid.reshape(-1, 4)) for i in range(self._geometry.count)]
        )

    def _with_unit_sill(
        self, correlogram: Correlogram, widths: tuple[float, float]
    ) -> tuple[Floats, float]:
        space, time = widths
        t, z, y, x = (
            axis.matrix(w) for axis, w in zip(self._axes, (time, 0.0, space, space), strict=True)
        )
        tables = self._complement(correlogram).reshape(self._geometry.count, t.shape[1], -1)
        smooth = np.empty(len(self._where))
        for site, table in enumerate(tables):
            own = self._where == site
            values = t[own] @ table
            for matrix in (z, y, x):
                values = matrix[own, None] @ values.reshape(len(values), matrix.shape[1], -1)
            smooth[own] = values.ravel()
        count = len(self._nodes.sites)
        lost = smooth[count:][self._nodes.sites]
        return self._nodes.weights @ (smooth[:count] - lost), float(1 - lost.mean())


class _KnotAxis:
    """Knots that thin out away from zero, and how values there average to smoothed ones."""

    def __init__(self, offsets: Floats, reach: int, signed: bool) -> None:
        distinct, self._inverse = np.unique(offsets, return_inverse=True)
        wanted = distinct[:, None] + np.arange(-reach, reach + 1)
        knots = [0.0]
        while knots[-1] < np.abs(wanted).max():
            knots.append(max(knots[-1] + 1, round(knots[-1] * (1.35 if knots[-1] < 30 else 1.8))))
        self.knots = np.array(knots)
        self._basis = np.ones((*wanted.shape, 1))
        if len(knots) > 1:
            spline = scipy.interpolate.CubicSpline(np.log(self.knots + 2), np.eye(len(knots)))
            self._basis = one_side = spline(np.log(np.abs(wanted) + 2))
            if signed:
                self.knots = np.append(-self.knots[:0:-1], self.knots)
                ahead = np.pad(one_side, [(0, 0), (0, 0), (len(knots) - 1, 0)])
                self._basis = np.where(wanted[..., None] >= 0, ahead, ahead[..., ::-1])
        self._reach = reach
        self.matrix = functools.lru_cache(maxsize=4)(self._matrix)

    def _matrix(self, width: float) -> Floats:
        shifts, weights = lag_weights(width if self._reach else 0.0)
        start = self._reach + int(shifts[0])
        return np.asarray(weights @ self._basis[:, start : start + len(weights)])[self._inverse]


def expectation_of(moments: EmpiricalMoments, form: ModelForm, options: Options) -> Expectation:
    """Return the map from a model to the expectation of each empirical moment."""
    raster, geometry = moments.raster, moments.geometry
    counts, bands = [profile[0] for profile in moments.sums.profiles], moments.design.groups[2]
    by_band = moments.sums.pair_sums[moments.kept, ..., 1].sum(axis=(1, 2, 4))
    by_row = by_band[:, bands] * counts[2] / np.maximum(np.bincount(bands, counts[2]), 1)[bands]
    nodes = lag_quadrature.of_lags(raster, geometry, moments.offsets, counts, by_row)
    if moments.has_variance:
        nodes = lag_quadrature.joined(nodes, lag_quadrature.of_variance(raster, geometry, counts))
    if not options.footprint:
        return Expectation(nodes, geometry, form)
    signed = geometry.skewed or options.advection or form.has_angle
    return SmoothedExpectation(nodes, geometry, form, raster.shape, signed)
