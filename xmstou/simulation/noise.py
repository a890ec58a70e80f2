"""The nugget: independent noise that is named by the seed, the time and the place."""

import functools

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model import RandomField
from xmstou.model.quantiles import Quantiles
from xmstou.simulation.domain import Domain


def add_nugget(model: RandomField, key: np.uint64, domain: Domain, values: Floats) -> None:
    """Add the model's nugget to contiguous `values` on a domain without margins."""
    from xmstou.simulation.kernels.noise import add_noise

    places = domain.places(model)
    coordinates = domain.strips[0].values, places.reshape(-1, places.shape[-1])
    # Single precision would confuse far-off neighbours; the last bits differ with how a
    # coordinate was computed. Rounding to 42 bits avoids both.
    when, where = (((v + 0.0).view(np.int64) + 2**9) >> 10 for v in coordinates)
    add_noise(key, when, where, _law(model), values.reshape(len(when), -1))


@functools.lru_cache(maxsize=16)
def _law(model: RandomField) -> Floats:
    law = model.nugget
    if isinstance(law, float):
        law = scipy.stats.norm(scale=law**0.5)
    return Quantiles.of_distribution(law).table()
