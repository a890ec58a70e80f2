"""Compares the statistics of data with those of an ensemble, by a Monte Carlo test.

The data and each member are one record. A statistic of a record is an array over places and
seasons. The record's gap is the root mean square difference between its array and the mean array of
the other records, in which nearly constant places count less. If the model had produced the data,
their gap would be distributed like the gap of any member.

A row belongs to a *group*, which is one variable or a pair. A group is compared at the places and
times at which all of its variables have values.

References
----------
Besag, J. and Diggle, P. J. (1977). Simple Monte Carlo tests for spatial pattern. Applied
Statistics, 26, 327-333.

Gelman, A., Meng, X.-L. and Stern, H. (1996). Posterior predictive assessment of model fitness via
realized discrepancies. Statistica Sinica, 6, 733-760.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._progress import progress_bar
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import TIME, Coordinates, periods
from xmstou.prediction import statistics
from xmstou.prediction.statistics import SEASONS, RecordLayout
from xmstou.prediction.tolerances import OF_PAIRS, STATISTICS, Statistic
from xmstou.process import Process
from xmstou.transforms import terms
from xmstou.transforms.seasons import Seasons

FEWEST_MEMBERS = 5  # so that the mean and the spread of their gaps can be estimated
# The significance level of all statistics together. The gaps of skewed data have heavy tails, which
# make the true chance of a false alarm several times as large.
_LEVEL = 0.01
_MONTHS = 12
_CENTRES = 64  # enough places to resolve the few leading patterns
# A record in which a place happens to be constant would have a ratio without bound. No more is
# learnt from a ratio beyond this one.
_LARGEST_RATIO = 10
_VALUES_AT_ONCE = 2**24  # of the members that threads share out; each array of them takes 128 MB

Group = tuple[Hashable, ...]  # the name of one variable, or the names of a pair
Record = Mapping[Hashable, Floats]  # each variable's series, on (time, place)


class Row(NamedTuple):
    """The test of one statistic: the data's gap, and the range and the median of a member's gap.

    Gaps are in units of the statistic's tolerance, so a gap of 1 is large enough to matter.
    """

    observed: float
    lower: float
    median: float
    upper: float
    passed: bool
    differences: Floats  # the data's less the members' mean, on (season, place); the largest entry


def layout_of(process: Process, coordinates: Coordinates, has_values: Bools) -> RecordLayout:
    """Return the layout of a record, for the places that `has_values` picks along (z, y, x)."""
    frames = coordinates.shape[TIME]
    seasons = np.zeros(frames, np.int64)
    quarters = None
    if not terms.why_no_cycle("year", coordinates):
        time = coordinates.time
        assert time is not None
        years = terms.turns("year", coordinates)
        if periods.kind_of(time) and (named := periods.of(time)) is not None:
            years = coordinates.picked(named.mean(axis=1), [TIME]) * time.factor("s", "year")
        # A frame that fills a gap has no time, and joins the season before it.
        years = np.nan_to_num(np.fmax.accumulate(years))
        # The start of a month lies up to three days before a twelfth of the mean year.
        months = np.floor(years * _MONTHS + 0.1)
        quarters = ((months + 1) // 3).astype(np.int64)
        seasons = quarters % len(SEASONS)
    of_record = Seasons.for_record(coordinates)
    # With under four values in a class, removing its mean would also remove much of the weather.
    if frames < 4 * of_record.size:
        of_record = of_record._replace(in_year=min(of_record.in_year, len(SEASONS)))

    positions = coordinates.positions()
    levels = len(has_values) // math.prod(positions.shape[:2])
    points = np.tile(positions.reshape(-1, positions.shape[-1]), (levels, 1))
    # Levels are placed far apart, so that each place's nearest neighbour is on its own level.
    heights = np.repeat(np.arange(levels), len(points) // levels) * 10 * np.nanmax(np.abs(points))
    points = np.nan_to_num(np.column_stack([points, heights])[has_values])
    nearest = centres = distances = None
    if len(points) > 1:
        nearest = scipy.spatial.KDTree(points).query(points, [2])[1][:, 0]
        centres, distances = _far_apart(points)
    return RecordLayout(
        seasons=seasons,
        classes=of_record.nearest(of_record.phases(coordinates)),
        nearest=nearest,
        atom=_dry_value(process),
        quarters=quarters,
        centres=centres,
        distances=distances,
    )


def _far_apart(points: Floats) -> tuple[Ints, Floats]:
    """Pick points, each the farthest from those before. Also return their distances to all."""
    centres = []
    to_nearest = np.full(len(points), np.inf)
    for _ in range(min(_CENTRES, len(points))):
        centres.append(to_nearest.argmax())
        to_nearest = np.minimum(to_nearest, np.linalg.norm(points - points[centres[-1]], axis=1))
    return np.array(centres), scipy.spatial.distance.cdist(points[centres], points)


def groups_of(data: Record) -> dict[Group, Bools]:
    """Return each variable and each pair that has places with enough values, with those places."""
    groups = [*itertools.combinations(data, 1), *itertools.combinations(data, 2)]
    places = {
        group: _is_known(data, group).sum(axis=0) >= statistics.FEWEST_VALUES for group in groups
    }
    return {group: own for group, own in places.items() if own.any()}


def rows(
    data: Record,
    drawn: Callable[[int], Record],
    members: int,
    places: Mapping[Group, Bools],
    layout: Callable[[Hashable, Bools], RecordLayout],
    label: str | None,
) -> dict[tuple[Group, str], Row]:
    """Test each statistic that can be computed for each group.

    `drawn` gives a member by its number, and only its statistics are kept. `layout` gives that
    of a variable at some of the places. A `label` shows progress.
    """
    layouts = {group: [layout(name, own) for name in group] for group, own in places.items()}

    def series_of(record: Record, group: Group) -> list[Floats]:
        is_known = _is_known(data, group)[:, places[group]]
        return [np.where(is_known, record[name][:, places[group]], np.nan) for name in group]

    def least(function: Callable[[Floats, RecordLayout], Floats], group: Group) -> Floats:
        return np.asarray(np.min(list(map(function, series_of(data, group), layouts[group])), 0))

    spreads = {group: least(statistics.spread_of, group) for group in places}
    weights = {group: least(statistics.weights_of, group) for group in places}

    def measured(record: Record) -> dict[tuple[Group, str], Floats]:
        found: dict[tuple[Group, str], Floats] = {}
        for group, spread in spreads.items():
            series = series_of(record, group)
            if len(group) == 1:
                by_name = statistics.of_series(series[0], layouts[group][0], spread)
            else:
                by_name = statistics.of_pair(series, layouts[group], spread)
            found |= {(group, name): values for name, values in by_name.items()}
        return found

    def of_member(number: int) -> dict[tuple[Group, str], Floats]:
        found = measured(drawn(number))
        advance()
        return found

    calls = [functools.partial(of_member, number) for number in range(members)]
    at_once = max(_VALUES_AT_ONCE // sum(series.size for series in data.values()), 1)
    simulated = []
    with _parallel.serial_blas(), progress_bar(label, members) as advance:
        observed = measured(data)
        for first in range(0, members, at_once):
            simulated += _parallel.on_threads(calls[first : first + at_once])
    results = {}
    for (group, name), values in observed.items():
        records = np.array([values, *(member[group, name] for member in simulated)])
        # A statistic of all seasons, or of all places, counts as the one that varies most.
        pooled = tuple(axis for axis in (-2, -1) if values.shape[axis] == 1)
        of_row = np.fmax.reduce(weights[group], axis=pooled, keepdims=True)
        weighted = _in_tolerances(records, (STATISTICS | OF_PAIRS)[name]) * of_row
        is_shown = np.isfinite(weighted).all(axis=0)
        if is_shown.any():
            total_weight = float(np.where(is_shown, of_row**2, 0).sum())
            shown = np.where(is_shown, weighted, np.nan)
            results[group, name] = _row(shown, total_weight, _LEVEL / len(observed))
    return results


def _is_known(data: Record, group: Group) -> Bools:
    return np.asarray(functools.reduce(np.logical_and, (~np.isnan(data[name]) for name in group)))


def _in_tolerances(records: Floats, statistic: Statistic) -> Floats:
    if not statistic.is_ratio:
        return records / statistic.tolerance
    with np.errstate(all="ignore"):
        ratios = np.where(records > 0, records / np.median(records, axis=0), np.nan)
    limited = ratios.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO)
    return np.asarray(np.log(limited) / statistic.tolerance)


def _row(records: Floats, total_weight: float, level: float) -> Row:
    """Test the first record against the others. They lie on (record, entry, season, place)."""
    members = records[1:]
    count = len(members)
    differences = records[0] - members.mean(axis=0)
    gap = math.sqrt(np.nansum(differences**2) / total_weight)
    from_others = (members - members.mean(axis=0)) * count / (count - 1)
    gaps = np.sqrt(np.nansum(from_others**2, axis=(1, 2, 3)) / total_weight)

    # Twenty members are too few for a test by ranks at this level. Squared gaps are roughly scaled
    # chi-squared, so the 2/3 power of a gap is roughly normal (the Wilson-Hilferty transformation).
    # The range is Student's prediction interval for that power.
    powers = gaps ** (2 / 3)
    half_width = scipy.special.stdtrit(count - 1, 1 - level) * math.sqrt(1 + 1 / count)
    lower, upper = (
        np.maximum(powers.mean() + np.array([-1, 1]) * half_width * powers.std(ddof=1), 0) ** 1.5
    )
    median = float(np.median(gaps))
    # Sampling noise and the model's error add in squares, so the difference is the model's error.
    matters = gap**2 - median**2 > 1
    largest = np.nan_to_num(np.abs(differences), nan=-1).argmax(axis=0, keepdims=True)
    return Row(
        observed=gap,
        lower=float(lower),
        median=median,
        upper=float(upper),
        passed=not (gap > upper and matters),
        differences=np.take_along_axis(differences, largest, axis=0)[0],
    )


def _dry_value(process: Process) -> float | None:
    """The lower atom in the data's unit, raised a little to allow for single precision."""
    if process.transform is None or math.isinf(process.transform.law.thresholds[0]):
        return None
    atom = np.array(process.transform.law.atoms[0])
    if process.conversion is not None:
        atom = process.conversion.apply(atom)
    return float(atom + np.finfo(np.float32).eps * abs(atom))
