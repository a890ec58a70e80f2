"""Covariates that change in both time and space, as radar does: an external drift in the mean.

Their slopes are those of generalised least squares between the places. Ordinary least squares would
credit a covariate with all the broad variation that neighbouring data give as well, and kriging
would then inherit its noise. Each place is therefore set against the places before it, under the
exponential correlation that predicts best, as in Vecchia's likelihood.

References
----------
Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, second edition, Wiley,
section 5.7.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xmstou import _checks, _folds, _parallel
from xmstou._types import Floats
from xmstou.coordinates import SLOTS, TIME, Coordinates, covariates
from xmstou.transforms import between_places, held_out
from xmstou.transforms.features import Feature
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Shift, at_points
from xmstou.transforms.terms import Terms, UnsuitableTermsError

_FOLDS = 5


def values_of(terms: Terms, name: str, coordinates: Coordinates) -> Any:
    """Return one field on its scale, broadcastable to the four slots; None if it is not there."""
    feature = Feature.named(name, terms.classes).at(coordinates)
    if feature.source not in coordinates.labels.variables:
        return None
    conversion = terms.covariate(name).conversion_from(
        covariates.unit_of(coordinates, feature.source)
    )
    values = covariates.everywhere(coordinates, feature.source)
    return feature.of(values if feature.member else conversion.apply(values), coordinates)


def effects(terms: Terms, coordinates: Coordinates) -> Iterator[Any]:
    """Yield what each field adds; NaN where it is missing."""
    for name, (mean, deviation, slope) in terms.fields.items():
        values = values_of(terms, name, coordinates)
        if values is None:
            values = np.full((1,) * len(SLOTS), np.nan)
        yield (values - mean) * (slope / deviation)


def offset(terms: Terms, coordinates: Coordinates) -> Any:
    """Return what the fields add to the mean, if they do. A missing one adds nothing."""
    if terms.shift or not terms.fields:
        return None
    return sum(np.where(np.isnan(each), 0.0, each) for each in effects(terms, coordinates))


def shift(terms: Terms, coordinates: Coordinates) -> Shift | None:
    """Return what the fields do to a law with atoms, if that is what they were fitted for."""
    if not (terms.shift and terms.fields):
        return None
    level, share_of_scale, error_variance = terms.shift
    return Shift(level + sum(effects(terms, coordinates)), share_of_scale, error_variance)


def missing_variance(terms: Terms, coordinates: Coordinates) -> Any:
    """Return the variance of the effects that are missing, with a warning; None if none is."""
    variances = []
    is_placed = ~np.isnan(coordinates.maps[..., 0])
    exists = (coordinates.index[TIME] >= 0)[:, None, None, None] & is_placed
    for name, (_, _, slope) in terms.fields.items():
        values = values_of(terms, name, coordinates)
        is_missing = np.ones((1,) * len(SLOTS), bool) if values is None else np.isnan(values)
        if not hasattr(is_missing, "dask"):
            share = (is_missing & exists).sum() / (np.ones_like(is_missing) & exists).sum()
            if not share:
                continue
            source = Feature.named(name, terms.classes).source
            _checks.warn(
                f"The fit has the covariate {source!r}, which is missing at {share:.2%} of these "
                "points. There the mean does without it, and has a larger error. Pass it in "
                "covariates=, for all these times and places."
            )
        variances.append(is_missing * slope**2)
    return sum(variances[1:], variances[0]) if variances else None


def sampled(terms: Terms, name: str, coordinates: Coordinates, sample: Sample) -> Floats:
    """Return one field at a sample's points, in the layout of its `series`."""
    values = at_points(values_of(terms, name, coordinates), sample.where)
    (values,) = _parallel.compute(values)
    return sample._replace(values=np.broadcast_to(values, sample.values.shape)).series


class _Sample(NamedTuple):
    """What the other terms leave of the response and of each field, and the fields' moments."""

    series: between_places.Series
    means: Floats
    deviations: Floats


def _sample_of(terms: Terms, coordinates: Coordinates, sample: Sample, response: Floats) -> _Sample:
    fields = np.array([sampled(terms, name, coordinates, sample) for name in terms.fields])
    for name, field in zip(terms.fields, fields, strict=True):
        known = field[~np.isnan(field + response)]
        if not known.size or not np.ptp(known):
            fault = "does not vary" if known.size else "has no values"
            raise UnsuitableTermsError(
                f"The covariate {name!r} {fault} at the data's times and places. Check its labels, "
                "or leave it out."
            )
    fields[:, np.isnan(response)] = np.nan
    means = np.nanmean(fields, axis=(1, 2))
    deviations = np.nanstd(fields, axis=(1, 2))
    standardised = (fields - means[:, None, None]) / deviations[:, None, None]
    variables = np.concatenate([response[None], standardised])
    variables[:, np.isnan(variables).any(axis=0)] = np.nan
    basis = terms.basis(coordinates)
    residuals = np.array([held_out.residuals(each, basis, terms.by_place) for each in variables])

    return _Sample(between_places.series_of(residuals, coordinates, sample), means, deviations)


def estimated(terms: Terms, coordinates: Coordinates, sample: Sample, response: Floats) -> Terms:
    """Return the terms with their fields' effects on a sample's response, on (time, place)."""
    if not terms.fields:
        return terms
    taken = _sample_of(terms, coordinates, sample, response)
    slopes = between_places.slopes(between_places.regression(taken.series).whitened)
    table = np.column_stack([taken.means, taken.deviations, slopes])
    return dataclasses.replace(terms, fields=dict(zip(terms.fields, table.tolist(), strict=True)))


def held_out_errors(
    terms: Terms, coordinates: Coordinates, sample: Sample, response: Floats, tried: int
) -> tuple[float, float]:
    """Return the sum of left-out places' squared errors: without the last `tried` fields, and with.

    Each stretch of the record has the slopes of the others.
    """
    taken = _sample_of(terms, coordinates, sample, response).series
    others = between_places.all_others(taken.positions)
    totals = []
    for variables in (len(taken.residuals) - tried, len(taken.residuals)):
        some = taken._replace(residuals=taken.residuals[:variables])
        regression = between_places.regression(some)
        errors, _ = others.errors(some, regression.length, regression.nugget)
        total = 0.0
        for fold in _folds.blocks(errors.shape[1], _FOLDS):
            slopes = between_places.slopes(regression.whitened[:, fold.training])
            left = errors[0, fold.held_out] - np.tensordot(slopes, errors[1:, fold.held_out], 1)
            total += float(np.nansum(left**2))
        totals.append(total)
    without, with_them = totals
    return without, with_them
