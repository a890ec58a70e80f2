"""Cuts the targets into blocks, and gives each block the data within its reach."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xmstou import _memory
from xmstou._types import Array
from xmstou.coordinates import SLOTS, Coordinates, Observations, slots
from xmstou.prediction.setting import Setting

# Takes a block's setting, its data on (field, four slots), and whether it may use all cores.
# Returns results on (field, the targets' four slots).
BlockFunction = Callable[[Setting, Array, bool], Array]

_TARGETS_PER_BLOCK = 2**21  # 16 MB for each field of results
_REACHES_PER_BLOCK = 4  # in time, so that a block's halo adds at most half to its data
# The axes of an array on (replicates..., field, four slots).
_SLOTS = slice(-len(SLOTS), None)
_REPLICATES = slice(None, -len(SLOTS) - 1)


def is_lazy(data: Observations, targets: Coordinates) -> bool:
    """Tell whether the data or the targets are chunked, so that the result is lazy."""
    return data.is_lazy or targets.chunks is not None


def chunks_of(setting: Setting, targets: Coordinates) -> tuple[tuple[int, ...], ...]:
    """Return the blocks' sizes in each slot: the targets' chunks, or else runs of whole frames."""
    if targets.chunks is not None:
        by_slot = [targets.chunks.get(dim, (1,)) for dim in targets.dims]
        return tuple(tuple(size for size in sizes if size) for sizes in by_slot)
    frames, *space = targets.shape
    shortest_run = _REACHES_PER_BLOCK * setting.search.frames_in_reach
    run = max(_TARGETS_PER_BLOCK // math.prod(space), shortest_run)
    in_time = tuple(min(run, frames - start) for start in range(0, frames, run))
    return in_time, *((size,) for size in space)


def over_targets(
    function: BlockFunction,
    setting: Setting,
    targets: Coordinates,
    values: Any,
    *,
    fields: int,
    lazy: bool,
) -> Any:
    """Return so many `fields` of results, on (replicates..., field, the targets' four slots).

    `values` lie on (replicates..., field, the data's four slots). Each replicate is predicted on
    its own.
    """
    chunks = chunks_of(setting, targets)
    if lazy:
        return _lazily(function, setting, values, fields, chunks)

    shape = (*values.shape[_REPLICATES], fields, *setting.targets.shape)
    _memory.check("The result", 8.0 * math.prod(shape), "Chunk the data or targets.")
    results: Any = np.empty(shape)
    for where in itertools.product(*map(_slices, chunks)):
        reached = setting.reached_from(where)
        block = setting.part(reached, where)
        within_reach = slots.selected(values, reached)
        results[(..., *where)] = _each_replicate(function, block, within_reach, threaded=True)
    return results


def _lazily(
    function: BlockFunction,
    setting: Setting,
    values: Any,
    fields: int,
    chunks: tuple[tuple[int, ...], ...],
) -> Any:
    import dask.array

    from xmstou import _blocks

    values = dask.array.asarray(values)
    reached_from = functools.cache(
        lambda ends: setting.reached_from(tuple(slice(*e) for e in ends))
    )

    def reach(where: tuple[slice, ...]) -> tuple[Any, ...]:
        # Replicates share their reach, and slices cannot be the keys of a cache.
        ends = tuple((part.start, part.stop) for part in where[_SLOTS])
        return *where[_REPLICATES], slice(None), *reached_from(ends)

    return _blocks.map_blocks(
        _task,
        function,
        _blocks.shared(setting),
        _blocks.PerBlock(),
        _blocks.Halo(values, reach),
        chunks=(*values.chunks[_REPLICATES], (fields,), *chunks),
        dtype=float,
    )


def _task(function: BlockFunction, setting: Setting, where: tuple[slice, ...], halo: Any) -> Array:
    block = setting.part(halo.selection[_SLOTS], where[_SLOTS])
    return _each_replicate(function, block, halo.values, threaded=False)


def _each_replicate(
    function: BlockFunction, block: Setting, values: Array, threaded: bool
) -> Array:
    replicates = values.shape[_REPLICATES]
    results = [function(block, values[index], threaded) for index in np.ndindex(replicates)]
    return np.reshape(results, (*replicates, -1, *block.targets.shape))


def _slices(sizes: tuple[int, ...]) -> list[slice]:
    edges = itertools.accumulate(sizes, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def stacked(*fields: Any) -> Any:
    """Return arrays on (replicates..., four slots) as the fields that `over_targets` takes."""
    axis = -len(SLOTS) - 1
    return np.expand_dims(fields[0], axis) if len(fields) == 1 else np.stack(fields, axis)


def unstacked(results: Any) -> list[Any]:
    """Return each field of the results, on (replicates..., four slots)."""
    return list(np.moveaxis(results, -len(SLOTS) - 1, 0))
