"""Many integrals at once, by adaptive quadrature that refines each of them separately.

SciPy's vector integrators refine all components together, which is far slower when every
integrand has its kinks in a different place.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from xmstou._types import Array, Floats, Ints

Integrand: TypeAlias = Callable[[Ints, Floats], Array]

# Features are about 1 wide, so the 17 nodes of a first panel cannot step over one.
_PANEL_WIDTH = 2.0
# Halving a panel halves the error of a step in it. This many halvings take it to 1e-12.
_MOST_HALVINGS = 40


def integrate(integrand: Integrand, lows: Floats, highs: Floats, rtol: float = 1e-10) -> Array:
    """Integrate `integrand(i, x)` from `lows[i]` to `highs[i]` for each `i`.

    Each range is cut into panels, and each panel gets the Clenshaw-Curtis rules of 17 and of 9
    nodes. A panel is halved while the two differ by more than `rtol` times the sum of the absolute
    areas of the integral's panels.

    The variable should be one in which features are about 1 wide, such as a logarithm. The
    integrand gets `i` on (panel, 1) and `x` on (panel, node), and may be complex.
    """
    # Larger batches of integrals would save Python's overhead, and cost memory.
    batches = np.array_split(np.arange(len(lows)), len(lows) // 256 + 1)
    integrals = [_refine(integrand, items, lows[items], highs[items], rtol) for items in batches]
    return np.concatenate(integrals)


def halve(starts: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Return the starts and widths of all lower halves of panels, and then of all upper halves."""
    half_widths = widths / 2
    return np.append(starts, starts + half_widths), np.tile(half_widths, 2)


def _refine(integrand: Integrand, items: Ints, lows: Floats, highs: Floats, rtol: float) -> Array:
    """Return the integrals of one batch."""
    nodes, fine_weights = _clenshaw_curtis(degree=16)
    _, coarse_weights = _clenshaw_curtis(degree=8)  # on every other node

    # The panels of all integrals lie in one array, and `owner` holds the integral of each panel.
    panels_each = max(1, int(np.ceil((highs - lows).max(initial=0) / _PANEL_WIDTH)))
    owner = np.repeat(np.arange(len(items)), panels_each)
    widths = ((highs - lows) / panels_each)[owner]
    starts = lows[owner] + widths * np.tile(np.arange(panels_each), len(items))

    # Sums over the finished panels.
    total: Array = np.zeros(len(items))
    absolute_total = np.zeros(len(items))
    for halvings in range(_MOST_HALVINGS + 1):
        values = integrand(items[owner, None], starts[:, None] + widths[:, None] * nodes)
        areas = values @ fine_weights * widths
        coarse_areas = values[:, ::2] @ coarse_weights * widths
        allowed = rtol * (absolute_total + np.bincount(owner, np.abs(areas), len(items)))
        split = np.abs(areas - coarse_areas) > allowed[owner]
        # A noisy integrand never converges, so refining stops when its values take 54 MB.
        split &= halvings < _MOST_HALVINGS and len(owner) < 400_000

        finished = ~split
        total = total.astype(areas.dtype)  # complex, if the integrand is
        np.add.at(total, owner[finished], areas[finished])
        absolute_total += np.bincount(owner[finished], np.abs(areas[finished]), len(items))
        if not split.any():
            break
        owner = np.tile(owner[split], 2)
        starts, widths = halve(starts[split], widths[split])
    return total


@functools.cache
def _clenshaw_curtis(degree: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights of the Clenshaw-Curtis rule on [0, 1].

    On [-1, 1] the nodes are `-cos(π j / degree)`. The weights are those that give the exact mean of
    each Chebyshev polynomial `T_n` up to that degree: `1 / (1 - n²)` for even `n`, and 0 for odd.
    Unlike Gauss's rule it includes both ends, so no step can hide beside them.

    References
    ----------
    Clenshaw and Curtis (1960), "A method for numerical integration on an automatic computer",
    Numerische Mathematik 2, 197-205.

    Trefethen (2008), "Is Gauss quadrature better than Clenshaw-Curtis?", SIAM Review 50, 67-87.
    """
    nodes = -np.cos(np.pi * np.arange(degree + 1) / degree)
    means = [1 / (1 - n * n) if n % 2 == 0 else 0.0 for n in range(degree + 1)]
    weights = np.linalg.solve(np.polynomial.chebyshev.chebvander(nodes, degree).T, means)
    return (nodes + 1) / 2, weights.astype(np.float64)
