"""A transform as variables of a Dataset, and a JSON text that describes them.

All names here are part of the stored form of a fit, and cannot change.
"""

import dataclasses
import json
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmstou.coordinates import colocation
from xmstou.coordinates.covariates import Kind
from xmstou.transforms import laws
from xmstou.transforms.covariate import Covariate
from xmstou.transforms.fitted_terms import FittedPlaces, FittedTerms
from xmstou.transforms.local_shapes import LocalShapes
from xmstou.transforms.marginal import Marginal
from xmstou.transforms.scaling import Expansion
from xmstou.transforms.seasons import Phases, Seasons
from xmstou.transforms.terms import Terms
from xmstou.transforms.transform import Transform

_PLACE_DIMS = ("place_z", "place_y", "place_x")
_KEY_OF_KIND: dict[Kind, str] = {"time": "in_time", "space": "in_space", "drift": "fields"}
_PLAIN_FIELDS = ("by_place", "harmonics", "time_unit", "dated", "calendar", "unseen", "shift")


def to_variables(transform: Transform) -> tuple[dict[Hashable, Any], str]:
    """Return the variables, each as its dimensions and its values, and the JSON text."""
    places = transform.places
    variables: dict[Hashable, Any] = {
        "place_points": (("place_y", "place_x", "place_axis"), places.points),
        "place_levels": (("place_z",), places.levels),
    }
    if places.sensors is not None:
        variables["place_sensors"] = (("place_y", "place_x"), places.sensors)
    variables |= _variables_of_terms("mean", transform.mean)
    variables |= _variables_of_terms("scale", transform.scale)
    description: dict[str, Any] = {
        "unit": places.unit,
        "position_error": places.position_error,
        "level_unit": places.level_unit,
        "mean": _description_of(transform.mean.terms),
        "scale": _description_of(transform.scale.terms),
    }
    if isinstance(law := transform.law, laws.Anamorphosis):
        variables["marginal_scores"] = ("marginal_knot", law.marginal.scores)
        variables["marginal_values"] = ("marginal_knot", law.marginal.values)
        description["thresholds"] = law.marginal.thresholds
        description |= {name: value for name, value in vars(law).items() if name != "marginal"}
    if transform.declared != laws.UNBOUNDED:
        description["declared"] = transform.declared
    if transform.place_numbers is not None:
        description["place_numbers"] = transform.place_numbers.to_dict()
    if (shapes := transform.shapes) is not None:
        variables |= _variables_of_shapes(shapes)
        description["seasons"] = shapes.seasons._asdict()
    return variables, json.dumps(description)


def from_variables(dataset: xr.Dataset, text: str) -> Transform:
    """Undo `to_variables`."""
    description = json.loads(text)
    points = dataset["place_points"].values
    places = FittedPlaces(
        points=points,
        unit=description["unit"],
        position_error=description.get("position_error", colocation.unrecorded_error(points)),
        levels=dataset["place_levels"].values,
        level_unit=description["level_unit"],
        sensors=dataset["place_sensors"].values if "place_sensors" in dataset else None,
    )
    numbers = description.get("place_numbers")
    return Transform(
        law=_law_from_variables(description, dataset),
        mean=_terms_from_variables("mean", _terms_in(description["mean"]), dataset, places),
        scale=_terms_from_variables("scale", _terms_in(description["scale"]), dataset, places),
        places=places,
        shapes=_shapes_from_variables(description, dataset, places),
        declared=tuple(description.get("declared", laws.UNBOUNDED)),
        place_numbers=numbers and xr.DataArray.from_dict(numbers),
    )


def _law_from_variables(description: dict[str, Any], dataset: xr.Dataset) -> laws.Law:
    """The kind of law is not stored by name. It follows from the settings that are present."""
    if "thresholds" not in description:
        return laws.Law()
    marginal = Marginal(
        scores=dataset["marginal_scores"].values,
        values=dataset["marginal_values"].values,
        thresholds=tuple(description["thresholds"]),
    )
    if "knee" in description:
        return laws.LogAnamorphosis(marginal, knee=description["knee"])
    if "bounds" not in description:
        return laws.ValueAnamorphosis(marginal)
    return laws.AnomalyAnamorphosis(marginal, tuple(description["bounds"]), description["least"])


def _variables_of_shapes(shapes: LocalShapes) -> dict[Hashable, Any]:
    return {
        "shape_table": (("shape_row", "shape_class", "shape_entry"), shapes.table.astype("f4")),
        "shape_places": ("shape_row", shapes.numbers),
        "shape_seasons": ("basis_time", shapes.phases.seasons),
        "shape_hours": ("basis_time", shapes.phases.hours),
    }


def _shapes_from_variables(
    description: dict[str, Any], dataset: xr.Dataset, places: FittedPlaces
) -> LocalShapes | None:
    if "seasons" not in description:
        return None
    return LocalShapes(
        table=dataset["shape_table"].values.astype(float),
        numbers=dataset["shape_places"].values,
        seasons=Seasons(**description["seasons"]),
        phases=Phases(dataset["shape_seasons"].values, dataset["shape_hours"].values),
        places=places,
    )


def _description_of(terms: Terms) -> dict[str, Any]:
    """The terms as plain data. Each property of the covariates is a mapping from their names."""
    description = {name: getattr(terms, name) for name in _PLAIN_FIELDS}
    for kind, key in _KEY_OF_KIND.items():
        description[key] = {
            each.name: [each.mean, each.deviation, *([each.slope] if kind == "drift" else [])]
            for each in terms.of_kind(kind)
        }
    covariates = [each for each in terms.covariates if each.name != "trend"]
    bounded = [each for each in covariates if math.isfinite(each.lowest)]
    return description | {
        "errors": {each.name: each.error for each in terms.covariates},
        "units": {each.name: each.unit for each in covariates},
        "ranges": {each.name: (each.lowest, each.highest) for each in bounded},
        "classes": {each.source: each.classes for each in covariates if each.member},
    }


def _terms_in(description: dict[str, Any]) -> Terms:
    """Undo `_description_of`. Older formats lack some of the keys."""
    covariates = []
    for kind, key in _KEY_OF_KIND.items():
        for name, (mean, deviation, *slope) in description.get(key, {}).items():
            lowest, highest = description.get("ranges", {}).get(name, (-math.inf, math.inf))
            covariate = dataclasses.replace(
                Covariate.named(name, kind, description.get("classes", {})),
                unit=description.get("units", {}).get(name, ""),
                mean=mean,
                deviation=deviation,
                lowest=lowest,
                highest=highest,
                slope=slope[0] if slope else 0.0,
                error=description.get("errors", {}).get(name, math.nan),
            )
            covariates.append(covariate)
    plain = {name: description[name] for name in _PLAIN_FIELDS if name in description}
    return Terms(covariates=tuple(covariates), **plain)


def _variables_of_terms(name: str, fitted: FittedTerms) -> dict[Hashable, Any]:
    term_dim = f"{name}_term"
    coefficients = fitted.as_fitted.coefficients
    variables: dict[Hashable, Any] = {}
    if fitted.is_uniform:
        variables[f"{name}_coefficients"] = ((term_dim,), coefficients.ravel())
    else:
        variables[f"{name}_coefficients"] = ((*_PLACE_DIMS, term_dim), coefficients)
    variables[f"{name}_basis"] = (("basis_time", term_dim), fitted.as_fitted.basis)
    if fitted.terms.of_kind("space"):
        variables[f"{name}_covariates"] = ((*_PLACE_DIMS, f"{name}_covariate"), fitted.covariates)
    if fitted.formal_errors is not None:
        variables[f"{name}_errors"] = ((*_PLACE_DIMS, f"{name}_slope"), fitted.formal_errors)
    return variables


def _terms_from_variables(
    name: str, terms: Terms, dataset: xr.Dataset, places: FittedPlaces
) -> FittedTerms:
    coefficients = dataset[f"{name}_coefficients"].values
    if coefficients.ndim == 1:
        coefficients = coefficients.reshape(1, 1, 1, -1)
    if terms.of_kind("space"):
        covariates = dataset[f"{name}_covariates"].values
    else:
        covariates = np.empty((len(places.levels), *places.points.shape[:2], 0))
    expansion = Expansion(dataset[f"{name}_basis"].values, coefficients)
    errors = dataset[f"{name}_errors"].values if f"{name}_errors" in dataset else None
    return FittedTerms(terms, expansion, covariates, errors)
