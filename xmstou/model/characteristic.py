"""Joint characteristic functions of an ambit field.

Their logarithm is what the paper calls the generalised cumulant functional.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.model.bases import LevyBasis
from xmstou.model.integrals import Kernel
from xmstou.model.quadrature import integrate

Exponent = Callable[[Floats], Array]


def log_characteristic(
    kernel: Kernel, basis: LevyBasis, thetas: Floats, times: Floats, places: Floats
) -> Array:
    """Return `log E[exp(i θ·Y)]` for each row `θ` of `thetas`, per unit of scaled volume.

    With `ψ` the log of the Lévy seed's characteristic function, and `k_j` the effect of a unit jump
    on the point `j`, it is `∫ ψ(Σ θ_j k_j)` over the jump's place, birth and rate.

    `places` are scaled positions on a line. In more dimensions they must all be equal.

    References
    ----------
    Rajput and Rosiński (1989), "Spectral representations of infinitely divisible processes",
    Probability Theory and Related Fields 82(3), 451-487.
    """
    # A CAR field's kernel peaks some time after birth. The 1% allows for the coarse search.
    peak = float(kernel.decay(np.linspace(0, 20, 2001)).max())
    largest_argument = 1.01 * peak * float(np.abs(thetas).sum(axis=1).max())
    exponent = _tabulated(basis, largest_argument)
    return np.array([_functional(kernel, exponent, theta, times, places) for theta in thetas])


def _functional(
    kernel: Kernel, exponent: Exponent, theta: Floats, times: Floats, places: Floats
) -> complex:
    nodes, shares = kernel.shares
    kept = shares > 1e-13  # the smaller shares add up to far below the tolerance
    rates = nodes.rates[kept]
    log_weights = nodes.log_weights[kept]

    def born_between(earliest: float, latest: float) -> complex:
        """The share of the jumps that are born between two consecutive times of the points."""
        affected = times >= latest

        def integrand(node: Ints, log_age: Floats) -> Array:
            ages = np.exp(log_age)[..., None] + (times[affected] - latest)
            effects = theta[affected] * kernel.decay(rates[node, None] * ages)
            volumes, arguments = _regions(kernel, ages, places[affected], effects)
            over_space = (volumes * exponent(arguments)).sum(axis=-1)
            return np.asarray(np.exp(log_weights[node] + log_age) * over_space)

        # After 80 decay times the effect is negligible, even times the growth of an ambit set.
        log_oldest = np.log(np.minimum(80 / rates, latest - earliest))
        log_youngest = log_oldest - 28  # younger ages span under 1e-10 decay times
        by_rate = integrate(integrand, log_youngest, log_oldest, rtol=1e-8)
        return complex(by_rate.sum())

    edges = [-math.inf, *np.unique(times)]
    return sum(itertools.starmap(born_between, itertools.pairwise(edges)))


def _regions(
    kernel: Kernel, ages: Floats, places: Floats, effects: Floats
) -> tuple[Floats, Floats]:
    """Cut space into regions that lie in the same ambit sets; return volumes and summed effects."""
    if kernel.ndim == 1:
        radii = kernel.ambit.radius(ages)
        ends = np.concatenate([places - radii, places + radii], axis=-1)
    else:
        # Nested balls are intervals in volume that all start at zero.
        volumes = np.exp(kernel.ambit.log_section(ages, kernel.ndim))
        ends = np.concatenate([np.zeros_like(volumes), volumes], axis=-1)
    # Sweep along the line: an effect enters at one end of its interval, and leaves at the other.
    changes = np.concatenate([effects, -effects], axis=-1)
    order = np.argsort(ends, axis=-1, kind="stable")
    lengths = np.diff(np.take_along_axis(ends, order, -1), axis=-1)
    sums = np.cumsum(np.take_along_axis(changes, order, -1), axis=-1)
    return lengths, sums[..., :-1]


def _tabulated(basis: LevyBasis, largest: float) -> Exponent:
    """Return a spline of the seed's exponent `ψ`, for arguments up to `largest` in size.

    Old jumps are many and faint, so small arguments need full relative precision. The spline is
    therefore fitted to `ψ(θ) / θ`, on knots that crowd near zero.
    """
    if largest == 0:
        return lambda theta: np.zeros(theta.shape, dtype=complex)
    knots = largest * np.linspace(0, 1, 1201)[1:] ** 2  # more knots cost time in the basis
    ratios = basis.log_characteristic(knots) / knots
    # ψ(-θ) is the conjugate of ψ(θ).
    spline = scipy.interpolate.CubicSpline(
        np.append(-knots[::-1], knots), np.append(-ratios[::-1].conj(), ratios)
    )
    return lambda theta: theta * spline(theta)
