"""Fits the mean and the scale, in one pass over the data for each.

The mean is the least-squares fit to the law's response. The scale is fitted to the absolute
residuals, which are less sensitive to outliers than their squares. It is then multiplied by a
factor, so that it has the residuals' root mean square.

References
----------
Davidian, M. and Carroll, R. J. (1987). Variance function estimation. Journal of the American
Statistical Association, 82, 1079-1091.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Array, Bools, Floats
from xmstou.coordinates import Coordinates, labelling
from xmstou.series import regression
from xmstou.series.regression import Design, Sums
from xmstou.transforms import anamorphosis, censored_drift, censoring, drift, slope_errors
from xmstou.transforms.anamorphosis import Bounds
from xmstou.transforms.covariate import UnsuitableTermsError
from xmstou.transforms.fitted_terms import FittedPlaces, FittedTerms
from xmstou.transforms.laws import UNBOUNDED, Law
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Expansion, Scaling
from xmstou.transforms.terms import Terms
from xmstou.transforms.transform import Transform

# With atoms, the pooled scale is interpolated between these values, which are 17% apart.
_TRIED_SCALES = np.geomspace(censoring.LEAST_SCALE, censoring.GREATEST_SCALE, 24)


class ScalingEstimate(NamedTuple):
    """A scaling at the data's own points, and which places have no regression of their own."""

    scaling: Scaling
    is_constant: Bools  # on (place,); these never vary, and get a scale of zero
    is_sparse: Bools  # on (place,); these have too few values, and get NaN
    formal_errors: dict[str, Floats]  # of the slopes of a "mean" or a "scale" by place


def estimate(
    values: Any,
    sample: Sample,
    law: Law,
    mean: Design,
    scale: Design,
    places: FittedPlaces,
    declared: Bounds | None,
) -> ScalingEstimate:
    """Fit the mean, then the scale, and then any distribution of the anomalies.

    `values` lie on (replicates..., time, z, y, x), and may be lazy. `declared` are the bounds that
    their labels give, or None if the marginal is not to be fitted.
    """
    frames = values.shape[-4]
    response = law.response(sample.values)
    centre = float(np.nanmean(response))
    level = Expansion.constant(centre, frames)._replace(offset=mean.offset)
    scaling = Scaling(law=law, mean=level, scale=Expansion.constant(1.0, frames))
    is_constant = is_sparse = np.zeros(math.prod(values.shape[-3:]), bool)
    formal_errors = {}

    if mean.has_terms:
        # Sums about the overall mean keep their digits.
        sums = _sums(scaling.apply(_residuals, values, float), mean, places)
        _check_solvable(sums, mean)
        coefficients = regression.solve(sums, mean)
        if mean.by_place:
            is_constant = sums.constant
            is_sparse = sums.sparse
            formal_errors["mean"] = sums.formal_errors(coefficients)
        coefficients[:, 0] += centre
        scaling = scaling._replace(mean=_expansion(mean, coefficients, values.shape))
        unused = (is_constant | is_sparse).reshape(values.shape[-3:])
        used_values = np.where(unused[sample.where[1:]], np.nan, sample.values)
        deviation = _pooled_scale(scaling.part(sample.where), used_values)
    elif law.has_atoms:
        deviation = 1.0  # the thresholds were set for a standard normal
    else:
        deviation = float(np.nanstd(response))
    scaling = scaling._replace(scale=Expansion.constant(deviation, frames))

    coefficients = np.full((1, 1), deviation)
    if scale.has_terms:
        sums = _sums(scaling.apply(_absolute_residuals, values, float), scale, places)
        if scale.by_place:
            is_constant = is_constant | (sums.sufficient & (sums.squares == 0))
            is_sparse = is_sparse | sums.sparse
            formal_errors["scale"] = sums.formal_errors(0.0)  # only their ratios matter
        coefficients = _solve_for_root_mean_square(sums.only(~is_constant), scale)
    if is_constant.any():
        coefficients = np.where(is_constant[:, None], 0.0, coefficients)
    scaling = scaling._replace(scale=_expansion(scale, coefficients, values.shape))

    if declared is not None:
        law = anamorphosis.after_regression(sample, scaling, deviation, declared)
    return ScalingEstimate(scaling._replace(law=law), is_constant, is_sparse, formal_errors)


def with_transform(
    values: Any,
    sample: Sample,
    law: Law,
    mean: Terms,
    scale: Terms,
    coordinates: Coordinates,
    declared: Bounds | None,
) -> tuple[ScalingEstimate, Transform]:
    """Return the `estimate` of these terms at the data's coordinates, and its transform."""
    design = mean.design(coordinates)
    mean = dataclasses.replace(mean, shift=())
    if type(law) is not Law and any(each.is_offset for each in mean.covariates):
        raise UnsuitableTermsError(
            "An offset is added to the values, but the mean of these data is that of their "
            "logarithms or normal scores. Name the covariate without offset(), or pass "
            "marginal='normal'."
        )
    if not law.has_atoms:
        mean = drift.estimated(mean, coordinates, sample, law.response(sample.series))
        design = design._replace(offset=drift.offset(mean, coordinates))
    scale_design = scale.design(coordinates)
    places = FittedPlaces.from_coordinates(coordinates)
    estimated = estimate(values, sample, law, design, scale_design, places, declared)
    scaling = estimated.scaling
    if law.has_atoms and mean.of_kind("drift"):
        mean = censored_drift.estimated(mean, coordinates, sample, scaling)
    return estimated, Transform(
        law=scaling.law,
        mean=FittedTerms(mean, scaling.mean, design.covariates),
        scale=FittedTerms(scale, scaling.scale, scale_design.covariates),
        places=places,
        declared=declared or UNBOUNDED,
    )


def with_errors(
    transform: Transform, estimated: ScalingEstimate, sample: Sample, coordinates: Coordinates
) -> Transform:
    """Return the transform with the errors of its slopes, and with the labels of any by place."""
    for name, fitted in (("mean", transform.mean), ("scale", transform.scale)):
        if not fitted.terms.of_kind("time", "space"):
            continue
        if fitted.terms.by_place and (count := len(fitted.terms.of_kind("time"))):
            formal = estimated.formal_errors[name][:, :count].reshape(*coordinates.shape[1:], -1)
            fitted = dataclasses.replace(fitted, formal_errors=formal)
            numbers = labelling.numbered_places(coordinates)
            transform = dataclasses.replace(transform, place_numbers=numbers)
        scaling = estimated.scaling.part(sample.where)
        if name == "mean":
            level = scaling.mean._replace(
                coefficients=np.nanmean(scaling.mean.coefficients, (0, 1, 2), keepdims=True)
            )
            varying = np.where(scaling.scale.intercepts > 0, sample.values, np.nan)
            response = _residuals(scaling._replace(mean=level), varying)
        else:
            sizes = _absolute_residuals(scaling, sample.values)
            response = sizes * np.sqrt(np.nanmean(sizes**2)) / np.nanmean(sizes)
        fitted = slope_errors.added(fitted, response, sample, sample.positions(coordinates))
        transform = dataclasses.replace(transform, **{name: fitted})  # type: ignore[arg-type]
    return transform


def link_of(scaling: Scaling, sample: Sample, of_occurrence: bool = False) -> censoring.Link | None:
    """Return the link from the field's variogram to that of the censored data; None without atoms.

    In units of the field, the thresholds differ by place and season. The link is their average.
    """
    law = scaling.law
    if not law.has_atoms:
        return None
    scaling = scaling.part(sample.where)
    pairs = np.stack(np.broadcast_arrays(*scaling.law.field_thresholds(*scaling.parameters())), -1)
    if pairs.size > 2:
        known = ~np.isnan(sample.values) & ~np.isnan(pairs[..., 0])
        # The sample leaves over a thousand pairs for each of the medians below.
        pairs = _thinned(np.broadcast_to(pairs, (*known.shape, 2))[known], about=2**14)
    pairs = pairs.reshape(-1, 2)

    lower, upper = pairs.T
    order = np.argsort(lower if math.isfinite(law.thresholds[0]) else upper)
    # Each pair of thresholds costs the link a quadrature. The pairs are therefore sorted into a few
    # classes, and the link is averaged over the medians of those.
    classes = np.array_split(order, min(12, len(order)))
    medians = [members[len(members) // 2] for members in classes]
    return censoring.link(pairs[medians], of_occurrence)


def _sums(residuals: Any, design: Design, places: FittedPlaces) -> Sums:
    """The normal equations. Cells that are one place share theirs, whatever gaps each has."""
    sums = Sums.from_values(residuals, design.basis)
    repeats = places.repeats() if design.by_place else None
    if repeats is None:
        return sums
    is_empty = sums.counts == 0
    known = [np.where(is_empty, np.nan, part.T).T for part in sums]
    return Sums(*(np.nan_to_num(repeats.averaged(part), copy=False) for part in known))


def _check_solvable(sums: Sums, design: Design) -> None:
    if design.by_place and not sums.varying.any():
        raise UnsuitableTermsError(
            f"No place has enough values that vary for {design.basis.shape[-1]} coefficients of "
            "its own. Use fewer terms, or leave 'place' out."
        )
    has_values = (sums.counts > 0).reshape(design.covariates.shape[:-1])
    if np.isnan(design.covariates[has_values]).any(axis=-1).all():
        raise UnsuitableTermsError(
            "No place with data has all the covariates. Fill them, or use fewer."
        )


def _pooled_scale(scaling: Scaling, values: Floats) -> float:
    """The single scale, for all times and places, that gives the residuals their mean square."""
    law = scaling.law
    residuals = _residuals(scaling, values)
    known = ~np.isnan(residuals)
    mean_square = float(np.mean(residuals[known] ** 2))
    # Residuals of under 1e-12 of the deviation are only rounding errors.
    if not mean_square > 1e-24 * np.nanvar(law.response(values)):
        raise UnsuitableTermsError(
            "The terms of the mean leave nothing of the data. Use fewer of them, and no covariate "
            "that is a copy of the data."
        )
    if not law.has_atoms:
        return math.sqrt(mean_square)

    # Tied scores vary less than the field underneath, by an amount that depends on their mean.
    means = np.broadcast_to(scaling.mean.values(), known.shape)[known]
    # Each scale is tried at 256 quantiles of that mean, which stand for all times and places.
    means = np.quantile(_thinned(means, about=2**16), (np.arange(256) + 0.5) / 256)
    variances = []
    for scale in _TRIED_SCALES:
        centres = censoring.centre_for(law.thresholds, means, np.array(scale))
        tied_mean, tied_square = censoring.moments(law.thresholds, centres, scale)
        variances.append(np.mean(tied_square - tied_mean**2))
    return float(np.interp(mean_square, np.maximum.accumulate(variances), _TRIED_SCALES))


def _solve_for_root_mean_square(sums: Sums, design: Design) -> Floats:
    """Regress the absolute residuals, and give the fitted values the residuals' mean square."""
    coefficients = regression.solve(sums, design)
    by_place = np.broadcast_to(coefficients, sums.moments.shape)
    fitted_squares = np.einsum("pi,pij,pj->p", by_place, sums.gram, by_place)
    if design.by_place:
        factors = np.sqrt(sums.squares / np.maximum(fitted_squares, TINY))
        return np.asarray(coefficients * factors[:, None])
    solved = ~np.isnan(fitted_squares)
    factor = math.sqrt(sums.squares[solved].sum() / fitted_squares[solved].sum())
    return np.asarray(coefficients * factor)


def _residuals(scaling: Scaling, values: Array) -> Floats:
    return scaling.law.response(values.astype(float)) - scaling.mean.values()


def _absolute_residuals(scaling: Scaling, values: Array) -> Floats:
    """The sizes of the residuals. A censored one counts as the root of its expected square.

    This is one step of the EM algorithm. Below a threshold `a`, a standard normal has the mean
    square `1 - a φ(a) / Φ(a)`.
    """
    mean, scale = scaling.parameters()
    z, direction, _ = scaling.law.latent(values.astype(float), mean, scale)
    censored = direction != 0
    threshold = -direction[censored] * z[censored]  # mirrored, so that the field lies below it
    mean_square = 1 + np.minimum(threshold, censoring.FAR) * censoring.mean_below(threshold)
    z[censored] = np.sqrt(mean_square)
    return np.asarray(np.abs(z) * scale)


def _expansion(design: Design, coefficients: Floats, shape: tuple[int, ...]) -> Expansion:
    """The expansion with coefficients on (place, term), for values of this shape."""
    places = (1, 1, 1) if len(coefficients) == 1 else shape[-3:]
    return Expansion(design.basis, coefficients.reshape(*places, -1), design.offset)


def _thinned(values: Floats, about: int) -> Floats:
    """Every n-th value. The stride is odd, so it is less likely to fall in step with a grid."""
    stride = max(len(values) // about, 1) | 1
    return values[::stride]
