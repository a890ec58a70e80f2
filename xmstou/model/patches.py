"""A correlation function as Chebyshev polynomials on patches that are halved where needed.

A lag has a distance `h` and a `reach`: the distance that the ambit covers in its time lag. The
correlation has a ridge where they are equal, so the two sides get separate patches. Their
coordinates are the *size*, `log4(max(h, reach))`, and the *depth* from the ridge,
`sqrt(1 - min(h, reach) / max(h, reach))`, in which a cone's correlation is smooth up to the ridge.
The logarithm is tabulated, so that a correlation and its complement keep their relative precision.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats, Ints

SIZES = 128  # the roots: one for each factor of 4, on each side of the ridge
# A row of the tree is a state and a link: to a polynomial, or to the first of two halves.
UNRESOLVED, UNBUILT, LEAF, ALONG_SIZE, ALONG_DEPTH = -2, -1, 0, 1, 2
MISSING = 2 * SIZES  # the patch of lags beyond the roots
_SMALLEST_AREA = 2.0**-30
_MOST_PATCHES = 2**13
_NEGLIGIBLE = math.log(1e-200)


class Patches(NamedTuple):
    """The tree, each patch's (side, size, its span, depth, its span), and the polynomials."""

    tree: Ints
    boxes: Floats
    polynomials: Floats  # on (row, power of size, power of depth), highest powers first

    @classmethod
    def empty(cls, order: int) -> Patches:
        """Return the roots, none of them built."""
        return cls(*_roots(), np.empty((0, order, order)))

    @property
    def arguments(self) -> tuple[Ints, Floats, tuple[int, ...]]:
        """What the compiled look-up takes."""
        return self.tree, self.polynomials, (0,) * self.polynomials.shape[1]

    def unbuilt(self, missed: Ints) -> Ints:
        """Return those of the missed patches that can be built, the most wanted first."""
        patches, counts = np.unique(missed, return_counts=True)
        patches = patches[np.argsort(-counts, kind="stable")]
        return np.asarray(patches[self.tree[patches, 0] == UNBUILT])

    def built(
        self,
        chosen: Ints,
        log_correlation: Callable[[Floats, Floats], Floats],
        rtol: float,
        atol: float,
    ) -> Patches:
        """Return a copy in which each chosen patch has a polynomial or two unbuilt halves."""
        nodes, to_chebyshev, to_powers = _chebyshev(self.polynomials.shape[1])
        side, size, size_span, depth, depth_span = self.boxes[chosen].T[..., None, None]
        larger = 4.0 ** (size + size_span * nodes[:, None])
        smaller = larger * (1 - (depth + depth_span * nodes) ** 2)
        distance, reach = np.where(side, larger, smaller), np.where(side, smaller, larger)
        values = log_correlation(distance.ravel(), reach.ravel()).reshape(distance.shape)
        series = to_chebyshev @ values @ to_chebyshev.T

        # The last terms of a Chebyshev series estimate its error.
        errors = np.abs([series[:, -1], series[:, :, -1]]).max(axis=2)
        allowed = rtol * np.minimum(np.abs(values).max(axis=(1, 2)), 1) + atol
        good = (errors.max(axis=0) <= allowed) | (values.max(axis=(1, 2)) < _NEGLIGIBLE)
        halved = ~good & ((size_span * depth_span).ravel() > _SMALLEST_AREA)
        halved &= len(self.tree) < _MOST_PATCHES
        axes = errors.argmax(axis=0)[halved]

        tree = np.vstack([self.tree, np.full((2 * len(axes), 2), UNBUILT)])
        tree[chosen, 0] = np.where(good, LEAF, UNRESOLVED)
        tree[chosen[good], 1] = len(self.polynomials) + np.arange(good.sum())
        tree[chosen[halved], 0] = np.where(axes, ALONG_DEPTH, ALONG_SIZE)
        tree[chosen[halved], 1] = len(self.tree) + 2 * np.arange(len(axes))
        polynomials = to_powers @ series[good] @ to_powers.T
        return Patches(
            tree,
            np.vstack([self.boxes, _halves(self.boxes[chosen[halved]], axes)]),
            np.concatenate([self.polynomials, polynomials]),
        )


def _halves(boxes: Floats, axes: Ints) -> Floats:
    halves, rows = np.stack([boxes, boxes], axis=1), np.arange(len(boxes))
    halves[rows, :, 2 * axes + 2] /= 2
    halves[rows, 1, 2 * axes + 1] += halves[rows, 1, 2 * axes + 2]
    return halves.reshape(-1, 5)


@functools.cache
def _roots() -> tuple[Ints, Floats]:
    tree = np.full((MISSING + 1, 2), UNBUILT)
    tree[MISSING] = UNRESOLVED
    boxes = [(root % 2, root // 2 - SIZES // 2, 1, 0, 1) for root in range(MISSING + 1)]
    return tree, np.array(boxes, float)


@functools.cache
def _chebyshev(order: int) -> tuple[Floats, Floats, Floats]:
    """Nodes on [0, 1], and the matrices from values to a series and from that to powers."""
    chebyshev = np.polynomial.chebyshev
    nodes = chebyshev.chebpts2(order)
    powers = [np.pad(chebyshev.cheb2poly(row), (0, order))[:order] for row in np.eye(order)]
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, order - 1)).astype(float)
    return (nodes + 1) / 2, to_series, np.array(powers, float).T[::-1]
