"""External drifts: covariates of the mean that vary in both time and space, as radar does.

A drift is as large as the data, so its effect is kept apart from the other terms, as an offset that
may be lazy.

The slopes are fitted by generalised least squares. Ordinary least squares would credit a drift with
all the broad variation that neighbouring data predict just as well, and kriging would then inherit
the drift's noise.

References
----------
Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, second edition, Wiley,
section 5.7.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy

from xmstou import _checks, _folds, _parallel
from xmstou._floats import TINY
from xmstou._types import Bools, Floats
from xmstou.coordinates import TIME, Coordinates
from xmstou.kriging import ordering
from xmstou.transforms import held_out, slope_errors
from xmstou.transforms.covariate import Covariate
from xmstou.transforms.interpolation import ExponentialCorrelation, NearestPlaces, extent_of
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Shift, at_points
from xmstou.transforms.terms import Terms, UnsuitableTermsError

_NEIGHBOURS = 12
MOST_VALUES = 2**17  # of the sample; enough to settle a few parameters


def effects(terms: Terms, coordinates: Coordinates) -> list[Any]:
    """Return what each drift adds to the mean; NaN where the drift is missing."""
    return [
        (drift.values(coordinates) - drift.mean) * (drift.slope / drift.deviation)
        for drift in terms.of_kind("drift")
    ]


def offset(terms: Terms, coordinates: Coordinates) -> Any:
    """Return the drifts' summed effect on data without atoms, or None. A missing drift adds 0."""
    if terms.shift or not terms.of_kind("drift"):
        return None
    return sum(np.where(np.isnan(each), 0.0, each) for each in effects(terms, coordinates))


def shift(terms: Terms, coordinates: Coordinates) -> Shift | None:
    """Return the drifts' effect on data with atoms, or None."""
    if not (terms.shift and terms.of_kind("drift")):
        return None
    level, share_of_scale, error_variance = terms.shift
    return Shift(level + sum(effects(terms, coordinates)), share_of_scale, error_variance)


def missing_variance(terms: Terms, coordinates: Coordinates) -> Any:
    """Return the variance of the drifts' effects where they are missing, and warn; or None."""
    variances = []
    for drift in terms.of_kind("drift"):
        is_missing = np.isnan(drift.values(coordinates))
        if not hasattr(is_missing, "dask"):
            share = _share_of_points(is_missing, coordinates)
            if not share:
                continue
            is_given = drift.source_in(coordinates) in coordinates.labels.variables
            remedy = "Fill its gaps" if is_given else "Pass it in covariates="
            _checks.warn(
                f"The fit has the covariate {drift.source!r}, which is missing at {share:.2%} of "
                "these points. There the mean does without it, and has a larger error. "
                f"{remedy}, for all these times and places."
            )
        variances.append(is_missing * drift.slope**2)
    return sum(variances[1:], variances[0]) if variances else None


def _share_of_points(is_chosen: Bools, coordinates: Coordinates) -> float:
    """The share that is chosen of the points that have a time and a position."""
    if is_chosen.all() or not is_chosen.any():  # then the positions need not be listed
        return float(is_chosen.any())
    is_placed = ~np.isnan(coordinates.maps[..., 0])
    exists = (coordinates.index[TIME] >= 0)[:, None, None, None] & is_placed
    return float((is_chosen & exists).sum() / (np.ones_like(is_chosen) & exists).sum())


def sampled(drift: Covariate, coordinates: Coordinates, sample: Sample) -> Floats:
    """Return a drift at a sample's points, in the layout of the sample's `series`."""
    (values,) = _parallel.compute(at_points(drift.values(coordinates), sample.where))
    return sample.as_series(values)


def estimated(terms: Terms, coordinates: Coordinates, sample: Sample, response: Floats) -> Terms:
    """Return the terms with their drifts fitted to a sample's response, on (time, place)."""
    if not terms.of_kind("drift"):
        return terms
    drifts, residuals = _standardised(terms, coordinates, sample, response)
    whitened = SpatialRegression(residuals, sample.positions(coordinates)).whitened()
    slopes = _slopes(whitened)
    errors = slope_errors.of_whitened(whitened[1:], _unexplained(whitened, slopes))
    return terms.with_slopes(drifts, slopes.tolist(), errors)


def held_out_errors(
    terms: Terms, coordinates: Coordinates, sample: Sample, response: Floats, tried: int
) -> tuple[float, float]:
    """Return the sum of left-out places' squared errors, without the last `tried` drifts and with.

    The record is cut into blocks of time. Each is predicted with the slopes of the other blocks.
    """
    _, residuals = _standardised(terms, coordinates, sample, response)

    def squared_error(variables: Floats) -> float:
        regression = SpatialRegression(variables, sample.positions(coordinates))
        whitened = regression.whitened()
        errors, _ = regression.left_out_errors(regression.variables)
        total = 0.0
        for fold in _folds.blocks(errors.shape[1], count=5):
            slopes = _slopes(whitened[:, fold.training])
            total += float(np.nansum(_unexplained(errors[:, fold.held_out], slopes) ** 2))
        return total

    return squared_error(residuals[:-tried]), squared_error(residuals)


def _standardised(
    terms: Terms, coordinates: Coordinates, sample: Sample, response: Floats
) -> tuple[list[Covariate], Floats]:
    """The drifts with their statistics, and the variables of their regression.

    The variables lie on (variable, time, place). They are the response and each standardised drift,
    less what the other terms explain of each.
    """
    drifts = []
    columns = [response]
    for drift in terms.of_kind("drift"):
        values = sampled(drift, coordinates, sample)
        known = values[~np.isnan(values + response)]
        if not known.size or not np.ptp(known):
            fault = "does not vary" if known.size else "has no values"
            raise UnsuitableTermsError(
                f"The covariate {drift.name!r} {fault} at the data's times and places. Check its "
                "labels, or leave it out."
            )
        mean = float(known.mean())
        deviation = float(known.std())
        drifts.append(dataclasses.replace(drift, mean=mean, deviation=deviation))
        columns.append((values - mean) / deviation)
    variables = np.array(columns)
    variables[:, np.isnan(variables).any(axis=0)] = np.nan
    basis = terms.basis(coordinates)
    return drifts, np.array([held_out.residuals(each, basis, terms.by_place) for each in variables])


class SpatialRegression:
    """Generalised least squares of one variable on others, with errors correlated in space.

    The places are put in a random order, and each is kriged from its nearest earlier ones, as in
    Vecchia's likelihood. The standardised kriging errors are nearly independent, so ordinary least
    squares applies to them. Different times count as independent.
    """

    def __init__(self, series: Floats, positions: Floats) -> None:
        """Take variables that each lie like a sample's `series`, with the response first."""
        by_place = series.reshape(len(series), -1, len(positions))
        self._has_data = ~np.isnan(by_place[0]).all(axis=0) & ~np.isnan(positions[:, 0])
        self.variables = self.at_places(series)
        self._points = positions[self._has_data]

        order = ordering.shuffled(self._points)
        targets, earlier = ordering.earlier_neighbours(self._points[order], _NEIGHBOURS)
        self._targets = order[targets]
        indices = order[earlier]
        lags = self._points[indices] - self._points[self._targets, None]
        nearest = NearestPlaces(self._points, np.linalg.norm(lags, axis=-1), indices)
        self._earlier = nearest.only(earlier != ordering.NONE)

    def at_places(self, series: Floats) -> Floats:
        """Return variables on (variable, time, place with data). Replicates count as times."""
        return series.reshape(len(series), -1, len(self._has_data))[..., self._has_data]

    def whitened(self) -> Floats:
        """Return the variables' standardised kriging errors, on (variable, time, place)."""
        return self._whitened(self.variables, self._correlation)[0]

    def left_out_errors(self, variables: Floats) -> tuple[Floats, Floats]:
        """Return the errors of kriging each place from the rest, and variances for a sill of 1."""
        weights, variances = self._weights_of_others
        return variables - _kriged(variables, weights), variances

    @functools.cached_property
    def _weights_of_others(self) -> tuple[scipy.sparse.csr_array, Floats]:
        tree = scipy.spatial.KDTree(self._points)
        nearest = NearestPlaces.of_known(tree, np.arange(tree.n), _NEIGHBOURS)
        # Another sensor at the same place would give the left-out value away.
        return nearest.only(nearest.distances > 0).weights(self._correlation)

    def _whitened(
        self, variables: Floats, correlation: ExponentialCorrelation
    ) -> tuple[Floats, Floats]:
        """The standardised errors, and the kriging variances by which they were standardised."""
        weights, variances = self._earlier.weights(correlation)
        errors = variables[..., self._targets] - _kriged(variables, weights)
        return errors / np.sqrt(variances), variances

    @functools.cached_property
    @_parallel.serial_blas()
    def _correlation(self) -> ExponentialCorrelation:
        """The range and the nugget with the greatest likelihood, at the best slopes and sill."""
        thinned = self.variables[:, :: math.ceil(self.variables[0].size / MOST_VALUES)]

        def deviance(correlation: ExponentialCorrelation) -> float:
            whitened, variances = self._whitened(thinned, correlation)
            residuals = _unexplained(whitened, _slopes(whitened))
            counts = (~np.isnan(residuals)).sum(axis=0)
            log_determinant = float(counts @ np.log(variances) / counts.sum())
            return math.log(np.nanmean(residuals**2) + TINY) + log_determinant

        extent = extent_of(self._points)
        candidates = [
            ExponentialCorrelation(extent * share, nugget)
            for share in (0.03, 0.1, 0.3, 1.0, 3.0)  # of the extent of the places
            for nugget in (0.01, 0.1, 0.3, 0.6, 1.0)  # as a share of the variance
        ]
        return min(candidates, key=deviance)


def _kriged(variables: Floats, weights: scipy.sparse.csr_array) -> Floats:
    """Apply weights along the last axis. A neighbour without a value counts as at its mean, 0."""
    rows = np.nan_to_num(variables).reshape(-1, variables.shape[-1])
    return np.asarray((weights @ rows.T).T.reshape(*variables.shape[:-1], -1))


def _slopes(whitened: Floats) -> Floats:
    """The least-squares slopes of the first variable on the others."""
    variables = np.nan_to_num(whitened).reshape(len(whitened), -1)
    products = variables[1:] @ variables.T
    return np.asarray(np.linalg.pinv(products[:, 1:]) @ products[:, 0])


def _unexplained(variables: Floats, slopes: Floats) -> Floats:
    return np.asarray(variables[0] - np.tensordot(slopes, variables[1:], 1))
