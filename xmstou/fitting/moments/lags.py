"""Which lags a fit looks at, and the blocks whose scatter gives their weights."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from xmstou._types import Ints
from xmstou.coordinates import Coordinates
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

    def pairing(self, coordinates: Coordinates) -> Pairing:
        """Return the pairing whose classes run over lags, and within them over groups."""
        offsets, owners = by_steps.with_seam(coordinates, self.offsets)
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


def choose(coordinates: Coordinates, options: Options, row_bands: int) -> Design:
    """Return the design for a grid."""
    unit = np.eye(4, dtype=np.int64)
    slots = [slot for slot in (0, 3, 2, 1) if coordinates.shape[slot] > 1]
    offsets = [step * unit[slot] for slot in slots for step in _steps(coordinates, slot, options)]
    if options.anisotropy and coordinates.surface.has_parallel_directions:
        offsets += [s * (unit[3] + way * unit[2]) for way in (1, -1) for s in _CROSS_STEPS]
    if options.advection:
        crossed = itertools.product(slots[1:], (1, 3), (1, -1), _CROSS_STEPS)
        offsets += [lag * unit[0] + way * s * unit[slot] for slot, lag, way, s in crossed]
    table = np.array(offsets)
    table = table[
        ((table != 0).sum(axis=1) == 1) | (2 * np.abs(table) <= coordinates.shape).all(axis=1)
    ]

    # Short rows slow the kernels, so large data are cut more along time than across space.
    counts = [max(size // _SHORTEST_ROW, 1) for size in coordinates.shape[1:]]
    counts.insert(0, -(-_BLOCKS // math.prod(counts)))
    wide = 4 <= counts[0] <= coordinates.shape[0] // 16
    blocks = _cut(coordinates.shape, counts) if wide else even_groups(coordinates.shape, _BLOCKS)
    groups = list(blocks)
    bands = np.arange(coordinates.shape[2]) * row_bands // coordinates.shape[2]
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


def _steps(coordinates: Coordinates, slot: int, options: Options) -> list[int]:
    size = coordinates.shape[slot]
    if options.steps is not None or options.moments == "raw":
        return [step for step in options.steps or (1, 2, 3) if step < size]
    longest = min(max(size // 3, min(3, size - 1)), _LONGEST_LAG)
    return list(by_steps.spread(coordinates, slot, longest, _LAGS_PER_AXIS))


def in_time(coordinates: Coordinates, options: Options, blocks: int) -> Design:
    """Return the design for the lags within each station's series."""
    steps = _steps(coordinates, 0, options) if coordinates.shape[0] > 1 else []
    groups = _cut(coordinates.shape, [blocks, 1, 1, 1])
    return Design(np.outer(steps, [1, 0, 0, 0]).astype(np.int64), groups, groups)


def check_grid(coordinates: Coordinates, options: Options) -> None:
    """Refuse a grid that cannot carry a fit."""
    frames, *space = coordinates.shape
    at_stations = coordinates.stations is not None
    if 1 < frames < 4 or (1 < max(space) < 4 and not at_stations) or max(coordinates.shape) == 1:
        raise ValueError(
            f"The data are too small to fit: they have {frames} times and at most {max(space)} "
            "points along a space axis, and a fit needs 4 of each. One series or one map will do."
        )
    if options.steps is not None and options.steps[-1] >= max(coordinates.shape):
        raise ValueError(f"No axis is longer than {options.steps[-1]} steps. Use shorter steps.")
    needs = {"advection": min(frames, max(space)), "site_noise": min(frames, max(space))}
    for name, size in (needs | {"anisotropy": max(space)}).items():
        if getattr(options, name) and size == 1:
            raise ValueError(f"One series or one map cannot show {name}. Leave it out.")
    if options.advection and not coordinates.surface.has_parallel_directions:
        raise ValueError(
            "Advection is defined on the plane only, and these data do not lie on one: they span "
            "too many degrees, or have only maps. Leave it out, select a region, or project them."
        )
    if at_stations and (options.moments == "raw" or space[0] > 1):
        raise ValueError(
            "Stations are fitted on one level, and by their variogram. Select a level, or pool "
            "them with axes={'z': None}; and leave out moments='raw'."
        )
    if options.moments == "raw" and min(frames, max(space)) == 1:
        raise ValueError("The paper's raw moments need both time and space. Leave them out.")
