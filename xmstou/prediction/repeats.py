"""Points of the data that repeat one value of the field, and so must count as one.

These are the cells of a pole's row, those where a mesh overlaps itself, and sensors at one place
under a model without noise. Otherwise they would fill a neighbourhood and make its kriging
system singular.
"""

import dataclasses
from typing import Any

import numpy as np

from xmstou import _advice, _checks
from xmstou._types import Bools, Floats
from xmstou.coordinates import Coordinates, colocation, sphere
from xmstou.coordinates.points import Points
from xmstou.model import RandomField, covariance_of

_POLES = sphere.EARTH_RADIUS * np.array([[0.0, 0.0, 1.0], [0.0, 0.0, -1.0]])


def are_among(
    data: Coordinates, points: Points, model: RandomField, arguments: tuple[str, ...]
) -> bool:
    """Tell whether any of the data's points repeat others, and warn if these are sensors.

    `arguments` are those of the fit that gave the model, if any.
    """
    if data.sensors is None:
        is_spherical_grid = data.in_degrees and data.stations is None
        return is_spherical_grid and points.shared_places is not None
    # A fitted nugget that has run to its lower bound is below this share of the variance.
    if covariance_of(model).noise_variance > 1e-9 * model.variance:
        return False
    places = colocation.places_of(points.positions[0, 0])
    if places is None:
        return False
    remedies = ["Give the model a nugget above zero", "fit with nugget=True", "keep one of each"]
    _checks.warn(
        f"{len(places.of_points) - len(places.first_points)} stations share their place with "
        "another, and the model has no noise by which they could differ. Their anomalies are "
        "averaged, and a gap in one is filled from the other without error. "
        f"{_advice.untried(remedies, arguments)}."
    )
    return True


def averaged(values: Floats, points: Points) -> Floats:
    """Average values on (frame, place) into each place's first point. The others become NaN."""
    places = points.shared_places
    if places is None:
        return values
    # Most points of a grid stand alone, and need no sums.
    repeated = np.flatnonzero(places.counts[places.of_points] > 1)
    _, firsts, groups = np.unique(
        places.of_points[repeated], return_index=True, return_inverse=True
    )
    means = colocation.Places(first_points=firsts, of_points=groups).means(values[:, repeated].T)
    result = values.copy()
    result[:, repeated] = np.nan
    result[:, repeated[firsts]] = means.T
    return result


def with_meridians_at_poles(points: Points, coordinates: Coordinates) -> Points:
    """Number the cells at a pole by their longitude, so that each can get its own value back."""
    if not coordinates.in_degrees:
        return points
    # A thousandth of a degree is finer than a global grid, and coarser than single precision.
    meridians = np.rint(sphere.wrapped(coordinates.maps[..., 0]) * 1000)
    numbers = np.where(_is_at_pole(coordinates), np.nan_to_num(meridians), 0).astype(np.int64)
    return dataclasses.replace(points, sensors=np.broadcast_to(numbers, points.shape[1:]))


def with_whole_poles(hidden: Any, data: Coordinates) -> Any:
    """Return a mask on the four slots that hides all of a pole's row wherever it hides a part."""
    if not data.in_degrees or data.stations is not None:
        return hidden
    at_pole = _is_at_pole(data)
    if not at_pole.any():
        return hidden
    return hidden | (at_pole & (hidden & at_pole).any(axis=-1, keepdims=True))


def _is_at_pole(coordinates: Coordinates) -> Bools:
    km_from_pole = (90 - np.abs(coordinates.maps[..., 1])) * sphere.KM_PER_DEGREE
    return np.asarray(
        km_from_pole <= coordinates.geometry.position_error + colocation.rounding(_POLES)
    )
