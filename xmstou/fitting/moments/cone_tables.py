"""Quick ways to evaluate the model's covariance for one cone, at the same lags many times over.

With `w` a footprint's weights for its shifts `s`, the smoothed semivariance is::

    γ_w(h) = Σ_s w(s) γ(h + s) - Σ_s w(s) γ(s)

The second sum is the variance that smoothing takes away. Each sum has thousands of terms, which
a search cannot afford. But `γ` is smooth away from the axes' origins, so a table asks the
covariance for it at a few knots only, and averages their spline.

References
----------
Journel, A. G. and Huijbregts, C. J. (1978). Mining Geostatistics. Academic Press. They call this
the regularisation of a variogram.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, SLOTS, TIME
from xmstou.coordinates.lag_geometry import LagGeometry
from xmstou.fitting.moments.knots import KnotAxis
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.trial import Widths
from xmstou.model.components import AmbitField
from xmstou.model.covariance import Covariance
from xmstou.model.footprint import lag_weights
from xmstou.model.structure import ConeShape

WIDEST_FOOTPRINT = 8.0  # steps; a round limit, since a table must reach as far as it could
_USUAL_FOOTPRINT = 1.6  # steps; most are narrower, and their tables need a fifth of that reach
_CACHED_SHAPES = 64  # more than the points of one numerical derivative
_LAGS_AT_ONCE = 2**13  # keeps the correlation's temporary arrays in the cache
# Axes are averaged in this order. Levels are often uneven, and so have the most distinct lags.
_TABLE_ORDER = (ROW, COLUMN, LEVEL, TIME)
_ZERO_LAG = np.zeros(len(SLOTS))


def widest_like(widths: Widths) -> Widths:
    """Return the widths for which the table is made that serves these."""
    return Widths(
        space=_USUAL_FOOTPRINT if widths.space <= _USUAL_FOOTPRINT else WIDEST_FOOTPRINT,
        time=_USUAL_FOOTPRINT if widths.time <= _USUAL_FOOTPRINT else WIDEST_FOOTPRINT,
    )


def _longest_shift(width: float) -> int:
    shifts, _ = lag_weights(width)
    return int(shifts.max())


class UnitCone(NamedTuple):
    """What a cone with the sill 1 gives under a footprint."""

    moments: Floats
    at_nodes: Floats  # the semivariance
    variance: float


class ConeTable(abc.ABC):
    """Evaluates cones with the sill 1 for one set of nodes, and remembers the latest.

    Most steps of a numerical derivative move a variance, and cost only a look-up. Those that move
    the footprint alone still spare the correlation.
    """

    def __init__(self, nodes: Nodes, geometry: LagGeometry, lags: Floats) -> None:
        self.size: int = lags.shape[1]
        self._nodes = nodes
        self._weights = nodes.quick_weights()
        self._geometry = geometry
        cached = functools.lru_cache(maxsize=_CACHED_SHAPES)
        self._before_footprint = cached(functools.partial(_unit_semivariance, lags))
        self.unit_cone = cached(self._unit_cone)

    @abc.abstractmethod
    def _unit_cone(self, shape: ConeShape, widths: Widths) -> UnitCone:
        """Return the moments, the semivariance at the nodes, and the variance."""

    @abc.abstractmethod
    def semivariance(
        self, shape: ConeShape, widths: Widths, location: int, offsets: Array
    ) -> Floats:
        """Return the semivariance at one location, for any offsets on (lag, slot)."""


def _unit_semivariance(lags: Floats, shape: ConeShape) -> Floats:
    of_lags = Covariance([AmbitField(shape, sill=1.0)]).semivariance_before_footprint
    if lags.shape[1] <= _LAGS_AT_ONCE:
        return of_lags(lags)
    batches = np.array_split(lags, math.ceil(lags.shape[1] / _LAGS_AT_ONCE), axis=1)
    return np.concatenate([of_lags(batch) for batch in batches])


class Unsmoothed(ConeTable):
    """Without a footprint, the table's lags are those of the nodes."""

    def _unit_cone(self, shape: ConeShape, widths: Widths) -> UnitCone:
        at_nodes = self._before_footprint(shape)
        return UnitCone(self._weights @ at_nodes, at_nodes, variance=shape.kept)

    def semivariance(
        self, shape: ConeShape, widths: Widths, location: int, offsets: Array
    ) -> Floats:
        """Return the semivariance at one location, for any offsets on (lag, slot)."""
        return _unit_semivariance(self._geometry.lags(location, offsets.astype(float)), shape)


class _TimeKnots:
    """Knots in time at each distinct lag in space that some offsets have, and at the lag zero."""

    def __init__(self, offsets: Floats, widest: float, signed: bool, dense: bool = False) -> None:
        offsets = np.vstack([offsets, _ZERO_LAG])
        self._axis = KnotAxis(offsets[:, TIME], _longest_shift(widest), signed, dense)
        in_space = offsets + 0.0  # a copy, in which -0.0 has become 0.0
        in_space[:, TIME] = 0.0
        distinct, which_distinct = np.unique(in_space, return_inverse=True, axis=0)
        self._which_distinct = which_distinct.ravel()
        table = np.repeat(distinct[:, None], len(self._axis.knots), axis=1)
        table[..., TIME] = self._axis.knots
        self.offsets = table.reshape(-1, len(SLOTS))

    def smoothed(self, values: Floats, width: float) -> tuple[Floats, float]:
        """Return the semivariance at the first offsets, and the variance that is lost."""
        along_time = values.reshape(-1, len(self._axis.knots))[self._which_distinct]
        averages = np.vecdot(self._axis.to_offsets(width), along_time)
        lost = float(averages[-1])
        return averages[:-1] - lost, lost


class SmoothedInTime(ConeTable):
    """A footprint in time alone, for one series or for lags in space that lie on no grid."""

    def __init__(
        self, nodes: Nodes, geometry: LagGeometry, widest: Widths, signed: bool, dense: bool
    ) -> None:
        self._signed = signed
        self._knots = _TimeKnots(nodes.offsets, widest.time, signed, dense)
        super().__init__(nodes, geometry, geometry.lags(0, self._knots.offsets))

    def _unit_cone(self, shape: ConeShape, widths: Widths) -> UnitCone:
        at_nodes, lost = self._knots.smoothed(self._before_footprint(shape), widths.time)
        return UnitCone(self._weights @ at_nodes, at_nodes, variance=1 - lost)

    def semivariance(
        self, shape: ConeShape, widths: Widths, location: int, offsets: Array
    ) -> Floats:
        """Return the semivariance for any offsets on (lag, slot), from knots of their own."""
        knots = _TimeKnots(offsets, widths.time, self._signed)
        values = _unit_semivariance(self._geometry.lags(0, knots.offsets), shape)
        semivariance, _ = knots.smoothed(values, widths.time)
        return semivariance


class _Branching(NamedTuple):
    """How groups of nodes that agree along the earlier axes part along one more."""

    nodes: Ints  # one of each branch; the branches are the next axis's groups
    groups: Ints  # that of each branch

    def matrix(self, to_nodes: Floats) -> Any:
        """Return the map from values on (group and knot) to those at the branches."""
        rows = to_nodes[self.nodes]
        if not self.groups.any():
            return rows
        knots = rows.shape[1]
        columns = self.groups[:, None] * knots + np.arange(knots)
        starts = knots * np.arange(len(rows) + 1)
        return scipy.sparse.csr_array((rows.ravel(), columns.ravel(), starts))


def _branchings(offsets: Floats, nodes: Ints, slots: list[int]) -> tuple[list[_Branching], Ints]:
    """Return the branching along each slot in turn, and the last branch of each of the nodes."""
    branchings = []
    groups = np.zeros(len(nodes), np.int64)
    for slot in slots:
        keys = np.column_stack([groups, offsets[nodes, slot]])
        _, firsts, branches = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        branchings.append(_Branching(nodes[firsts], groups[firsts]))
        groups = branches.ravel()
    return branchings, groups


class _SiteNodes(NamedTuple):
    """The nodes of one location. Many may share a lag in space, and differ in time alone."""

    single: Ints  # those whose own semivariance is needed
    branchings: list[_Branching]  # of those, along each axis of space
    which_place: Ints  # for each single node, which of the last branches has its lag in space
    pooled: Ints  # those that are needed only in the sum that makes the last moment


class SmoothedOnGrid(ConeTable):
    """A footprint in space and time. The knots form a grid, with one small matrix for each axis.

    Parameters
    ----------
    widest : Widths
        The widest footprint that the table can serve.
    shape : tuple of int
        The size of the data in each slot.
    signed : bool
        Whether turning one axis round may change the semivariance.
    pools : bool
        Whether nodes that serve the last moment alone may be summed at once. The sample variance
        has hundreds. `UnitCone.at_nodes` is then not valid for them.
    dense : bool
        Whether every short step is a knot.
    """

    def __init__(
        self,
        nodes: Nodes,
        geometry: LagGeometry,
        widest: Widths,
        shape: tuple[int, ...],
        signed: bool,
        pools: bool,
        dense: bool,
    ) -> None:
        # After the nodes comes the lag zero at each location, for the variance that is lost.
        offsets = np.vstack([nodes.offsets, np.tile(_ZERO_LAG, (geometry.count, 1))])
        locations = np.append(nodes.locations, np.arange(geometry.count))
        is_pooled = np.zeros(len(locations), bool)
        if pools:
            is_pooled[: len(nodes.locations)] = ~nodes.weights[:-1].any(axis=0)
            is_pooled[: len(nodes.locations)] &= nodes.weights[-1] != 0

        self._signed = signed
        self._axes = []
        for slot, width in enumerate(_by_slot(widest)):
            reach = _longest_shift(width) if shape[slot] > 1 else 0
            self._axes.append(KnotAxis(offsets[:, slot], reach, signed, dense))
        self._knot_counts = tuple(len(self._axes[slot].knots) for slot in _TABLE_ORDER)
        self._space_slots = [slot for slot in _TABLE_ORDER[:-1] if len(self._axes[slot].knots) > 1]
        self._site_nodes = []
        for location in range(geometry.count):
            single = np.flatnonzero((locations == location) & ~is_pooled)
            pooled = np.flatnonzero((locations == location) & is_pooled)
            branchings, which_place = _branchings(offsets, single, self._space_slots)
            self._site_nodes.append(_SiteNodes(single, branchings, which_place, pooled))
        # A numerical derivative visits three pairs of widths in turn.
        self._site_matrices = functools.lru_cache(maxsize=4)(self._matrices_by_site)
        self._pooled_weights = functools.lru_cache(maxsize=4)(self._weigh_pooled)
        super().__init__(nodes, geometry, self._lags_of_knots(geometry))

    def _lags_of_knots(self, geometry: LagGeometry) -> Floats:
        mesh = np.meshgrid(*(axis.knots for axis in self._axes), indexing="ij")
        offsets = np.stack(mesh, axis=-1).transpose(*_TABLE_ORDER, -1).reshape(-1, len(SLOTS))
        if self._signed:
            # Opposite lags have one value, and the first half is the opposite of the second.
            offsets = offsets[len(offsets) // 2 :]
        return np.hstack([geometry.lags(location, offsets) for location in range(geometry.count)])

    def _tables(self, shape: ConeShape) -> Floats:
        """Return the semivariance before the footprint, on (location, y, x, z, time)."""
        values = self._before_footprint(shape).reshape(self._geometry.count, -1)
        if self._signed:
            values = np.hstack([values[:, :0:-1], values])
        return values.reshape(-1, *self._knot_counts)

    def _matrices(self, widths: Widths) -> tuple[Floats, list[Floats]]:
        """Return the matrices from knots to nodes: in time, and for each axis that space has."""
        by_slot = _by_slot(widths)
        in_space = [self._axes[slot].to_offsets(by_slot[slot]) for slot in self._space_slots]
        return self._axes[TIME].to_offsets(widths.time), in_space

    def _matrices_by_site(self, widths: Widths) -> list[list[Any]]:
        """Return each location's rows of those: for its branchings, and last for its nodes."""
        in_time, in_space = self._matrices(widths)
        by_site = []
        for nodes in self._site_nodes:
            pairs = zip(in_space, nodes.branchings, strict=True)
            by_site.append(
                [*(each.matrix(matrix) for matrix, each in pairs), in_time[nodes.single]]
            )
        return by_site

    def _unit_cone(self, shape: ConeShape, widths: Widths) -> UnitCone:
        tables = self._tables(shape)
        count = len(self._nodes.locations)
        averages = np.zeros(count + len(tables))
        by_site = zip(self._site_nodes, self._site_matrices(widths), tables, strict=True)
        for nodes, matrices, table in by_site:
            averages[nodes.single] = _averaged(table, matrices, nodes.which_place)
        lost = averages[count:][self._nodes.locations]
        at_nodes = averages[:count] - lost
        moments = self._weights @ at_nodes
        if any(nodes.pooled.size for nodes in self._site_nodes):
            moments[-1] += np.vdot(self._pooled_weights(widths), tables)
        return UnitCone(moments, at_nodes, variance=float(1 - lost.mean()))

    def _weigh_pooled(self, widths: Widths) -> Floats:
        """Return the weight of each entry of the tables in the sum over the pooled nodes."""
        in_time, in_space = self._matrices(widths)
        by_site = []
        for nodes in self._site_nodes:
            # For each node, the outer product of its rows of the matrices, flattened.
            products = self._nodes.weights[-1, nodes.pooled, None]
            for matrix in in_space:
                size = products.shape[1] * matrix.shape[1]
                products = products[:, :, None] * matrix[nodes.pooled, None]
                products = products.reshape(len(nodes.pooled), size)
            by_site.append(products.T @ in_time[nodes.pooled])
        return np.array(by_site)

    def semivariance(
        self, shape: ConeShape, widths: Widths, location: int, offsets: Array
    ) -> Floats:
        """Return the semivariance at one location, by a spline through the smoothed knots."""
        table = self._tables(shape)[location].transpose(np.argsort(_TABLE_ORDER))
        with_zero = np.vstack([offsets, _ZERO_LAG])
        indices = []
        for axis, width, steps in zip(self._axes, _by_slot(widths), with_zero.T, strict=True):
            # Each product moves its axis to the end, so after all four they are in order again.
            table = np.tensordot(table, axis.to_knots(width), (0, 1))
            if len(axis.knots) > 1:
                indices.append(axis.index_of(steps))
        averages = scipy.ndimage.map_coordinates(table.squeeze(), indices, mode="mirror")
        return np.asarray(averages[:-1] - averages[-1])


def _averaged(table: Floats, matrices: list[Any], which_place: Ints) -> Floats:
    """Return a location's table at its single nodes, which share the work as far as they agree."""
    *in_space, in_time = matrices
    values = table.reshape(1, -1)
    for matrix in in_space:
        values = matrix @ values.reshape(matrix.shape[1], -1)
    return np.asarray(np.vecdot(in_time, values.take(which_place, axis=0)))


def _by_slot(widths: Widths) -> tuple[float, ...]:
    """Return the width along time, z, y and x. A footprint does not act between levels."""
    return widths.time, 0.0, widths.space, widths.space
