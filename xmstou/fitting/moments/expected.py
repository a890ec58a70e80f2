"""What a candidate model expects the empirical moments to be."""

import functools

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.fitting.moments import lag_quadrature
from xmstou.fitting.moments.candidate import Candidate, Correlogram, ModelForm, Widths
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.knots import KnotAxis
from xmstou.fitting.moments.lag_geometry import LagGeometry
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.options import Options
from xmstou.model.ambits.base import Metric
from xmstou.model.covariance import unsmoothed
from xmstou.model.footprint import lag_weights

WIDEST_FOOTPRINT = 8.0
_REACH = int(lag_weights(WIDEST_FOOTPRINT)[0].max())


class Expectation:
    """Maps a model without a footprint to the expectation of each moment."""

    def __init__(self, nodes: Nodes, geometry: LagGeometry, form: ModelForm) -> None:
        self._nodes, self._geometry, self._form = nodes, geometry, form
        self._lags = self._wanted_lags()
        shares = np.bincount(nodes.sites, nodes.weights.sum(axis=0), geometry.count).clip(0)
        self.site_shares: Floats = shares / shares.sum()  # of all pairs
        # Most steps of a numerical derivative leave the correlation as it was.
        self._complement = functools.lru_cache(maxsize=16)(lambda c: self._evaluate(c, self._lags))
        self._unit = functools.lru_cache(maxsize=16)(self._with_unit_sill)

    def __call__(self, model: Candidate) -> tuple[Floats, float]:
        """Return the expectation of each moment, and the field's variance."""
        values, variance = self._unit(model.correlogram, model.widths)
        return model.sill * values + model.nugget, model.sill * variance + model.nugget

    def at(self, model: Candidate, site: int, offsets: Ints) -> Floats:
        """Return the semivariance at one site, for offsets on (lag, time z y x)."""
        return np.asarray(
            model.sill * self._unit_at(model, site, offsets) + model.nugget * offsets.any(axis=1)
        )

    def _wanted_lags(self) -> Floats:
        offsets, where = self._nodes[:2]
        lags = np.array([self._geometry.lags(i, offsets) for i in range(self._geometry.count)])
        return np.ascontiguousarray(lags[where, :, np.arange(len(where))].T)

    def _evaluate(self, correlogram: Correlogram, lags: Floats) -> Floats:
        duration, *reaches = correlogram.scales(self._form.power)
        metric = Metric.of_ellipsoid(reaches, correlogram.angle)
        lags = lags.copy()
        lags[0] /= duration
        correlation = self._form.correlation(correlogram.memory)
        return unsmoothed(correlation, metric, duration * np.array(correlogram.velocity), lags)[1]

    def _with_unit_sill(self, correlogram: Correlogram, widths: Widths) -> tuple[Floats, float]:
        return self._nodes.weights @ self._complement(correlogram), 1.0

    def _unit_at(self, model: Candidate, site: int, offsets: Ints) -> Floats:
        lags = self._geometry.lags(site, offsets.astype(float))
        return self._evaluate(model.correlogram, lags)


class SmoothedExpectation(Expectation):
    """The same under a footprint, which averages each lag over thousands of others.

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
        offsets = np.vstack([nodes.offsets, np.zeros((geometry.count, 4))])
        sites = np.append(nodes.sites, np.arange(geometry.count))
        # The last moment may have hundreds of nodes, so theirs are pooled into one set of weights.
        pooled = np.append(~nodes.weights[:-1].any(axis=0), np.zeros(geometry.count, bool))
        self._rows, self._pooled_rows = (
            [np.flatnonzero((sites == site) & kind) for site in range(geometry.count)]
            for kind in (~pooled, pooled)
        )
        self._pooled = functools.lru_cache(maxsize=4)(self._pooled_weights)
        self._axes = [
            KnotAxis(offsets[:, slot], (slot != 1 and size > 1) * _REACH, signed)
            for slot, size in enumerate(shape)
        ]
        self._shape, self._signed = tuple(len(axis.knots) for axis in self._axes), signed
        super().__init__(nodes, geometry, form)

    def _wanted_lags(self) -> Floats:
        grid = np.stack(np.meshgrid(*(axis.knots for axis in self._axes), indexing="ij"), axis=-1)
        grid = grid.reshape(-1, 4)
        if self._signed:  # opposite lags have one value
            grid = grid[len(grid) // 2 :]
        return np.hstack([self._geometry.lags(i, grid) for i in range(self._geometry.count)])

    def _tables(self, correlogram: Correlogram) -> Floats:
        """The unsmoothed complement on (site, four axes of knots)."""
        values = self._complement(correlogram).reshape(self._geometry.count, -1)
        if self._signed:
            values = np.hstack([values[:, :0:-1], values])
        return values.reshape(-1, *self._shape)

    def _with_unit_sill(self, correlogram: Correlogram, widths: Widths) -> tuple[Floats, float]:
        (time, *space), tables = self._matrices(widths), self._tables(correlogram)
        count = len(self._nodes.sites)
        smooth = np.zeros(count + len(tables))
        for own, table in zip(self._rows, tables, strict=True):
            values = time[own] @ table.reshape(len(table), -1)
            for matrix in space:
                values = matrix[own, None] @ values.reshape(len(own), matrix.shape[1], -1)
            smooth[own] = values.ravel()
        lost = smooth[count:][self._nodes.sites]
        moments = self._nodes.weights @ (smooth[:count] - lost)
        moments[-1] += np.vdot(self._pooled(widths), tables)
        return moments, float(1 - lost.mean())

    def _matrices(self, widths: Widths) -> list[Floats]:
        """For each axis that has several knots, the matrix from those to the nodes."""
        pairs = zip(self._axes, _by_slot(widths), strict=True)
        return [axis.to_offsets(width) for axis, width in pairs if len(axis.knots) > 1]

    def _pooled_weights(self, widths: Widths) -> Floats:
        """The weight of each entry of the tables in the pooled nodes' sum."""
        (time, *space), found = self._matrices(widths), []
        for own in self._pooled_rows:
            across = self._nodes.weights[-1, own, None]
            for matrix in space:
                size = across.shape[1] * matrix.shape[1]
                across = (across[:, :, None] * matrix[own, None]).reshape(len(own), size)
            found.append(time[own].T @ across)
        return np.array(found)

    def _unit_at(self, model: Candidate, site: int, offsets: Ints) -> Floats:
        table, places = self._tables(model.correlogram)[site], []
        wanted = np.vstack([offsets, np.zeros(4)]).T
        for axis, width, steps in zip(self._axes, _by_slot(model.widths), wanted, strict=True):
            table = np.tensordot(table, axis.to_knots(width), (0, 1))
            if len(axis.knots) > 1:
                places.append(axis.index_of(steps))
        values = scipy.ndimage.map_coordinates(table.squeeze(), places, mode="mirror")
        return np.asarray(values[:-1] - values[-1])


def _by_slot(widths: Widths) -> tuple[float, ...]:
    space, time = widths
    return time, 0.0, space, space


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
