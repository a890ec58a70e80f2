"""Where data with atoms lie at them: for rain, which places are dry.

The excess over a threshold, whose variogram is fitted, weighs the heavy cells. Whether it rains at
all is coherent over far wider areas, and decides how often a whole region is dry.
"""

from typing import NamedTuple

import numpy as np

from xmstou.coordinates import LEVEL, SLOTS, TIME
from xmstou.coordinates.slots import panel
from xmstou.fitting.moments.long_lags import Series
from xmstou.transforms import Scaling, censoring, estimation
from xmstou.transforms.censoring import Link
from xmstou.transforms.sample import Sample


class Occurrence(NamedTuple):
    """Whole series of `censoring.occurrence`, and the link from the field's variogram to theirs."""

    series: Series
    link: Link


def of_sample(scaling: Scaling, sample: Sample, shape: tuple[int, ...]) -> Occurrence | None:
    """Return that of a sample from data with this shape in the four slots; None without atoms."""
    link = estimation.link_of(scaling, sample, of_occurrence=True)
    if link is None:
        return None
    in_panel = panel(sample.values.shape)
    scaling = scaling.part(sample.where).part(in_panel[-len(SLOTS) :])
    mean, scale = scaling.parameters()
    field, at_atom = scaling.law.latent(sample.values[in_panel], mean, scale)
    values = censoring.occurrence(at_atom, *scaling.law.field_thresholds(mean, scale))
    values = np.where(np.isnan(field), np.nan, values).reshape(-1, *field.shape[-len(SLOTS) :])
    indices = [
        np.arange(shape[slot])[sample.where[slot]][in_panel[slot - len(SLOTS)]]
        for slot in range(LEVEL, len(SLOTS))
    ]
    return Occurrence(Series(np.moveaxis(values, 1 + TIME, 0), indices), link)
