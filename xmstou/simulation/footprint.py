"""The Gaussian filter by which a data product smooths the field."""

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.coordinates.domain.domain import Domain
from xmstou.model.footprint import filter_weights


def smooth(values: Floats, domain: Domain) -> Floats:
    """Filter values along each strip that has margins, and return those at the grid's points."""
    for axis, strip in enumerate(domain.strips):
        if strip.keep is None:
            continue
        filtered = scipy.ndimage.correlate1d(values, filter_weights(strip.width), axis)
        if strip.role == "lat":
            # A pole is one point, whose columns must stay equal.
            at_poles = np.abs(strip.values) == 90
            filtered[:, :, at_poles] = values[:, :, at_poles]
        values = filtered.take(strip.keep, axis)
    return values
