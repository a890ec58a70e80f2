"""Gives the amounts of rain a variation of their own.

If one field decides both where it rains and how hard, heavy rain lasts as long as a wet spell does.
So let `S` be the normal score of `Z` among the values that lie at no atom. It is replaced by::

    a S + (1 - a²)^(1/2) W

where `W` is an independent standard field with shorter scales. That leaves the wet area and the
distribution at each point as they are.

In a conditional field, `S` is the score under the point's conditional distribution. So that is kept
too: members still pass through the data, and agree with the quantiles of kriging.

References
----------
Wilks (1998), Multisite generalization of a daily stochastic precipitation generation model, Journal
of Hydrology 210, 178-191. There the occurrence and the amounts are wholly independent.
"""

import json
from typing import NamedTuple

import numpy as np

from xmstou._types import Array, Floats
from xmstou.model import MSTOU
from xmstou.transforms.local_law import conditional_scores, unconditional
from xmstou.transforms.scaling import Scaling


class Amounts(NamedTuple):
    """The weight `a`, and a model with the mean 0 of which `W` is the standardised field."""

    weight: float
    model: MSTOU

    def scores(self, of_field: Floats, own: Array) -> Floats:
        """Return the new scores, given `S` and the values of the `model`."""
        factor = ((1 - self.weight**2) / self.model.variance) ** 0.5
        return np.asarray(self.weight * of_field + factor * own)

    def varied(self, scaling: Scaling, z: Array, own: Array, error: Array, spread: Array) -> Array:
        """Return `Z` with its new scores. It departs by `error` from a centre, with a `spread`."""
        thresholds = scaling.law.field_thresholds(*scaling.parameters())
        is_wet = (thresholds[0] < z) & (z < thresholds[1]) & (spread > 0)
        wet_z, own, error, spread, low, high = (
            np.broadcast_to(each, z.shape)[is_wet] for each in (z, own, error, spread, *thresholds)
        )
        centre = wet_z - error
        bounds = (low - centre) / spread, (high - centre) / spread
        scores = self.scores(conditional_scores(error / spread, *bounds), own)
        result = z.copy()
        result[is_wet] = np.clip(centre + spread * unconditional(scores, *bounds), low, high)
        return result

    def to_text(self) -> str:
        """Return the JSON text of a fit's file."""
        return json.dumps({"weight": self.weight, "model": self.model.to_attrs()})

    @classmethod
    def from_text(cls, text: str) -> "Amounts":
        """Undo `to_text`."""
        plain = json.loads(text)
        return cls(plain["weight"], MSTOU.from_attrs(plain["model"]))
