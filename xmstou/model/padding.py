"""The error of simulating from the jumps in a padded box alone."""

import itertools

import numpy as np

from xmstou._types import Floats
from xmstou.model.ambits.base import ball_volume
from xmstou.model.integrals import Kernel


def omitted_volume(kernel: Kernel, order: int, time: float, near: Floats, far: Floats) -> float:
    """Integrate the kernel's `order`-th power outside a box around the point.

    The box reaches `time` into the past, and along each scaled axis `near` one way and `far` the
    other. Left out are all older jumps, and of the younger ones the share of the ambit's
    cross-section that lies outside the box. The result is a volume in scaled space. Converted to
    the model's units and multiplied by the Lévy seed's cumulant, it is the cumulant of the error.

    References
    ----------
    Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
    spatio-temporal Ornstein-Uhlenbeck processes".
    """

    def share_outside(age: Floats) -> Floats:
        # Dividing by a radius must give no infinity or NaN.
        radius = np.clip(kernel.ambit.radius(age), 1e-100, 1e100)
        # The point cuts the box into one smaller box for each choice of near or far on each axis.
        corners = itertools.product(*zip(near, far, strict=True))
        inside = sum(_in_corner([edge / radius for edge in edges]) for edges in corners)
        share = np.where(radius > near.min(), 1 - inside / ball_volume(kernel.ndim), 0.0)
        return np.where(age < time, np.clip(share, 0, 1), 0.0)

    too_old = kernel.volume_where(order, np.ones_like, youngest=time)
    too_far = kernel.volume_where(order, share_outside)
    return too_old + too_far


def _in_corner(edges: list[Floats]) -> Floats:
    """Return the volume that the unit ball shares with a box that has a corner at its centre."""
    edges = [np.minimum(edge, 1.0) for edge in edges]
    if len(edges) == 1:
        return edges[0]
    if len(edges) == 2:
        return _in_rectangle(width=edges[0], height=edges[1])

    # A slice across the first axis is a smaller ball, in one dimension less.
    length, *other_edges = edges
    # The slices' volume has kinks, so Gauss's rule converges slowly. But in four dimensions the
    # work goes with the square of the number of nodes.
    points, weights = np.polynomial.legendre.leggauss(48)
    radii = np.sqrt(1 - (length[..., None] * (points + 1) / 2) ** 2)
    unit_slices = _in_corner([edge[..., None] / radii for edge in other_edges])
    slices = unit_slices * radii ** len(other_edges)
    return np.asarray(length * (slices @ weights) / 2)


def _in_rectangle(width: Floats, height: Floats) -> Floats:
    """Return the area that the unit disc shares with a rectangle with a corner at its centre."""
    # The top of the rectangle bounds the area until it meets the circle, and then the arc does.
    crossing = np.minimum(width, np.sqrt(1 - height**2))
    return np.asarray(crossing * height + _under_arc(width) - _under_arc(crossing))


def _under_arc(x: Floats) -> Floats:
    """Return the integral of `sqrt(1 - t²)` from 0 to `x`."""
    return np.asarray(x * np.sqrt(1 - x * x) + np.arcsin(x)) / 2
