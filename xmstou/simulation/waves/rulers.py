"""An axis whose coordinates are whole steps apart, and the inverse Fourier transform along it."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.simulation.waves.precision import Precision
from xmstou.simulation.waves.spectrum import Waves

_MOST_STEPS_PER_VALUE = 64


class Ruler(NamedTuple):
    """The coordinates `origin + step * marks` of a wave's `axis`, and the transform's `size`."""

    axis: int
    origin: float
    step: float
    marks: Ints  # about as far below zero as above
    size: int
    precision: Precision

    @classmethod
    def through(
        cls, axis: int, values: Floats, allowance: float, precision: Precision
    ) -> Ruler | None:
        """Return the ruler that misses no value by more than `allowance` or rounding; or None."""
        line = np.unique(values)
        if len(line) < 2 or np.ptp(line) > _MOST_STEPS_PER_VALUE * len(line) * np.diff(line).min():
            return None
        span, spacings = float(np.ptp(line)), np.diff(line)
        steps = int(np.rint(spacings / spacings.min()).sum())
        step = span / steps
        counts = np.rint((values - line[0]) / step)
        if np.abs(values - line[0] - counts * step).max() > allowance + 2 * np.spacing(
            np.abs(line).max()
        ):
            return None
        middle = (steps + 1) // 2
        least = max(int(np.ceil(precision.oversampling * (steps + 1))), 2 * precision.width)
        size = 2 * scipy.fft.next_fast_len(-(-least // 2), real=True)
        return cls(
            axis, line[0] + middle * step, step, counts.astype(int) - middle, size, precision
        )

    @property
    def half_size(self) -> int:
        """The points for frequencies from zero to Nyquist's, and for a window's overhang."""
        return self.size // 2 + 1 + 2 * self.precision.width

    def folded(self, waves: Waves) -> Floats:
        """Return each wave's frequency in turns a step, aliased to within half a turn of zero."""
        turns = waves.turns(self.axis, self.step)
        return np.asarray(turns - np.rint(turns))

    def windows(self, turns: Floats, firsts: Ints, weights: Array, half: bool) -> None:
        """Set each wave's first point and its weights, on a full or a `half` spectrum."""
        from xmstou.simulation.waves.kernels import windows

        windows(
            turns * self.size + half * self.precision.width, self.precision.pieces, firsts, weights
        )
        if not half:
            firsts[firsts < 0] += self.size

    def inverse(self, spectrum: Array, axis: int) -> Array:
        """Return the complex values at the marks. The spectrum is used up."""
        out = np.empty(
            (*spectrum.shape[:axis], len(self.marks), *spectrum.shape[axis + 1 :]), spectrum.dtype
        )
        self._pick(scipy.fft.ifft(spectrum, None, axis, "forward", True), axis, 1.0, out)
        return out

    def real_inverse(self, spectrum: Array, axis: int, out: Array) -> None:
        """Set `out` to the real part of the values at the marks, from a half spectrum."""
        width, top = self.precision.width, self.size // 2
        spectrum = np.moveaxis(spectrum, axis, 0)
        inner = spectrum[width : width + top + 1]
        # A frequency and its negative give the same real part if the amplitude is conjugated.
        inner[1 : width + 1] += spectrum[width - 1 :: -1].conj()
        inner[top - width : top] += spectrum[: width + top : -1].conj()
        inner[::top] *= 2
        values = scipy.fft.irfft(np.moveaxis(inner, 0, axis), self.size, axis, "forward")
        self._pick(values, axis, 0.5, out)

    def _pick(self, values: Array, axis: int, factor: float, out: Array) -> None:
        """Pick the marks out, and undo the window."""
        gains = (factor / self.precision.transform(self.marks / self.size)).astype(
            self.precision.real
        )
        gains, before = gains.reshape(-1, *[1] * (values.ndim - 1 - axis)), (slice(None),) * axis
        index = self.marks % self.size
        edges = [0, *(np.flatnonzero(np.diff(index) != 1) + 1).tolist(), len(index)]
        if len(edges) > 3:
            np.multiply(values.take(index, axis), gains, out)
            return
        for start, stop in itertools.pairwise(edges):  # whole runs are far quicker to copy
            run = values[(*before, slice(index[start], index[stop - 1] + 1))]
            np.multiply(run, gains[start:stop], out[(*before, slice(start, stop))])
