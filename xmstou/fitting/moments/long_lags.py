"""Moments out to a quarter of the record and half the domain, from the panel of whole series.

At long lags a variogram is near its sill. Slow variation may be only a percent of that sill, too
little for a fit to notice. Averaging over `L` steps removes the fast variation, so the variogram of
running means, at the lag `L`, shows the slow part clearly::

    γ_L = E[(mean of L values - mean of the next L)²] / 2 = -Σ_s b(s) γ(s)

The difference of the two means is called a contrast, and `b` is half the autocorrelation of its
weights. `γ_L` is the Allan variance, or twice the Haar wavelet variance. It is measured for the
series at each place, and for the mean series over all places.

References
----------
Guerrier, Skaloud, Stebler and Victoria-Feser (2013), Wavelet-variance-based estimation for
composite stochastic processes, Journal of the American Statistical Association 108, 1021-1030.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import LEVEL, TIME
from xmstou.fitting.moments import lag_quadrature, periods, removal
from xmstou.fitting.moments.empirical import FEWEST_PAIRS, EmpiricalMoments
from xmstou.fitting.moments.knots import RecordKnots
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.series.regression import Design

_STARTS_PER_LENGTH = 4  # means that overlap by more than three quarters add next to nothing
# Over fewer steps, a drifting field's area mean changes by a small difference of large terms, which
# a sample of pairs cannot resolve.
_SHORTEST_AREA_MEAN = 3
_SAMPLED_PAIRS = 32  # of places; each costs a node at every knot in time
_MOST_PLACES = 256  # for ranking their pairs by distance; there are then 32,640


class Panel(NamedTuple):
    """Whole series on (time, replicate, z, y, x), and their places' indices along z, y and x."""

    values: Floats
    indices: list[Ints]


class LongMoment(NamedTuple):
    """A semivariance: its total and count in each period, its degrees of freedom, and its nodes."""

    totals: Floats
    counts: Floats
    freedom: float
    nodes: Nodes


class _Contrasts(NamedTuple):
    """Differences between adjacent means of one length, on (start, replicate, place)."""

    length: int
    starts: Ints
    values: Floats  # zero where they are not valid
    is_valid: Bools  # whether both means have at least half of their values


def measure(moments: EmpiricalMoments, design: Design | None, signed: bool) -> list[LongMoment]:
    """Return the moments at long lags in time and in space.

    If the data are the residuals of a regression, `design` is that regression. Unless `signed`, the
    model's variogram is taken to be even in the time lag.
    """
    indices = moments.sums.panel_indices
    values = moments.sums.panel.reshape(len(moments.sums.panel), -1, *map(len, indices))
    lags = _LongLags(moments, Panel(values - moments.sums.mean, indices), design, signed)
    long_moments = [*lags.in_time(at_places=True), *lags.in_space()]
    return [moment for moment in long_moments if moment.totals.sum() > 0]


def of_area_mean(
    moments: EmpiricalMoments, series: Panel, design: Design | None, signed: bool
) -> list[LongMoment]:
    """Return only the moments of the mean over places, for a panel derived from the same data."""
    return list(_LongLags(moments, series, design, signed).in_time(at_places=False))


class _LongLags:
    """Measures the moments of one panel, and builds the nodes that give their expectations."""

    def __init__(
        self, moments: EmpiricalMoments, panel: Panel, design: Design | None, signed: bool
    ) -> None:
        self._moments = moments
        self._frames = moments.coordinates.shape[TIME]
        self._panel = panel
        self._signed = signed

        series = panel.values.reshape(*panel.values.shape[:2], -1)
        has_data = ~np.isnan(series).all(axis=(0, 1))
        self._all_places = np.array(np.meshgrid(*panel.indices, indexing="ij"))  # on (3, z, y, x)
        self._places = self._all_places.reshape(3, -1).T[has_data]
        self._series = series[..., has_data]
        self._is_known = ~np.isnan(self._series)

        self._by_place = design is not None and design.by_place
        self._basis = None
        if design is not None and removal.changes_moments(design):
            self._basis = removal.basis_of(moments, design)

    @functools.cached_property
    def _knots(self) -> RecordKnots:
        return RecordKnots(self._frames, self._signed)

    def in_time(self, at_places: bool) -> Iterator[LongMoment]:
        """Yield the variograms of running means, at lengths that about double each time."""
        longest = self._frames // 4  # a quarter of the record
        if not (longest and len(self._places) and periods.is_even(self._moments.coordinates, TIME)):
            return
        sums = _accumulated(np.where(self._is_known, self._series, 0.0))
        counts = _accumulated(self._is_known)
        colocated = lag_quadrature.merged(_between(self._moments, self._places, self._places))
        apart = _all_pairs(self._moments, self._places) if len(self._places) > 1 else colocated

        lengths = np.geomspace(1, longest, round(math.log2(longest)) + 1).round().astype(int)
        for length in np.unique(lengths).tolist():
            contrasts = _contrasts(sums, counts, length)
            if contrasts.is_valid.any():
                yield from self._of_means(contrasts, colocated, apart, at_places)

    def _of_means(
        self, contrasts: _Contrasts, colocated: Nodes, apart: Nodes, at_places: bool
    ) -> Iterator[LongMoment]:
        """Yield the moment of the series at the places, and the moment of their mean series."""
        length = contrasts.length
        period_of_start = periods.of_indices(contrasts.starts + length, self._frames)

        def by_period(values: Floats) -> Floats:
            by_start = values.reshape(len(values), -1).sum(axis=1)
            return np.bincount(period_of_start, by_start, periods.COUNT).astype(float)

        valid_places = contrasts.is_valid.sum(axis=2)
        squares = by_period(contrasts.values**2) / 2
        counts = by_period(valid_places)
        area_squares = by_period(contrasts.values.sum(axis=2) ** 2) / 2
        area_counts = by_period(valid_places**2)
        if not area_squares.any():
            return

        # The square of a sum over places pairs each place with itself, and with all the others.
        share_alone = counts.sum() / area_counts.sum()
        alone = self._lag_weights(contrasts, of_pairs=False)
        paired = self._lag_weights(contrasts, of_pairs=True) if share_alone < 1 else alone
        change = self._change_by_removal(contrasts)
        # A regression at each place acts on that series; a shared one acts on the mean series.
        share_changed_alone = 1.0 if self._by_place else share_alone

        stride = max(length // _STARTS_PER_LENGTH, 1)
        # For white noise, overlapping contrasts have 3/2 degrees of freedom per length of record.
        area_freedom = max(1.5 * np.count_nonzero(valid_places) * stride / length, 1.0)
        # The mean of n independent places has 1 / n of their variance. Squares are correlated over
        # half the distance, so they have twice as many independent places along each axis.
        reduction = (squares.sum() / counts.sum()) / (area_squares.sum() / area_counts.sum())
        axes = min(int(np.count_nonzero(self._moments.spans[1:])), 2)
        independent_places = float(np.clip(reduction * 2**axes, 1, len(self._places)))
        if at_places and length > 1:  # the length 1 gives the plain variogram, which is fitted
            nodes = lag_quadrature.added(
                self._knots.nodes(colocated, alone + share_changed_alone * change),
                self._knots.nodes(apart, (1 - share_changed_alone) * change),
            )
            yield LongMoment(squares, counts, area_freedom * independent_places, nodes)
        if share_alone < 1 and length >= _SHORTEST_AREA_MEAN:
            nodes = lag_quadrature.added(
                self._knots.nodes(colocated, share_alone * (alone + change)),
                self._knots.nodes(apart, (1 - share_alone) * (paired + change)),
            )
            yield LongMoment(area_squares, area_counts, area_freedom, nodes)

    def _lag_weights(self, contrasts: _Contrasts, of_pairs: bool) -> Floats:
        """Return `-b` at the knots, allowing for missing values.

        With `of_pairs`, the weights are for the product of contrasts at two different places.
        """
        length = contrasts.length
        is_usable = contrasts.is_valid
        if of_pairs:
            is_usable = is_usable & (is_usable.sum(axis=2, keepdims=True) > 1)
        usable = np.flatnonzero(is_usable)
        # The patterns of missing values in a few contrasts represent those of all.
        chosen = np.random.default_rng(0).choice(usable, 1 if self._is_known.all() else 32)
        rows, replicates, places = np.unravel_index(chosen, is_usable.shape)

        def transformed(at_places: Ints) -> Floats:
            frames = contrasts.starts[rows, None] + np.arange(2 * length)
            is_known = self._is_known[frames, replicates[:, None], at_places[:, None]]
            halves = is_known.reshape(len(rows), 2, length)
            weights = halves / halves.sum(axis=2, keepdims=True) * [[-1.0], [1.0]]
            return np.asarray(scipy.fft.rfft(weights.reshape(len(rows), -1), size))

        size = scipy.fft.next_fast_len(4 * length, real=True)
        first = transformed(places)
        second = first
        if of_pairs:
            # The partner is the next valid place. After the last place comes the first.
            following = (places[:, None] + np.arange(1, is_usable.shape[2])) % is_usable.shape[2]
            is_partner = is_usable[rows[:, None], replicates[:, None], following]
            second = transformed(following[np.arange(len(rows)), is_partner.argmax(axis=1)])
        circular = scipy.fft.irfft((first * second.conj()).real.mean(axis=0), size)
        lags = np.arange(1 - 2 * length, 2 * length)
        return self._knots.weights(-circular[lags] / 2)

    def _change_by_removal(self, contrasts: _Contrasts) -> Floats:
        """Return what the removal of the mean adds to `-b` at the knots.

        If each row of `H` holds one contrast and `S` their shares of the moment, the moment is a
        quadratic form in `A = H'SH / 2`. The rows must skip the gaps, as the measured contrasts do.
        Otherwise the edges of a gap would count as variation that the removal takes away.
        """
        # Fitting a mean costs a few degrees of freedom. That loss is negligible if the record holds
        # hundreds of running means.
        if self._basis is None or self._frames > 256 * contrasts.length:
            return np.zeros(len(self._knots.lags))
        has_data = self._moments.sums.counts_by_index[TIME] > 0
        shares = contrasts.is_valid.sum(axis=(1, 2)) / contrasts.is_valid.sum()
        edges = contrasts.starts + contrasts.length * np.arange(3)[:, None]
        counts = np.maximum(np.diff(_accumulated(has_data)[edges], axis=0), 1)[..., None]
        earlier, later = np.diff(_accumulated(self._basis)[edges], axis=0) / counts
        # `H'` spreads each contrast evenly over its halves, so the product steps at their edges.
        heights = shares[:, None] * (later - earlier) / (2 * counts)
        steps = np.zeros((self._frames + 1, self._basis.shape[1]))
        np.add.at(steps, edges, [-heights[0], heights[0] + heights[1], -heights[1]])
        product = steps.cumsum(axis=0)[:-1] * has_data[:, None]
        change = removal.change_of_symmetric_form(self._basis, product)
        return self._knots.weights(-change) / self._moments.replicates

    def in_space(self) -> Iterator[LongMoment]:
        """Yield a grid's variogram from half an axis down to the fitted lags, halving the lag.

        A network needs none of these, since its classes of distance reach that far already.
        """
        moments = self._moments
        if moments.coordinates.stations is not None:
            return
        for axis, indices in enumerate(self._panel.indices):
            slot = LEVEL + axis
            if len(indices) < 2 or not periods.is_even(moments.coordinates, slot):
                continue
            stride = int(indices[1] - indices[0])
            entries = moments.coordinates.shape[slot] // 2 // stride
            while entries * stride > moments.sizes(slot).max():
                yield from self._along_axis(axis, entries)
                entries //= 2

    def _along_axis(self, axis: int, entries: int) -> Iterator[LongMoment]:
        """Yield the semivariance of the places that lie so many entries of the panel apart."""
        later_axes = [slice(None)] * (2 - axis)
        first: tuple[Any, ...] = (..., slice(None, -entries), *later_axes)
        second: tuple[Any, ...] = (..., slice(entries, None), *later_axes)
        squares = (self._panel.values[second] - self._panel.values[first]) ** 2 / 2
        is_pair = ~np.isnan(squares)
        if is_pair.sum() < FEWEST_PAIRS:
            return
        starts, ends = (self._all_places[each].reshape(3, -1).T for each in (first, second))
        shares = is_pair.sum(axis=(0, 1)).reshape(1, -1) / is_pair.sum()
        nodes = _between(self._moments, starts, ends)._replace(weights=shares)
        nodes = lag_quadrature.merged(nodes)
        if self._by_place and self._basis is not None and self._frames > 1:
            product = self._basis / np.count_nonzero(self._moments.sums.counts_by_index[TIME])
            change = removal.change_of_symmetric_form(self._basis, product)
            change = self._knots.weights(change) / self._moments.replicates
            colocated = nodes._replace(offsets=np.zeros_like(nodes.offsets))
            nodes = lag_quadrature.added(
                nodes, self._knots.nodes(nodes, change), self._knots.nodes(colocated, -change)
            )

        totals = np.nansum(squares, axis=(1, 2, 3, 4))
        counts = is_pair.sum(axis=(1, 2, 3, 4)).astype(float)
        # A frame has about one independent pair. But successive frames are correlated, so each
        # counts only with the share of the variance that is new after one step.
        variance = self._moments.sums.variance
        renewed_in_a_step = self._moments.semivariance[self._moments.along(TIME)][:1] / variance
        freedom = max(np.count_nonzero(counts) * renewed_in_a_step.sum(), 1.0)
        freedom *= self._moments.replicates
        yield LongMoment(periods.from_runs(totals), periods.from_runs(counts), freedom, nodes)


def _accumulated(values: Floats | Bools) -> Floats:
    """The sums of the first 0, 1, 2 and so on rows."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=sums[1:])
    return sums


def _contrasts(sums: Floats, counts: Floats, length: int) -> _Contrasts:
    """The contrasts of one length, from the accumulated values and counts."""
    frames = len(sums) - 1
    stride = max(length // _STARTS_PER_LENGTH, 1)
    starts = np.arange(0, frames - 2 * length + 1, stride)
    starts += (frames - 2 * length - starts[-1]) // 2
    first, middle, last = (
        slice(starts[0] + shift, starts[-1] + shift + 1, stride)
        for shift in (0, length, 2 * length)
    )
    in_earlier = counts[middle] - counts[first]
    in_later = counts[last] - counts[middle]
    is_valid = np.minimum(in_earlier, in_later) >= length / 2
    values = (sums[last] - sums[middle]) / np.maximum(in_later, 1, out=in_later)
    values -= (sums[middle] - sums[first]) / np.maximum(in_earlier, 1, out=in_earlier)
    values *= is_valid
    return _Contrasts(length, starts, values, is_valid)


def _between(moments: EmpiricalMoments, first: Ints, second: Ints) -> Nodes:
    return lag_quadrature.of_pairs(moments.coordinates, moments.geometry, first, second)


def _all_pairs(moments: EmpiricalMoments, places: Ints) -> Nodes:
    """A few nodes that stand for all pairs of two or more places, on (place, z y x).

    Close pairs are rare but carry the correlation. So a uniform `u` picks the quantile `u²` of the
    distances, and the pair's weight is in proportion to `u`, which makes the mean unbiased.
    """
    if len(places) > _MOST_PLACES:  # a random subset has the same share of close pairs
        places = np.random.default_rng(0).permutation(places)[:_MOST_PLACES]
    first, second = np.triu_indices(len(places), 1)
    pairs = _between(moments, places[first], places[second])
    if len(first) <= _SAMPLED_PAIRS:
        return lag_quadrature.merged(pairs)

    _, *lags = moments.geometry.lags(moments.geometry.count // 2, pairs.offsets)
    _, *steps = moments.step_lengths
    distances = sum((lag / step) ** 2 for lag, step in zip(lags, steps, strict=True) if step)
    uniform = (np.arange(_SAMPLED_PAIRS) + 0.5) / _SAMPLED_PAIRS
    ranks = (uniform**2 * len(first)).astype(np.int64)
    chosen = np.argsort(np.round(distances, 6), kind="stable")[ranks]
    return Nodes(pairs.offsets[chosen], pairs.locations[chosen], uniform[None] / uniform.sum())
