"""What a candidate model expects the empirical moments to be."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Floats
from xmstou.fitting.moments import lag_quadrature, removal
from xmstou.fitting.moments.candidate import Candidate, Correlogram, ModelForm, Widths
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.knots import KnotAxis
from xmstou.fitting.moments.lag_geometry import LagGeometry
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.options import Options
from xmstou.model.ambits.base import Metric
from xmstou.model.covariance import unsmoothed
from xmstou.model.footprint import lag_weights
from xmstou.series.regression import Design
from xmstou.transforms.censoring import Link

WIDEST_FOOTPRINT = 8.0
_REACH = int(lag_weights(WIDEST_FOOTPRINT)[0].max())


class Preparation(NamedTuple):
    """What was done to the data before they were measured, as far as it changes their moments."""

    mean: Design | None = None  # of the regression whose residuals they are
    link: Link | None = None  # for data with atoms; the field underneath then has the variance 1


class Expectation:
    """Maps a model without a footprint to the expectation of each moment."""

    def __init__(
        self, nodes: Nodes, geometry: LagGeometry, form: ModelForm, link: Link | None
    ) -> None:
        self._nodes, self._geometry, self._form, self.link = nodes, geometry, form, link
        self._lags = self._wanted_lags()
        self._apart, self._elsewhere = nodes.offsets.any(axis=1), nodes.offsets[:, 1:].any(axis=1)
        self._times = np.abs(geometry.lags(0, nodes.offsets)[0])
        self._of_nugget = nodes.weights @ self._apart
        # Most steps of a numerical derivative leave the correlation as it was.
        self._complement = functools.lru_cache(maxsize=16)(lambda c: self._evaluate(c, self._lags))
        self._unit = functools.lru_cache(maxsize=16)(self._with_unit_sill)

    def __call__(self, model: Candidate) -> tuple[Floats, float]:
        """Return the expectation of each moment, and the field's variance."""
        moments, at_nodes, kept = self._unit(model.correlogram, model.widths)
        variance = model.sill * kept + model.nugget + model.site_variance
        if self.link is not None:
            total = model.sill * at_nodes + model.nugget * self._apart + self._of_site(model)
            return self._nodes.weights @ self.link(total), variance
        moments = model.sill * moments + model.nugget * self._of_nugget
        if model.site_variance:
            moments += self._nodes.weights @ self._of_site(model)
        return moments, variance

    def measured(self, semivariance: float) -> float:
        """Return a semivariance or the variance of the field as that of what is measured."""
        return semivariance if self.link is None else float(self.link(np.array([semivariance]))[0])

    def kept_by_footprint(self, correlogram: Correlogram, widths: Widths) -> float:
        """Return the share of the sill that smoothing leaves."""
        return self._unit(correlogram, widths)[2]

    def at(self, model: Candidate, site: int, offsets: Array) -> Floats:
        """Return the semivariance at one site, for offsets on (lag, time z y x)."""
        found = model.sill * self._unit_at(model, site, offsets) + model.nugget * offsets.any(
            axis=1
        )
        if model.site_variance:
            times = np.abs(self._geometry.lags(site, offsets.astype(float))[0])
            found = found + _site_semivariance(model, times, offsets[:, 1:].any(axis=1))
        return np.asarray(found if self.link is None else self.link(found))

    def _of_site(self, model: Candidate) -> Floats:
        return _site_semivariance(model, self._times, self._elsewhere)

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

    def _with_unit_sill(
        self, correlogram: Correlogram, widths: Widths
    ) -> tuple[Floats, Floats, float]:
        """The moments, the semivariance at the nodes, and the variance."""
        at_nodes = self._complement(correlogram)
        return self._nodes.weights @ at_nodes, at_nodes, 1.0

    def _unit_at(self, model: Candidate, site: int, offsets: Array) -> Floats:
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
        link: Link | None,
        shape: tuple[int, ...],
        signed: bool,
    ) -> None:
        # The lag zero is wanted too, at every site.
        offsets = np.vstack([nodes.offsets, np.zeros((geometry.count, 4))])
        sites = np.append(nodes.sites, np.arange(geometry.count))
        # The last moment may have hundreds of nodes, so theirs are pooled into one set of weights.
        pooled = ~nodes.weights[:-1].any(axis=0) & (link is None)
        pooled = np.append(pooled, np.zeros(geometry.count, bool))
        self._rows, self._pooled_rows = (
            [np.flatnonzero((sites == site) & kind) for site in range(geometry.count)]
            for kind in (~pooled, pooled)
        )
        self._places = [np.unique(offsets[own, 1:], True, True, axis=0)[1:] for own in self._rows]
        self._pooled = functools.lru_cache(maxsize=4)(self._pooled_weights)
        self._axes = [
            KnotAxis(offsets[:, slot], (slot != 1 and size > 1) * _REACH, signed)
            for slot, size in enumerate(shape)
        ]
        self._shape, self._signed = tuple(len(axis.knots) for axis in self._axes), signed
        super().__init__(nodes, geometry, form, link)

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

    def _with_unit_sill(
        self, correlogram: Correlogram, widths: Widths
    ) -> tuple[Floats, Floats, float]:
        (time, *space), tables = self._matrices(widths), self._tables(correlogram)
        count = len(self._nodes.sites)
        smooth = np.zeros(count + len(tables))
        for own, (firsts, inverse), table in zip(self._rows, self._places, tables, strict=True):
            # Space comes first, since many nodes may differ in time alone.
            values = np.moveaxis(table, 0, -1)[None]
            for matrix in space:
                values = values.reshape(len(values), matrix.shape[1], -1)
                rows = matrix[own[firsts]]
                values = rows @ values[0] if len(values) == 1 else rows[:, None] @ values
            smooth[own] = np.vecdot(time[own], values.reshape(-1, len(table))[inverse.ravel()])
        lost = smooth[count:][self._nodes.sites]
        moments = self._nodes.weights @ (at_nodes := smooth[:count] - lost)
        moments[-1] += np.vdot(self._pooled(widths), tables)
        return moments, at_nodes, float(1 - lost.mean())

    def _matrices(self, widths: Widths) -> list[Floats]:
        """For time, and each other axis with several knots, the matrix from those to the nodes."""
        pairs = enumerate(zip(self._axes, _by_slot(widths), strict=True))
        return [a.to_offsets(width) for slot, (a, width) in pairs if len(a.knots) > 1 or not slot]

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

    def _unit_at(self, model: Candidate, site: int, offsets: Array) -> Floats:
        table, places = self._tables(model.correlogram)[site], []
        wanted = np.vstack([offsets, np.zeros(4)]).T
        for axis, width, steps in zip(self._axes, _by_slot(model.widths), wanted, strict=True):
            table = np.tensordot(table, axis.to_knots(width), (0, 1))
            if len(axis.knots) > 1:
                places.append(axis.index_of(steps))
        values = scipy.ndimage.map_coordinates(table.squeeze(), places, mode="mirror")
        return np.asarray(values[:-1] - values[-1])


class SmoothedInTime(Expectation):
    """The same under a footprint in time alone, for lags in space that lie on no grid."""

    def __init__(
        self, nodes: Nodes, geometry: LagGeometry, form: ModelForm, link: Link | None, signed: bool
    ) -> None:
        self._signed, self._table = signed, self._table_for(nodes.offsets, signed)
        super().__init__(nodes, geometry, form, link)

    @staticmethod
    def _table_for(offsets: Floats, signed: bool) -> tuple[KnotAxis, Floats, Array]:
        """The knots in time, the offsets of the table, and each offset's row; zero is the last."""
        offsets = np.vstack([offsets, np.zeros(4)])
        axis = KnotAxis(offsets[:, 0], _REACH, signed)
        places, rows = np.unique(offsets * [0, 1, 1, 1] + 0.0, return_inverse=True, axis=0)
        table = places[:, None] + np.outer(axis.knots, [1, 0, 0, 0])
        return axis, table.reshape(-1, 4), rows.ravel()

    def _wanted_lags(self) -> Floats:
        return self._geometry.lags(0, self._table[1])

    def _with_unit_sill(
        self, correlogram: Correlogram, widths: Widths
    ) -> tuple[Floats, Floats, float]:
        at_nodes, lost = self._smoothed(self._table, self._complement(correlogram), widths)
        return self._nodes.weights @ at_nodes, at_nodes, 1 - lost

    def _unit_at(self, model: Candidate, site: int, offsets: Array) -> Floats:
        table = self._table_for(offsets, self._signed)
        values = self._evaluate(model.correlogram, self._geometry.lags(0, table[1]))
        return self._smoothed(table, values, model.widths)[0]

    @staticmethod
    def _smoothed(
        table: tuple[KnotAxis, Floats, Array], values: Floats, widths: Widths
    ) -> tuple[Floats, float]:
        axis, _, rows = table
        smooth = np.vecdot(axis.to_offsets(widths[1]), values.reshape(-1, len(axis.knots))[rows])
        return smooth[:-1] - smooth[-1], float(smooth[-1])


def _by_slot(widths: Widths) -> tuple[float, ...]:
    space, time = widths
    return time, 0.0, space, space


def _site_semivariance(model: Candidate, times: Floats, elsewhere: Any) -> Floats:
    rise = np.where(elsewhere, 1.0, -np.expm1(-model.site_rate * times))
    return np.asarray(model.site_variance * rise)


def expectation_of(
    moments: EmpiricalMoments, form: ModelForm, options: Options, preparation: Preparation
) -> Expectation:
    """Return the map from a model to the expectation of each empirical moment."""
    nodes, (mean, link) = moments.nodes, preparation
    if mean is not None and (mean.by_place or mean.basis.shape[1] > 1):
        nodes = removal.nodes_after(moments, mean, options.advection)
    elif moments.has_variance:
        nodes = lag_quadrature.joined(nodes, moments.variance_nodes)
    shared = nodes, moments.geometry, form, link
    if "footprint_space" in form.widths:
        signed = moments.geometry.skewed or options.advection or form.has_angle
        return SmoothedExpectation(*shared, moments.coordinates.shape, signed)
    return SmoothedInTime(*shared, options.advection) if form.widths else Expectation(*shared)
