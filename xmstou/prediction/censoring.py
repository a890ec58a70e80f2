"""Draws the field where the data say only that it lies beyond a threshold, as dry weather does.

The joint law is Vecchia's approximation: each value is normal given its nearest earlier ones. That
makes the precision matrix `B'B` with a sparse `B`. A Gibbs sampler then redraws each censored value
in turn from its truncated normal law given all the others.

References
----------
Vecchia (1988), Estimation and model identification for continuous spatial processes, Journal of the
Royal Statistical Society B 50, 297-312.

Lantuéjoul (2002), Geostatistical Simulation: Models and Algorithms, Springer, chapter 16.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints
from xmstou.kriging import vecchia_factor
from xmstou.prediction.setting import Latent, Setting
from xmstou.simulation import seeds

_MOST_VALUES = 2**23  # `B` then has some 2e8 entries, and takes 2 GB in one task
# Neighbours and sweeps both cost in proportion. They are part of what a seed names.
_NEIGHBOURS = 20
_SWEEPS = 40
_SAMPLER_BRANCH = 0x61BB  # keeps the sampler's random numbers apart from the field's
_MEMBERS_AT_ONCE = 10  # they share each pass over `B`, and groups of them share the cores
_NORMAL_BITS = 16  # the random bits that pick a normal number from a table; the kernel takes these


def differences(setting: Setting, values: Any, free: Any, seed: int, lazy: bool) -> Any:
    """Return the field underneath the data less each free member, on (member, four slots).

    Each member gets a draw of its own at the censored values.
    """
    if (size := math.prod(values.shape)) > _MOST_VALUES:
        raise ValueError(
            f"The data within reach have {size:,} values, and those at an atom "
            f"are drawn together, from at most {_MOST_VALUES:,}. Condition a shorter period."
        )
    keys = [seeds.key(seed, (_SAMPLER_BRANCH, member + 1)) for member in range(len(free))]
    if lazy:
        return _lazily(setting, values, free, keys)
    sampler = Sampler.for_data(setting, values, threaded=True)
    groups = [
        slice(first, first + _MEMBERS_AT_ONCE) for first in range(0, len(keys), _MEMBERS_AT_ONCE)
    ]
    calls = [functools.partial(sampler.differences, free[group], keys[group]) for group in groups]
    return np.concatenate(_parallel.on_threads(calls))


def _lazily(setting: Setting, values: Any, free: Any, keys: list[np.uint64]) -> Any:
    """One task sets the sampler up, and one for each member runs it."""
    import dask

    from xmstou import _blocks

    sampler = dask.delayed(Sampler.for_data)(_blocks.shared(setting), values, threaded=False)
    by_member = free.rechunk((1, *values.shape))
    return _blocks.map_blocks(
        Sampler.differences,
        sampler,
        by_member,
        _blocks.PerBlock(functools.partial(_keys_of_block, keys)),
        chunks=by_member.chunks,
        dtype=float,
    )


def _keys_of_block(keys: list[np.uint64], where: tuple[slice, ...]) -> Array:
    return np.array(keys[where[0]])


def members_last(fields: Array) -> Floats:
    """Return fields on (member, four slots) as values on (frame, place, member)."""
    members, frames = fields.shape[:2]
    return np.ascontiguousarray(np.moveaxis(fields.reshape(members, frames, -1), 0, -1), float)


class Sampler(NamedTuple):
    """The field underneath the data, Vecchia's `factor` for it, and the model's moments."""

    latent: Latent
    factor: Any
    mean: float
    deviation: float

    @classmethod
    def for_data(cls, setting: Setting, values: Floats, threaded: bool) -> Sampler:
        """Set the sampler up for data on the four slots."""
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
            self.factor.indices.astype(np.int32),
            self.factor.data,
            sites,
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
