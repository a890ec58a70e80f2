"""Draws waves from the spectrum of a cone.

For one rate `λ`, unit speed and `d` space dimensions, the spectral density is proportional to
`|(λ + iω)² + κ²|**-(d + 1)`. With `θ` uniform on a half circle, and `(-cos ψ, n sin ψ)` uniform on
the unit sphere in `d + 1` dimensions, a draw from it is::

    (ω, κ) = λ (sin θ, n sin ψ) / (cos θ - cos ψ)

Random rates mix such spectra, each in proportion to its share of the variance.

Everything here defines the random stream of waves: a change gives every seed another field.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.model import RandomField, structure_of
from xmstou.model.integrals import Kernel
from xmstou.simulation.waves import sobol

_FREQUENCY_BITS = 24


class Waves(NamedTuple):
    """The field `Σ amplitude cos(2π (frequencies · (time, place) + phase))`, with mean zero."""

    frequencies: Floats  # in turns per unit of the model, on (time and each space axis, wave)
    amplitudes: Floats
    phases: Floats  # in turns

    def turns(self, axis: int, distance: float) -> Floats:
        """Return each wave's change of phase over a distance along an axis, less whole turns.

        Frequencies have 24 bits and each half of the distance 27, so both products are exact,
        however far from the origin the grid lies.
        """
        high = float(_rounded(np.array(distance), 26))
        first, second = self.frequencies[axis] * high, self.frequencies[axis] * (distance - high)
        return np.asarray((first - np.rint(first)) + (second - np.rint(second)))

    def moved_to(self, origin: Floats) -> "Waves":
        """Return the same field in coordinates that count from `origin`."""
        shifts = (self.turns(axis, value) for axis, value in enumerate(origin.tolist()) if value)
        return self._replace(phases=sum(shifts, self.phases))


@functools.lru_cache(maxsize=4)
def draw(model: RandomField, count: int, key: np.uint64) -> Waves:
    """Return the waves that a model and a key name."""
    structure, ndim = structure_of(model), model.ndim
    gaps, levels, tilts, *turning, phases = sobol.scrambled(count, 4 + max(ndim - 1, 1), key)
    rates, weights = _rates(structure.kernel, levels)

    # cos ψ is uniform, or on the line ψ itself; the weight brings its density to sin**(d - 1).
    psi = np.pi * tilts if ndim == 1 else np.arccos(1 - 2 * tilts)
    weights = weights * np.sin(psi) ** max(ndim - 2, 0)
    # Short lags rest on the rare high frequencies, where θ is near ψ. So the gap is a cube.
    side = 2 * gaps - 1
    room = np.where(side < 0, psi, np.pi - psi)
    gap = room * side * side * side
    weights *= room * side * side
    scale = -rates / (2 * np.sin(psi + gap / 2) * np.sin(gap / 2))
    omega, kappa = scale * np.sin(psi + gap), scale * np.sin(psi)
    if len(structure.kernel.weights) > 1:
        weights *= _gain(structure.kernel, omega, kappa)

    wavevectors = structure.metric.to_wavevectors(kappa * _directions(ndim, turning))
    frequencies = np.vstack([omega - structure.velocity @ wavevectors, wavevectors]) / (2 * np.pi)
    variance = model.basis.cumulant(2) * structure.volume(2)
    amplitudes = np.sqrt(weights * (2 * variance / weights.sum()))
    # Rounding also hides the last digits, which differ between machines.
    return Waves(_rounded(frequencies, _FREQUENCY_BITS), amplitudes, phases)


def _rates(kernel: Kernel, levels: Floats) -> tuple[Floats, Floats]:
    """A rate for each uniform level, and its share of the variance over its chance."""
    rates, edges, ratios = _proposal(kernel)
    chosen = np.searchsorted(edges, levels)
    return rates[chosen], ratios[chosen]


@functools.lru_cache(maxsize=16)
def _proposal(kernel: Kernel) -> tuple[Floats, Floats, Floats]:
    """Rates, the upper ends of their parts of the unit interval, and their weights.

    Half of the waves follow the rates' shares of the variance, which matter at long lags. The
    others follow their shares of the variogram's slope at zero, as short lags do.
    """
    if len(kernel.weights) > 1:
        rates, shares = (
            kernel.rate.typical * np.array(kernel.multiples),
            np.ones(len(kernel.weights)),
        )
        return rates, np.arange(1, len(rates)) / len(rates), shares
    nodes = kernel.rate.nodes(kernel.order).tilted(kernel.order)[1]
    order = np.argsort(nodes.rates)
    rates, shares = nodes.rates[order], np.exp(nodes.log_weights[order])
    chances = (shares + shares * rates / (shares @ rates)) / 2
    return rates, np.cumsum(chances)[:-1], shares / np.maximum(chances, 1e-300)


def _gain(kernel: Kernel, omega: Floats, kappa: Floats) -> Floats:
    """A CAR field's spectral density over the mean of its terms' densities, up to a factor."""
    power, total, mixture = (kernel.ndim + 1) / 2, 0j * omega, 0 * omega
    for weight, multiple in zip(kernel.weights, kernel.multiples, strict=True):
        rate = kernel.rate.typical * multiple
        # One term's Fourier transform. Each factor's real part is positive, as its power needs.
        term = (rate + 1j * (omega + kappa)) ** -power * (rate + 1j * (omega - kappa)) ** -power
        total, mixture = total + weight * term, mixture + np.abs(term) ** 2 * rate ** (2 * power)
    return np.asarray(np.abs(total) ** 2 / mixture)


def _directions(ndim: int, uniform: list[Floats]) -> Floats:
    """Unit vectors on (axis, wave), by maps of the unit cube that keep areas."""
    if ndim == 1:
        return np.where(uniform[0] < 0.5, -1.0, 1.0)[None]

    def circle(turns: Floats) -> Floats:
        return np.array([np.cos(math.tau * turns), np.sin(math.tau * turns)])

    if ndim == 2:
        return circle(uniform[0])
    if ndim == 3:
        height = 2 * uniform[0] - 1
        return np.vstack([np.sqrt(1 - height**2) * circle(uniform[1]), height])
    share = uniform[0]
    return np.vstack([np.sqrt(share) * circle(uniform[1]), np.sqrt(1 - share) * circle(uniform[2])])


def _rounded(values: Floats, bits: int) -> Floats:
    """Veltkamp's split: the nearest floats that have only so many significant bits."""
    scaled = values * (2.0 ** (53 - bits) + 1)
    return np.asarray(scaled - (scaled - values))
