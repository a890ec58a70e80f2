"""Three ways to evaluate `Σ amplitude cos(2π (frequencies · point + phase))`, and their costs.

- `on_lattice` takes a non-uniform FFT over several evenly spaced axes, as `axes` describes.
- `by_place` takes that FFT in time alone, at any places.
- `by_product` needs no even axis, and multiplies matrices.

Coordinates count from the waves' origin. Each function returns early, with its output unfinished,
once `cancelled` is set. Costs are rough nanoseconds of one core. The engine takes the cheapest way,
and the ways round differently, so a change to the costs changes the last bits of seeded fields.

A *phasor* is the cosine and the sine of a wave's angle at a point.
"""

import math
import threading
from collections.abc import Iterable, Sequence

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints
from xmstou.simulation.waves.axes import EvenAxis
from xmstou.simulation.waves.precision import Precision
from xmstou.simulation.waves.spectrum import Waves

_KERNEL_AXES = 4  # the kernels always loop over four axes, so that one compiled version serves all
_LANES = 8  # single floats in a vector register of 256 bits

_WAVES_PER_SPREAD = 2**16  # bounds the memory of their windows
_PLACES_PER_SPREAD = 128  # their phasors and a window's rows stay in the level-1 cache
_PLACES_PER_FFT = 4 * _PLACES_PER_SPREAD  # they share the fixed cost of a transform

# The matrices of a product are large enough to be multiplied quickly, and take a few megabytes.
_PLACES_PER_PRODUCT = 512


def on_lattice(
    waves: Waves,
    axes: Sequence[EvenAxis],
    points: Floats,
    out: Iterable[Array],
    cancelled: threading.Event,
) -> None:
    """Set each array of `out` to the field on the even `axes`, at one point of the other axes.

    `points` is on (axis, point), with zeros on the even axes.
    """
    from xmstou.simulation.waves.kernels import spread_on_lattice

    real = axes[0].precision.real
    width = axes[0].precision.width
    frequencies = np.array([axis.aliased_frequencies(waves) for axis in axes])
    signs = _signs(frequencies[-1])
    frequencies *= signs
    # In the order of their first axis, successive waves find their part of the grid in the cache.
    # NumPy sorts integers of 16 bits in linear time.
    order = np.argsort((frequencies[0] * 2**15).astype(np.int16), kind="stable")
    frequencies = frequencies.take(order, axis=1)

    shape = [axis.size for axis in axes[:-1]] + [axes[-1].half_size]
    absent_axes = [1] * (_KERNEL_AXES - len(axes))
    sizes = np.array(absent_axes + shape)
    widths = np.array(absent_axes + [width] * len(axes))
    # One window of complex numbers, rounded up to whole vectors. The grid is longer by as much.
    row = np.zeros(math.ceil(2 * width / _LANES) * _LANES, real)
    lanes = (0.0,) * len(row)

    # Windows are the same at every point. Those of the first batch, often the only one, are kept.
    batches = _slices(len(signs), _WAVES_PER_SPREAD)
    first_windows = _windows(axes, frequencies[:, batches[0]])
    for point, field in zip(points.T, out, strict=True):
        if cancelled.is_set():
            return
        amplitudes = _complex_amplitudes(waves, point, signs, real).take(order, axis=0)
        grid = np.zeros(2 * math.prod(shape) + len(row), real)
        for batch in batches:
            firsts, weights = (
                _windows(axes, frequencies[:, batch]) if batch.start else first_windows
            )
            spread_on_lattice(amplitudes[batch], firsts, weights, widths, sizes, lanes, row, grid)
        spectrum = grid[: -len(row)].view(np.result_type(real, 1j)).reshape(shape)
        for position, axis in enumerate(axes[:-1]):
            spectrum = axis.inverse(spectrum, position)
        axes[-1].real_inverse(spectrum, len(axes) - 1, field)


def cost_on_lattice(count: int, axes: Sequence[EvenAxis], points: int) -> float:
    """Return the cost of `on_lattice` for `count` waves."""
    rows_per_wave = axes[0].precision.width ** (len(axes) - 1)
    windows = 30 * count * len(axes)
    calls = 1e5
    spreading = count * (25 + 3 * rows_per_wave)
    transform = 5 * math.prod(axis.size for axis in axes)
    return float(windows + points * (calls + spreading + transform))


def _signs(frequencies: Floats) -> Floats:
    """Return the signs that make the frequencies positive, so that half a spectrum holds them.

    The cosine is even, so a wave stays the same if its phase and all its frequencies change sign.
    """
    return np.where(frequencies < 0, -1.0, 1.0)


def _windows(axes: Sequence[EvenAxis], frequencies: Floats) -> tuple[Ints, Array]:
    """Return each window's first point on (axis, wave), and its weights on (axis, wave, point).

    The kernel has four axes, of which the even `axes` are the last.
    """
    precision = axes[0].precision
    absent = _KERNEL_AXES - len(axes)
    firsts = np.zeros((_KERNEL_AXES, frequencies.shape[1]), np.int64)
    weights = np.empty((*firsts.shape, precision.width), precision.real)
    weights[:absent, :, 0] = 1
    for i, axis in enumerate(axes):
        row = absent + i
        axis.set_windows(frequencies[i], firsts[row], weights[row], half=axis is axes[-1])
    return firsts, weights


def _complex_amplitudes(waves: Waves, point: Floats, signs: Floats, real: type) -> Array:
    """Return each wave's `amplitude exp(2πi phase)` at a point, on (wave, real or imaginary)."""
    phases = (waves.phases + np.einsum("a,aw->w", point, waves.frequencies)) * signs
    angles: Array = (math.tau * (phases - np.rint(phases))).astype(real)
    phasors = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return np.asarray(phasors * waves.amplitudes.astype(real)[:, None])


def by_place(
    waves: Waves, time: EvenAxis, places: Floats, out: Array, cancelled: threading.Event
) -> None:
    """Set `out`, on (time, place), with one transform in time for each of `places`.

    `places` is on (axis, place).
    """
    from xmstou.simulation.waves.kernels import spread_in_time

    precision = time.precision
    in_time = time.aliased_frequencies(waves)
    signs = _signs(in_time)
    in_space = _with_four_rows(waves.frequencies[1:] * signs)
    phases = waves.phases * signs

    firsts = np.empty(len(signs), np.int64)
    weights = np.empty((len(signs), precision.width), precision.real)
    time.set_windows(in_time * signs, firsts, weights, half=True)
    weights *= waves.amplitudes[:, None]

    def half_spectra(positions: Floats) -> Array:
        """The spectrum in time at each of a few places, on (frequency, place)."""
        grid = np.zeros((time.half_size, 2, positions.shape[1]), precision.real)
        spread_in_time(
            frequencies=in_space,
            phases=phases,
            places=_with_four_rows(positions),
            cosine=precision.cosine,
            sine=precision.sine,
            firsts=firsts,
            weights=weights,
            phasor=np.empty_like(grid[0]),
            grid=grid,
        )
        return np.asarray(grid[:, 0] + 1j * grid[:, 1])

    for columns in _slices(places.shape[1], _PLACES_PER_FFT):
        if cancelled.is_set():
            return
        positions = places[:, columns]
        parts = _slices(positions.shape[1], _PLACES_PER_SPREAD)
        spectra = np.hstack([half_spectra(positions[:, part]) for part in parts])
        time.real_inverse(spectra, 0, out[:, columns])


def cost_by_place(count: int, time: EvenAxis, places: int) -> float:
    """Return the cost of `by_place` for `count` waves."""
    windows = 60.0 * count
    spreading = 1.2 * count
    transform = 8.0 * time.size
    return windows + places * (spreading + transform)


@_parallel.serial_blas()
def by_product(
    waves: Waves,
    times: Floats,
    places: Floats,
    precision: Precision,
    out: Array,
    cancelled: threading.Event,
) -> None:
    """Set `out`, on (time, place), by matrix products. `places` is on (axis, place).

    With `a` a wave's angle in time, phase included, and `b` its angle in space::

        cos(a + b) = cos(-a) cos(b) + sin(-a) sin(b)

    The sum over waves is thus the product of a matrix for the times and one for the places.
    """
    out[...] = 0.0
    # The matrix for the times holds about 2**20 phasors, unless the record is very short or long.
    waves_per_product = int(np.clip(2**20 // len(times), 16, 512))
    for batch in _slices(len(waves.phases), waves_per_product):
        frequencies = waves.frequencies[:, batch]
        phases = waves.phases[batch]
        no_phases = np.zeros_like(phases)
        terms = 2 * len(phases)
        in_time = _phasors(-frequencies[:1], -phases, times[None], precision)
        in_time *= waves.amplitudes[batch, None, None].astype(precision.real)
        for columns in _slices(places.shape[1], _PLACES_PER_PRODUCT):
            if cancelled.is_set():
                return
            in_space = _phasors(frequencies[1:], no_phases, places[:, columns], precision)
            out[:, columns] += in_time.reshape(terms, -1).T @ in_space.reshape(terms, -1)


def cost_by_product(count: int, times: int, places: int) -> float:
    """Return the cost of `by_product` for `count` waves."""
    preparation = 60.0
    phasors = 1.0 * (times + places)
    product = 0.04 * times * places
    return count * (preparation + phasors + product)


def _phasors(frequencies: Floats, phases: Floats, places: Floats, precision: Precision) -> Array:
    """Return the cosine and sine of each wave at each place, on (wave, cosine or sine, place)."""
    from xmstou.simulation.waves.kernels import phasors

    out = np.empty((len(phases), 2, places.shape[1]), precision.real)
    frequencies = _with_four_rows(frequencies)
    places = _with_four_rows(places)
    phasors(frequencies, phases, places, precision.cosine, precision.sine, out)
    return out


def _with_four_rows(rows: Floats) -> Floats:
    padded = np.zeros((_KERNEL_AXES, rows.shape[1]))
    padded[: len(rows)] = rows
    return padded


def _slices(count: int, size: int) -> list[slice]:
    """Cut `count` items into runs of at most `size`."""
    return [slice(start, start + size) for start in range(0, count, size)]
