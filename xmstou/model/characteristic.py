"""The generalised cumulant functional: joint characteristic functions of a field."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.model.bases import LevyBasis
from xmstou.model.integrals import Kernel
from xmstou.model.quadrature import integrate


def log_characteristic(
    kernel: Kernel, basis: LevyBasis, thetas: Floats, times: Floats, places: Floats
) -> Array:
    """Return `log E[exp(i theta . Y)]` for each row of `thetas`, per unit of scaled volume.

    `places` are scaled positions on a line. In more dimensions they must all be equal.
    """
    peak = float(kernel.decay(np.linspace(0, 20, 2001)).max())
    exponent = _tabulated(basis, 1.01 * peak * float(np.abs(thetas).sum(axis=1).max()))
    return np.array([_functional(kernel, exponent, theta, times, places) for theta in thetas])


def _functional(
    kernel: Kernel,
    exponent: Callable[[Floats], Array],
    theta: Floats,
    times: Floats,
    places: Floats,
) -> complex:
    nodes, shares = kernel.shares
    rates, log_weights = nodes.rates[shares > 1e-13], nodes.log_weights[shares > 1e-13]

    def before(latest: float, span: float) -> complex:
        """The share of the jumps that are born up to `span` before the time `latest`."""
        later = times >= latest

        def integrand(node: Ints, log_age: Floats) -> Array:
            ages = np.exp(log_age)[..., None] + (times[later] - latest)
            effects = theta[later] * kernel.decay(rates[node, None] * ages)
            volumes, sums = _pieces(kernel, ages, places[later], effects)
            return np.asarray(
                np.exp(log_weights[node] + log_age) * (volumes * exponent(sums)).sum(axis=-1)
            )

        highs = np.log(np.minimum(80 / rates, span))
        return complex(integrate(integrand, highs - 28, highs, rtol=1e-8).sum())

    edges = [*np.unique(times)[::-1], -math.inf]
    return sum(before(latest, latest - earliest) for latest, earliest in itertools.pairwise(edges))


def _pieces(kernel: Kernel, ages: Floats, places: Floats, effects: Floats) -> tuple[Floats, Floats]:
    """Cut space into pieces that lie in the same ambit sets; return volumes and summed effects."""
    if kernel.ndim == 1:
        radii = kernel.ambit.radius(ages)
        ends = np.concatenate([places - radii, places + radii], axis=-1)
    else:
        # Nested balls are intervals in volume that all start at zero.
        volumes = np.exp(kernel.ambit.log_section(ages, kernel.ndim))
        ends = np.concatenate([np.zeros_like(volumes), volumes], axis=-1)
    changes = np.concatenate([effects, -effects], axis=-1)
    order = np.argsort(ends, axis=-1, kind="stable")
    sums = np.cumsum(np.take_along_axis(changes, order, -1), axis=-1)[..., :-1]
    return np.diff(np.take_along_axis(ends, order, -1), axis=-1), sums


def _tabulated(basis: LevyBasis, largest: float) -> Callable[[Floats], Array]:
    """A spline of the seed's exponent, which keeps its relative precision near zero."""
    if largest == 0:
        return lambda theta: np.zeros(theta.shape, dtype=complex)
    half = largest * np.linspace(0, 1, 1201)[1:] ** 2
    ratio = basis.log_characteristic(half) / half
    spline = scipy.interpolate.CubicSpline(
        np.append(-half[::-1], half), np.append(-ratio[::-1].conj(), ratio)
    )
    return lambda theta: theta * spline(theta)
