"""The nugget and the site noise, which are named by the seed, the time and the place."""

import functools
import math

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.coordinates.domain.domain import Domain
from xmstou.model import RandomField
from xmstou.model.quantiles import Quantiles

_DECAY_TIMES = 32.0  # between independent values of the site noise: a correlation of 1e-14
_HALVINGS = 36  # then a span is 1e-9 decay times, over which the noise moves by 4e-5 deviations


def is_in(model: RandomField) -> bool:
    """Tell whether the model has noise, which a seed names even where the jumps are given."""
    return bool(model.nugget or model.site_noise)


def add_to(model: RandomField, key: np.uint64, domain: Domain, values: Floats) -> None:
    """Add the model's noise to contiguous `values` on a domain without margins."""
    from xmstou.simulation.kernels.noise import add_noise, add_site_noise

    times, places = domain.strips[0].values, domain.places(model)
    where, flat = _bits(places.reshape(-1, places.shape[-1])), values.reshape(len(times), -1)
    if model.nugget:
        add_noise(key, _bits(times), where, _law(model), flat)
    if noise := model.site_noise:
        # A power of two, so that whole times are reached after few halvings.
        span = 2.0 ** math.ceil(math.log2(_DECAY_TIMES / noise.rate))
        halves = noise.rate * span / 2.0 ** np.arange(1, _HALVINGS + 1)
        bridge = np.column_stack([0.5 / np.cosh(halves), np.sqrt(np.tanh(halves))])
        spans, rest = np.divmod(times, span)
        carried, ticks = np.divmod(np.rint(rest / span * 2.0**_HALVINGS), 2.0**_HALVINGS)
        clock = (spans + carried).astype(np.int64), ticks.astype(np.int64)
        ends = np.empty((_HALVINGS + 1, 2))
        scale = math.sqrt(noise.variance)
        add_site_noise(key, *clock, where, bridge, scale, ends, flat)


def _bits(coordinates: Floats) -> Ints:
    # Single precision would confuse far-off neighbours; the last bits differ with how a
    # coordinate was computed. Rounding to 42 bits avoids both.
    return np.asarray(((coordinates + 0.0).view(np.int64) + 2**9) >> 10)


@functools.lru_cache(maxsize=16)
def _law(model: RandomField) -> Floats:
    law = model.nugget
    if isinstance(law, float):
        law = scipy.stats.norm(scale=law**0.5)
    return Quantiles.of_distribution(law).table()
