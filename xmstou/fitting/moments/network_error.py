"""The covariance that a Gaussian field would give the log-moments of a network.

Each moment is a quadratic form in the stations' Fourier coefficients. With `S(ω)` their
cross-spectral matrix and `A(ω)` a moment's own, Bartlett's formula reads::

    Cov(γ_a, γ_b) = (2 / T²) Σ_ω tr(A_a S A_b S),    A = D - (W exp(iωτ) + W' exp(-iωτ)) / 2

`W` holds each ordered pair's share of the moment, and `D` half the sums of its rows and columns.
"""

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.fitting.moments.at_stations import StationMoments
from xmstou.fitting.moments.candidate import Candidate
from xmstou.fitting.moments.expected import Expectation

_MOST_STATIONS = 80  # a larger network is represented by a part of it, whose errors are larger
_BANDS = 12  # of frequency, within which the spectrum counts as constant
_KNOTS = 28


def gaussian(moments: StationMoments, expect: Expectation, model: Candidate) -> Floats:
    """Return the covariance of the log-moments."""
    frames, counts = moments.coordinates.shape[0], moments.sums.profiles[3][0]
    chosen = _chosen(moments, counts)
    filled = counts[chosen] / frames / moments.replicates
    weights = _pair_weights(moments, chosen, filled)
    # Moments in time differ only in their lag, so they share one matrix.
    distinct, kind = np.unique(weights, return_inverse=True, axis=0)
    diagonals = (distinct.sum(axis=1) + distinct.sum(axis=2))[..., None] / 2 * np.eye(len(chosen))
    turned = distinct.swapaxes(1, 2)
    parts = np.stack([diagonals, -(distinct + turned) / 2, -(distinct - turned) / 2], axis=1)
    parts = parts.reshape(-1, len(chosen))
    rows = (3 * kind.reshape(-1, 1) + np.arange(3)).ravel()

    steps = np.append(moments.offsets[:, 0], [0] * moments.has_variance)
    frequencies = 2 * np.pi * np.arange(frames // 2 + 1) / frames
    edges = np.unique(np.append(0, np.geomspace(1, len(frequencies), _BANDS).round().astype(int)))
    bands = np.split(frequencies, edges[1:-1])
    spectra = _spectra(moments, expect, model, chosen, bands)
    total = np.zeros((len(steps),) * 2)
    for band, spectrum in zip(bands, spectra, strict=True):
        products = (parts @ spectrum.real + 1j * (parts @ spectrum.imag)).reshape(
            -1, *spectrum.shape
        )
        products[2::3] *= 1j
        flat = products.reshape(len(products), -1)
        traces = (flat @ products.swapaxes(1, 2).reshape(flat.shape).T).real[np.ix_(rows, rows)]
        phases = np.outer(band, steps)
        factors = np.stack([np.ones(phases.shape), np.cos(phases), np.sin(phases)], axis=2)
        if moments.has_variance:  # it has only `D`, and lacks the mean
            factors[band == 0, -1], factors[:, -1, 1] = 0.0, 0.0
        factors = factors.reshape(len(band), -1)
        both = (factors.T * np.where((band > 0) & (band < np.pi - 1e-9), 2, 1)) @ factors
        total += (traces * both).reshape(len(steps), 3, len(steps), 3).sum(axis=(1, 3))
    # Gaps and the ends of the record leave fewer pairs than the formula counts.
    scale = expect(model)[0] * frames * np.sqrt(filled.mean() * (1 - steps / frames))
    return np.asarray((total + total.T) / np.outer(scale, scale) / moments.replicates)


def _chosen(moments: StationMoments, counts: Floats) -> Ints:
    """The stations with data; or so many of them that each moment keeps some of its pairs."""
    usable = np.flatnonzero(counts)
    if len(usable) <= _MOST_STATIONS:
        return usable
    random = np.random.default_rng(0)
    some = random.permutation(usable)[: 2**21 // len(usable) + 1]
    cells = moments.cells(some[:, None], usable)
    members = np.pad(moments.members, [(0, 0), (0, 1)])
    pairs = [np.argwhere(own[cells]) for own in members if own.any()]
    pairs = [random.permutation(own)[:_MOST_STATIONS] for own in pairs]
    chosen: dict[int, None] = {}
    for rank in range(_MOST_STATIONS):
        for i, j in (own[rank] for own in pairs if rank < len(own)):
            chosen |= dict.fromkeys([some[i], usable[j]])
        if len(chosen) >= _MOST_STATIONS:
            break
    return np.array(list(chosen))


def _pair_weights(moments: StationMoments, chosen: Ints, filled: Floats) -> Floats:
    """`W` for each moment."""
    cells = moments.cells(chosen[:, None], chosen)
    weights = np.pad(moments.members, [(0, 0), (0, 1)])[:, cells] * np.outer(filled, filled)
    at_once = moments.offsets[:, 0] == 0
    weights[at_once] = np.triu(weights[at_once])
    weights[~moments.members.any(axis=1)] = np.diag(filled)
    if moments.has_variance:
        weights = np.concatenate([weights, np.diag(filled)[None]])
    return np.asarray(weights / np.maximum(weights.sum(axis=(1, 2), keepdims=True), 1e-300))


def _spectra(
    moments: StationMoments,
    expect: Expectation,
    model: Candidate,
    chosen: Ints,
    bands: list[Floats],
) -> Array:
    """The expected cross-periodogram in the middle of each band, on (band, station, station)."""
    frames, count = moments.coordinates.shape[0], len(chosen)
    knots = np.unique(np.append(0, np.geomspace(1, frames, _KNOTS).round()).clip(max=frames - 1))
    offsets = np.zeros((len(knots), count, count, 4))
    offsets[..., 0] = knots[:, None, None]
    lags = moments.cells.network.lags_between(chosen[:, None], chosen)
    offsets[..., :0:-1] = np.moveaxis(lags, 0, -1)
    far = expect.at(model, 0, np.array([[0.0, 0, 0, 1e6 * moments.spans[1]]]))
    covariance = (far - expect.at(model, 0, offsets.reshape(-1, 4))).reshape(len(knots), -1)
    every = np.arange(frames)
    spline = np.ones((1, 1))
    if frames > 1:
        spline = scipy.interpolate.CubicSpline(np.log1p(knots), np.eye(len(knots)))(np.log1p(every))
    middles = np.array([band[len(band) // 2] for band in bands])
    waves = np.exp(-1j * np.outer(middles, every)) * np.where(every, 1 - every / frames, 0.5)
    half = (waves @ spline @ covariance).reshape(-1, count, count).swapaxes(1, 2)
    powers, patterns = np.linalg.eigh(half + half.conj().swapaxes(1, 2))
    return np.asarray((patterns * np.maximum(powers, 0)[:, None]) @ patterns.conj().swapaxes(1, 2))
