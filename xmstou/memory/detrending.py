"""Takes the mean, a linear trend and any cycles out of each of many series.

Each of these could be mistaken for long memory. The yearly and daily cycles are removed by least
squares. Other spectral lines are then removed one at a time. The strongest goes first, because it
hides weaker lines beside it. For a regression on an index, that index takes the place of the trend.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Bools, Floats, Ints
from xmstou.memory.timeline import Timeline
from xmstou.series import cycles, regression
from xmstou.series.regression import Sums

# A floor on the eigenvalues of X'X, per frame. It only keeps the equations solvable, as when a sine
# at the Nyquist frequency is zero throughout. It can be tiny because only the residuals are wanted,
# so a poorly determined coefficient does no harm.
_LEAST_INFORMATION = 1e-10
_OVERSAMPLING = 4  # of the Fourier frequencies; a peak's logarithm is then nearly a parabola
# A line is judged against its neighbours, and so needs a dozen frequencies.
_FEWEST_FOR_LINES = 24
# The share of series that lose a line by chance. That hardly moves a trend, but it does move a
# correlation, of which a map has thousands.
_FALSE_LINES = 0.01
_FALSE_LINES_BESIDE_AN_INDEX = 1e-5


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Residuals:
    """Detrended series, and what was removed from them.

    Attributes
    ----------
    values
        The residuals on (group, place, time), with zeros in the gaps.
    known
        1 where a series has a value, and else 0. If no series has gaps, one row stands for all,
        here and in `slow_terms` and `slope_weights`.
    slow_terms
        The level, the trend and any further slow terms that were removed, on an axis before
        time. They are orthonormal over each series' own times.
    slopes
        The slope of each series, per step or per unit of the index. It is NaN if the other terms
        leave none to measure.
    slope_weights
        The inner product of these weights with a series' noise is the error of its slope.
    lines
        The angular frequencies that were removed, per frame, on (group, line), padded with NaN.
    steps
        How many of the record's time steps were averaged into each frame.
    """

    values: Floats
    known: Floats
    slow_terms: Floats
    slopes: Floats
    slope_weights: Floats
    lines: Floats
    steps: int = 1

    @property
    def frames(self) -> int:
        """The length of the series."""
        return int(self.values.shape[-1])

    @property
    def spans(self) -> Floats:
        """The frames from each group's first value to its last."""
        is_known = self.known.max(axis=1)
        spans = self.frames - is_known.argmax(axis=1) - is_known[:, ::-1].argmax(axis=1)
        return np.broadcast_to(spans.astype(float), len(self.values))

    @property
    def variances(self) -> Floats:
        """The mean square of each series, on (group, place)."""
        return np.asarray(np.vecdot(self.values, self.values) / self.known.sum(axis=-1))

    def of_groups(self, chosen: Bools | Ints) -> Residuals:
        """Return the residuals of some groups."""

        def taken(array: Floats) -> Floats:
            return array[chosen] if len(array) == len(self.values) else array

        return Residuals(
            values=self.values[chosen],
            known=taken(self.known),
            slow_terms=taken(self.slow_terms),
            slopes=self.slopes[chosen],
            slope_weights=taken(self.slope_weights),
            lines=self.lines[chosen],
            steps=self.steps,
        )

    def without(self, terms: Floats) -> Residuals:
        """Remove further slow terms, which broadcast to (group, place, term, time)."""
        slow_terms = _extended(self.slow_terms, terms, self.known)
        values = self.values - _projected(self.values[..., None, :], slow_terms)[..., 0, :]
        return dataclasses.replace(self, values=values, slow_terms=slow_terms)

    def increments(self) -> Residuals:
        """Return the changes from each frame to the next. The first frame becomes a gap."""
        known = self.known * np.roll(self.known, 1, axis=-1)
        known[..., 0] = 0
        # The level has no increments. Those of the other terms are scaled to be far from rounding.
        terms = self.frames * np.diff(self.slow_terms[..., 1:, :], prepend=0.0)
        values = np.diff(self.values, prepend=0.0) * known
        changes = dataclasses.replace(
            self, values=values, known=known, slow_terms=terms[..., :0, :]
        )
        return changes.without(terms)

    def at_most(self, frames: int) -> Residuals:
        """Average consecutive frames, so that at most this many `frames` are left."""
        steps = math.ceil(self.frames / frames)
        if steps == 1:
            return self

        def summed(array: Floats) -> Floats:
            return np.add.reduceat(array, np.arange(0, self.frames, steps), axis=-1)

        counts = summed(self.known)
        known = (counts > 0).astype(float)
        return Residuals(
            values=summed(self.values) / np.maximum(counts, 1),
            known=known,
            slow_terms=_level_and(np.linspace(0, 1, known.shape[-1]), known),
            slopes=self.slopes,
            slope_weights=summed(self.slope_weights),
            lines=np.where(self.lines * steps <= math.pi, self.lines * steps, np.nan),
            steps=steps,
        )


def residuals(series: Floats, timeline: Timeline, index: Floats | None = None) -> Residuals:
    """Return the residuals of series with NaN in their gaps. Each must have enough values.

    An `index` broadcasts to the series, and is known wherever they are.
    """
    remainder = _regressed(series, timeline, timeline.times if index is None else index)
    counts = np.broadcast_to(remainder.known.sum(axis=-1).max(axis=1), len(series))
    searching = np.flatnonzero(counts >= _FEWEST_FOR_LINES)
    level = _FALSE_LINES if index is None else _FALSE_LINES_BESIDE_AN_INDEX
    if not searching.size:
        return remainder
    # The work is bounded at twelve lines, which is two cycles of six harmonics.
    for _ in range(12):
        peaks = _strongest_lines(remainder.values[searching], level)
        searching = searching[peaks > 0]
        if not searching.size:
            break
        remainder = _without_lines(remainder, searching, peaks[peaks > 0], timeline.times)
    return remainder


def exact_frequencies(values: Floats, peaks: Ints) -> Floats:
    """Return the angular frequency of most power within one Fourier step of each group's peak."""
    length = _OVERSAMPLING * values.shape[-1]
    power = (np.abs(scipy.fft.rfft(values, length)) ** 2).sum(axis=1)
    nearby = _OVERSAMPLING * peaks[:, None] + np.arange(-_OVERSAMPLING, _OVERSAMPLING + 1)
    nearby = nearby.clip(_OVERSAMPLING // 2, power.shape[1] - 2)
    groups = np.arange(len(values))
    best = nearby[groups, np.take_along_axis(power, nearby, axis=1).argmax(axis=1)]
    below, at, above = (np.log(power[groups, best + shift] + TINY) for shift in (-1, 0, 1))
    vertex = (above - below) / np.maximum(2 * (2 * at - below - above), TINY)
    return np.asarray(math.tau * (best + vertex.clip(-1, 1)) / length)


def waves(frequencies: Floats, frames: int) -> Floats:
    """Return a cosine and a sine for each group, on (group, 1, 2, time)."""
    phases = frequencies[:, None, None] * np.arange(frames)
    return np.stack([np.cos(phases), np.sin(phases)], axis=-2)


def without_calendar(series: Floats, timeline: Timeline) -> Floats:
    """Return series less their own level and the calendar's cycles, with zeros in the gaps."""
    times = timeline.times
    centred = series - np.nanmean(series, axis=-1, keepdims=True)
    if timeline.frequencies.size:
        harmonics = cycles.harmonic_basis(np.outer(times, timeline.frequencies))
        basis = np.column_stack([np.ones(len(times)), harmonics])
        sums = Sums.from_series(centred.reshape(-1, len(times)).T, basis)
        coefficients = regression.solve_by_place(sums, _LEAST_INFORMATION * len(times))
        centred -= (coefficients @ basis.T).reshape(series.shape)
    return np.where(np.isnan(series), 0.0, centred)


def _regressed(series: Floats, timeline: Timeline, regressor: Floats) -> Residuals:
    """Least squares on a level, the calendar's cycles and a regressor.

    The slope is that between what the other terms leave of both (Frisch and Waugh, 1933).
    """
    gaps = np.isnan(series)
    known = (~gaps).astype(float) if gaps.any() else np.ones((1, 1, series.shape[-1]))
    values = without_calendar(series, timeline)
    own_part = without_calendar(np.where(known > 0, regressor, np.nan), timeline)
    squares = np.vecdot(own_part, own_part)[..., None]
    # If the other terms leave only rounding errors of the regressor, there is no slope.
    is_distinct = squares > _LEAST_INFORMATION * np.nanvar(regressor, axis=-1, keepdims=True)
    slope_weights = own_part / np.where(is_distinct, squares, np.inf)
    slopes = np.vecdot(values, slope_weights)
    return Residuals(
        values=values - slopes[..., None] * own_part,
        known=known,
        slow_terms=_level_and(slope_weights * np.sqrt(squares * len(timeline.times)), known),
        slopes=np.where(is_distinct[..., 0], slopes, np.nan),
        slope_weights=slope_weights,
        lines=np.tile(timeline.frequencies, (len(series), 1)),
    )


def _strongest_lines(values: Floats, level: float) -> Ints:
    lines = cycles.strongest_lines(values, level)
    if values.shape[1] == 1:
        return lines
    # A cycle that all places share stands out more in their mean.
    shared = cycles.strongest_lines(values.mean(axis=1, keepdims=True), level)
    return np.where(lines > 0, lines, shared)


def _without_lines(remainder: Residuals, groups: Ints, peaks: Ints, times: Floats) -> Residuals:
    """Remove a line from each of some groups."""
    part = remainder.of_groups(groups)
    frequencies = exact_frequencies(part.values, peaks)
    steady = waves(frequencies, part.frames)
    # A wave multiplied by time makes up for an error in the frequency, or a drifting amplitude.
    drifting = steady * (times / times[-1] - 0.5)
    terms = np.concatenate([steady, drifting], axis=-2) * part.known[..., None, :]
    new_parts = terms - _projected(terms, part.slow_terms)
    gram = new_parts @ new_parts.mT + _LEAST_INFORMATION * part.frames * np.eye(terms.shape[-2])
    solver = np.linalg.inv(gram) @ new_parts  # from values to the terms' coefficients
    coefficients = np.vecdot(solver, part.values[..., None, :])

    values = remainder.values.copy()
    values[groups] -= (coefficients[..., None, :] @ new_parts)[..., 0, :]
    # The part of a line that looks like a trend must not count in the slope.
    slopes_of_terms = np.vecdot(terms, part.slope_weights[..., None, :])
    slopes = remainder.slopes.copy()
    slopes[groups] -= np.vecdot(slopes_of_terms, coefficients)
    weights = np.broadcast_to(remainder.slope_weights, values.shape).copy()
    weights[groups] -= (slopes_of_terms[..., None, :] @ solver)[..., 0, :]
    line = np.full(len(values), np.nan)
    line[groups] = frequencies
    lines = np.column_stack([remainder.lines, line])
    return dataclasses.replace(
        remainder, values=values, slopes=slopes, slope_weights=weights, lines=lines
    )


def _level_and(term: Floats, known: Floats) -> Floats:
    level = known / np.sqrt(known.sum(axis=-1, keepdims=True))
    return _extended(level[..., None, :], term[..., None, :], known)


def _extended(basis: Floats, terms: Floats, known: Floats) -> Floats:
    """An orthonormal basis with further terms, by the method of Gram and Schmidt."""
    for number in range(terms.shape[-2]):
        term = terms[..., number, None, :] * known[..., None, :]
        new_part = term - _projected(term, basis)
        floor = _LEAST_INFORMATION * known.shape[-1]
        new_part /= np.sqrt(np.vecdot(new_part, new_part) + floor)[..., None]
        basis = np.broadcast_to(basis, (*new_part.shape[:-2], *basis.shape[-2:]))
        basis = np.concatenate([basis, new_part], axis=-2)
    return basis


def _projected(rows: Floats, basis: Floats) -> Floats:
    """The part of series on (..., row, time) that lies in an orthonormal basis."""
    return (rows @ basis.mT) @ basis
