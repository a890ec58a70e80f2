"""Fits the patterns to a complete field `Z`, and takes them out of it.

The amplitudes come from the EOFs of a panel of places. One pass over the data then gives every
place its loadings, as its covariances with those amplitudes. With seasons, each has EOFs of its
own, from frames that are weighted by their nearness in the year. They are rotated towards the EOFs
of the whole year, so that an amplitude keeps its meaning from one season to the next.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from xmstou import _parallel
from xmstou._types import Bools, Floats
from xmstou.coordinates import Coordinates
from xmstou.coordinates.time_alignment import times_in_calendar
from xmstou.patterns import autoregression, blockwise, eofs
from xmstou.patterns.dynamics import Dynamics
from xmstou.patterns.fitted import Patterns
from xmstou.patterns.selection import Candidate, PanelSeries
from xmstou.transforms import Scaling
from xmstou.transforms.fitted_terms import FittedPlaces
from xmstou.transforms.loadings import Loadings
from xmstou.transforms.scaling import Chunks, Where
from xmstou.transforms.seasons import Seasons
from xmstou.transforms.terms import turns

MOST_PATTERNS = 64  # half of a panel's places
# Neighbouring seasons then have such alike amplitudes that a blend loses about 1% of the variance.
_DYNAMIC_SEASONS = 6
_DYNAMIC_SHARPNESS = 4  # the kernel is three months wide at half height


def estimate(
    fields: Sequence[tuple[Any, Any]],
    panel: PanelSeries,
    shape: Candidate,
    seasons: Seasons,
    at: Coordinates,
) -> list[tuple[Patterns, Any]]:
    """Return each variable's patterns and rest, given its field and where that is observed.

    Those arrays lie on (replicate, four slots), and may be lazy.
    """
    count = shape.patterns
    products, frames = panel.sums(shape.sharpness)
    kernel = eofs.seasonal_kernel(len(frames), shape.sharpness)
    whole = panel.of_whole_year()
    by_season = eofs.Eofs.from_covariance(eofs.smoothed(products, frames, kernel), panel.areas)
    leading = whole.loadings(count)
    rotations = eofs.rotation_towards(by_season.loadings(count), panel.areas[:, None] * leading)

    # Each frame's amplitudes under each season's EOFs, on (replicate, time, season, pattern).
    is_known = ~np.isnan(panel.series[..., :1])
    series = np.nan_to_num(panel.series)
    projected = np.tensordot(series, by_season.projections[..., :count], axes=(2, 1))
    classes = panel.classes * bool(shape.sharpness)
    own_season = slice(None), np.arange(len(classes)), classes
    kept = np.sqrt(1 - by_season.shares_of_rest(count))
    frame_weights = is_known * kernel[classes]

    # The season is picked last, since a rotation for each frame could fill the memory.
    amplitudes, removed = (
        np.einsum("rtsk,skl->rtsl", projected, turned, optimize=True)[own_season]
        for turned in (rotations, by_season.taken(count)[..., None] * rotations)
    )

    amplitudes = np.where(is_known, amplitudes, np.nan)
    dynamics, _ = autoregression.fit(amplitudes)
    through_year = []
    if shape.sharpness:
        years = turns("year", at)[:, None] - np.arange(_DYNAMIC_SEASONS) / _DYNAMIC_SEASONS
        weights = np.cos(np.pi * np.nan_to_num(years)) ** (2 * _DYNAMIC_SHARPNESS)
        through_year = autoregression.by_season(amplitudes, dynamics, weights)
    time_unit = None if at.time is None or at.time.unit is None else "d"
    times = times_in_calendar(at, None, time_unit)
    shared = functools.partial(
        Patterns,
        places=FittedPlaces.from_coordinates(at),
        seasons=seasons if shape.sharpness else Seasons(),
        dynamics=_oriented(dynamics, leading),
        by_season=[_oriented(each, leading) for each in through_year],
        time_unit=time_unit,
        first=float(times[0]),
        step=float(times[-1] - times[0]) / (len(times) - 1),
        rest_in_time=_persistence(series @ whole.to_rest(count)),
    )

    found = []
    of_rest = whole.correlation_of_rest(count)
    for (field, is_observed), places in zip(fields, panel.by_variable, strict=True):
        table = _table(field, is_observed, frame_weights, projected, kept, rotations)
        by_frame = Loadings(table, np.arange(len(classes), dtype=float), classes.astype(float))
        scaling = Scaling.identity(len(classes))._replace(loadings=by_frame)
        rest = blockwise.combined(Loadings.rest, field, scaling, _of_frames, removed)
        pairs = np.ix_(places, places)
        patterns = shared(
            # A saved fit holds single precision, and must give the same fields.
            table=(table / np.linalg.norm(table, axis=-1, keepdims=True))
            .astype("f4")
            .astype(float),
            rest_in_space=eofs.nearest_exponential(of_rest[pairs], panel.distances[pairs]),
        )
        found.append((patterns, np.where(is_observed & is_known[..., None, None], rest, np.nan)))
    return found


def _table(
    field: Any,
    is_observed: Any,
    frame_weights: Floats,
    amplitudes: Floats,
    kept: Floats,
    rotations: Floats,
) -> Floats:
    """Return the loadings and the weight at all places, before they are given the length 1."""
    sums = _sums(field, is_observed, frame_weights, amplitudes)
    products = sums[..., :-3]
    squares, totals, observed = np.moveaxis(sums[..., -3:], -1, 0)
    totals = np.where((observed > 0) & (squares > 0), totals, np.nan)
    loadings = np.einsum("zyxsk,skl->zyxsl", products / totals[..., None] * kept, rotations)
    table = np.concatenate([loadings, eofs.weights_of(loadings, squares / totals)[..., None]], -1)
    return np.where(np.isnan(table).any(axis=(-2, -1), keepdims=True), np.nan, table)


def _sums(field: Any, is_observed: Any, frame_weights: Floats, amplitudes: Floats) -> Floats:
    """Add up `_sums_of_block`. In several reductions, Dask would keep every chunk for the last."""
    if not hasattr(field, "dask"):
        whole = slice(None), slice(None)
        return _sums_of_block(whole, field, is_observed, frame_weights, amplitudes).squeeze((0, 1))
    from xmstou import _blocks

    replicates, runs, *space = field.chunks
    seasons, count = amplitudes.shape[2:]
    by_block = _blocks.map_blocks(
        _sums_of_block,
        _blocks.PerBlock(functools.partial(_frames_of, field.chunks)),
        field,
        is_observed.rechunk(field.chunks),
        _blocks.shared(frame_weights),
        _blocks.shared(amplitudes),
        chunks=((1,) * len(replicates), (1,) * len(runs), *space, (seasons,), (count + 3,)),
        dtype=float,
    )
    # A block's sums may be larger than the block, so only two are gathered at a time.
    return np.asarray(_parallel.compute(by_block.sum(axis=(0, 1), split_every={0: 2, 1: 2}))[0])


def _frames_of(chunks: Chunks, block: Where) -> Where:
    """The replicates and the times behind a block of sums."""
    return tuple(
        slice(sum(sizes[: along.start]), sum(sizes[: along.stop]))
        for sizes, along in zip(chunks[:2], block, strict=False)
    )


def _sums_of_block(
    frames: Where, field: Floats, is_observed: Bools, frame_weights: Floats, amplitudes: Floats
) -> Floats:
    """Return sums over the frames, on (1, 1, z, y, x, season, pattern + 3).

    They are the products with the amplitudes, the squares, the weights, and the observed values.
    """
    weights = frame_weights[frames]
    is_known = ~np.isnan(field)
    values = np.where(is_known, field, 0.0)
    over_frames = functools.partial(np.tensordot, axes=((0, 1), (0, 1)))
    sums = np.empty((1, 1, *field.shape[2:], weights.shape[-1], amplitudes.shape[-1] + 3))
    sums[..., :-3] = over_frames(values, amplitudes[frames] * weights[..., None])
    sums[..., -3] = over_frames(values**2, weights)
    sums[..., -2] = over_frames(is_known, weights)
    sums[..., -1] = is_observed.sum(axis=(0, 1))[..., None]
    return sums


def _persistence(rest: Floats) -> float:
    """The correlation over one step of series on (replicate, time, place)."""
    correlation = np.vdot(rest[:, 1:], rest[:, :-1]) / np.vdot(rest, rest)
    return float(np.clip(correlation, 0, 0.99))  # at 1, the amplitudes' systems would be singular


def _of_frames(amplitudes: Floats, replicate: tuple[int, ...], frames: Floats) -> Floats:
    return np.asarray(amplitudes[replicate][frames.astype(int)])


def _oriented(dynamics: Dynamics, loadings: Floats) -> Dynamics:
    """Tie the random numbers to the places, so that like fits give like fields for one seed.

    The signs of EOFs are arbitrary, and so is the order of two with nearly equal variances.
    """
    reference = np.random.default_rng(0).normal(size=loadings.shape[::-1]).T
    innovations = dynamics.innovations @ eofs.rotation_towards(loadings, reference)
    return Dynamics(dynamics.coefficients, dynamics.lengths, innovations)
