"""Draws the field where the data say only that it lies beyond a threshold, as dry weather does.

The joint law is Vecchia's approximation: each value is normal given its nearest earlier ones. That
makes the precision matrix `B'B` with a sparse `B`. A Gibbs sampler then redraws each censored value
in turn from its truncated normal law given all the others. Large data are drawn in the
overlapping tiles of `tiling`.

References
----------
Vecchia (1988), Estimation and model identification for continuous spatial processes, Journal of the
Royal Statistical Society B 50, 297-312.

Lantuéjoul (2002), Geostatistical Simulation: Models and Algorithms, Springer, chapter 16.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import LEVEL, TIME
from xmstou.kriging import Reach, vecchia_factor
from xmstou.prediction.setting import Latent, Setting
from xmstou.prediction.tiling import Tiling, with_overlap_in_space
from xmstou.simulation import seeds

# Neighbours and sweeps both cost in proportion. They are part of what a seed names.
_NEIGHBOURS = 20
_SWEEPS = 40
_SAMPLER_BRANCH = 0x61BB  # keeps the sampler's random numbers apart from the field's
_MEMBERS_AT_ONCE = 10  # they share each pass over `B`, and groups of them share the cores
_VALUES_PER_TASK = 2**23  # of the members that share a factor; each array of them takes 64 MB
_NORMAL_BITS = 16  # the random bits that pick a normal number from a table; the kernel takes these


def differences(setting: Setting, values: Array, free: Array, seed: int) -> Floats:
    """Return the field underneath one tile of data less each free member, on (member, four slots).

    Each member gets a draw of its own at the censored values.
    """
    keys = _keys(seed, range(len(free)))
    sampler = Sampler.for_data(setting, values, whole_shape=values.shape, threaded=True)
    groups = [
        slice(first, first + _MEMBERS_AT_ONCE) for first in range(0, len(keys), _MEMBERS_AT_ONCE)
    ]
    calls = [functools.partial(sampler.differences, free[group], keys[group]) for group in groups]
    return np.concatenate(_parallel.on_threads(calls))


def differences_by_tile(
    setting: Setting, tiling: Tiling, values: Any, free: Any, seed: int
) -> tuple[slice, Any]:
    """Return the same lazily, with a task for each tile and each group of members.

    The data may be a window of the frames that were tiled. Only the tiles that it holds with their
    overlaps are drawn, so the first result tells which of its frames the second has.
    """
    import dask.array

    from xmstou import _blocks

    data = setting.data
    window = slice(int(data.index[TIME][0]), int(data.index[TIME][-1]) + 1)
    runs = tiling.runs_within(window)
    first_frame = runs[0].start
    sizes = (tuple(run.stop - run.start for run in runs), *tiling.sizes[LEVEL:])
    reach = Reach(setting.search, data)

    @functools.cache
    def in_space(ends: tuple[tuple[int, int], ...]) -> tuple[Any, ...]:
        tile = tuple(itertools.starmap(slice, ends))
        return with_overlap_in_space(tile, data, reach, setting.search.time_step)

    def with_overlap(where: tuple[slice, ...]) -> tuple[Any, ...]:
        members, frames, *space = where
        drawn = tiling.with_overlap(_shifted(frames, first_frame))
        ends = tuple((part.start, part.stop) for part in space)
        return members, _shifted(drawn, -window.start), *in_space(ends)

    def of_the_data(where: tuple[slice, ...]) -> tuple[Any, ...]:
        return slice(None), *with_overlap(where)[1:]

    group_size = max(_VALUES_PER_TASK // math.prod(map(max, sizes)), 1)
    groups = tuple(min(group_size, len(free) - i) for i in range(0, len(free), group_size))
    drawn = _blocks.map_blocks(
        functools.partial(_draw_tile, whole_shape=tiling.shape, first_frame=first_frame, seed=seed),
        _blocks.shared(setting),
        _blocks.PerBlock(),
        _blocks.Halo(dask.array.asarray(values[None]), of_the_data),
        _blocks.Halo(dask.array.asarray(free), with_overlap),
        chunks=(groups, *sizes),
        dtype=float,
    )
    return _shifted(slice(first_frame, runs[-1].stop), -window.start), drawn


def _draw_tile(
    setting: Setting,
    where: tuple[slice, ...],
    values: Any,
    free: Any,
    *,
    whole_shape: tuple[int, ...],
    first_frame: int,
    seed: int,
) -> Floats:
    """One task: draw a tile with its overlap, and return the tile alone."""
    members, frames, *space = where
    one_target = (slice(1),) * len(whole_shape)  # the sampler has no use for the targets
    with_overlap = setting.part(values.selection[1:], one_target)
    sampler = Sampler.for_data(with_overlap, values.values[0], whole_shape, threaded=False)
    drawn = sampler.differences(free.values, _keys(seed, range(members.start, members.stop)))

    tile = (_shifted(frames, first_frame), *space)
    within = [
        slice(*np.searchsorted(numbers, [part.start, part.stop]))
        for numbers, part in zip(with_overlap.data.index, tile, strict=True)
    ]
    return np.ascontiguousarray(drawn[(slice(None), *within)])


def _shifted(frames: slice, by: int) -> slice:
    return slice(frames.start + by, frames.stop + by)


def _keys(seed: int, members: range) -> list[np.uint64]:
    return [seeds.key(seed, (_SAMPLER_BRANCH, member + 1)) for member in members]


def members_last(fields: Array) -> Floats:
    """Return fields on (member, four slots) as values on (frame, place, member)."""
    members, frames = fields.shape[:2]
    return np.ascontiguousarray(np.moveaxis(fields.reshape(members, frames, -1), 0, -1), float)


class Sampler(NamedTuple):
    """The field underneath the data, Vecchia's `factor` for it, and the model's moments.

    `numbers` gives each value's place among the `total` values of the data, be they in this tile or
    not. That picks its random numbers.
    """

    latent: Latent
    factor: Any
    mean: float
    deviation: float
    numbers: Ints
    total: int

    @classmethod
    def for_data(
        cls, setting: Setting, values: Floats, whole_shape: tuple[int, ...], threaded: bool
    ) -> Sampler:
        """Set the sampler up for a tile of data on the four slots."""
        field, censoring = setting.latent(values)
        known = ~np.isnan(field + setting.data.places[:, 0])
        censoring = np.where(known, censoring, 0.0)
        search = dataclasses.replace(setting.search, count=min(_NEIGHBOURS, setting.search.count))
        needed = known & censoring.any()  # without a censored value, there is nothing to draw
        return cls(
            latent=Latent(field, censoring),
            factor=vecchia_factor(setting.model, search, setting.data, needed, threaded=threaded),
            mean=setting.model.mean,
            deviation=setting.model.variance**0.5,
            numbers=np.ravel_multi_index(np.ix_(*setting.data.index), whole_shape).ravel(),
            total=math.prod(whole_shape),
        )

    def differences(self, free: Array, keys: Any) -> Floats:
        """Return a draw of the field less each of the `free` ones, on (member, four slots)."""
        departures = members_last(free) - self.mean
        drawn = self._draw(departures, np.array(keys))
        return np.moveaxis(drawn - departures, -1, 0).reshape(free.shape)

    def _draw(self, free: Floats, keys: Array) -> Floats:
        """The field less its mean on (frame, place, member), from free fields on the same."""
        from xmstou.prediction.gibbs_kernel import sweep

        field, censoring = self.latent
        sites = np.flatnonzero(censoring)
        state = np.nan_to_num(field).reshape(-1, 1).repeat(len(keys), axis=1)
        state[sites] = self._start(free.reshape(state.shape), sites)
        sweep(
            self.factor.indptr.astype(np.int64),
            self.factor.indices.astype(np.int32, copy=False),
            self.factor.data,
            sites,
            self.numbers[sites],
            self.total,
            censoring.ravel()[sites],
            field.ravel()[sites],
            keys,
            _normal_quantiles(),
            _SWEEPS,
            np.empty(len(keys)),
            state,
            self.factor @ state,
        )
        return np.where(np.isnan(field)[..., None], np.nan, state.reshape(free.shape))

    def _start(self, free: Floats, sites: Ints) -> Floats:
        """The free fields at the censored `sites`, moved past the thresholds with their ranks kept.

        The sampler mixes slowly on large scales, so its start must have those already. Below a
        threshold `t` the map is `Φ⁻¹(Φ(z) Φ(t))`, in standard deviations.
        """
        thresholds = self.latent.values.ravel()[sites, None]
        to_lower_tail = -self.latent.censoring.ravel()[sites, None] / self.deviation
        log_ranks = scipy.special.log_ndtr(np.nan_to_num(free[sites]) * to_lower_tail)
        log_tail = scipy.special.log_ndtr(thresholds * to_lower_tail)
        return np.asarray(scipy.special.ndtri_exp(log_ranks + log_tail) / to_lower_tail)


@functools.cache
def _normal_quantiles() -> Floats:
    count = 2**_NORMAL_BITS
    return np.asarray(scipy.special.ndtri((np.arange(count) + 0.5) / count))
