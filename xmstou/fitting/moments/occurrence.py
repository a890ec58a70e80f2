"""Which values lie at an atom of the distribution: for rain, where it is dry.

The fitted variogram is that of the excess over a threshold, in which heavy rain counts most.
Whether it rains at all is coherent over far wider areas, and decides how often a whole region is
dry. So a sum of cones is fitted to the occurrence of rain as well.
"""

from typing import NamedTuple

import numpy as np

from xmstou.coordinates import LEVEL, SLOTS, TIME, slots
from xmstou.coordinates.slots import panel
from xmstou.fitting.moments.long_lags import Panel
from xmstou.transforms import Scaling, censoring, estimation
from xmstou.transforms.censoring import Link
from xmstou.transforms.sample import Sample


class Occurrence(NamedTuple):
    """Whole series of `censoring.occurrence`, and the link from the field's variogram to theirs."""

    series: Panel
    link: Link


def of_sample(scaling: Scaling, sample: Sample, shape: tuple[int, ...]) -> Occurrence | None:
    """Return the occurrence in a sample of data with this `shape`; None if there are no atoms."""
    link = estimation.link_of(scaling, sample, of_occurrence=True)
    if link is None:
        return None
    in_panel = panel(sample.values.shape)
    scaling = scaling.part(sample.where).part(in_panel)
    mean, scale = scaling.parameters()
    field, at_atom, _ = scaling.law.latent(sample.values[in_panel], mean, scale)
    values = censoring.occurrence(at_atom, *scaling.law.field_thresholds(mean, scale))
    values = slots.by_replicate(np.where(np.isnan(field), np.nan, values))
    indices = [
        np.arange(shape[slot])[sample.where[slot]][in_panel[slot - len(SLOTS)]]
        for slot in range(LEVEL, len(SLOTS))
    ]
    return Occurrence(Panel(np.moveaxis(values, 1 + TIME, 0), indices), link)
