"""The variogram of Gamma rates, in the form and at the speed that an optimiser needs."""

import functools

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model import FixedRate, GammaRate
from xmstou.model.ambits.cone import cone_correlation

FIXED_BELOW = 1e-8


def complement(
    memory: float, rate: float, ndim: int, power: float, distance: Floats, lag: Floats
) -> Floats:
    """Return one less the correlation at scaled distances and time lags, to about 1e-4.

    The tilted rate law is Gamma(k, beta), with `memory = 1 / (k + 1)` and `rate = (k + 1) / beta`.
    For a `power` other than 1, each distance or else its lag must be zero.
    """
    law = (
        FixedRate(rate) if memory < FIXED_BELOW else GammaRate(1 / memory - 1, 1 / (memory * rate))
    )
    if power == 1 and ndim <= 3:
        return cone_correlation(law, ndim, distance, lag, step=0.7)[1]
    values = -np.expm1(law.log_laplace(lag))
    outside = distance > lag
    if not outside.any():
        return values
    h, tau = distance[outside], lag[outside]
    if power != 1:
        values[outside] = _in_space(memory, rate, ndim, power, h)
        return values
    # For any cone, the rise with distance s is that at lag zero times (1 - (tau/s)**2)**((d-1)/2).
    starts = np.maximum(tau, 1e-3 * h)
    knots = np.linspace(np.log(starts.min()) - 0.1, np.log(h.max()) + 0.1, 64)
    log_values = np.log(_in_space(memory, rate, ndim, power, np.exp(knots)))
    spline = scipy.interpolate.CubicSpline(knots, log_values)
    at_h = np.exp(spline(np.log(h)))
    points, weights = _unit_rule(12)
    span = np.log(h / starts)[:, None]
    log_s = np.log(starts)[:, None] + span * points**2
    ratio = (tau[:, None] * np.exp(-log_s)) ** 2
    density = (ndim - 1) * (1 - ratio) ** ((ndim - 3) / 2) * ratio * 2 * span * points
    joint = ((at_h[:, None] - np.exp(spline(log_s))) * density) @ weights
    values[outside] += np.where(tau > 0, joint, at_h)
    return values


def _in_space(memory: float, rate: float, ndim: int, power: float, distance: Floats) -> Floats:
    """The chance that a jump's chord, `2 U age**power`, is shorter than the distance.

    `U` is one coordinate of a uniform point in the unit ball, and twice the age over `beta` is
    beta-prime distributed.
    """
    points, weights = _unit_rule(32)
    angle = np.pi / 2 * points**3
    weights = weights * points**2 * np.cos(angle) ** ndim
    scaled = 2 * rate * (distance[:, None] / (2 * np.sin(angle))) ** (1 / power)
    order = power * ndim + 1
    if memory < FIXED_BELOW:
        chances = scipy.special.gammainc(order, scaled)
    else:
        x, k = scaled * memory, 1 / memory - 1
        chances = np.where(
            x < 1e3,
            scipy.special.betainc(order, k, x / (1 + x)),
            1 - scipy.special.betainc(k, order, 1 / (1 + x)),
        )
    return np.asarray(chances @ weights / weights.sum())


@functools.cache
def _unit_rule(count: int) -> tuple[Floats, Floats]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2
