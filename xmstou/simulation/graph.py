"""The Dask graph of a field. Importing it imports `dask.array`, so that is left until needed."""

import itertools
import pickle
from typing import Any

import dask
import dask.array
import numpy as np
from dask.blockwise import BlockwiseDep
from dask.task_spec import TaskRef

from xmstou.simulation.painting import Recipe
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


def lazily(whole: Tile, recipe: Recipe, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """Return a Dask array with one independent task for each chunk."""
    identity = whole, chunks, recipe.model._fingerprint, recipe.seed, recipe.cut, recipe.given
    name = "mstou-" + dask.base.tokenize(pickle.dumps(identity))
    index = tuple(range(len(chunks)))
    argument, sources = recipe, []
    if recipe.given is not None:  # they may be many, so all tasks share one copy
        sources.append(dask.delayed(recipe, f"jumps-{name}", traverse=False))
        argument = TaskRef(sources[0].key)
    layer = dask.blockwise.blockwise(
        render, name, index, Tiles(whole, chunks), index, argument, None, numblocks={}
    )
    graph = dask.highlevelgraph.HighLevelGraph.from_collections(name, layer, sources)
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), whole.dtype))
