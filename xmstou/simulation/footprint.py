"""The Gaussian filter by which a data product smooths the field."""

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.coordinates.domain.domain import Domain
from xmstou.model.footprint import filter_weights


def smooth(values: Floats, domain: Domain) -> Floats:
    """Apply the footprint and drop its margins."""
    for axis, strip in enumerate(domain.strips):
        if strip.keep is None:
            continue
        smooth = scipy.ndimage.correlate1d(values, filter_weights(strip.width), axis)
        if strip.role == "lat":  # a pole is one point, whose columns must stay equal
            poles = np.abs(strip.values) == 90
            smooth[:, :, poles] = values[:, :, poles]
        values = smooth.take(strip.keep, axis)
    return values
