"""The Dask graph of a field. Importing it imports `dask.array`, so that is left until needed."""

import itertools
import pickle
from typing import Any

import dask
import dask.array
import numpy as np
from dask.blockwise import BlockwiseDep
from dask.task_spec import TaskRef

from xmstou.simulation.pieces import Engine
from xmstou.simulation.tiles import Tile, render


class Tiles(BlockwiseDep):  # type: ignore[misc]
    """Cuts out each chunk's tile when its task is made, so that a graph of any size is cheap."""

    produces_tasks = False

    def __init__(self, whole: Tile, chunks: tuple[tuple[int, ...], ...]) -> None:
        self.whole = whole
        self.edges = [list(itertools.accumulate(sizes, initial=0)) for sizes in chunks]
        self.numblocks = tuple(map(len, chunks))

    def __getitem__(self, index: tuple[int, ...]) -> Tile:
        return self.whole.part(
            [slice(*e[i : i + 2]) for e, i in zip(self.edges, index, strict=True)]
        )


def lazily(whole: Tile, engine: Engine, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """Return a Dask array with one independent task for each chunk."""
    name = "mstou-" + dask.base.tokenize(pickle.dumps((whole, chunks)), engine)
    index = tuple(range(len(chunks)))
    argument, sources = engine, []
    if engine.is_heavy:  # all tasks then share one copy
        sources.append(dask.delayed(engine, f"engine-{name}", traverse=False))
        argument = TaskRef(sources[0].key)
    layer = dask.blockwise.blockwise(
        render, name, index, Tiles(whole, chunks), index, argument, None, numblocks={}
    )
    graph = dask.highlevelgraph.HighLevelGraph.from_collections(name, layer, sources)
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), whole.dtype))
