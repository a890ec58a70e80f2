"""The covariance of a field: the one evaluator that every layer above calls.

With `ρ` the kernel's correlation in scaled space, `v` the advection, `w` the footprint's weights
for its shifts `(s, u)` in space and time, and `σ²` the variance before smoothing::

    C(h, τ) = σ² Σ w ρ(|h + s - v (τ + u)|, |τ + u|) + noise(τ) [h = 0]

The noise is the nugget at `τ = 0`, plus any site noise.
"""

from collections.abc import Sequence

import numpy as np

from xmstou._types import Floats
from xmstou.model.ambits.base import Metric
from xmstou.model.correlation import Correlation
from xmstou.model.site_noise import SiteNoise
from xmstou.model.smoothing import Filter, Smoothing


def unsmoothed(
    correlation: Correlation, metric: Metric, velocity: Floats, lags: Floats
) -> tuple[Floats, Floats]:
    """Return `ρ` and `1 - ρ` for lags on (time and each space axis, lag)."""
    moving = lags[1:] - np.outer(velocity, lags[0]) if velocity.any() else lags[1:]
    return correlation(metric.length(moving), np.abs(lags[0]))


class Covariance:
    """A field's covariance and semivariance. Lags lie on (time and each space axis, lag).

    Under a footprint, lags that are not whole steps of its grid cost a sum over all its shifts.
    With `interpolate` they come from a spline through the whole steps, which is quick and positive
    definite. The two differ by the grid's aliasing: a few percent, if a step is the field's scale.
    """

    def __init__(
        self,
        correlation: Correlation,
        metric: Metric,
        velocity: Floats,
        filters: Sequence[Filter],
        sill: float,
        nugget: float,
        site_noise: SiteNoise | None,
    ) -> None:
        self._sill, self._nugget, self._site_noise = sill, nugget, site_noise
        self._correlation, self.filters = correlation, filters
        self._smoothed = Smoothing(
            lambda lags: unsmoothed(correlation, metric, velocity, lags), filters
        )

    def __call__(self, lags: Floats, interpolate: bool = False) -> Floats:
        """Return the covariance."""
        values = self._sill * self._smoothed(lags, interpolate)[0]
        if self._site_noise:
            values += self._site_noise.at(lags)
        return np.asarray(values + self._nugget * ~lags.any(axis=0)) if self._nugget else values

    def in_space_of(self, metric: Metric, filters: Sequence[Filter]) -> "Covariance":
        """Return the same kernel at rest under another metric and footprint."""
        at_rest, noise = np.zeros(len(metric.scales)), (self._nugget, self._site_noise)
        return Covariance(self._correlation, metric, at_rest, filters, self._sill, *noise)

    def semivariance(self, lags: Floats) -> Floats:
        """Return the variance less the covariance, without the cancellation of that difference."""
        at_zero = self._smoothed(np.zeros((len(lags), 1)))[1]
        values = self._sill * (self._smoothed(lags)[1] - at_zero) + self._nugget
        if self._site_noise:
            values += self._site_noise.variance - self._site_noise.at(lags)
        return np.where(lags.any(axis=0), values, 0.0)
