"""Simple kriging from local neighbourhoods, on plain arrays.

With `C` the covariance matrix of a target's neighbours and `c` their covariances with it, the
weights are `C⁻¹ c`, and the kriging variance is the field's less `c' C⁻¹ c`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from xmstou import _parallel
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates.points import Points
from xmstou.kriging import covariances
from xmstou.kriging.neighbours import Exclusion, Finder, Search
from xmstou.model import RandomField

Result = TypeVar("Result")

_NEIGHBOURS_PER_BATCH = 2**19
_NONE = np.empty((0, 0))


class Solved(NamedTuple):
    """The systems of some targets. Those with the same pattern of neighbours share their weights.

    With censored neighbours there are no weights, and the `mean` is given instead.
    """

    times: Ints
    places: Ints
    chosen: Ints  # frames and places on (either, target, neighbour)
    counts: Ints
    patterns: Ints
    weights: Floats  # on (pattern, neighbour)
    variance: Floats
    mean: Floats

    def applied_to(self, values: Floats) -> Floats:
        """Return the weighted sums of values on (frame, place, field), on (target, field)."""
        from xmstou.kriging.kernels import combine

        out = np.zeros((len(self.counts), values.shape[2]))
        combine(values, self.chosen, self.counts, self.patterns, self.weights, out)
        return out


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """Targets, and the data within their reach. `known` lies on (frame, place)."""

    model: RandomField
    search: Search
    data: Points
    known: Bools
    targets: Points
    exclusion: Exclusion = "nothing"

    @functools.cached_property
    def finder(self) -> Finder:
        """The search for neighbours."""
        return Finder(self.search, self.data, self.known, self.targets)

    def at_targets(self, values: Floats) -> Floats:
        """Return values on (frame, place, ...) where the targets are data; elsewhere NaN."""
        frames, places = self.finder.own_frames, self.finder.own_places
        found = values[np.ix_(frames, places)]
        found[frames < 0] = np.nan
        found[:, places < 0] = np.nan
        return found

    def each(
        self,
        wanted: Bools,
        use: Callable[[Solved], Result],
        censored: tuple[Floats, Floats] | None = None,
        label: str | None = None,
        threaded: bool = True,
    ) -> list[Result]:
        """Solve for the `wanted` targets, on (time, place), and `use` each batch.

        `censored` holds the data less the mean, and their sides, if any lie beyond a threshold.
        """
        self.finder.own_places  # noqa: B018  (once, before threads share it)

        def run(band: int, places: Ints, times: slice) -> list[Result]:
            which, when = np.nonzero(wanted[times, places].T)
            return [use(s) for s in self._solved(band, when + times.start, places[which], censored)]

        calls = [functools.partial(run, *batch) for batch in self._batches(wanted)]
        found = _parallel.on_threads(calls, label) if threaded and calls else [c() for c in calls]
        return [result for results in found for result in results]

    def _batches(self, wanted: Bools) -> Iterator[tuple[int, Ints, slice]]:
        """Runs of places with about as many targets each, at some or all of the times."""
        counts = wanted.sum(axis=0) * ~np.isnan(self.targets.places[:, 0])
        size = int(np.clip(counts.sum() // 2 + 1, 256, None))
        size = min(size, max(_NEIGHBOURS_PER_BATCH // self.search.count, 1))
        bands = covariances.bands_of(self.model, self.targets.places)
        for band in np.unique(bands[counts > 0]).tolist():
            places = np.flatnonzero((bands == band) & (counts > 0))
            runs = (np.cumsum(counts[places]) - 1) // size
            for run in np.split(places, np.flatnonzero(np.diff(runs)) + 1):
                frames = len(wanted) if counts[run].sum() <= 2 * size else size
                yield from (
                    (band, run, slice(i, i + frames)) for i in range(0, len(wanted), frames)
                )

    def _solved(
        self, band: int, times: Ints, places: Ints, censored: tuple[Floats, Floats] | None
    ) -> Iterator[Solved]:
        if not times.size:
            return
        chosen, counts = self.finder.find(times, places, self.exclusion)
        own = np.array([self.finder.own_frames[times], self.finder.own_places[places]])
        is_data = bool((own >= 0).all())
        # A short neighbourhood is filled up with a point that is near, to keep the table small.
        filling = np.where(counts > 0, chosen[..., 0], np.maximum(own, 0))[..., None]
        if counts.min() < chosen.shape[2]:
            chosen = np.where(np.arange(chosen.shape[2]) < counts[:, None], chosen, filling)
        if censored is not None:  # exact values come first, which makes the filter more accurate
            late = np.abs(censored[1][chosen[0], chosen[1]])
            late[np.arange(chosen.shape[2]) >= counts[:, None]] = 2
            chosen = np.take_along_axis(chosen, np.argsort(late, kind="stable")[None], 2)
        chosen = np.concatenate([chosen, own[..., None] if is_data else filling], axis=2)
        yield from self._in_parts(band, times, places, chosen, counts, is_data, censored)

    def _in_parts(
        self,
        band: int,
        times: Ints,
        places: Ints,
        chosen: Ints,
        counts: Ints,
        is_data: bool,
        censored: tuple[Floats, Floats] | None,
    ) -> Iterator[Solved]:
        """Halve the systems until their table is small enough, and solve them."""
        from xmstou.kriging.kernels import solve

        keys, size = covariances.keys_of(self.data, chosen)
        if size > covariances.LARGEST_TABLE and len(times) > 1:
            for half in (slice(len(times) // 2), slice(len(times) // 2, None)):
                own = times[half], places[half], np.ascontiguousarray(chosen[:, half]), counts[half]
                yield from self._in_parts(band, *own, is_data, censored)
            return
        width = chosen.shape[2]
        if size > covariances.LARGEST_TABLE:
            keys, size = np.arange(width) * np.array([width, 1])[:, None, None], width**2
        firsts = patterns = np.arange(len(times))
        if censored is None:
            firsts, patterns = self._patterns(times, places, chosen, keys, counts)
        distinct, (first, second) = chosen.take(firsts, 1), (keys := keys.take(firsts, 1))
        of = covariances.evaluator(self.model, band, self.search.time_step, all(self.data.even))
        target = width - 1 if is_data else -1
        table = covariances.table_for(self.data, distinct, keys, size, counts[firsts], target, of)
        if is_data:
            towards = table[first + second[:, -1:]]
        else:
            lags = self.targets.times[times[firsts], None] - self.data.times[distinct[0]]
            ends = self.targets.places[places[firsts]].repeat(width, axis=0)
            starts = np.nan_to_num(self.data.places[distinct[1].ravel()])
            towards = of.function(np.nan_to_num(lags).ravel(), starts, ends).reshape(-1, width)

        variance = float(of.function(np.zeros(1), *self.targets.places[places[[0, 0]], None])[0])
        given = [_NONE, _NONE] if censored is None else [v[chosen[0], chosen[1]] for v in censored]
        weights, out = np.zeros((len(firsts), width)), np.empty((len(firsts), 2))
        work = np.zeros((width + 1, width // 4 * 4 + 4))
        system = table, first, second, counts[firsts], towards, variance, of.floor * variance
        solve(*system, given[0], given[1], work, weights, out)
        yield Solved(times, places, chosen, counts, patterns, weights, *out[patterns].T)

    def _patterns(
        self, times: Ints, places: Ints, chosen: Ints, keys: Ints, counts: Ints
    ) -> tuple[Ints, Ints]:
        """One target for each distinct pattern, and each target's pattern; by a 64-bit hash."""
        lags = np.column_stack(
            [
                (self.targets.times[times] - self.data.times[chosen[0, :, 0]])
                / self.search.time_step,
                self.search.scaled(self.targets.places[places] - self.data.places[chosen[1, :, 0]]),
            ]
        )
        steps = np.rint(np.nan_to_num(lags) * 1e9).astype(np.int64)
        table = np.column_stack([keys[0] + keys[1, :, :1], steps, counts])
        factors = np.random.default_rng(0).integers(2**63, size=table.shape[1]) | 1
        _, firsts, patterns = np.unique(table @ factors, return_index=True, return_inverse=True)
        return firsts, patterns
