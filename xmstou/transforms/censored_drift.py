"""An external drift for data with atoms, as radar is for rain: it moves the censored normal.

All else is fitted without it, since the variogram's link needs thresholds that neighbours share.
The values between the atoms give the direction of the slopes, and left-out places their size. The
level and the scale then come from the censored likelihood.

References
----------
Tobin (1958), Estimation of relationships for limited dependent variables, Econometrica 26, 24-36.
"""

import dataclasses
import math

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates import Coordinates
from xmstou.transforms import between_places, drift
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import Scaling, Shift, at_points
from xmstou.transforms.terms import Terms

# Leaving out the censored values flattens a slope, by a factor that depends on how many they are.
_FACTORS = 2 ** np.arange(-1, 2.25, 0.5)
_MOST_VALUES = 2**17  # they settle three numbers


def estimated(terms: Terms, coordinates: Coordinates, sample: Sample, plain: Scaling) -> Terms:
    """Return the terms with their fields' shift of a `plain` scaling, which has none of them."""
    low, high = plain.law.thresholds
    scores = plain.law.response(sample.series)
    is_between = (scores >= low) & (scores <= high)
    terms = drift.estimated(terms, coordinates, sample, np.where(is_between, scores, np.nan))

    frames = slice(None, None, math.ceil(sample.values.size / _MOST_VALUES))
    sample = Sample(sample.values[..., frames, :, :, :], (frames, *sample.where[1:]))
    effects = [at_points(each, sample.where) for each in drift.effects(terms, coordinates)]
    effect = np.asarray(sum(_parallel.compute(*effects)))
    left_out = _LeftOut(plain.part(sample.where), coordinates, sample)
    plain_variance = left_out.error_variance(None)

    def attempt(factor: float) -> tuple[float, float, tuple[float, float, float]]:
        level, share = left_out.tobit(factor * effect)
        shift = Shift(level + factor * effect, share)
        # What a covariate leaves is rougher than the plain field, whose correlation kriging takes.
        unforeseen = max(left_out.error_variance(shift) - plain_variance, 0.0)
        error = left_out.squared_error(shift._replace(error_variance=unforeseen))
        return error, factor, (level, share, unforeseen)

    _, factor, shift = min(map(attempt, _FACTORS.tolist()))
    fields = {name: (*moments, slope * factor) for name, (*moments, slope) in terms.fields.items()}
    return dataclasses.replace(terms, fields=fields, shift=shift)


class _LeftOut:
    """A sample under its plain scaling, whose places can be predicted from each other."""

    def __init__(self, plain: Scaling, coordinates: Coordinates, sample: Sample) -> None:
        self._plain = plain
        self._coordinates = coordinates
        self._sample = sample
        anomalies = self._series(plain.law.anomalies(sample.values, *plain.parameters()))
        self._correlation = between_places.regression(anomalies)
        self._others = between_places.all_others(anomalies.positions)

    def _series(self, *variables: Floats) -> between_places.Series:
        shape = self._sample.values.shape
        laid_out = [Sample(np.broadcast_to(each, shape), ()).series for each in variables]
        return between_places.series_of(np.array(laid_out), self._coordinates, self._sample)

    def tobit(self, effect: Floats) -> tuple[float, float]:
        """Return the most likely level beside an effect, and the share of the scale."""
        law = self._plain.law
        mean, scale = self._plain.parameters()
        z, direction = law.latent(self._sample.values, mean, scale)
        residuals, scales, direction = np.broadcast_arrays(z * scale - effect, scale, direction)
        is_used = ~np.isnan(residuals)
        return _tobit(residuals[is_used], scales[is_used], direction[is_used])

    def squared_error(self, shift: Shift) -> float:
        """Return the mean over left-out places, in the data's unit."""
        kriged, spread, values, mean, scale = self._predicted(shift)
        spread = np.sqrt(spread**2 + shift.error_variance)
        estimates, _ = self._plain.law.moments(kriged, spread, mean, scale)
        return float(np.nanmean((estimates - values) ** 2))

    def error_variance(self, shift: Shift | None) -> float:
        """Return that of the field at left-out places, by the censored likelihood."""
        kriged, spread, values, mean, scale = self._predicted(shift)
        z, direction = self._plain.law.latent(values, mean, scale)
        is_used = ~np.isnan(z - kriged)
        _, factor = _tobit((z - kriged)[is_used], spread[is_used], direction[is_used])
        return factor**2 * float(np.mean(spread[is_used] ** 2))

    def _predicted(self, shift: Shift | None) -> list[Floats]:
        """The field from the other places and its spread; the values, the mean and the scale."""
        values = self._sample.values
        mean, scale = self._plain._replace(shift=shift).parameters()
        series = self._series(self._plain.law.anomalies(values, mean, scale), values, mean, scale)
        anomalies, *others = series.residuals
        (errors,), variances = self._others.errors(
            series._replace(residuals=anomalies[None]),
            self._correlation.length,
            self._correlation.nugget,
        )
        return [anomalies - errors, np.broadcast_to(np.sqrt(variances), errors.shape), *others]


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
