"""The plain arrays that pass between the finder and its kernels. Nothing here needs numba."""

from typing import NamedTuple

from xmstou._types import Floats, Ints

NONE = -1  # in place of an index
EVERY_FRAME = -1  # in place of the one frame in which some places are excluded

# Squared distances are rounded to millionths of a squared step. Points that are equally far then
# tie exactly, whatever the rounding of their coordinates, and every block breaks the tie alike.
QUANTA = 1e6

# Flags for why an attempt could not prove that it had found the nearest neighbours.
MORE_PLACES = 1  # a list of places was too short
MORE_FRAMES = 2  # a window of frames was too narrow


class FrameWindow(NamedTuple):
    """The frames that are searched for each of the targets' times, nearest first.

    Attributes
    ----------
    frames : ndarray
        Their numbers, on (target time, rank). A row may end with `NONE`.
    squares : ndarray
        What each frame's time lag adds to the squared distance, in `QUANTA`.
    shifts, shift_lags : ndarray
        Advection shifts the centre of the search by the drift over the lag `shift_lags[shifts]`.
    beyond : ndarray
        For each target time, the least square of the frames that are in reach but were left out.
    """

    frames: Ints
    squares: Floats
    shifts: Ints
    shift_lags: Floats
    beyond: Floats


class Queries(NamedTuple):
    """The targets of one search. Each array has an entry for each of them.

    Attributes
    ----------
    rows : ndarray
        The target's row in the result.
    times : ndarray
        Its row in the `FrameWindow`.
    places : ndarray
        Its row in the lists of nearest places, or in the centres of a search of the `BoxTree`.
    excluded_frames, first_excluded, last_excluded : ndarray
        It may not use the places from the first to the last, in this frame or in `EVERY_FRAME`.
    """

    rows: Ints
    times: Ints
    places: Ints
    excluded_frames: Ints
    first_excluded: Ints
    last_excluded: Ints
