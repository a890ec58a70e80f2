"""Cuts the targets into blocks, and gives each block the data within its reach."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmstou._types import Array
from xmstou.coordinates import LEVEL, SLOTS, Coordinates, slots
from xmstou.kriging import Reach
from xmstou.prediction import large_grids
from xmstou.prediction.setting import Setting
from xmstou.transforms.scaling import EVERYWHERE, Scaling, TiledScaling

# Takes a block's setting, its data on (field, four slots), and whether it may use all cores.
# Returns results on (field, the targets' four slots).
BlockFunction = Callable[..., Array]

_VALUES_PER_TASK = 2**24  # 128 MB, of the members that share one search and one set of weights
# The axes of an array on (replicates..., field, four slots).
_SLOTS = slice(-len(SLOTS), None)
_REPLICATES = slice(None, -len(SLOTS) - 1)


def is_lazy(values: Any, targets: Coordinates) -> bool:
    """Tell whether the data's values or the targets are chunked, so that the result is lazy."""
    return hasattr(values, "dask") or targets.chunks is not None


def chunks_of(setting: Setting, targets: Coordinates) -> tuple[tuple[int, ...], ...]:
    """Return the blocks' sizes in each slot: the targets' chunks, or else runs of whole frames."""
    if targets.chunks is not None:
        by_slot = [targets.chunks.get(dim, (1,)) for dim in targets.dims]
        return tuple(tuple(size for size in sizes if size) for sizes in by_slot)
    frames, *space = targets.shape
    run = frames_per_block(math.prod(space), setting.search.frames_in_reach)
    return run_lengths(frames, run), *((size,) for size in space)


def frames_per_block(places: int, frames_in_reach: int) -> int:
    """Return the number of frames in a block of targets that have no chunks."""
    # Each field of results takes 16 MB, unless a block needs more to span four reaches in time. The
    # frames around a block then add at most half to its data.
    return max(2**21 // places, 4 * frames_in_reach)


def over_targets(
    function: BlockFunction,
    setting: Setting,
    targets: Coordinates,
    values: Any,
    *,
    fields: int,
    lazy: bool,
    scaling: Scaling | TiledScaling | None = None,
) -> Any:
    """Apply a function to each block of the targets, and join its results.

    `values` lie on (replicates..., field, the data's four slots), and each replicate is predicted
    on its own. The result lies on (replicates..., `fields`, the targets' four slots). If the
    targets' `scaling` is given, the function gets the block's part of it as a keyword argument.
    """
    chunks = chunks_of(setting, targets)
    if lazy:
        return _lazily(function, setting, values, fields, chunks, scaling)

    shape = (*values.shape[_REPLICATES], fields, *setting.targets.shape)
    whole = scaling and scaling.part(EVERYWHERE)  # all blocks have the same places
    results: Any = np.empty(shape)
    reached_from = _reach_of_blocks(setting)
    for where in itertools.product(*map(slices, chunks)):
        reached = reached_from(where)
        block = setting.part(reached, where)
        within_reach = slots.selected(values, reached)
        for_block = _with_scaling(function, whole, where)
        results[(..., *where)] = _on_replicates(for_block, block, within_reach, threaded=True)
    return results


def _lazily(
    function: BlockFunction,
    setting: Setting,
    values: Any,
    fields: int,
    chunks: tuple[tuple[int, ...], ...],
    scaling: Scaling | TiledScaling | None,
) -> Any:
    import dask.array

    from xmstou import _blocks

    values = dask.array.asarray(values)
    reached_from = _reach_of_blocks(setting)

    def reach(where: tuple[slice, ...]) -> tuple[Any, ...]:
        return *where[_REPLICATES], slice(None), *reached_from(where[_SLOTS])

    chunks = *values.chunks[_REPLICATES], (fields,), *chunks
    return _blocks.map_blocks(
        _task,
        function,
        setting.for_tasks(),
        _blocks.PerBlock(),
        _blocks.Halo(values, reach),
        *(scaling.for_blocks(chunks) if scaling else ()),
        chunks=chunks,
        dtype=float,
    )


def _reach_of_blocks(setting: Setting) -> Callable[[tuple[slice, ...]], tuple[Any, ...]]:
    """Return a function from a block of targets to the data that it can use, in each slot.

    Many blocks have the same times or the same places, so each of those reaches is found only once.
    The caches take the ends of slices, since slices cannot be hashed.
    """
    reach = Reach(setting.search, setting.data)
    targets = setting.targets

    @functools.cache
    def in_time(start: int, stop: int) -> tuple[slice, float]:
        return reach.in_time(targets.times[start:stop])

    @functools.cache
    def in_space(ends: tuple[tuple[int, int], ...], longest_lag: float) -> tuple[Any, ...]:
        if math.isinf(setting.search.radius):  # all stations are within reach
            return EVERYWHERE[LEVEL:]
        tile = tuple(itertools.starmap(slice, ends))
        if setting.grid:
            positions = large_grids.outline(setting.grid.part((slice(1), *tile)), setting.model)
        else:
            positions = targets.positions[tile]
        return reach.in_space(positions.reshape(-1, positions.shape[-1]), longest_lag)

    def reached_from(where: tuple[slice, ...]) -> tuple[Any, ...]:
        times, *space = where
        frames, longest_lag = in_time(times.start, times.stop)
        return frames, *in_space(tuple((part.start, part.stop) for part in space), longest_lag)

    return reached_from


def fields_per_task(setting: Setting, targets: Coordinates) -> int:
    """Return how many fields fit in a task, which holds each at its targets and at its data."""
    where = tuple(_largest(sizes) for sizes in chunks_of(setting, targets))
    size = math.prod(along.stop - along.start for along in where)
    reached = setting.data.part(_reach_of_blocks(setting)(where))
    return max(_VALUES_PER_TASK // (size + len(setting.variables) * math.prod(reached.shape)), 1)


def _largest(sizes: tuple[int, ...]) -> slice:
    """The largest chunk. Ties go to the middle one, since an edge would shorten the reach."""
    largest = np.flatnonzero(np.array(sizes) == max(sizes))
    return slices(sizes)[int(largest[len(largest) // 2])]


def _task(
    function: BlockFunction,
    setting: Setting,
    where: tuple[slice, ...],
    halo: Any,
    scaling: Scaling | None = None,
    within_scaling: tuple[slice, ...] = EVERYWHERE,
) -> Array:
    block = setting.block(halo.selection[_SLOTS], where[_SLOTS])
    for_block = _with_scaling(function, scaling, within_scaling)
    return _on_replicates(for_block, block, halo.values, threaded=False)


def _with_scaling(
    function: BlockFunction, scaling: Scaling | None, where: tuple[slice, ...]
) -> BlockFunction:
    return functools.partial(function, scaling=scaling.part(where)) if scaling else function


def _on_replicates(function: BlockFunction, block: Setting, values: Array, threaded: bool) -> Array:
    replicates = values.shape[_REPLICATES]
    results = [function(block, values[index], threaded) for index in np.ndindex(replicates)]
    return np.reshape(results, (*replicates, -1, *block.targets.shape))


def each_replicate(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a function to each replicate of arrays on (replicates..., field, four slots)."""
    replicates = arrays[0].shape[_REPLICATES]
    results = [function(*(each[index] for each in arrays)) for index in np.ndindex(replicates)]
    return np.stack(results).reshape(*replicates, *results[0].shape)


def run_lengths(size: int, longest: int) -> tuple[int, ...]:
    """Return the lengths of runs that cover an axis. All but the last are the `longest`."""
    return tuple(min(longest, size - start) for start in range(0, size, longest))


def slices(sizes: tuple[int, ...]) -> list[slice]:
    """Return the entries of each chunk along an axis."""
    edges = itertools.accumulate(sizes, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def stacked(*fields: Any) -> Any:
    """Return arrays on (replicates..., four slots) as the fields that `over_targets` takes."""
    axis = -len(SLOTS) - 1
    return np.expand_dims(fields[0], axis) if len(fields) == 1 else np.stack(fields, axis)


def joined(groups: Sequence[Any]) -> Any:
    """Join groups of fields on (replicates..., field, four slots). One group is not copied."""
    return groups[0] if len(groups) == 1 else np.concatenate(groups, -len(SLOTS) - 1)


def unstacked(results: Any) -> list[Any]:
    """Return each field of the results, on (replicates..., four slots)."""
    return list(np.moveaxis(results, -len(SLOTS) - 1, 0))
