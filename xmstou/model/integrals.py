"""Integrals of a field's kernel over its ambit set: volumes, and the correlation.

All lengths are in the scaled space that `Metric` describes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Floats, Ints
from xmstou.model.ambits import AmbitSet
from xmstou.model.quadrature import integrate
from xmstou.model.rates import RateLaw
from xmstou.model.rates.base import LaplaceTransform, WeightedRates

# The greatest age that counts, in decay times of the slowest rate: exp(-600) is still a float.
_OLDEST = 600.0
# The age at which two ambit sets first overlap is sought between exp(-200) and exp(200), which is
# wide enough for any unit of time.
_LOG_AGE_RANGE = 200.0


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """A jump's effect at each age: `sum(weights * exp(-multiples * rate * age))` on the ambit.

    This is the kernel of the field's stochastic integral, and not a compiled loop. An MSTOU field
    has one term and a random rate; a CAR field has several and a fixed rate.

    References
    ----------
    Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
    spatio-temporal Ornstein-Uhlenbeck processes".
    """

    ndim: int
    rate: RateLaw
    ambit: AmbitSet
    weights: tuple[float, ...] = (1.0,)
    multiples: tuple[float, ...] = (1.0,)

    @property
    def order(self) -> float:
        """The power of `1 / rate` with which a slow jump's share in every cumulant grows."""
        return self.ambit.growth * self.ndim + 1

    @property
    def has_formula(self) -> bool:
        """Whether the correlation needs no quadrature over ages."""
        return self._is_exponential and self.ambit.has_formula

    @property
    def is_elementary(self) -> bool:
        """Whether the correlation has a formula without any sum, which is as quick as a table."""
        return (
            self.has_formula and self.ndim % 2 == 1 and not isinstance(self._tilted, WeightedRates)
        )

    @property
    def _is_exponential(self) -> bool:
        return len(self.weights) == 1

    @functools.cached_property
    def _tilted(self) -> LaplaceTransform:
        """The rate law, with each rate weighted by its share in the variance."""
        _, law = self.rate.tilted(self.order)
        return law

    @functools.cached_property
    def _slowest_rate(self) -> float:
        return float(self.rate.nodes(0.0).rates.min())

    def check_existence(self) -> None:
        """Refuse a kernel whose integral diverges.

        If the radius grows as a power, the integral is finite just when `E[rate**-order]` is.
        """
        if math.isfinite(self.rate.tail_index):
            if self.rate.tail_index <= self.order:
                condition = self.rate.existence_condition(self.order)
                raise ValueError(f"This field does not exist: {condition}.")
        elif math.isinf(self.order) and not self._decay_outruns_growth():
            raise ValueError(
                "This field does not exist: g(age)**d * exp(-rate * age) must die away, "
                "but g grows too fast. Use a slower g or faster rates."
            )

    def _decay_outruns_growth(self) -> bool:
        """Tell whether the integrand dies away, for a radius that grows faster than any power."""
        ages = np.array([0.5, 1.0]) * _OLDEST / self._slowest_rate
        log_integrand = self.ambit.log_section(ages, self.ndim) + self._log_mean_decay(1, ages)
        halfway, oldest = log_integrand
        # After a fall by exp(-30) = 1e-13, what lies beyond the oldest age cannot matter.
        return bool(np.isfinite(oldest) and oldest < halfway - 30)

    def decay(self, scaled_age: Floats) -> Floats:
        """Return the effect of a unit jump when `rate * age` is `scaled_age`."""
        terms = np.exp(-np.multiply.outer(scaled_age, self.multiples))
        return np.maximum(terms @ self.weights, 0.0)  # terms that cancel may round below zero

    def volume(self, order: int) -> float:
        """Return the integral of the kernel's `order`-th power.

        It turns the Lévy seed's cumulant of the order `n` into the field's. With `V(w)` the
        volume of the ambit's cross-section at the age `w`, it is `∫ V(w) E[decay(rate w)**n] dw`.
        """
        if self._is_exponential:
            log_volume = self.ambit.exact_log_volume(self.rate, self.ndim, order)
            if log_volume is not None:
                return math.exp(log_volume)
        return self.volume_where(order, np.ones_like)

    def volume_where(
        self, order: int, share: Callable[[Floats], Floats], youngest: float = 0.0
    ) -> float:
        """Return `volume` over the ages from `youngest`, and a `share` of each cross-section."""

        def log_density(_: Ints, age: Floats) -> Floats:
            with np.errstate(divide="ignore"):
                return np.log(share(age)) + self._log_mean_decay(order, age)

        integrals = self._over_ages(log_density, youngest=np.array([youngest]), lag=np.zeros(1))
        return float(integrals[0])

    def log_volume_beyond(self, order: int, rates: Floats, scaled_age: float) -> Floats:
        """Return the log of `volume` for each rate alone, over the ages past `scaled_age / rate`.

        With `x = order * (rate * age - scaled_age)`, the integrand falls about as `exp(-x)`, which
        suits Gauss-Laguerre quadrature.
        """
        x, weights = _laguerre_rule()
        scaled_ages = scaled_age + x / order
        log_sections = self.ambit.log_section(scaled_ages / rates[:, None], self.ndim)
        log_integrand = log_sections + order * np.log(self.decay(scaled_ages))
        log_terms = log_integrand + x + np.log(weights / order)  # the weights hold an exp(-x)
        return np.asarray(scipy.special.logsumexp(log_terms, axis=1) - np.log(rates))

    @functools.cached_property
    def shares(self) -> tuple[WeightedRates, Floats]:
        """Quadrature nodes of the rate law, and about what share of the variance each has."""
        nodes = self.rate.nodes(self.order)
        log_shares = nodes.log_weights + self.log_volume_beyond(2, nodes.rates, 0.0)
        return nodes, scipy.special.softmax(log_shares)

    def correlation(
        self, distance: Floats, lag: Floats, coarse: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the correlation and its complement, for flat arrays of non-negative lags.

        Two points covary through the jumps that reach both. Let `g` be the radius, `lens` the
        volume that two balls share, and `M` the Laplace transform of the rates. Over the ages `w`::

            correlation = ∫ lens(g(w), g(w + lag), distance) M(2 w + lag) dw / volume(2)

        For a kernel of several terms, the product of the decays at `w` and `w + lag` replaces `M`.
        If `coarse`, a relative error of 1e-4 will do.
        """
        if self.has_formula or (coarse and self.ambit.has_axial_formula(distance, lag)):
            return self.ambit.correlation(self._tilted, self.ndim, distance, lag, coarse)
        # Each integral is costly, and the lags of a grid repeat.
        distinct, inverse = np.unique([distance, lag], axis=1, return_inverse=True)
        correlation = self._correlation_by_quadrature(distinct[0], distinct[1])[inverse.ravel()]
        return correlation, 1 - correlation

    def _correlation_by_quadrature(self, distance: Floats, lag: Floats) -> Floats:
        def log_density(item: Ints, age: Floats) -> Floats:
            earlier_radius = self.ambit.radius(age)
            later_radius = self.ambit.radius(age + lag[item])
            with np.errstate(divide="ignore"):
                shared = shared_fraction(self.ndim, earlier_radius, later_radius, distance[item])
                log_shared = np.log(shared)
            return log_shared + self._log_mean_product(age, lag[item])

        overlap = self._over_ages(log_density, youngest=self._first_contact(distance, lag), lag=lag)
        correlation = np.minimum(overlap / self.volume(2), 1.0)
        return np.where(distance + lag == 0, 1.0, correlation)

    def _log_mean_decay(self, order: int, age: Floats) -> Floats:
        """Return the log of the mean, over rates, of the decay to the power `order`."""
        if self._is_exponential:
            return self.rate.log_laplace(order * age)
        with np.errstate(divide="ignore"):
            return order * np.log(self.decay(self.rate.typical * age))

    def _log_mean_product(self, age: Floats, lag: Floats) -> Floats:
        """Return the log of the mean, over rates, of `decay(age) decay(age + lag)`."""
        if self._is_exponential:
            return self.rate.log_laplace(2 * age + lag)
        return self._log_mean_decay(1, age) + self._log_mean_decay(1, age + lag)

    def _first_contact(self, distance: Floats, lag: Floats) -> Floats:
        """Return the age at which two ambit sets first overlap, by bisection of its logarithm."""
        log_low = np.full_like(lag, -_LOG_AGE_RANGE)
        log_high = np.full_like(lag, _LOG_AGE_RANGE)
        for _ in range(60):  # the range ends at 400 / 2**60 = 3e-16, the precision of a float
            log_middle = (log_low + log_high) / 2
            age = np.exp(log_middle)
            overlaps = self.ambit.radius(age) + self.ambit.radius(age + lag) > distance
            log_low = np.where(overlaps, log_low, log_middle)
            log_high = np.where(overlaps, log_middle, log_high)
        return np.exp(log_low)

    def _over_ages(
        self, log_density: Callable[[Ints, Floats], Floats], youngest: Floats, lag: Floats
    ) -> Floats:
        """Integrate the cross-section's volume times a density over all ages from `youngest`.

        There is one integral for each item of `youngest` and `lag`. Its variable is the logarithm
        of `age - youngest`, since the ages that count may span many decades.
        """

        def integrand(item: Ints, log_span: Floats) -> Floats:
            age = youngest[item] + np.exp(log_span)
            # The cap makes an infinite cross-section give 0, not NaN, where the density is zero.
            log_section = np.minimum(self.ambit.log_section(age, self.ndim), 1e4)
            return np.exp(log_density(item, age) + log_section + log_span)

        log_decay_time = -math.log(self.rate.typical)
        # The ages that are left out span exp(-40) = 4e-18 of the typical decay time.
        lows = np.full_like(lag, log_decay_time - 40)
        if math.isinf(self.rate.tail_index):
            highs = np.full_like(lag, math.log(_OLDEST / self._slowest_rate))
            return integrate(integrand, lows, highs)

        # Under long memory the integrand falls too slowly to follow to its end. Integrate until it
        # is the pure power `age**(order - tail_index)`, and add the rest in closed form. The power
        # holds once the age is exp(75) typical decay times, and exp(25) = 7e10 times the lag.
        log_lag = np.log(youngest + lag + TINY)
        highs = np.maximum(log_decay_time + 75, log_lag + 25)
        tail = integrand(np.arange(len(lag)), highs) / (self.rate.tail_index - self.order)
        return np.asarray(integrate(integrand, lows, highs) + tail)


def shared_fraction(ndim: int, small: Floats, large: Floats, distance: Floats) -> Floats:
    """Return the fraction of a ball of radius `small` that lies in one of radius `large`.

    Where neither ball holds the other, they share a lens, which is a cap of each. For the radii
    `r` and `R` at the distance `h`, the caps' heights are::

        (r + R - h) (h + (R - r)) / (2 h)      of the small ball
        (r + R - h) (h - (R - r)) / (2 h)      of the large ball
    """
    small, large, distance = np.broadcast_arrays(small, large, distance)
    overlap = small + large > distance
    fraction = np.where(overlap, 1.0, 0.0)
    with np.errstate(invalid="ignore"):  # both radii may be infinite
        # A ball below 1e-60 of the other is a point. Their volumes' ratio could overflow.
        lens = overlap & (large - small < distance) & (small > 1e-60 * large)

    small = small[lens]
    large = large[lens]
    distance = distance[lens]
    common = (small + large - distance) / (4 * distance)
    small_cap = _cap_fraction(ndim, common * (distance + (large - small)) / small)
    large_cap = _cap_fraction(ndim, common * (distance - (large - small)) / large)
    fraction[lens] = small_cap + large_cap * (large / small) ** ndim
    return fraction


def _cap_fraction(ndim: int, height: Floats) -> Floats:
    """Return the fraction of a ball's volume in a cap whose height is given in diameters.

    Along a diameter, a uniform point in the ball is Beta(`a`, `a`) distributed with
    `a = (ndim + 1) / 2`. So the fraction is the regularised incomplete beta function there.

    References
    ----------
    Li (2011), "Concise formulas for the area and volume of a hyperspherical cap", Asian Journal of
    Mathematics and Statistics 4, 66-70.
    """
    a = (ndim + 1) / 2
    return np.asarray(scipy.special.betainc(a, a, np.clip(height, 0, 1)))


@functools.cache
def _laguerre_rule() -> tuple[Floats, Floats]:
    # For one exponential on a cone, the integrand is the rule's weight times a polynomial, and
    # these nodes are exact to degree 47. For other kernels they give an estimate.
    return np.polynomial.laguerre.laggauss(24)
