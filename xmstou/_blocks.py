"""Maps a function over the blocks of a lazy result, for every verb that has one.

Importing it imports `dask.array`, so that is left until needed.
"""

import functools
import itertools
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
from dask.blockwise import BlockwiseDep
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import DTypeLike

from xmstou._types import Array, Ints

Chunks = tuple[tuple[int, ...], ...]
Where = tuple[slice, ...]  # a block's place in the result
Selection = tuple[slice | Ints, ...]  # ascending entries along each axis of an array

_USUAL_SPAN = 3  # chunks along an axis: a block's own, and one on each side
# So many tasks are made at once. Merging their chunks would only read some that are out of reach.
_FEW_PIECES = 2**12


class PerBlock(NamedTuple):
    """An argument that is `cut(where)` for each block, and by default `where` itself.

    It is cut when the block's task is made. So a graph of any size is quick to build, and a task
    carries only its own part.
    """

    cut: Callable[[Where], Any] = tuple


class Halo(NamedTuple):
    """An argument that is the part `reach(where)` of a Dask array, as a `Gathered`."""

    values: Any
    reach: Callable[[Where], Selection]


class Gathered(NamedTuple):
    """The values within a block's reach, and which entries of the whole array they are."""

    values: Array
    selection: Selection


def shared(value: Any, name: str | None = None) -> Any:
    """Return an argument of which all tasks share one copy."""
    return dask.delayed(value, name, traverse=False)


def map_blocks(
    function: Callable[..., Array],
    *arguments: Any,
    chunks: Chunks,
    dtype: DTypeLike,
    token: str | None = None,
) -> Any:
    """Return the Dask array in these `chunks`, each of which is `function(*arguments)`.

    An argument may be a `PerBlock`, a `Halo`, something `shared`, or a Dask array with one chunk
    for each block, which stands for that chunk. Any other is copied into each task. Results with
    the same `token` count as the same.
    """
    name = f"mstou-{token or uuid.uuid4().hex}"
    axes = tuple(range(len(chunks)))
    edges = _edges_of(chunks)
    indexed: list[Any] = []
    sources = []
    numblocks = {}
    for argument in arguments:
        if isinstance(argument, Halo):
            argument = _gathered(argument, chunks)
        if isinstance(argument, PerBlock):
            indexed += [_Cuts(argument.cut, edges), axes]
        elif isinstance(argument, dask.array.Array):
            indexed += [argument.name, axes]
            numblocks[argument.name] = argument.numblocks
            sources.append(argument)
        elif isinstance(argument, Delayed):
            indexed += [TaskRef(argument.key), None]
            sources.append(argument)
        else:
            indexed += [argument, None]
    layer = dask.blockwise.blockwise(function, name, axes, *indexed, numblocks=numblocks)
    graph = HighLevelGraph.from_collections(name, layer, sources)
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


class _Cuts(BlockwiseDep):  # type: ignore[misc]
    """Dask's form of a `PerBlock`."""

    produces_tasks = False

    def __init__(self, cut: Callable[[Where], Any], edges: list[list[int]]) -> None:
        self.cut = cut
        self.edges = edges
        self.numblocks = tuple(len(ends) - 1 for ends in edges)

    def __getitem__(self, block: tuple[int, ...]) -> Any:
        return self.cut(_where(self.edges, block))


def _edges_of(chunks: Chunks) -> list[list[int]]:
    return [list(itertools.accumulate(sizes, initial=0)) for sizes in chunks]


def _where(edges: list[list[int]], block: tuple[int, ...]) -> Where:
    return tuple(slice(ends[i], ends[i + 1]) for ends, i in zip(edges, block, strict=True))


def _gathered(halo: Halo, chunks: Chunks) -> Any:
    """An array with a `Gathered` for each block. Only pieces within reach leave their worker."""
    name = f"mstou-halo-{uuid.uuid4().hex}"
    edges = _edges_of(chunks)
    blocks = list(itertools.product(*(range(len(sizes)) for sizes in chunks)))
    selections = [halo.reach(_where(edges, block)) for block in blocks]
    source = halo.values
    pieces_by_block = _pieces_of(selections, source.chunks)
    merged = _merged_chunks(source.chunks, pieces_by_block)
    if merged != source.chunks:
        source = source.rechunk(merged, method="tasks")
        pieces_by_block = _pieces_of(selections, merged)

    layer: dict[Any, Task] = {}
    for block, selection, pieces in zip(blocks, selections, pieces_by_block, strict=True):
        references = []
        for number, piece in enumerate(itertools.product(*pieces)):
            chunk, within = zip(*piece, strict=True)
            reference = TaskRef((source.name, *chunk))
            if within.count(None) < len(within):
                key = (f"{name}-piece", *block, number)
                layer[key] = Task(key, _select, reference, within)
                reference = TaskRef(key)
            references.append(reference)
        counts = tuple(len(along) for along in pieces)
        layer[name, *block] = Task((name, *block), _joined, selection, counts, *references)
    graph = HighLevelGraph.from_collections(name, layer, [source])
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), object))


class _Piece(NamedTuple):
    """A chunk's number along one axis, and some of its entries. None stands for all of them."""

    chunk: int
    within: slice | list[int] | None


def _pieces_of(selections: list[Selection], chunks: Chunks) -> list[list[list[_Piece]]]:
    """The pieces that make up each selection, along each axis. Most recur, and are found once."""
    edges = [np.array(ends) for ends in _edges_of(chunks)]

    @functools.cache
    def pieces_of_run(axis: int, start: int | None, stop: int | None) -> list[_Piece]:
        ends = slice(start, stop).indices(edges[axis][-1])
        return _pieces(np.arange(*ends), edges[axis])

    def pieces_along(axis: int, entries: slice | Ints) -> list[_Piece]:
        if isinstance(entries, slice):
            return pieces_of_run(axis, entries.start, entries.stop)
        return _pieces(entries, edges[axis])

    return [list(itertools.starmap(pieces_along, enumerate(entries))) for entries in selections]


def _pieces(entries: Ints, edges: Ints) -> list[_Piece]:
    """Each chunk that holds some of the entries along one axis, and their places in it."""
    owners = np.searchsorted(edges, entries, "right") - 1
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    chunks = owners[firsts]
    counts = np.diff(firsts, append=len(entries))
    is_whole = counts == edges[chunks + 1] - edges[chunks]
    pieces = [_Piece(chunk, None) for chunk in chunks.tolist()]
    for i in np.flatnonzero(~is_whole):
        within = (entries[firsts[i] : firsts[i] + counts[i]] - edges[chunks[i]]).tolist()
        is_run = within[-1] - within[0] < len(within)
        run = slice(within[0], within[-1] + 1)
        pieces[i] = pieces[i]._replace(within=run if is_run else within)
    return pieces


def _merged_chunks(chunks: Chunks, pieces_by_block: list[list[list[_Piece]]]) -> Chunks:
    """Chunks of which a halo meets few, so that the graph grows only as the blocks do.

    Where a halo spans many chunks, so many are merged into one. It then meets two along that axis.
    """
    counts = np.array([[len(along) for along in pieces] for pieces in pieces_by_block])
    if counts.prod(axis=1).sum() <= _FEW_PIECES:
        return chunks
    merged = []
    for sizes, spanned in zip(chunks, counts.max(axis=0).tolist(), strict=True):
        run = spanned if spanned > _USUAL_SPAN or spanned == len(sizes) else 1
        merged.append(tuple(sum(sizes[i : i + run]) for i in range(0, len(sizes), run)))
    return tuple(merged)


def _select(values: Array, within: Sequence[slice | list[int] | None]) -> Array:
    """The entries that some pieces name, one along each axis."""
    for axis, entries in enumerate(within):
        if entries is not None:
            values = values[(*[slice(None)] * axis, entries)]
    return values


def _joined(selection: Selection, counts: tuple[int, ...], *pieces: Array) -> Gathered:
    """Join pieces that come in C order, so many along each axis."""
    nested = np.empty(len(pieces), object)
    for number, piece in enumerate(pieces):
        nested[number] = piece
    return Gathered(np.block(nested.reshape(counts).tolist()), selection)
