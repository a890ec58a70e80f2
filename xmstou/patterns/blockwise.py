"""Combines a field with the patterns, or mixes factors, block by block."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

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
        return _block(scaling.part(EVERYWHERE), EVERYWHERE, whole, field, combine, lookup, source)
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
) -> Array:
    assert scaling.loadings is not None
    loadings = scaling.loadings.part(within_scaling)
    result = np.empty(field.shape, field.dtype)
    for index in np.ndindex(field.shape[: -len(SLOTS)] if field.size else 0):
        replicate = tuple(i + along.start for i, along in zip(index, where, strict=False))
        result[index] = combine(loadings, field[index], lookup(source, replicate, loadings.steps))
    return result


def mixed(
    factors: Sequence[Any], scaling: Scaling | TiledScaling, means: Floats, mean: float
) -> Any:
    """Return the rest that a `Mixing` makes of factors on (replicates..., four slots)."""
    if not hasattr(factors[0], "dask"):
        return _mixed_block(scaling.part(EVERYWHERE), EVERYWHERE, means, mean, *factors)
    from xmstou import _blocks

    chunks = factors[0].chunks
    arguments = *scaling.for_blocks(chunks), means, mean, *factors
    return _blocks.map_blocks(_mixed_block, *arguments, chunks=chunks, dtype=factors[0].dtype)


def _mixed_block(
    scaling: Scaling, within_scaling: Where, means: Floats, mean: float, *factors: Array
) -> Array:
    assert scaling.mixing is not None
    if not factors[0].size:
        return factors[0]
    anomalies = [factor - of_factor for factor, of_factor in zip(factors, means, strict=True)]
    return (mean + scaling.mixing.part(within_scaling).mixed(anomalies)).astype(factors[0].dtype)
