"""Cuts a domain into pieces whose sums of jumps suit the cache."""

import math
from collections.abc import Mapping

from xmstou.coordinates.domain.domain import Domain

_POINTS_PER_FRAME = 2**18  # their sums take 2 MB, and stay in the cache
_POINTS_PER_PIECE = 2**20  # 8 MB of sums for each thread
# Each piece draws its oldest jumps anew, so it should not be much shorter than their lives.
_FEWEST_FRAMES = 32
_LEAST_SIZE_IN_MARGINS = 6  # a footprint's two margins then add at most a third along an axis

# How readily each strip is cut. A run along x costs the same at any length, and vectors go along
# z, so both should stay long. A cut in time splits neither.
_IN_TIME = {0: 2.0}
_IN_SPACE = {1: 1 / 16, 2: 1.0, 3: 1 / 4}


class _Cutter:
    """The number of pieces along each strip, which starts at one and is doubled."""

    def __init__(self, domain: Domain) -> None:
        self._sizes = domain.shape
        self._least = [max(1, _LEAST_SIZE_IN_MARGINS * strip.margin) for strip in domain.strips]
        self._least[0] = max(self._least[0], _FEWEST_FRAMES)
        self._counts = [1] * len(self._sizes)
        self.extents = list(self._sizes)  # of the largest piece

    @property
    def pieces(self) -> int:
        return math.prod(self._counts)

    def halve(self, readiness: Mapping[int, float]) -> bool:
        """Cut the strip that is longest, as weighed by `readiness`. Tell whether any had room."""
        candidates = [
            (extent * readiness[axis], axis)
            for axis, extent in enumerate(self.extents)
            if axis in readiness and extent >= 2 * self._least[axis]
        ]
        if not candidates:
            return False
        _, axis = max(candidates)
        self._counts[axis] *= 2
        self.extents[axis] = math.ceil(self._sizes[axis] / self._counts[axis])
        return True


def of_domain(domain: Domain, pieces: int) -> list[list[slice]]:
    """Return slices along each strip; for at least so many `pieces`, if there is room."""
    cutter = _Cutter(domain)
    while math.prod(cutter.extents[1:]) > _POINTS_PER_FRAME:
        if not cutter.halve(_IN_SPACE):
            break
    while math.prod(cutter.extents) > _POINTS_PER_PIECE:
        if not cutter.halve(_IN_TIME):
            break
    while cutter.pieces < pieces:
        if not cutter.halve(_IN_TIME | _IN_SPACE):
            break
    return domain.slices(cutter.extents)
