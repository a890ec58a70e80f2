"""Finds each target's nearest data in space and time, within one block of data.

One k-d tree of the places serves all frames. It lists the places around a target, and a kernel
merges those lists over the frames around the target, skipping missing values. The first attempt
looks at few frames and places. Targets for which nearer data might lie beyond those get another
attempt, which looks further.

Lists are fast as long as they are short, or are shared by many times. Inside a wide gap they are
neither, so the targets there search a `BoxTree` instead. Both methods find the same neighbours.
"""

import functools
from typing import Literal

import numpy as np
import scipy

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates.points import Points
from xmstou.kriging.box_tree import BoxTree, TreeWorkspace
from xmstou.kriging.neighbourhoods import Neighbourhoods
from xmstou.kriging.search import SAME_TIME, Search, filled_times, nearest_frames
from xmstou.kriging.search_tables import (
    EVERY_FRAME,
    MORE_FRAMES,
    MORE_PLACES,
    NONE,
    QUANTA,
    FrameWindow,
    Queries,
)
from xmstou.kriging.sensor_order import SensorOrder

# What a target may not use:
# - "value": its own value;
# - "place": all sensors at its place, at all times;
# - "future": its own frame and all later ones;
# - "later values": its own value, and all that follow it in the order of (frame, place).
Exclusion = Literal["nothing", "value", "place", "future", "later values"]

# Round choices, which trade the work of one attempt against the number of attempts.
_GROWTH = 3  # from one attempt to the next
_LISTED_AT_ONCE = 2**21  # places; it keeps each array of their lists to 16 MB

_RADIUS_SLACK = 1e-4  # in steps; rounding must not decide about places at exactly the radius


class Finder:
    """The search within one block of data. `known` tells on (frame, place) where there are values.

    Attributes
    ----------
    colocated_frames, colocated_places : ndarray
        For each of the targets' times and places, the index of the same one among the data's, or
        `NONE`. A different sensor at the same place is no match.
    """

    def __init__(
        self, search: Search, data: Points, known: Bools, targets: Points, exclusion: Exclusion
    ) -> None:
        self.search = search
        self.data = data
        self.targets = targets
        self._exclusion = exclusion
        has_data = np.asarray(known.any(axis=0))
        positions = search.scaled(data.places)
        # If sensors share places, the search numbers the data's places by their `SensorOrder`.
        self._order = SensorOrder.for_data(data)
        if self._order is not None:
            known = known[:, self._order.points]
            positions = positions[self._order.points]
        self._known = np.ascontiguousarray(known)
        self._clock = filled_times(data.times)
        self._frame_has_data = np.asarray(known.any(axis=1))
        self._places_with_data = np.flatnonzero(known.any(axis=0))
        self._target_positions = search.scaled(targets.places)
        self._tree = scipy.spatial.KDTree(positions[self._places_with_data], balanced_tree=False)

        nearest = nearest_frames(self._clock, targets.times)
        same = np.abs(self._clock[nearest] - targets.times) <= SAME_TIME * search.time_step
        self.colocated_frames: Ints = np.where(same, nearest, NONE)
        self.colocated_places = targets.among(data, preferred=has_data)

    def find(self, times: Ints, places: Ints) -> Neighbourhoods:
        """Return the neighbourhoods of the targets at these pairs of a time and a place."""
        count = self.search.count
        result = Neighbourhoods(
            target_times=times,
            target_places=places,
            frames=np.zeros((len(times), count), np.int64),
            places=np.zeros((len(times), count), np.int64),
            counts=np.zeros(len(times), np.int64),
        )
        pending = np.arange(len(times))
        frames_each_way = self.search.usual_frames
        longest = len(self._places_with_data)
        list_length = min(count + count // 2, longest)  # with some to spare for gaps and ties
        while pending.size and list_length:
            lacks = self._attempt(result, pending, frames_each_way, list_length)
            if (lacks & MORE_FRAMES).any():
                frames_each_way = min(_GROWTH * frames_each_way, self.search.frames_in_reach)
            if (lacks & MORE_PLACES).any():
                list_length = min(_GROWTH * list_length, longest)
            pending = np.flatnonzero(lacks)
            if lacks.any() and not self._lists_are_faster(
                places[pending], frames_each_way, list_length
            ):
                self._search_boxes(result, pending)
                break
        if self._order is not None:
            result = result._replace(places=self._order.points[result.places])
        return self._padded(result) if result.counts.min() < count else result

    def _lists_are_faster(self, places: Ints, frames_each_way: int, list_length: int) -> bool:
        """Tell whether lists would be faster than the box tree, for targets at these places."""
        count = self.search.count
        if list_length > 5 * count:  # a list may grow once, and no more
            return False
        shifts = 2 * frames_each_way + 1 if self.search.drift.any() else 1
        listed = len(np.unique(places)) * shifts * list_length
        # Lists win only if targets share them, so that few places are listed for each neighbour.
        return listed <= 2 * count * len(places)

    @functools.cached_property
    def _boxes(self) -> BoxTree:
        order = self._tree.indices
        return BoxTree.for_places(
            self._places_with_data[order], self._tree.data[order], self._known
        )

    def _search_boxes(self, result: Neighbourhoods, rows: Ints) -> None:
        """Fill some rows of the result by a search of the box tree, over the whole reach."""
        from xmstou.kriging.box_kernels import search_boxes

        search = self.search
        times, time_of_row = np.unique(result.target_times[rows], return_inverse=True)
        search_boxes(
            known=self._known,
            tree=self._boxes,
            window=self._window(times, search.frames_in_reach),
            centres=self._target_positions,
            drift=search.drift,
            radius=search.radius + _RADIUS_SLACK,
            queries=self._queries(result, rows, time_of_row, result.target_places[rows]),
            work=TreeWorkspace.for_tree(self._boxes, search.count),
            result=result,
        )

    def _padded(self, neighbourhoods: Neighbourhoods) -> Neighbourhoods:
        """Pad short rows with a point near their target, which adds no long lag to the table."""
        frames = neighbourhoods.frames
        places = neighbourhoods.places
        empty = neighbourhoods.counts == 0
        frames[empty, 0] = self.colocated_frames[neighbourhoods.target_times[empty]].clip(0)
        places[empty, 0] = self.colocated_places[neighbourhoods.target_places[empty]].clip(0)
        is_padding = neighbourhoods.is_padding
        return neighbourhoods._replace(
            frames=np.where(is_padding, frames[:, :1], frames),
            places=np.where(is_padding, places[:, :1], places),
        )

    def _attempt(
        self,
        result: Neighbourhoods,
        rows: Ints,
        frames_each_way: int,
        list_length: int,
    ) -> Ints:
        """Fill some rows of the result from lists. Return for all rows what their search lacked."""
        from xmstou.kriging.search_kernels import merge_nearest

        times, time_of_row = np.unique(result.target_times[rows], return_inverse=True)
        places, place_of_row = np.unique(result.target_places[rows], return_inverse=True)
        window = self._window(times, frames_each_way)
        lacks = np.zeros(len(result.counts), np.int64)
        ranks = np.empty(window.frames.shape[1], np.int64)
        heads = np.empty(window.frames.shape[1])

        places_at_once = max(_LISTED_AT_ONCE // (list_length * len(window.shift_lags)), 1)
        for start in range(0, len(places), places_at_once):
            stop = start + places_at_once
            nearest, squares = self._place_lists(places[start:stop], window.shift_lags, list_length)
            listed = (start <= place_of_row) & (place_of_row < stop)
            list_of_row = place_of_row[listed] - start
            queries = self._queries(result, rows[listed], time_of_row[listed], list_of_row)
            merge_nearest(
                self._known, window, nearest, squares, queries, ranks, heads, result, lacks
            )
        return lacks

    def _window(self, times: Ints, frames_each_way: int) -> FrameWindow:
        """Return the frames with data around some of the targets' times."""
        search = self.search
        target_times = self.targets.times[times, None]
        reach = min(frames_each_way + 1, search.frames_in_reach)
        centres = nearest_frames(self._clock, target_times) + round(search.delay / search.time_step)
        frames = centres + np.arange(-reach, reach + 1)
        usable = (frames >= 0) & (frames < len(self._clock))
        frames = np.where(usable, frames, 0)
        lags = self._clock[frames] - target_times
        if self._exclusion == "future":
            usable &= lags < -SAME_TIME * search.time_step
        elif self._exclusion == "later values":
            usable &= lags < SAME_TIME * search.time_step
        lags -= search.delay
        squares = np.rint(search.squared_lengths(lags) * QUANTA)

        beyond = np.full(len(times), np.inf)
        if frames_each_way < search.frames_in_reach:
            # The two outermost frames are not searched. They bound the distance of all others.
            outermost = [0, -1]
            beyond = np.where(usable, squares, np.inf)[:, outermost].min(axis=1)
            usable[:, outermost] = False
        usable &= self._frame_has_data[frames]

        order = np.argsort(np.where(usable, squares, np.inf), axis=1, kind="stable")
        frames = np.take_along_axis(np.where(usable, frames, NONE), order, axis=1)
        shifts, shift_lags = self._shifts(np.take_along_axis(lags, order, axis=1), frames != NONE)
        return FrameWindow(
            frames=frames,
            squares=np.take_along_axis(squares, order, axis=1),
            shifts=shifts,
            shift_lags=shift_lags,
            beyond=beyond,
        )

    def _shifts(self, lags: Floats, usable: Bools) -> tuple[Ints, Floats]:
        """Return for each lag the index of its shift, and the lag of each shift.

        Under advection each lag needs its own lists of places. Lags are rounded to half time steps,
        so that there are few of them even where the times are uneven.
        """
        if not (self.search.drift.any() and usable.any()):
            return np.zeros(lags.shape, np.int64), np.zeros(1)
        time_step = self.search.time_step
        half_steps = np.rint(2 * lags / time_step)
        distinct = np.unique(half_steps[usable])
        return np.searchsorted(distinct, half_steps), distinct * time_step / 2

    def _place_lists(self, places: Ints, lags: Floats, length: int) -> tuple[Ints, Floats]:
        """Return the nearest places and their squared distances, on (lag, target place, rank).

        At each lag, distances are measured from where the drift has taken the target.
        """
        from xmstou.kriging.search_kernels import break_ties

        centres = self._target_positions[places] + lags[:, None, None] * self.search.drift
        ranks = np.arange(1, length + 2)  # one more, which ends the list
        radius = self.search.radius + _RADIUS_SLACK
        distances, in_tree = self._tree.query(centres, ranks, distance_upper_bound=radius)
        squares = np.rint(distances**2 * QUANTA)
        nearest = self._places_with_data.take(in_tree, mode="clip")
        break_ties(squares.reshape(-1, len(ranks)), nearest.reshape(-1, len(ranks)))
        # The list may have cut through a tie at its last distance, so all places there are dropped.
        nearest[squares == squares[..., -1:]] = NONE
        return nearest, squares

    def _queries(self, result: Neighbourhoods, rows: Ints, times: Ints, places: Ints) -> Queries:
        """Return the queries for some rows of the result, with the places that each may not use.

        `times` and `places` are as in `Queries`. `_window` excludes whole frames.
        """
        frames = self.colocated_frames[result.target_times[rows]]
        own = self.colocated_places[result.target_places[rows]]
        first = last = own
        if self._order is not None:
            first, last = self._order.ranks_of(own, whole_place=self._exclusion == "place")

        if self._exclusion == "place":
            frames = np.full(len(rows), EVERY_FRAME)
        elif self._exclusion == "later values":
            last = np.full(len(rows), self._known.shape[1])
        elif self._exclusion != "value":
            first = last = np.full(len(rows), NONE)
        return Queries(rows, times, places, frames, first, last)
