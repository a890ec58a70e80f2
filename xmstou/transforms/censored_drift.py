"""An external drift for data with atoms, as radar is for rain. It shifts the censored normal.

The rest of the transform is fitted without the drifts, because the link of the variogram assumes
that neighbouring points have the same thresholds. The shift is then fitted in three steps:

1. The values between the atoms give the ratios of the drifts' slopes, as in `drift`.
2. For each of several common factors of those slopes, the censored (Tobit) likelihood gives the
   level of the shift and the share of the scale that is left.
3. Left-out places choose the factor, by the rule of `_choice`.

References
----------
Tobin (1958), Estimation of relationships for limited dependent variables, Econometrica 26, 24-36.
"""

import dataclasses
import math

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._choice import choose
from xmstou._types import Floats
from xmstou.coordinates import Coordinates
from xmstou.transforms import drift
from xmstou.transforms.laws import Law
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Scaling, Shift, at_points
from xmstou.transforms.terms import Terms

# Leaving out the censored values flattens the slopes, by a factor that depends on their number.
# The factor 1 comes first, since any other must gain over it.
_FACTORS = [2 ** (power / 2) for power in (0, -2, -1, 1, 2, 3, 4)]


def estimated(terms: Terms, coordinates: Coordinates, sample: Sample, plain: Scaling) -> Terms:
    """Return the terms with their drifts fitted. The `plain` scaling was fitted without drifts."""
    law = plain.law
    low, high = law.thresholds
    response = law.response(sample.series)
    is_between = (response >= low) & (response <= high)
    terms = drift.estimated(terms, coordinates, sample, np.where(is_between, response, np.nan))

    frames = slice(None, None, math.ceil(sample.values.size / drift.MOST_VALUES))
    sample = Sample(sample.values[..., frames, :, :, :], (frames, *sample.where[1:]))
    plain = plain.part(sample.where)
    effects = [at_points(each, sample.where) for each in drift.effects(terms, coordinates)]
    effect = np.asarray(sum(_parallel.compute(*effects)))
    mean, scale = plain.parameters()
    z, censoring, _ = law.latent(sample.values, mean, scale)
    anomalies = sample.as_series(law.anomalies(sample.values, mean, scale))
    regression = drift.SpatialRegression(anomalies[None], sample.positions(coordinates))

    def left_out(shift: Shift | None) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The field kriged from the other places, and its spread; the values, mean and scale."""
        parameters = plain._replace(shift=shift).parameters()
        arrays = law.anomalies(sample.values, *parameters), sample.values, *parameters
        series = np.array([sample.as_series(each) for each in arrays])
        field, values, means, scales = regression.at_places(series)
        errors, variances = regression.left_out_errors(field)
        spread = np.broadcast_to(np.sqrt(variances), errors.shape)
        return field - errors, spread, values, means, scales

    plain_variance = _error_variance(law, *left_out(None))
    scores, shifts = {}, {}
    for factor in _FACTORS:
        level, share = _tobit(z * scale - factor * effect, scale, censoring)
        kriged, spread, values, means, scales = left_out(Shift(level + factor * effect, share))
        # Kriging uses the correlation of the plain field. The residuals of the drift are rougher,
        # so their errors are larger than kriging expects.
        variance = _error_variance(law, kriged, spread, values, means, scales)
        added_variance = max(variance - plain_variance, 0.0)
        estimates, _ = law.moments(kriged, np.sqrt(spread**2 + added_variance), means, scales)
        scores[factor] = regression.by_fold((estimates - values) ** 2)
        shifts[factor] = level, share, added_variance

    factor = choose(scores)
    covariates = terms.of_kind("drift")
    terms = terms.with_slopes(covariates, [factor * each.slope for each in covariates])
    return dataclasses.replace(terms, shift=shifts[factor])


def _error_variance(
    law: Law, kriged: Floats, spread: Floats, values: Floats, mean: Floats, scale: Floats
) -> float:
    """The variance of the errors in the kriged field, by the censored likelihood."""
    z, censoring, _ = law.latent(values, mean, scale)
    _, factor = _tobit(z - kriged, spread, censoring)
    return factor**2 * float(np.mean(spread**2, where=~np.isnan(z - kriged)))


def _tobit(residuals: Floats, scales: Floats, censoring: Floats) -> tuple[float, float]:
    """The most likely mean of normal residuals, and the most likely factor of their scales.

    Where `censoring` is -1 or 1, the true residual lies below or above the given one.
    """
    is_known = ~np.isnan(residuals)
    residuals, scales, censoring = (
        each[is_known] for each in np.broadcast_arrays(residuals, scales, censoring)
    )
    is_exact = censoring == 0

    def deviance(parameters: Floats) -> float:
        level, log_factor = parameters
        z = (residuals - level) / (scales * math.exp(log_factor))
        of_censored = scipy.special.log_ndtr(-(censoring * z)[~is_exact]).sum()
        return float(np.sum(z[is_exact] ** 2 / 2 + log_factor) - of_censored) / len(z)

    level, log_factor = scipy.optimize.minimize(deviance, [0.0, 0.0]).x
    return float(level), math.exp(log_factor)
