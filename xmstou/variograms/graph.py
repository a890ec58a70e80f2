"""The Dask graph of a sum over pairs. Importing it imports `dask.array`, so that is put off.

Each task takes two chunks, so memory does not grow with the lag as it would with a halo.
"""

import itertools
import math
import uuid
from collections.abc import Iterator
from typing import Any

import dask.array
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from xmstou._types import Floats, Ints
from xmstou.variograms import pairs
from xmstou.variograms.pairing import Pairing

POINTS_PER_CHUNK = 2**21
_FAN_IN = 8


def lazy_sums(values: Any, pairing: Pairing) -> Any:
    """Return `pairs.sums` as a Dask array, from the result of `merge_small_chunks`."""
    name = f"mstou-pairs-{uuid.uuid4().hex}"
    edges = [np.cumsum([0, *sizes]) for sizes in values.chunks[-4:]]
    links = list(_links(edges, pairing.offsets))
    shared = f"pairing-{name}"
    layer: dict[Any, Any] = {shared: DataNode(shared, pairing)}
    for replicate in np.ndindex(*values.numblocks[:-4]):
        keys = []
        for blocks in links:
            keys.append(key := (f"block-{name}", *replicate, *blocks[0], *blocks[1]))
            chunks = [TaskRef((values.name, *replicate, *block)) for block in blocks]
            origins = [
                tuple(int(e[i]) for e, i in zip(edges, block, strict=True)) for block in blocks
            ]
            layer[key] = Task(key, pairs.between, *chunks, TaskRef(shared), *origins)
        depth = 0
        while len(keys) > _FAN_IN:
            parts = [keys[i : i + _FAN_IN] for i in range(0, len(keys), _FAN_IN)]
            keys = [(f"add-{name}", *replicate, depth, i) for i in range(len(parts))]
            layer |= {k: Task(k, _add, *map(TaskRef, p)) for k, p in zip(keys, parts, strict=True)}
            depth += 1
        key = (name, *replicate, 0, 0)
        layer[key] = Task(key, _add, *map(TaskRef, keys))
    graph = HighLevelGraph.from_collections(name, layer, [values])
    sizes = (*values.chunks[:-4], (pairing.size,), (2,))
    return dask.array.Array(graph, name, sizes, meta=np.empty((0,) * len(sizes)))


def merge_small_chunks(values: Any) -> Any:
    """Join neighbouring chunks, space first, until each is worth a task.

    They come out in C order, which a transfer between workers keeps, so that sums over them do not
    depend on where they ran.
    """
    chunks = list(values.chunks)
    for axis in reversed(range(values.ndim)):
        factor = POINTS_PER_CHUNK // math.prod(map(max, chunks))
        if factor > 1 or 0 in chunks[axis]:
            sizes, factor = [size for size in chunks[axis] if size], max(factor, 1)
            chunks[axis] = tuple(sum(sizes[i : i + factor]) for i in range(0, len(sizes), factor))
    merged = values.rechunk(tuple(chunks))
    return merged.map_blocks(np.ascontiguousarray, meta=np.empty((0,) * values.ndim, values.dtype))


def _links(edges: list[Ints], offsets: Ints) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Each chunk with itself, and with every chunk into which an offset leads from it."""
    distinct = [np.unique(column, return_inverse=True) for column in offsets.T]

    def reached(axis: int, block: int) -> list[tuple[int, Any]]:
        """The blocks along one axis, each with the offsets that lead there as a bit mask."""
        (steps, inverse), ends = distinct[axis], edges[axis]
        first = np.searchsorted(ends, ends[block] + steps, "right") - 1
        last = np.searchsorted(ends, ends[block + 1] - 1 + steps, "right") - 1
        partners = {p for a, b in zip(first, last, strict=True) for p in range(a, b + 1)}
        return [
            (p, int.from_bytes(np.packbits(((first <= p) & (p <= last))[inverse]).tobytes()))
            for p in sorted(partners)
            if 0 <= p < len(ends) - 1
        ]

    tables = [[reached(axis, i) for i in range(len(ends) - 1)] for axis, ends in enumerate(edges)]
    for block in np.ndindex(*map(len, tables)):
        yield block, block
        for t, z, y, x in itertools.product(
            *(table[i] for table, i in zip(tables, block, strict=True))
        ):
            if t[1] & z[1] & y[1] & x[1] and (partner := (t[0], z[0], y[0], x[0])) != block:
                yield block, partner


def _add(*parts: Floats) -> Floats:
    return np.asarray(np.sum(parts, axis=0))
