"""Warns where averages are taken for something that they are not."""

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.coordinates import colocation, periods
from xmstou.coordinates.axis import in_unit
from xmstou.coordinates.calendars import DAY, months_of
from xmstou.coordinates.cf import cells, rules
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.slots import TIME

FINER = 1.5  # steps count as finer from this ratio on; months differ from each other by less


def warn_of_finer_targets(data: Coordinates, targets: Coordinates) -> None:
    """Warn if the data are declared to be averages, and the targets are finer than their cells."""
    ratios = {"time": _ratio_in_time(data, targets), "space": _ratio_in_space(data, targets)}
    for along, ratio in ratios.items():
        if np.isinf(ratio):
            _checks.warn(
                "By their cell_methods, the data stand for whole cells in space, and the targets "
                "are points. Each datum is taken as the value at its cell's centre, so neither the "
                "result nor its error has the variation within a cell. If values for areas of that "
                "size will do, say so: targets.assign_attrs(cell_methods='area: mean')."
            )
        elif ratio >= FINER:
            _checks.warn(
                f"By their cell_methods or bounds, the data stand for whole cells in {along}, and "
                f"the targets' steps are {ratio:.3g} times finer. Each datum is taken as the value "
                "at its own label, so the result does not keep the data's means or totals. To "
                "keep them, use data.mstou.disaggregate(fit, onto=targets). Or give the targets "
                "the data's steps; or, to interpolate all the same, remove those attributes."
            )


def _ratio_in_time(data: Coordinates, targets: Coordinates) -> float:
    """Return the targets' steps in one of the data's periods; zero if that is unknown."""
    time, wanted = data.time, targets.time
    if time is None or wanted is None or not time.holds_periods or wanted.size == 1:
        return 0.0
    if bool(time.unit) != bool(wanted.unit):
        return 0.0
    extents = data.extents(TIME)
    assert extents is not None
    length = float(np.nanmedian(np.diff(extents)))
    return length * (time.factor(time.unit, "s") if time.unit else 1) / periods.step_of(wanted)


def _holds_areas(coordinates: Coordinates) -> bool:
    """Tell whether the labels declare that each value stands for an area."""
    axes = coordinates.geometry.rows, coordinates.geometry.columns
    names = [name for axis in axes if axis is not None for name in (axis.name, axis.role)]
    method = cells.method_over(coordinates.labels, "area", "latitude", "longitude", *names)
    return method not in ("", "point")


def _are_points(targets: Coordinates, data: Coordinates) -> bool:
    """Tell whether listed places are points, and neither areas nor some of the data's own cells."""
    if _holds_areas(targets) or not targets.space_axes:
        return False
    unit = data.geometry.unit
    error = sum(
        in_unit(each.geometry.position_error, each.geometry.unit, unit) for each in (data, targets)
    )
    twins = colocation.matches(targets.positions(unit), data.positions(unit), error)
    return bool(((twins == colocation.NO_MATCH) & ~targets.geometry.unplaced).any())


def _ratio_in_space(data: Coordinates, targets: Coordinates) -> float:
    """Return the targets' steps across one of the data's cells: infinite for points, or zero."""
    if not _holds_areas(data):
        return 0.0
    coarse, fine = data.geometry, targets.geometry
    widths, steps = coarse.step_lengths, fine.step_lengths
    if widths and not steps:
        return np.inf if _are_points(targets, data) else 0.0
    ratios = [
        in_unit(widths[role], coarse.unit, fine.unit) / steps[role]
        for role in widths.keys() & steps.keys()
    ]
    # The axes of unlike grids need not be parallel, so both must then be finer.
    return (max if type(coarse) is type(fine) else min)(ratios, default=0.0)


def warn_of_late_stamps(first: Coordinates, second: Coordinates) -> None:
    """Warn if only one of two arrays looks as if each period were stamped just after its end."""
    if _looks_late(first, second) != _looks_late(second, first):
        _checks.warn(
            "An array's times name bounds that are not among its coordinates. Its stamps run from "
            "1 February to 1 January, or meet those of an array that stamps the ends of periods. "
            "Each is taken for the period that it begins. If it ends the one before, as in CESM's "
            "files, move the stamps to the middles: "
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


def _looks_late(coordinates: Coordinates, other: Coordinates) -> bool:
    time = coordinates.time
    if time is None or time.bounds is not None or time.calendar is None:
        return False
    if not rules.text(coordinates.labels.load(time.name), "bounds"):
        return False
    named = periods.of(time)
    if named is None or not np.array_equal(named[:, 0], time.in_unit("s")):
        return False
    if (
        other.time is not None
        and other.time.bounds is not None
        and not other.time.bounds[:, 1].any()
    ):
        return True
    months = months_of((named[:, 0] // DAY).astype(np.int64), time.calendar)
    return bool(periods.kind_of(time) == 1 and months.min() % 12 == 1 and months.max() % 12 == 0)
