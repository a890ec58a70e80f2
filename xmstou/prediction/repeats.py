"""Points of the data that repeat one value of the field, and so must count as one.

These are the cells of a pole's row, those where a mesh overlaps itself, and sensors at one place
under a model without noise. Otherwise they would fill a neighbourhood and make its kriging
system singular.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy

from xmstou import _advice, _checks
from xmstou._types import Bools, Floats
from xmstou.coordinates import ROW, Coordinates, colocation, sphere
from xmstou.coordinates.points import Points
from xmstou.model import RandomField, covariance_of
from xmstou.transforms.laws import Latent

_EXACT = 1e-100  # the noise of an exact value, which then outweighs any other
_POLES = sphere.EARTH_RADIUS * np.array([[0.0, 0.0, 1.0], [0.0, 0.0, -1.0]])


def are_among(
    data: Coordinates, points: Points, model: RandomField, arguments: tuple[str, ...], noisy: bool
) -> bool:
    """Tell whether any of the data's points repeat others, and warn if these are sensors.

    `arguments` are those of the fit that gave the model, if any. Sensors whose values are `noisy`
    may differ under any model, and need no warning.
    """
    if data.sensors is None:
        is_spherical_grid = data.in_degrees and data.stations is None
        return is_spherical_grid and points.shared_places is not None
    # A fitted nugget that has run to its lower bound is below this share of the variance.
    if covariance_of(model).noise_variance > 1e-9 * model.variance:
        return False
    places = colocation.places_of(points.positions[0, 0])
    if places is None or noisy:
        return places is not None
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
    result = places.averaged(values.T).T
    result[:, np.delete(np.arange(len(places.of_points)), places.first_points)] = np.nan
    return result


def merged(latent: Latent, points: Points) -> Latent:
    """Return a field on (frame, place) with one value for each place that has repeats."""
    field, censoring, noise = latent
    # A place is censored only if all of its points are, and on the same side.
    mean_censoring = averaged(np.where(np.isnan(field), np.nan, censoring), points)
    censoring = np.nan_to_num(np.trunc(mean_censoring))
    if noise is None:
        return Latent(averaged(field, points), censoring)
    field, noise = _weighted(field, noise, points)
    return Latent(field, censoring, noise)


def _weighted(values: Floats, noise: Floats, points: Points) -> tuple[Floats, Floats]:
    """Return the `averaged` values, weighted by their precision, and the noise of those means.

    Sensors have independent errors. The cells of a grid repeat one value, and so its error too.
    """
    precisions = np.where(np.isnan(values), np.nan, 1 / np.maximum(noise, _EXACT))
    mean_precisions = averaged(precisions, points)
    counts: Any = 1
    if points.is_scattered and (places := points.shared_places):
        shares = averaged(np.isfinite(values).astype(float), points)
        counts = shares * places.counts[places.of_points]
    means = averaged(values * precisions, points) / mean_precisions
    return means, np.nan_to_num(1 / (counts * mean_precisions))


def disagreement(values: Floats, places: colocation.Places, reach: int) -> Floats:
    """Return the variance of a missing repeat about the mean of the known ones, on (frame, place).

    For `k` known repeats it is `s² (1 + 1 / k)`, where `s²` is the variance between repeats. A gap
    in a seam leaves only one, so `s²` is pooled over the frames within `reach`, as in any block.
    """
    points, places = places.shared()
    series = values[:, points].T
    departures = series - places.means(series)[places.of_points]
    counts = places.means(np.isfinite(series).astype(float)) * places.counts[:, None]
    squares = np.nan_to_num(places.means(departures**2)) * counts
    squares, freedom = scipy.ndimage.correlate1d(
        [squares, np.maximum(counts - 1, 0)], np.ones(2 * reach + 1), mode="constant"
    )
    by_place = squares / np.maximum(freedom, 1) * (1 + 1 / np.maximum(counts, 1))
    variances = np.zeros(values.shape)
    variances[:, points] = by_place[places.of_points].T
    return variances


def with_meridians_at_poles(points: Points, coordinates: Coordinates) -> Points:
    """Number the cells at a pole by their longitude, so that each can get its own value back."""
    if not coordinates.in_degrees:
        return points
    # A thousandth of a degree is finer than a global grid, and coarser than single precision.
    meridians = np.rint(sphere.wrapped(coordinates.maps[..., 0]) * 1000)
    numbers = np.where(_is_at_pole(coordinates), np.nan_to_num(meridians), 0).astype(np.int64)
    return dataclasses.replace(points, sensors=np.broadcast_to(numbers, points.shape[1:]))


def numbered(points: Points) -> Points:
    """Number points by row and column, so that any chunk can tell those of an overlap apart."""
    rows, columns = np.ix_(*points.index[ROW:])
    numbers = (rows << 32) + columns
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
