"""Cuts the rates into bands, and space-time into cells, in a way that depends on the model alone.

Slow jumps last long and reach far, so each band of rates has cells of its own size. Every cell
draws its jumps independently, and so a window of the field needs only the cells that can reach it.

Everything here defines the random stream: a change gives every seed another field, and so needs a
new `_formats.STREAM_VERSION` with the old one kept beside it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.model.components import AmbitField
from xmstou.model.integrals import Kernel
from xmstou.model.quantiles import Quantiles
from xmstou.simulation.jumps.tables import MEAN_JUMPS_PER_CELL, MOST_JUMPS_PER_CELL, Stream

# In decay times. The true lifetime depends on `tol`, and the shape of the cells must not.
_NOMINAL_LIFETIME = 10.0
_LUMPED_LABEL = 2**20  # other labels count half octaves, of which floats span some 4,000
_WIDEST = 1e100  # a cap on radii, so that their logarithms are finite
_SIZE_BITS = 24  # rounding to these hides the last digits, which differ between versions of SciPy
_SIZES_PER_OCTAVE = 4  # for a stable seed; with fewer, a cell could pass `MOST_JUMPS_PER_CELL`


class _Band(NamedTuple):
    """A range of rates: the label that is hashed for it, its probability, and the law within it."""

    label: int
    mass: float
    law: Quantiles


@functools.lru_cache(maxsize=16)
def stream_of(source: AmbitField) -> Stream:
    """Return the law of all the jumps of a source."""
    bands = _rate_bands(source.kernel)
    masses = np.array([band.mass for band in bands])
    intensities = source.approximation.intensity * source.unit_volume * masses
    slowest = np.array([band.law.cubics[:, 0].min() for band in bands])

    durations_and_widths = cell_sizes(source, _NOMINAL_LIFETIME / slowest, intensities)
    sizes, means = _rounded(source, durations_and_widths.repeat([1, source.kernel.ndim], axis=1))

    tables = [band.law.table() for band in bands]
    tables.append(source.approximation.sizes.table())
    return Stream(
        labels=np.array([band.label for band in bands]),
        slowest=slowest,
        cell_sizes=sizes,
        count_cdfs=scipy.special.pdtr(np.arange(MOST_JUMPS_PER_CELL), means[:, None]),
        segments=np.cumsum([0, *map(len, tables)]),
        quantiles=np.concatenate(tables),
        ndim=source.kernel.ndim,
    )


def _rounded(source: AmbitField, sizes: Floats) -> tuple[Floats, Floats]:
    """Return the rounded sizes, on (band, time and each axis), and each band's mean count.

    A distant cell lies at a large multiple of its size, so the least change of that size moves its
    jumps far. For a stable seed, the sizes in the model's units are therefore rounded coarsely. The
    mean count makes up for that, so the law of the jumps stays exact.
    """
    if source.stable_seed:
        scales = np.append(1.0, source.metric.scales)
        octaves = np.rint(np.log2(sizes * scales) * _SIZES_PER_OCTAVE) / _SIZES_PER_OCTAVE
        rounded = 2**octaves / scales
        return rounded, MEAN_JUMPS_PER_CELL * (rounded / sizes).prod(axis=1)
    fractions, exponents = np.frexp(sizes)
    rounded = np.ldexp(np.round(fractions * 2**_SIZE_BITS) / 2**_SIZE_BITS, exponents)
    return rounded, np.full(len(sizes), MEAN_JUMPS_PER_CELL, float)


def cell_sizes(source: AmbitField, lifetimes: Floats, intensities: Floats) -> Floats:
    """Return the duration and the width of each band's cells, on (band, either).

    A cell is the box around a jump's whole life, scaled by one factor along all its axes until it
    holds the mean count of jumps. `intensities` are per unit of scaled volume.
    """
    ndim = source.kernel.ndim
    radii = np.minimum(source.kernel.ambit.radius(lifetimes), _WIDEST)
    # A jump that dies while its radius is still zero reaches nothing, but its cell needs a shape.
    radii = np.where(radii > 0, radii, radii[radii > 0].min(initial=_WIDEST))
    log_box = np.log(np.column_stack([lifetimes, 2 * radii]))
    log_excess = np.log(intensities / MEAN_JUMPS_PER_CELL) + log_box @ [1, ndim]
    return np.asarray(np.exp(log_box - log_excess[:, None] / (ndim + 1)))


def _rate_bands(kernel: Kernel) -> list[_Band]:
    """Return the bands, slowest first. Two bands span an octave, which is a factor of two."""
    nodes, shares = kernel.shares
    ascending = np.argsort(nodes.rates)
    rates = nodes.rates[ascending]
    log_weights = nodes.log_weights[ascending]

    chance_of_faster = np.cumsum(np.exp(log_weights[::-1]))[::-1]
    share_of_slower = np.cumsum(shares[ascending])
    # The fastest rates, up to a probability of 1e-10, are left out.
    highest_octave = math.floor(math.log2(rates[chance_of_faster > 1e-10][-1])) + 1
    # The slowest rates, up to a millionth of the variance, are lumped into one.
    lowest_octave = math.floor(math.log2(rates[share_of_slower > 1e-6][0]))
    if math.isfinite(kernel.rate.tail_index):
        # A jump that lasts and reaches 2**40 times as far as a typical one is constant on any grid.
        # An ambit that grows slowly needs more octaves to reach as far; at most thrice as many.
        octaves = 40 / min(max(kernel.ambit.growth, 1 / 3), 1)
        lowest_octave = max(lowest_octave, round(math.log2(kernel.rate.typical) - octaves))

    bands = []
    if lumped := _lumped_band(kernel, rates, log_weights, 2.0**lowest_octave):
        bands.append(lumped)
    for label in range(2 * lowest_octave, 2 * highest_octave):
        if band := kernel.rate.band(2 ** (label / 2), 2 ** ((label + 1) / 2)):
            mass, law = band
            bands.append(_Band(label, mass, law))
    return bands


def _lumped_band(kernel: Kernel, rates: Floats, log_weights: Floats, floor: float) -> _Band | None:
    """Return a band in which the rate `floor` replaces all slower ones, and has their variance."""
    below = rates < floor
    if not below.any():
        return None
    log_volumes = kernel.log_volume_beyond(2, np.append(rates[below], floor), 0.0)
    log_mass = scipy.special.logsumexp(log_weights[below] + log_volumes[:-1] - log_volumes[-1])
    mass = math.exp(log_mass)
    if mass > 1e-280:  # any less, and the cells' sizes could overflow
        return _Band(_LUMPED_LABEL, mass, Quantiles.of_atoms(np.array([floor]), np.ones(1)))
    return None
