"""Cuts a domain into pieces whose sums of jumps suit the cache."""

import math
from collections.abc import Mapping

from xmstou.coordinates.domain.domain import Domain

_POINTS_PER_FRAME = 2**18  # their sums take 2 MB, and stay in the cache
_POINTS_PER_PIECE = 2**20  # 8 MB of sums for each thread
# Each piece draws its oldest jumps anew, so it should not be much shorter than their lives.
_FEWEST_FRAMES = 32

# How readily each strip is cut. A run along x costs the same at any length, and the processor's
# vector instructions go along z, so both axes should stay long. A cut in time shortens neither.
_IN_TIME = {0: 2.0}
_IN_SPACE = {1: 1 / 16, 2: 1.0, 3: 1 / 4}


def of_domain(domain: Domain, pieces: int) -> list[list[slice]]:
    """Return slices along each strip; for at least so many `pieces`, if there is room."""
    sizes = domain.shape
    # A piece is at least six margins long, so that its two margins add at most a third.
    least = [max(1, 6 * strip.margin) for strip in domain.strips]
    least[0] = max(least[0], _FEWEST_FRAMES)
    counts = [1] * len(sizes)  # of the pieces along each strip
    extents = list(sizes)  # of the largest piece

    def halve(readiness: Mapping[int, float]) -> bool:
        """Cut the strip that is longest, as weighted by `readiness`. Tell whether any had room."""
        candidates = [
            (extent * readiness[axis], axis)
            for axis, extent in enumerate(extents)
            if axis in readiness and extent >= 2 * least[axis]
        ]
        if not candidates:
            return False
        _, axis = max(candidates)
        counts[axis] *= 2
        extents[axis] = math.ceil(sizes[axis] / counts[axis])
        return True

    while math.prod(extents[1:]) > _POINTS_PER_FRAME:
        if not halve(_IN_SPACE):
            break
    while math.prod(extents) > _POINTS_PER_PIECE:
        if not halve(_IN_TIME):
            break
    while math.prod(counts) < pieces:
        if not halve(_IN_TIME | _IN_SPACE):
            break
    return domain.slices(extents)
