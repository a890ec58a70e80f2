"""Selects the frames of the data that some targets need, so that only those frames are read.

The search, the tiles and the random numbers are still derived from all of the data. Any window of
the targets therefore gives the same field.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Ints
from xmstou.coordinates import LEVEL, SLOTS, TIME, Coordinates, Observations, align, slots
from xmstou.kriging import Reach
from xmstou.kriging.search import filled_times
from xmstou.patterns.amplitudes import FRAMES_IN_REACH
from xmstou.prediction.setting import Setting, are_stations, search_for, with_gaps_timed
from xmstou.prediction.tiling import Tiling
from xmstou.process import Process
from xmstou.transforms.scaling import EVERYWHERE

_ONE_PLACE = slice(None), slice(1), slice(1), slice(1)  # is enough to tell the times


class Excerpt(NamedTuple):
    """A `window` of frames in the `whole` data.

    The coordinates are *in order*: each axis ascends, and its gaps are filled. The window therefore
    counts missing frames too, which the user's array lacks.
    """

    whole: Coordinates
    window: slice

    @classmethod
    def for_targets(
        cls, processes: Sequence[Process], data: Coordinates, targets: Coordinates, neighbours: int
    ) -> Excerpt:
        """Select the frames within the targets' reach. With atoms, widen them to whole tiles."""
        whole = data.in_order()
        process = processes[0]
        data_points, target_points = align.as_points(whole, targets.part(_ONE_PLACE), process.model)
        search = search_for(process.kriging_model, whole, data_points, neighbours)
        window, _ = Reach(search, data_points).in_time(target_points.times)
        if not cls(whole, window).frames.size:
            # The targets lie deep in a gap. They need some data, even if those are out of reach.
            earlier = np.flatnonzero(whole.index[TIME][: window.start] >= 0)
            window = slice(int(earlier[-1]), window.stop)
        if any(each.has_atoms for each in processes):
            tiling = Tiling.for_data(whole.shape, search, are_stations(whole))
            window = tiling.frames_to_draw(window)
        if process.patterns is not None:
            stop = min(window.stop + FRAMES_IN_REACH, whole.shape[TIME])
            window = slice(max(window.start - FRAMES_IN_REACH, 0), stop)
        return cls(whole, window)

    @classmethod
    def from_all_frames(cls, data: Coordinates) -> Excerpt:
        """Return all frames of data that are in order."""
        return cls(whole=data, window=slice(0, data.shape[TIME]))

    @property
    def frames(self) -> Ints:
        """The frames to read, as indices along the time dimension of the user's array."""
        frames = self.whole.index[TIME][self.window]
        return np.sort(frames[frames >= 0])

    @property
    def is_whole(self) -> bool:
        """Whether the window holds all frames."""
        return self.window == slice(0, self.whole.shape[TIME])

    def in_window(self, values: Any, read: Coordinates) -> Any:
        """Move values on (..., four slots) from the frames that were `read` to the window's frames.

        Both have gaps filled with missing frames, but not always the same ones. The frames that
        were read lack any gaps at the window's ends, and may lie on a coarser lattice of times.
        """
        if self.is_whole:
            return values
        return slots.taken(values, self._positions_in(read), values.ndim - len(SLOTS))

    def _positions_in(self, read: Coordinates) -> Ints:
        """Return where each frame of the window lies among those that were read; -1 for a gap."""
        wanted = self.whole.index[TIME][self.window]
        frames = self.frames
        positions = np.full(len(wanted), -1)
        occupied = np.flatnonzero(read.index[TIME] >= 0)
        position_of_entry = occupied[np.argsort(read.index[TIME][occupied])]
        positions[wanted >= 0] = position_of_entry[np.searchsorted(frames, wanted[wanted >= 0])]
        return positions

    def setting(
        self,
        processes: Sequence[Process],
        data: Sequence[Observations],
        targets: Coordinates,
        neighbours: int,
    ) -> Setting:
        """Return the setting of the window, with the times and the search of the whole data."""
        by_variable = [each.coordinates for each in data]
        stated = [each.errors for each in data]
        setting = Setting.from_coordinates(processes, by_variable, targets, neighbours, stated)
        if self.is_whole:
            return setting
        all_frames, target_points = align.as_points(
            self.whole, targets.part(_ONE_PLACE), setting.model
        )
        # The positions are those that were read, since reading may have corrected some.
        points = dataclasses.replace(
            setting.data,
            times=all_frames.times,
            index=all_frames.index,
            even=(all_frames.even[TIME], *setting.data.even[LEVEL:]),
        )
        setting = setting.part(
            (self._positions_in(by_variable[0]), *EVERYWHERE[LEVEL:]), EVERYWHERE
        )
        if patterns := processes[0].patterns:  # amplitudes need the times of the gaps too
            steps = filled_times(patterns.steps_of(self.whole))[self.window]
            setting = setting.with_scalings(
                [
                    each._replace(loadings=each.loadings and each.loadings._replace(steps=steps))
                    for each in setting.scalings
                ]
            )
        return dataclasses.replace(
            setting,
            search=search_for(setting.model, self.whole, points, neighbours),
            data=with_gaps_timed(points).part((self.window, *EVERYWHERE[LEVEL:])),
            targets=dataclasses.replace(setting.targets, times=target_points.times),
        )
