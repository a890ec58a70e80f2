"""The error of simulating from the jumps in a padded box alone."""

import itertools

import numpy as np

from xmstou._types import Floats
from xmstou.model.ambits.base import ball_volume
from xmstou.model.integrals import Kernel


def omitted_volume(kernel: Kernel, order: int, time: float, near: Floats, far: Floats) -> float:
    """Integrate the kernel's `order`-th power outside a box around the point.

    The box reaches `time` into the past, and along each scaled axis `near` one way and `far` the
    other.
    """

    def outside(age: Floats) -> Floats:
        radius = np.clip(kernel.ambit.radius(age), 1e-100, 1e100)
        corners = itertools.product(*zip(near, far, strict=True))
        inside = sum(_in_corner([side / radius for side in sides]) for sides in corners)
        share = np.where(radius > near.min(), 1 - inside / ball_volume(kernel.ndim), 0.0)
        return np.where(age < time, np.clip(share, 0, 1), 0.0)

    return kernel.volume_where(order, np.ones_like, time) + kernel.volume_where(order, outside)


def _in_corner(sides: list[Floats]) -> Floats:
    """The volume that the unit ball shares with a box that has a corner at its centre."""
    first, *rest = (np.minimum(side, 1.0) for side in sides)
    if not rest:
        return first
    if len(rest) == 1:

        def under_arc(x: Floats) -> Floats:
            return np.asarray(x * np.sqrt(1 - x * x) + np.arcsin(x)) / 2

        flat = np.minimum(first, np.sqrt(1 - rest[0] ** 2))
        return np.asarray(flat * rest[0] + under_arc(first) - under_arc(flat))
    points, weights = np.polynomial.legendre.leggauss(48)
    radii = np.sqrt(1 - (first[..., None] * (points + 1) / 2) ** 2)
    slices = _in_corner([side[..., None] / radii for side in rest]) * radii ** len(rest)
    return np.asarray(first * (slices @ weights) / 2)
