"""A canvas's points in scaled space, arranged as its painting kernel needs them."""

import abc
import functools
from typing import Any

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.axes import sphere
from xmstou.model import RandomField
from xmstou.simulation.canvas import Canvas, earth_radius
from xmstou.simulation.tables import LANES, Balls, Line

_ORIGIN = np.zeros(1)


class Geometry(abc.ABC):
    """The points of one frame, as `columns` along which runs go, times `rows`."""

    columns: int
    rows: int
    marks: list[Floats]  # for each axis of scaled space
    solid: tuple[int, ...] = (0, 0, 0, 0)
    semi_axes: Floats = np.zeros(4)
    in_order = False  # whether (column, row) is the canvas's own order

    @property
    def stride(self) -> int:
        """The room for a column's sums: an odd number of cache lines, so none collide."""
        return self.rows if self.rows < 32 else (-(-self.rows // 8) | 1) * 8

    @abc.abstractmethod
    def paint(self, balls: Balls, count: int, sums: Ints, everywhere: Ints) -> None:
        """Add the balls' differences to `sums`."""

    @abc.abstractmethod
    def arrange(self, values: Floats) -> Floats:
        """Turn values on (frame, column, row) into values on the canvas's strips."""

    @abc.abstractmethod
    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point, or less."""

    @abc.abstractmethod
    def places(self) -> Floats:
        """Return coordinates that name each point, on (column, row, coordinate)."""


def of_canvas(canvas: Canvas, model: RandomField) -> Geometry:
    """Return the geometry of all that the canvas paints."""
    if canvas.kind == "plane":
        return Plane(canvas, model)
    return Rings(canvas, model) if canvas.kind == "globe" else Points(canvas, model)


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


class _Rectilinear(Geometry):
    """Columns along the first axis; rows along the other two."""

    def __init__(self, coordinates: list[Floats]) -> None:
        pairs = [ascending(values) for values in coordinates]
        self._inverses = [inverse for _, inverse in pairs]
        self._lines = [*(line for line, _ in pairs), _ORIGIN, _ORIGIN][:3]
        self.columns, self.rows = len(self._lines[0]), len(self._lines[1]) * len(self._lines[2])
        self.in_order = all(i is None for i in self._inverses)

    def arrange(self, values: Floats) -> Floats:
        """Turn values on (frame, column, row) into values on the canvas's strips."""
        values = values.reshape(len(values), self.columns, len(self._lines[1]), -1)
        return restore(values.reshape(values.shape[: len(self._inverses) + 1]), self._inverses, 1)

    def _product(self) -> Floats:
        mesh = np.meshgrid(*self._lines, indexing="ij")
        return np.stack(mesh, axis=-1).reshape(self.columns, self.rows, 3)


class Plane(_Rectilinear):
    """A Cartesian grid."""

    def __init__(self, canvas: Canvas, model: RandomField) -> None:
        scales, self._shear = model._metric
        super().__init__([s.values / k for s, k in zip(canvas.strips[1:], scales, strict=True)])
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
        from xmstou.simulation.kernels import plane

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

    def places(self) -> Floats:
        """Return coordinates that name each point, on (column, row, coordinate)."""
        return self._product()


def _line(values: Floats, axis: int, stride: int, shear: float) -> Line:
    size, first, last = len(values), float(values[0]), float(values[-1])
    per_step = (size - 1) / (last - first) if size > 1 else 1.0
    strays = np.abs((values - first) * per_step - np.arange(size)).max()
    unevenness = float(strays + 1e-14 * max(-first, last) * per_step + 1e-9)
    padded = np.append(values, [1e150] * LANES)
    return Line(padded, size, first, last, per_step, unevenness, axis, stride, shear)


class _Surface(Geometry):
    """Points on the Earth, whose scaled form is an ellipsoid, times the levels."""

    solid = (1, 1, 1, 0)

    def _set_scales(self, canvas: Canvas, model: RandomField) -> Floats:
        """Set the semi-axes, and return the scaled levels."""
        scales = model._metric.scales
        self.semi_axes = np.append(earth_radius(model) / scales[:3], 0.0)
        return canvas.strips[3].values / scales[3] if model.ndim == 4 else _ORIGIN

    @functools.cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self.places().reshape(-1, 4))

    def distance(self, centres: Floats) -> Floats:
        """Return the distance from each centre to the nearest point."""
        return np.asarray(self._tree.query(centres)[0])


class Rings(_Surface, _Rectilinear):
    """A longitude-latitude grid."""

    def __init__(self, canvas: Canvas, model: RandomField) -> None:
        lon, lat = sphere.wrapped(canvas.strips[1].values), canvas.strips[2].values
        super().__init__([lon, lat, self._set_scales(canvas, model)][: model.ndim - 1])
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
        from xmstou.simulation.kernels import globe

        lines = self._east, self._rings, self._heights, self._lines[2]
        globe.paint_rings(balls, count, *lines, self._bounds, sums, everywhere)

    def places(self) -> Floats:
        """Return the points in scaled space, on (column, row, coordinate)."""
        product = self._product()
        on_surface = sphere.unit_vectors(product[..., 0], product[..., 1]) * self.semi_axes[:3]
        return np.concatenate([on_surface, product[..., 2:]], axis=-1)


class Points(_Surface):
    """A curvilinear grid, as one row of points in the order of a k-d tree."""

    def __init__(self, canvas: Canvas, model: RandomField) -> None:
        assert canvas.points is not None
        levels = self._set_scales(canvas, model)
        points = np.empty((*canvas.points.shape[:2], len(levels), 4))
        points[..., :3], points[..., 3] = canvas.points[:, :, None] * self.semi_axes[:3], levels
        self._shape = points.shape[: model.ndim - 1]
        self._points = points.reshape(-1, 4)
        self.columns, self.rows = len(self._points), 1
        corners = np.column_stack([self._points.min(axis=0), self._points.max(axis=0)])
        self.marks = [*corners[:3], np.unique(levels)][: model.ndim]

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
        from xmstou.simulation.kernels import globe

        globe.paint_points(balls, count, *self._nodes[1:], sums)

    def arrange(self, values: Floats) -> Floats:
        """Turn values on (frame, column, row) into values on the canvas's strips."""
        return values[:, np.argsort(self._nodes[0])].reshape(-1, *self._shape)

    def places(self) -> Floats:
        """Return the points in scaled space, on (column, row, coordinate)."""
        return self._nodes[1][:, None]
