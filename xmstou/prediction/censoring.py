"""Draws the stationary field where the data are censored.

A censored value, such as a dry hour, tells only that the field lies beyond a threshold. The data's
joint distribution is taken from Vecchia's approximation, in which each value is normal given its
nearest earlier ones. The precision matrix is then `B'B`, with a sparse `B`. A Gibbs sampler redraws
each censored value in turn, from its truncated normal distribution given all other values. Large
data are drawn in the overlapping tiles of `tiling`.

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
import operator
from typing import Any

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Array, Floats
from xmstou.coordinates import LEVEL, TIME, slots
from xmstou.kriging import Reach, vecchia_factor
from xmstou.prediction import blocks
from xmstou.prediction.setting import Setting, by_frame
from xmstou.prediction.tiling import Tiling, with_overlap_in_space
from xmstou.simulation import seeds
from xmstou.transforms.laws import Latent

# The work grows in proportion to each of these. Changing either would change every seed's field.
_NEIGHBOURS = 20
_SWEEPS = 40
_SAMPLER_BRANCH = 0x61BB  # keeps the sampler's random numbers apart from the field's
_VALUES_PER_TASK = 2**23  # of the members that share a factor; each array of them takes 64 MB


def random_keys(seed: int, members: range) -> Array:
    """Return the key of each member's random numbers in the sampler."""
    return np.array([seeds.key(seed, (_SAMPLER_BRANCH, member + 1)) for member in members])


def differences(
    setting: Setting,
    values: Array,
    free: Array,
    keys: Array,
    whole_shape: tuple[int, ...],
    *,
    threaded: bool,
) -> Floats:
    """Return `Z` beneath one tile of data, minus each `free` field.

    The result and the free fields lie on (member, variable, four slots). Each member gets its own
    draw of the censored values. A value's random numbers depend on the member's key, and on its
    index in all of the data, which have the `whole_shape`.
    """
    from xmstou.prediction.gibbs_kernel import sweep

    field, censoring, _ = latent = setting.latent(values)
    known = setting.known(latent)
    sites = np.flatnonzero(np.where(known, censoring, 0.0))  # the censored values
    sides = censoring.ravel()[sites]  # -1 below the threshold, and 1 above it
    thresholds = field.ravel()[sites]
    in_variable = np.ravel_multi_index(np.ix_(*setting.data.index), whole_shape)
    size = math.prod(whole_shape)
    flat_indices = np.hstack([by_frame(in_variable) + n * size for n in range(len(values))]).ravel()
    factor = _factor(setting, latent, threaded)

    def draw(group: slice) -> Floats:
        free_anomalies = anomalies_of(free[group], setting)
        members = free_anomalies.shape[2]
        state = np.nan_to_num(field).reshape(-1, 1).repeat(members, axis=1)
        at_sites = free_anomalies.reshape(state.shape)[sites]
        state[sites] = _start(at_sites, thresholds, sides, setting.model.variance**0.5)
        sweep(
            column_starts=factor.indptr.astype(np.int64),
            rows=factor.indices.astype(np.int32, copy=False),
            entries=factor.data,
            sites=sites,
            numbers=flat_indices[sites],
            count=size * len(values),
            censoring=sides,
            thresholds=thresholds,
            keys=keys[group],
            normals=_normal_quantiles(),
            sweeps=_SWEEPS,
            scratch=np.empty(members),
            state=state,
            residuals=factor @ state,
        )
        drawn = np.where(np.isnan(field)[..., None], np.nan, state.reshape(free_anomalies.shape))
        by_variable = (drawn - free_anomalies).reshape(len(field), len(values), -1, members)
        return by_variable.transpose(3, 1, 0, 2).reshape(free[group].shape)

    if not threaded:
        return draw(slice(None))
    # The members of a group run on one thread, where they share each pass over `B`.
    groups = blocks.slices(blocks.run_lengths(len(free), longest=10))
    return np.concatenate(_parallel.on_threads([functools.partial(draw, each) for each in groups]))


def _factor(setting: Setting, latent: Latent, threaded: bool) -> Any:
    """Return the rows of `B` that hold censored values.

    Variables without any come first in Vecchia's order, so their own rows are not needed.
    """
    search = dataclasses.replace(setting.search, count=min(_NEIGHBOURS, setting.search.count))
    count = len(setting.variables)
    of_others = min(math.ceil(_NEIGHBOURS / count), setting.neighbours_of_others)
    setting = dataclasses.replace(setting, search=search, neighbours_of_others=of_others)
    is_censored = setting.known(latent) & (latent.censoring != 0)
    is_waiting = is_censored.reshape(len(is_censored), count, -1).any(axis=(0, 2))
    factors = []
    for own in np.flatnonzero(is_waiting).tolist():
        is_waiting[own] = False
        earlier = np.where(is_waiting.repeat(len(setting.data.places)), np.nan, latent.z)
        kriging = setting.for_variable(own).kriging(
            latent._replace(z=earlier), setting.scalings[own]
        )
        # The sampler keeps sensors apart even if kriging averages them.
        factors.append(
            vecchia_factor(dataclasses.replace(kriging, data=setting.data), threaded=threaded)
        )
    if not factors:
        return scipy.sparse.csc_array((latent.z.size,) * 2)
    return functools.reduce(operator.add, factors)


def _start(free: Floats, thresholds: Floats, sides: Floats, deviation: float) -> Floats:
    """Move free fields on (site, member) past the thresholds, keeping their ranks.

    The sampler changes large scales only slowly, so its starting state must have them already. For
    values below a threshold `t`, the map is `Φ⁻¹(Φ(z) Φ(t))`, in standard deviations.
    """
    to_lower_tail = -sides[:, None] / deviation
    log_ranks = scipy.special.log_ndtr(np.nan_to_num(free) * to_lower_tail)
    log_tail = scipy.special.log_ndtr(thresholds[:, None] * to_lower_tail)
    return np.asarray(scipy.special.ndtri_exp(log_ranks + log_tail) / to_lower_tail)


def differences_by_tile(
    setting: Setting, tiling: Tiling, values: Any, free: Any, seed: int
) -> tuple[slice, Any]:
    """Return the `differences` lazily, with a task for each tile and each group of members.

    The data may be only a window of the frames that were tiled. A tile is drawn if the window holds
    both the tile and its overlap. The first result tells which of the window's frames were drawn.
    """
    import dask.array

    from xmstou import _blocks

    data = setting.data
    window = slice(int(data.index[TIME][0]), int(data.index[TIME][-1]) + 1)
    runs = tiling.runs_within(window)
    # The result's frames count from this one, the data's from the window's start, and the tiling's
    # from the start of the whole record.
    first_frame = runs[0].start
    sizes = (tuple(run.stop - run.start for run in runs), *tiling.sizes[LEVEL:])
    reach = Reach(setting.search, data)

    @functools.cache  # on the ends of slices, since slices cannot be hashed
    def in_space(ends: tuple[tuple[int, int], ...]) -> tuple[Any, ...]:
        tile = tuple(itertools.starmap(slice, ends))
        return with_overlap_in_space(tile, data, reach, setting.search.time_step)

    def with_overlap(where: tuple[slice, ...]) -> tuple[Any, ...]:
        members, variables, frames, *space = where
        drawn = tiling.with_overlap(_shifted(frames, first_frame))
        ends = tuple((part.start, part.stop) for part in space)
        return members, variables, _shifted(drawn, -window.start), *in_space(ends)

    def of_the_data(where: tuple[slice, ...]) -> tuple[Any, ...]:
        return slice(None), *with_overlap(where)[1:]

    group_size = max(_VALUES_PER_TASK // (len(values) * math.prod(map(max, sizes))), 1)
    drawn = _blocks.map_blocks(
        functools.partial(_draw_tile, whole_shape=tiling.shape, first_frame=first_frame, seed=seed),
        setting.for_tasks(),
        _blocks.PerBlock(),
        _blocks.Halo(dask.array.asarray(values[None]), of_the_data),
        _blocks.Halo(dask.array.asarray(free), with_overlap),
        chunks=(blocks.run_lengths(len(free), group_size), (len(values),), *sizes),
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
    """Draw a tile with its overlap, and return the tile alone. Both arrays come from a `Halo`."""
    members, _, frames, *space = where
    one_target = (slice(1),) * len(whole_shape)  # the sampler has no use for the targets
    with_overlap = setting.part(values.selection[2:], one_target)
    keys = random_keys(seed, range(members.start, members.stop))
    drawn = differences(
        with_overlap, values.values[0], free.values, keys, whole_shape, threaded=False
    )

    tile = (_shifted(frames, first_frame), *space)
    within = [
        slice(*np.searchsorted(indices, [part.start, part.stop]))
        for indices, part in zip(with_overlap.data.index, tile, strict=True)
    ]
    return np.ascontiguousarray(slots.selected(drawn, within))


def _shifted(frames: slice, by: int) -> slice:
    return slice(frames.start + by, frames.stop + by)


def members_last(fields: Array) -> Floats:
    """Return fields on (member, variable, four slots) as values on (frame, place, member)."""
    members, variables, frames = fields.shape[:3]
    by_place = fields.reshape(members, variables, frames, -1).transpose(2, 1, 3, 0)
    return np.ascontiguousarray(by_place, float).reshape(frames, -1, members)


def anomalies_of(fields: Array, setting: Setting) -> Floats:
    """Return `members_last`, less each variable's mean."""
    means = np.repeat([each.mean for each in setting.variables], len(setting.data.places))
    return np.asarray(members_last(fields) - means[:, None])


@functools.cache
def _normal_quantiles() -> Floats:
    count = 2**16  # the kernel picks one of them by 16 random bits
    return np.asarray(scipy.special.ndtri((np.arange(count) + 0.5) / count))
