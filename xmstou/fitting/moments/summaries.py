"""Everything that a fit needs from the data, gathered in one pass."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from xmstou import _parallel
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, SLOTS, TIME, Observations
from xmstou.coordinates.slots import panel
from xmstou.fitting.moments import power_sums, raw_sums
from xmstou.fitting.moments.boxes import Boxes, BoxPlan
from xmstou.fitting.moments.lags import LagPlan, even_groups
from xmstou.fitting.moments.power_sums import Part, Tiling
from xmstou.variograms import pairs
from xmstou.variograms.between_stations import StationPairing
from xmstou.variograms.pairing import COUNT, Pairing

LARGEST_MASK = 2**26  # points for which a fit keeps where they were observed; 64 MB
_REGIONS = 16  # with a mean series each; more follow local cycles better, but are noisier
_FEWEST_VALUES = 50  # even if they are independent, their variance has an error of a fifth

# The fourth power of the range must lie well within that of floats, 1e-308 to 1e308.
_NARROWEST_RANGE = 1e-70
_WIDEST_RANGE = 1e70  # its fourth power leaves room for a sum over any number of values

_TIME_AXIS = TIME - len(SLOTS)  # of the values, whose leading axes are replicates


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Summaries:
    """Sums over the data.

    A table with a leading axis of powers holds the sums of `(value - mean) ** power` for the
    powers 0, 1 and 2: counts, sums of deviations and sums of squares. Properties name them.

    Attributes
    ----------
    count, mean, variance, skewness, kurtosis, lowest, highest
        Of all the values. The kurtosis is the excess over a Gaussian's.
    pair_sums
        On (lag, a group axis for each slot, `TOTAL` or `COUNT`).
    station_sums
        For a network, the same on (time step, cell, block, `TOTAL` or `COUNT`).
    blocks
        On (power, a block axis for each slot).
    series
        On (power, time, region).
    profiles
        For each slot, on (power, index).
    gram
        For raw moments, what `raw_sums.gram` returns.
    panel
        Whole series on (time, place), at an even sample of places.
    panel_indices
        For each slot of space, the indices of that sample.
    boxes
        Parts of the data at their full resolution, if they were asked for.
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
    blocks: Floats
    series: Floats
    profiles: list[Floats]
    gram: Floats | None
    panel: Floats
    panel_indices: list[Ints]
    boxes: Boxes | None
    observed: Bools | None

    @property
    def counts_by_index(self) -> list[Floats]:
        """For each slot, the number of values at each index."""
        return [profile[0] for profile in self.profiles]

    @property
    def counts_by_block(self) -> Floats:
        """The number of values in each block."""
        return np.asarray(self.blocks[0])

    @property
    def deviations_by_block(self) -> Floats:
        """The sum of the deviations from the mean in each block."""
        return np.asarray(self.blocks[1])

    @property
    def squares_by_block(self) -> Floats:
        """The sum of their squares."""
        return np.asarray(self.blocks[2])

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
    """Read the data once. Refuse them if they cannot carry a fit.

    `label` is that of the progress bar. `raw` asks for the sums of the paper's raw moments,
    `stations` for those between stations, and `with_boxes` for what stencils are taken from.
    """
    coordinates = observations.coordinates
    frames = coordinates.shape[TIME]
    tilings = _tilings(coordinates.shape, plan)
    values = _in_larger_chunks(observations.values)

    in_panel = panel(values.shape)
    box_plan = BoxPlan.for_shape(values.shape, has_stations=stations is not None)
    in_boxes = box_plan.selections() if with_boxes else []

    # Computed together, lazy results share one reading of each chunk.
    pair_sums, station_sums, boxed_parts, gram, sample, observed, *boxes = _parallel.compute(
        _pair_sums(values, plan.pairing(coordinates), label),
        None if stations is None else stations.sums(values, label),
        power_sums.in_parts(values, tilings),
        raw_sums.gram(values, plan.offsets) if raw else None,
        values[in_panel],
        values == values if values.size <= LARGEST_MASK else None,  # False only for NaN
        *(values[selection] for selection in in_boxes),
    )
    parts: list[Part] = [part for part in boxed_parts.ravel() if part is not None]
    lowest = min((part.lowest for part in parts), default=math.nan)
    highest = max((part.highest for part in parts), default=math.nan)
    check_range(lowest, highest)
    count = int(sum(part.known for part in parts))
    _check_count(count)

    central = power_sums.combined(parts, tilings)
    variance, third_moment, fourth_moment = central.totals[2:] / count
    blocks, regions, *along_space = central.tables
    series = regions.reshape(len(regions), frames, -1)
    space_profiles = [table.reshape(len(table), -1) for table in along_space]
    return Summaries(
        count=count,
        mean=central.mean,
        variance=float(variance),
        skewness=float(third_moment / variance**1.5),
        kurtosis=float(fourth_moment / variance**2 - 3),
        lowest=lowest,
        highest=highest,
        pair_sums=_over_replicates(pair_sums, kept_axes=2).reshape(*plan.class_shape, 2),
        station_sums=None if stations is None else _over_replicates(station_sums, kept_axes=4),
        blocks=blocks,
        series=series,
        profiles=[series.sum(axis=2), *space_profiles],
        gram=gram,
        panel=np.moveaxis(sample, _TIME_AXIS, 0).reshape(frames, -1).astype(float),
        panel_indices=[
            np.arange(coordinates.shape[slot])[in_panel[slot - len(SLOTS)]]
            for slot in (LEVEL, ROW, COLUMN)
        ],
        boxes=box_plan.boxes(boxes) if boxes else None,
        observed=observed,
    )


def _tilings(shape: Sequence[int], plan: LagPlan) -> list[Tiling]:
    """The tilings by block, by frame and region, and by the index along each axis of space."""
    by_frame_and_region = [np.arange(shape[TIME]), *even_groups(shape[LEVEL:], _REGIONS)]
    tilings: list[Tiling] = [plan.blocks, by_frame_and_region]
    undivided = [np.zeros(size, np.int64) for size in shape]
    for slot in (LEVEL, ROW, COLUMN):
        by_index = list(undivided)
        by_index[slot] = np.arange(shape[slot])
        tilings.append(by_index)
    return tilings


def _in_larger_chunks(values: Any) -> Any:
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
    """Add up the sums over all axes but the last so many."""
    return np.asarray(sums.sum(axis=tuple(range(sums.ndim - kept_axes))))


def check_range(lowest: float, highest: float) -> None:
    """Refuse data whose extremes show that they cannot be fitted."""
    if math.isnan(lowest):
        raise ValueError("The data are all NaN, so there is nothing to fit. Check the selection.")
    if lowest == highest:
        raise ValueError(f"The data are constant (all {lowest:g}), so there is nothing to fit.")
    if not _NARROWEST_RANGE < highest - lowest < _WIDEST_RANGE:
        raise ValueError(
            f"The data run from {lowest:g} to {highest:g}, and floats cannot hold their fourth "
            "powers. Mask any fill values, or rescale the data."
        )


def _check_count(count: int) -> None:
    if count < _FEWEST_VALUES:
        raise ValueError(
            f"The data are too small to fit: {count} values, and a fit needs {_FEWEST_VALUES}."
        )
