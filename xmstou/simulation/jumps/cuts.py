"""Cuts a domain into pieces whose sums of jumps suit the cache."""

import math
from collections.abc import Sequence

from xmstou.coordinates.domain.domain import Domain

_POINTS_PER_FRAME = 2**18  # their sums stay in the cache
_POINTS_PER_PIECE = 2**20
_FEWEST_FRAMES = 32


def of_domain(domain: Domain, pieces: int) -> list[list[slice]]:
    """Return slices along each strip. Runs go along x and vectors along z, so those go last."""
    sizes = list(domain.shape)
    smallest = [max(1, 6 * strip.margin) for strip in domain.strips]
    counts = [1] * len(sizes)

    def extent(axis: int) -> int:
        return -(-sizes[axis] // counts[axis])

    def halve(axes: Sequence[int], weights: Sequence[float]) -> bool:
        room = [
            (extent(a) * w, a)
            for a, w in zip(axes, weights, strict=False)
            if extent(a) >= 2 * smallest[a]
        ]
        if room:
            counts[max(room)[1]] *= 2
        return bool(room)

    space = range(1, len(sizes))
    while math.prod(map(extent, space)) > _POINTS_PER_FRAME and halve(space, (1 / 16, 1, 1 / 4)):
        pass
    # Each piece draws its oldest jumps anew, so it should not be much shorter than their lives.
    smallest[0] = max(smallest[0], _FEWEST_FRAMES)
    while math.prod(map(extent, range(len(sizes)))) > _POINTS_PER_PIECE and halve([0], [1]):
        pass
    while math.prod(counts) < pieces and halve(range(len(sizes)), (2, 1 / 16, 1, 1 / 4)):
        pass
    return [
        [slice(start, start + extent(axis)) for start in range(0, size, extent(axis))]
        for axis, size in enumerate(sizes)
    ]
