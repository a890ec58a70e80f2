"""Maps a function over the blocks of a lazy result, for every verb that has one.

Importing it imports `dask.array`, so that is left until needed.
"""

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
    source_edges = [np.array(ends) for ends in _edges_of(halo.values.chunks)]
    layer: dict[Any, Task] = {}
    for block in np.ndindex(*map(len, chunks)):
        selection = halo.reach(_where(edges, block))
        pieces = [_pieces(*axis) for axis in zip(selection, source_edges, strict=True)]
        references = []
        for number, piece in enumerate(itertools.product(*pieces)):
            chunk, within = zip(*piece, strict=True)
            key = (f"{name}-piece", *block, number)
            layer[key] = Task(key, _select, TaskRef((halo.values.name, *chunk)), within)
            references.append(TaskRef(key))
        counts = tuple(len(along) for along in pieces)
        layer[name, *block] = Task((name, *block), _joined, selection, counts, *references)
    graph = HighLevelGraph.from_collections(name, layer, [halo.values])
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), object))


def _pieces(entries: slice | Ints, edges: Ints) -> list[tuple[int, slice | Ints]]:
    """Each chunk that holds some of the entries along one axis, and their places in it."""
    if isinstance(entries, slice):
        entries = np.arange(*entries.indices(edges[-1]))
    owners = np.searchsorted(edges, entries, "right") - 1
    pieces: list[tuple[int, slice | Ints]] = []
    for chunk in np.unique(owners).tolist():
        within = entries[owners == chunk] - edges[chunk]
        is_run = within[-1] - within[0] < len(within)
        pieces.append((chunk, slice(int(within[0]), int(within[-1]) + 1) if is_run else within))
    return pieces


def _select(values: Array, selection: Sequence[slice | Ints]) -> Array:
    """The entries that a selection names along each axis."""
    for axis, entries in enumerate(selection):
        values = values[(*[slice(None)] * axis, entries)]
    return values


def _joined(selection: Selection, counts: tuple[int, ...], *pieces: Array) -> Gathered:
    """Join pieces that come in C order, so many along each axis."""
    nested = np.empty(len(pieces), object)
    for number, piece in enumerate(pieces):
        nested[number] = piece
    return Gathered(np.block(nested.reshape(counts).tolist()), selection)
