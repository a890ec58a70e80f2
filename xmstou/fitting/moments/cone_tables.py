"""Tables that evaluate one cone's variogram quickly, at the same lags for many parameters.

With `w` a footprint's weights for its shifts `s`, the smoothed semivariance is::

    γ_w(h) = Σ_s w(s) γ(h + s) - Σ_s w(s) γ(s)

The second sum is the variance that smoothing takes away. Each sum has thousands of terms, which
is too slow for an optimiser. But `γ` is smooth away from the lag zero along each axis. So a table
evaluates `γ` at a few knots only, and averages the spline through them.

References
----------
Journel, A. G. and Huijbregts, C. J. (1978). Mining Geostatistics. Academic Press. They call this
the regularisation of a variogram.
"""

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
from xmstou.model.components import GammaCone
from xmstou.model.footprint import lag_weights

WIDEST_FOOTPRINT = 8.0  # steps; a round limit, since a table must span the widest footprint
_USUAL_FOOTPRINT = 1.6  # steps; most footprints are narrower, and get a table of a fifth the span
_LAGS_AT_ONCE = 2**13  # keeps the correlation's temporary arrays in the cache
# Axes are averaged in this order. Levels are often uneven, and so have the most distinct lags.
_TABLE_ORDER = (ROW, COLUMN, LEVEL, TIME)
_ZERO_LAG = np.zeros(len(SLOTS))

Widths = tuple[float, ...]  # a footprint's standard deviation in each slot, in grid steps


def shape_and_widths(cone: GammaCone) -> tuple[GammaCone, Widths]:
    """Return the two keys of the tables: the cone unsmoothed with the sill 1, and its footprint."""
    shape = cone.replace(sill=1.0, mean=0.0, footprint_space=0.0, footprint_time=0.0)
    # A footprint does not act between levels.
    return shape, (cone.footprint_time, 0.0, cone.footprint_space, cone.footprint_space)


def widest_like(widths: Widths) -> Widths:
    """Return these widths rounded up to those for which tables are made."""
    time, _, y, x = (
        _USUAL_FOOTPRINT if w <= _USUAL_FOOTPRINT else WIDEST_FOOTPRINT for w in widths
    )
    return time, 0.0, y, x


def _longest_shift(width: float) -> int:
    shifts, _ = lag_weights(width)
    return int(shifts.max())


class UnitCone(NamedTuple):
    """The expected moments, the semivariances and the variance of a smoothed cone of sill 1."""

    moments: Floats
    at_nodes: Floats  # the semivariance
    variance: float


class ConeTable:
    """Evaluates cones with the sill 1 for one set of nodes, and caches the latest results.

    Most steps of a numerical derivative change only a variance, and cost one look-up. A step that
    changes only the footprint reuses the unsmoothed values.

    This class serves models without a footprint, so its `lags` are those of the nodes.
    """

    def __init__(self, nodes: Nodes, geometry: LagGeometry, lags: Floats) -> None:
        self.size: int = lags.shape[1]
        self._nodes = nodes
        self._weights = nodes.quick_weights()
        self._geometry = geometry
        cached = functools.lru_cache(maxsize=64)  # more than the points of a numerical derivative
        self._before_footprint = cached(functools.partial(_unit_semivariance, lags))
        self.unit_cone = cached(self._unit_cone)

    def _unit_cone(self, shape: GammaCone, widths: Widths) -> UnitCone:
        at_nodes = self._before_footprint(shape)
        return UnitCone(self._weights @ at_nodes, at_nodes, variance=shape.kept)

    def semivariance(
        self, shape: GammaCone, widths: Widths, location: int, offsets: Array
    ) -> Floats:
        """Return the semivariance at one location, for any offsets on (lag, slot)."""
        return _unit_semivariance(self._geometry.lags(location, offsets.astype(float)), shape)


def _unit_semivariance(lags: Floats, shape: GammaCone) -> Floats:
    if lags.shape[1] <= _LAGS_AT_ONCE:
        return shape.semivariance(lags)
    batches = np.array_split(lags, math.ceil(lags.shape[1] / _LAGS_AT_ONCE), axis=1)
    return np.concatenate([shape.semivariance(batch) for batch in batches])


class SmoothedInTime(ConeTable):
    """A footprint in time alone, for one series or for lags in space that lie on no grid.

    The table has knots in time at each distinct lag in space of the nodes, and at the lag zero.
    """

    def __init__(
        self, nodes: Nodes, geometry: LagGeometry, widest: Widths, signed: bool, dense: bool
    ) -> None:
        offsets = np.vstack([nodes.offsets, _ZERO_LAG])
        self._signed = signed
        self._axis = KnotAxis(offsets[:, TIME], _longest_shift(widest[TIME]), signed, dense)
        in_space = offsets + 0.0  # a copy, in which -0.0 has become 0.0
        in_space[:, TIME] = 0.0
        distinct, self._which_distinct = np.unique(in_space, return_inverse=True, axis=0)
        table = np.repeat(distinct[:, None], len(self._axis.knots), axis=1)
        table[..., TIME] = self._axis.knots
        super().__init__(nodes, geometry, geometry.lags(0, table.reshape(-1, len(SLOTS))))

    def _unit_cone(self, shape: GammaCone, widths: Widths) -> UnitCone:
        table = self._before_footprint(shape).reshape(-1, len(self._axis.knots))
        along_time = table.take(self._which_distinct.ravel(), axis=0)
        averages = np.vecdot(self._axis.to_offsets(widths[TIME]), along_time)
        lost = float(averages[-1])
        at_nodes = averages[:-1] - lost
        return UnitCone(self._weights @ at_nodes, at_nodes, variance=1 - lost)

    def semivariance(
        self, shape: GammaCone, widths: Widths, location: int, offsets: Array
    ) -> Floats:
        """Return the semivariance for any offsets on (lag, slot), from a table of their own."""
        nodes = Nodes(offsets, np.zeros(len(offsets), int), weights=np.zeros((0, len(offsets))))
        table = SmoothedInTime(nodes, self._geometry, widths, self._signed, dense=False)
        return table.unit_cone(shape, widths).at_nodes


class _NodeTree:
    """Some nodes, grouped by their offset along each axis of space in turn.

    A table is averaged one axis at a time. Nodes whose offsets agree along the first axes lie on
    one branch of the tree, and share the averages along those axes.
    """

    def __init__(self, offsets: Floats, nodes: Ints, slots: list[int]) -> None:
        self.nodes = nodes
        # For each axis and each of its branches: one node on the branch, and the branch's parent.
        self._examples: list[Ints] = []
        self._parents: list[Ints] = []
        self._branch_of_node = np.zeros(len(nodes), np.int64)
        for slot in slots:
            keys = np.column_stack([self._branch_of_node, offsets[nodes, slot]])
            _, firsts, branches = np.unique(keys, return_index=True, return_inverse=True, axis=0)
            self._examples.append(nodes[firsts])
            self._parents.append(self._branch_of_node[firsts])
            self._branch_of_node = branches.ravel()

    def matrices(self, in_space: list[Floats], in_time: Floats) -> list[Any]:
        """Return the matrices for `averages`, from those that take knots to all nodes."""
        axes = zip(in_space, self._examples, self._parents, strict=True)
        to_branches = [_from_parents(matrix[rows], parents) for matrix, rows, parents in axes]
        return [*to_branches, in_time[self.nodes]]

    def averages(self, table: Floats, matrices: list[Any]) -> Floats:
        """Return the footprint's average of a table at each of the nodes."""
        *in_space, in_time = matrices
        values = table.reshape(1, -1)
        for matrix in in_space:
            values = matrix @ values.reshape(matrix.shape[1], -1)
        return np.asarray(np.vecdot(in_time, values.take(self._branch_of_node, axis=0)))


def _from_parents(rows: Floats, parents: Ints) -> Any:
    """The matrix on (branch, parent and knot) that applies each branch's row to its own parent."""
    if not parents.any():
        return rows
    knots = rows.shape[1]
    columns = parents[:, None] * knots + np.arange(knots)
    starts = knots * np.arange(len(rows) + 1)
    return scipy.sparse.csr_array((rows.ravel(), columns.ravel(), starts))


class SmoothedOnGrid(ConeTable):
    """A footprint in space and time. The knots form a grid, with one small matrix for each axis.

    Parameters
    ----------
    widest : Widths
        The widest footprint that the table can serve.
    shape : tuple of int
        The size of the data in each slot.
    drifts, skewed : bool
        Whether reversing the lag in time may change the semivariance, and whether reversing it
        along one axis of space may do so even without a drift.
    pools : bool
        Whether the nodes that only the last moment needs may be summed in one product. The sample
        variance has hundreds of them. `UnitCone.at_nodes` is then not valid at those nodes.
    dense : bool
        Whether every short step is a knot.
    """

    def __init__(
        self,
        nodes: Nodes,
        geometry: LagGeometry,
        widest: Widths,
        shape: tuple[int, ...],
        drifts: bool,
        skewed: bool,
        pools: bool,
        dense: bool,
    ) -> None:
        # The lag zero is appended at each location. Its average is the variance lost by smoothing.
        offsets = np.vstack([nodes.offsets, np.tile(_ZERO_LAG, (geometry.count, 1))])
        locations = np.append(nodes.locations, np.arange(geometry.count))
        is_pooled = np.zeros(len(locations), bool)
        if pools:
            is_pooled[: len(nodes.locations)] = ~nodes.weights[:-1].any(axis=0)
            is_pooled[: len(nodes.locations)] &= nodes.weights[-1] != 0

        self._drifts = drifts
        self._signed = drifts or skewed
        self._axes = []
        for slot, width in enumerate(widest):
            reach = _longest_shift(width) if shape[slot] > 1 else 0
            signed = drifts if slot == TIME else self._signed
            self._axes.append(KnotAxis(offsets[:, slot], reach, signed, dense))
        self._knot_counts = tuple(len(self._axes[slot].knots) for slot in _TABLE_ORDER)
        self._space_slots = [slot for slot in _TABLE_ORDER[:-1] if len(self._axes[slot].knots) > 1]
        is_at = locations == np.arange(geometry.count)[:, None]
        self._pooled = [np.flatnonzero(there & is_pooled) for there in is_at]
        self._trees = [
            _NodeTree(offsets, np.flatnonzero(there & ~is_pooled), self._space_slots)
            for there in is_at
        ]
        # A numerical derivative visits three pairs of widths in turn.
        self._tree_matrices = functools.lru_cache(maxsize=4)(self._matrices_by_tree)
        self._pooled_weights = functools.lru_cache(maxsize=4)(self._weigh_pooled)
        super().__init__(nodes, geometry, self._lags_of_knots(geometry))

    def _lags_of_knots(self, geometry: LagGeometry) -> Floats:
        mesh = np.meshgrid(*(axis.knots for axis in self._axes), indexing="ij")
        offsets = np.stack(mesh, axis=-1).transpose(*_TABLE_ORDER, -1)
        offsets = offsets.reshape(-1, *offsets.shape[-2:])  # on (knot in space, knot in time, slot)
        if self._signed:
            # Opposite lags have the same value, and the first half of the list mirrors the second.
            offsets = offsets[len(offsets) // 2 :]
        offsets = offsets.reshape(-1, len(SLOTS))
        return np.hstack([geometry.lags(location, offsets) for location in range(geometry.count)])

    def _tables(self, shape: GammaCone) -> Floats:
        """Return the semivariance before the footprint, on (location, y, x, z, time)."""
        values = self._before_footprint(shape)
        values = values.reshape(self._geometry.count, -1, self._knot_counts[-1])
        if self._signed:
            values = np.hstack([values[:, :0:-1, :: -1 if self._drifts else 1], values])
        return values.reshape(-1, *self._knot_counts)

    def _matrices(self, widths: Widths) -> tuple[Floats, list[Floats]]:
        """Return the matrices from knots to nodes: in time, and for each axis of space in use."""
        in_space = [self._axes[slot].to_offsets(widths[slot]) for slot in self._space_slots]
        return self._axes[TIME].to_offsets(widths[TIME]), in_space

    def _matrices_by_tree(self, widths: Widths) -> list[list[Any]]:
        in_time, in_space = self._matrices(widths)
        return [tree.matrices(in_space, in_time) for tree in self._trees]

    def _unit_cone(self, shape: GammaCone, widths: Widths) -> UnitCone:
        tables = self._tables(shape)
        count = len(self._nodes.locations)
        averages = np.zeros(count + len(tables))
        by_location = zip(self._trees, self._tree_matrices(widths), tables, strict=True)
        for tree, matrices, table in by_location:
            averages[tree.nodes] = tree.averages(table, matrices)
        lost = averages[count:][self._nodes.locations]
        at_nodes = averages[:count] - lost
        moments = self._weights @ at_nodes
        if any(map(len, self._pooled)):
            moments[-1] += np.vdot(self._pooled_weights(widths), tables)
        return UnitCone(moments, at_nodes, variance=float(1 - lost.mean()))

    def _weigh_pooled(self, widths: Widths) -> Floats:
        """Return the weight of each entry of the tables in the sum over the pooled nodes."""
        in_time, in_space = self._matrices(widths)
        by_location = []
        for pooled in self._pooled:
            # For each node, the outer product of its rows of the matrices, flattened.
            products = self._nodes.weights[-1, pooled, None]
            for matrix in in_space:
                size = products.shape[1] * matrix.shape[1]
                products = products[:, :, None] * matrix[pooled, None]
                products = products.reshape(len(pooled), size)
            by_location.append(products.T @ in_time[pooled])
        return np.array(by_location)

    def semivariance(
        self, shape: GammaCone, widths: Widths, location: int, offsets: Array
    ) -> Floats:
        """Return the semivariance at one location, by a spline through the smoothed knots."""
        table = self._tables(shape)[location].transpose(np.argsort(_TABLE_ORDER))
        with_zero = np.vstack([offsets, _ZERO_LAG])
        indices = []
        for axis, width, steps in zip(self._axes, widths, with_zero.T, strict=True):
            # Each product moves its axis to the end, so after all four they are in order again.
            table = np.tensordot(table, axis.to_knots(width), (0, 1))
            if len(axis.knots) > 1:
                indices.append(axis.index_of(steps))
        averages = scipy.ndimage.map_coordinates(table.squeeze(), indices, mode="mirror")
        return np.asarray(averages[:-1] - averages[-1])
