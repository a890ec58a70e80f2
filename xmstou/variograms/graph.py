"""The Dask graph of the sums over a grid's pairs.

Each task takes two chunks, so memory does not grow with the lag as it would with a halo. This
module imports `dask.array`, so the functions that need it import it when they are called.
"""

import itertools
import math
import operator
import uuid
from collections.abc import Iterator
from typing import Any, TypeAlias

import dask.array
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from xmstou import _blocks
from xmstou._types import Ints
from xmstou.variograms import pairs
from xmstou.variograms.pairing import AXES, Pairing

POINTS_PER_CHUNK = 2**21  # 16 MB of doubles: enough work to outweigh the overhead of a task

_Chunk: TypeAlias = tuple[int, ...]  # its number along each of the four axes


def lazy_sums(values: Any, pairing: Pairing) -> Any:
    """Return `pairs.sums` as a Dask array, for values that went through `merge_small_chunks`."""
    name = f"mstou-pairs-{uuid.uuid4().hex}"
    edges = [np.cumsum([0, *sizes]) for sizes in values.chunks[-AXES:]]
    linked_chunks = list(_linked_chunks(edges, pairing.offsets))

    # The pairing may be large, so the graph holds it once and the tasks refer to it.
    pairing_key = f"pairing-{name}"
    layer: dict[Any, Any] = {pairing_key: DataNode(pairing_key, pairing)}
    for replicate in np.ndindex(*values.numblocks[:-AXES]):
        for link, (first, second) in enumerate(linked_chunks):
            key = (name, *replicate, link, 0, 0)
            layer[key] = Task(
                key,
                pairs.sums_between,
                TaskRef((values.name, *replicate, *first)),
                TaskRef((values.name, *replicate, *second)),
                TaskRef(pairing_key),
                _origin(edges, first),
                _origin(edges, second),
            )

    graph = HighLevelGraph.from_collections(name, layer, [values])
    chunks = (*values.chunks[:-AXES], (1,) * len(linked_chunks), (pairing.size,), (2,))
    by_link = dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))
    # Adding more sums at a time would mean fewer tasks, but more sums waiting in memory.
    return by_link.sum(axis=-3, split_every=8)


def merge_small_chunks(values: Any) -> Any:
    """Join neighbouring chunks, space first, until each is worth a task. Drop empty ones.

    The chunks come out in C order, because a transfer between workers preserves that order. The
    rounding of a sum then does not depend on which worker formed it.
    """
    chunks = list(values.chunks)
    for axis in reversed(range(values.ndim)):
        largest_chunk = math.prod(map(max, chunks))
        joined = max(1, POINTS_PER_CHUNK // largest_chunk)
        sizes = [size for size in chunks[axis] if size > 0]
        chunks[axis] = tuple(sum(sizes[i : i + joined]) for i in range(0, len(sizes), joined))
    merged = values.rechunk(tuple(chunks))
    token = f"contiguous-{merged.name}"
    return _blocks.map_blocks(
        np.ascontiguousarray, merged, chunks=merged.chunks, dtype=merged.dtype, token=token
    )


def _origin(edges: list[Ints], chunk: _Chunk) -> tuple[int, ...]:
    """Return the index in the whole grid at which a chunk starts."""
    return tuple(int(edges[axis][chunk[axis]]) for axis in range(AXES))


def _linked_chunks(edges: list[Ints], offsets: Ints) -> Iterator[tuple[_Chunk, _Chunk]]:
    """Yield each chunk with itself, and with every other into which an offset leads from it."""
    reaches = [_reaches_along(edges[axis], offsets[:, axis]) for axis in range(AXES)]
    for chunk in np.ndindex(*map(len, reaches)):
        yield chunk, chunk
        candidates = [reaches[axis][chunk[axis]] for axis in range(AXES)]
        for partner in itertools.product(*candidates):
            time, z, y, x = map(operator.getitem, candidates, partner)
            # One and the same offset must lead there along all four axes.
            if time & z & y & x and partner != chunk:
                yield chunk, partner


def _reaches_along(edges: Ints, steps: Ints) -> list[dict[int, int]]:
    """For each chunk along one axis, map the chunks that it reaches to the offsets that lead there.

    `steps` are the offsets along this axis. A set of offsets is an integer with one bit for each,
    so that sets of thousands are intersected at once.
    """
    distinct_steps, step_of_offset = np.unique(steps, return_inverse=True)
    chunk_count = len(edges) - 1
    reaches = []
    for start, stop in itertools.pairwise(edges):
        # Each step moves the chunk onto a range of chunks, from `lowest` to `highest`.
        lowest = np.searchsorted(edges, start + distinct_steps, "right") - 1
        highest = np.searchsorted(edges, stop - 1 + distinct_steps, "right") - 1
        partners: set[int] = set()
        for low, high in zip(lowest.tolist(), highest.tolist(), strict=True):
            partners.update(range(max(low, 0), min(high + 1, chunk_count)))

        from_chunk = {}
        for partner in sorted(partners):
            leads_there = (lowest <= partner) & (partner <= highest)
            from_chunk[partner] = int.from_bytes(np.packbits(leads_there[step_of_offset]).tobytes())
        reaches.append(from_chunk)
    return reaches
