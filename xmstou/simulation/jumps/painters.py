"""Arranges a domain's points in scaled space, as the kernels that paint balls need them.

There are three painters: for a grid on the plane, for a grid of longitudes and latitudes, and for
any other set of points.
"""

import abc
import functools
import math
from typing import Any, ClassVar

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.domain.domain import Domain
from xmstou.model.ambits.base import Metric
from xmstou.simulation.jumps.tables import AXES, LANES, Balls, Line, Target

_SUMS_PER_CACHE_LINE = 8  # of 64 bytes
_OUT_OF_REACH = 1e150  # a coordinate whose square is still a float


class Painter(abc.ABC):
    """The points of one frame, as a table of `columns` by `rows`. A run lies within one row."""

    steps_per_run: ClassVar[int]  # the rough cost of finding one run
    columns: int
    rows: int
    in_order = False  # whether (column, row) is the domain's own order
    semi_axes: Floats = np.zeros(AXES)  # of the Earth in scaled space; zeros on the plane

    @property
    def stride(self) -> int:
        """The room for a column's sums. An odd number of cache lines avoids cache conflicts."""
        if self.rows < 32:  # padding to whole cache lines would waste much of the room
            return self.rows
        cache_lines = math.ceil(self.rows / _SUMS_PER_CACHE_LINE)
        return (cache_lines | 1) * _SUMS_PER_CACHE_LINE

    def target(self, times: Floats) -> Target:
        """Return the part of space-time that jumps must reach: these points at ascending times."""
        marks = self._marks()
        # On the globe, points share no Earth-centred coordinates, so their whole box is the target.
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
    lines = domain.scaled_lines(metric)
    semi_axes = domain.semi_axes(metric)
    if not lines:
        return PointPainter(domain.places(metric), metric, semi_axes)
    return GlobePainter(lines, semi_axes) if semi_axes[0] else PlanePainter(lines, metric.shear)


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


class _GridPainter(Painter):
    """A grid of up to three axes. The first axis numbers the columns, and the others the rows."""

    def __init__(self, lines: list[Floats]) -> None:
        self._lines = [np.zeros(1)] * 3  # a zero stands for an axis that the model lacks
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


class PlanePainter(_GridPainter):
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


class GlobePainter(_GridPainter):
    """A longitude-latitude grid. Its lines are in degrees, and any levels are scaled."""

    steps_per_run = 6  # the ends of an arc take trigonometry and two searches

    def __init__(self, lines: list[Floats], semi_axes: Floats) -> None:
        super().__init__(lines)
        self._has_levels = len(lines) == 3
        self.semi_axes = semi_axes
        lon, lat, _ = self._lines
        self._east = np.radians(lon)
        # Each circle of latitude has a radius, and a height along the polar axis.
        self._radii = sphere.ring_radius(lat) * semi_axes[0]
        self._heights = np.sin(np.radians(lat)) * semi_axes[2]

    @functools.cached_property
    def _box(self) -> Floats:
        """The box around all points, on (four axes, either end)."""
        extreme_radii = [self._radii.min(), self._radii.max()]
        x = np.outer(extreme_radii, np.cos(self._east))
        y = np.outer(extreme_radii, np.sin(self._east))
        by_axis = (x, y, self._heights, self._lines[2])
        return np.array([(values.min(), values.max()) for values in by_axis])

    @functools.cached_property
    def _bounds(self) -> Floats:
        """The centre and the radius of a ball around that box."""
        return np.append(self._box.mean(axis=1), np.linalg.norm(np.ptp(self._box, axis=1)) / 2)

    def _marks(self) -> list[Floats]:
        marks = list(self._box[:3])
        return [*marks, self._lines[2]] if self._has_levels else marks

    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""
        from xmstou.simulation.jumps.kernels import globe

        levels = self._lines[2]
        globe.paint_rings(
            balls,
            count,
            self._east,
            self._radii,
            self._heights,
            levels,
            self._bounds,
            sums,
            everywhere,
        )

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


class PointPainter(Painter):
    """Stations, or a curvilinear grid. The points form one row, in the order of a k-d tree.

    `places` lie on (space strips..., axis). If the model's ellipse is turned, the points and the
    balls' centres are sheared, which makes the ellipse a ball.
    """

    steps_per_run = 15  # a run is found by a descent through the tree

    def __init__(self, places: Floats, metric: Metric, semi_axes: Floats) -> None:
        ndim = len(metric.scales)
        self._shape = places.shape[:-1]
        self._places = places[..., :ndim].reshape(-1, ndim)
        self._shear = metric.shear
        self.semi_axes = semi_axes
        self.columns = len(self._places)
        self.rows = 1

    def _marks(self) -> list[Floats]:
        return [np.unique(coordinates) for coordinates in self._places.T]

    def _sheared(self, points: Floats) -> Floats:
        """Return a sheared copy of points, with zeros on those of the four axes that they lack."""
        moved = np.zeros((len(points), AXES))
        moved[:, : points.shape[1]] = points
        moved[:, 0] -= self._shear * moved[:, 1]
        return moved

    @functools.cached_property
    def _tree(self) -> Any:
        # The size of a leaf trades tests of the tree's nodes against tests of single points.
        return scipy.spatial.cKDTree(self._sheared(self._places), leafsize=16)

    @functools.cached_property
    def _flat_tree(self) -> tuple[Floats, Floats, Ints]:
        """The tree as the `points`, `bounds` and `links` that `globe.paint_points` describes."""
        points = self._tree.data[self._tree.indices]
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
        return points, np.array(bounds), np.array(links)

    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""
        from xmstou.simulation.jumps.kernels import globe

        if self._shear:
            balls = balls._replace(centre=self._sheared(balls.centre[:count]))
        globe.paint_points(balls, count, *self._flat_tree, sums)

    def arrange(self, values: Floats) -> Floats:
        """Turn values on (frame, column, row) into values on the domain's strips."""
        return values[:, np.argsort(self._tree.indices)].reshape(-1, *self._shape)

    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point."""
        distances, _ = self._tree.query(self._sheared(centres))
        return np.asarray(distances)
