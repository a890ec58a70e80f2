"""Sums over the pairs of values at two stations, a number of time steps apart.

The stations are cut into *runs* of consecutive numbers. A *tile* is a pair of runs, and holds all
the pairs between their stations. Working tile by tile keeps the series in the processor's cache.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints
from xmstou.variograms.pairing import AXES

if TYPE_CHECKING:
    from xmstou._blocks import Gathered

_STATIONS_PER_RUN = 256  # their series stay in the cache
_MOST_STATIONS = 40_000  # this many take about ten minutes on two cores
_MOST_PAIRS = 1e13  # of values; these also take about ten minutes
_PAIRS_PER_CALL = 2e8  # enough to be worth a thread, and few enough that Ctrl-C is soon heard
_MOST_CALLS = 64  # each call holds sums of its own until all are added up
_VALUES_PER_TASK = 2**21  # 16 MB of doubles: enough work to outweigh the overhead of a task
_FEWEST_FRAMES = 256  # for a task, because each one classes all pairs of stations anew


@dataclasses.dataclass(frozen=True, eq=False)
class StationPairing:
    """Which pairs to form: from a station at one time to a station some steps later.

    Attributes
    ----------
    steps
        The time lags, in frames.
    classes
        The number of classes for pairs of stations.
    classify
        Takes the numbers of the first and the second stations, which broadcast against each other.
        It returns the class or `NO_CLASS`.
    blocks
        For each frame, the number of its block of time, in ascending order. There are separate
        sums for each block, and a pair belongs to the block of its earlier value.
    robust
        Whether to sum `|difference|**(1/2)` in the place of `difference**2`.
    only
        The numbers of the stations that take part, if not all do.
    """

    steps: Ints
    classes: int
    classify: Callable[[Ints, Ints], Ints]
    blocks: Ints
    robust: bool = False
    only: Ints | None = None

    def sums(self, values: Any, label: str | None = None) -> Any:
        """Return the sums on (replicates..., step, class, block, 2), lazily if the values are lazy.

        `values` are on (replicates..., time, level, 1, station), and the levels are pooled. A
        `label` shows progress if work in memory takes long.
        """
        if self.only is not None:
            values = values[..., self.only]
        stations = values.shape[-1]
        pair_count = values.size * stations * len(self.steps)
        check_size(stations, pair_count)
        if hasattr(values, "dask"):
            return self._lazy_sums(values)

        series = _as_series(values)
        block_edges = self._block_edges(0, len(self.blocks))
        tiles = list(tiles_of(stations))
        call_count = min(math.ceil(pair_count / _PAIRS_PER_CALL), len(tiles), _MOST_CALLS)
        calls = [
            functools.partial(self._sum_tiles, series, block_edges, tiles[i::call_count])
            for i in range(call_count)
        ]
        total = np.sum(_parallel.on_threads(calls, label), axis=0)
        return total.reshape(self._sums_shape(values))

    def _lazy_sums(self, values: Any) -> Any:
        """Make a task of each period. It gets all stations, and the later frames of its pairs."""
        from xmstou import _blocks

        frames = len(self.blocks)
        frames_per_task = max(_FEWEST_FRAMES, _VALUES_PER_TASK * frames // values.size)
        period_count = math.ceil(frames / frames_per_task)

        def reach(where: _blocks.Where) -> _blocks.Selection:
            start = where[0].start * frames_per_task
            selection = [slice(None)] * values.ndim
            selection[-AXES] = slice(start, start + frames_per_task + int(self.steps.max()))
            return tuple(selection)

        by_period = _blocks.map_blocks(
            StationPairing._sum_period,
            _blocks.shared(self),
            _blocks.Halo(values, reach),
            frames_per_task,
            chunks=((1,) * period_count, *((size,) for size in self._sums_shape(values))),
            dtype=float,
        )
        return by_period.sum(axis=0)

    def _sum_period(self, period: "Gathered", frames: int) -> Floats:
        """Sum the pairs that begin in the first `frames`. The sums get a leading axis of one."""
        in_time = period.selection[-AXES]
        assert isinstance(in_time, slice)
        block_edges = self._block_edges(in_time.start, in_time.start + frames)
        tiles = list(tiles_of(period.values.shape[-1]))
        sums = self._sum_tiles(_as_series(period.values), block_edges, tiles)
        return sums.reshape(1, *self._sums_shape(period.values))

    def _sums_shape(self, values: Any) -> tuple[int, ...]:
        block_count = int(self.blocks[-1]) + 1
        return (*values.shape[:-AXES], len(self.steps), self.classes, block_count, 2)

    def _block_edges(self, start: int, stop: int) -> Ints:
        """Return each block's first frame, counted from `start`, and the end of the last block."""
        return np.searchsorted(self.blocks[start:stop], np.arange(self.blocks[-1] + 2))

    def _sum_tiles(
        self, series: Floats, block_edges: Ints, tiles: list[tuple[Ints, Ints]]
    ) -> Floats:
        """Return the sums on (replicate, step, class, block, 2) over the pairs in some tiles."""
        from xmstou.variograms import kernels

        sums = np.zeros((len(series), len(self.steps), self.classes, len(block_edges) - 1, 2))
        later_steps = int(np.count_nonzero(self.steps))
        # Pooling a partner costs about as much as summing three of its steps directly.
        pooled = not self.robust and later_steps >= 4
        add_pooled = functools.partial(
            kernels.sum_with_pooled_partners,
            steps=self.steps,
            block_edges=block_edges,
            pool=np.empty((kernels.POOL_ROWS, series.shape[-1])),
            members=np.empty(_STATIONS_PER_RUN, np.int64),
        )
        for first, second in tiles:
            starts = first if self.only is None else self.only[first]
            ends = second if self.only is None else self.only[second]
            forward = self.classify(starts[:, None], ends)
            # The reverse of a pair matters only between different times.
            backward = self.classify(ends[:, None], starts) if later_steps else forward.T
            for replicate, level in np.ndindex(series.shape[:2]):
                at_level = series[replicate, level]
                kernels.sum_between_stations(
                    series=at_level,
                    first_station=first[0],
                    second_station=second[0],
                    forward=forward,
                    backward=backward.T,
                    steps=self.steps,
                    block_edges=block_edges,
                    robust=self.robust,
                    only_step_zero=pooled,
                    out=sums[replicate],
                )
                if pooled:
                    first_series = at_level[first[0] : first[-1] + 1]
                    second_series = at_level[second[0] : second[-1] + 1]
                    add_pooled(first_series, second_series, forward, out=sums[replicate])
                    if first[0] != second[0]:
                        add_pooled(second_series, first_series, backward, out=sums[replicate])
        return sums


def _as_series(values: Array) -> Floats:
    """Return the values as contiguous doubles on (replicate, level, station, time)."""
    frames, levels, _, stations = values.shape[-AXES:]
    series = np.ascontiguousarray(np.moveaxis(values, -AXES, -1), float)
    return series.reshape(-1, levels, stations, frames)


def tiles_of(stations: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield pairs of runs of station numbers, so that each unordered pair of runs occurs once."""
    starts = range(0, stations, _STATIONS_PER_RUN)
    runs = [np.arange(start, min(start + _STATIONS_PER_RUN, stations)) for start in starts]
    return itertools.combinations_with_replacement(runs, 2)


def check_size(stations: int, pairs: float = 0.0) -> None:
    """Refuse a network whose pairs would take more than some minutes."""
    if stations > _MOST_STATIONS or pairs > _MOST_PAIRS:
        raise ValueError(
            f"{stations:,} stations make too many pairs: the limits are {_MOST_STATIONS:,} "
            f"stations, and {_MOST_PAIRS:.0e} for stations squared times frames times lags. Select "
            "a region, a period or a random sample of stations, or average them onto a grid."
        )
