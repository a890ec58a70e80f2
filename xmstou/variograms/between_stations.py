"""Sums over the pairs of values at two stations, a number of time steps apart."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints

_TILE = 256  # stations; their series stay in the cache
_MOST_STATIONS, _MOST_PAIRS = 40_000, 1e13  # each takes about ten minutes on two cores
_PAIRS_PER_CALL = 2e8
_FEWEST_POOLED_STEPS = 4  # pooling a partner costs about as much as three of its steps
_FEWEST_FRAMES, _VALUES_PER_TASK = 256, 2**21  # each task classes all pairs of stations anew


@dataclasses.dataclass(frozen=True, eq=False)
class StationPairing:
    """Which pairs to form: from a station at one time to a station each of `steps` later.

    `classify(first, second)` returns one of `classes`, or -1, for station numbers that broadcast.
    Sums are kept apart by the `blocks` of the first time, which do not decrease.
    """

    steps: Ints
    classes: int
    classify: Callable[[Ints, Ints], Ints]
    blocks: Ints
    robust: bool = False

    def sums(self, values: Any, label: str | None = None) -> Any:
        """Return the total and the count on (replicates..., step, class, block, 2).

        `values` are a raster's. Its levels are pooled, and the result is lazy if they are.
        """
        stations = values.shape[-1]
        check_size(stations, values.size * stations * len(self.steps))
        if not hasattr(values, "dask"):
            return self._of_frames(values, 0, len(self.blocks), label, threaded=True)
        import dask.array

        frames = max(_FEWEST_FRAMES, _VALUES_PER_TASK * len(self.blocks) // values.size)
        shared, parts = dask.delayed(self, traverse=False), []
        for start in range(0, len(self.blocks), frames):
            some = values[..., start : start + frames + int(self.steps.max()), :, :, :]
            task = dask.delayed(StationPairing._of_frames)(shared, some, start, frames)
            parts.append(dask.array.from_delayed(task, self._shape(values), float))
        return dask.array.stack(parts).sum(axis=0)

    def _shape(self, values: Any) -> tuple[int, ...]:
        return (*values.shape[:-4], len(self.steps), self.classes, int(self.blocks[-1]) + 1, 2)

    def _of_frames(
        self,
        values: Array,
        start: int,
        count: int,
        label: str | None = None,
        threaded: bool = False,
    ) -> Floats:
        """The sums over pairs that begin in the first `count` frames. These follow `start`."""
        frames, levels, _, stations = values.shape[-4:]
        series = np.ascontiguousarray(np.moveaxis(values, -4, -1), float)
        series = series.reshape(-1, levels, stations, frames)
        edges = np.searchsorted(self.blocks[start : start + count], np.arange(self.blocks[-1] + 2))
        tiles = list(tiles_of(stations))
        shares = math.ceil(series.size * stations * len(self.steps) / _PAIRS_PER_CALL)
        shares = min(shares, len(tiles), 64) if threaded else 1
        calls = [
            functools.partial(self._of_tiles, series, edges, tiles[i::shares])
            for i in range(shares)
        ]
        return np.reshape(np.sum(_parallel.on_threads(calls, label), axis=0), self._shape(values))

    def _of_tiles(self, series: Floats, edges: Ints, tiles: list[tuple[Ints, Ints]]) -> Floats:
        from xmstou.variograms.kernels import sum_between_stations, sum_with_pooled_partners

        out = np.zeros((len(series), len(self.steps), self.classes, len(edges) - 1, 2))
        pooled = not self.robust and int(np.count_nonzero(self.steps)) >= _FEWEST_POOLED_STEPS
        scratch = np.empty((4, series.shape[-1])), np.empty(_TILE + 1, np.int64)
        for first, second in tiles:
            there = self.classify(first[:, None], second)
            back = self.classify(second[:, None], first) if self.steps.any() else there.T
            rows, columns = (slice(run[0], run[-1] + 1) for run in (first, second))
            ways = [(rows, columns, there), (columns, rows, back)][: 1 + (rows != columns)]
            pairs = first[0], second[0], there, back.T, self.steps, edges
            for sums, levels in zip(out, series, strict=True):
                for level in levels:
                    sum_between_stations(level, *pairs, self.robust, pooled, sums)
                    for own, partners, classes in ways if pooled else ():
                        arguments = level[own], level[partners], classes, self.steps, edges
                        sum_with_pooled_partners(*arguments, *scratch, sums)
        return out


def tiles_of(stations: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield runs of station numbers, so that each unordered pair of runs occurs once."""
    runs = [np.arange(i, min(i + _TILE, stations)) for i in range(0, stations, _TILE)]
    return itertools.combinations_with_replacement(runs, 2)


def check_size(stations: int, pairs: float = 0.0) -> None:
    """Refuse a network whose pairs would take more than some minutes."""
    if stations > _MOST_STATIONS or pairs > _MOST_PAIRS:
        raise ValueError(
            f"{stations:,} stations make too many pairs: the limits are {_MOST_STATIONS:,} "
            f"stations, and {_MOST_PAIRS:.0e} for stations squared times frames times lags. Select "
            "a region, a period or a random sample of stations, or average them onto a grid."
        )
