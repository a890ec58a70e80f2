"""Combines a field with the patterns, or with other fields, block by block."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Floats
from xmstou.coordinates import SLOTS
from xmstou.transforms.loadings import Loadings
from xmstou.transforms.scaling import EVERYWHERE, Scaling, TiledScaling, Where

# A method of `Loadings`, which takes a field on the four slots and amplitudes on (time, pattern).
Combine = Callable[[Loadings, Array, Floats], Floats]
# Takes a source, the index of a replicate and some steps, and returns the amplitudes there.
Lookup = Callable[[Any, tuple[int, ...], Floats], Floats]


def combined(
    combine: Combine, field: Any, scaling: Scaling | TiledScaling, lookup: Lookup, source: Any
) -> Any:
    """Combine a field on (replicates..., four slots) with the amplitudes of a `source`.

    If the field is lazy, so is the result. The source may then be `Delayed`, or differ by block.
    """
    if not hasattr(field, "dask"):
        whole = (slice(0, None),) * field.ndim
        arguments = scaling.part(EVERYWHERE), EVERYWHERE, whole, field, combine, lookup, source
        with _parallel.serial_blas():
            return _block(*arguments, threaded=True)
    from xmstou import _blocks

    return _blocks.map_blocks(
        _block,
        *scaling.for_blocks(field.chunks),
        _blocks.PerBlock(),
        field,
        combine,
        lookup,
        source if hasattr(source, "numblocks") else _blocks.shared(source),
        chunks=field.chunks,
        dtype=field.dtype,
    )


def _block(
    scaling: Scaling,
    within_scaling: Where,
    where: Where,
    field: Array,
    combine: Combine,
    lookup: Lookup,
    source: Any,
    threaded: bool = False,
) -> Array:
    assert scaling.loadings is not None
    loadings = scaling.loadings.part(within_scaling)
    result = np.empty(field.shape, field.dtype)

    def fill(index: tuple[int, ...]) -> None:
        replicate = tuple(i + along.start for i, along in zip(index, where, strict=False))
        result[index] = combine(loadings, field[index], lookup(source, replicate, loadings.steps))

    indices = np.ndindex(field.shape[: -len(SLOTS)] if field.size else 0)
    calls = [functools.partial(fill, index) for index in indices]
    run = _parallel.on_threads if threaded and calls else _parallel.in_turn
    run(calls)
    return result


def applied(function: Callable[..., Array], scaling: Scaling | TiledScaling, *fields: Any) -> Any:
    """Call a function with each block's scaling and fields, which lie on (..., four slots).

    The first field gives the result its chunks and its type. The others broadcast to it.
    """
    first = fields[0]
    if not hasattr(first, "dask"):
        return _applied_to_block(scaling.part(EVERYWHERE), EVERYWHERE, function, *fields)
    import dask.array

    from xmstou import _blocks

    alike = [dask.array.broadcast_to(each, first.shape).rechunk(first.chunks) for each in fields]
    arguments = *scaling.for_blocks(first.chunks), _blocks.shared(function), *alike
    return _blocks.map_blocks(_applied_to_block, *arguments, chunks=first.chunks, dtype=first.dtype)


def _applied_to_block(
    scaling: Scaling, within_scaling: Where, function: Callable[..., Array], *fields: Array
) -> Array:
    if not fields[0].size:
        return fields[0]
    return function(scaling.part(within_scaling), *fields).astype(fields[0].dtype, copy=False)
