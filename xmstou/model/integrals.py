"""Integrals of a field's kernel over its ambit set, in scaled space."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.model.ambits import AmbitSet
from xmstou.model.quadrature import integrate
from xmstou.model.rates import RateLaw
from xmstou.model.rates.base import Nodes, Transform

_OLDEST = 600.0  # decay times; exp(-600) is still a float


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """A jump's effect at each age: `sum(weights * exp(-multiples * rate * age))` on the ambit.

    An MSTOU field has one term and a random rate; a CAR field has several and a fixed rate.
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

    def check_existence(self) -> None:
        """Refuse a kernel whose integral diverges."""
        if math.isfinite(self.rate.tail_index):
            if self.rate.tail_index <= self.order:
                condition = self.rate.existence_condition(self.order)
                raise ValueError(f"This field does not exist: {condition}.")
        elif math.isinf(self.order):
            ages = np.array([0.5, 1.0]) * _OLDEST / self._slowest
            earlier, later = self.ambit.log_section(ages, self.ndim) + self._log_mean(1, ages)
            if not (np.isfinite(later) and later < earlier - 30):
                raise ValueError(
                    "This field does not exist: g(age)**d * exp(-rate * age) must die away, "
                    "but g grows too fast. Use a slower g or faster rates."
                )

    def decay(self, scaled_age: Floats) -> Floats:
        """Return the effect of a unit jump when `rate * age` is `scaled_age`."""
        terms = np.exp(-np.multiply.outer(scaled_age, self.multiples))
        return np.maximum(terms @ self.weights, 0.0)

    def volume(self, order: int) -> float:
        """Return the integral of the kernel's `order`-th power."""
        if len(self.weights) == 1:
            exact = self.ambit.exact_log_volume(self.rate, self.ndim, order)
            if exact is not None:
                return math.exp(exact)
        return self.volume_where(order, lambda age: np.ones_like(age))

    def volume_where(
        self, order: int, share: Callable[[Floats], Floats], youngest: float = 0.0
    ) -> float:
        """Return `volume`, counting from age `youngest` a `share` of each cross-section."""

        def log_density(_: Ints, age: Floats) -> Floats:
            with np.errstate(divide="ignore"):
                return np.log(share(age)) + self._log_mean(order, age)

        return float(self._over_ages(log_density, np.array([youngest]), np.zeros(1))[0])

    @property
    def has_formula(self) -> bool:
        """Whether the correlation needs no quadrature over ages."""
        return len(self.weights) == 1 and self.ambit.has_formula

    @property
    def is_elementary(self) -> bool:
        """Whether that formula has no sum in it either, and so is as quick as any table."""
        return self.has_formula and self.ndim % 2 == 1 and not isinstance(self._tilted, Nodes)

    @functools.cached_property
    def _tilted(self) -> Transform:
        return self.rate.tilted(self.order)[1]

    def correlation(
        self, distance: Floats, lag: Floats, coarse: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the correlation and its complement, for flat arrays of non-negative lags.

        The covariance is `Var(L') ∫ lens(g(w), g(w + lag), distance) M(2 w + lag) dw` over the ages
        `w`, with `M` the Laplace transform of the rates and `lens` the volume that two balls
        share. If `coarse`, a relative error of 1e-4 will do.
        """
        if self.has_formula or (coarse and self.ambit.has_axial_formula(distance, lag)):
            return self.ambit.correlation(self._tilted, self.ndim, distance, lag, coarse)
        (h, tau), inverse = np.unique([distance, lag], axis=1, return_inverse=True)

        def log_density(item: Ints, age: Floats) -> Floats:
            radii = self.ambit.radius(age), self.ambit.radius(age + tau[item])
            with np.errstate(divide="ignore"):
                shared = np.log(shared_fraction(self.ndim, *radii, h[item]))
            return shared + self._log_pair(age, tau[item])

        correlation = self._over_ages(log_density, self._first_contact(h, tau), tau) / self.volume(
            2
        )
        correlation = np.where(h + tau == 0, 1.0, np.minimum(correlation, 1.0))[inverse.ravel()]
        return correlation, 1 - correlation

    @functools.cached_property
    def shares(self) -> tuple[Nodes, Floats]:
        """Quadrature nodes of the rate law, and about what share of the variance each has."""
        nodes = self.rate.nodes(self.order)
        log_shares = nodes.log_weights + self.log_volume_beyond(2, nodes.rates, 0.0)
        return nodes, scipy.special.softmax(log_shares)

    def log_volume_beyond(self, order: int, rates: Floats, scaled_age: float) -> Floats:
        """Return the log of `volume` for each rate alone, counting from `rate * age` on."""
        points, weights = _laguerre()
        scaled = scaled_age + points / order
        section = self.ambit.log_section(scaled / rates[:, None], self.ndim)
        terms = section + order * np.log(self.decay(scaled)) + points + np.log(weights / order)
        return np.asarray(scipy.special.logsumexp(terms, axis=1) - np.log(rates))

    @functools.cached_property
    def _slowest(self) -> float:
        return float(self.rate.nodes(0.0).rates.min())

    def _log_mean(self, order: int, age: Floats) -> Floats:
        """The log of the mean, over rates, of the decay to the power `order`."""
        if len(self.weights) == 1:
            return self.rate.log_laplace(order * age)
        with np.errstate(divide="ignore"):
            return order * np.log(self.decay(self.rate.typical * age))

    def _log_pair(self, age: Floats, lag: Floats) -> Floats:
        """The log of the mean, over rates, of the decay at `age` times that `lag` later."""
        if len(self.weights) == 1:
            return self.rate.log_laplace(2 * age + lag)
        return self._log_mean(1, age) + self._log_mean(1, age + lag)

    def _first_contact(self, distance: Floats, lag: Floats) -> Floats:
        """The age at which two ambit sets first overlap, by bisection of its logarithm."""
        low, high = np.full_like(lag, -200.0), np.full_like(lag, 200.0)
        for _ in range(60):
            age = np.exp(middle := (low + high) / 2)
            touch = self.ambit.radius(age) + self.ambit.radius(age + lag) > distance
            low, high = np.where(touch, low, middle), np.where(touch, middle, high)
        return np.exp(low)

    def _over_ages(
        self, log_density: Callable[[Ints, Floats], Floats], youngest: Floats, lag: Floats
    ) -> Floats:
        """Integrate the cross-section's volume times a density over all ages from `youngest`."""

        def integrand(item: Ints, log_age: Floats) -> Floats:
            age = youngest[item] + np.exp(log_age)
            log_value = log_density(item, age)
            section = np.minimum(self.ambit.log_section(age, self.ndim), 1e4)
            return np.exp(log_value + section + log_age)

        log_scale = -math.log(self.rate.typical)
        lows = np.full_like(lag, log_scale - 40)
        if math.isinf(self.rate.tail_index):
            return integrate(integrand, lows, np.full_like(lag, math.log(_OLDEST / self._slowest)))
        # Under long memory the integrand falls barely faster than 1 / age: integrate until it is
        # a pure power, and add the rest in closed form.
        highs = np.maximum(log_scale + 75, np.log(youngest + lag + 1e-300) + 25)
        rest = integrand(np.arange(len(lag)), highs) / (self.rate.tail_index - self.order)
        return np.asarray(integrate(integrand, lows, highs) + rest)


def shared_fraction(ndim: int, small: Floats, large: Floats, distance: Floats) -> Floats:
    """Return the part of a ball of radius `small` that lies in one of radius `large`."""
    small, large, distance = np.broadcast_arrays(small, large, distance)
    fraction = np.where(small + large > distance, 1.0, 0.0)
    with np.errstate(invalid="ignore"):
        lens = (fraction > 0) & (large - small < distance) & (small > 1e-60 * large)
    r, big, h = small[lens], large[lens], distance[lens]
    depth, shape = (r + big - h) / (4 * h), (ndim + 1) / 2
    # Two caps; a cap's share of its ball is a beta distribution function of its height.
    own = scipy.special.betainc(shape, shape, np.clip(depth * (h + (big - r)) / r, 0, 1))
    other = scipy.special.betainc(shape, shape, np.clip(depth * (h - (big - r)) / big, 0, 1))
    fraction[lens] = own + other * (big / r) ** ndim
    return fraction


@functools.cache
def _laguerre() -> tuple[Floats, Floats]:
    return np.polynomial.laguerre.laggauss(24)
