"""A transform as variables of a Dataset, and a JSON text that describes them.

All names here are part of the stored form of a fit, and cannot change.
"""

import dataclasses
import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmstou.coordinates import colocation
from xmstou.transforms import laws
from xmstou.transforms.fitted_terms import FittedPlaces, FittedTerms
from xmstou.transforms.local_shapes import LocalShapes
from xmstou.transforms.seasons import Phases, Seasons
from xmstou.transforms.terms import Terms
from xmstou.transforms.transform import Transform

_PLACE_DIMS = ("place_z", "place_y", "place_x")


def to_variables(transform: Transform) -> tuple[dict[Hashable, Any], str]:
    """Return the variables, each as its dimensions and values; and the text."""
    places = transform.places
    law = transform.law.stored()
    variables: dict[Hashable, Any] = {
        "place_points": (("place_y", "place_x", "place_axis"), places.points),
        "place_levels": (("place_z",), places.levels),
    }
    if places.sensors is not None:
        variables["place_sensors"] = (("place_y", "place_x"), places.sensors)
    variables |= _variables_of_terms("mean", transform.mean)
    variables |= _variables_of_terms("scale", transform.scale)
    variables |= {name: ("marginal_knot", values) for name, values in law.knots.items()}
    description = {
        "unit": places.unit,
        "position_error": places.position_error,
        "level_unit": places.level_unit,
        "mean": dataclasses.asdict(transform.mean.terms),
        "scale": dataclasses.asdict(transform.scale.terms),
        **law.settings,
    }
    if transform.declared != laws.UNBOUNDED:
        description["declared"] = transform.declared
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
    return Transform(
        law=laws.from_stored(dataset, description),
        mean=_terms_from_variables("mean", Terms(**description["mean"]), dataset, places),
        scale=_terms_from_variables("scale", Terms(**description["scale"]), dataset, places),
        places=places,
        shapes=_shapes_from_variables(description, dataset, places),
        declared=tuple(description.get("declared", laws.UNBOUNDED)),
    )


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


def _variables_of_terms(name: str, fitted: FittedTerms) -> dict[Hashable, Any]:
    term_dim = f"{name}_term"
    variables: dict[Hashable, Any] = {}
    if fitted.is_uniform:
        variables[f"{name}_coefficients"] = ((term_dim,), fitted.coefficients.ravel())
    else:
        variables[f"{name}_coefficients"] = ((*_PLACE_DIMS, term_dim), fitted.coefficients)
    variables[f"{name}_basis"] = (("basis_time", term_dim), fitted.basis)
    if fitted.terms.in_space:
        variables[f"{name}_covariates"] = ((*_PLACE_DIMS, f"{name}_covariate"), fitted.covariates)
    return variables


def _terms_from_variables(
    name: str, terms: Terms, dataset: xr.Dataset, places: FittedPlaces
) -> FittedTerms:
    coefficients = dataset[f"{name}_coefficients"].values
    if coefficients.ndim == 1:
        coefficients = coefficients.reshape(1, 1, 1, -1)
    if terms.in_space:
        covariates = dataset[f"{name}_covariates"].values
    else:
        covariates = np.empty((len(places.levels), *places.points.shape[:2], 0))
    return FittedTerms(
        terms=terms,
        coefficients=coefficients,
        covariates=covariates,
        basis=dataset[f"{name}_basis"].values,
    )
