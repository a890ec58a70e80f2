"""Takes the mean, a linear trend and any spectral lines out of each of many series."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats

_MOST_LINES = 6
_FALSE_ALARMS = 0.01  # the chance that a record without lines shows one
_NEIGHBOURS = np.r_[-10:-2, 3:11]  # ordinates beside a line, and clear of its main lobe


class Residuals(NamedTuple):
    """Series on (time, place), and the angular frequencies, per step, of the lines removed."""

    values: Floats
    frequencies: list[float]
    variance: Floats  # of the periodogram's mean over places, from the lowest frequency above zero


def residuals(series: Floats, removed: Sequence[float] = ()) -> Residuals:
    """Return what least squares leaves of each series. Some lines may be `removed` already."""
    frames, known = len(series), ~np.isnan(series)
    filled = np.where(known, series - np.nanmean(series, axis=0), 0.0)
    frequencies = list(removed)[: _MOST_LINES // 2]
    while True:
        basis = _basis(frames, frequencies)
        products = (basis[:, :, None] * basis[:, None]).reshape(frames, -1)
        normal = (known.T @ products).reshape(-1, *[basis.shape[1]] * 2)
        normal += 1e-10 * frames * np.eye(basis.shape[1])
        left = filled - known * (
            basis @ np.linalg.solve(normal, (filled.T @ basis)[..., None])[..., 0].T
        )
        power, variance = _periodogram(left)
        # A cycle that all places share stands out more in their mean.
        line = _strongest_line(power, variance)
        line = line or _strongest_line(*_periodogram(left.mean(axis=1, keepdims=True)))
        if line is None or len(frequencies) == _MOST_LINES:
            return Residuals(np.where(known, left, np.nan), frequencies, variance)
        frequencies.append(_refined(left, basis, line))


def _basis(frames: int, frequencies: list[float]) -> Floats:
    phases = np.outer(np.arange(frames), frequencies)
    return np.column_stack(
        [np.ones(frames), np.linspace(-1, 1, frames), np.cos(phases), np.sin(phases)]
    )


def _periodogram(series: Floats) -> tuple[Floats, Floats]:
    """The mean periodogram over places, and a rough estimate of each ordinate's variance.

    That variance is the mean squared cross-spectrum of all pairs of places. Fourier coefficients at
    adjacent frequencies are all but independent, so their squared inner product estimates it.
    """
    parts = scipy.fft.rfft(series, axis=0, norm="ortho")[1:] / math.sqrt(series.shape[1])
    power = np.vecdot(parts, parts).real
    between = np.abs(np.vecdot(parts[1:], parts[:-1])) ** 2
    return power, np.append(between, between[-1])


def _strongest_line(power: Floats, variance: Floats) -> int | None:
    """The Fourier index that stands out most from its neighbours, by an F test; or None."""
    index = np.arange(1, len(power) + 1)
    near = index[:, None] + _NEIGHBOURS
    used, near = (near >= 1) & (near <= len(power)), np.clip(near, 1, len(power))
    count = np.maximum(used.sum(axis=1), 1)
    beside = power[near - 1] * used
    # No stationary spectrum rises faster than one over the frequency.
    background = (
        np.maximum(beside.sum(axis=1), (beside * near).sum(axis=1) / index) / count + 1e-300
    )
    squares = power * np.append(power[1:], power[-2])  # of independent ordinates, as `variance` is
    places = np.maximum(
        (squares[near - 1] * used).sum(axis=1) / ((variance[near - 1] * used).sum(axis=1) + 1e-300),
        1,
    )
    # One pattern may hold up to this root's inverse of the power, and it then sets the tail.
    freedom = 2 * np.sqrt(places)
    chances = scipy.special.fdtrc(freedom, freedom * count, power / background)
    significant = chances < _FALSE_ALARMS / len(power)
    return int(index[(power * significant).argmax()]) if significant.any() else None


def _refined(series: Floats, basis: Floats, index: int) -> float:
    """The frequency near a Fourier index at which a wave explains most."""
    frames, others = len(series), scipy.linalg.orth(basis)

    def unexplained(frequency: float) -> float:
        wave = _basis(frames, [frequency])[:, 2:]
        own = scipy.linalg.orth(wave - others @ (others.T @ wave), 1e-6)
        return -float(np.sum((own.T @ series) ** 2))

    step = 2 * math.pi / frames
    bounds = (index - 0.7) * step, min((index + 0.7) * step, math.pi)
    return float(
        scipy.optimize.minimize_scalar(unexplained, bounds=bounds, options={"xatol": 1e-3 * step}).x
    )
