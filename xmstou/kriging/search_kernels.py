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
    Barred,
    PlaceLists,
    Queries,
    Window,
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
    window: Window,
    lists: PlaceLists,
    queries: Queries,
    barred: Barred,
    ranks: Ints,
    heads: Floats,
    result: Neighbourhoods,
    lacks: Ints,
) -> None:
    """Merge the known places of each target's frames into its row of `result`, nearest first.

    Each frame has a slot in two arrays of scratch space. `ranks` tells how far down its list of
    places the frame has come, and `heads` holds the squared distance in space and time of that
    place. A frame starts before its list, with its squared lag as a lower bound, so the lists of
    far frames are never read.

    `lacks` gets the bits of what was missing to prove that these neighbours are the nearest.
    """
    for query in range(len(queries.rows)):
        row = queries.rows[query]
        time = queries.windows[query]
        centre = queries.lists[query]
        beyond = window.beyond[time]
        first_barred = barred.first_places[row]
        last_barred = barred.last_places[row]

        slots = 0
        while slots < window.frames.shape[1] and window.frames[time, slots] != NONE:
            ranks[slots] = NONE
            heads[slots] = window.squares[time, slots]
            slots += 1

        count = 0
        lacking = 0
        while count < result.frames.shape[1]:
            best = NONE
            least = math.inf
            for slot in range(slots):
                if heads[slot] < least:
                    best = slot
                    least = heads[slot]
            if beyond <= least and beyond < math.inf:
                lacking |= MORE_FRAMES
            if best == NONE:
                break

            frame = window.frames[time, best]
            shift = window.shifts[time, best]
            rank = ranks[best]
            if rank != NONE:
                if lists.places[shift, centre, rank] == NONE:
                    lacking |= MORE_PLACES
                    break
                result.frames[row, count] = frame
                result.places[row, count] = lists.places[shift, centre, rank]
                count += 1

            # Move the frame on to its next place that may be used, or to the end of its list.
            rank += 1
            has_bar = barred.frames[row] in (EVERY_FRAME, frame)
            while lists.places[shift, centre, rank] != NONE:
                place = lists.places[shift, centre, rank]
                if known[frame, place] and not (has_bar and first_barred <= place <= last_barred):
                    break
                rank += 1
            ranks[best] = rank
            heads[best] = lists.squares[shift, centre, rank] + window.squares[time, best]
        result.counts[row] = count
        lacks[row] = lacking
