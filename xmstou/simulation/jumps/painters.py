"""A domain's points in scaled space, arranged as its painting kernel needs them."""

import abc
import functools
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.domain.domain import Domain
from xmstou.model.ambits.base import Metric
from xmstou.simulation.jumps.tables import AXES, LANES, Balls, Line, Target

_ORIGIN = np.zeros(1)  # stands for an axis that the model lacks
_SUMS_PER_CACHE_LINE = 8  # of 64 bytes
_UNPADDED_ROWS = 32  # below this, padding to whole cache lines would waste much of the room
_OUT_OF_REACH = 1e150  # a coordinate whose square is still a float
_POINTS_PER_LEAF = 16  # trades tests of the tree's nodes against tests of single points


class Painter(abc.ABC):
    """The points of one frame, as `columns` along which runs go, times `rows`."""

    steps_per_run: ClassVar[int]  # the rough cost of finding one run
    columns: int
    rows: int
    in_order = False  # whether (column, row) is the domain's own order
    semi_axes: Floats = np.zeros(AXES)  # of the Earth in scaled space; zeros on the plane

    @property
    def stride(self) -> int:
        """The room for a column's sums: an odd number of cache lines, so none collide."""
        if self.rows < _UNPADDED_ROWS:
            return self.rows
        cache_lines = math.ceil(self.rows / _SUMS_PER_CACHE_LINE)
        return (cache_lines | 1) * _SUMS_PER_CACHE_LINE

    def target(self, times: Floats) -> Target:
        """Return the part of space-time that jumps must reach: these points at ascending times."""
        marks = self._marks()
        # The Earth's surface has no lattice of marks, so all of the box around it counts.
        solid = (1, 1, 1, 0) if self.semi_axes.any() else (0, 0, 0, 0)
        return Target(
            times=times,
            marks=np.concatenate(marks),
            starts=np.cumsum([0, *map(len, marks)]),
            solid=np.array(solid),
            semi_axes=self.semi_axes,
            padded=False,
        )

    @abc.abstractmethod
    def _marks(self) -> list[Floats]:
        """Return ascending coordinates for each axis of scaled space, as `Target` takes them."""

    @abc.abstractmethod
    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""

    @abc.abstractmethod
    def arrange(self, values: Floats) -> Floats:
        """Turn values on (frame, column, row) into values on the domain's strips."""

    @abc.abstractmethod
    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point, or less."""


def of_domain(domain: Domain, metric: Metric) -> Painter:
    """Return the painter for all of a domain's points, margins included."""
    return domain.arranged_by(_Painters(metric), metric)


class _Painters(NamedTuple):
    """The `Arranger` that answers each way in which points can lie with its painter."""

    metric: Metric

    def lines(self, lines: list[Floats]) -> Painter:
        return Rows(lines, self.metric.shear)

    def rings(self, lines: list[Floats], semi_axes: Floats) -> Painter:
        return Rings(lines, semi_axes)

    def points_on_plane(self, places: Floats) -> Painter:
        return Stations(places, len(self.metric.scales), self.metric.shear)

    def points_on_sphere(self, places: Floats, semi_axes: Floats) -> Painter:
        return Mesh(places, len(self.metric.scales), semi_axes)


def ascending(values: Floats) -> tuple[Floats, Ints | None]:
    """Return the distinct values in order, and where each value went; None if none moved."""
    if (values[1:] > values[:-1]).all():
        return np.ascontiguousarray(values), None
    return np.unique(values, return_inverse=True)


def restore(values: Array, orders: list[Ints | None], first_axis: int) -> Array:
    """Undo `ascending` along consecutive axes."""
    for axis, order in enumerate(orders, first_axis):
        if order is not None:
            values = values.take(order, axis)
    return values


class _Rectilinear(Painter):
    """Columns along the first of up to three lines, and rows along the others."""

    def __init__(self, lines: list[Floats]) -> None:
        self._lines = [_ORIGIN] * 3
        self._orders = []
        for axis, values in enumerate(lines):
            self._lines[axis], order = ascending(values)
            self._orders.append(order)
        self.columns = len(self._lines[0])
        self.rows = len(self._lines[1]) * len(self._lines[2])
        self.in_order = all(order is None for order in self._orders)

    def arrange(self, values: Floats) -> Floats:
        """Turn values on (frame, column, row) into values on the domain's strips."""
        sizes = [len(line) for line in self._lines[: len(self._orders)]]
        return restore(values.reshape(len(values), *sizes), self._orders, first_axis=1)


class Rows(_Rectilinear):
    """A Cartesian grid."""

    steps_per_run = 1

    def __init__(self, lines: list[Floats], shear: float) -> None:
        super().__init__(lines)
        self._ndim = len(lines)
        self._shear = shear

    def _marks(self) -> list[Floats]:
        return self._lines[: self._ndim]

    @functools.cached_property
    def _run_line(self) -> Line:
        return _kernel_line(self._lines[0], axis=0, stride=self.stride, shear=0.0)

    @functools.cached_property
    def _row_lines(self) -> tuple[Line, Line]:
        """The outer axis of rows, and the inner one, which is vectorised and should be long."""
        _, y, z = self._lines
        along_y = _kernel_line(y, axis=1, stride=len(z), shear=self._shear)
        along_z = _kernel_line(z, axis=2, stride=1, shear=0.0)
        return (along_y, along_z) if len(z) >= min(len(y), 2 * LANES) else (along_z, along_y)

    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""
        from xmstou.simulation.jumps.kernels import plane

        if self._ndim == 1:
            ends = np.empty((2, count), np.int32)
            plane.paint_line(balls, count, self._run_line, ends, sums.ravel())
            return
        outer, inner = self._row_lines
        ends = np.empty((2, len(inner.values)), np.int32)
        plane.paint_plane(
            balls, count, self._run_line, outer, inner, ends, sums.ravel(), everywhere
        )

    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point, or less."""
        gaps = []
        for marks, coordinates in zip(self._marks(), centres.T, strict=False):
            midpoints = (marks[1:] + marks[:-1]) / 2
            gaps.append(marks[np.searchsorted(midpoints, coordinates)] - coordinates)
        # A shear shortens no vector by more than this factor.
        return np.asarray(np.linalg.norm(gaps, axis=0) / (1 + abs(self._shear)))


def _kernel_line(values: Floats, axis: int, stride: int, shear: float) -> Line:
    size = len(values)
    first = float(values[0])
    last = float(values[-1])
    per_step = (size - 1) / (last - first) if size > 1 else 1.0
    off_even = np.abs((values - first) * per_step - np.arange(size)).max()
    # The kernel's own index is rounded too, by more if the grid lies far from the origin.
    unevenness = float(off_even + 1e-14 * max(-first, last) * per_step + 1e-9)
    return Line(
        values=np.append(values, [_OUT_OF_REACH] * LANES),
        size=size,
        first=first,
        last=last,
        per_step=per_step,
        unevenness=unevenness,
        axis=axis,
        stride=stride,
        shear=shear,
    )


class _Circles(NamedTuple):
    """The parallels of a longitude-latitude grid in scaled space."""

    east: Floats  # the longitudes, in radians
    radii: Floats
    heights: Floats  # along the polar axis
    box: Floats  # around all points, on (four axes, either end)
    bounds: Floats  # the centre and the radius of a ball around that box


class Rings(_Rectilinear):
    """A longitude-latitude grid. Its lines are in degrees, and any levels are scaled."""

    steps_per_run = 6  # the ends of an arc take trigonometry and two searches

    def __init__(self, lines: list[Floats], semi_axes: Floats) -> None:
        super().__init__(lines)
        self._has_levels = len(lines) == 3
        self.semi_axes = semi_axes

    @functools.cached_property
    def _circles(self) -> _Circles:
        lon, lat, levels = self._lines
        east = np.radians(lon)
        radii = sphere.ring_radius(lat) * self.semi_axes[0]
        heights = np.sin(np.radians(lat)) * self.semi_axes[2]
        extreme_radii = [radii.min(), radii.max()]
        x = np.outer(extreme_radii, np.cos(east))
        y = np.outer(extreme_radii, np.sin(east))
        box = np.array([(values.min(), values.max()) for values in (x, y, heights, levels)])
        bounds = np.append(box.mean(axis=1), np.linalg.norm(np.ptp(box, axis=1)) / 2)
        return _Circles(east, radii, heights, box, bounds)

    def _marks(self) -> list[Floats]:
        marks = list(self._circles.box[:3])
        return [*marks, self._lines[2]] if self._has_levels else marks

    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""
        from xmstou.simulation.jumps.kernels import globe

        east, radii, heights, _, bounds = self._circles
        levels = self._lines[2]
        globe.paint_rings(balls, count, east, radii, heights, levels, bounds, sums, everywhere)

    @functools.cached_property
    def _tree(self) -> Any:
        lon, lat, levels = self._lines
        points = np.empty((len(lon), len(lat), len(levels), AXES))
        points[..., :3] = sphere.unit_vectors(lon[:, None], lat)[:, :, None] * self.semi_axes[:3]
        points[..., 3] = levels
        return scipy.spatial.KDTree(points.reshape(-1, AXES))

    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point."""
        distances, _ = self._tree.query(centres)
        return np.asarray(distances)


class _Nodes(NamedTuple):
    """A k-d tree as plain arrays, with each node before its children."""

    points: Floats  # in the tree's order
    bounds: Floats  # the centre and the radius of a ball around each node's points
    links: Ints  # each node's first point, the one past its last, and the node after its subtree


class _Listed(Painter):
    """Points on (space strips..., four axes), as one row in the order of a k-d tree."""

    steps_per_run = 15  # a run is found by a descent through the tree

    def __init__(self, places: Floats) -> None:
        self._shape = places.shape[:-1]
        self._points = places.reshape(-1, AXES)
        self.columns = len(self._points)
        self.rows = 1

    @functools.cached_property
    def _tree(self) -> Any:
        return scipy.spatial.cKDTree(self._points, leafsize=_POINTS_PER_LEAF)

    @functools.cached_property
    def _nodes(self) -> _Nodes:
        points = self._points[self._tree.indices]
        bounds = []
        links = []

        def visit(node: Any) -> None:
            members = points[node.start_idx : node.end_idx]
            centre = (members.min(axis=0) + members.max(axis=0)) / 2
            radius = np.sqrt(((members - centre) ** 2).sum(axis=1).max())
            link = [node.start_idx, node.end_idx]
            bounds.append([*centre, radius])
            links.append(link)
            if node.lesser is not None:
                visit(node.lesser)
                visit(node.greater)
            link.append(len(links))

        visit(self._tree.tree)
        return _Nodes(points, np.array(bounds), np.array(links))

    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""
        from xmstou.simulation.jumps.kernels import globe

        points, bounds, links = self._nodes
        globe.paint_points(balls, count, points, bounds, links, sums)

    def arrange(self, values: Floats) -> Floats:
        """Turn values on (frame, column, row) into values on the domain's strips."""
        return values[:, np.argsort(self._tree.indices)].reshape(-1, *self._shape)

    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point."""
        distances, _ = self._tree.query(centres)
        return np.asarray(distances)


class Mesh(_Listed):
    """A curvilinear grid, or stations on the globe."""

    def __init__(self, places: Floats, ndim: int, semi_axes: Floats) -> None:
        super().__init__(places)
        self._ndim = ndim
        self.semi_axes = semi_axes

    def _marks(self) -> list[Floats]:
        box = np.column_stack([self._points.min(axis=0), self._points.max(axis=0)])
        levels = np.unique(self._points[:, 3])
        return [*box[:3], levels][: self._ndim]


class Stations(_Listed):
    """Stations on the plane. They are sheared, so that a turned ellipse is a ball."""

    def __init__(self, places: Floats, ndim: int, shear: float) -> None:
        self._unsheared = places[..., :ndim].reshape(-1, ndim)
        self._ndim = ndim
        self._shear = shear
        super().__init__(self._sheared(places))

    def _marks(self) -> list[Floats]:
        return [np.unique(coordinates) for coordinates in self._unsheared.T]

    def _sheared(self, points: Floats) -> Floats:
        moved = np.zeros((*points.shape[:-1], AXES))
        moved[..., : self._ndim] = points[..., : self._ndim]
        moved[..., 0] -= self._shear * moved[..., 1]
        return moved

    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""
        centres = self._sheared(balls.centre[:count])
        super().paint(balls._replace(centre=centres), count, sums, everywhere)

    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point."""
        return super().distance(self._sheared(centres))
