"""Limits the work of a forecast: its number of waves, and the frames of censored data it uses."""

import dataclasses
import functools
from typing import TypeVar

import numpy as np

from xmstou import _parallel
from xmstou.coordinates import LEVEL, TIME, Coordinates, Observations
from xmstou.kriging.search import FEWEST_FRAMES_IN_REACH
from xmstou.model import GaussianBasis, RandomField, map_plain_models
from xmstou.process import Process

Model = TypeVar("Model", bound=RandomField)

# The search picks the nearest values, so it needs several times as many candidates as neighbours.
_CANDIDATES_PER_NEIGHBOUR = 4


def with_waves_for(process: Process, points: int) -> Process:
    """Return the process with no more waves than this many points need.

    A wave has two random coefficients, so half as many waves as points are enough.
    """
    # The least number of waves still reproduces the variogram to about 2%.
    needed = max(1 << (points // 2).bit_length(), 2**12)
    amounts = process.amounts
    if amounts is not None:
        amounts = amounts._replace(model=with_at_most(amounts.model, needed))
    model = map_plain_models(process.model, functools.partial(with_at_most, waves=needed))
    return dataclasses.replace(process, model=model, amounts=amounts)


def with_at_most(model: Model, waves: int) -> Model:
    """Return a plain model with no more than so many waves."""
    if not isinstance(model.basis, GaussianBasis) or model.basis.waves is None:
        return model
    basis = dataclasses.replace(model.basis, waves=min(model.basis.waves, waves))
    return dataclasses.replace(model, basis=basis)  # type: ignore[call-arg]  # in each subclass


def frames_to_search(data: Coordinates, neighbours: int) -> int:
    """Return how many of the latest frames `frames_needed` is to look at."""
    values_per_frame = int(np.prod(data.shape[LEVEL:]))
    return max(FEWEST_FRAMES_IN_REACH, _CANDIDATES_PER_NEIGHBOUR * neighbours // values_per_frame)


def frames_needed(latest: Observations, neighbours: int) -> int:
    """Return how many of the latest frames hold enough values to condition a forecast.

    Earlier frames are left out, because drawing their censored values would take most of the time.
    """
    frames = latest.values.reshape(latest.coordinates.shape)
    (counts,) = _parallel.compute((~np.isnan(frames)).sum(axis=(1, 2, 3)))
    newest_first = counts[latest.coordinates.index[TIME] >= 0][::-1]
    # More than one full frame is wanted, so that the field's change in time is seen.
    wanted = max(1.5 * counts.max(), _CANDIDATES_PER_NEIGHBOUR * neighbours)
    return max(int(np.searchsorted(newest_first.cumsum(), wanted)) + 1, 2)
