"""Many integrals at once, each refined where it needs it.

SciPy's vector integrators refine all components together, which is far slower when every
integrand has its kinks in a different place.
"""

import functools
from collections.abc import Callable

import numpy as np

from xmstou._types import Array, Floats, Ints

_ORDER = 16
_PANEL_WIDTH = 2.0
_MOST_HALVINGS = 40
_MOST_PANELS = 400_000
_BATCH = 256


def integrate(
    integrand: Callable[[Ints, Floats], Array], lows: Floats, highs: Floats, rtol: float = 1e-10
) -> Array:
    """Integrate `integrand(i, x)` from `lows[i]` to `highs[i]` for each `i`.

    The variable should be one in which features are about 1 wide, such as a logarithm.
    """
    batches = np.array_split(np.arange(len(lows)), len(lows) // _BATCH + 1)
    return np.concatenate([_refine(integrand, i, lows[i], highs[i], rtol) for i in batches])


def _refine(
    integrand: Callable[[Ints, Floats], Array],
    items: Ints,
    lows: Floats,
    highs: Floats,
    rtol: float,
) -> Array:
    nodes, fine = _clenshaw_curtis(_ORDER)
    coarse = _clenshaw_curtis(_ORDER // 2)[1]
    count = max(1, int(np.ceil((highs - lows).max(initial=0) / _PANEL_WIDTH)))
    owner = np.repeat(np.arange(len(items)), count)
    widths = ((highs - lows) / count)[owner]
    starts = lows[owner] + widths * np.tile(np.arange(count), len(items))
    total: Array = np.zeros(len(items))
    size = np.zeros(len(items))
    for halvings in range(_MOST_HALVINGS + 1):
        values = integrand(items[owner, None], starts[:, None] + widths[:, None] * nodes)
        areas = values @ fine * widths
        error = np.abs(areas - values[:, ::2] @ coarse * widths)
        allowed = rtol * (size + np.bincount(owner, np.abs(areas), len(items)))
        split = error > allowed[owner]
        split &= halvings < _MOST_HALVINGS and len(owner) < _MOST_PANELS
        total = total.astype(areas.dtype)
        np.add.at(total, owner[~split], areas[~split])
        size += np.bincount(owner[~split], np.abs(areas[~split]), len(items))
        if not split.any():
            break
        owner, widths = np.tile(owner[split], 2), np.tile(widths[split] / 2, 2)
        starts = np.append(starts[split], starts[split] + widths[: split.sum()])
    return total


@functools.cache
def _clenshaw_curtis(order: int) -> tuple[Floats, Floats]:
    """A rule on [0, 1] that includes both ends, so that no step can hide beside them."""
    nodes = -np.cos(np.pi * np.arange(order + 1) / order)
    moments = [1 / (1 - n * n) if n % 2 == 0 else 0.0 for n in range(order + 1)]
    weights = np.linalg.solve(np.polynomial.chebyshev.chebvander(nodes, order).T, moments)
    return (nodes + 1) / 2, weights.astype(np.float64)
