"""The periodogram in bands, and what it is expected to be under any spectrum.

A *band* is a run of Fourier frequencies, over which the periodogram is averaged. A model's spectrum
`f` is given as constant within narrow *cells* of frequency. Let `c_k(τ)` be the autocovariance that
cell `k` adds, and `m(τ)` the number of pairs at the lag `τ` divided by the number of values. The
periodogram `I` of a series with zeros in its gaps then has the mean::

    E I(ω) = Σ_k f_k Σ_τ m(τ) c_k(τ) cos ωτ

So the ends of the record and its gaps are allowed for exactly. Detrending is allowed for
approximately, by the share of each cell's variance that it leaves.

In a series that wanders, what leaks from the lowest frequencies drowns the others. Those are
then taken from its increments, whose spectrum is `4 sin²(ω / 2) f`.

References
----------
Sykulski, A. M., Olhede, S. C., Guillaumin, A. P., Lilly, J. M. and Early, J. J. (2019). The
debiased Whittle likelihood. Biometrika, 106, 251-266.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Array, Floats, Ints
from xmstou.memory.detrending import Residuals

# The power at the lowest frequencies, and the variance of a trend, depend on finer detail of the
# spectrum than a band has. So cells with these edges, in cycles per record, replace two bands.
_LOWEST_EDGES = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0, 1.4, 1.9])
_MOST = 0.75  # of a series' variance
# No candidate describes a real spectrum over more than four decades of power. The many frequencies
# beyond those would decide the fit, and say nothing of the slow variation.
_WEAKEST = 1e-4


class Bands(NamedTuple):
    """The bands and cells for one length of record. `windows` count negative lags as well."""

    starts: Ints  # each band's first Fourier frequency, less one
    sizes: Floats  # its number of frequencies
    windows: Floats  # on (band, lag): the band's mean of cos ωτ
    cells: Floats  # the angular frequency in the middle of each cell
    shares: Floats  # of the variance of white noise in each cell
    autocovariances: Floats  # on (cell, lag)
    of_power: Floats  # on (frequency, cell): from `_padded_power` to the variance that a cell gives


@functools.lru_cache(maxsize=4)
def bands_for(frames: int) -> Bands:
    """Return the bands for so many frames."""
    count = (frames - 1) // 2  # without the Nyquist frequency, which has no sine
    # Within a third of an octave a power law is as good as a line, and finer bands only cost time.
    edges = np.geomspace(1, count + 1, round(3 * math.log2(count)) + 1)
    edges = np.union1d(edges.round(), [1, 2, 3])
    sizes = np.diff(edges)
    lags = np.arange(1, frames)
    between = math.tau / frames * (edges - 0.5)
    # The sum of cosines over a run of frequencies has a closed form.
    sums = np.diff(np.sin(np.outer(between, lags)), axis=0) / np.sin(math.pi / frames * lags)
    windows = np.column_stack([np.ones(len(sizes)), sums / sizes[:, None]])

    cell_edges = np.concatenate([math.tau / frames * _LOWEST_EDGES, between[2:-1], [math.pi]])
    shares = np.diff(cell_edges) / math.pi
    integrals = np.diff(np.sin(np.outer(cell_edges, lags)), axis=0) / (math.pi * lags)
    cells = np.sqrt(cell_edges[:-1] * cell_edges[1:])  # where 1 / ω² has its mean
    cells[0] = cell_edges[1] / 2
    autocovariances = np.column_stack([shares, integrals])
    # By Parseval's theorem, a sum over the lags of both signs is one over the frequencies.
    length = _padded_length(frames)
    of_power = (2 * scipy.fft.rfft(autocovariances, length).real - shares[:, None]) / length
    of_power[:, 1:-1] *= 2
    return Bands(
        starts=edges[:-1].astype(np.int64) - 1,
        sizes=sizes,
        windows=windows,
        cells=cells,
        shares=shares,
        autocovariances=autocovariances,
        of_power=of_power.T,
    )


class Spectrum(NamedTuple):
    """The measured spectrum of each group. A single series is scaled to the variance 1."""

    power: Floats  # the mean periodogram, on (group, band)
    freedom: Floats  # the number of independent periodogram values in each band
    mixing: Floats  # on (group, band, cell): times a spectrum, it is the expected power

    @classmethod
    def from_residuals(cls, residuals: Residuals) -> Spectrum:
        """Return the spectrum of residuals that are not all zero."""
        variances = residuals.variances
        pairs, of_increments = _increments(residuals)
        # Dividing by the plain variance would give less weight to a series whose slow part happens
        # to be large. That would bias a pool towards short memory.
        scales = variances if variances.shape[1] == 1 else of_increments
        standardised = residuals.values / np.sqrt(scales[..., None] + TINY)
        residuals = dataclasses.replace(residuals, values=standardised)
        spectrum = cls._as_they_are(residuals)

        # The increments leak less if the series' time scale, on a logarithmic axis, is nearer to
        # the whole record than to one step. Most values must then have a neighbour.
        time_scales = np.mean(2 * variances / (of_increments + TINY), axis=1)
        have_pairs = 2 * pairs.sum(axis=1) > residuals.known.sum(axis=(1, 2))
        is_steep = (time_scales**2 > residuals.spans) & have_pairs
        if not is_steep.any():
            return spectrum
        spectrum = spectrum._replace(mixing=spectrum.mixing.copy())
        of_series = cls(*(each[is_steep] for each in spectrum))
        steep = of_series._with_increments(residuals.of_groups(is_steep))
        for whole, part in zip(spectrum, steep, strict=True):
            whole[is_steep] = part
        return spectrum

    def _with_increments(self, residuals: Residuals) -> Spectrum:
        """Return a steep spectrum with its weaker bands from the increments, or left out."""
        bands = bands_for(residuals.frames)
        other = self._as_they_are(residuals.increments())
        # The bands that hold most of the variance are the source of the leak, and not its victims.
        # In the increments they are the weakest, so only the series shows where it levels off.
        by_band = self.power * bands.sizes
        is_victim = by_band.cumsum(axis=1) - by_band > _MOST * by_band.sum(axis=1, keepdims=True)
        mixing = other.mixing * gain_of_increments(bands.cells)

        middles = math.tau * (bands.starts + (bands.sizes + 1) / 2) / residuals.frames
        levels = np.where(is_victim, other.power / gain_of_increments(middles), self.power)
        later_peaks = np.maximum.accumulate(levels[:, ::-1], axis=1)[:, ::-1]
        is_used = later_peaks > _WEAKEST * later_peaks[:, :1]
        return Spectrum(
            power=np.where(is_victim, other.power, self.power),
            freedom=np.where(is_victim, other.freedom, self.freedom) * is_used,
            mixing=np.where(is_victim[..., None], mixing, self.mixing),
        )

    @classmethod
    def _as_they_are(cls, residuals: Residuals) -> Spectrum:
        bands = bands_for(residuals.frames)
        counts = residuals.known.sum(axis=-1, keepdims=True)
        places = residuals.values.shape[1]
        coefficients = scipy.fft.rfft(residuals.values)[..., 1 : 1 + int(bands.sizes.sum())]
        mean_count = counts.mean(axis=1)
        periodogram = (coefficients.real**2 + coefficients.imag**2).mean(axis=1) / mean_count

        left = bands.sizes - _lines_by_band(residuals.lines, residuals.frames)
        # A band is not used if the removed cycles have taken all its frequencies.
        left = np.where(left < 0.5, 0.0, left)
        power = np.add.reduceat(periodogram, bands.starts, axis=-1) / np.maximum(left, 1)
        freedom = left * mean_count / residuals.frames
        # A series that fills only a part of the record has lost the periods beyond its own span.
        freedom[np.outer(residuals.spans, bands.starts + bands.sizes + 0.5) < residuals.frames] = 0
        if places > 1:
            freedom *= _effective_places(coefficients, bands)
        mixing = _mixing(residuals, bands)
        mixing = np.broadcast_to(mixing, (len(power), *mixing.shape[1:]))
        return cls(power, freedom, mixing)


def gain_of_increments(frequencies: Floats) -> Floats:
    """Return `4 sin²(ω / 2)`, the spectrum of a series' increments over its own."""
    return np.asarray(4 * np.sin(frequencies / 2) ** 2)


def variance_by_cell(weights: Floats) -> Floats:
    """Return, on (..., cell), the variance of a weighted sum over time for a spectrum of 1."""
    return np.asarray(_padded_power(weights) @ bands_for(weights.shape[-1]).of_power)


def _increments(residuals: Residuals) -> tuple[Floats, Floats]:
    """Return the number of each series' increments, and their mean square."""
    are_pairs = residuals.known[..., 1:] * residuals.known[..., :-1]
    changes = np.diff(residuals.values) * are_pairs
    pairs = are_pairs.sum(axis=-1)
    # The variance counts as one more pair, for a series that has none.
    return pairs, (np.vecdot(changes, changes) + residuals.variances) / (pairs + 1)


def _padded_length(frames: int) -> int:
    """An even length at which no lag of so many frames wraps round."""
    return int(2 * scipy.fft.next_fast_len(frames, real=True))


def _padded_power(series: Floats) -> Floats:
    transform = scipy.fft.rfft(series, _padded_length(series.shape[-1]))
    return np.asarray(transform.real**2 + transform.imag**2)


def _mixing(residuals: Residuals, bands: Bands) -> Floats:
    """Return the expected power in each band for a unit spectrum in each cell."""
    counts = residuals.known.sum(axis=(1, 2))[:, None]
    lag_sums = scipy.fft.irfft(_padded_power(residuals.known).sum(axis=1))
    pairs = lag_sums[:, : residuals.frames] / counts
    mixing = np.stack([pairs @ (window * bands.autocovariances).T for window in bands.windows], 1)

    removed = variance_by_cell(residuals.slow_terms).sum(axis=2).mean(axis=1)
    mean_count = counts / residuals.known.shape[1]
    left = 1 - removed / (mean_count * bands.shares)
    return np.asarray(np.maximum(mixing, 0) * np.maximum(left, 0)[:, None])


def _lines_by_band(lines: Floats, frames: int) -> Floats:
    """How many of the removed lines lie in each band, on (group, band)."""
    bands = bands_for(frames)
    numbers = np.rint(lines * frames / math.tau)[..., None] - 1
    return np.asarray(((bands.starts <= numbers) & (numbers < bands.starts + bands.sizes)).sum(1))


def _effective_places(coefficients: Array, bands: Bands) -> Floats:
    """The number of independent places in each band: `(tr S)² / tr(S²)`, as in `series.cycles`.

    A band in which one broad pattern happens to be strong would seem to have few places, and lose
    weight just because its power is high. So the number is smoothed over neighbouring bands.

    The places' coherence is measured between frequencies up to 3 steps apart, and averaged over
    7 bands. Even the lowest band then has a dozen pairs, within two octaves.
    """
    by_frequency = coefficients.mT
    power = np.vecdot(by_frequency, by_frequency).real
    overlaps = np.zeros(power.shape)
    products = np.zeros(power.shape)
    for shift in (1, 2, 3):
        lower = slice(None, -shift)
        overlaps[:, lower] += (
            np.abs(np.vecdot(by_frequency[:, shift:], by_frequency[:, lower])) ** 2
        )
        products[:, lower] += power[:, shift:] * power[:, lower]

    overlaps, products = (
        np.add.reduceat(sums, bands.starts, axis=-1) for sums in (overlaps, products)
    )
    coherence = np.maximum(overlaps / (products + TINY), 1 / coefficients.shape[1])
    smoothed = scipy.ndimage.uniform_filter1d(coherence, size=7, mode="reflect")
    return np.asarray(1 / np.minimum(smoothed, 1))
