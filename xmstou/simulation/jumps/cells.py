"""Cuts the rate axis into bands, and space-time into cells, from the model alone.

Everything here defines the random stream: a change gives every seed another field, and so needs a
new `_formats.STREAM_VERSION` with the old one kept beside it.
"""

import functools
import itertools
import math

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model import RandomField, structure_of
from xmstou.model.integrals import Kernel
from xmstou.model.quantiles import Quantiles
from xmstou.simulation.jumps.tables import MEAN_JUMPS_PER_CELL, Stream

_NOMINAL_LIFETIME = 10.0  # shapes the cells; the true one depends on `tol`, and they must not
_NEGLIGIBLE = 1e-10  # the probability of the fastest rates, which are left out
_LUMPED_SHARE = 1e-6  # of the variance, in the slowest rates, which become one
_LUMPED_LABEL = 2**20


@functools.lru_cache(maxsize=16)
def of_model(model: RandomField) -> Stream:
    """Return the law of the model's catalogue."""
    kernel, jumps = structure_of(model).kernel, model.approximation
    labels, masses, laws = zip(*_rate_bands(kernel), strict=True)
    intensities = jumps.intensity * structure_of(model).metric.scales.prod() * np.array(masses)
    slowest = np.array([law.cubics[:, 0].min() for law in laws])

    # Rounding hides the last digits, which may differ between versions of scipy.
    fraction, exponent = np.frexp(cell_sizes(model, _NOMINAL_LIFETIME / slowest, intensities))
    sizes = np.ldexp(np.round(fraction * 2**24) / 2**24, exponent)

    tables = [law.table() for law in (*laws, jumps.sizes)]
    segments = np.cumsum([0, *map(len, tables)])
    return Stream(np.array(labels), slowest, sizes, segments, np.concatenate(tables), model.ndim)


def cell_sizes(model: RandomField, lifetimes: Floats, intensities: Floats) -> Floats:
    """Return durations and widths: in proportion to a jump's reach, and holding the mean count."""
    radii = np.minimum(model.ambit.radius(lifetimes), 1e100)
    # A jump that ends before its ambit opens reaches nothing, but its cell needs a shape.
    radii = np.where(radii > 0, radii, radii[radii > 0].min(initial=1e100))
    reach = np.log(np.column_stack([lifetimes, 2 * radii]))
    excess = np.log(intensities / MEAN_JUMPS_PER_CELL) + reach @ [1, model.ndim]
    return np.asarray(np.exp(reach - excess[:, None] / (model.ndim + 1)))


def _rate_bands(kernel: Kernel) -> list[tuple[int, float, Quantiles]]:
    """The label, probability and law of each band; two bands make an octave."""
    nodes, shares = kernel.shares
    order = np.argsort(nodes.rates)
    rates, log_weights, shares = nodes.rates[order], nodes.log_weights[order], shares[order]
    faster = np.cumsum(np.exp(log_weights[::-1]))[::-1]
    highest = math.floor(math.log2(rates[faster > _NEGLIGIBLE][-1])) + 1
    lowest = math.floor(math.log2(rates[np.cumsum(shares) > _LUMPED_SHARE][0]))
    if math.isfinite(kernel.rate.tail_index):
        # Jumps that outlast and outreach the typical one 2**40 times are constant on any grid.
        octaves = 40 / min(max(kernel.ambit.growth, 1 / 3), 1)
        lowest = max(lowest, round(math.log2(kernel.rate.typical) - octaves))

    found = []
    floor = np.array([2.0**lowest])
    if (below := rates < floor).any():
        # One rate stands for all slower ones, with as many jumps as keep their variance.
        volumes = kernel.log_volume_beyond(2, np.append(rates[below], floor), 0.0)
        mass = math.exp(scipy.special.logsumexp(log_weights[below] + volumes[:-1] - volumes[-1]))
        if mass > 1e-280:
            found.append((_LUMPED_LABEL, mass, Quantiles.of_atoms(floor, np.ones(1))))
    for low, high in itertools.pairwise(range(2 * lowest, 2 * highest + 1)):
        if band := kernel.rate.band(2 ** (low / 2), 2 ** (high / 2)):
            found.append((low, *band))
    return found
