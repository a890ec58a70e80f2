"""The schedules by which data products stamp months and composites, for continuing a record.

A composite is a period of several days, such as a pentad or MODIS's 8 days, that restarts each year
or each month. Stamps are ascending whole seconds since 1970, on the record's own clock.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from xmstou._types import Ints
from xmstou.coordinates.calendars import DAY, first_days, months_of

# A short record of composites may have even steps, because it holds no short or long period yet.
# Even steps count as composites only if they fall on the days of a well-known product. This table
# gives, for each step in days, the days from the start of a period to its stamp. The products are
# pentads stamped at their start or middle, MODIS's 8 days, dekads, and Terra's and Aqua's 16 days.
_WELL_KNOWN_DELAYS = {5: (0, 2), 8: (0,), 10: (0,), 16: (0, 8)}
# For each step in days, the days of the month on which its periods begin, counted from zero. The
# periods are pentads, dekads and half-months.
_PARTS_OF_MONTH = {5: (0, 5, 10, 15, 20, 25), 10: (0, 10, 20), 15: (0, 15)}
_PENTAD = 5  # days
_MARCH = 59  # days from New Year, in a common year

Rule = Callable[[Ints], Ints]  # from months to stamps
Schedule = Callable[[Ints], Ints]  # from years since 1970 to the days on which periods begin


def monthly(stamps: Ints, calendar: str, months_per_step: int, steps: Ints) -> Ints:
    """Return the stamps that lie some `steps` after the last, at the same part of their month.

    If no rule reproduces all the latest stamps, the last stamp's day of the month is kept.
    """
    # A year's stamps include months of every length, and so tell the 30th from a month's end.
    latest = stamps[-12:]
    months = months_of(latest // DAY, calendar)
    wanted = months[-1] + steps * months_per_step
    for rule in _monthly_rules(latest, calendar, months_per_step):
        if np.array_equal(rule(months), latest):
            return rule(wanted)
    return _on_day_of(latest[-1:], calendar)(wanted)


def _monthly_rules(stamps: Ints, calendar: str, months_per_step: int) -> Iterator[Rule]:
    """Yield rules that may have made the stamps. Several may fit, so the commonest come first."""
    last = stamps[-1:]
    last_month = months_of(last // DAY, calendar)

    def through_last(rule: Rule) -> Rule:
        delay = last - rule(last_month)
        return lambda months: rule(months) + delay

    def end(months: Ints) -> Ints:
        return first_days(months + 1, calendar) * DAY

    def middle(months: Ints, before: int) -> Ints:
        starts = first_days(months - before, calendar)
        ends = first_days(months - before + months_per_step, calendar)
        return (starts + ends) * DAY // 2

    # The middle of an even number of months lies just before or just after a month's start.
    middles = [
        partial(middle, before=before)
        for before in sorted({(months_per_step - 1) // 2, months_per_step // 2})
    ]
    if end(last_month) - last <= DAY:
        yield through_last(end)
    yield from middles
    yield _on_day_of(stamps, calendar)
    yield through_last(end)
    for rule in middles:
        yield through_last(rule)  # the mean of a month's daily stamps, say
        yield through_last(partial(_at_midnight, rule))


def _at_midnight(rule: Rule, months: Ints) -> Ints:
    return rule(months) // DAY * DAY


def _on_day_of(stamps: Ints, calendar: str) -> Rule:
    """Return the rule of a fixed day of the month, or the last day if a month is too short."""
    days, times_of_day = np.divmod(stamps, DAY)
    day_of_month = (days - first_days(months_of(days, calendar), calendar)).max()

    def rule(months: Ints) -> Ints:
        last_days = first_days(months + 1, calendar) - 1
        on_day = np.minimum(first_days(months, calendar) + day_of_month, last_days)
        return np.asarray(on_day * DAY + times_of_day[-1])

    return rule


def next_composites(stamps: Ints, calendar: str, count: int) -> Ints | None:
    """Return the next stamps of periods that restart each year or month; None for other stamps."""
    days, times_of_day = np.divmod(stamps[-300:], DAY)  # four years of pentads, with a leap day
    if len(days) < 3 or np.ptp(times_of_day):  # two stamps fit too many schedules
        return None
    spacings = np.diff(days)
    step = int(np.sort(spacings)[len(spacings) // 2])
    if not 1 < step <= 16:  # days, as MODIS has; longer periods are months
        return None

    is_even = not (spacings % step).any()
    # A delay of -1 stamps each period on its last day.
    delays = _WELL_KNOWN_DELAYS.get(step, ()) if is_even else (*range(step), -1)
    first_year, last_year = months_of(days[[0, -1]], calendar) // 12
    years = np.arange(first_year - 1, last_year + 2)
    for schedule in _schedules(step, calendar):
        starts = schedule(years)
        for delay in delays:
            if not np.isin(days, starts + delay).all():
                continue
            years_ahead = count * len(years) // len(starts) + 2
            later = schedule(np.arange(last_year, last_year + years_ahead + 1)) + delay
            return np.asarray(later[later > days[-1]][:count] * DAY + times_of_day[-1])
    return None


def _schedules(step: int, calendar: str) -> Iterator[Schedule]:
    """Yield the schedules whose usual period has so many days."""
    if step == _PENTAD and calendar != "360_day":
        yield partial(_pentads, calendar=calendar)
    if step in _PARTS_OF_MONTH:
        yield partial(_parts_of_months, calendar=calendar, starts=_PARTS_OF_MONTH[step])
    yield partial(_from_new_year, calendar=calendar, step=step)
    # Among only a few stamps, the median may be the longer last period of a month.
    if step - 1 in _PARTS_OF_MONTH:
        yield partial(_parts_of_months, calendar=calendar, starts=_PARTS_OF_MONTH[step - 1])


def _from_new_year(years: Ints, calendar: str, step: int) -> Ints:
    """Return the starts of equal periods from New Year. The year's end cuts the last one short."""
    days = first_days(years * 12, calendar)[:, None] + np.arange(0, 366, step)
    return np.asarray(days[days < first_days((years + 1) * 12, calendar)[:, None]])


def _pentads(years: Ints, calendar: str) -> Ints:
    """Return the starts of pentads, which keep their dates, so that a leap day lengthens one."""
    new_years = first_days(years * 12, calendar)[:, None]
    leap_days = first_days(years * 12 + 2, calendar)[:, None] - new_years - _MARCH
    in_common_year = np.arange(0, 365, _PENTAD)
    days = new_years + in_common_year + np.where(in_common_year >= _MARCH, leap_days, 0)
    return np.asarray(days.ravel())


def _parts_of_months(years: Ints, calendar: str, starts: tuple[int, ...]) -> Ints:
    months = (years[:, None] * 12 + np.arange(12)).ravel()
    return np.asarray((first_days(months, calendar)[:, None] + starts).ravel())
