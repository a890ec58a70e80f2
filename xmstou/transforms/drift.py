"""External drifts: covariates of the mean that vary in both time and space, as radar does.

A drift is as large as the data, so its effect is kept apart from the other terms, as an offset that
may be lazy.

The slopes are those of ordinary least squares, unless held-out points and regions gain from
generalised least squares. They do for a noisy drift. Ordinary least squares credits it with broad
variation that neighbouring data predict just as well, and kriging then inherits its noise. They do
not for a coarse product. Generalised least squares rests on the differences between neighbours,
which such a product hardly resolves, so that slope is too flat. An offset has the slope 1.

References
----------
Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, second edition, Wiley,
section 5.7.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from xmstou import _checks, _choice, _folds, _parallel
from xmstou._choice import Candidate
from xmstou._floats import TINY
from xmstou._types import Bools, Floats
from xmstou.coordinates import TIME, Coordinates
from xmstou.kriging import ordering
from xmstou.transforms import held_out, slope_errors
from xmstou.transforms.covariate import Covariate
from xmstou.transforms.interpolation import ExponentialCorrelation, NearestPlaces, extent_of
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Shift, at_points
from xmstou.transforms.terms import Terms

_NEIGHBOURS = 12
_REGIONS = 8  # few enough to be wide, and enough to tell a gain from chance
_STRETCHES = 5  # of the record, in each of which a region is scored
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
    pairs = [(drift, sampled(drift, coordinates, sample)) for drift in terms.of_kind("drift")]
    pairs = [
        (drift.with_statistics(values[~np.isnan(response)]), values) for drift, values in pairs
    ]
    drifts = [drift for drift, _ in pairs]
    slopes, errors = np.array([(drift.deviation, 0.0) for drift in drifts]).T  # as for offsets
    if fitted := [number for number, drift in enumerate(drifts) if not drift.is_offset]:
        series = variables_of(response, pairs, terms.basis(coordinates), terms.by_place)
        series[1:] /= slopes[fitted, None, None]
        slopes[fitted], errors[fitted] = SpatialRegression(
            series, sample.positions(coordinates)
        ).slopes()
    return terms.with_slopes(drifts, slopes.tolist(), errors)


def variables_of(
    response: Floats,
    columns: Sequence[tuple[Covariate, Floats]],
    basis: Floats,
    by_place: bool,
) -> Floats:
    """Return the variables of a regression on covariates, on (variable, time, place).

    They are the response less any offsets, and the column of each other covariate. What the
    functions of time in the `basis` explain is taken out of each.
    """
    is_offset = np.array([False, *(each.is_offset for each, _ in columns)])
    variables = np.array([response, *(values for _, values in columns)])
    variables[:, np.isnan(variables).any(axis=0)] = np.nan
    variables[0] -= variables[is_offset].sum(axis=0)
    return np.array([held_out.residuals(each, basis, by_place) for each in variables[~is_offset]])


def scores_of(errors: Mapping[Candidate, Floats]) -> dict[Candidate, Floats]:
    """Return the scores by fold for `_choice.choose`, from candidates' `held_out_errors`.

    Errors across a region are much larger than those beside a neighbour. Each of the two kinds is
    therefore taken as a share of its total, so that both count alike.
    """
    totals = np.sum(list(errors.values()), axis=(0, 2))[:, None] + TINY
    return {candidate: np.sum(each / totals, axis=0) for candidate, each in errors.items()}


class SpatialRegression:
    """The regression of one variable on others, with errors that are correlated in space.

    For generalised least squares, the places are put in a random order, and each is kriged from its
    nearest earlier ones, as in Vecchia's likelihood. The standardised kriging errors are nearly
    independent, so ordinary least squares applies to them. Different times count as independent.
    """

    def __init__(self, series: Floats, positions: Floats) -> None:
        """Take variables that each lie like a sample's `series`, with the response first."""
        by_place = series.reshape(len(series), -1, len(positions))
        self._has_data = ~np.isnan(by_place[0]).all(axis=0) & ~np.isnan(positions[:, 0])
        self.variables = self.at_places(series)
        self._thinned = self.variables[:, :: math.ceil(self.variables[0].size / MOST_VALUES)]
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

    def slopes(self) -> tuple[Floats, Floats]:
        """Return the slopes of the kind that is preferred, and their standard errors."""
        if self.prefers_ordinary():
            # In the tree's order, the blocks of the jackknife are compact regions.
            variables = self.variables[..., scipy.spatial.KDTree(self._points, leafsize=1).indices]
        else:
            variables, _ = self._whitened(self.variables, self._correlation)
        slopes = _slopes(variables)
        return slopes, slope_errors.of_whitened(variables[1:], _unexplained(variables, slopes))

    def prefers_ordinary(self) -> bool:
        """Tell whether generalised slopes fail to beat the ordinary ones by more than chance."""
        errors = {is_ordinary: self.held_out_errors(is_ordinary) for is_ordinary in (True, False)}
        return _choice.choose(scores_of(errors))

    def held_out_errors(self, is_ordinary: bool) -> Floats:
        """Return sums of squared errors on (2, fold), for ordinary or for generalised slopes.

        Each region is predicted with the level and the slopes of the others. In the first row its
        places are kriged from all other places, as targets among the data will be. In the second
        they are kriged from the other regions alone, as targets far from the data will be.
        """
        whitened, _ = self._whitened(self._thinned, self._correlation)
        squares = np.zeros((2, *self._thinned.shape[1:]))
        for fold, weights in self._regions:
            level = np.nanmean(self._thinned[..., fold.training], axis=(1, 2), keepdims=True)
            centred = self._thinned - level
            training = fold.training if is_ordinary else fold.training[self._targets]
            slopes = _slopes((centred if is_ordinary else whitened)[..., training])
            residuals = _unexplained(centred, slopes)
            kriged = np.array([_kriged(residuals, each) for each in weights])
            squares[..., fold.held_out] = (residuals[:, fold.held_out] - kriged) ** 2
        return self.by_fold(squares)

    def by_fold(self, scores: Floats) -> Floats:
        """Sum scores on (..., time, place with data) over each region in each stretch of time."""
        regions = [fold.held_out for fold, _ in self._regions] or [np.ones(len(self._points), bool)]
        stretches = np.array_split(np.nan_to_num(scores) @ np.transpose(regions), _STRETCHES, -2)
        return np.concatenate([each.sum(axis=-2) for each in stretches], axis=-1)

    @functools.cached_property
    def _regions(self) -> list[tuple[_folds.Fold, list[scipy.sparse.csr_array]]]:
        """Each region, with its weights of all other places and its weights of other regions."""
        regions = []
        for fold in _folds.regions(self._points, _REGIONS):
            others = np.flatnonzero(fold.training)
            ranks = np.arange(1, min(_NEIGHBOURS, len(others)) + 1)
            tree = scipy.spatial.KDTree(self._points[others])
            distances, indices = tree.query(self._points[fold.held_out], ranks)
            nearest = NearestPlaces(self._points, distances, others[indices])
            far, _ = nearest.only(distances > 0).weights(self._correlation)
            regions.append((fold, [self._weights_of_others[0][fold.held_out], far]))
        return regions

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

        def deviance(correlation: ExponentialCorrelation) -> float:
            whitened, variances = self._whitened(self._thinned, correlation)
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
    sizes = np.sqrt(products[:, 1:].diagonal()) + TINY  # so that no unit hides a variable
    correlations = products[:, 1:] / sizes / sizes[:, None]
    return np.asarray(np.linalg.pinv(correlations, rcond=1e-10) @ (products[:, 0] / sizes) / sizes)


def _unexplained(variables: Floats, slopes: Floats) -> Floats:
    return np.asarray(variables[0] - np.tensordot(slopes, variables[1:], 1))
