"""Three ways to sum waves, and what each costs, in nanoseconds of one core.

On even axes the sum is a non-uniform FFT of type 1: each wave is spread over a few points of a
spectrum, and an ordinary FFT does the rest. Coordinates count from the waves' origin.
"""

import math
import threading
from collections.abc import Iterable, Sequence

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Floats, Ints
from xmstou.simulation.waves.precision import Precision
from xmstou.simulation.waves.rulers import Ruler
from xmstou.simulation.waves.spectrum import Waves

_PLACES_AT_ONCE = 128  # their phasors and a window's rows stay in the first cache
_WAVES_AT_ONCE = 2**16
_FACTOR_SIZE = 2**20  # entries of each matrix in a product


def on_lattice(
    waves: Waves,
    rulers: Sequence[Ruler],
    points: Floats,
    out: Iterable[Array],
    stop: threading.Event,
) -> None:
    """Set an array of `out`, on the rulers, for each of `points` off them, on (axis, point)."""
    from xmstou.simulation.waves.kernels import spread_on_lattice

    precision, absent = rulers[0].precision, 4 - len(rulers)
    real, width = precision.real, precision.width
    turns = np.array([ruler.folded(waves) for ruler in rulers])
    signs = np.where(turns[-1] < 0, -1.0, 1.0)  # the last axis keeps half of the spectrum
    shape = (*[1] * absent, *(ruler.size for ruler in rulers[:-1]), rulers[-1].half_size)
    widths, row = np.array([1] * absent + [width] * len(rulers)), np.zeros(-(-width // 4) * 8, real)

    def windows(some: slice) -> tuple[Ints, Array]:
        firsts = np.zeros((4, len(signs[some])), np.int64)
        weights = np.empty((*firsts.shape, width), real)
        weights[:absent, :, 0] = 1
        for i, ruler in enumerate(rulers):
            own = turns[i, some] * signs[some]
            ruler.windows(own, firsts[absent + i], weights[absent + i], half=ruler is rulers[-1])
        return firsts, weights

    batches = [slice(i, i + _WAVES_AT_ONCE) for i in range(0, len(signs), _WAVES_AT_ONCE)]
    kept = windows(batches[0])
    for point, target in zip(points.T, out, strict=True):
        if stop.is_set():
            return
        phases = (waves.phases + np.einsum("a,aw->w", point, waves.frequencies)) * signs
        angles = (math.tau * (phases - np.rint(phases))).astype(real)
        values = (
            np.stack([np.cos(angles), np.sin(angles)], axis=1)
            * waves.amplitudes.astype(real)[:, None]
        )
        grid = np.zeros(2 * math.prod(shape) + len(row), real)
        for some in batches:
            firsts, weights = windows(some) if some.start else kept
            spread_on_lattice(
                values[some], firsts, weights, widths, np.array(shape), (0.0,) * len(row), row, grid
            )
        spectrum = grid[: -len(row)].view(np.result_type(real, 1j)).reshape(shape[absent:])
        for axis, ruler in enumerate(rulers[:-1]):
            spectrum = ruler.inverse(spectrum, axis)
        rulers[-1].real_inverse(spectrum, len(rulers) - 1, target)


def cost_on_lattice(count: int, rulers: Sequence[Ruler], points: int) -> float:
    """Return the cost of `on_lattice`."""
    rows, size = rulers[0].precision.width ** (len(rulers) - 1), math.prod(r.size for r in rulers)
    return float(count * 30 * len(rulers) + points * (1e5 + count * (25 + 3 * rows) + 5 * size))


def by_place(waves: Waves, time: Ruler, places: Floats, out: Array, stop: threading.Event) -> None:
    """Set `out`, on (time, place), with one transform in time for each of `places`."""
    from xmstou.simulation.waves.kernels import spread_in_time

    precision, turns = time.precision, time.folded(waves)
    signs = np.where(turns < 0, -1.0, 1.0)
    firsts, weights = (
        np.empty(len(turns), np.int64),
        np.empty((len(turns), precision.width), precision.real),
    )
    time.windows(turns * signs, firsts, weights, half=True)
    weights *= waves.amplitudes[:, None]
    frequencies, phases = _four_rows(waves.frequencies[1:] * signs), waves.phases * signs
    for start in range(0, places.shape[1], 4 * _PLACES_AT_ONCE):
        if stop.is_set():
            return
        spectra = []
        for first in range(
            start, min(start + 4 * _PLACES_AT_ONCE, places.shape[1]), _PLACES_AT_ONCE
        ):
            some = _four_rows(places[:, first : first + _PLACES_AT_ONCE])
            grid = np.zeros((time.half_size, 2, some.shape[1]), precision.real)
            spread_in_time(
                frequencies,
                phases,
                some,
                precision.cosine,
                precision.sine,
                firsts,
                weights,
                grid[0].copy(),
                grid,
            )
            spectra.append(grid[:, 0] + 1j * grid[:, 1])
        time.real_inverse(np.hstack(spectra), 0, out[:, start : start + 4 * _PLACES_AT_ONCE])


def cost_by_place(count: int, time: Ruler, places: int) -> float:
    """Return the cost of `by_place`."""
    return count * 60.0 + places * (1.2 * count + 8.0 * time.size)


@_parallel.serial_blas()
def by_product(
    waves: Waves,
    times: Floats,
    places: Floats,
    precision: Precision,
    out: Array,
    stop: threading.Event,
) -> None:
    """Set `out`, on (time, place), by matrix products, from `cos a cos b - sin a sin b`."""
    out[...] = 0.0
    batch = int(np.clip(_FACTOR_SIZE // len(times), 16, 512))
    for some in (slice(i, i + batch) for i in range(0, len(waves.phases), batch)):
        phases = waves.phases[some]
        in_time = _phasors(-waves.frequencies[:1, some], -phases, times[None], precision)
        in_time *= waves.amplitudes[some, None, None].astype(precision.real)
        for part in (slice(i, i + 512) for i in range(0, places.shape[1], 512)):
            if stop.is_set():
                return
            in_space = _phasors(waves.frequencies[1:, some], 0 * phases, places[:, part], precision)
            out[:, part] += in_time.reshape(2 * len(phases), -1).T @ in_space.reshape(
                2 * len(phases), -1
            )


def cost_by_product(count: int, times: int, places: int) -> float:
    """Return the cost of `by_product`."""
    return count * (60.0 + 1.0 * (times + places) + 0.04 * times * places)


def _phasors(frequencies: Floats, phases: Floats, places: Floats, precision: Precision) -> Array:
    from xmstou.simulation.waves.kernels import phasors

    out = np.empty((len(phases), 2, places.shape[1]), precision.real)
    phasors(
        _four_rows(frequencies), phases, _four_rows(places), precision.cosine, precision.sine, out
    )
    return out


def _four_rows(rows: Floats) -> Floats:
    padded = np.zeros((4, rows.shape[1]))
    padded[: len(rows)] = rows
    return padded
