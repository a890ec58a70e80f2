"""Fits every candidate spectrum to one periodogram after another, by Fisher scoring.

For the power `P`, its expectation `s E` and the freedom `ν` of each band, Whittle's deviance is
`2 Σ ν (P / sE - 1 - log(P / sE))`. The best scale `s` is the weighted mean of `P / E`, which leaves
`2 Σ ν log(sE / P)`.

A time scale and the noise are fitted in logarithms. The autoregression's partial correlations and
the moving average's coefficient are fitted as inverse hyperbolic tangents, and so stay stationary.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xmstou._jit import helper, kernel, summing_kernel
from xmstou._types import Bools, Floats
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

_MOST_ITERATIONS = 30  # a warm start takes two or three
_ENOUGH_GAIN = 0.02  # of the deviance, which is 1% of a candidate's weight
_LONGEST_MOVE = 1.0  # the spectrum is about linear in a parameter over this distance
_HALVINGS = 3
# Added to the information. It holds a parameter that the data cannot see, and no other.
_DAMPING = 0.01
# A candidate whose deviance is so much above the best has 5e-5 of its weight.
_HOPELESS = 20.0


class Fits(NamedTuple):
    """The results. The first two lie on (group, family, d), and `deviance` starts as infinite."""

    deviance: Floats
    slope_variance: Floats
    best_spectrum: Floats  # on (group, cell)

    @classmethod
    def blank(cls, groups: int, candidates: Candidates) -> Fits:
        """Return them before any fit."""
        shape = groups, len(candidates.base_of), len(candidates.d)
        return cls(
            deviance=np.full(shape, math.inf),
            slope_variance=np.ones(shape),
            best_spectrum=np.empty((groups, len(candidates.x))),
        )


class Scratch(NamedTuple):
    """Room for one group's work."""

    solutions: Floats  # on (family, d, parameter)
    point: Floats  # this and the next two by parameter
    trial: Floats
    move: Floats
    spectrum: Floats  # by cell
    derivatives: Floats  # on (parameter, cell)
    expected: Floats  # by band
    slopes: Floats  # of the logarithm of that, on (parameter, band)
    information: Floats  # on (parameter, parameter)

    @classmethod
    def sized(cls, candidates: Candidates, bands: int) -> Scratch:
        """Return enough room."""
        cells = len(candidates.x)
        return cls(
            solutions=np.empty((len(candidates.base_of), len(candidates.d), PARAMETERS)),
            point=np.empty(PARAMETERS),
            trial=np.empty(PARAMETERS),
            move=np.empty(PARAMETERS),
            spectrum=np.empty(cells),
            derivatives=np.empty((PARAMETERS, cells)),
            expected=np.empty(bands),
            slopes=np.empty((PARAMETERS, bands)),
            information=np.empty((PARAMETERS, PARAMETERS)),
        )


class _Data(NamedTuple):
    """One group's bands."""

    power: Floats
    freedom: Floats
    mixing: Floats
    total_freedom: float


class _Model(NamedTuple):
    """One family at one `d`."""

    base: Floats  # on (time scale, cell)
    is_free: Bools
    x: Floats
    lowest: Floats
    highest: Floats


@kernel
def fit_all(
    power: Floats,
    freedom: Floats,
    mixing: Floats,
    slope_gains: Floats,
    candidates: Candidates,
    scratch: Scratch,
    fits: Fits,
) -> None:
    """Fill `fits`. A spectrum times `slope_gains`, on (group, cell), is the slope's variance."""
    zero = len(candidates.d) // 2
    for group in range(len(power)):
        total_freedom = 0.0
        for count in freedom[group]:
            total_freedom += count
        data = _Data(power[group], freedom[group], mixing[group], total_freedom)
        least_score = math.inf
        for family in range(len(candidates.base_of)):
            deviances = fits.deviance[group, family]
            penalty = 0.0
            for is_free in candidates.is_free[family]:
                penalty += is_free * math.log(2 * total_freedom)
            # From zero up, and then from zero down. Each fit starts where the last one ended.
            for turn in range(len(candidates.d)):
                direction = 1 if turn <= zero else -1
                index = zero + turn if turn <= zero else 2 * zero - turn
                last = index - direction
                if candidates.log_prior[family, index] == -math.inf:
                    continue
                if _is_lost(deviances, last, direction, least_score - penalty):
                    continue
                deviance, scale = _fit(
                    data, candidates, family, index, last, fits.deviance[group], scratch
                )
                deviances[index] = deviance
                variance = scale * _inner(scratch.spectrum, slope_gains[group])
                fits.slope_variance[group, family, index] = variance
                score = deviance + penalty - 2 * candidates.log_prior[family, index]
                if score < least_score:
                    least_score = score
                    _copy(scratch.spectrum, fits.best_spectrum[group])


@helper
def _is_lost(deviances: Floats, last: int, direction: int, least: float) -> bool:
    """Tell whether a walk along `d` has ended, or is hopeless and still getting worse."""
    steps_from_zero = (last - len(deviances) // 2) * direction
    if steps_from_zero < 1:
        return False
    is_rising = deviances[last] >= deviances[last - direction]
    return bool(is_rising and deviances[last] > least + _HOPELESS)


@helper
def _fit(
    data: _Data,
    candidates: Candidates,
    family: int,
    index: int,
    last: int,
    deviances: Floats,
    scratch: Scratch,
) -> tuple[float, float]:
    """Return the deviance and the scale of the best fit from any start, and leave its spectrum."""
    model = _Model(
        candidates.bases[candidates.base_of[family], index],
        candidates.is_free[family],
        candidates.x,
        candidates.lowest,
        candidates.highest,
    )
    solution = scratch.solutions[family, index]
    parent = candidates.parent_of[family]
    own_starts = candidates.starts.shape[1] if index == len(candidates.d) // 2 else 1
    least = math.inf
    is_current = False
    scale = 1.0
    for number in range(own_starts + 1):
        if number == own_starts:  # a family must do at least as well as the one that it holds
            if parent < 0 or deviances[parent, index] >= least - _ENOUGH_GAIN:
                continue
            start = scratch.solutions[parent, index]
        elif own_starts > 1:
            start = candidates.starts[family, number]
        else:
            start = scratch.solutions[family, last]
        if math.isnan(start[0]):
            continue
        _copy(start, scratch.point)
        deviance, scale = _descend(data, model, scratch)
        is_current = deviance < least
        if is_current:
            least = deviance
            _copy(scratch.point, solution)
    if not is_current:
        least, scale = _evaluate(data, model, solution, scratch)
    return least, scale


@summing_kernel
def _descend(data: _Data, model: _Model, scratch: Scratch) -> tuple[float, float]:
    """Move `scratch.point` to a minimum. Return the deviance and the scale there."""
    point = scratch.point
    trial = scratch.trial
    for parameter in range(PARAMETERS):
        if model.is_free[parameter]:
            point[parameter] = _within_bounds(point[parameter], model, parameter)
    deviance, scale = _evaluate(data, model, point, scratch)
    for _ in range(_MOST_ITERATIONS):
        if _plan_move(data, model, scale, scratch) < _ENOUGH_GAIN:
            break
        length = 1.0
        for _ in range(_HALVINGS + 1):
            _copy(point, trial)
            for parameter in range(PARAMETERS):
                if model.is_free[parameter]:
                    moved = point[parameter] + length * scratch.move[parameter]
                    trial[parameter] = _within_bounds(moved, model, parameter)
            trial_deviance, trial_scale = _evaluate(data, model, trial, scratch)
            if trial_deviance < deviance:
                break
            length /= 2
        else:
            return _evaluate(data, model, point, scratch)
        gain = deviance - trial_deviance
        deviance = trial_deviance
        scale = trial_scale
        _copy(trial, point)
        if gain < _ENOUGH_GAIN:
            break
    return deviance, scale


@summing_kernel
def _evaluate(data: _Data, model: _Model, point: Floats, scratch: Scratch) -> tuple[float, float]:
    """Return the deviance and the best scale. Set the spectrum, its derivatives and `expected`."""
    _set_spectrum(model, point, scratch)
    _multiply(data.mixing, scratch.spectrum, scratch.expected)
    scale = 0.0
    log_sum = 0.0
    for band in range(len(data.power)):
        ratio = data.power[band] / scratch.expected[band]
        scale += data.freedom[band] * ratio / data.total_freedom
        log_sum += data.freedom[band] * math.log(ratio)
    return 2 * (data.total_freedom * math.log(scale) - log_sum), scale


@helper
def _set_spectrum(model: _Model, point: Floats, scratch: Scratch) -> None:
    position = point[TIME_SCALE] / TIME_SCALE_STEP
    row = int(position)
    noise = math.exp(point[NOISE])
    first = math.tanh(point[AR_1])
    second = math.tanh(point[AR_2])
    average = math.tanh(point[MA])
    derivatives = scratch.derivatives
    for cell in range(len(model.x)):
        x = model.x[cell]
        rise = model.base[row + 1, cell] - model.base[row, cell]
        base = model.base[row, cell] + (position - row) * rise
        # The squared gains of the two polynomials, written in x.
        of_first = (1 - first) ** 2 + first * x
        inverse = 1 / ((1 - second) ** 2 * of_first + second * x * (4 - x))
        gain = ((1 - average) ** 2 + average * x) * inverse
        signal = base * gain
        scratch.spectrum[cell] = signal + noise

        by_first = (1 - second) ** 2 * (x - 2 * (1 - first))
        by_second = x * (4 - x) - 2 * (1 - second) * of_first
        derivatives[TIME_SCALE, cell] = rise * gain / TIME_SCALE_STEP
        derivatives[NOISE, cell] = noise
        derivatives[AR_1, cell] = -signal * inverse * by_first * (1 - first**2)
        derivatives[AR_2, cell] = -signal * inverse * by_second * (1 - second**2)
        derivatives[MA, cell] = base * inverse * (x - 2 * (1 - average)) * (1 - average**2)


@helper
def _plan_move(data: _Data, model: _Model, scale: float, scratch: Scratch) -> float:
    """Set the move of Fisher scoring, and return the fall of the deviance that it promises."""
    move = scratch.move
    information = scratch.information
    for parameter in range(PARAMETERS):
        score = _score(data, scale, parameter, scratch) if model.is_free[parameter] else 0.0
        bound = model.highest[parameter] if score > 0 else model.lowest[parameter]
        move[parameter] = 0.0 if scratch.point[parameter] == bound else score
        for other in range(parameter + 1):
            product = 0.0
            if move[parameter] != 0 and move[other] != 0:
                for band in range(len(data.power)):
                    slopes = scratch.slopes[parameter, band] * scratch.slopes[other, band]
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
def _score(data: _Data, scale: float, parameter: int, scratch: Scratch) -> float:
    """Return the likelihood's derivative. Set the `slopes`, less what the scale makes up for."""
    slopes = scratch.slopes[parameter]
    _multiply(data.mixing, scratch.derivatives[parameter], slopes)
    for band in range(len(slopes)):
        slopes[band] /= scratch.expected[band]
    mean = _inner(slopes, data.freedom) / data.total_freedom
    score = 0.0
    for band in range(len(slopes)):
        slopes[band] -= mean
        ratio = data.power[band] / (scale * scratch.expected[band])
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
def _within_bounds(value: float, model: _Model, parameter: int) -> float:
    return float(min(max(value, model.lowest[parameter]), model.highest[parameter]))


@summing_kernel
def _inner(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@summing_kernel
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    for row in range(len(product)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        product[row] = total


@helper
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]
