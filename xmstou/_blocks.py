"""Maps a function over the blocks of a lazy result, for every verb that has one.

This module imports `dask.array`, which is slow. So functions import it only when they need it.
"""

import bisect
import itertools
import operator
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
# Along one axis: for each chunk that a selection meets, the entries within it, or None for all.
_Pieces = dict[int, slice | list[int] | None]

_USUAL_SPAN = 3  # chunks along an axis: a block's own, and one on each side
# Up to this many pieces make a small graph. Merging chunks would then only read needless values.
_FEW_PIECES = 2**12


class PerBlock(BlockwiseDep):  # type: ignore[misc]
    """An argument that is `cut(where)` for each block, and by default `where` itself.

    It is cut when the block's task is made. So a graph of any size is quick to build, and a task
    carries only its own part. `map_blocks` supplies the `chunks`.
    """

    produces_tasks = False

    def __init__(self, cut: Callable[[Where], Any] = tuple, chunks: Chunks = ()) -> None:
        self.cut = cut
        self.edges = _edges_of(chunks)
        self.numblocks = tuple(map(len, chunks))

    def __getitem__(self, block: tuple[int, ...]) -> Any:
        return self.cut(_where(self.edges, block))


class Halo(NamedTuple):
    """An argument that gives each block the part `reach(where)` of an array, as a `Gathered`."""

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
    for each block, of which the function gets that chunk. Any other argument is copied into each
    task. Dask takes results with the same `token` to be equal.
    """
    name = f"mstou-{token or uuid.uuid4().hex}"
    axes = tuple(range(len(chunks)))
    indexed: list[Any] = []
    sources = []
    numblocks = {}
    for argument in arguments:
        if isinstance(argument, Halo):
            argument = _gathered(argument, chunks)
        if isinstance(argument, PerBlock):
            indexed += [PerBlock(argument.cut, chunks), axes]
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


def shared_by_blocks(function: Callable[[Where], Any], chunks: Chunks) -> Any:
    """Return an argument that is `function(where)`, computed once for each of these `chunks`.

    Along an axis with one chunk, all blocks of a result share it. The tasks are listed one by one,
    because Dask would fuse a blockwise layer into each block, and so repeat its work.
    """
    name = f"mstou-shared-{uuid.uuid4().hex}"
    source = shared(function)
    edges = _edges_of(chunks)
    layer = {}
    for block in np.ndindex(*map(len, chunks)):
        key = (name, *block)
        layer[key] = Task(key, operator.call, TaskRef(source.key), _where(edges, block))
    graph = HighLevelGraph.from_collections(name, layer, [source])
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), object))


def _edges_of(chunks: Chunks) -> list[list[int]]:
    return [list(itertools.accumulate(sizes, initial=0)) for sizes in chunks]


def _where(edges: list[list[int]], block: tuple[int, ...]) -> Where:
    return tuple(slice(ends[i], ends[i + 1]) for ends, i in zip(edges, block, strict=True))


def _gathered(halo: Halo, chunks: Chunks) -> Any:
    """An array with a `Gathered` for each block. Only pieces within reach leave their worker."""
    name = f"mstou-halo-{uuid.uuid4().hex}"
    edges = _edges_of(chunks)
    blocks = itertools.product(*(range(len(sizes)) for sizes in chunks))
    selections = {block: halo.reach(_where(edges, block)) for block in blocks}
    merged = _merged_chunks(halo.values.chunks, selections.values())
    source = halo.values.rechunk(merged, method="tasks")
    layer = _Gathering(name, source.name, merged, selections)
    graph = HighLevelGraph.from_collections(name, layer, [source])
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), object))


class _Gathering(Mapping[Any, Task]):
    """The tasks that cut the pieces of each block's selection from a source, and join them.

    As in Dask's own layers, a block's tasks are made when they are first asked for.
    """

    def __init__(
        self, name: str, source: str, chunks: Chunks, selections: dict[tuple[int, ...], Selection]
    ) -> None:
        self._name = name
        self._piece_name = f"{name}-piece"
        self._source = source
        self._edges = [np.array(ends) for ends in _edges_of(chunks)]
        self._selections = selections
        self._runs: dict[tuple[int, int, int], _Pieces] = {}
        self._tasks: dict[tuple[int, ...], dict[Any, Task]] = {}

    def __getitem__(self, key: Any) -> Task:
        if not isinstance(key, tuple) or key[0] not in (self._name, self._piece_name):
            raise KeyError(key)
        block = key[1:] if key[0] == self._name else key[1:-1]  # a piece's key ends in its number
        return self._tasks_of(block)[key]

    def __iter__(self) -> Iterator[Any]:
        for block in self._selections:
            yield from self._tasks_of(block)

    def __len__(self) -> int:
        return sum(len(self._tasks_of(block)) for block in self._selections)

    def _tasks_of(self, block: tuple[int, ...]) -> dict[Any, Task]:
        if block in self._tasks:
            return self._tasks[block]
        selection = self._selections[block]
        pieces = [self._pieces_along(axis, entries) for axis, entries in enumerate(selection)]
        tasks: dict[Any, Task] = {}
        references = []
        for number, chunk in enumerate(itertools.product(*pieces)):
            within = tuple(along[i] for along, i in zip(pieces, chunk, strict=True))
            key = (self._source, *chunk)
            if within.count(None) < len(within):
                piece_key = (self._piece_name, *block, number)
                tasks[piece_key] = Task(piece_key, _select, TaskRef(key), within)
                key = piece_key
            references.append(TaskRef(key))
        counts = tuple(len(along) for along in pieces)
        key = (self._name, *block)
        tasks[key] = Task(key, _joined, selection, counts, *references)
        self._tasks[block] = tasks
        return tasks

    def _pieces_along(self, axis: int, entries: slice | Ints) -> _Pieces:
        edges = self._edges[axis]
        if not isinstance(entries, slice):
            return _pieces(entries, edges)
        start, stop, _ = entries.indices(edges[-1])
        if (axis, start, stop) not in self._runs:  # most runs recur in many blocks
            self._runs[axis, start, stop] = _pieces(np.arange(start, stop), edges)
        return self._runs[axis, start, stop]


def _pieces(entries: Ints, edges: Ints) -> _Pieces:
    """Each chunk that holds some of the entries along one axis, and their places in it."""
    owners = np.searchsorted(edges, entries, "right") - 1
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    chunks = owners[firsts]
    counts = np.diff(firsts, append=len(entries))
    is_whole = counts == edges[chunks + 1] - edges[chunks]
    pieces: _Pieces = dict.fromkeys(chunks.tolist())
    for i in np.flatnonzero(~is_whole):
        within = (entries[firsts[i] : firsts[i] + counts[i]] - edges[chunks[i]]).tolist()
        is_run = within[-1] - within[0] < len(within)
        run = slice(within[0], within[-1] + 1)
        pieces[int(chunks[i])] = run if is_run else within
    return pieces


def _span(entries: slice | Ints, edges: list[int]) -> int:
    """How many chunks hold some of the entries along one axis."""
    if not isinstance(entries, slice):
        return len(np.unique(np.searchsorted(edges, entries, "right")))
    start, stop, _ = entries.indices(edges[-1])
    return bisect.bisect_left(edges, stop) - bisect.bisect_right(edges, start) + 1


def _merged_chunks(chunks: Chunks, selections: Iterable[Selection]) -> Chunks:
    """Return chunks so large that each halo meets few of them, which keeps the graph small.

    If a halo spans many chunks along an axis, that many are merged into one. Each halo then meets
    at most two along that axis.
    """
    edges = _edges_of(chunks)
    counts = np.array([list(map(_span, selection, edges)) for selection in selections])
    if counts.prod(axis=1).sum() <= _FEW_PIECES:
        return chunks
    merged = []
    for sizes, spanned in zip(chunks, counts.max(axis=0).tolist(), strict=True):
        run = spanned if spanned > _USUAL_SPAN or spanned == len(sizes) else 1
        merged.append(tuple(sum(sizes[i : i + run]) for i in range(0, len(sizes), run)))
    return tuple(merged)


def _select(values: Array, within: Sequence[slice | list[int] | None]) -> Array:
    """Select entries along each axis in turn. None keeps the whole axis."""
    for axis, entries in enumerate(within):
        if entries is not None:
            values = values[(*[slice(None)] * axis, entries)]
    return values


def _joined(selection: Selection, counts: tuple[int, ...], *pieces: Array) -> Gathered:
    """Join pieces that come in C order. `counts` has their number along each axis."""
    nested = np.empty(len(pieces), object)
    for number, piece in enumerate(pieces):
        nested[number] = piece
    return Gathered(np.block(nested.reshape(counts).tolist()), selection)
