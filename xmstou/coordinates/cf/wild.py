"""Finds wild values: fill values that no attribute declares, and gross errors such as typos.

Both lie at the ends of the data. So one pass keeps the `tails`, and the values are read again only
if the tails hold a suspect.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Floats
from xmstou.coordinates.colocation import SINGLE_PRECISION

_TAIL = 128  # values kept at each end; the outer half of them may be gross errors

# Fill values below the data: runs of nines, and the least integers of 16 and 32 bits.
_LOW_FILLS = (-99, -99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999, -32767, -32768, -(2**31))
# Fill values above the data. Numbers near 99 are left out, because percentages reach them.
_HIGH_FILLS = (999, 999.9, 9999, 99999, 32767, 65535, 2**31 - 1)
# Huge fills start at about 1e20, which is CMIP's, and are known by their leading digits.
_SMALLEST_HUGE_FILL = 1e19
# Those digits: a power of ten (rounded either way), NetCDF's default fill, runs of nines, the
# largest float32 and float64, and Surfer's blank.
_DIGITS_OF_HUGE_FILLS = (1, 10, 9.96921, 9.999, 9.99, 3.40282, 3.4, 1.79769, 1.70141)

_TAIL_SHARE = 0.02  # of all values, as in the tail of a marginal
_CHANCE = 1e-5  # that a Pareto tail makes the leap of a gross error
_FEWEST_VALUES = 50  # fewer say too little of their tail


class Margins(NamedTuple):
    """How far from the other values a wild one must lie. Both are round compromises."""

    gap: float  # for a fill value, as a share of their range; real data may well end at 999 hPa
    ratio: float  # for a gross error, in their greatest distance from the median


OF_DATA = Margins(gap=0.1, ratio=3.0)
OF_COVARIATES = Margins(gap=0.5, ratio=10.0)  # a lone mountain may rise far above the other places


class Wild(NamedTuple):
    """The values beyond a `limit`, of which `value` is the farthest."""

    value: float
    limit: float
    is_fill: bool

    @property
    def cause(self) -> str:
        """Why the value is wild, as the end of a sentence."""
        return "looks like a fill value" if self.is_fill else "lies far beyond the other values"

    def covers(self, values: Any) -> Any:
        """Return where the values lie beyond the limit."""
        limit = np.float64(self.limit)
        return values > limit if self.value > limit else values < limit


def masked(values: Any, found: Sequence[Wild]) -> Any:
    """Return the values with NaN for the wild ones. Lazy values stay lazy."""
    for each in found:
        values = np.where(each.covers(values), np.nan, values)
    return values


def runs_of(values: Array) -> Iterator[Any]:
    """Return the values as short runs, in the order in which they lie in memory."""
    # A run of this size stays in the processor's cache between the steps of one pass.
    return np.nditer(values, ["external_loop", "buffered", "zerosize_ok"], buffersize=2**15)


def tails(values: Any) -> Any:
    """Return the lowest and the highest values, ascending and without NaN.

    Lazy values give a lazy array of each chunk's tails, whose own tails are those of all values.
    """
    if hasattr(values, "dask"):
        shape = (*[1] * (values.ndim - 1), 2 * _TAIL)
        return values.map_blocks(_padded_tails, chunks=shape, meta=np.empty((0,) * values.ndim))
    kept = np.empty(0, np.result_type(values, np.float32))
    low = math.inf
    high = -math.inf
    for run in runs_of(values):
        numbers = run * 1  # only arithmetic is sure to notice a signalling NaN
        is_outer = numbers < low
        is_outer |= numbers > high
        kept = np.concatenate([kept, numbers[is_outer]])
        if len(kept) > 4 * _TAIL:  # sorting after every run would cost more than it saves
            kept = _ends_of(kept)
            low, high = kept[_TAIL - 1 : _TAIL + 1].tolist()
    return _ends_of(kept).astype(float)


def _ends_of(values: Array) -> Array:
    return np.delete(np.sort(values), slice(_TAIL, -_TAIL))


def _padded_tails(chunk: Array) -> Floats:
    padded = np.full((*[1] * (chunk.ndim - 1), 2 * _TAIL), np.nan)
    ends = tails(chunk)
    padded[..., : len(ends)] = ends
    return padded


def find(values: Any, ends: Floats, margins: Margins, trusted: Sequence[float] = ()) -> list[Wild]:
    """Return the fill values and the gross errors among values whose `tails` are `ends`.

    Any `trusted` values count among the others, from which wild ones must lie apart.
    """
    suspects = []
    while ends.size and (suspect := _suspect_among(ends)) is not None:
        suspects.append(suspect)
        values = np.where(values == suspect, np.nan, values)
        ends = tails(_parallel.compute(tails(values))[0])
    others = np.append(ends, trusted)
    fills = [_as_fill(suspect, others, margins.gap) for suspect in suspects]
    errors = _gross_errors(values, ends, margins.ratio, trusted)
    return [fill for fill in fills if fill is not None] + errors


def _suspect_among(ends: Floats) -> float | None:
    """The lowest or the highest value, if it has a fill's digits or dwarfs all other values."""
    for extreme in (float(ends[0]), float(ends[-1])):
        is_at_its_end = extreme == (ends[-1] if extreme > 0 else ends[0])
        if is_at_its_end and (_has_digits_of_fill(extreme) or _dwarfs(extreme, ends)):
            return extreme
    return None


def _has_digits_of_fill(value: float) -> bool:
    if _SMALLEST_HUGE_FILL <= abs(value) < math.inf:
        digits = 10 ** (math.log10(abs(value)) % 1)
        return any(math.isclose(digits, usual, rel_tol=1e-5) for usual in _DIGITS_OF_HUGE_FILLS)
    usual_fills = _LOW_FILLS + _HIGH_FILLS
    return any(math.isclose(value, fill, rel_tol=SINGLE_PRECISION) for fill in usual_fills)


def _dwarfs(value: float, values: Floats) -> bool:
    """Tell whether a value is so much larger than all others that it must be a fill."""
    sizes = np.abs(values[values != value])
    # The factor is high enough not to flag skewed data.
    return bool(sizes.size and abs(value) / 1e6 > max(sizes.max(), 1))


def _as_fill(suspect: float, others: Floats, least_gap: float) -> Wild | None:
    """The suspect as a fill value, if it lies apart from the others."""
    if not others.size:  # a lone 999 may be the height of a hill
        return None if 0 < suspect < 1000 else Wild(suspect, suspect / 2, is_fill=True)
    nearest = float(np.clip(suspect, others.min(), others.max()))
    is_only_negative = suspect < 0 <= nearest
    is_far = abs(suspect - nearest) > least_gap * np.ptp(others)
    is_fill = _has_digits_of_fill(suspect) and (is_only_negative or is_far)
    if is_fill or (is_far and _dwarfs(suspect, others)):
        return Wild(suspect, (suspect + nearest) / 2, is_fill=True)
    return None


def _gross_errors(
    values: Any, ends: Floats, least_ratio: float, trusted: Sequence[float]
) -> list[Wild]:
    """The few values that lie farther out than even a heavy tail of the others could reach.

    Distances are taken from the median, and each side is judged on its own, so that a long tail
    does not hide an error on the short side. The tail holds the `m` values beyond the distance `q`.
    A Pareto tail that runs from there to the distance `d` has the index::

        ξ = log(d / q) / log(m)

    Its largest value exceeds the next by a factor whose logarithm is exponential with the mean ξ.
    The estimate of ξ is nearly Gamma with the shape `k = log²(m)`, so that logarithm exceeds
    `t ξ` with the probability `(1 + t / k)^-k`. Values that leap from `d` by a factor that is less
    likely than `_CHANCE` are gross errors.
    """
    if len(ends) < _FEWEST_VALUES or not _has_wide_gap(ends):
        return []
    sample, count = _sample_of(values)
    if len(sample) < _FEWEST_VALUES:
        return []
    median = float(np.median(sample))
    # A tail that reached into the body would make that of temperatures look as heavy as rain's.
    size = min(max(_TAIL_SHARE * count, _TAIL), count / 4)
    quartile, start = np.quantile(np.abs(sample - median), [0.75, 1 - size / count])
    if not quartile:  # most values are equal, as dry hours are, and the rest may have any size
        return []

    most = min(_TAIL // 2, count // 20)  # more than one value in twenty are a feature of the data
    usual = np.sort(np.abs(ends - median))[-most - 1]  # no error lies so near, on either side
    least = np.abs(np.subtract(trusted, median)).max(initial=max(start, usual))
    shape = math.log(size) ** 2
    unlikely = shape * (_CHANCE ** (-1 / shape) - 1)
    errors = []
    for side, outermost in ((-1, ends[: most + 1]), (1, ends[::-1][: most + 1])):
        distances = np.maximum(side * (outermost - median), least)
        index = np.log(distances[1:] / start) / math.log(size)
        index[outermost[:-1] == 0] = 0  # no tail lands on zero by chance, but a dead sensor does
        least_leap = np.maximum(unlikely * index, math.log(least_ratio))
        (leaps,) = np.nonzero(np.log(distances[:-1] / distances[1:]) > least_leap)
        if leaps.size:
            reach = 2 * float(distances[leaps[-1] + 1])  # within the leap
            errors.append(Wild(float(outermost[0]), median + side * reach, is_fill=False))
    return errors


def _has_wide_gap(ends: Floats) -> bool:
    """Tell whether a gap is wider than the range of the inner half, as any gross error's is."""
    quarter = len(ends) // 4
    return bool(np.diff(ends).max() > ends[-quarter - 1] - ends[quarter])


def _sample_of(values: Any) -> tuple[Floats, int]:
    """An even sample of the values, without NaN, and about how many values it stands for."""
    long_axes = sum(size > 1 for size in values.shape)
    stride = math.ceil((values.size / 2**16) ** (1 / long_axes))
    (picked,) = _parallel.compute(values[(slice(None, None, stride),) * values.ndim])
    sample = picked[~np.isnan(picked)].astype(float)
    return sample, len(sample) * values.size // picked.size
