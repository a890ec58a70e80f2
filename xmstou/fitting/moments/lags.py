"""Which lags a fit measures, and the blocks of data whose scatter gives their sampling errors."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from xmstou._folds import block_of
from xmstou._types import Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, SLOTS, TIME, Coordinates
from xmstou.fitting.options import Options
from xmstou.variograms import steps as by_steps
from xmstou.variograms.pairing import Pairing

MODEL_ORDER = (TIME, COLUMN, ROW, LEVEL)  # the slots in the order of a model's time, x, y and z
ONE_STEP = np.eye(len(SLOTS), dtype=np.int64)  # by slot, the offset of one step along it

# Each lag costs a pass over the data, and longer lags need wider overlaps between chunks. These
# round numbers balance that cost against what more lags would tell of the variogram's shape.
_LAGS_PER_AXIS = 12
_LONGEST_LAG = 32  # steps
_OBLIQUE_STEPS = (1, 2, 4, 8)  # the steps in space of offsets that lie along two axes

_PAPERS_STEPS = (1, 2, 3)  # the default for raw moments, as in Nguyen and Veraart (2018)
_FEWEST_POINTS = 4  # along an axis; they give three lags, the fewest that show a curve

# More blocks give a steadier estimate of the moments' covariance, but are less independent.
_BLOCKS = 200
_SHORTEST_ROW = 64  # points of a block along an axis of space; short rows slow the kernels
# Blocks keep such long rows only if the record can be cut into enough periods of this length.
_FEWEST_PERIODS = 4
_SHORTEST_PERIOD = 16  # frames


@dataclasses.dataclass(frozen=True, eq=False)
class LagPlan:
    """The lags at which pairs are summed, and the parts of the grid whose sums are kept apart.

    Attributes
    ----------
    offsets
        The lags in steps, on (lag, slot).
    blocks
        For each slot, the block of each index. The scatter between blocks gives sampling errors.
    groups
        For each slot, the group of each index. Each group has its own sums. The groups are the
        blocks, but where the length of a lag depends on the row, they are also cut into bands.
    """

    offsets: Ints
    blocks: list[Ints]
    groups: list[Ints]

    @property
    def class_shape(self) -> tuple[int, ...]:
        """The number of lags, and of groups along each axis."""
        return len(self.offsets), *(int(groups[-1]) + 1 for groups in self.groups)

    def pairing(self, coordinates: Coordinates) -> Pairing:
        """Return the pairing whose classes run over lags, and within them over groups."""
        # On a periodic axis, a lag has a second offset for the pairs across the seam.
        offsets, lag_of_offset = by_steps.with_seam(coordinates, self.offsets)
        shape = self.class_shape
        classify = functools.partial(_classes, lag_of_offset, shape)
        return Pairing(offsets, self.groups, size=math.prod(shape), classify=classify)


def _classes(
    lag_of_offset: Ints, class_shape: tuple[int, ...], offset_numbers: Ints, groups: Sequence[Ints]
) -> Ints:
    """Number the combinations of a lag and a group along each axis, in C order."""
    combinations = np.ix_(lag_of_offset[offset_numbers], *groups)
    return np.asarray(np.ravel_multi_index(combinations, class_shape))


def plan_for_grid(coordinates: Coordinates, options: Options, row_bands: int) -> LagPlan:
    """Return the plan for a grid, whose rows are summed in at least so many bands."""
    blocks = _blocks_of_grid(coordinates.shape)
    # The numbers of blocks and bands only rise, so their sum changes wherever either of them ends.
    (bands,) = _cut([coordinates.shape[ROW]], [row_bands])
    groups = list(blocks)
    _, groups[ROW] = np.unique(bands + blocks[ROW], return_inverse=True)
    return LagPlan(offsets=offsets_on_grid(coordinates, options), blocks=blocks, groups=groups)


def plan_for_series(coordinates: Coordinates, options: Options, periods: int) -> LagPlan:
    """Return the plan for the lags within each station's series, in so many blocks of time."""
    has_time = coordinates.shape[TIME] > 1
    steps = _steps_along(coordinates, TIME, options) if has_time else []
    offsets = np.outer(steps, ONE_STEP[TIME]).astype(np.int64)
    blocks = _cut(coordinates.shape, [periods, 1, 1, 1])
    return LagPlan(offsets=offsets, blocks=blocks, groups=blocks)


def offsets_on_grid(coordinates: Coordinates, options: Options) -> Ints:
    """Return offsets on (lag, slot): along each axis, and then those that the options call for."""
    slots = [slot for slot in MODEL_ORDER if coordinates.shape[slot] > 1]
    offsets = []
    for slot in slots:
        offsets += [step * ONE_STEP[slot] for step in _steps_along(coordinates, slot, options)]

    oblique = []
    if options.anisotropy and not coordinates.in_degrees:  # the diagonals show its angle on a plane
        for diagonal in (ONE_STEP[COLUMN] + ONE_STEP[ROW], ONE_STEP[COLUMN] - ONE_STEP[ROW]):
            oblique += [step * diagonal for step in _OBLIQUE_STEPS]
    if options.advection:
        # Motion makes the variogram differ between the two directions along an axis of space.
        # Fast motion shows after one frame, and slow motion after three.
        space_slots = slots[1:]
        moves = itertools.product(space_slots, (1, 3), (1, -1), _OBLIQUE_STEPS)
        for slot, frames, sense, step in moves:
            oblique.append(frames * ONE_STEP[TIME] + sense * step * ONE_STEP[slot])
    # Beyond half of an axis, the pairs join only its two ends.
    offsets += [offset for offset in oblique if (2 * np.abs(offset) <= coordinates.shape).all()]
    return np.array(offsets)


def _steps_along(coordinates: Coordinates, slot: int, options: Options) -> list[int]:
    size = coordinates.shape[slot]
    if options.steps is not None or options.moments == "raw":
        return [step for step in options.steps or _PAPERS_STEPS if step < size]
    # Long lags have few independent pairs, so they stop at a third of an axis unless it is short.
    on_short_axis = min(_FEWEST_POINTS, size) - 1
    longest = min(max(size // 3, on_short_axis), _LONGEST_LAG)
    return list(by_steps.spread(coordinates, slot, longest, _LAGS_PER_AXIS))


def _blocks_of_grid(shape: Sequence[int]) -> list[Ints]:
    """Cut a grid into about `_BLOCKS` boxes; mostly along time, if it is long enough."""
    in_space = [max(size // _SHORTEST_ROW, 1) for size in shape[LEVEL:]]
    periods = math.ceil(_BLOCKS / math.prod(in_space))
    if _FEWEST_PERIODS <= periods <= shape[TIME] // _SHORTEST_PERIOD:
        return _cut(shape, [periods, *in_space])
    return even_groups(shape, _BLOCKS)


def even_groups(shape: Sequence[int], total: int) -> list[Ints]:
    """Cut a grid into about `total` boxes, about equally long in steps along every axis."""
    sizes = np.array(shape)
    counts = np.ones(len(shape), int)
    while counts.prod() < total:
        box = sizes / counts
        if box.max() < 2:
            break
        counts[box.argmax()] += 1
    return _cut(shape, list(counts))


def _cut(shape: Sequence[int], counts: Sequence[int]) -> list[Ints]:
    """The block of each index, when each axis is cut into so many even blocks."""
    axes = zip(shape, counts, strict=True)
    return [block_of(np.arange(size), size, count) for size, count in axes]


def check_coordinates(coordinates: Coordinates, options: Options) -> None:
    """Refuse a grid or a network that is too small, or of the wrong kind, for these options."""
    _check_size(coordinates, options)
    has_time = coordinates.shape[TIME] > 1
    has_space = max(coordinates.shape[LEVEL:]) > 1
    has_both = has_time and has_space
    can_show = {"advection": has_both, "site_noise": has_both, "anisotropy": has_space}
    for name, is_shown in can_show.items():
        if getattr(options, name) and not is_shown:
            raise ValueError(f"One series or one map cannot show {name}. Leave it out.")
    if options.advection and coordinates.in_degrees:
        raise ValueError(
            "Advection is defined on the plane only, and these data do not lie on one: they span "
            "too many degrees, or have only maps. Leave it out, select a region, or project them."
        )
    if coordinates.stations is not None and coordinates.shape[LEVEL] > 1:
        raise ValueError(
            "Stations are fitted on one level. Select one, or pool them with axes={'z': None}."
        )


def _check_size(coordinates: Coordinates, options: Options) -> None:
    frames = coordinates.shape[TIME]
    widest = max(coordinates.shape[LEVEL:])
    longest = max(frames, widest)
    is_short = 1 < frames < _FEWEST_POINTS
    is_narrow = 1 < widest < _FEWEST_POINTS and coordinates.stations is None
    if is_short or is_narrow or longest == 1:
        raise ValueError(
            f"The data are too small to fit: they have {frames} times and at most {widest} "
            f"points along a space axis, and a fit needs {_FEWEST_POINTS} of each. One series or "
            "one map will do."
        )
    if options.steps is not None and options.steps[-1] >= longest:
        raise ValueError(f"No axis is longer than {options.steps[-1]} steps. Use shorter steps.")
