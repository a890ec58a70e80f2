"""A domain's points in scaled space, arranged as its painting kernel needs them."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.domain.domain import (
    Domain,
    GlobeDomain,
    MeshDomain,
    PlaneDomain,
    PointsDomain,
    SphericalDomain,
)
from xmstou.model import RandomField, structure_of
from xmstou.simulation.jumps.tables import LANES, Balls, Line

_ORIGIN = np.zeros(1)


class Painter(abc.ABC):
    """The points of one frame, as `columns` along which runs go, times `rows`."""

    columns: int
    rows: int
    marks: list[Floats]  # for each axis of scaled space
    solid: tuple[int, ...] = (0, 0, 0, 0)
    semi_axes: Floats = np.zeros(4)
    in_order = False  # whether (column, row) is the domain's own order

    @property
    def stride(self) -> int:
        """The room for a column's sums: an odd number of cache lines, so none collide."""
        return self.rows if self.rows < 32 else (-(-self.rows // 8) | 1) * 8

    @abc.abstractmethod
    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""

    @abc.abstractmethod
    def arrange(self, values: Floats) -> Floats:
        """Turn values on (frame, column, row) into values on the domain's strips."""

    @abc.abstractmethod
    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point, or less."""


def of_domain(domain: Domain, model: RandomField) -> Painter:
    """Return the painter for all of a domain's points, margins included."""
    return _PAINTERS[type(domain)](domain, model)


def ascending(values: Floats) -> tuple[Floats, Ints | None]:
    """Return the distinct values in order, and where each value went; None if none moved."""
    if (values[1:] > values[:-1]).all():
        return np.ascontiguousarray(values), None
    return np.unique(values, return_inverse=True)


def restore(values: Array, inverses: list[Ints | None], first_axis: int) -> Array:
    """Undo `ascending` along consecutive axes."""
    for axis, inverse in enumerate(inverses, first_axis):
        if inverse is not None:
            values = values.take(inverse, axis)
    return values


class _Rectilinear(Painter):
    """Columns along the first axis; rows along the other two."""

    def __init__(self, coordinates: list[Floats]) -> None:
        pairs = [ascending(values) for values in coordinates]
        self._inverses = [inverse for _, inverse in pairs]
        self._lines = [*(line for line, _ in pairs), _ORIGIN, _ORIGIN][:3]
        self.columns, self.rows = len(self._lines[0]), len(self._lines[1]) * len(self._lines[2])
        self.in_order = all(i is None for i in self._inverses)

    def arrange(self, values: Floats) -> Floats:
        """Turn values on (frame, column, row) into values on the domain's strips."""
        values = values.reshape(len(values), self.columns, len(self._lines[1]), -1)
        return restore(values.reshape(values.shape[: len(self._inverses) + 1]), self._inverses, 1)


class Rows(_Rectilinear):
    """A Cartesian grid."""

    def __init__(self, domain: Domain, model: RandomField) -> None:
        scales, self._shear = structure_of(model).metric
        super().__init__([s.values / k for s, k in zip(domain.strips[1:], scales, strict=True)])
        self.marks = self._lines[: model.ndim]

    @functools.cached_property
    def _kernel_lines(self) -> list[Line]:
        """The axes of runs, of outer rows and of inner rows, which should be long."""
        x, y, z = self._lines
        lines = [_line(x, 0, self.stride, 0.0)]
        if len(self.marks) > 1:
            rows = [_line(y, 1, len(z), self._shear), _line(z, 2, 1, 0.0)]
            lines += rows if len(z) >= min(len(y), 2 * LANES) else rows[::-1]
        return lines

    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""
        from xmstou.simulation.jumps.kernels import plane

        x, *rows = self._kernel_lines
        ends = np.empty((2, len(rows[1].values) if rows else count), np.int32)
        if rows:
            plane.paint_plane(balls, count, x, rows[0], rows[1], ends, sums.ravel(), everywhere)
        else:
            plane.paint_line(balls, count, x, ends, sums.ravel())

    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point, or less."""
        gaps = []
        for marks, centre in zip(self.marks, centres.T, strict=False):
            nearest = np.searchsorted((marks[1:] + marks[:-1]) / 2, centre)
            gaps.append(marks[nearest] - centre)
        return np.asarray(np.linalg.norm(gaps, axis=0) / (1 + abs(self._shear)))


def _line(values: Floats, axis: int, stride: int, shear: float) -> Line:
    size, first, last = len(values), float(values[0]), float(values[-1])
    per_step = (size - 1) / (last - first) if size > 1 else 1.0
    strays = np.abs((values - first) * per_step - np.arange(size)).max()
    unevenness = float(strays + 1e-14 * max(-first, last) * per_step + 1e-9)
    padded = np.append(values, [1e150] * LANES)
    return Line(padded, size, first, last, per_step, unevenness, axis, stride, shear)


class _Surface(Painter):
    """Points on the Earth, whose scaled form is an ellipsoid, times the levels."""

    solid = (1, 1, 1, 0)

    _domain: SphericalDomain
    _model: RandomField

    @functools.cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self._domain.places(self._model).reshape(-1, 4))

    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point."""
        return np.asarray(self._tree.query(centres)[0])


class Rings(_Surface, _Rectilinear):
    """A longitude-latitude grid."""

    def __init__(self, domain: GlobeDomain, model: RandomField) -> None:
        self._domain, self._model, self.semi_axes = domain, model, domain.semi_axes(model)
        lon, lat = sphere.wrapped(domain.strips[1].values), domain.strips[2].values
        super().__init__([lon, lat, domain.levels(model)][: model.ndim - 1])
        lon, lat, levels = self._lines
        self._east = np.radians(lon)
        self._rings = sphere.ring_radius(lat) * self.semi_axes[0]
        self._heights = np.sin(np.radians(lat)) * self.semi_axes[2]
        widths = [self._rings.min(), self._rings.max()]
        spans = [np.outer(widths, turn(self._east)) for turn in (np.cos, np.sin)]
        corners = np.array([(s.min(), s.max()) for s in (*spans, self._heights, levels)])
        self.marks = [*corners[:3], levels][: model.ndim]
        self._bounds = np.append(corners.mean(axis=1), np.linalg.norm(np.ptp(corners, axis=1)) / 2)

    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""
        from xmstou.simulation.jumps.kernels import globe

        lines = self._east, self._rings, self._heights, self._lines[2]
        globe.paint_rings(balls, count, *lines, self._bounds, sums, everywhere)


class _Points(Painter):
    """Points on (point, four axes), as one row in the order of a k-d tree."""

    def __init__(self, domain: Domain, points: Floats) -> None:
        self._shape, self._points = domain.padded_shape[1:], points
        self.columns, self.rows = len(points), 1

    @functools.cached_property
    def _nodes(self) -> tuple[Ints, Floats, Floats, Ints]:
        """The order of the points, the points in that order, and the tree's bounds and links."""
        tree = scipy.spatial.cKDTree(self._points, leafsize=16)
        points = self._points[tree.indices]
        bounds, links = [], []

        def visit(node: Any) -> None:
            members = points[node.start_idx : node.end_idx]
            centre = (members.min(axis=0) + members.max(axis=0)) / 2
            bounds.append([*centre, np.sqrt(((members - centre) ** 2).sum(axis=1).max())])
            links.append(link := [node.start_idx, node.end_idx])
            if node.lesser is not None:
                visit(node.lesser)
                visit(node.greater)
            link.append(len(links))

        visit(tree.tree)
        return tree.indices, points, np.array(bounds), np.array(links)

    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""
        from xmstou.simulation.jumps.kernels import globe

        globe.paint_points(balls, count, *self._nodes[1:], sums)

    def arrange(self, values: Floats) -> Floats:
        """Turn values on (frame, column, row) into values on the domain's strips."""
        return values[:, np.argsort(self._nodes[0])].reshape(-1, *self._shape)


class Mesh(_Surface, _Points):
    """A curvilinear grid, or stations on the globe."""

    def __init__(self, domain: MeshDomain, model: RandomField) -> None:
        self._domain, self._model, self.semi_axes = domain, model, domain.semi_axes(model)
        super().__init__(domain, points := domain.places(model).reshape(-1, 4))
        corners = np.column_stack([points.min(axis=0), points.max(axis=0)])
        self.marks = [*corners[:3], np.unique(points[:, 3])][: model.ndim]


class Stations(_Points):
    """Stations on the plane. They are sheared, so that a turned ellipse is a ball."""

    def __init__(self, domain: PointsDomain, model: RandomField) -> None:
        points = np.pad(domain.places(model).reshape(-1, 3), [(0, 0), (0, 1)])
        self.marks = [np.unique(column) for column in points.T[: model.ndim]]
        self._shear = structure_of(model).metric.shear
        super().__init__(domain, self._sheared(points))

    def _sheared(self, points: Floats) -> Floats:
        moved = np.zeros_like(points)
        moved[:, : len(self.marks)] = points[:, : len(self.marks)]
        moved[:, 0] -= self._shear * moved[:, 1]
        return moved

    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""
        centres = self._sheared(balls.centre[:count])
        super().paint(balls._replace(centre=centres), count, sums, everywhere)

    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point."""
        return np.asarray(scipy.spatial.KDTree(self._points).query(self._sheared(centres))[0])


_PAINTERS: dict[type[Domain], Callable[[Any, RandomField], Painter]] = {
    PlaneDomain: Rows,
    GlobeDomain: Rings,
    MeshDomain: Mesh,
    PointsDomain: Stations,
}
