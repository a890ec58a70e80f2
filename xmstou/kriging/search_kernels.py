"""The compiled steps of the search. Importing them imports numba, so that is left until needed."""

import math

from xmstou._jit import kernel
from xmstou._types import Bools, Floats, Ints
from xmstou.kriging.neighbourhoods import Neighbourhoods
from xmstou.kriging.search_tables import (
    EVERY_FRAME,
    MORE_FRAMES,
    MORE_PLACES,
    NONE,
    FrameWindow,
    Queries,
)


@kernel
def break_ties(squares: Floats, places: Ints) -> None:
    """Order the places that are equally far by their number, with an insertion sort of each row."""
    for row in range(len(places)):
        for i in range(1, places.shape[1]):
            place = places[row, i]
            j = i
            while j and squares[row, j - 1] == squares[row, i] and places[row, j - 1] > place:
                places[row, j] = places[row, j - 1]
                j -= 1
            places[row, j] = place


@kernel
def merge_nearest(
    known: Bools,
    window: FrameWindow,
    listed_places: Ints,
    listed_squares: Floats,
    queries: Queries,
    ranks: Ints,
    heads: Floats,
    result: Neighbourhoods,
    lacks: Ints,
) -> None:
    """Merge the known places of each target's frames into its row of `result`, nearest first.

    The lists hold the nearest places and their squared distances, on (shift, target place, rank).
    Each list ends with `NONE`, whose square is a lower bound for all places that are not listed.

    `ranks` and `heads` are work arrays with an entry for each frame of the window. They hold the
    rank of the frame's next candidate, and its squared distance in space and time. At first the
    rank is `NONE` and the square is that of the time lag, so lists of far frames are never read.

    `lacks` gets `MORE_FRAMES` and `MORE_PLACES` where the neighbours may not be the nearest.
    """
    for query in range(len(queries.rows)):
        row = queries.rows[query]
        time = queries.times[query]
        centre = queries.places[query]
        beyond = window.beyond[time]
        first = queries.first_excluded[query]
        last = queries.last_excluded[query]

        frame_count = 0
        while frame_count < window.frames.shape[1] and window.frames[time, frame_count] != NONE:
            ranks[frame_count] = NONE
            heads[frame_count] = window.squares[time, frame_count]
            frame_count += 1

        count = 0
        lacking = 0
        while count < result.frames.shape[1]:
            best = NONE
            least = math.inf
            for k in range(frame_count):
                if heads[k] < least:
                    best = k
                    least = heads[k]
            if beyond <= least and beyond < math.inf:
                lacking |= MORE_FRAMES
            if best == NONE:
                break

            frame = window.frames[time, best]
            shift = window.shifts[time, best]
            rank = ranks[best]
            if rank != NONE:
                if listed_places[shift, centre, rank] == NONE:
                    lacking |= MORE_PLACES
                    break
                result.frames[row, count] = frame
                result.places[row, count] = listed_places[shift, centre, rank]
                count += 1

            # Move the frame on to its next place that may be used, or to the end of its list.
            rank += 1
            excludes = queries.excluded_frames[query] in (EVERY_FRAME, frame)
            while listed_places[shift, centre, rank] != NONE:
                place = listed_places[shift, centre, rank]
                if known[frame, place] and not (excludes and first <= place <= last):
                    break
                rank += 1
            ranks[best] = rank
            heads[best] = listed_squares[shift, centre, rank] + window.squares[time, best]
        result.counts[row] = count
        lacks[row] = lacking
