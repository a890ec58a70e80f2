"""Which lags a fit looks at, and the blocks whose scatter gives their weights."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from xmstou._types import Ints
from xmstou.axes import Raster
from xmstou.fitting.options import Options
from xmstou.variograms import steps as by_steps
from xmstou.variograms.pairing import Pairing

_LAGS_PER_AXIS = 12
_LONGEST_LAG = 32
_BLOCKS = 200
_SHORTEST_ROW = 64
_CROSS_STEPS = (1, 2, 4, 8)


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Lags as offsets on (time, z, y, x), and each index's block along each axis.

    Sums are kept by `groups`, which are the blocks except that latitude is cut more finely.
    """

    offsets: Ints
    blocks: list[Ints]
    groups: list[Ints]

    def pairing(self, raster: Raster) -> Pairing:
        """Return the pairing whose classes run over lags, and within them over groups."""
        offsets, owners = by_steps.with_seam(raster, self.offsets)
        shape = self.class_shape
        return Pairing(
            offsets, self.groups, math.prod(shape), functools.partial(_cell, owners, shape)
        )

    @property
    def class_shape(self) -> tuple[int, ...]:
        """The number of lags, and of groups along each axis."""
        return (len(self.offsets), *(int(group[-1]) + 1 for group in self.groups))


def _cell(owners: Ints, shape: tuple[int, ...], ks: Ints, groups: Sequence[Ints]) -> Ints:
    return np.asarray(np.ravel_multi_index(np.ix_(owners[ks], *groups), shape))


def choose(raster: Raster, options: Options, row_bands: int) -> Design:
    """Return the design for a grid."""
    unit = np.eye(4, dtype=np.int64)
    slots = [slot for slot in (0, 3, 2, 1) if raster.shape[slot] > 1]
    offsets = [step * unit[slot] for slot in slots for step in _steps(raster, slot, options)]
    if options.anisotropy and raster.geometry.has_parallel_directions:
        offsets += [s * (unit[3] + way * unit[2]) for way in (1, -1) for s in _CROSS_STEPS]
    if options.advection:
        crossed = itertools.product(slots[1:], (1, 3), (1, -1), _CROSS_STEPS)
        offsets += [lag * unit[0] + way * s * unit[slot] for slot, lag, way, s in crossed]
    table = np.array(offsets)
    table = table[((table != 0).sum(axis=1) == 1) | (2 * np.abs(table) <= raster.shape).all(axis=1)]

    # Short rows slow the kernels, so large data are cut more along time than across space.
    counts = [max(size // _SHORTEST_ROW, 1) for size in raster.shape[1:]]
    counts.insert(0, -(-_BLOCKS // math.prod(counts)))
    wide = 4 <= counts[0] <= raster.shape[0] // 16
    blocks = _cut(raster.shape, counts) if wide else even_groups(raster.shape, _BLOCKS)
    groups = list(blocks)
    bands = np.arange(raster.shape[2]) * row_bands // raster.shape[2]
    groups[2] = np.unique(bands + blocks[2], return_inverse=True)[1]
    return Design(table, blocks, groups)


def even_groups(shape: Sequence[int], total: int) -> list[Ints]:
    """Cut a grid into about `total` boxes, about equally long in steps along every axis."""
    counts = np.ones(len(shape), int)
    while counts.prod() < total and (sides := np.array(shape) / counts).max() >= 2:
        counts[sides.argmax()] += 1
    return _cut(shape, list(counts))


def _cut(shape: Sequence[int], counts: Sequence[int]) -> list[Ints]:
    return [np.arange(size) * count // size for size, count in zip(shape, counts, strict=True)]


def _steps(raster: Raster, slot: int, options: Options) -> list[int]:
    size = raster.shape[slot]
    if options.steps is not None or options.moments == "raw":
        return [step for step in options.steps or (1, 2, 3) if step < size]
    longest = min(max(size // 3, min(3, size - 1)), _LONGEST_LAG)
    return list(by_steps.spread(raster, slot, longest, _LAGS_PER_AXIS))


def check_grid(raster: Raster, options: Options) -> None:
    """Refuse a grid that cannot carry a fit."""
    frames, *space = raster.shape
    raster.slot("time")
    if max(space) == 1:
        raise ValueError(
            f"A fit needs a space axis, and the data's other dimensions are "
            f"{list(raster.replicates)}. Name the axes, as in axes={{'x': ..., 'y': ...}}."
        )
    if min(frames, max(space)) < 4:
        raise ValueError(
            f"The data are too small to fit: they have {frames} times and at most {max(space)} "
            "points along a space axis, and a fit needs 4 of each."
        )
    if options.steps is not None and options.steps[-1] >= max(raster.shape):
        raise ValueError(f"No axis is longer than {options.steps[-1]} steps. Use shorter steps.")
    if options.advection and not raster.geometry.has_parallel_directions:
        raise ValueError(
            "Advection is defined on the plane only. Leave it out, or project the grid."
        )
