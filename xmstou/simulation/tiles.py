"""Cuts a field into tiles for Dask, and tiles into pieces that suit the processor's cache.

A tile is what one task computes: a chunk of a lazy result, or all of a result in memory. A piece is
one replicate on a part of the tile's domain.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from xmstou import _parallel
from xmstou._types import Array
from xmstou.coordinates.domain.domain import Domain
from xmstou.simulation import layers, seeds
from xmstou.simulation.realisation import Realisation

_STEPS_PER_THREAD = 1.5e6  # some 5 ms; less is not worth a thread
# A long simulation is cut more finely than the cores need, so that its progress can be shown.
_STEPS_PER_REPORT = 5e8  # a second or two
# One task may fill a run of chunks that follow each other in time.
_VALUES_PER_RUN = 2**23  # 64 MB
_DEAREST_RUN = 2  # times the work of one chunk, so a single chunk is at most twice as slow to get
_STEPS_WORTH_SAVING = 3e7  # a tenth of a second for each chunk

_NEVER_CANCELLED = threading.Event()

Chunks = tuple[tuple[int, ...], ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Tile:
    """A domain and its replicates, and how they lie in the result.

    A tile's own axes are those of the replicates, followed by the domain's strips. For each
    dimension of the result, `axes` gives the tile's axis. A strip of one point may have none.
    """

    domain: Domain
    replicates: tuple[range, ...]
    axes: tuple[int, ...]
    dtype: str

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        sizes = (*self._replicate_shape, *self.domain.shape)
        return tuple(sizes[axis] for axis in self.axes)

    @property
    def fields(self) -> int:
        """The number of independent fields in the tile."""
        return math.prod(self._replicate_shape)

    @property
    def _replicate_shape(self) -> tuple[int, ...]:
        return tuple(len(numbers) for numbers in self.replicates)

    @property
    def _axis_count(self) -> int:
        return len(self.replicates) + len(self.domain.strips)

    def part(self, where: Sequence[slice]) -> Tile:
        """Return the tile that holds one slice along each dimension of the result."""
        slices = [slice(None)] * self._axis_count
        for axis, along in zip(self.axes, where, strict=True):
            slices[axis] = along
        replicates = tuple(numbers[slices[i]] for i, numbers in enumerate(self.replicates))
        domain = self.domain.part(slices[len(replicates) :])
        return Tile(domain, replicates, self.axes, self.dtype)

    def calls(
        self,
        realisation: Realisation,
        out: Array,
        pieces: int = 1,
        cancelled: threading.Event = _NEVER_CANCELLED,
    ) -> Iterator[Callable[[], None]]:
        """Yield calls that together fill `out`; at least `pieces` if it can be cut so finely."""
        absent = tuple(axis for axis in range(self._axis_count) if axis not in self.axes)
        on_tile_axes = np.expand_dims(out.transpose(np.argsort(self.axes)), absent)
        cuts = realisation.cuts(self.domain, math.ceil(pieces / self.fields))
        indices = np.ndindex(self._replicate_shape)
        for index, replicate in zip(indices, itertools.product(*self.replicates), strict=True):
            key = seeds.key(realisation.seed, replicate)
            field = on_tile_axes[index]
            for where in itertools.product(*cuts):
                domain = self.domain.part(where)
                yield functools.partial(realisation.fill, key, domain, field[where], cancelled)


def render(tile: Tile, realisation: Realisation) -> Array:
    """Return a tile's values, computed on this thread."""
    out = np.empty(tile.shape, tile.dtype)
    if out.size:
        for call in tile.calls(realisation, out):
            call()
    return out


def working_memory(domain: Domain, realisation: Realisation) -> float:
    """Return the bytes that the largest piece needs. Without margins, pieces are always small."""
    if not any(strip.margin for strip in domain.strips):
        return 0.0
    piece = domain.part([slices[0] for slices in realisation.cuts(domain)])
    # A piece has three arrays: the sums, the values, and their filtered copy.
    return float(3 * np.dtype(float).itemsize * math.prod(piece.padded_shape))


def in_memory(tile: Tile, realisation: Realisation, steps: float, progress: bool) -> Array:
    """Return a tile's values, computed on all cores. `steps` is the work that it takes."""
    if steps < 2 * _STEPS_PER_THREAD:
        return render(tile, realisation)
    from dask.system import CPU_COUNT

    threads = min(CPU_COUNT, int(steps / _STEPS_PER_THREAD))
    # More than 32 pieces would waste work, as each draws its oldest jumps anew.
    reports = min(32, int(steps / _STEPS_PER_REPORT))
    pieces = max(threads, reports - reports % CPU_COUNT)  # so that no core idles at the end
    out = np.empty(tile.shape, tile.dtype)
    cancelled = threading.Event()
    try:
        calls = list(tile.calls(realisation, out, pieces, cancelled))
        _parallel.on_threads(calls, "Simulating" if progress else None)
    finally:
        cancelled.set()  # after Ctrl-C, the threads must not work on
    return out


def lazily(whole: Tile, realisation: Realisation, chunks: Chunks) -> Any:
    """Return a Dask array with one independent task for each chunk, or for a run of them."""
    runs = _runs_in_time(whole, realisation, chunks)
    if runs != chunks:
        return _by_chunk(whole, realisation, runs).rechunk(chunks, method="tasks")
    return _by_chunk(whole, realisation, chunks)


def _runs_in_time(whole: Tile, realisation: Realisation, chunks: Chunks) -> Chunks:
    """Join the chunks along time, if a run of them costs little more than one.

    Unless the places form an even grid, a task evaluates every wave at every place, however few
    frames it has. Short chunks would repeat that work.
    """
    time = len(whole.replicates)
    if time not in whole.axes or not layers.of_model(realisation.model).waves:
        return chunks
    axis = whole.axes.index(time)
    largest = [max(sizes) for sizes in chunks]
    count = min(_VALUES_PER_RUN // max(math.prod(largest), 1), len(chunks[axis]))
    if count <= _DEAREST_RUN or not all(largest):
        return chunks

    def steps(frames: int) -> float:
        extents = [*largest[:axis], frames, *largest[axis + 1 :]]
        tile = whole.part([slice(extent) for extent in extents])
        return realisation.steps(tile.domain)

    starts = range(0, len(chunks[axis]), count)
    runs = tuple(sum(chunks[axis][start : start + count]) for start in starts)
    one_chunk = steps(largest[axis])
    if one_chunk < _STEPS_WORTH_SAVING or steps(max(runs)) > _DEAREST_RUN * one_chunk:
        return chunks
    return (*chunks[:axis], runs, *chunks[axis + 1 :])


def _by_chunk(whole: Tile, realisation: Realisation, chunks: Chunks) -> Any:
    from dask.base import tokenize

    from xmstou import _blocks

    token = tokenize(pickle.dumps((whole, chunks)), realisation)
    argument: Any = realisation
    if realisation.given is not None:  # the jumps may be many, so all tasks share one copy
        argument = _blocks.shared(realisation, f"mstou-jumps-{token}")
    tiles = _blocks.PerBlock(whole.part)
    return _blocks.map_blocks(
        render, tiles, argument, chunks=chunks, dtype=whole.dtype, token=token
    )
