"""Conditional fields: an unconditional one, plus the kriged difference between the data and it.

That is exact for a Gaussian field, and right in mean and covariance for any other.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _parallel
from xmstou._types import Array, Floats
from xmstou.coordinates import Layout
from xmstou.coordinates.raster import of_layout
from xmstou.kriging.systems import Solved
from xmstou.prediction import gibbs, kriging
from xmstou.prediction.gibbs import Censored
from xmstou.prediction.setting import Request, Setting
from xmstou.simulation import seeds

Simulator = Callable[[xr.DataArray, Layout], xr.DataArray]

_GIBBS_BRANCH = 0x61BB  # keeps the sampler's numbers apart from the field's
_MEMBERS_AT_ONCE = 10


def within_reach(request: Request, given: xr.DataArray) -> xr.DataArray:
    """Return those of the given frames that any target can use."""
    setting, dim = request.setting, request.data_sites.dims[0]
    if dim not in given.dims:
        return given
    frames = request.data_sites.index[0][
        setting.search.reached_by(setting.data, setting.targets)[0]
    ]
    kept = np.sort(frames[frames >= 0])
    return given if len(kept) in (0, given.sizes[dim]) else given.isel({dim: kept})


def conditioned(
    request: Request, given: xr.DataArray, field: xr.DataArray, simulator: Simulator, seed: int
) -> Any:
    """Return `field` made to pass through the data, on (member, time, z, y, x), in their scale."""
    free = request.sites.canonical(field.variable)[0]
    free = free.reshape(-1, *free.shape[-4:])
    setting, values = request.setting, request.values.reshape(request.values.shape[-4:])
    if request.is_lazy and given.chunks is None:
        given = given.chunk()
    at_data = simulator(given, request.data_sites.layout)
    at_data.attrs = {}
    at_data = of_layout(at_data, _with_members(request, at_data)).values
    at_data = at_data.reshape(-1, *at_data.shape[-4:])
    if setting.of_data.law.has_atoms:
        keys = [seeds.key(seed, (_GIBBS_BRANCH, member + 1)) for member in range(len(free))]
        at_data = _with_censored_drawn(setting, values, at_data, keys, request.is_lazy)

    if request.is_lazy:  # each member is a task of its own
        both: Any = np.stack([np.broadcast_to(values, at_data.shape), at_data], axis=1)
        found = request.over_blocks(_corrections, both.rechunk({0: 1}), 2)
        observed, corrections = found[:, 0], found[:, 1]
    else:
        both = np.concatenate([values[None], at_data])
        found = request.over_blocks(_corrections, both, len(free) + 1)
        observed, corrections = found[:1], found[1:]
    restored = setting.of_targets.restore(free + corrections)
    return np.where(np.isnan(observed), restored, observed).astype(field.dtype)


def _with_members(request: Request, field: xr.DataArray) -> Any:
    others = tuple(dim for dim in field.dims if dim not in request.data_sites.dims)
    return dataclasses.replace(request.data_sites.layout, replicates=others)


def _with_censored_drawn(
    setting: Setting, values: Any, free: Any, keys: list[np.uint64], lazy: bool
) -> Any:
    """The field underneath the data less the unconditional one, on (member, four axes)."""
    if math.prod(values.shape) > gibbs.MOST_VALUES:
        raise ValueError(
            f"The data within reach have {math.prod(values.shape):,} values, and those at an atom "
            f"are drawn together, from at most {gibbs.MOST_VALUES:,}. Condition a shorter period."
        )
    if not lazy:
        sampler = Censored.of(setting, values)
        groups = (slice(i, i + _MEMBERS_AT_ONCE) for i in range(0, len(keys), _MEMBERS_AT_ONCE))
        calls = [
            functools.partial(_differences, sampler, setting, free[g], keys[g]) for g in groups
        ]
        return np.concatenate(_parallel.on_threads(calls))
    import dask
    import dask.array

    shared = dask.delayed(setting, traverse=False)
    sampler = dask.delayed(Censored.of)(shared, values, False)
    tasks = (
        dask.delayed(_differences)(sampler, shared, free[i : i + 1], [key])
        for i, key in enumerate(keys)
    )
    return dask.array.concatenate(
        [dask.array.from_delayed(t, (1, *values.shape), float) for t in tasks]
    )


def _differences(sampler: Censored, setting: Setting, free: Array, keys: list[np.uint64]) -> Floats:
    centred = _by_place(free) - setting.model.mean
    return np.moveaxis(sampler.drawn(centred, keys) - centred, -1, 0).reshape(free.shape)


def _by_place(fields: Array) -> Floats:
    """Fields on (member, four axes) as values on (frame, place, member)."""
    return np.ascontiguousarray(np.moveaxis(fields.reshape(*fields.shape[:2], -1), 0, -1), float)


def _corrections(setting: Setting, values: Array, threaded: bool) -> Floats:
    """The data where they are targets, and then each member's kriged difference.

    `values` holds the data, and then each member's free field, or with atoms its differences.
    """
    field, differences = setting.latent(values[0])[0], _by_place(values[1:])
    if not setting.of_data.law.has_atoms:
        differences = field[..., None] - (differences - setting.model.mean)
    block = setting.block(field)
    observed = kriging.observed_at(setting, block, values[0])
    out = np.zeros((len(values), *observed.shape))
    out[0] = observed

    def use(solved: Solved) -> None:
        out[1:, solved.times, solved.places] = solved.applied_to(differences).T

    block.each(np.isnan(observed), use, threaded=threaded)
    return out
