"""Cuts a field into tiles for Dask, and tiles into pieces that suit the cache."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from xmstou import _parallel
from xmstou._types import Array
from xmstou.coordinates.domain.domain import Domain
from xmstou.simulation import seeds
from xmstou.simulation.pieces import Engine, fill

_WORK_PER_THREAD = 1.5e6  # less is not worth a thread
_PIECES_FOR_PROGRESS = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Tile:
    """A domain and its replicates, and how they lie in the result.

    `sources` gives, for each dimension of the result, its place among the replicates' axes
    followed by the domain's strips.
    """

    domain: Domain
    replicates: tuple[range, ...]
    sources: tuple[int, ...]
    dtype: str

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        sizes = (*map(len, self.replicates), *self.domain.shape)
        return tuple(sizes[source] for source in self.sources)

    def part(self, where: Sequence[slice]) -> Tile:
        """Return the tile that holds one slice along each dimension of the result."""
        count = len(self.replicates)
        parts = [slice(None)] * (count + len(self.domain.strips))
        for source, part in zip(self.sources, where, strict=True):
            parts[source] = part
        replicates = tuple(r[part] for r, part in zip(self.replicates, parts, strict=False))
        return Tile(self.domain.part(parts[count:]), replicates, self.sources, self.dtype)

    def calls(
        self, engine: Engine, out: Array, pieces: int = 1, cancelled: threading.Event | None = None
    ) -> Iterator[Callable[[], None]]:
        """Yield calls that together fill `out`; at least `pieces` if it can be cut so finely."""
        count = len(self.replicates) + len(self.domain.strips)
        absent = tuple(sorted({*range(count)} - {*self.sources}))
        view = np.expand_dims(out.transpose(np.argsort(self.sources)), absent)
        cuts = engine.cuts(self.domain, -(-pieces // math.prod(map(len, self.replicates))))
        for place in np.ndindex(*map(len, self.replicates)):
            key = seeds.key(
                engine.seed, tuple(r[i] for r, i in zip(self.replicates, place, strict=True))
            )
            for where in itertools.product(*cuts):
                domain, target = self.domain.part(where), view[(*place, *where)]
                yield functools.partial(fill, engine, key, domain, target, cancelled)


def render(tile: Tile, engine: Engine) -> Array:
    """Return a tile's values, computed on this thread."""
    out = np.empty(tile.shape, tile.dtype)
    for call in tile.calls(engine, out) if out.size else ():
        call()
    return out


def working_memory(domain: Domain, engine: Engine) -> float:
    """Return the bytes that the largest piece needs: sums, values, and their filtered copy."""
    if not any(strip.margin for strip in domain.strips):
        return 0.0
    piece = domain.part([cuts[0] for cuts in engine.cuts(domain)])
    return 3.0 * 8 * math.prod(len(strip.values) for strip in piece.strips)


def in_memory(tile: Tile, engine: Engine, work: float, progress: bool) -> Array:
    """Return a tile's values, computed on all cores."""
    if work < 2 * _WORK_PER_THREAD:
        return render(tile, engine)
    from dask.system import CPU_COUNT

    pieces = min(CPU_COUNT, int(work / _WORK_PER_THREAD))
    pieces = max(pieces, min(_PIECES_FOR_PROGRESS, int(work / 5e8)) // CPU_COUNT * CPU_COUNT)
    out, cancelled = np.empty(tile.shape, tile.dtype), threading.Event()
    try:
        calls = list(tile.calls(engine, out, pieces, cancelled))
        _parallel.on_threads(calls, "Simulating" if progress else None)
    finally:
        cancelled.set()  # after Ctrl-C, the threads must not work on
    return out
