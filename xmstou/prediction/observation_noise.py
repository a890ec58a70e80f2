"""Draws the errors of the observations, for members that are compared with them.

The data are the field plus noise. So a member's free field gets a draw of that noise at the data,
before it is compared with them. Otherwise the members would spread less than the kriging error.
"""

import functools
from typing import Any

import numpy as np

from xmstou._types import Array, Floats
from xmstou.coordinates import SLOTS
from xmstou.prediction.rests import Rests
from xmstou.prediction.setting import Setting
from xmstou.process import Process
from xmstou.simulation import seeds
from xmstou.simulation.noise import normals

_NOISE_BRANCH = 0x0B5E  # keeps these random numbers apart from the field's


def as_observed(
    field: Floats, errors: Floats | None, process: Process, random: np.random.Generator
) -> Floats:
    """Return a field in the data's scale with noise, which takes no value to or from an atom."""
    if errors is None:
        return field
    noisy = field + errors * random.standard_normal(field.shape)
    if process.transform is None or not process.has_atoms:
        return noisy
    law = process.transform.law
    scores = law.response(process.in_fitted_unit(np.stack([field, noisy])))
    low, high = law.thresholds
    return np.where(((low < scores) & (scores < high)).all(axis=0), noisy, field)


def added_to(free: Any, values: Any, setting: Setting, rests: Rests) -> Any:
    """Return the free members at the data, on (member, variable, four slots), with their noise."""
    if not setting.has_noise:
        return free
    draw = functools.partial(_drawn, seed=seeds.as_int(rests.options.seed))
    if hasattr(free, "dask"):
        import dask.array

        from xmstou import _blocks

        # Repeats are merged, so a block must then hold all places.
        points = ("auto", -1, -1, -1) if setting.has_repeats else free.chunks[2:]
        chunks = free.rechunk((free.chunks[0], -1, *points)).chunks
        values = dask.array.asarray(values[None])
        of_block = _blocks.Halo(values, lambda where: (slice(None), *where[1:]))
        noise = _blocks.map_blocks(
            lambda setting, where, halo: draw(setting, where, halo.values[0]),
            setting.for_tasks(),
            _blocks.PerBlock(),
            of_block,
            chunks=chunks,
            dtype=float,
        )
    else:
        noise = draw(setting, tuple(slice(0, size) for size in free.shape), values)
    if rests.centred:
        noise = (noise - noise.mean(axis=0)) * (len(noise) / (len(noise) - 1)) ** 0.5
    return free + noise


def _drawn(setting: Setting, where: tuple[slice, ...], values: Array, *, seed: int) -> Floats:
    """Return one block of the noise. A draw depends on its point, and not on the block."""
    members, _, *points = where
    setting = setting.part(tuple(points), (slice(1),) * len(SLOTS))  # the targets are not used
    data = setting.data
    variances = setting.latent(values).noise
    assert variances is not None
    places = np.column_stack([np.nan_to_num(data.places), data.sensor_of_places])
    draws = [
        normals(seeds.key(seed, (_NOISE_BRANCH, member + 1, number + 1)), data.times, places)
        for member in range(members.start, members.stop)
        for number in range(len(values))
    ]
    deviations = np.stack(np.split(np.sqrt(variances), len(values), axis=1))
    return np.asarray(np.reshape(draws, (-1, *values.shape)) * deviations.reshape(values.shape))
