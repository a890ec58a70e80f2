"""The plain arrays that pass between the finder and its kernels. Nothing here needs numba."""

from typing import NamedTuple

from xmstou._types import Floats, Ints

NONE = -1  # in place of an index
EVERY_FRAME = -1  # in place of the one frame in which places are barred

# Squared distances are rounded to millionths of a squared step. Points that are equally far then
# tie exactly, whatever the rounding of their coordinates, and every block breaks the tie alike.
QUANTA = 1e6

MORE_PLACES = 1  # the bit that says that a list of places was too short
MORE_FRAMES = 2  # the bit that says that a window of frames was too narrow


class Window(NamedTuple):
    """The frames that an attempt looks at, nearest first, on (target time, slot).

    A row of `frames` may end with `NONE`. `squares` are their squared lags as lengths, and `shifts`
    tell which of the `shift_lags` each uses. On (target time,), `beyond` is the least such square
    of the frames in reach that were left out.
    """

    frames: Ints
    squares: Floats
    shifts: Ints
    shift_lags: Floats
    beyond: Floats


class PlaceLists(NamedTuple):
    """The nearest places and their squared distances, on (shift, target place, rank).

    Each list ends with `NONE`, beside the least square of the places that it lacks.
    """

    places: Ints
    squares: Floats


class Queries(NamedTuple):
    """For each target its row of the result, its row of a `Window`, and its list of places."""

    rows: Ints
    windows: Ints
    lists: Ints


class Barred(NamedTuple):
    """For each target a frame, or `EVERY_FRAME`, and a run of places that it may not use there."""

    frames: Ints
    first_places: Ints
    last_places: Ints
