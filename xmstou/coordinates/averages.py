"""Warns where averages are taken for something that they are not."""

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.coordinates import periods
from xmstou.coordinates.axis import in_unit
from xmstou.coordinates.calendars import DAY, months_of
from xmstou.coordinates.cf import cells, rules
from xmstou.coordinates.coordinates import Coordinates

FINER = 1.5  # steps count as finer from this ratio on; months differ from each other by less


def warn_of_finer_targets(data: Coordinates, targets: Coordinates) -> None:
    """Warn if the data are declared to be averages, and the targets have finer steps."""
    ratios = {"time": _ratio_in_time(data, targets), "space": _ratio_in_space(data, targets)}
    for along, ratio in ratios.items():
        if ratio >= FINER:
            _checks.warn(
                f"By their cell_methods or bounds, the data stand for whole cells in {along}, and "
                f"the targets' steps are {ratio:.3g} times finer. Each datum is taken as the value "
                "at its own label, so the result does not keep the data's means or totals. Give "
                "the targets the data's steps; or, to interpolate all the same, remove those "
                "attributes."
            )


def _ratio_in_time(data: Coordinates, targets: Coordinates) -> float:
    """Return the targets' steps in one of the data's periods; zero if that is unknown."""
    time, wanted = data.time, targets.time
    if time is None or wanted is None or not time.holds_periods or wanted.size == 1:
        return 0.0
    if bool(time.unit) != bool(wanted.unit):
        return 0.0
    if time.bounds is not None:
        return float(np.median(np.diff(time.bounds))) / periods.step_of(wanted)
    return periods.step_of(time) / periods.step_of(wanted) if time.size > 1 else 0.0


def _ratio_in_space(data: Coordinates, targets: Coordinates) -> float:
    """Return the targets' steps across one of the data's cells; zero if that is unknown."""
    axes = [axis for axis in (data.geometry.rows, data.geometry.columns) if axis is not None]
    names = [name for axis in axes for name in (axis.name, axis.role)]
    if cells.method_over(data.labels, "area", "latitude", "longitude", *names) in ("", "point"):
        return 0.0
    coarse, fine = data.geometry, targets.geometry
    widths, steps = coarse.step_lengths, fine.step_lengths
    ratios = [
        in_unit(widths[role], coarse.unit, fine.unit) / steps[role]
        for role in widths.keys() & steps.keys()
    ]
    # The axes of unlike grids need not be parallel, so both must then be finer.
    return (max if type(coarse) is type(fine) else min)(ratios, default=0.0)


def warn_of_late_stamps(first: Coordinates, second: Coordinates) -> None:
    """Warn if only one of two arrays looks as if each month were stamped just after its end."""
    if _looks_late(first) != _looks_late(second):
        _checks.warn(
            "Monthly stamps run from 1 February to 1 January, and the bounds that they name are "
            "not among the array's coordinates. Each is taken for the month that it begins. If it "
            "ends the month before, as in CESM's files, move the stamps to the middles: "
            "dataset.assign_coords(time=dataset[bounds].mean(dataset[bounds].dims[1])). If not, "
            "delete the time's attribute 'bounds'."
        )


def warn_of_adjacent_stamps(times: Floats, targets: Floats) -> None:
    """Warn if long steps are stamped a day apart, as the starts and the ends of periods are.

    The calendar does not tell which week or water year such a stamp names. Both are in seconds.
    """
    if len(targets) == 1:
        return
    times, targets = np.sort(times), np.sort(targets)
    step = np.median(np.diff(times))
    if step < 5 * DAY or abs(np.median(np.diff(targets)) - step) > periods.ALIKE * step:
        return
    if any(np.isin(targets + shift, times).mean() > 0.5 for shift in (-DAY, DAY)):
        _checks.warn(
            "A covariate's stamps lie one day from those at which it is needed, and it is "
            "interpolated between them. If one array stamps the start of each period and the other "
            "its end, each period gets its neighbour's value. Give the same period the same stamp "
            "in both, or declare instants with the covariate's cell_methods='time: point'."
        )


def _looks_late(coordinates: Coordinates) -> bool:
    time = coordinates.time
    if time is None or time.bounds is not None or time.calendar is None:
        return False
    if not rules.text(coordinates.labels.load(time.name), "bounds") or periods.kind_of(time) != 1:
        return False
    named = periods.of(time)
    assert named is not None
    starts = named[:, 0]
    months = months_of((starts // DAY).astype(np.int64), time.calendar)
    are_whole_years = months.min() % 12 == 1 and months.max() % 12 == 0
    return bool(are_whole_years and np.array_equal(starts, time.in_unit("s")))
