"""The floats, the window and the polynomials that reach a given accuracy."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Array, Floats

_SAFETY = 100.0  # at a piece's corners the error is some 40 times the nominal one, on both sides
_SINGLE_FROM = 2e-4  # single precision serves this tolerance and coarser ones


class Precision(NamedTuple):
    """How waves are summed.

    The window is the "exponential of a semicircle", `exp(β (sqrt(1 - z²) - 1))` on `|z| < 1`, of
    Barnett, Magland and af Klinteberg, "A parallel non-uniform fast Fourier transform library based
    on an 'exponential of semicircle' kernel". On a grid that is `oversampling` = σ times too long,
    a window of `width` points leaves an error of about `exp(-π width sqrt(1 - 1 / σ))`.
    """

    real: Any
    oversampling: float
    width: int
    pieces: Array  # the window, as `kernels.windows` takes it
    cosine: tuple[Any, ...]  # of x turns, in powers of x²
    sine: tuple[Any, ...]  # over x

    def transform(self, frequencies: Floats) -> Floats:
        """Return the window's Fourier transform, at turns per grid point."""
        points, weights = _legendre(2 * self.width + 8)
        values = _window(points, self.width, self.oversampling) * weights * self.width / 2
        return np.asarray(np.cos(np.pi * self.width * np.outer(frequencies, points)) @ values)


@functools.lru_cache(maxsize=16)
def of_tolerance(tol: float) -> Precision:
    """Return the cheapest precision whose errors stay below `tol` standard deviations."""
    real, oversampling, terms = (
        (np.float32, 1.5, 7) if tol >= _SINGLE_FROM else (np.float64, 2.0, 12)
    )
    width = math.log(_SAFETY / min(tol, 1e-2)) / (math.pi * math.sqrt(1 - 1 / oversampling))
    width = math.ceil(width)

    nodes = np.polynomial.chebyshev.chebpts1(width + 2)
    z = ((nodes[:, None] + 1) / 2 + np.arange(width)) * 2 / width - 1
    pieces = np.linalg.solve(np.vander(nodes), _window(z, width, oversampling))
    turns = np.sqrt((np.polynomial.chebyshev.chebpts1(terms) + 1) / 8)
    cosine, sine = (
        tuple(np.linalg.solve(np.vander(turns**2), values).astype(real))
        for values in (np.cos(math.tau * turns), np.sin(math.tau * turns) / turns)
    )
    return Precision(real, oversampling, width, pieces.astype(real), cosine, sine)


def _window(z: Floats, width: int, oversampling: float) -> Floats:
    beta = 0.97 * math.pi * width * (1 - 0.5 / oversampling)
    return np.asarray(np.exp(beta * (np.sqrt(1 - z * z) - 1)))


_legendre = functools.cache(np.polynomial.legendre.leggauss)
