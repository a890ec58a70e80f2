"""Sets the statistics of data beside those of an ensemble, and judges each gap.

A statistic is an array over places and seasons. A record's gap in it is the root mean square of its
differences from the mean of the other records. The data are one record among the members, so if
the model made them, their gap is like any member's: a Monte Carlo test.

References
----------
Besag, J. and Diggle, P. J. (1977). Simple Monte Carlo tests for spatial pattern. Applied
Statistics, 26, 327-333.

Gelman, A., Meng, X.-L. and Stern, H. (1996). Posterior predictive assessment of model fitness via
realized discrepancies. Statistica Sinica, 6, 733-760.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Bools, Floats
from xmstou.coordinates import TIME, Coordinates
from xmstou.prediction import statistics
from xmstou.prediction.statistics import KINDS, SEASONS, Layout, Yardsticks
from xmstou.process import Process
from xmstou.transforms import terms
from xmstou.transforms.seasons import Seasons

FEWEST_MEMBERS = 5  # their gaps must give a mean and a spread
# For all rows together. The gaps of skewed data have heavy tails, which make the true chance of a
# false alarm several times this.
_LEVEL = 0.01
_MONTHS = 12
_VALUES_PER_CLASS = 4  # with fewer, a class's own mean would take much of the weather with it


class Row(NamedTuple):
    """One statistic. The gaps are in its tolerances, so one of 1 is large enough to matter."""

    observed: float
    lower: float
    median: float
    upper: float
    passed: bool
    differences: Floats  # the data's from the members' mean, on (season, place)


def layout_of(process: Process, coordinates: Coordinates, has_values: Bools) -> Layout:
    """Return the layout of a record, for the places that `has_values` picks along (z, y, x)."""
    frames = coordinates.shape[TIME]
    seasons = np.zeros(frames, np.int64)
    if not terms.why_no_cycle("year", coordinates):
        # Stamps at the start of a month lie up to three days before a twelfth of the mean year.
        months = np.floor(np.nan_to_num(terms.turns("year", coordinates)) * _MONTHS + 0.1)
        seasons = ((months + 1) % _MONTHS // 3).astype(np.int64)
    of_record = Seasons.for_record(coordinates)
    if frames < _VALUES_PER_CLASS * of_record.size:
        of_record = of_record._replace(in_year=min(of_record.in_year, len(SEASONS)))

    positions = coordinates.positions()
    levels = len(has_values) // math.prod(positions.shape[:2])
    points = np.tile(positions.reshape(-1, positions.shape[-1]), (levels, 1))
    # Levels lie far apart, so that a neighbour is one on the same level.
    heights = np.repeat(np.arange(levels), len(points) // levels) * 10 * np.nanmax(np.abs(points))
    points = np.nan_to_num(np.column_stack([points, heights])[has_values])
    nearest = None
    if len(points) > 1:
        nearest = scipy.spatial.KDTree(points).query(points, [2])[1][:, 0]
    return Layout(
        seasons=seasons,
        classes=of_record.nearest(of_record.phases(coordinates)),
        nearest=nearest,
        atom=_dry_value(process),
    )


def rows(data: Floats, members: Iterable[Floats], layout: Layout) -> dict[str, Row]:
    """Return a row for each statistic that series on (time, place) can show."""
    yardsticks = Yardsticks.from_data(data, layout)
    observed = statistics.of_series(data, layout, yardsticks)
    simulated = [statistics.of_series(member, layout, yardsticks) for member in members]
    results = {}
    for name, values in observed.items():
        records = np.array([values, *(member[name] for member in simulated)])
        with statistics.quietly():
            kind = KINDS[name]
            scaled = (np.log(records) if kind.is_ratio else records) / kind.tolerance
        is_shown = np.isfinite(scaled).all(axis=0)
        if is_shown.any():
            results[name] = _row(np.where(is_shown, scaled, np.nan), _LEVEL / len(observed))
    return results


def _row(records: Floats, level: float) -> Row:
    """Judge the first of some records, which lie on (record, season, place)."""
    members = records[1:]
    count = len(members)
    differences = records[0] - members.mean(axis=0)
    gap = math.sqrt(np.nanmean(differences**2))
    from_others = (members - members.mean(axis=0)) * count / (count - 1)
    gaps = np.sqrt(np.nanmean(from_others**2, axis=(1, 2)))

    # Twenty members cannot rank a gap at this level. Squared gaps are about scaled chi-squared, so
    # the 2/3 power of a gap is about normal (Wilson and Hilferty), and has a t interval.
    powers = gaps ** (2 / 3)
    reach = scipy.special.stdtrit(count - 1, 1 - level) * math.sqrt(1 + 1 / count)
    lower, upper = (
        np.maximum(powers.mean() + np.array([-1, 1]) * reach * powers.std(ddof=1), 0) ** 1.5
    )
    median = float(np.median(gaps))
    # Chance and a fault add in squares, so this is the fault's own size.
    matters = gap**2 - median**2 > 1
    return Row(
        observed=gap,
        lower=float(lower),
        median=median,
        upper=float(upper),
        passed=not (gap > upper and matters),
        differences=differences,
    )


def _dry_value(process: Process) -> float | None:
    """The lower atom in the data's unit, raised by its rounding."""
    if process.transform is None or math.isinf(process.transform.law.thresholds[0]):
        return None
    atom = np.array(process.transform.law.atoms[0])
    if process.conversion is not None:
        atom = process.conversion.apply(atom)
    return float(atom + np.finfo(np.float32).eps * abs(atom))
