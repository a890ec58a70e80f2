"""A transform as variables of a Dataset, and a JSON text that describes them."""

import dataclasses
import json
from collections.abc import Hashable
from typing import Any

import xarray as xr

from xmstou.transforms.laws import Law, OfAnomalies, OfValues
from xmstou.transforms.marginal import Marginal
from xmstou.transforms.terms import Terms
from xmstou.transforms.transform import Places, Surface, Transform

_PLACE = ("place_z", "place_y", "place_x")


def to_variables(transform: Transform) -> tuple[dict[Hashable, Any], str]:
    """Return the variables, and the text."""
    law, places = transform.law, transform.places
    variables: dict[Hashable, Any] = {
        "place_points": ((*_PLACE[1:], "place_axis"), places.points),
        "place_levels": (_PLACE[:1], places.levels),
    }
    described: dict[str, Any] = {"unit": places.unit, "level_unit": places.level_unit}
    for name, surface in (("mean", transform.mean), ("scale", transform.scale)):
        described[name] = dataclasses.asdict(surface.terms)
        own = surface.coefficients[0, 0, 0] if surface.is_uniform else surface.coefficients
        variables[f"{name}_coefficients"] = (*_PLACE, f"{name}_term")[-own.ndim :], own
        variables[f"{name}_basis"] = ("basis_time", f"{name}_term"), surface.basis
        if surface.terms.in_space:
            variables[f"{name}_covariates"] = (*_PLACE, f"{name}_covariate"), surface.covariates
    if isinstance(law, OfValues | OfAnomalies):
        variables["marginal_scores"] = "marginal_knot", law.marginal.scores
        variables["marginal_values"] = "marginal_knot", law.marginal.values
        described["thresholds"] = law.marginal.thresholds
    if isinstance(law, OfAnomalies):
        described |= {"bounds": law.bounds, "least": law.least}
    return variables, json.dumps(described)


def from_variables(dataset: xr.Dataset, text: str) -> Transform:
    """Undo `to_variables`."""
    described, law = json.loads(text), Law()
    points, levels = dataset["place_points"].values, dataset["place_levels"].values
    if "thresholds" in described:
        knots = dataset["marginal_scores"].values, dataset["marginal_values"].values
        law = OfValues(Marginal(*knots, tuple(described["thresholds"])))
        if "bounds" in described:
            law = OfAnomalies(law.marginal, tuple(described["bounds"]), described["least"])

    def surface(name: str) -> Surface:
        own = dataset[f"{name}_coefficients"].values
        none = points[None, ..., :0].repeat(len(levels), axis=0)
        covariates = dataset[key].values if (key := f"{name}_covariates") in dataset else none
        return Surface(
            Terms(**described[name]),
            own[(None,) * (4 - own.ndim)],
            covariates,
            dataset[f"{name}_basis"].values,
        )

    places = Places(points, described["unit"], levels, described["level_unit"])
    return Transform(law, surface("mean"), surface("scale"), places)
