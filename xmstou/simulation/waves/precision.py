"""The floats, the window and the polynomials with which waves are summed to a given accuracy."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Array, Floats


class Precision(NamedTuple):
    """How waves are summed.

    The window of the non-uniform FFT is the "exponential of a semicircle"::

        φ(z) = exp(β (sqrt(1 - z²) - 1))  for |z| < 1,    β = 0.97 π w (1 - 1 / (2 σ))

    On a grid that is σ times too long, a window of `w` points leaves an error of about
    `exp(-π w sqrt(1 - 1 / σ))`.

    Attributes
    ----------
    real
        The type of the floats.
    oversampling, width
        σ and w.
    pieces
        The window as a polynomial for each of its points, highest power first.
    cosine, sine
        `cos(2π x)` and `sin(2π x) / x` for `|x| <= 1/2`, as polynomials in x².

    References
    ----------
    Barnett, Magland and af Klinteberg (2019), "A parallel nonuniform fast Fourier transform library
    based on an 'exponential of semicircle' kernel", SIAM Journal on Scientific Computing 41(5),
    C479-C504.
    """

    real: Any
    oversampling: float
    width: int
    pieces: tuple[tuple[Any, ...], ...]
    cosine: tuple[Any, ...]
    sine: tuple[Any, ...]

    def window_transform(self, frequencies: Floats) -> Floats:
        """Return the window's Fourier transform, `w / 2 ∫ φ(z) cos(π w f z) dz`.

        The frequencies `f` are in turns per grid point.
        """
        # The integrand has fewer than w / 2 periods, so each gets more than four nodes.
        nodes, weights = _gauss_legendre(2 * self.width + 8)
        terms = _window(nodes, self.width, self.oversampling) * weights * self.width / 2
        return np.asarray(np.cos(np.pi * self.width * np.outer(frequencies, nodes)) @ terms)


@functools.lru_cache(maxsize=16)
def of_tolerance(tol: float) -> Precision:
    """Return the cheapest precision whose errors stay below `tol` standard deviations."""
    # Less oversampling means a shorter FFT but a wider window. The cosine and the sine get enough
    # terms for their errors to come near the rounding error of the floats.
    real: type[np.floating[Any]]
    if tol >= 2e-4:  # single precision is then enough
        real = np.float32
        oversampling = 1.5
        terms = 7
    else:
        real = np.float64
        oversampling = 2.0
        terms = 12

    decay_per_point = math.pi * math.sqrt(1 - 1 / oversampling)
    # At a piece's corners the error is some 40 times the nominal one, on both sides, so the window
    # aims 100 times lower. For a tolerance of 1e-2 it is narrow already.
    width = math.ceil(math.log(100 / min(tol, 1e-2)) / decay_per_point)
    cosine = _even_polynomial(lambda x: np.cos(math.tau * x), terms)
    sine = _even_polynomial(lambda x: np.sin(math.tau * x) / x, terms)
    return Precision(
        real=real,
        oversampling=oversampling,
        width=width,
        pieces=tuple(map(tuple, _window_pieces(width, oversampling).T.astype(real))),
        cosine=tuple(cosine.astype(real)),
        sine=tuple(sine.astype(real)),
    )


def _window(z: Floats, width: int, oversampling: float) -> Floats:
    # This is 97% of the β at which aliasing sets in, as Barnett and others recommend.
    beta = 0.97 * math.pi * width * (1 - 0.5 / oversampling)
    return np.asarray(np.exp(beta * (np.sqrt(1 - z * z) - 1)))


def _window_pieces(width: int, oversampling: float) -> Array:
    """Cut the window into `width` equal pieces, and interpolate each at Chebyshev's points."""
    nodes = np.polynomial.chebyshev.chebpts1(width + 2)  # the degree grows with the accuracy
    in_grid_points = (nodes[:, None] + 1) / 2 + np.arange(width)
    z = in_grid_points * 2 / width - 1
    return np.linalg.solve(np.vander(nodes), _window(z, width, oversampling))


def _even_polynomial(function: Callable[[Floats], Floats], terms: int) -> Array:
    """Interpolate an even function on `|x| <= 1/2` by a polynomial in x², highest power first."""
    squares = (np.polynomial.chebyshev.chebpts1(terms) + 1) / 8  # moved from [-1, 1] to [0, 1/4]
    x = np.sqrt(squares)
    return np.linalg.solve(np.vander(x**2), function(x))


_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)
