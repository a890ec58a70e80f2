"""Draws waves from the spectrum of a cone.

For one rate `λ`, unit speed and `d` space dimensions, the spectral density is proportional to
`|(λ + iω)² + κ²|**-(d + 1)`. With `θ` uniform on a half circle, and `(-cos ψ, n sin ψ)` uniform on
the unit sphere in `d + 1` dimensions, a draw from it is::

    (ω, κ) = λ (sin θ, n sin ψ) / (cos θ - cos ψ)

Random rates mix such spectra, each in proportion to its share of the variance. Waves are drawn by
importance sampling, and their amplitudes make up for it.

Everything here defines the random stream of waves: a change gives every seed another field.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.model.bases.gaussian import FEWEST_WAVES
from xmstou.model.components import AmbitField
from xmstou.model.integrals import Kernel
from xmstou.simulation import seeds
from xmstou.simulation.waves import sobol

# With a stable seed, parameters are rounded. A longer step replaces fewer waves when a parameter
# changes, and changes the variogram more. Both steps keep that change near the error of 2**14
# waves, which is 0.8%. The fine one serves the short waves, which make the cone's sharp edge.
_COARSE_STEP = 1 / 4
_FINE_STEP = 1 / 16
_OFFSETS = 64  # the mean of a rounded parameter is then right to a 128th of its step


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
        leading_half = float(_rounded(np.array(distance), bits=26))  # the rest has at most 27
        coarse = self.frequencies[axis] * leading_half
        fine = self.frequencies[axis] * (distance - leading_half)
        return np.asarray((coarse - np.rint(coarse)) + (fine - np.rint(fine)))

    def moved_to(self, origin: Floats) -> "Waves":
        """Return the same field in coordinates that count from `origin`."""
        phases = self.phases
        for axis, distance in enumerate(origin.tolist()):
            if distance:
                phases = phases + self.turns(axis, distance)
        return self._replace(phases=phases)


def counts(sources: Sequence[AmbitField]) -> list[int]:
    """Return how many waves each source gets. A count depends on no later source."""
    asked = [source.basis.waves or 0 for source in sources]
    # At stations the cost grows with the number of waves. The first source of a sum keeps all of
    # its waves, so that its field stays the same. Each later source gets an eighth of those it asks
    # for, and three sources then cost 1.25 times as much as one.
    thinned = [max(count // 8, FEWEST_WAVES) for count in asked[1:]]
    return [asked[0], *thinned]


@functools.lru_cache(maxsize=4)
def draw(sources: tuple[AmbitField, ...], key: np.uint64) -> Waves:
    """Return the waves of all the sources together, for a replicate's key."""
    by_source = [
        _of_source(source, count, seeds.branch(key, seeds.Purpose.AMBIT_FIELD, source.number))
        for source, count in zip(sources, counts(sources), strict=True)
    ]
    return Waves(
        frequencies=np.hstack([waves.frequencies for waves in by_source]),
        amplitudes=np.concatenate([waves.amplitudes for waves in by_source]),
        phases=np.concatenate([waves.phases for waves in by_source]),
    )


def _of_source(source: AmbitField, count: int, key: np.uint64) -> Waves:
    kernel = source.kernel
    ndim = kernel.ndim
    # One uniform number each for θ, λ, ψ and the phase; and a direction takes d - 1, or a sign.
    uniforms = sobol.scrambled(count, 4 + max(ndim - 1, 1), key)
    for_theta, for_rate, for_psi, *for_direction, phases = uniforms

    proposed_rates, edges, rate_weights = _proposal(kernel)
    chosen = np.searchsorted(edges, for_rate)
    rates = proposed_rates[chosen]

    # The density of ψ should be sin(ψ)**(d - 1). In one dimension ψ is thus uniform. In more,
    # cos ψ is drawn uniformly, which gives the density sin ψ, and the weight supplies the rest.
    psi = np.pi * for_psi if ndim == 1 else np.arccos(1 - 2 * for_psi)
    weights = rate_weights[chosen] * np.sin(psi) ** max(ndim - 2, 0)

    # The variogram at short lags depends on the rare high frequencies, where θ is near ψ. To draw
    # more of them, the gap θ - ψ is the cube of a uniform number. The weight is its derivative.
    signed = 2 * for_theta - 1
    room = np.where(signed < 0, psi, np.pi - psi)
    gap = room * signed * signed * signed
    weights *= room * signed * signed

    # This is λ / (cos θ - cos ψ), without the cancellation of that difference.
    scale = -rates / (2 * np.sin(psi + gap / 2) * np.sin(gap / 2))
    omega = scale * np.sin(psi + gap)
    kappa = scale * np.sin(psi)
    if len(kernel.weights) > 1:
        weights *= _gain(kernel, omega, kappa)

    scaled = kappa * _directions(ndim, for_direction)
    if source.stable_seed:
        frequencies = _stable_frequencies(source, rates, omega, scaled)
    else:
        wavevectors = source.metric.to_wavevectors(scaled)
        frequencies = np.vstack([omega - source.velocity @ wavevectors, wavevectors]) / (2 * np.pi)
    amplitudes = np.sqrt(weights * (2 * source.sill / weights.sum()))
    if blur := source.blur:  # a Gaussian filter's gain
        amplitudes *= np.exp(-((kappa * blur) ** 2) / 2)
    # Rounding makes `Waves.turns` exact, and hides the last digits, which differ between machines.
    return Waves(_rounded(frequencies, bits=24), amplitudes, phases)


def _stable_frequencies(source: AmbitField, rates: Floats, omega: Floats, scaled: Floats) -> Floats:
    """Return the frequencies, with each wave's rate, speeds, shear and drift rounded.

    Any change of a frequency, however small, changes the wave's phase at a distant time or place.
    Rounding keeps the frequency exactly as it was, unless a parameter crosses a step. The steps are
    offset from wave to wave, so a change by a tenth of a step replaces a tenth of the waves, and
    the errors of rounding cancel in the mean. `omega` and the wavevectors `scaled` are those of
    the waves' `rates` in scaled space.

    The spectrum has a ridge of width `λ` along `ω = κ`. Changing a speed by the share `λ / κ` moves
    a wave across it, so that share is the wave's step. It does not depend on the parameters.
    """
    offsets = np.arange(len(rates)) * _OFFSETS // len(rates) / _OFFSETS
    steps = np.clip(rates / np.linalg.norm(scaled, axis=0), _FINE_STEP, _COARSE_STEP)

    def dithered(values: Floats | float, step: Floats | float = steps) -> Floats:
        return np.asarray((np.rint(values / step - offsets) + offsets) * step)

    scales = np.exp(dithered(np.log(source.metric.scales)[:, None]))
    wavevectors = scaled / scales
    if shear := source.metric.shear:  # as in `Metric.to_wavevectors`
        wavevectors[1] -= dithered(shear) * scaled[0] / scales[1]
    if source.velocity.any():  # its steps are shares of the cone's speed
        velocity = dithered(source.velocity[:, None] / scales) * scales
        omega = omega - (velocity * wavevectors).sum(axis=0)
    rounded_rates = np.exp(dithered(np.log(rates), _COARSE_STEP))
    return np.asarray(np.vstack([omega, wavevectors]) * (rounded_rates / rates / (2 * np.pi)))


@functools.lru_cache(maxsize=16)
def _proposal(kernel: Kernel) -> tuple[Floats, Floats, Floats]:
    """Return the rates to draw from, their cumulative probabilities, and their importance weights.

    The last cumulative probability, which is 1, is left out. A weight is the rate's share of the
    variance, divided by its probability.

    Half of the waves follow the rates' shares of the variance, which matter at long lags. The
    others follow their shares of the variogram's slope at zero, for short lags. The terms of a
    CAR field are equally likely, and `_gain` weighs them.
    """
    terms = len(kernel.weights)
    if terms > 1:
        rates = kernel.rate.typical * np.array(kernel.multiples)
        return rates, np.arange(1, terms) / terms, np.ones(terms)
    _, nodes = kernel.rate.nodes(kernel.order).tilted(kernel.order)
    ascending = np.argsort(nodes.rates)
    rates = nodes.rates[ascending]
    shares = np.exp(nodes.log_weights[ascending])
    chances = (shares + shares * rates / (shares @ rates)) / 2
    weights = shares / np.maximum(chances, TINY)  # a share may underflow to zero
    return rates, np.cumsum(chances)[:-1], weights


def _gain(kernel: Kernel, omega: Floats, kappa: Floats) -> Floats:
    """Return a CAR field's spectral density over the mean density of its terms, up to a factor."""
    power = (kernel.ndim + 1) / 2
    transform = np.zeros(len(omega), complex)
    mixture = np.zeros(len(omega))
    for weight, multiple in zip(kernel.weights, kernel.multiples, strict=True):
        rate = kernel.rate.typical * multiple
        # One term's Fourier transform. Each factor's real part is positive, as its power needs.
        term = (rate + 1j * (omega + kappa)) ** -power * (rate + 1j * (omega - kappa)) ** -power
        transform += weight * term
        mixture += np.abs(term) ** 2 * rate ** (2 * power)
    return np.asarray(np.abs(transform) ** 2 / mixture)


def _directions(ndim: int, uniforms: list[Floats]) -> Floats:
    """Return unit vectors on (axis, wave), by maps of the unit cube that keep areas."""
    if ndim == 1:
        return np.where(uniforms[0] < 0.5, -1.0, 1.0)[None]
    if ndim == 2:
        return _on_circle(uniforms[0])
    if ndim == 3:
        height = 2 * uniforms[0] - 1
        return np.vstack([np.sqrt(1 - height**2) * _on_circle(uniforms[1]), height])
    # In four dimensions, the share of the squared length that lies in one plane is uniform.
    share = uniforms[0]
    first_plane = np.sqrt(share) * _on_circle(uniforms[1])
    second_plane = np.sqrt(1 - share) * _on_circle(uniforms[2])
    return np.vstack([first_plane, second_plane])


def _on_circle(turns: Floats) -> Floats:
    return np.array([np.cos(math.tau * turns), np.sin(math.tau * turns)])


def _rounded(values: Floats, bits: int) -> Floats:
    """Return the nearest floats that have only so many significant bits, by Veltkamp's split.

    References
    ----------
    Dekker (1971), "A floating-point technique for extending the available precision", Numerische
    Mathematik 18(3), 224-242.
    """
    scaled = values * (2.0 ** (53 - bits) + 1)  # a double has 53 bits
    return np.asarray(scaled - (scaled - values))
