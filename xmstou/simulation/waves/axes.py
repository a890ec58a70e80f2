"""An axis whose coordinates are whole steps apart, and the non-uniform FFT along it.

To evaluate `f(m) = Σ c exp(2πi ν m)` at whole numbers `m`, for any frequencies `ν`:

1. Spread each `c` over the few points of a spectrum of `n` points that are nearest to `n ν`, with
   the weights of a smooth window.
2. Take the ordinary inverse FFT of that spectrum.
3. Divide by the window's Fourier transform at `m / n`, which undoes the spreading.

References
----------
Dutt and Rokhlin (1993), "Fast Fourier transforms for nonequispaced data", SIAM Journal on
Scientific Computing 14(6), 1368-1393.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.simulation.waves.precision import Precision
from xmstou.simulation.waves.spectrum import Waves


class EvenAxis(NamedTuple):
    """An axis with the coordinates `origin + step * indices`.

    Attributes
    ----------
    row
        The row of the waves' frequencies that belongs to this axis. Time has the row 0.
    origin, step, indices
        The indices are whole numbers that reach about as far below zero as above, because the
        transform is most accurate near zero.
    size
        The number of points of the FFT, which is even.
    precision
        The window and the floats.
    """

    row: int
    origin: float
    step: float
    indices: Ints
    size: int
    precision: Precision

    @classmethod
    def through(
        cls, row: int, values: Floats, largest_move: float, precision: Precision
    ) -> EvenAxis | None:
        """Return the even axis through `values`; None if one would move by over `largest_move`."""
        distinct = np.unique(values)
        if len(distinct) < 2:
            return None
        span = float(distinct[-1] - distinct[0])
        spacings = np.diff(distinct)
        shortest = spacings.min()
        # An axis may skip steps, but the FFT computes them all. At most 64 are spent on a value.
        if span > 64 * len(distinct) * shortest:
            return None

        step_count = int(np.rint(spacings / shortest).sum())
        step = span / step_count
        from_first = values - distinct[0]
        steps_from_first = np.rint(from_first / step)
        worst_miss = np.abs(from_first - steps_from_first * step).max()
        rounding = 2 * np.spacing(np.abs(distinct).max())
        if worst_miss > largest_move + rounding:
            return None

        middle = (step_count + 1) // 2
        return cls(
            row=row,
            origin=distinct[0] + middle * step,
            step=step,
            indices=steps_from_first.astype(int) - middle,
            size=_fft_size(step_count + 1, precision),
            precision=precision,
        )

    @property
    def half_size(self) -> int:
        """The points of a half spectrum: from zero to Nyquist's, and a window beyond each end."""
        return self.size // 2 + 1 + 2 * self.precision.width

    def aliased_frequencies(self, waves: Waves) -> Floats:
        """Return each wave's frequency in turns per step, aliased to within half a turn of zero."""
        turns = waves.turns(self.row, self.step)
        return np.asarray(turns - np.rint(turns))

    def set_windows(self, frequencies: Floats, firsts: Ints, weights: Array, *, half: bool) -> None:
        """Set each wave's first point and its weights, on a full or a `half` spectrum."""
        from xmstou.simulation.waves.kernels import windows

        positions = frequencies * self.size
        if half:
            windows(positions + self.precision.width, self.precision.pieces, firsts, weights)
        else:
            windows(positions, self.precision.pieces, firsts, weights)
            firsts[firsts < 0] += self.size  # a full spectrum is periodic

    def inverse(self, spectrum: Array, axis: int) -> Array:
        """Return the complex values at the indices, from a full spectrum, which is overwritten."""
        shape = list(spectrum.shape)
        shape[axis] = len(self.indices)
        out = np.empty(shape, spectrum.dtype)
        values = scipy.fft.ifft(spectrum, axis=axis, norm="forward", overwrite_x=True)
        self._deconvolve(values, axis, 1.0, out)
        return out

    def real_inverse(self, spectrum: Array, axis: int, out: Array) -> None:
        """Set `out` to the real part of the values, from a half spectrum, which is overwritten."""
        width = self.precision.width
        nyquist = self.size // 2
        padded = np.moveaxis(spectrum, axis, 0)
        half = padded[width : width + nyquist + 1]

        # Fold back what the windows spread beyond each end. A frequency and its negative give the
        # same real part if the amplitude is conjugated.
        below_zero = padded[:width]
        above_nyquist = padded[width + nyquist + 1 :]
        half[1 : width + 1] += below_zero[::-1].conj()
        half[nyquist - width : nyquist] += above_nyquist[::-1].conj()

        # `irfft` counts each frequency twice, but the two ends only once. So the ends are doubled
        # here, and the whole result is halved.
        half[::nyquist] *= 2
        values = scipy.fft.irfft(np.moveaxis(half, 0, axis), self.size, axis, norm="forward")
        self._deconvolve(values, axis, 0.5, out)

    def _deconvolve(self, values: Array, axis: int, factor: float, out: Array) -> None:
        """Set `out` to `factor` times the values at the indices, over the window's transform."""
        gains = factor / self.precision.window_transform(self.indices / self.size)
        later_axes = values.ndim - 1 - axis
        gains = gains.astype(values.dtype).reshape((-1,) + (1,) * later_axes)

        wrapped = self.indices % self.size
        breaks = np.flatnonzero(np.diff(wrapped) != 1) + 1
        if len(breaks) > 1:  # an ascending axis without gaps has only one break
            np.multiply(values.take(wrapped, axis), gains, out=out)
            return

        # Slices of consecutive indices are far quicker to copy than what `take` gathers.
        earlier_axes = (slice(None),) * axis
        for start, stop in itertools.pairwise([0, *breaks.tolist(), len(wrapped)]):
            source = (*earlier_axes, slice(wrapped[start], wrapped[stop - 1] + 1))
            destination = (*earlier_axes, slice(start, stop))
            np.multiply(values[source], gains[start:stop], out=out[destination])


def _fft_size(points: int, precision: Precision) -> int:
    """Return a quick, even length that oversamples the points and holds two windows."""
    least = max(math.ceil(precision.oversampling * points), 2 * precision.width)
    return 2 * int(scipy.fft.next_fast_len(math.ceil(least / 2), real=True))
