"""Scores of predictive distributions against the values that they predict.

With `F` a predictive distribution function and `y` the value, the probability integral transform
(PIT) is `F(y)`, and the continuous ranked probability score is::

    CRPS = ∫ (F(x) - [y <= x])² dx = 2 ∫ (y - Q(p)) (p - [y < Q(p)]) dp

where `Q` is the quantile function. A value at an atom covers a range of probabilities, over which
its PIT is spread evenly. At a place where the fitted data were constant, the prediction is a single
value. If that value is right, it has no PIT, and counts neither for nor against the calibration.

References
----------
Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation, Journal of
the American Statistical Association 102, 359-378.

Czado, Gneiting and Held (2009), Predictive model assessment for count data, Biometrics 65,
1254-1261.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.prediction.estimates import Predictive

# The calibration is given in steps of 5%, and at the ends of the central 95% interval.
PROBABILITIES = np.array([0.025, *np.arange(1, 20) / 20, 0.975])

_CRPS_LEVELS = 48  # each costs a quantile of every target; the rule's error falls as their square
# The layout of `_sums`: two counts, three sums of scores, and a sum for each of `PROBABILITIES`.
_COUNTS = 2
_SUMS_BEFORE_SHARES = _COUNTS + 3


class Comparison(NamedTuple):
    """Each left-out value beside its prediction. All are NaN at other points."""

    estimate: Any
    error: Any
    lowest_pit: Any
    highest_pit: Any
    residual: Any
    crps: Any

    @property
    def pit(self) -> Any:
        """The middle of each value's range of probabilities."""
        return (self.lowest_pit + self.highest_pit) / 2


class Scores(NamedTuple):
    """Means over all left-out values. `calibration` is the share below each of `PROBABILITIES`."""

    rmse: Any
    mae: Any
    crps: Any
    coverage: Any
    calibration: Any


def compare(
    distribution: Predictive, truth: Floats, rounding: float, errors: Floats | None = None
) -> Comparison:
    """Return each value beside its predictive distribution.

    At a constant place, a value within `rounding` of the mean counts as predicted exactly. The
    values' own standard `errors` widen the distribution, but leave the estimate as it is.
    """
    estimate, error = distribution.moments()
    if errors is not None:
        error = np.hypot(error, errors)
        distribution = distribution.with_noise(errors)
    field, censoring, _ = distribution.law.latent(truth, distribution.mean, distribution.scale)
    # The floor replaces zero, and is large enough that the square of a score does not overflow.
    deviation = np.maximum(distribution.field_deviation, 1e-150)
    normal_score = (field - distribution.field_mean) / deviation
    pit = scipy.special.ndtr(normal_score)

    if distribution.law.has_marginal:
        crps = _crps_from_quantiles(distribution, truth)
    else:
        crps = error * _standard_normal_crps(normal_score)

    is_constant = distribution.scale == 0
    if is_constant.any():
        departure = distribution.law.response(truth) - distribution.mean
        pit = np.where(is_constant & (np.abs(departure) > rounding), departure > 0, pit)
        crps = np.where(is_constant, np.abs(estimate - truth), crps)
    is_scored = ~np.isnan(pit)
    return Comparison(
        estimate=estimate,
        error=error,
        lowest_pit=np.where(is_scored & (censoring < 0), 0.0, pit),
        highest_pit=np.where(is_scored & (censoring > 0), 1.0, pit),
        residual=estimate - truth,
        crps=crps,
    )


def pooled(comparison: Comparison) -> Scores:
    """Return the scores. They are lazy if the comparison is."""
    fields = comparison.residual, comparison.crps, comparison.lowest_pit, comparison.highest_pit
    if hasattr(comparison.residual, "dask"):
        import dask.array

        # One reduction serves all scores, since each would add a task for every chunk.
        axes = tuple(range(comparison.residual.ndim))
        by_block = dask.array.map_blocks(
            _sums,
            *fields,
            new_axis=len(axes),
            chunks=(*[1] * len(axes), _SUMS_BEFORE_SHARES + len(PROBABILITIES)),
            meta=np.empty((0,) * (len(axes) + 1)),
        )
        sums = by_block.sum(axis=axes)
    else:
        sums = _sums(*fields).ravel()

    # A mean of no values is NaN.
    count, count_with_pit = np.where(sums[:_COUNTS] > 0, sums[:_COUNTS], np.nan)
    squares, sizes, crps = sums[_COUNTS:_SUMS_BEFORE_SHARES]
    shares_below = sums[_SUMS_BEFORE_SHARES:] / count_with_pit
    return Scores(
        rmse=(squares / count) ** 0.5,
        mae=sizes / count,
        crps=crps / count,
        coverage=shares_below[-1] - shares_below[0],
        calibration=shares_below,
    )


def _sums(residual: Floats, crps: Floats, lowest_pit: Floats, highest_pit: Floats) -> Floats:
    """The sums behind the scores, along a new last axis. The other axes keep one entry."""
    width = np.maximum(highest_pit - lowest_pit, TINY)  # it is zero except at an atom
    sums = [
        np.isfinite(residual).sum(),
        np.isfinite(lowest_pit).sum(),
        np.nansum(residual**2),
        np.nansum(abs(residual)),
        np.nansum(crps),
    ]
    for probability in PROBABILITIES:
        sums.append(np.nansum(np.clip(probability - lowest_pit, 0, width) / width))
    return np.array(sums, ndmin=residual.ndim + 1)


def _standard_normal_crps(z: Floats) -> Floats:
    """`z (2 Φ(z) - 1) + 2 φ(z) - 1 / √π`."""
    size = np.minimum(np.abs(z), 40.0)  # further out, the normal density underflows
    density = np.exp(-(size**2) / 2) / math.sqrt(2 * math.pi)
    return np.asarray(z * scipy.special.erf(z / math.sqrt(2)) + 2 * density - math.pi**-0.5)


def _crps_from_quantiles(distribution: Predictive, truth: Floats) -> Floats:
    """Integrate the CRPS by the midpoint rule in `θ`, with `p = (1 - cos θ) / 2`.

    The substitution puts more of the levels in the tails, where the quantiles change fastest.
    """
    angles = (np.arange(_CRPS_LEVELS) + 0.5) * np.pi / _CRPS_LEVELS
    levels = (1 - np.cos(angles)) / 2
    total = np.zeros(truth.shape)
    for level, weight in zip(levels, np.sin(angles), strict=True):
        excess = truth - distribution.quantile(level)
        total += weight * excess * (level - (excess < 0))
    return total * np.pi / _CRPS_LEVELS
