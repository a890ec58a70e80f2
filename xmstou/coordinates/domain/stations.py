"""The domain of places that lie on no grid."""

import math

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import Axis, sphere
from xmstou.coordinates.domain import strips
from xmstou.coordinates.domain.domain import Domain, MeshDomain, PointsDomain
from xmstou.coordinates.domain.strips import Strip
from xmstou.coordinates.geometry import Spherical
from xmstou.coordinates.network import Network
from xmstou.model import RandomField


def domain_of(network: Network, model: RandomField, outer: list[Strip]) -> Domain:
    """Return the domain with these strips of time and of any levels.

    Under a footprint, each station is the middle of a small grid with the footprint's own steps.
    So it gets the value that such a grid would have there.
    """
    on_sphere, known = isinstance(network, Spherical), ~network.unplaced
    maps = [network.east, network.north]
    if not on_sphere:
        maps = [Axis("x", "x", None, m, network.unit).in_unit(model.space_unit) for m in maps]
    if network.heights is not None:
        unit = model.vertical_unit or model.space_unit or (network.unit if not on_sphere else "km")
        maps.append(network.heights.in_unit(unit)[None])
    points = np.stack([np.where(known, m, m[known][0]).T for m in maps], axis=-1)
    per_step = 180 / math.pi / strips.earth_radius(model) if on_sphere else 1.0
    across = []
    for axis, (role, name) in enumerate(zip("xy", network.model_axes, strict=True)):
        width, step = _footprint(model, name)
        strip, points = _with_margins(role, axis, points, width, step * per_step)
        across.append(strip)
    if not on_sphere:
        return PointsDomain((outer[0], *across, *outer[1:]), points)
    vectors = sphere.unit_vectors(points[..., 0], points[..., 1].clip(-90, 90))
    return MeshDomain((outer[0], *across, *outer[1:]), np.dstack([vectors, points[..., 2:]]))


def _footprint(model: RandomField, axis: str) -> tuple[float, float]:
    """The width in steps, and the step."""
    footprint = model.footprint
    if footprint is None or footprint.space == 0:
        return 0.0, 0.0
    if not {*(steps := footprint.steps or {})} - {"time"}:
        raise ValueError(
            "A footprint in space counts grid steps, and stations have none. Give its steps, as "
            "in Footprint(..., steps={'x': 4.0, 'y': 4.0})."
        )
    return (footprint.space, steps[axis]) if axis in steps else (0.0, 0.0)


def _with_margins(
    role: str, axis: int, points: Floats, width: float, step: float
) -> tuple[Strip, Floats]:
    count, margin = points.shape[axis], Strip(role, np.empty(0), width).margin
    if margin == 0:
        return Strip(role, np.arange(count, dtype=float)), points
    size = 2 * margin + 1
    points = points.repeat(size, axis)
    points[..., axis] += np.expand_dims(np.tile(np.arange(size) - margin, count) * step, 1 - axis)
    keep = np.arange(count) * size + margin
    return Strip(role, np.arange(count * size, dtype=float), width, keep), points
