"""Pairs that lie a whole number of steps apart along one axis."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from xmstou._types import Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, TIME, Coordinates
from xmstou.model import units
from xmstou.variograms.pairing import AXES, Pairing

_DEFAULT_COUNT = 32  # lags; enough to draw a curve, and each costs a pass over the data
_POINTS_IN_WINDOW = 2**24  # a default time lag keeps at most this many values waiting in memory


def checked(steps: ArrayLike) -> Ints:
    """Return `steps` as a flat array of whole numbers, or refuse them."""
    given = np.atleast_1d(getattr(steps, "magnitude", steps))
    if given.dtype.kind not in "iuf" or units.of_quantity(steps):
        raise TypeError(f"steps count grid steps, so they must be integers; not {steps!r}.")
    is_list = given.ndim == 1 and given.size > 0
    # The bound is far beyond any axis, and far below where sums of indices overflow.
    is_valid = (given == np.rint(given)) & (given >= 0) & (given.astype(float) < 2**31)
    if not (is_list and is_valid.all()):
        raise ValueError(
            f"steps count grid steps: give whole numbers that are not negative, as in [1, 2, 4]; "
            f"not {steps!r}."
        )
    return given.astype(np.int64)


def check_axis(coordinates: Coordinates, slot: int) -> None:
    """Refuse an axis that has no steps, and warn if its lags rest on assumptions."""
    at_stations = coordinates.stations is not None
    is_horizontal = slot in (ROW, COLUMN)
    if at_stations and is_horizontal:
        raise ValueError(
            "Stations have no steps in space. Use spatial_variogram, with bins= or direction=."
        )
    # Positions matter even to lags in time at stations, since those without one are left out.
    if at_stations or is_horizontal:
        coordinates.warn_of_assumptions()


def spread(coordinates: Coordinates, slot: int, longest: int, count: int = _DEFAULT_COUNT) -> Ints:
    """Return up to `count` steps from 1 to `longest`: consecutive at first, and then geometric."""
    if slot == TIME:
        frames_in_window = _POINTS_IN_WINDOW // math.prod(coordinates.shape[LEVEL:])
        longest = min(longest, max(_DEFAULT_COUNT, frames_in_window))
    steps = [1]
    while steps[-1] < longest:
        # This ratio would reach `longest` with the steps that are left.
        ratio = (longest / steps[-1]) ** (1 / (count - len(steps)))
        steps.append(max(steps[-1] + 1, round(steps[-1] * ratio)))
    return np.array(steps)


def pairing(coordinates: Coordinates, slot: int, steps: Ints, robust: bool = False) -> Pairing:
    """Return the pairing with one class for each of the steps along an axis."""
    offsets = np.zeros((len(steps), AXES), np.int64)
    offsets[:, slot] = steps
    offsets, step_numbers = with_seam(coordinates, offsets)
    return Pairing(
        offsets=offsets,
        groups=[np.zeros(size, np.int64) for size in coordinates.shape],
        size=len(steps),
        classify=functools.partial(_classify_by_step, step_numbers),
        robust=robust,
    )


def with_seam(coordinates: Coordinates, offsets: Ints) -> tuple[Ints, Ints]:
    """Add the offsets that cross the seam of a full circle of longitudes.

    Going k columns east across the seam is going `size - k` west within the array. Returns all the
    offsets, and for each one the number of the given offset that it stands for.
    """
    given = np.arange(len(offsets))
    if not coordinates.lattices[COLUMN].periodic:
        return offsets, given

    size = coordinates.shape[COLUMN]
    east = offsets[:, COLUMN]
    # Half-way round a single circle, the way across the seam meets the same pairs again.
    repeats_pairs = (2 * east == size) & ~offsets[:, :COLUMN].any(axis=1)
    crossing = np.flatnonzero((east > 0) & (east < size) & ~repeats_pairs)
    westward = offsets[crossing]
    westward[:, COLUMN] -= size
    return np.vstack([offsets, westward]), np.append(given, crossing)


def _classify_by_step(step_numbers: Ints, offset_numbers: Ints, groups: Sequence[Ints]) -> Ints:
    return step_numbers[offset_numbers].reshape(-1, 1, 1, 1, 1)
