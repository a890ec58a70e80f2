"""Measures the noise by the differences between sensors that share a place.

Such sensors see one field, so half their mean squared difference is the variance of the noise.
"""

from typing import Any

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.coordinates import Observations, colocation

_LEVEL = 0.05  # the chance that the bound exceeds the noise, if the differences are independent


def pair_sums(observations: Observations) -> Any:
    """Return the total and the count of squared differences, perhaps lazily; None without pairs."""
    coordinates = observations.coordinates
    network = coordinates.stations
    if network is None or not (places := colocation.places_of(coordinates.positions()[0])):
        return None
    # Each sensor is paired with the next at its place, so that the pairs stay few.
    by_place = np.argsort(places.of_points, kind="stable")
    first, second = by_place[:-1], by_place[1:]
    is_pair = ~np.any(network.lags_between(first, second), axis=0)  # heights may still differ
    if not is_pair.any():
        return None
    values = observations.values
    squares = (values[..., first[is_pair]].astype(float) - values[..., second[is_pair]]) ** 2
    return np.stack([np.nansum(squares), np.sum(~np.isnan(squares))])


def least_noise(sums: Floats | None) -> float:
    """Return a lower confidence bound of the noise's variance, `Σ d² / (2 χ²)`; 0 without pairs."""
    if sums is None or not sums.all():
        return 0.0
    total, count = sums
    return float(total / 2 / scipy.special.chdtri(count, _LEVEL))
