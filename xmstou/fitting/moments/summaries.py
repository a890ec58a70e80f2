"""Everything that a fit needs from the data, gathered in one pass."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Bools, Floats, Ints
from xmstou.coordinates import Observations
from xmstou.coordinates.slots import even_sample
from xmstou.fitting.moments import raw_sums
from xmstou.fitting.moments.lags import Design, even_groups
from xmstou.variograms import pairs
from xmstou.variograms.between_stations import StationPairing
from xmstou.variograms.pairing import Pairing

LARGEST_MASK = 2**26  # points
_POINTS_PER_THREAD = 2**20
_REGIONS = 16
_PANEL_VALUES, _PANEL_PLACES = 2**21, (16, 1024)
_FEWEST_VALUES = 50


@dataclasses.dataclass(frozen=True, eq=False)
class Summaries:
    """Sums over the data. Tables hold the count and two powers of the value less the mean."""

    count: int
    mean: float
    variance: float
    skewness: float
    kurtosis: float  # excess
    lowest: float
    highest: float
    pair_sums: Floats  # on (lag, four group axes, total or count)
    station_sums: Floats | None  # on (time step, cell, block, total or count)
    blocks: Floats  # on (power, four block axes)
    series: Floats  # on (power, time, region)
    profiles: list[Floats]  # for each axis, on (power, index)
    gram: Floats | None  # for raw moments
    panel: Floats  # whole series on (time, place), at an even sample of places
    observed: Bools | None  # None if the data are too large to keep it


class _Part(NamedTuple):
    """One chunk's sums of powers about `centre`; each table with the place where it belongs."""

    centre: float
    lowest: float
    highest: float
    totals: Floats
    tables: list[tuple[tuple[slice, ...], Floats]]


def take(
    observations: Observations,
    design: Design,
    raw: bool,
    label: str | None = None,
    stations: StationPairing | None = None,
) -> Summaries:
    """Read the data once. Refuse them if they cannot carry a fit."""
    coordinates = observations.coordinates
    values, shape = observations.values, coordinates.shape
    flat = [np.zeros(size, np.int64) for size in shape]
    tilings = [
        design.blocks,
        [np.arange(shape[0]), *even_groups(shape[1:], _REGIONS)],
        *([*flat[:slot], np.arange(shape[slot]), *flat[slot + 1 :]] for slot in (1, 2, 3)),
    ]
    lazy, pairing = hasattr(values, "dask"), design.pairing(coordinates)
    if lazy:
        from xmstou.variograms import graph

        values = graph.merge_small_chunks(values)
    found = (
        _pair_sums(values, pairing, label),
        None if stations is None else stations.sums(values, label),
        (_lazy_parts if lazy else _parts)(values, tilings),
        raw_sums.gram(values, design.offsets) if raw else None,
        _panel(values),
        values == values if values.size <= LARGEST_MASK else None,
    )
    pair_sums, between, parts, gram, panel, observed = _parallel.compute(*found)
    parts = [part for part in parts.ravel() if part is not None]
    lowest = min((part.lowest for part in parts), default=math.nan)
    check_range(lowest, highest := max((part.highest for part in parts), default=math.nan))

    counts, firsts = np.array(
        [part.tables[0][1][:2].reshape(2, -1).sum(axis=1) for part in parts]
    ).T
    centres, count = np.array([part.centre for part in parts]), int(counts.sum())
    if count < _FEWEST_VALUES:
        raise ValueError(
            f"The data are too small to fit: {count} values, and a fit needs {_FEWEST_VALUES}."
        )
    mean = centres[0] + float((firsts + counts * (centres - centres[0])).sum()) / count
    tables = [np.zeros((3, *(group[-1] + 1 for group in tiling))) for tiling in tilings]
    central = np.zeros(5)
    for part in parts:
        shift = _shift(part.centre - mean)
        central += shift @ np.append(part.tables[0][1].reshape(3, -1).sum(axis=1), part.totals)
        for table, (where, sums) in zip(tables, part.tables, strict=True):
            table[(slice(None), *where)] += np.tensordot(shift[:3, :3], sums, 1)
    variance, third, fourth = central[2:] / count
    series = tables[1].reshape(3, shape[0], -1)
    return Summaries(
        count=count,
        mean=float(mean),
        variance=float(variance),
        skewness=float(third / variance**1.5),
        kurtosis=float(fourth / variance**2 - 3),
        lowest=lowest,
        highest=highest,
        pair_sums=_pooled(pair_sums, 2).reshape(*design.class_shape, 2),
        station_sums=None if between is None else _pooled(between, 4),
        blocks=tables[0],
        series=series,
        profiles=[series.sum(axis=2), *(table.reshape(3, -1) for table in tables[2:])],
        gram=gram,
        panel=np.moveaxis(panel, -4, 0).reshape(shape[0], -1).astype(float),
        observed=observed,
    )


def _pair_sums(values: Any, pairing: Pairing, label: str | None) -> Any:
    if not pairing.size:  # stations at one time
        return np.zeros((0, 2))
    if not hasattr(values, "dask"):
        return pairs.sums(values, pairing, label)
    from xmstou.variograms import graph

    return graph.lazy_sums(values, pairing)


def _pooled(sums: Floats, kept_axes: int) -> Floats:
    return np.asarray(sums.sum(axis=tuple(range(sums.ndim - kept_axes))))


def _panel(values: Any) -> Any:
    most = int(np.clip(_PANEL_VALUES // values.shape[-4], *_PANEL_PLACES))
    return values[even_sample(values.shape, most)]


def check_range(lowest: float, highest: float) -> None:
    """Refuse data whose extremes show that they cannot be fitted."""
    if math.isnan(lowest):
        raise ValueError("The data are all NaN, so there is nothing to fit. Check the selection.")
    if math.isinf(lowest) or math.isinf(highest):
        raise ValueError("The data hold infinite values. Mask them: data.where(np.isfinite(data)).")
    if lowest == highest:
        raise ValueError(f"The data are constant (all {lowest:g}), so there is nothing to fit.")
    if not 1e-70 < highest - lowest < 1e70:
        raise ValueError(
            f"The data run from {lowest:g} to {highest:g}, and floats cannot hold their fourth "
            "powers. Mask any fill values, or rescale the data."
        )


def _shift(by: float) -> Floats:
    """The matrix that turns sums of powers of x into those of `x + by`."""
    return np.array([[math.comb(n, k) * by ** max(n - k, 0) for k in range(5)] for n in range(5)])


def _parts(values: Any, tilings: Sequence[Sequence[Ints]]) -> Array:
    axis = pairs.memory_order(values)[sum(size == 1 for size in values.shape[-4:])]
    size = values.shape[axis - 4]
    step = max(1, size * _POINTS_PER_THREAD // values.size)
    calls = []
    for start in range(0, size, step):
        some = values[(..., slice(start, start + step), *[slice(None)] * (3 - axis))]
        calls.append(functools.partial(_part, some, tilings, start * (np.arange(4) == axis)))
    return np.concatenate([part.ravel() for part in _parallel.on_threads(calls)])


def _lazy_parts(values: Any, tilings: Sequence[Sequence[Ints]]) -> Any:
    import dask

    edges = [np.cumsum([0, *sizes]) for sizes in values.chunks[-4:]]
    shared = dask.delayed((tilings, edges), traverse=False)
    meta = np.empty((0,) * values.ndim, object)
    return values.map_blocks(_part_of_chunk, shared, chunks=(1,) * values.ndim, meta=meta)


def _part_of_chunk(values: Array, shared: Any, block_id: tuple[int, ...] = ()) -> Array:
    tilings, edges = shared
    return _part(
        values, tilings, np.array([e[i] for e, i in zip(edges, block_id[-4:], strict=True)])
    )


def _part(values: Array, tilings: Sequence[Sequence[Ints]], origin: Ints) -> Array:
    """Return a `_Part`, or None if all is NaN, as the one item of an array."""
    from xmstou.fitting.moments.kernels import sum_powers

    holder = np.full((1,) * values.ndim, None)
    order = pairs.memory_order(values)
    packed = pairs.pack(values, order)
    lowest, highest = (float(extreme.reduce(packed, axis=None)) for extreme in (np.fmin, np.fmax))
    if math.isnan(lowest):
        return holder
    sample = packed.ravel()[:: max(1, packed.size // 101)]
    sample = np.sort(sample[np.isfinite(sample)])
    centre = float(sample[len(sample) // 2]) if sample.size else lowest

    cells = np.zeros((len(tilings), 4, max(packed.shape[1:])), np.int64)
    layouts, used = [], 0
    for rows, tiling in zip(cells, tilings, strict=True):
        own = [
            tiling[a][origin[a] :][:size] for a, size in zip(order, packed.shape[1:], strict=True)
        ]
        shape = [group[-1] - group[0] + 1 for group in own]
        for axis, group in enumerate(own):
            rows[axis, : len(group)] = (group - group[0]) * math.prod(shape[axis + 1 :])
        rows[0] += used
        where = tuple(slice(own[i][0], own[i][-1] + 1) for i in np.argsort(order))
        layouts.append((where, slice(used, used := used + math.prod(shape)), shape))
    totals, flat = np.zeros(2), np.zeros((3, used))
    sum_powers(packed, centre, cells, np.zeros((3, packed.shape[4])), totals, flat)
    back = (0, *(np.argsort(order) + 1))
    tables = [
        (where, flat[:, span].reshape(3, *shape).transpose(back)) for where, span, shape in layouts
    ]
    holder[(0,) * values.ndim] = _Part(centre, lowest, highest, totals, tables)
    return holder
