"""A correlation function as Chebyshev polynomials on patches that are halved where needed.

A lag has a distance `h` and a `reach`: the distance that the ambit covers in its time lag. The
correlation has a ridge where they are equal, so the two sides get separate patches. On either side
the coordinates are::

    size  = log4(max(h, reach))
    depth = sqrt(1 - min(h, reach) / max(h, reach))

The depth is zero on the ridge, and a cone's correlation is smooth in it right up to there. On each
patch, the logarithm of the correlation is interpolated at Chebyshev points::

    log correlation = Σ c[j, k] T_j(x) T_k(y)

Here `x` and `y` are the size and the depth, mapped to [-1, 1]. With the logarithm, a correlation
and its complement both keep their relative precision. The coefficients of a smooth function fall
geometrically, so the last ones estimate the error. If that is too large, the patch is halved along
the coordinate in which they are larger. The patches so form a binary tree under each root.

References
----------
Trefethen (2013), "Approximation Theory and Approximation Practice", SIAM.

Pachón, Platte and Trefethen (2010), "Piecewise-smooth chebfuns", IMA Journal of Numerical Analysis
30, 898-916.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from xmstou._types import Floats, Ints

# Each root spans this factor in size. Wider roots would be fewer, but would be halved more often.
SIZE_BASE = 4.0
# The roots on each side of the ridge. They cover 4**-64 to 4**64, or about 1e-38 to 1e38.
SIZES = 128
# The number of a further patch, which stands for all sizes outside that range. It is never built.
BEYOND_THE_ROOTS = 2 * SIZES
# No patch has this number, so the look-up reports it for a lag whose value it has found.
NOT_MISSED = -1

# The columns of the tree.
STATE = 0  # one of the states below
LINK = 1  # the row of a leaf's polynomial, or the first of a patch's two halves

# The states of a patch. Those above `LEAF` have halves.
UNRESOLVED = -2  # no polynomial fits, so its lags are computed directly
UNBUILT = -1  # not tried yet
LEAF = 0  # it has a polynomial
HALVED_IN_SIZE = 1  # its lower half has the smaller sizes
HALVED_IN_DEPTH = 2  # its lower half is nearer the ridge

# The columns of the boxes.
_OUTSIDE = 0  # 1 if the distance exceeds the reach, else 0
_SIZE = 1  # where the patch starts in size
_SIZE_SPAN = 2  # and how far it runs
_DEPTH = 3  # where it starts in depth
_DEPTH_SPAN = 4  # and how far it runs


class Patches(NamedTuple):
    """A table of the log-correlation. It is never changed in place."""

    tree: Ints  # on (patch, column)
    boxes: Floats  # on (patch, column)
    polynomials: Floats  # on (row, power of x, power of y), highest powers first

    @property
    def nodes_per_side(self) -> int:
        """The number of Chebyshev points, and so of terms, along each side of a patch."""
        return int(self.polynomials.shape[1])

    def unbuilt(self, missed: Ints) -> Ints:
        """Return those of the missed patches that can be built, the most often missed first."""
        patches, counts = np.unique(missed, return_counts=True)
        patches = patches[np.argsort(-counts, kind="stable")]
        return np.asarray(patches[self.tree[patches, STATE] == UNBUILT])

    def built(
        self,
        chosen: Ints,
        log_correlation: Callable[[Floats, Floats], Floats],
        rtol: float,
        atol: float,
    ) -> Patches:
        """Return a copy in which each chosen patch has a polynomial, or two unbuilt halves.

        A patch that needs halves and may not have them becomes `UNRESOLVED`.
        """
        nodes, to_series, to_powers = _chebyshev_basis(self.nodes_per_side)
        boxes = self.boxes[chosen]
        distance, reach = _lags_at_nodes(boxes, nodes)
        values = log_correlation(distance.ravel(), reach.ravel()).reshape(distance.shape)
        series = to_series @ values @ to_series.T

        error_in_size = np.abs(series[:, -1, :]).max(axis=1)
        error_in_depth = np.abs(series[:, :, -1]).max(axis=1)
        # Near zero the logarithm is minus the complement, so its relative error counts. Further
        # out its absolute error is the correlation's relative one.
        allowed = rtol * np.minimum(np.abs(values).max(axis=(1, 2)), 1) + atol
        fitted = np.maximum(error_in_size, error_in_depth) <= allowed
        # Any polynomial will do where all correlations are this small, and about to underflow.
        fitted |= values.max(axis=(1, 2)) < math.log(1e-200)

        # No polynomial fits a kink, so halving stops at a billionth of a root.
        halved = ~fitted & (boxes[:, _SIZE_SPAN] * boxes[:, _DEPTH_SPAN] > 2.0**-30)
        halved &= len(self.tree) < 2**13  # their polynomials take up to 9 MB
        halvings = np.where(error_in_depth > error_in_size, HALVED_IN_DEPTH, HALVED_IN_SIZE)[halved]

        tree = np.vstack([self.tree, np.full((2 * len(halvings), 2), UNBUILT)])
        tree[chosen, STATE] = np.where(fitted, LEAF, UNRESOLVED)
        tree[chosen[fitted], LINK] = len(self.polynomials) + np.arange(fitted.sum())
        tree[chosen[halved], STATE] = halvings
        tree[chosen[halved], LINK] = len(self.tree) + 2 * np.arange(len(halvings))
        new_polynomials = to_powers @ series[fitted] @ to_powers.T
        return Patches(
            tree=tree,
            boxes=np.vstack([self.boxes, _halves(boxes[halved], halvings)]),
            polynomials=np.concatenate([self.polynomials, new_polynomials]),
        )


def _lags_at_nodes(boxes: Floats, nodes: Floats) -> tuple[Floats, Floats]:
    """Return the distance and the reach, on (patch, node in size, node in depth)."""
    columns = boxes.T[..., None, None]
    size = columns[_SIZE] + columns[_SIZE_SPAN] * nodes[:, None]
    depth = columns[_DEPTH] + columns[_DEPTH_SPAN] * nodes
    larger = SIZE_BASE**size
    smaller = larger * (1 - depth**2)
    outside = columns[_OUTSIDE]
    return np.where(outside, larger, smaller), np.where(outside, smaller, larger)


def _halves(boxes: Floats, halvings: Ints) -> Floats:
    """Return the lower and then the upper half of each box, as its state in `halvings` says."""
    rows = np.arange(len(boxes))
    in_size = halvings == HALVED_IN_SIZE
    start = np.where(in_size, _SIZE, _DEPTH)
    span = np.where(in_size, _SIZE_SPAN, _DEPTH_SPAN)

    lower = boxes.copy()
    lower[rows, span] /= 2
    upper = lower.copy()
    upper[rows, start] += lower[rows, span]
    return np.stack([lower, upper], axis=1).reshape(-1, boxes.shape[1])


@functools.cache
def empty_table(nodes_per_side: int) -> Patches:
    """Return the roots, none of them built. They alternate between the sides of the ridge."""
    roots = np.arange(BEYOND_THE_ROOTS + 1)
    tree = np.full((len(roots), 2), UNBUILT)
    tree[BEYOND_THE_ROOTS] = UNRESOLVED

    boxes = np.zeros((len(roots), _DEPTH_SPAN + 1))
    boxes[:, _OUTSIDE] = roots % 2
    boxes[:, _SIZE] = roots // 2 - SIZES // 2
    boxes[:, _SIZE_SPAN] = 1
    boxes[:, _DEPTH_SPAN] = 1
    return Patches(tree, boxes, polynomials=np.empty((0, nodes_per_side, nodes_per_side)))


@functools.cache
def _chebyshev_basis(count: int) -> tuple[Floats, Floats, Floats]:
    """Return the Chebyshev points on [0, 1], and the two matrices that interpolate at them.

    The first matrix turns values at the points into Chebyshev coefficients. The second turns those
    into the coefficients of powers, the highest first.
    """
    points = chebyshev.chebpts2(count)
    powers = np.zeros((count, count))
    for degree, series in enumerate(np.eye(count)):
        powers[degree, : degree + 1] = chebyshev.cheb2poly(series)
    to_series = np.linalg.inv(chebyshev.chebvander(points, count - 1)).astype(float)
    return (points + 1) / 2, to_series, powers.T[::-1]
