"""Finds the large-scale patterns that several variables share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.fitting import large_scale
from xmstou.fitting.joint.layout import Layout
from xmstou.fitting.large_scale import Survey
from xmstou.fitting.thinned import FEWEST_FRAMES
from xmstou.patterns import Patterns, factors, selection
from xmstou.patterns.selection import Candidate


def fit(
    surveys: Sequence[Survey], layout: Layout, at_places: Floats, delays: Ints
) -> list[tuple[Patterns, Any, float]]:
    """Return what `large_scale.fit` does, or nothing if there are to be no patterns.

    The variables get as many patterns together as they chose apart, as far as those fit in.
    `at_places` holds their `Z` on (series, time, variable).
    """
    counts = [each.shape.patterns for each in surveys]
    leading = np.concatenate([each.panel.leading_amplitude() for each in surveys], axis=-1)
    leading = factors.complete(factors.aligned(leading, delays))
    is_known = ~np.isnan(leading[..., 0])
    frames = 1 + int(np.sum((is_known[:, 1:] & is_known[:, :-1]).any(axis=0)))
    if frames < FEWEST_FRAMES:
        return []
    # A variable that needs no pattern for itself may need one in order to lead or follow another.
    # A plain delay has been taken out, since the factors can have that.
    if not all(counts) and selection.predict_each_other(leading):
        counts = [max(count, 1) for count in counts]
    if not any(counts):
        return []

    sharpness = layout.sharpness(at_places, least=max(each.shape.sharpness for each in surveys))
    most = large_scale.most_patterns(layout.coordinates, frames, sharpness, len(surveys))
    surveys = [
        each._replace(shape=Candidate(count)) for each, count in zip(surveys, counts, strict=True)
    ]
    return large_scale.fit(
        surveys, Candidate(min(sum(counts), most), sharpness), layout.coordinates
    )
