"""Everything that a fit needs from the data, gathered in one pass."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Bools, Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, SLOTS, TIME, Observations
from xmstou.coordinates.slots import panel
from xmstou.fitting.moments import power_sums, raw_sums, sensors
from xmstou.fitting.moments.lags import LagPlan, even_groups
from xmstou.fitting.moments.power_sums import Tiling
from xmstou.variograms import pairs
from xmstou.variograms.between_stations import StationPairing
from xmstou.variograms.pairing import COUNT, Pairing

LARGEST_MASK = 2**26  # points; up to this size (64 MB), a fit keeps the mask of missing values
FEW_VALUES = 50  # the variance of even 50 independent values has an error of a fifth
_FEWEST_VALUES = 15  # a map of fewer has too few pairs for three classes of distance

_BOX_VALUES = 2**22  # in all boxes together; 32 MB, and many times what the stencils sample

Result = TypeVar("Result")


class Boxes(NamedTuple):
    """Parts of the data at their full resolution, which stay in memory for the stencils."""

    values: Array  # on (box, four slots)
    corners: Ints  # the indices of each box's first point, on (box, slot)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Summaries:
    """Sums over the data.

    A table with a leading axis of powers holds the sums of `(value - mean) ** power` for the
    powers 0, 1 and 2: counts, sums of deviations and sums of squares.

    Attributes
    ----------
    count, mean, variance, skewness, kurtosis, lowest, highest
        Of all the values. The kurtosis is the excess over a Gaussian's.
    pair_sums
        The squared differences of pairs, on (lag, a group axis for each slot, `TOTAL` or `COUNT`).
    station_sums
        For a network, those between stations, on (time step, cell, block, `TOTAL` or `COUNT`).
    least_noise
        The variance of the noise that sensors at one place prove; 0 if there are none.
    counts_by_block, deviations_by_block, squares_by_block
        The sums of those three powers, on (a block axis for each slot).
    series
        The sums over each region of space, on (power, time, region).
    profiles
        For each slot, the sums over all the other axes, on (power, index).
    gram
        For raw moments, what `raw_sums.gram` returns.
    panel
        Whole series on (time, place), at an even sample of places.
    panel_indices
        For each slot of space, the indices of that sample.
    boxes
        Parts of the data at their full resolution, if they were asked for.
    tails
        The computed `Observations.tails`.
    observed
        Which values are not missing; None if the data are too large to keep that.
    """

    count: int
    mean: float
    variance: float
    skewness: float
    kurtosis: float
    lowest: float
    highest: float
    pair_sums: Floats
    station_sums: Floats | None
    least_noise: float
    counts_by_block: Floats
    deviations_by_block: Floats
    squares_by_block: Floats
    series: Floats
    profiles: list[Floats]
    gram: Floats | None
    panel: Floats
    panel_indices: list[Ints]
    boxes: Boxes | None
    tails: Floats | None
    observed: Bools | None
    _derived: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def once(self, key: Hashable, derive: Callable[[], Result]) -> Result:
        """Return `derive()`, and keep it for all the models that are tried on these sums."""
        if key not in self._derived:
            self._derived[key] = derive()
        return cast("Result", self._derived[key])

    @property
    def counts_by_index(self) -> list[Floats]:
        """For each slot, the number of values at each index."""
        return [profile[0] for profile in self.profiles]

    @property
    def pairs_by_cell(self) -> Floats:
        """For a network, the number of pairs of values on (time step, cell)."""
        assert self.station_sums is not None
        return np.asarray(self.station_sums[..., COUNT].sum(axis=2))


def summarise(
    observations: Observations,
    plan: LagPlan,
    label: str | None,
    *,
    raw: bool = False,
    with_boxes: bool = False,
    stations: StationPairing | None = None,
) -> Summaries:
    """Read the data once. Refuse them if they are too few, constant or out of range.

    `label` is that of the progress bar. `raw` asks for the sums of the paper's raw moments,
    `stations` for those between stations, and `with_boxes` for what stencils are taken from.
    """
    coordinates = observations.coordinates
    frames = coordinates.shape[TIME]
    tilings = _tilings(coordinates.shape, plan)
    values = _in_larger_chunks(observations.values)

    in_panel = panel(values.shape)
    in_boxes = _box_indices(values.shape, has_stations=stations is not None) if with_boxes else []

    # Computed together, lazy results share one reading of each chunk.
    computed = _parallel.compute(
        _pair_sums(values, plan.pairing(coordinates), label),
        None if stations is None else stations.sums(values, label),
        sensors.pair_sums(observations.with_values(values)),
        power_sums.in_parts(values, tilings),
        raw_sums.gram(values, plan.offsets) if raw else None,
        values[in_panel],
        observations.tails,
        values == values if values.size <= LARGEST_MASK else None,  # False only for NaN
        *(values[selection] for selection in in_boxes),
    )
    pair_sums, station_sums, shared, boxed_parts, gram, sample, tails, observed, *boxes = computed
    parts = [part for part in boxed_parts.ravel() if part is not None]
    central = power_sums.combined(parts, tilings)
    count = int(central.totals[0])
    if count < _FEWEST_VALUES:
        raise ValueError(
            f"The data are too small to fit: {count} values, and a fit needs {_FEWEST_VALUES}. "
            "Fit a wider region or a longer period, or build an MSTOU model by hand."
        )

    variance, third_moment, fourth_moment = central.totals[2:] / count
    blocks, regions, *along_space = central.tables
    series = regions.reshape(len(regions), frames, -1)
    space_profiles = [table.reshape(len(table), -1) for table in along_space]
    return Summaries(
        count=count,
        mean=central.centre,
        variance=float(variance),
        skewness=float(third_moment / variance**1.5),
        kurtosis=float(fourth_moment / variance**2 - 3),
        lowest=central.lowest,
        highest=central.highest,
        pair_sums=_over_replicates(pair_sums, kept_axes=2).reshape(*plan.class_shape, 2),
        station_sums=None if stations is None else _over_replicates(station_sums, kept_axes=4),
        least_noise=sensors.least_noise(shared),
        counts_by_block=blocks[0],
        deviations_by_block=blocks[1],
        squares_by_block=blocks[2],
        series=series,
        profiles=[series.sum(axis=2), *space_profiles],
        gram=gram,
        panel=np.moveaxis(sample, TIME - len(SLOTS), 0).reshape(frames, -1).astype(float),
        panel_indices=[
            np.arange(coordinates.shape[slot])[in_panel[slot - len(SLOTS)]]
            for slot in (LEVEL, ROW, COLUMN)
        ],
        boxes=_stacked(boxes, in_boxes) if boxes else None,
        tails=tails,
        observed=observed,
    )


def _tilings(shape: Sequence[int], plan: LagPlan) -> list[Tiling]:
    """The tilings by block, by frame and region, and by the index along each axis of space."""
    # Each region has a mean series. More would follow local cycles better, but be noisier.
    by_frame_and_region = [np.arange(shape[TIME]), *even_groups(shape[LEVEL:], 16)]
    tilings: list[Tiling] = [plan.blocks, by_frame_and_region]
    undivided = [np.zeros(size, np.int64) for size in shape]
    for slot in (LEVEL, ROW, COLUMN):
        by_index = list(undivided)
        by_index[slot] = np.arange(shape[slot])
        tilings.append(by_index)
    return tilings


def _box_indices(shape: Sequence[int], has_stations: bool) -> list[tuple[Any, ...]]:
    """The index of each box in values on (replicates..., four slots). Small data are kept whole."""
    replicates = list(np.ndindex(*shape[: -len(SLOTS)]))
    sizes = np.array(shape[-len(SLOTS) :])
    if math.prod(shape) <= _BOX_VALUES:
        return [(*replicate, *(slice(0, size) for size in sizes)) for replicate in replicates]

    box = np.minimum(sizes, 64)  # the widest stencil spans 37 steps
    if has_stations:  # stations come in any order, so a box needs them all to hold neighbours
        box[COLUMN] = sizes[COLUMN]
    # There are 16 boxes or more, so that they come from all periods and regions.
    affordable_frames = _BOX_VALUES // 16 // box[LEVEL:].prod()
    box[TIME] = min(max(affordable_frames, 48), sizes[TIME])  # the longest stencil spans 25
    count = max(_BOX_VALUES // int(box.prod()), 1)
    middles = np.arange(count) + 0.5
    # The fractional parts of multiples of these roots spread evenly in several dimensions at once.
    *in_space, of_replicates = np.outer(np.sqrt([2.0, 3.0, 5.0, 7.0]), middles) % 1
    corners = (np.column_stack([middles / count, *in_space]) * (sizes - box + 1)).astype(np.int64)
    return [
        (*replicates[int(share * len(replicates))], *map(slice, corner, corner + box))
        for share, corner in zip(of_replicates, corners, strict=True)
    ]


def _stacked(values: Sequence[Array], indices: Sequence[tuple[Any, ...]]) -> Boxes:
    """The boxes that were cut out at these indices. A single box is not copied."""
    corners = np.array([[along.start for along in index[-len(SLOTS) :]] for index in indices])
    return Boxes(values[0][None] if len(values) == 1 else np.stack(values), corners)


def _in_larger_chunks(values: Any) -> Any:
    """Merge small chunks once, so that all the sums work on the same ones."""
    if not hasattr(values, "dask"):
        return values
    from xmstou.variograms import graph

    return graph.merge_small_chunks(values)


def _pair_sums(values: Any, pairing: Pairing, label: str | None) -> Any:
    if not pairing.size:  # stations at one time have no pairs within their series
        return np.zeros((0, 2))
    if not hasattr(values, "dask"):
        return pairs.sums(values, pairing, label)
    from xmstou.variograms import graph

    return graph.lazy_sums(values, pairing)


def _over_replicates(sums: Floats, kept_axes: int) -> Floats:
    """Add up the sums of the replicates, which lie on all but the last `kept_axes` axes."""
    return np.asarray(sums.sum(axis=tuple(range(sums.ndim - kept_axes))))
