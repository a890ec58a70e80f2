"""Fine fields that keep the mean or the total of each coarse block.

A free field `Z` is drawn, and each block `B` gets the least shift `d` for which::

    Σ w_i Y_i(Z_i + d) = the block's value,    over the points i in B

with `Y_i` the transform to the data's scale, and `w_i` the weights of a mean or a total. `Y_i`
never falls, so bisection finds `d`. Plain shifts would show the blocks' edges, so a smooth kernel
`K` spreads them::

    Z += K((1 - v) d / K(1) + v d u / g)

The local share `v` grows with the variance of `Z` within the block, and is 1 once that is half of
all. It goes to the points that the shift changes, and so strengthens or weakens a shower wherever
that lies. Spread evenly like the rest, it would gather each day's rain at noon. `u` is a point's
change over its block's mean change, and `g` is the block's mean of `u K(u)`.

What remains is found again, for a few passes, and the last shift is plain. The result lies between
the two fields that bracket it, where the sum is exact, so it has their bounds and their dry points.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Array, Bools, Floats, Ints
from xmstou.coordinates import LEVEL, SLOTS, TIME, Coordinates, slots
from xmstou.coordinates.nesting import OUTSIDE, Nesting
from xmstou.model import units
from xmstou.prediction import ensembles, orders
from xmstou.process import Process
from xmstou.simulation import Field, SimulationOptions
from xmstou.transforms.scaling import Scaling, TiledScaling, Where

# Each pass leaves less for the plain shift. It also widens a chunk's halo by two blocks.
_PASSES = 4
# The bisection halves asinh(shift), in deviations of `Z`. It so reaches far beyond any marginal's
# ends, and brackets a usual shift to a hundredth.
_FARTHEST = math.asinh(1000.0)
_HALVINGS = 10
# A pass needs only a rough shift, since the next one mends it. A line through the ends of a bracket
# as wide as this gives that.
_ROUGH_HALVINGS = 5

Restorer = Callable[[Floats], Floats]


class Rule(NamedTuple):
    """How a block's value follows from its points. Whatever is not summed is averaged."""

    sums_time: bool = False
    sums_space: bool = False  # only together with time
    per_second: float = 0.0  # if the points are rates: what one of 1 adds to the total in a second


class Division(NamedTuple):
    """What all chunks share: a process, a scaling and a rule by variable, and a nesting by slot."""

    processes: Sequence[Process]
    scalings: Sequence[Scaling | TiledScaling]
    rules: Sequence[Rule]
    nestings: Sequence[Nesting]


def fields(
    processes: Sequence[Process],
    data: Sequence[Any],
    rules: Sequence[Rule],
    targets: Sequence[Coordinates],
    nestings: Sequence[Nesting],
    options: SimulationOptions,
) -> list[Field]:
    """Return each variable's field that keeps its `data`. It is lazy if the targets are chunked."""
    field, free, scalings = ensembles.standardised(processes, targets, options)
    division = Division(processes, scalings, rules, nestings)
    z = np.stack([slots.by_replicate(each) for each in free])
    coarse = np.concatenate([slots.by_replicate(each) for each in data])
    if hasattr(z, "dask"):
        kept = _lazily(division, z, coarse)
    else:
        points = [np.arange(size) for size in z.shape[-len(SLOTS) :]]
        blocks = [np.arange(size) for size in coarse.shape[-len(SLOTS) :]]
        kept = _kept(division, z, coarse, points, blocks, threaded=True)
    shaped = [kept[number].reshape(each.shape) for number, each in enumerate(free)]
    dims = targets[0].dims
    return [field._replace(values=slots.from_slots(each, field.dims, dims)) for each in shaped]


def _lazily(division: Division, z: Any, coarse: Any) -> Any:
    """Give each chunk all the points and blocks that the passes can carry to it."""
    import dask.array

    from xmstou import _blocks

    @functools.cache
    def along(slot: int, start: int, stop: int) -> tuple[Ints, Ints]:
        points = division.nestings[slot].around(slice(start, stop), 2 * _PASSES)
        return points, np.unique(division.nestings[slot].block[points].clip(0))

    def reach(where: Where, of_blocks: bool) -> Any:
        spans = enumerate(where[-len(SLOTS) :])
        entries = [along(slot, span.start, span.stop)[of_blocks] for slot, span in spans]
        return (*where[: 1 if of_blocks else 2], *entries)

    return _blocks.map_blocks(
        _kept_in_chunk,
        _blocks.shared(division),
        _blocks.PerBlock(),
        _blocks.Halo(z, functools.partial(reach, of_blocks=False)),
        _blocks.Halo(dask.array.asarray(coarse), functools.partial(reach, of_blocks=True)),
        chunks=((len(z),), *z.chunks[1:]),
        dtype=z.dtype,
    )


def _kept_in_chunk(division: Division, where: Where, z: Any, coarse: Any) -> Array:
    points = z.selection[-len(SLOTS) :]
    kept = _kept(division, z.values, coarse.values, points, coarse.selection[1:], threaded=False)
    spans = zip(points, where[-len(SLOTS) :], strict=True)
    own = [slice(*np.searchsorted(entries, [span.start, span.stop])) for entries, span in spans]
    return np.array(slots.selected(kept, own))


def _kept(
    division: Division,
    z: Array,
    coarse: Array,
    points: Sequence[Ints],
    blocks: Sequence[Ints],
    threaded: bool,
) -> Array:
    """Return the fields on (variable, member, four slots), at the points of some whole blocks."""
    nestings = list(map(Nesting.part, division.nestings, points, blocks))
    box = tuple(slice(entries[0], entries[-1] + 1) for entries in points)
    within = tuple(entries - entries[0] for entries in points)
    scalings = [each.part(box).part(within) for each in division.scalings]
    restorers = [each.law.restorer(*each.parameters()) for each in scalings]
    partitions = [
        Partition(nestings, rule, values, restore(free[0]))
        for rule, values, restore, free in zip(division.rules, coarse, restorers, z, strict=True)
    ]
    deviations = [
        1.0 if each.transform else each.model.variance**0.5 for each in division.processes
    ]
    limits = [each.law.limits for each in scalings]
    kept = np.empty(z.shape, z.dtype)

    def draw(member: int) -> None:
        drawn = map(_shifted, partitions, z[:, member], restorers, deviations, limits)
        kept[:, member] = _in_order(list(drawn), partitions, division.processes)

    tasks = [functools.partial(draw, member) for member in range(z.shape[1])]
    run = _parallel.on_threads if threaded else _parallel.in_turn
    run(tasks)
    return kept


class Partition:
    """One variable's points in their blocks. Arrays by block are flat.

    `level` is the mean that each block must have, and NaN if it is free. Points at which the
    variable's `field` is NaN count for nothing.
    """

    def __init__(
        self, nestings: Sequence[Nesting], rule: Rule, values: Floats, field: Floats
    ) -> None:
        # A further, missing block along each slot takes the points that have none.
        values = np.pad(values.astype(float), [(0, 1)] * len(SLOTS), constant_values=np.nan)
        blocks = [np.where(each.is_whole, each.block, OUTSIDE) for each in nestings]
        sizes = [each.size for each in nestings]
        if rule.sums_time:
            steps = np.ones_like(sizes[TIME])
            sizes[TIME] = rule.per_second * sizes[TIME] if rule.per_second else steps
        if rule.sums_space:
            sizes[LEVEL:] = map(np.ones_like, sizes[LEVEL:])

        self.nestings = nestings
        self.block = np.ravel_multi_index(np.ix_(*blocks), values.shape, mode="wrap")
        self.is_given = ~np.isnan(values.ravel()[self.block] + field)
        points = np.flatnonzero(self.is_given)
        weights = np.ravel(math.prod(np.ix_(*sizes)))[points]
        rows = self.block.ravel()[points]
        totals: Any = np.bincount(rows, weights, values.size)
        entries = weights / totals[rows], (rows, points)
        self._averages = scipy.sparse.csr_array(entries, (values.size, self.block.size))
        if rule.sums_space:
            values = values / _or_infinite(totals).reshape(values.shape)
        elif rule.sums_time:
            durations = np.bincount(blocks[TIME] % len(values), sizes[TIME], len(values))
            values = values / np.where(durations > 0, durations, np.nan)[:, None, None, None]
        self.level = values.ravel()
        self.even = self.level[self.block]

    def mean(self, field: Floats) -> Floats:
        """Return the weighted mean of each block, and zero for a free one."""
        return np.asarray(self._averages @ field.ravel())

    def excess(self, field: Floats) -> Floats:
        """Return each block's mean less its level. A block that lies at its level gives 0.0."""
        return self.mean(field - self.even)

    def spread(self, shifts: Floats, changes: Floats, local_shares: Floats) -> Floats:
        """Return the blocks' `shifts` at the points. A share lies about the `changes` they make."""
        sizes = np.where(self.is_given, np.abs(changes), 0.0)
        centres = sizes / _or_infinite(self.mean(sizes))[self.block]
        gains = self.mean(centres * self._smoothed(centres))
        local = centres * (local_shares * shifts / _or_infinite(gains))[self.block]
        even = ((1 - local_shares) * shifts)[self.block] / self._gains
        return self._smoothed(local + even)

    @functools.cached_property
    def _gains(self) -> Floats:
        return _or_infinite(self._smoothed(np.ones(self.block.shape)))

    def _smoothed(self, values: Floats) -> Floats:
        for slot, nesting in enumerate(self.nestings):
            values = nesting.smoothed(values, slot)
        return values


def _or_infinite(divisors: Floats) -> Floats:
    return np.where(divisors > 0, divisors, np.inf)


def _shifted(
    partition: Partition, z: Array, restore: Restorer, deviation: float, limits: tuple[float, float]
) -> Floats:
    """Return the field in the data's scale, with each block at its level."""

    def with_shift(shift: Floats) -> Floats:
        return restore(z + (deviation * shift)[partition.block])

    within = (z - partition.mean(z)[partition.block]) / deviation
    # The square keeps the shifts of smooth fields even, whose showers are larger than a block.
    local_shares = np.minimum(2 * partition.mean(within**2), 1) ** 2
    for _ in range(_PASSES):
        field = restore(z)
        bracket = _bracket(partition, with_shift, field, _ROUGH_HALVINGS)
        shifts = np.where(bracket.is_reached, bracket.interpolated(), 0.0)
        z = z + deviation * partition.spread(shifts, with_shift(shifts) - field, local_shares)

    (too_little, enough), _, is_reached = _bracket(partition, with_shift, restore(z), _HALVINGS)
    short, beyond = with_shift(too_little), with_shift(enough)
    # A level that the marginal cannot reach is approached from the bound, or else added evenly.
    bound = np.where(enough > 0, limits[1], limits[0])
    is_cut = ~is_reached & np.isfinite(bound)
    beyond = np.where(is_cut[partition.block] & partition.is_given, bound[partition.block], beyond)
    excess = partition.excess(beyond)
    is_bracketed = excess * enough >= 0
    span = excess - partition.excess(short)
    share = np.divide(excess, span, out=np.zeros(len(span)), where=is_bracketed & (span != 0))
    rest = np.where(is_bracketed, 0.0, excess)
    return np.asarray(beyond + share[partition.block] * (short - beyond) - rest[partition.block])


class Bracket(NamedTuple):
    """For each block, a shift that is too small and one that is enough, unless none is reached.

    Both are zero for a block that is free or at its level already, as a dry one may be.
    """

    shifts: Floats  # on (end, block)
    excesses: Floats  # that they leave
    is_reached: Bools

    def interpolated(self) -> Floats:
        """Return the shift at which a line through both ends has no excess."""
        short, beyond = np.abs(self.excesses)
        share = short / _or_infinite(short + beyond)
        return np.asarray(self.shifts[0] + share * (self.shifts[1] - self.shifts[0]))


def _bracket(
    partition: Partition, with_shift: Callable[[Floats], Floats], field: Floats, halvings: int
) -> Bracket:
    """Bisect. The `field` is that without any shift."""
    excesses = np.tile(partition.excess(field), (2, 1))
    sign = -np.sign(excesses[0])
    ends = np.outer([0, _FARTHEST], np.ones(len(sign)))
    for _ in range(halvings):
        middle = ends.mean(axis=0)
        excess = partition.excess(with_shift(sign * np.sinh(middle)))
        is_replaced = (sign * excess >= 0) == np.array([[False], [True]])
        ends = np.where(is_replaced, middle, ends)
        excesses = np.where(is_replaced, excess, excesses)
    return Bracket(sign * np.sinh(ends), excesses, ends[1] < _FARTHEST)


def _in_order(
    values: list[Floats], partitions: Sequence[Partition], processes: Sequence[Process]
) -> list[Floats]:
    """Keep the orders between variables, wherever the blocks' means are in order.

    A variable is cut off at the least of those above it. To keep its mean, it then takes the same
    share of the room that is left at each point of the block.
    """
    values = orders.kept(values, processes, lambda number: partitions[number].is_given)
    names = [each.converted_unit or each.unit for each in processes]
    # From the highest variable down, so that a ceiling no longer moves.
    for lower in sorted(range(len(values)), key=lambda number: len(processes[number].below)):
        if not (uppers := processes[lower].below):
            continue
        conversions = [units.conversion(names[each], names[lower]) for each in uppers]
        pairs = zip(conversions, uppers, strict=True)
        ceilings = [(each or units.Conversion()).apply(values[upper]) for each, upper in pairs]
        partition, ceiling = partitions[lower], np.fmin.reduce(ceilings)
        cut = np.where(values[lower] > ceiling, ceiling, values[lower])
        lost, room = partition.mean(values[lower] - cut), partition.mean(ceiling - cut)
        share = np.divide(lost, room, out=np.zeros(len(room)), where=room > 0)
        mended = cut + share[partition.block] * np.nan_to_num(ceiling - cut)
        values[lower] = np.where((lost <= room)[partition.block], mended, values[lower])
    return values
