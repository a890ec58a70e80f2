"""Fits the `Dynamics`, by ridge regression of the amplitudes on their running means.

Each amplitude depends on its own running means. It may also depend on the latest values of the
others, as far as held-out periods gain from that.

References
----------
Litterman (1986), Forecasting with Bayesian vector autoregressions: five years of experience,
Journal of Business and Economic Statistics 4, 25-38. The penalties are like his prior.
"""

import dataclasses

import numpy as np
import scipy

from xmstou import _choice, _folds
from xmstou._types import Bools, Floats
from xmstou.patterns.dynamics import Dynamics, symmetric_power

FOLDS = 10
# Prior deviations of the coefficients. That of an amplitude's own means is wide, since the weak
# terms that carry long memory would never show in the error one step ahead.
_OF_OWN_MEANS = 0.3
# The prior of a term between two amplitudes is one of these over the larger of their ranks, since
# leading patterns are the most likely to drive each other.
_BETWEEN_PATTERNS = (0.0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
_BETWEEN_SEASONS = 0.1
_SHARED_LENGTHS = 2  # other amplitudes enter through so many of the shortest means
# An amplitude that turns smoothly depends on its latest change. A mean this short differs from the
# latest value by about a tenth of that change, and so needs a prior that is ten times as wide.
_SHORT_LENGTH = 1.1
_OF_SHORT_MEAN = 10.0


def fit(amplitudes: Floats) -> tuple[Dynamics, Floats]:
    """Return the dynamics of series on (replicate, time, pattern), which are NaN in missing frames.

    The second result is each fold's held-out sum of squared errors one step ahead.
    """
    frames = amplitudes.shape[1]
    # Lengths a factor of 3 apart follow a power law closely. The record must hold ten of each.
    lengths = np.append(1.0, 2 * 3.0 ** np.arange(np.log(frames / 20) / np.log(3)))
    scores = dict(_fit_with(amplitudes, each) for each in (lengths, np.r_[lengths, _SHORT_LENGTH]))
    dynamics = _choice.choose(scores)
    return dynamics, scores[dynamics]


def bridged(amplitudes: Floats) -> Floats:
    """Interpolate missing frames. Zeros would shrink the means, and so inflate their coefficients.

    The past of a known frame takes nothing from later frames.
    """

    def of_series(series: Floats) -> Floats:
        known = np.flatnonzero(~np.isnan(series))
        return np.interp(np.arange(len(series)), known, series[known]) if known.size else series

    return np.nan_to_num(np.apply_along_axis(of_series, 1, amplitudes))


def _fit_with(amplitudes: Floats, lengths: Floats) -> tuple[Dynamics, Floats]:
    """What `fit` returns, for means of these lengths."""
    _, frames, count = amplitudes.shape
    rows = _regression(amplitudes, lengths)
    products = np.array([rows[fold].T @ rows[fold] for fold in held_out_steps(amplitudes)])
    total = products.sum(axis=0)
    steps = int(held_out_steps(amplitudes).sum())

    scores = {}
    for deviation in _BETWEEN_PATTERNS[: None if count > 1 else 1]:
        scores[deviation] = np.array(
            [
                np.trace(_squared_errors(_solved(training, lengths, deviation, steps), held_out))
                for training, held_out in zip(_folds.training_sums(products), products, strict=True)
            ]
        )
    deviation = _choice.choose(scores)
    coefficients = _solved(total, lengths, deviation, steps)
    return _stable(coefficients, lengths, total / steps, frames), scores[deviation]


def by_season(amplitudes: Floats, pooled: Dynamics, weights: Floats) -> list[Dynamics]:
    """Return the dynamics of each season, given each time's weight on (time, season).

    The terms are shrunk to the `pooled` ones. Of other amplitudes, only the latest values' change.
    """
    _, frames, count = amplitudes.shape
    lengths = pooled.lengths
    rows = _regression(amplitudes, lengths)
    is_step = held_out_steps(amplitudes).any(axis=0)
    rows = rows[is_step]
    size = count * len(lengths)
    # If amplitudes drive each other, the change of that with the season has a middling prior.
    has_others = pooled.coefficients[0, 1:count].any()
    between_patterns = _BETWEEN_PATTERNS[4] * has_others
    seasons = []
    for of_times in weights[1:].T:
        of_rows = np.broadcast_to(of_times, is_step.shape)[is_step]
        products = rows.T * of_rows @ rows
        steps = of_rows.sum() + 1e-9  # a record of summers has none in winter
        variances = _squared_errors(pooled.coefficients, products).diagonal() / steps + 1e-9
        with_errors = products[size:, :size] - pooled.coefficients @ products[:size, :size]
        coefficients = pooled.coefficients.copy()
        for pattern in range(count):
            deviations = _of_others(between_patterns, pattern, count, size, lengths=1)
            deviations[pattern::count] = _BETWEEN_SEASONS
            used = np.flatnonzero(deviations)
            penalised = products[np.ix_(used, used)] + np.diag(
                variances[pattern] / deviations[used] ** 2
            )
            coefficients[pattern, used] += np.linalg.solve(penalised, with_errors[pattern, used])
        seasons.append(_stable(coefficients, lengths, products / steps, frames))
    return seasons


def _regression(amplitudes: Floats, lengths: Floats) -> Floats:
    """Each state beside the next amplitudes, on (replicate, step, entry)."""
    filled = bridged(amplitudes)
    means = [scipy.signal.lfilter([1 / n], [1, 1 / n - 1], filled, axis=1) for n in lengths]
    return np.concatenate([*(mean[:, :-1] for mean in means), filled[:, 1:]], axis=-1)


def _stable(coefficients: Floats, lengths: Floats, moments: Floats, frames: int) -> Dynamics:
    """Return dynamics without a mode that outlasts the record, since no record can show one."""
    innovations = symmetric_power(_squared_errors(coefficients, moments), 0.5)
    dynamics = Dynamics(coefficients, lengths, innovations)
    while dynamics.decay_time > frames:
        dynamics = dataclasses.replace(dynamics, coefficients=dynamics.coefficients * 0.995)
    return dynamics


def held_out_steps(amplitudes: Floats) -> Bools:
    """Tell which steps between known frames each fold has, on (fold, replicate, step)."""
    is_known = ~np.isnan(amplitudes[..., 0])
    is_step = is_known[:, 1:] & is_known[:, :-1]
    return np.array([fold.held_out & is_step for fold in _folds.blocks(is_step.shape[1], FOLDS)])


def _solved(products: Floats, lengths: Floats, between_patterns: float, steps: int) -> Floats:
    """The coefficients, from the products of the state's entries and the next amplitudes."""
    count = len(products) // (len(lengths) + 1)
    size = len(products) - count
    of_own = np.where(lengths == _SHORT_LENGTH, _OF_SHORT_MEAN, _OF_OWN_MEANS)
    of_own[0] = max(of_own.max(), 1.0)  # of the latest value
    coefficients = np.zeros((count, size))
    for pattern in range(count):
        deviations = _of_others(between_patterns, pattern, count, size, _SHARED_LENGTHS)
        deviations[pattern::count] = of_own
        used = np.flatnonzero(deviations)
        towards = products[:, size + pattern]
        # The errors' variance is taken from the regression on the latest value alone.
        explained = towards[pattern] ** 2 / (products[pattern, pattern] + 1e-9)
        variance = (towards[size + pattern] - explained) / steps + 1e-9
        penalised = products[np.ix_(used, used)] + np.diag(variance / deviations[used] ** 2)
        coefficients[pattern, used] = np.linalg.solve(penalised, towards[used])
    return coefficients


def _of_others(scale: float, pattern: int, count: int, size: int, lengths: int) -> Floats:
    """The prior deviations of a pattern's terms in the state, if others enter by a few lengths."""
    entries = np.arange(size)
    ranks = 1 + np.maximum(entries % count, pattern)
    return np.where(entries < lengths * count, scale / ranks, 0.0)


def _squared_errors(coefficients: Floats, products: Floats) -> Floats:
    """The sums of the products of the errors, on (pattern, pattern)."""
    contrasts = np.hstack([-coefficients, np.eye(len(coefficients))])
    return np.asarray(contrasts @ products @ contrasts.T)
