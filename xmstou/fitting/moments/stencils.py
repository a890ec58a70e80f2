"""The data's covariance on stencils: small patterns of points around a target.

This covariance gives the mean square error of any linear prediction of the target from the other
points. Only differences from the first point are used, so no mean is needed. A *case* is one
position of a stencil at which none of its values is missing. Only those cases are counted, so the
covariance is positive definite however smooth the data are.

References
----------
Vecchia (1988), Estimation and model identification for continuous spatial processes, Journal of the
Royal Statistical Society B 50, 297-312.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, SLOTS, TIME
from xmstou.fitting.moments import lag_quadrature, periods
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.lags import ONE_STEP
from xmstou.fitting.moments.summaries import Boxes

# Each pattern maps a time step, counted from the target's, to the rings of places used then.
# Ring 0 is the target's own place, ring 1 its nearest neighbours, and ring 2 the next nearest.
# The patterns resemble a forecast, an interpolation in space, and the filling of a gap in time.
_PATTERNS: dict[str, dict[int, tuple[int, ...]]] = {
    "ahead": {-1: (0, 1, 2), -2: (0, 1), -3: (0, 1), -4: (0,), -5: (0,), -6: (0,)},
    "beside": {0: (1, 2)},
    "between": {0: (1,), -1: (0, 1), 1: (0, 1), -2: (0,), 2: (0,)},
}
_STATIONS_IN_RINGS = (1, 3, 5)  # a grid has 1, 4 and 8, but stations cost more: no lags repeat
_TARGET_STATIONS = 12  # each costs a kriging system, and the covariances of its own pairs
_TARGETS = 2**16  # for each layout; a mean square's sampling error is then below a model's misfit
_KEPT_CASES = 2**12  # of each stencil; enough to estimate one number, the share of local errors
_CASES_PER_POINT = 20  # weights fitted to so many cases lower the error by a twentieth by chance
_LEAST_SHARE_OF_CASES = 1 / 32  # a point is left out if its gaps would leave fewer cases
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2  # sampling at its multiples avoids any period of the axes


class StencilLayout(NamedTuple):
    """A pattern, with its frames and its places so many steps apart."""

    pattern: str
    frames_apart: int = 1
    places_apart: int = 1

    @property
    def is_fine(self) -> bool:
        """Whether its points are the nearest neighbours, as kriging's mostly are."""
        return self.frames_apart == self.places_apart == 1


ONE_STEP_AHEAD = StencilLayout("ahead")
# The stretched layouts represent longer forecasts, wide gaps, and motion of several cells a step.
_LAYOUTS = (
    ONE_STEP_AHEAD,
    StencilLayout("beside"),
    StencilLayout("between"),
    StencilLayout("ahead", places_apart=3),
    StencilLayout("beside", places_apart=3),
    StencilLayout("between", frames_apart=2, places_apart=3),
    StencilLayout("ahead", frames_apart=4),
    StencilLayout("beside", places_apart=9),
)


class Stencil(NamedTuple):
    """One layout, at one station or at one reference location of a grid.

    Attributes
    ----------
    lags
        The offset from each point to each other, on (point, point, slot). The target is the last.
    products
        The sums of products of the other points' differences from the first, on (period, point
        less 1, point less 1).
    counts
        The number of cases in each period, times their `_variance_ratio`.
    cases, periods_of_cases
        Those differences for a sample of the cases, on (point less 1, case), and their periods.
    """

    layout: StencilLayout
    location: int
    lags: Floats
    products: Floats
    counts: Floats
    cases: Floats
    periods_of_cases: Ints

    @property
    def starts_with_persistence(self) -> bool:
        """Whether the first point is the target's own place, one step earlier."""
        return bool((self.lags[0, -1] == ONE_STEP[TIME]).all())


def measure(moments: EmpiricalMoments) -> list[Stencil]:
    """Return all the stencils for which the data hold enough cases."""
    boxes = moments.sums.boxes
    assert boxes is not None
    coordinates = moments.coordinates
    stencils = _on_grid if coordinates.stations is None else _at_stations
    has_frames = coordinates.shape[TIME] > 1 and periods.is_even(coordinates, TIME)
    layouts = [layout for layout in _LAYOUTS if has_frames or layout.pattern == "beside"]
    return [stencil for stencil in stencils(moments, boxes, layouts) if stencil is not None]


def _on_grid(
    moments: EmpiricalMoments, boxes: Boxes, layouts: list[StencilLayout]
) -> Iterator[Stencil | None]:
    coordinates = moments.coordinates
    slots = [slot for slot in moments.slots if slot != TIME and periods.is_even(coordinates, slot)]
    rings = [_diamond(radius, slots) for radius in range(len(_STATIONS_IN_RINGS))]
    targets = _spread_points(np.flatnonzero(~np.isnan(boxes.values)), boxes.values.shape, _TARGETS)
    _, _, rows, columns = (boxes.corners[targets[:, 0]] + targets[:, 1:]).T
    locations = moments.geometry.weights(rows, columns).argmax(axis=1)
    for layout in layouts:
        if layout.places_apart > 1 and not slots:
            continue
        offsets = _offsets(layout, rings)
        lags = (offsets[None] - offsets[:, None]).astype(float)
        # The rows near a pole vary along their length, which the pole's own lags cannot explain.
        for location in np.setdiff1d(locations, moments.geometry.at_pole).tolist():
            there = targets[locations == location]
            yield _stencil(moments, boxes, layout, location, there, offsets, lags)


def _diamond(radius: int, slots: list[int]) -> Ints:
    """The offsets at this city-block distance, on (place, slot).

    Points on other levels lie only straight above or below the target.
    """
    steps = [range(-radius, radius + 1) if slot in slots else (0,) for slot in range(len(SLOTS))]
    offsets = np.array(list(itertools.product(*steps)))
    is_on_ring = np.abs(offsets).sum(axis=1) == radius
    is_oblique = (offsets[:, LEVEL] != 0) & offsets[:, ROW:].any(axis=1)
    return np.asarray(offsets[is_on_ring & ~is_oblique])


def _at_stations(
    moments: EmpiricalMoments, boxes: Boxes, layouts: list[StencilLayout]
) -> Iterator[Stencil | None]:
    is_known = ~np.isnan(boxes.values)
    counts = is_known.sum(axis=tuple(range(1 + COLUMN)))
    for station in _target_stations(moments, counts):
        rings = _rings_of_stations(moments, station, counts)
        times = np.flatnonzero(is_known[..., station])
        targets = _spread_points(times, (*is_known.shape[:-1], 1), _TARGETS // _TARGET_STATIONS)
        targets[:, 1 + COLUMN] = station
        for layout in layouts:
            if layout.places_apart > 1:
                continue
            offsets = _offsets(layout, rings)
            stations = station + offsets[:, COLUMN]
            lags = lag_quadrature.station_offsets(moments.coordinates, stations[:, None], stations)
            lags[..., TIME] = offsets[None, :, TIME] - offsets[:, None, TIME]
            yield _stencil(moments, boxes, layout, 0, targets, offsets, lags)


def _target_stations(moments: EmpiricalMoments, counts: Ints) -> list[int]:
    """Stations from west to east, each drawn with a chance in proportion to its values."""
    network = moments.coordinates.stations
    assert network is not None
    order = np.lexsort((network.north[0], network.east[0]))
    shares = np.cumsum(counts[order]) / counts.sum()
    middles = (np.arange(_TARGET_STATIONS) + 0.5) / _TARGET_STATIONS
    return list(np.unique(order[np.searchsorted(shares, middles)]))


def _rings_of_stations(moments: EmpiricalMoments, station: int, counts: Ints) -> list[Ints]:
    """The offsets to the nearest stations with data, by ring. Colocated ones count once."""
    others = np.flatnonzero(counts)
    others = others[np.argsort(others != station, kind="stable")]
    lags = lag_quadrature.station_offsets(moments.coordinates, np.array(station), others)
    _, firsts = np.unique(lags, axis=0, return_index=True)
    horizontal = np.linalg.norm(lags[firsts, ROW:], axis=1)
    ranking = np.lexsort((np.abs(lags[firsts, LEVEL]), horizontal))
    nearest = others[firsts[ranking]][: sum(_STATIONS_IN_RINGS)]
    offsets = np.zeros((len(nearest), len(SLOTS)), np.int64)
    offsets[:, COLUMN] = nearest - station
    return np.split(offsets, np.cumsum(_STATIONS_IN_RINGS[:-1]))


def _offsets(layout: StencilLayout, rings: list[Ints]) -> Ints:
    """The points of a layout on (point, slot): the nearest first, and then the target."""
    parts = [
        (frame, ring) for frame, numbers in _PATTERNS[layout.pattern].items() for ring in numbers
    ]
    parts.sort(key=lambda part: abs(part[0]) + part[1])
    points = []
    for frame, ring in [*parts, (0, 0)]:
        offsets = rings[ring] * layout.places_apart
        offsets[:, TIME] = frame * layout.frames_apart
        points.append(offsets)
    return np.vstack(points)


def _spread_points(flat_indices: Ints, shape: tuple[int, ...], most: int) -> Ints:
    """An even sample of up to `most` points, as indices on (point, box and four slots)."""
    if len(flat_indices) > most:
        shares = np.sort(np.arange(most) * _GOLDEN_RATIO % 1)
        flat_indices = flat_indices[(shares * len(flat_indices)).astype(np.int64)]
    return np.column_stack(np.unravel_index(flat_indices, shape))


def _stencil(
    moments: EmpiricalMoments,
    boxes: Boxes,
    layout: StencilLayout,
    location: int,
    targets: Ints,
    offsets: Ints,
    lags: Floats,
) -> Stencil | None:
    """Sum the products around the `targets`; None if too few of them have any neighbour."""
    values = _gathered(boxes, targets, offsets)
    points, is_whole = _points_to_keep(~np.isnan(values))
    if len(points) < 2:
        return None
    values = values[points].compress(is_whole, axis=1).astype(float)
    differences = values[1:] - values[0]

    slot = periods.slot_of(moments.coordinates)
    indices = boxes.corners[targets[is_whole, 0], slot] + targets[is_whole, 1 + slot]
    period_of_case = periods.of_indices(indices, moments.coordinates.shape[slot])
    by_period = [
        differences.compress(period_of_case == each, axis=1) for each in range(periods.COUNT)
    ]
    products = np.array([part @ part.T for part in by_period])
    ratio = _variance_ratio(moments, boxes, targets[is_whole])
    if not (ratio and products[:, -1, -1].any()):
        return None
    counts = ratio * np.bincount(period_of_case, minlength=periods.COUNT).astype(float)
    kept = slice(None, None, math.ceil(len(period_of_case) / _KEPT_CASES))
    return Stencil(
        layout=layout,
        location=location,
        lags=lags[np.ix_(points, points)],
        products=products,
        counts=counts,
        cases=differences[:, kept].copy(),
        periods_of_cases=period_of_case[kept],
    )


def _variance_ratio(moments: EmpiricalMoments, boxes: Boxes, targets: Ints) -> float:
    """Return the targets' semivariance at one step in time, over that of all the data.

    A sample of intermittent data holds more or fewer storms by chance, and that would be mistaken
    for a property of the stencil. Dividing by this ratio corrects for it. This is the ratio
    estimator of Cochran (1977), Sampling Techniques, chapter 6.
    """
    of_all_data = moments.semivariance[(moments.offsets == ONE_STEP[TIME]).all(axis=1)]
    earlier, present = _gathered(boxes, targets, np.outer([-1, 0], ONE_STEP[TIME]))
    changes = (present - earlier)[~np.isnan(earlier)].astype(float)
    if not (of_all_data.any() and changes.size):
        return 1.0
    return float(np.mean(changes**2) / 2 / of_all_data[0])


def _gathered(boxes: Boxes, targets: Ints, offsets: Ints) -> Floats:
    """The values on (point, target); NaN outside the target's box."""
    _, *sizes = boxes.values.shape
    is_inside = np.ones((len(offsets), len(targets)), bool)
    for slot in np.flatnonzero(offsets.any(axis=0)):
        indices = offsets[:, slot, None] + targets[:, 1 + slot]
        is_inside &= (indices >= 0) & (indices < sizes[slot])
    strides = np.cumprod([1, *sizes[::-1]])[::-1]
    flat_indices = (offsets @ strides[1:])[:, None] + targets @ strides
    return np.where(is_inside, boxes.values.take(flat_indices, mode="clip"), np.nan)


def _points_to_keep(is_known: Bools) -> tuple[list[int], Bools]:
    """Add points in turn, unless too few cases would remain. Return them, and a mask of cases."""
    target = len(is_known) - 1
    is_whole = is_known[target]
    points: list[int] = []
    for point in range(target):
        with_point = is_whole & is_known[point]
        needed = max(_CASES_PER_POINT * (len(points) + 1), _LEAST_SHARE_OF_CASES * len(is_whole))
        if np.count_nonzero(with_point) >= needed:
            points.append(point)
            is_whole = with_point
    return [*points, target], is_whole
