"""Covariates that change in both time and space, as radar does: an external drift in the mean.

Their slopes are those of generalised least squares between the places. Ordinary least squares would
credit a covariate with all the broad variation that neighbouring data give as well, and kriging
would then inherit its noise. Each place is therefore set against the places before it, under the
exponential correlation that predicts best, as in Vecchia's likelihood.

With atoms, the drift moves the centre of the censored normal. Its slopes come from the values
between the atoms, and its level and scale from the censored likelihood (Tobin 1958). All else is
fitted without it, since the variogram's link needs thresholds that neighbours share.

References
----------
Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, second edition, Wiley,
section 5.7.
Tobin (1958), Estimation of relationships for limited dependent variables, Econometrica 26, 24-36.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou import _checks, _parallel
from xmstou._types import Floats, Ints
from xmstou.coordinates import LEVEL, SLOTS, TIME, Coordinates, covariates
from xmstou.kriging import ordering, solve_dense
from xmstou.transforms import censoring, held_out
from xmstou.transforms.features import Feature
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Scaling, Shift, at_points
from xmstou.transforms.terms import Terms, UnsuitableTermsError

_NEIGHBOURS = 12
_MOST_VALUES = 2**17  # of the sample; they settle a few slopes
_RANGES = (0.03, 0.1, 0.3, 1.0, 3.0)  # in extents of the places
_NUGGETS = (0.01, 0.1, 0.3, 0.6, 1.0)  # as shares of the variance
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


def _effects(terms: Terms, coordinates: Coordinates) -> Iterator[Any]:
    """What each field adds; NaN where it is missing."""
    for name, (mean, deviation, slope) in terms.fields.items():
        values = values_of(terms, name, coordinates)
        if values is None:
            values = np.full((1,) * len(SLOTS), np.nan)
        yield (values - mean) * (slope / deviation)


def offset(terms: Terms, coordinates: Coordinates) -> Any:
    """Return what the fields add to the mean, if they do. A missing one adds nothing."""
    if terms.shift or not terms.fields:
        return None
    return sum(np.where(np.isnan(each), 0.0, each) for each in _effects(terms, coordinates))


def shift(terms: Terms, coordinates: Coordinates) -> Shift | None:
    """Return what the fields do to a law with atoms, if that is what they were fitted for."""
    if not (terms.shift and terms.fields):
        return None
    level, share_of_scale = terms.shift
    return Shift(level + sum(_effects(terms, coordinates)), share_of_scale)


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


class _Sample(NamedTuple):
    """What the other terms leave of the response and of each field, on (variable, time, place)."""

    residuals: Floats
    positions: Floats
    means: Floats
    deviations: Floats


def sampled(terms: Terms, name: str, coordinates: Coordinates, sample: Sample) -> Floats:
    """Return one field at a sample's points, in the layout of its `series`."""
    values = at_points(values_of(terms, name, coordinates), sample.where)
    (values,) = _parallel.compute(values)
    return sample._replace(values=np.broadcast_to(values, sample.values.shape)).series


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

    # Replicates and levels count as further times.
    positions = coordinates.positions()[sample.where[LEVEL + 1 :]]
    positions = positions.reshape(-1, positions.shape[-1])
    residuals = residuals.reshape(len(residuals), -1, len(positions))
    has_data = ~np.isnan(residuals[0]).all(axis=0) & ~np.isnan(positions[:, 0])
    return _Sample(residuals[..., has_data], positions[has_data], means, deviations)


class _Neighbours(NamedTuple):
    """Some places, and those that predict each; a row may end in `ordering.NONE`."""

    targets: Ints
    neighbours: Ints

    def errors(self, sample: _Sample, length: float, nugget: float) -> tuple[Floats, Floats]:
        """Return the errors on (variable, time, target), and the targets' relative variances.

        A neighbour that has no value counts as being at its mean.
        """
        points = sample.positions[np.column_stack([self.neighbours, self.targets])]
        distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)
        is_used = np.column_stack([self.neighbours != ordering.NONE, np.ones(len(points), bool)])
        matrices = (
            (1 - nugget) * np.exp(-distances / length) * is_used[:, None] * is_used[..., None]
        )
        matrices[:, *np.diag_indices(points.shape[1])] = 1.0
        weights, variances = solve_dense(matrices[:, :-1, :-1], matrices[:, :-1, -1], 1.0)
        rows = np.repeat(np.arange(len(weights)), weights.shape[1])
        matrix = scipy.sparse.csr_array(
            (weights.ravel(), (rows, self.neighbours.clip(0).ravel())),
            shape=(len(weights), len(sample.positions)),
        )
        flat = np.nan_to_num(sample.residuals).reshape(-1, len(sample.positions))
        kriged = (matrix @ flat.T).T.reshape(*sample.residuals.shape[:2], -1)
        return sample.residuals[..., self.targets] - kriged, variances


def _earlier(positions: Floats) -> _Neighbours:
    order = ordering.shuffled(positions)
    targets, neighbours = ordering.earlier_neighbours(positions[order], _NEIGHBOURS)
    return _Neighbours(
        order[targets], np.where(neighbours == ordering.NONE, neighbours, order[neighbours])
    )


def _all_others(positions: Floats) -> _Neighbours:
    targets = np.arange(len(positions))
    _, nearest = scipy.spatial.KDTree(positions).query(positions, np.arange(1, _NEIGHBOURS + 2))
    # A sensor at the same place would give a left-out one away.
    is_beside = (positions[nearest.clip(max=len(positions) - 1)] != positions[:, None]).any(axis=-1)
    return _Neighbours(
        targets, np.where((nearest < len(positions)) & is_beside, nearest, ordering.NONE)
    )


class _Regression(NamedTuple):
    """The whitened variables on (variable, time, target), and the correlation that made them."""

    whitened: Floats
    length: float
    nugget: float


def _slopes(whitened: Floats) -> Floats:
    variables = np.nan_to_num(whitened).reshape(len(whitened), -1)
    products = variables[1:] @ variables.T
    return np.asarray(np.linalg.pinv(products[:, 1:]) @ products[:, 0])


@_parallel.serial_blas()
def _regression(sample: _Sample) -> _Regression:
    """The regression under the correlation with the greatest likelihood."""
    earlier = _earlier(sample.positions)
    stride = math.ceil(sample.residuals[0].size / _MOST_VALUES)
    thinned = sample._replace(residuals=sample.residuals[:, ::stride])
    extent = float(np.linalg.norm(np.ptp(sample.positions, axis=0))) or 1.0

    def score(correlation: tuple[float, float]) -> float:
        errors, variances = earlier.errors(thinned, *correlation)
        whitened = errors / np.sqrt(variances)
        left = whitened[0] - np.tensordot(_slopes(whitened), whitened[1:], 1)
        counts = (~np.isnan(left)).sum(axis=0)
        log_determinant = float(counts @ np.log(variances) / counts.sum())
        return math.log(np.nanmean(left**2) + 1e-300) + log_determinant

    length, nugget = min(
        ((extent * share, each) for share in _RANGES for each in _NUGGETS), key=score
    )
    errors, variances = earlier.errors(sample, length, nugget)
    return _Regression(errors / np.sqrt(variances), length, nugget)


def estimated(terms: Terms, coordinates: Coordinates, sample: Sample, response: Floats) -> Terms:
    """Return the terms with their fields' effects on a sample's response, on (time, place)."""
    if not terms.fields:
        return terms
    taken = _sample_of(terms, coordinates, sample, response)
    effects = np.column_stack([taken.means, taken.deviations, _slopes(_regression(taken).whitened)])
    return dataclasses.replace(terms, fields=dict(zip(terms.fields, effects.tolist(), strict=True)))


def held_out_errors(
    terms: Terms, coordinates: Coordinates, sample: Sample, response: Floats, tried: int
) -> tuple[Floats, Floats]:
    """Return left-out places' squared errors by stretch: without the last `tried` fields, and with.

    Each stretch of the record has the slopes of the others.
    """
    taken = _sample_of(terms, coordinates, sample, response)
    others = _all_others(taken.positions)
    by_stretch = []
    for variables in (len(taken.residuals) - tried, len(taken.residuals)):
        some = taken._replace(residuals=taken.residuals[:variables])
        regression = _regression(some)
        errors, _ = others.errors(some, regression.length, regression.nugget)
        squares = []
        for stretch in np.array_split(np.arange(errors.shape[1]), _FOLDS):
            slopes = _slopes(np.delete(regression.whitened, stretch, axis=1))
            left = errors[0, stretch] - np.tensordot(slopes, errors[1:, stretch], 1)
            squares.append(np.nansum(left**2))
        by_stretch.append(np.array(squares))
    without, with_them = by_stretch
    return without, with_them


def beside_atoms(terms: Terms, coordinates: Coordinates, sample: Sample, plain: Scaling) -> Terms:
    """Return the terms with their fields' shift of a `plain` scaling, which has none of them."""
    low, high = plain.law.thresholds
    scores = plain.law.response(sample.series)
    is_between = (scores >= low) & (scores <= high)
    terms = estimated(terms, coordinates, sample, np.where(is_between, scores, np.nan))

    mean, scale = plain.part(sample.where).parameters()
    effects = [at_points(each, sample.where) for each in _effects(terms, coordinates)]
    effect = sum(_parallel.compute(*effects))
    centre = censoring.centre_for(plain.law.thresholds, mean, scale) + effect
    scores = plain.law.response(sample.values)
    direction = (scores > high).astype(float) - (scores < low)
    columns = np.broadcast_arrays(np.clip(scores, low, high) - centre, scale, direction)
    is_used = ~np.isnan(columns[0]) & (columns[1] > 0)
    stride = math.ceil(is_used.sum() / _MOST_VALUES)
    return dataclasses.replace(terms, shift=_tobit(*(each[is_used][::stride] for each in columns)))


def _tobit(residuals: Floats, scales: Floats, direction: Floats) -> tuple[float, float]:
    """The most likely level, and factor of the scales; `direction` tells which are censored."""
    is_exact = direction == 0

    def deviance(parameters: Floats) -> float:
        level, log_factor = parameters
        z = (residuals - level) / (scales * math.exp(log_factor))
        of_censored = scipy.special.log_ndtr(-(direction * z)[~is_exact]).sum()
        return float(np.sum(z[is_exact] ** 2 / 2 + log_factor) - of_censored) / len(z)

    level, log_factor = scipy.optimize.minimize(deviance, [0.0, 0.0]).x
    return float(level), math.exp(log_factor)
