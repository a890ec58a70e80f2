"""Estimates a scaling from the data, in at most three passes over them."""

import math
from typing import Any, NamedTuple

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Bools, Floats
from xmstou.coordinates import Coordinates
from xmstou.coordinates.slots import even_sample
from xmstou.series import regression
from xmstou.series.regression import Design, Sums
from xmstou.transforms import censoring, marginal
from xmstou.transforms.laws import UNBOUNDED, Law, OfAnomalies, OfValues
from xmstou.transforms.marginal import Marginal
from xmstou.transforms.scaling import Expansion, Scaling
from xmstou.transforms.terms import Terms
from xmstou.transforms.transform import Places, Surface, Transform

_SAMPLE_VALUES, _FEWEST_PLACES = 2**22, 16
_NEAR_BOUND = 4.0  # deviations
_STRONG_PATTERN = 0.5  # of the variance
_FULL = 0.97  # of 1 or 100: the data then reach it, and are a share
_FEWEST_TO_SHOW_A_BOUND = 5000
_THRESHOLD_CLASSES = 12


class Sample(NamedTuple):
    """Whole series at an even sample of places, and the slices of the four axes that pick them."""

    values: Floats
    where: tuple[slice, ...]

    @classmethod
    def of(cls, values: Any) -> "Sample":
        """Read the data, once."""
        where = even_sample(values.shape, max(_SAMPLE_VALUES // values.shape[-4], _FEWEST_PLACES))
        return cls(np.asarray(_parallel.compute(values[where])[0], float), where[-4:])

    @property
    def series(self) -> Floats:
        """The values on (time, place)."""
        return np.moveaxis(self.values, -4, 0).reshape(self.values.shape[-4], -1)


class Estimate(NamedTuple):
    """A scaling on the data's own axes, and the numbers of places that it leaves out."""

    scaling: Scaling
    constant: int
    sparse: int


def first_law(sample: Sample, empirical: bool) -> Law:
    """Return the law of the values themselves, if they have atoms or come near a bound."""
    if not empirical:
        return Law()
    ascending = _ascending(sample.values)
    low, high = bounds = _physical_bounds(ascending)
    found = Marginal.of_sample(ascending, bounds)
    series = np.ma.masked_invalid(sample.series)
    if len(series) == 1:
        series = series.T
    room = np.minimum(series.mean(axis=0) - low, high - series.mean(axis=0))
    near = np.ma.mean(room < _NEAR_BOUND * series.std(axis=0)) > 0.1
    # Under a strong fixed pattern, the values' distribution is that of the pattern.
    scores = np.ma.masked_invalid(found.score(series.filled(np.nan)))
    is_local = scores.mean(axis=0).var() < _STRONG_PATTERN * scores.var()
    return OfValues(found) if found.has_atoms or (near and is_local) else Law()


def estimate(
    values: Any, sample: Sample, law: Law, mean: Design, scale: Design, empirical: bool
) -> Estimate:
    """Fit the mean, then the scale, and then any distribution of the anomalies."""
    frames = values.shape[-4]
    response = law.response(sample.values)
    centre = float(np.nanmean(response))  # sums about it keep their digits
    scaling = Scaling(law, Expansion.constant(centre, frames), Expansion.constant(1.0, frames))
    constant = unknown = np.zeros(math.prod(values.shape[-3:]), bool)
    if _has_terms(mean):
        sums = Sums.of(scaling.apply(_departures, values, float), mean.basis)
        found = _solved(sums, mean)
        found[:, 0] += centre
        scaling = scaling._replace(mean=_expansion(mean, found, values.shape))
        if mean.by_place:
            constant, unknown = sums.constant, (sums.counts > 0) & ~sums.sufficient
    left_out = (constant | unknown).reshape(values.shape[-3:])[sample.where[1:]]
    used = np.where(left_out, np.nan, sample.values)
    deviation = _pooled_scale(scaling.part(sample.where), used) if _has_terms(mean) else None
    if deviation is None:
        deviation = 1.0 if law.has_atoms else float(np.nanstd(response))
    scaling = scaling._replace(scale=Expansion.constant(deviation, frames))

    found = np.full((1, 1), deviation)
    if _has_terms(scale):
        sums = Sums.of(scaling.apply(_sizes, values, float), scale.basis)
        if scale.by_place:
            constant = constant | (sums.sufficient & (sums.squares == 0))
            unknown = unknown | ((sums.counts > 0) & ~sums.sufficient)
        found = _to_root_mean_square(sums.only(~constant), scale)
    if constant.any():
        found = np.where(constant[:, None], 0.0, found)
    scaling = scaling._replace(scale=_expansion(scale, found, values.shape))

    if empirical and not isinstance(law, OfValues):
        anomalies = _ascending(scaling.part(sample.where).anomalies(sample.values))
        bounds = _shown_bounds(ascending := _ascending(sample.values), deviation)
        scaling = scaling._replace(
            law=OfAnomalies(Marginal.of_sample(anomalies, UNBOUNDED), bounds, float(ascending[0]))
        )
    return Estimate(scaling, int(constant.sum()), int(unknown.sum()))


def transform_of(
    scaling: Scaling, mean: Terms, scale: Terms, coordinates: Coordinates
) -> Transform:
    """Return the transform of a scaling that was estimated at these coordinates."""
    return Transform(
        scaling.law,
        Surface(mean, scaling.mean.coefficients, mean.covariates(coordinates), scaling.mean.basis),
        Surface(
            scale, scaling.scale.coefficients, scale.covariates(coordinates), scaling.scale.basis
        ),
        Places.of(coordinates),
    )


def refitted(transform: Transform, values: Any, coordinates: Coordinates) -> Transform:
    """Return the transform with its mean and scale fitted to other values. Its law stays."""
    mean, scale = transform.mean.terms, transform.scale.terms
    if not (mean.names or scale.names):
        return transform
    law = transform.law if isinstance(transform.law, OfValues) else Law()
    found = estimate(
        values, Sample.of(values), law, mean.design(coordinates), scale.design(coordinates), False
    )
    return transform_of(found.scaling._replace(law=transform.law), mean, scale, coordinates)


def link_of(scaling: Scaling, sample: Sample) -> censoring.Link | None:
    """Return what ties do to the variogram; None without atoms."""
    part = scaling.part(sample.where)
    if not isinstance(law := scaling.law, OfValues) or not law.has_atoms:
        return None
    m, s = part.parameters()
    if m.size > 1 or s.size > 1:
        known = ~np.isnan(sample.values + m) & (s > 0)
        every = max(int(known.sum()) // 2**14, 1) | 1
        m, s = (np.broadcast_to(v, known.shape)[known][::every] for v in (m, s))
    pairs = ((np.array(law.thresholds) - law.centre(m, s)[..., None]) / s[..., None]).reshape(-1, 2)
    order = np.argsort(pairs[:, int(math.isinf(law.thresholds[0]))])
    classes = np.array_split(order, min(_THRESHOLD_CLASSES, len(order)))
    return censoring.Link.of(pairs[[own[len(own) // 2] for own in classes]])


def _has_terms(design: Design) -> bool:
    return design.by_place or design.basis.shape[1] > 1 or design.covariates.shape[-1] > 0


def _ascending(values: Floats) -> Floats:
    return np.sort(values[~np.isnan(values)])


def _solved(sums: Sums, design: Design) -> Floats:
    if design.by_place and not (sums.sufficient & ~sums.constant).any():
        raise ValueError(
            f"No place has enough values that vary for {design.basis.shape[1]} coefficients of its "
            "own. Use fewer terms, or leave 'place' out."
        )
    used = (sums.counts > 0).reshape(design.covariates.shape[:-1])
    if np.isnan(design.covariates[used]).any():
        raise ValueError("A covariate is missing at places that have data. Fill it, or drop them.")
    return regression.solve(sums, design)


def _expansion(design: Design, coefficients: Floats, shape: tuple[int, ...]) -> Expansion:
    places = (1, 1, 1) if len(coefficients) == 1 else shape[-3:]
    return Expansion(design.basis, coefficients.reshape(*places, -1))


def _departures(scaling: Scaling, values: Array) -> Floats:
    return scaling.law.response(values.astype(float)) - scaling.mean.values()


def _sizes(scaling: Scaling, values: Array) -> Floats:
    """The absolute residuals. At an atom, the root of their expected square: one step of EM."""
    m, s = scaling.parameters()
    z, sides = scaling.law.latent(values.astype(float), m, s)
    beyond = -sides[(tied := sides != 0)] * z[tied]
    z[tied] = np.sqrt(1 + np.minimum(beyond, 9.0) * censoring.mean_below(beyond))
    return np.asarray(np.abs(z) * s)


def _pooled_scale(scaling: Scaling, values: Floats) -> float:
    """The one scale that gives the residuals their mean square."""
    law, residuals = scaling.law, _departures(scaling, values)
    known: Bools = ~np.isnan(residuals)
    if not (square := float(np.mean(residuals[known] ** 2))) > 1e-24 * np.nanvar(values):
        raise ValueError("The terms of the mean leave nothing of the data. Use fewer of them.")
    if not isinstance(law, OfValues) or not law.has_atoms:
        return math.sqrt(square)
    means = np.broadcast_to(scaling.mean.values(), known.shape)[known]
    means = np.quantile(means[:: max(len(means) // 2**16, 1) | 1], (np.arange(256) + 0.5) / 256)

    def variance(scale: float) -> float:
        centres = law.centre(means, np.array(scale))
        first, second = censoring.moments(law.thresholds, centres, scale)
        return float(np.mean(second - first**2))

    scales = np.geomspace(0.05, 2.0, 24)
    return float(np.interp(square, np.maximum.accumulate(list(map(variance, scales))), scales))


def _to_root_mean_square(sums: Sums, design: Design) -> Floats:
    """Regress the absolute residuals, which outliers sway less than squares; then rescale."""
    found = regression.solve(sums, design)
    every = np.broadcast_to(found, sums.moments.shape)
    fitted, squares = np.einsum("pi,pij,pj->p", every, sums.gram, every), sums.squares
    if design.by_place:
        return np.asarray(found * np.sqrt(squares / np.maximum(fitted, 1e-300))[:, None])
    return np.asarray(found * math.sqrt(squares.sum() / np.nansum(fitted)))


def _physical_bounds(ascending: Floats) -> tuple[float, float]:
    """Zero for data that are never negative, and 1 or 100 for shares that reach it."""
    low, high = float(ascending[0]), float(ascending[-1])
    if (atom := marginal.atom_of(ascending)) is not None:
        low = atom
    whole = next((w for w in (1.0, 100.0) if low >= 0 and _FULL * w <= high <= w), math.inf)
    return 0.0 if low >= 0 else -math.inf, 0.0 if high <= 0 else whole


def _shown_bounds(ascending: Floats, deviation: float) -> tuple[float, float]:
    """Those bounds; or the extremes, where the data stop short, as sea water does at freezing.

    The last thousandth of the values then spans far less than a fading tail's would, both beside
    the hundredth next to it and beside the anomalies' `deviation`.
    """
    bounds = list(_physical_bounds(ascending))
    for side, values in enumerate((ascending, ascending[::-1])):
        end, near, far = values[[0, len(values) // 1000, len(values) // 100]]
        abrupt = abs(near - end) < min(0.2 * abs(far - near), 0.3 * deviation)
        if abrupt and len(values) >= _FEWEST_TO_SHOW_A_BOUND:
            bounds[side] = float(end)
    return bounds[0], bounds[1]
