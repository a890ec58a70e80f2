"""Pairs that lie a whole number of steps apart along one axis."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from xmstou._types import Ints
from xmstou.coordinates import Coordinates
from xmstou.model import units
from xmstou.variograms.pairing import Pairing

_DEFAULT_COUNT = 32
_POINTS_IN_WINDOW = 2**24  # a default time lag keeps at most this many values waiting in memory


def checked(steps: ArrayLike) -> Ints:
    """Return `steps` as a flat array of whole numbers."""
    given = np.atleast_1d(getattr(steps, "magnitude", steps))
    if given.dtype.kind not in "iuf" or units.of_quantity(steps):
        raise TypeError(f"steps count grid steps, so they must be integers; not {steps!r}.")
    whole = np.isfinite(given).all() and (given == np.rint(given)).all()
    if given.ndim > 1 or not given.size or not whole or not 0 <= given.min() <= given.max() < 2**31:
        raise ValueError(
            f"steps count grid steps: give whole numbers that are not negative, as in [1, 2, 4]; "
            f"not {steps!r}."
        )
    return given.astype(np.int64)


def spread(coordinates: Coordinates, slot: int, longest: int, count: int = _DEFAULT_COUNT) -> Ints:
    """Return up to `count` steps from 1 to `longest`, ever more widely spaced."""
    if slot == 0:
        longest = min(longest, max(32, _POINTS_IN_WINDOW // math.prod(coordinates.shape[1:])))
    steps = [1]
    while steps[-1] < longest:
        ratio = (longest / steps[-1]) ** (1 / (count - len(steps)))
        steps.append(max(steps[-1] + 1, round(steps[-1] * ratio)))
    return np.array(steps)


def offsets_along(coordinates: Coordinates, slot: int, steps: Ints) -> tuple[Ints, Ints]:
    """Return the offsets, and which of the steps each belongs to."""
    offsets = np.zeros((len(steps), 4), np.int64)
    offsets[:, slot] = steps
    return with_seam(coordinates, offsets)


def with_seam(coordinates: Coordinates, offsets: Ints) -> tuple[Ints, Ints]:
    """Add the offsets that cross the seam of a full circle, and say which each belongs to."""
    size, east = coordinates.shape[3], offsets[:, 3]
    # Half-way round, the way back meets the same pairs.
    crossing = (east > 0) & (east < size) & ((2 * east != size) | offsets[:, :3].any(axis=1))
    owners = np.flatnonzero(crossing & coordinates.lattices[3].periodic)
    return np.vstack([offsets, offsets[owners] - [0, 0, 0, size]]), np.append(
        np.arange(len(east)), owners
    )


def pairing(coordinates: Coordinates, slot: int, steps: Ints, robust: bool = False) -> Pairing:
    """Return the pairing with one class for each of the steps."""
    offsets, owners = offsets_along(coordinates, slot, steps)
    groups = [np.zeros(size, np.int64) for size in coordinates.shape]
    return Pairing(offsets, groups, len(steps), functools.partial(_by_owner, owners), robust)


def _by_owner(owners: Ints, ks: Ints, _: Sequence[Ints]) -> Ints:
    return owners[ks].reshape(-1, 1, 1, 1, 1)
