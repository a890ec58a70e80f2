"""Fits every candidate spectrum to one periodogram after another, by Fisher scoring.

For the power `P`, its expectation `s E` and the degrees of freedom `ν` of each band, Whittle's
deviance is `2 Σ ν (P / sE - 1 - log(P / sE))`. The best scale `s` is the weighted mean of `P / E`,
which leaves `2 Σ ν log(sE / P)`.

A time scale and the noise are fitted in logarithms. The autoregression's partial correlations and
the moving average's coefficient are fitted as inverse hyperbolic tangents, and so stay stationary.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xmstou._jit import helper, kernel, summing_kernel
from xmstou._types import Array, Bools, Floats
from xmstou.memory.candidates import (
    AR_1,
    AR_2,
    MA,
    NOISE,
    PARAMETERS,
    TIME_SCALE,
    TIME_SCALE_STEP,
    Candidates,
)
from xmstou.memory.spectrum import Spectrum

_MOST_ITERATIONS = 30  # a warm start takes two or three
_ENOUGH_GAIN = 0.02  # of the deviance, which is 1% of a candidate's weight
_LONGEST_MOVE = 1.0  # the spectrum is about linear in a parameter over this distance
_HALVINGS = 3
_ROUNDING = 1e-9  # of a deviance, which must not decide between two starts
# Added to the information's diagonal. It keeps a parameter still if the data say nothing about it,
# and is too small to matter otherwise.
_DAMPING = 0.01
# A candidate whose deviance is this much above the best one's has 5e-5 of the best one's weight.
_HOPELESS = 20.0
# The least noise, over the base at the highest frequency. Less would have so little effect that a
# search which had once got there could never leave.
_LEAST_NOISE = 0.01


class CandidateFits(NamedTuple):
    """The results of fitting all candidates."""

    deviance: Floats  # on (group, family, d); infinite for a candidate that was skipped
    filtered: Floats  # each fitted spectrum times some gains, on (group, family, d, filter)
    best_spectrum: Floats  # on (group, cell)

    @classmethod
    def blank(cls, groups: int, candidates: Candidates, filters: int) -> CandidateFits:
        """Return the arrays for `fit_all` to fill."""
        shape = groups, len(candidates.base_of), len(candidates.d)
        return cls(
            deviance=np.full(shape, math.inf),
            filtered=np.ones((*shape, filters)),
            best_spectrum=np.empty((groups, len(candidates.x))),
        )


class ScoringBuffers(NamedTuple):
    """Temporary arrays for one group, since a kernel cannot allocate any."""

    solutions: Floats  # on (family, d, parameter)
    lowest: Floats  # the parameters' bounds
    point: Floats  # the current parameters
    trial: Floats  # the parameters that are being tried
    move: Floats  # the step of Fisher scoring
    spectrum: Floats  # by cell
    derivatives: Floats  # on (parameter, cell)
    expected: Floats  # the expected power, by band
    slopes: Floats  # the derivatives of `log(expected)`, on (parameter, band)
    information: Floats  # on (parameter, parameter)

    @classmethod
    def sized(cls, candidates: Candidates, bands: int) -> ScoringBuffers:
        """Return arrays that suit these candidates, and this many bands."""
        cells = len(candidates.x)
        return cls(
            solutions=np.empty((len(candidates.base_of), len(candidates.d), PARAMETERS)),
            lowest=np.empty(PARAMETERS),
            point=np.empty(PARAMETERS),
            trial=np.empty(PARAMETERS),
            move=np.empty(PARAMETERS),
            spectrum=np.empty(cells),
            derivatives=np.empty((PARAMETERS, cells)),
            expected=np.empty(bands),
            slopes=np.empty((PARAMETERS, bands)),
            information=np.empty((PARAMETERS, PARAMETERS)),
        )


class _Candidate(NamedTuple):
    """One family at one `d`."""

    base: Floats  # on (time scale, cell)
    is_free: Bools
    x: Floats
    lowest: Floats
    highest: Floats


@kernel
def fit_all(
    measured: Spectrum,
    gains: Floats,
    candidates: Candidates,
    work: ScoringBuffers,
    fits: CandidateFits,
) -> None:
    """Fill `fits`. The `gains` lie on (group, filter, cell)."""
    zero = len(candidates.d) // 2
    for group in range(len(measured.power)):
        data = Spectrum(measured.power[group], measured.freedom[group], measured.mixing[group])
        least_score = math.inf
        for family in range(len(candidates.base_of)):
            deviances = fits.deviance[group, family]
            penalty = _sum(candidates.is_free[family]) * math.log(2 * _sum(data.freedom))
            # `d` goes from zero up, and then from zero down. Each fit starts from the last one.
            for turn in range(len(candidates.d)):
                direction = 1 if turn <= zero else -1
                index = zero + turn if turn <= zero else 2 * zero - turn
                last = index - direction
                if candidates.log_prior[family, index] == -math.inf:
                    continue
                if _is_hopeless(deviances, last, direction, least_score - penalty):
                    continue
                deviance, scale = _fit(
                    data, candidates, family, index, last, fits.deviance[group], work
                )
                deviances[index] = deviance
                for number in range(gains.shape[1]):
                    variance = scale * _inner(work.spectrum, gains[group, number])
                    fits.filtered[group, family, index, number] = variance
                score = deviance + penalty - 2 * candidates.log_prior[family, index]
                if score < least_score:
                    least_score = score
                    _copy(work.spectrum, fits.best_spectrum[group])


@helper
def _is_hopeless(deviances: Floats, last: int, direction: int, least: float) -> bool:
    """Tell whether the last `d` was skipped, or fitted hopelessly and worse than the one before.

    A slow fall proves nothing. Beside an autoregression, a second minimum may follow it.
    """
    steps_from_zero = (last - len(deviances) // 2) * direction
    if steps_from_zero < 1:
        return False
    is_rising = deviances[last] >= deviances[last - direction]
    return bool(is_rising and deviances[last] > least + _HOPELESS)


@helper
def _fit(
    data: Spectrum,
    candidates: Candidates,
    family: int,
    index: int,
    last: int,
    deviances: Floats,
    work: ScoringBuffers,
) -> tuple[float, float]:
    """Return the deviance and the scale of the best fit from any start. Set `work.spectrum`."""
    model = _Candidate(
        candidates.bases[candidates.base_of[family], index],
        candidates.is_free[family],
        candidates.x,
        work.lowest,
        candidates.highest,
    )
    _copy(candidates.lowest, work.lowest)
    solution = work.solutions[family, index]
    parent = candidates.parent_of[family]
    own_starts = candidates.starts.shape[1] if index == len(candidates.d) // 2 else 1
    least = math.inf
    is_current = False
    scale = 1.0
    for number in range(own_starts + 1):
        if number == own_starts:  # a family must do at least as well as its special case
            if parent < 0 or deviances[parent, index] >= least - _ENOUGH_GAIN:
                continue
            start = work.solutions[parent, index]
        elif own_starts > 1:
            start = candidates.starts[family, number]
        else:
            start = work.solutions[family, last]
        if math.isnan(start[0]):
            continue
        _copy(start, work.point)
        before = 2 * last - index
        if own_starts == 1 and number == 0 and deviances[family, before] < math.inf:
            # The solution moves smoothly with `d`, so its last move is repeated.
            for parameter in range(PARAMETERS):
                if model.is_free[parameter]:
                    moved = start[parameter] - work.solutions[family, before, parameter]
                    work.point[parameter] += moved
        row = int(start[TIME_SCALE] / TIME_SCALE_STEP)
        work.lowest[NOISE] = math.log(_LEAST_NOISE * model.base[row, -1])
        deviance, scale = _descend(data, model, work)
        is_current = deviance < least - _ROUNDING
        if is_current:
            least = deviance
            _copy(work.point, solution)
    if not is_current:
        least, scale = _evaluate(data, model, solution, work)
    return least, scale


@summing_kernel
def _descend(data: Spectrum, model: _Candidate, work: ScoringBuffers) -> tuple[float, float]:
    """Move `work.point` to a minimum. Return the deviance and the scale there."""
    point = work.point
    trial = work.trial
    for parameter in range(PARAMETERS):
        if model.is_free[parameter]:
            point[parameter] = _within_bounds(point[parameter], model, parameter)
    deviance, scale = _evaluate(data, model, point, work)
    for _ in range(_MOST_ITERATIONS):
        if _scoring_step(data, model, scale, work) < _ENOUGH_GAIN:
            break
        length = 1.0
        for _ in range(_HALVINGS + 1):
            _copy(point, trial)
            for parameter in range(PARAMETERS):
                if model.is_free[parameter]:
                    moved = point[parameter] + length * work.move[parameter]
                    trial[parameter] = _within_bounds(moved, model, parameter)
            trial_deviance, trial_scale = _evaluate(data, model, trial, work)
            if trial_deviance < deviance:
                break
            length /= 2
        else:
            return _evaluate(data, model, point, work)
        gain = deviance - trial_deviance
        deviance = trial_deviance
        scale = trial_scale
        _copy(trial, point)
        if gain < _ENOUGH_GAIN:
            break
    return deviance, scale


@summing_kernel
def _evaluate(
    data: Spectrum, model: _Candidate, point: Floats, work: ScoringBuffers
) -> tuple[float, float]:
    """Return the deviance and the best scale. Set the spectrum, its derivatives and `expected`."""
    _set_spectrum(model, point, work)
    _multiply(data.mixing, work.spectrum, work.expected)
    total_freedom = _sum(data.freedom)
    scale = 0.0
    log_sum = 0.0
    for band in range(len(data.power)):
        ratio = data.power[band] / work.expected[band]
        scale += data.freedom[band] * ratio / total_freedom
        log_sum += data.freedom[band] * math.log(ratio)
    return 2 * (total_freedom * math.log(scale) - log_sum), scale


@helper
def _set_spectrum(model: _Candidate, point: Floats, work: ScoringBuffers) -> None:
    position = point[TIME_SCALE] / TIME_SCALE_STEP
    row = int(position)
    noise = math.exp(point[NOISE])
    first = math.tanh(point[AR_1])
    second = math.tanh(point[AR_2])
    average = math.tanh(point[MA])
    derivatives = work.derivatives
    for cell in range(len(model.x)):
        x = model.x[cell]
        rise = model.base[row + 1, cell] - model.base[row, cell]
        base = model.base[row, cell] + (position - row) * rise
        # The squared gains of the two polynomials, written in x.
        of_first = (1 - first) ** 2 + first * x
        inverse = 1 / ((1 - second) ** 2 * of_first + second * x * (4 - x))
        gain = ((1 - average) ** 2 + average * x) * inverse
        signal = base * gain
        work.spectrum[cell] = signal + noise

        by_first = (1 - second) ** 2 * (x - 2 * (1 - first))
        by_second = x * (4 - x) - 2 * (1 - second) * of_first
        derivatives[TIME_SCALE, cell] = rise * gain / TIME_SCALE_STEP
        derivatives[NOISE, cell] = noise
        derivatives[AR_1, cell] = -signal * inverse * by_first * (1 - first**2)
        derivatives[AR_2, cell] = -signal * inverse * by_second * (1 - second**2)
        derivatives[MA, cell] = base * inverse * (x - 2 * (1 - average)) * (1 - average**2)


@helper
def _scoring_step(data: Spectrum, model: _Candidate, scale: float, work: ScoringBuffers) -> float:
    """Set the move of Fisher scoring, and return the fall of the deviance that it promises."""
    move = work.move
    information = work.information
    for parameter in range(PARAMETERS):
        score = _score(data, scale, parameter, work) if model.is_free[parameter] else 0.0
        bound = model.highest[parameter] if score > 0 else model.lowest[parameter]
        move[parameter] = 0.0 if work.point[parameter] == bound else score
        for other in range(parameter + 1):
            product = 0.0
            if move[parameter] != 0 and move[other] != 0:
                for band in range(len(data.power)):
                    slopes = work.slopes[parameter, band] * work.slopes[other, band]
                    product += data.freedom[band] * slopes
            information[parameter, other] = product
        information[parameter, parameter] += _DAMPING

    promise = _solve(information, move)
    longest = _LONGEST_MOVE
    for parameter in range(PARAMETERS):
        longest = max(longest, abs(move[parameter]))
    for parameter in range(PARAMETERS):
        move[parameter] *= _LONGEST_MOVE / longest
    return promise


@helper
def _score(data: Spectrum, scale: float, parameter: int, work: ScoringBuffers) -> float:
    """Return the likelihood's derivative. Set the `slopes`, centred because the scale is free."""
    slopes = work.slopes[parameter]
    _multiply(data.mixing, work.derivatives[parameter], slopes)
    for band in range(len(slopes)):
        slopes[band] /= work.expected[band]
    mean = _inner(slopes, data.freedom) / _sum(data.freedom)
    score = 0.0
    for band in range(len(slopes)):
        slopes[band] -= mean
        ratio = data.power[band] / (scale * work.expected[band])
        score += data.freedom[band] * slopes[band] * ratio
    return score


@helper
def _solve(lower: Floats, vector: Floats) -> float:
    """Turn `b` into `A⁻¹ b`, and return `b' A⁻¹ b`. The lower half of `A` becomes its L D L'."""
    for column in range(PARAMETERS):
        for row in range(PARAMETERS - 1, column, -1):
            factor = lower[row, column] / lower[column, column]
            for between in range(column + 1, row + 1):
                lower[row, between] -= factor * lower[between, column]
            vector[row] -= factor * vector[column]
            lower[row, column] = factor
    form = 0.0
    for row in range(PARAMETERS - 1, -1, -1):
        form += vector[row] ** 2 / lower[row, row]
        vector[row] /= lower[row, row]
        for later in range(row + 1, PARAMETERS):
            vector[row] -= lower[later, row] * vector[later]
    return form


@helper
def _within_bounds(value: float, model: _Candidate, parameter: int) -> float:
    return float(min(max(value, model.lowest[parameter]), model.highest[parameter]))


@helper
def _sum(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@summing_kernel
def _inner(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@summing_kernel
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    """Take four of the rows at a time, since one alone would wait for each of its additions.

    The shortest series that is tested has four bands, and so there are always that many rows.
    """
    for start in range(0, len(product), 4):
        row = min(start, len(product) - 4)
        first = second = third = fourth = 0.0
        for column in range(len(vector)):
            first += matrix[row, column] * vector[column]
            second += matrix[row + 1, column] * vector[column]
            third += matrix[row + 2, column] * vector[column]
            fourth += matrix[row + 3, column] * vector[column]
        product[row], product[row + 1] = first, second
        product[row + 2], product[row + 3] = third, fourth


@helper
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]
