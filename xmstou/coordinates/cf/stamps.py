"""Refuses dates that are written as text or as digits.

The CF conventions know neither form (section 4.4). Taken as numbers, 20010131 and 20010201 would
be 70 steps apart, so the error gives the line that converts them.
"""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmstou._types import Floats
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.labels import Labels
from xmstou.model import units

_TEXT_DATE = re.compile(
    r"""\s*(
        \d{4}[-/.]\d\d?                 # 2001-01, and whatever follows
        | \d\d?[-/.]\w+[-/.]\d{2,4}     # 31/01/2001 or 31-Jan-01
        | (1[89]|2\d)\d{6}              # 20010131
    )""",
    re.VERBOSE,
)
_FORMAT_BY_DIGITS = {
    6: "%Y%m",
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}


def refuse_undecoded(labels: Labels, name: Hashable, asked_for: bool) -> None:
    """Refuse a time axis of dates as text or digits, or one without a unit beside such dates.

    If the caller `asked_for` the axis by name, the coordinates beside it are not examined.
    """
    variable = labels.load(name)
    if variable.ndim == 0 or rules.holds_times(variable):
        return
    suspects = [name]
    if not asked_for and not rules.unit_of(variable):
        for other_name, other in labels.variables.items():
            if other.dims == variable.dims and other_name != name:
                suspects.append(other_name)
    for suspect in suspects:
        if conversion := _conversion(suspect, labels.load(suspect), is_axis=suspect == name):
            dim = variable.dims[0]
            raise ValueError(
                f"{suspect!r} holds dates that are written as text or digits, so their separations "
                f"are unknown. Convert them: data.assign_coords({{{dim!r}: {conversion}}})"
            )


def _conversion(name: Hashable, variable: xr.Variable, is_axis: bool) -> str | None:
    """Return the Python expression that gives the dates, if the coordinate holds any."""
    values = rules.flat_values(variable)
    source = f"data[{name!r}]"
    if isinstance(values[0], str | bytes):
        first = str(values[:1].astype(str)[0])
        if not _TEXT_DATE.match(first):
            return None
        # WRF writes an underscore between the day and the hour.
        return f"pandas.to_datetime({source}.astype(str).str.replace('_', ' ').values)"

    if values.dtype.kind not in "iuf":
        return None
    form = _digit_format(np.sort(values.astype(float)), rules.unit_of(variable), is_axis)
    if form is None:
        return None
    dates = f"pandas.to_datetime({source}.values.astype('int64').astype(str), format={form!r})"
    if (values % 1).any():
        dates += f" + pandas.to_timedelta({source}.values % 1, 'D').round('s')"
    return dates


def _digit_format(ascending: Floats, unit: str, is_axis: bool) -> str | None:
    """Return the format in which all the numbers are dates; None if they are plain numbers."""
    if not np.isfinite(ascending).all():
        return None
    _, epoch = units.split_epoch(unit)
    if epoch:
        return None

    digits = len(f"{ascending[-1]:.0f}")
    form = _FORMAT_BY_DIGITS.get(digits)
    if form is None:
        return None
    # Every format starts with the four digits of the year.
    first_year, last_year = ascending[[0, -1]] // 10 ** (digits - 4)
    if first_year < 1700 or last_year > 2261:  # dates in nanoseconds span 1677 to April 2262
        return None

    unit_names_a_format = re.search("(?i)%Y|yyyy", unit)
    if not unit_names_a_format:
        if is_axis and _counts_evenly(ascending, unit):
            return None
        if form != "%Y%m%d" and (ascending % 1).any():  # only days come with fractions
            return None

    # Parsing is lenient, so a date counts only if it is written back as it was.
    text = ascending.astype(np.int64).astype(str)
    dates = pd.to_datetime(text, format=form, errors="coerce")
    return form if (dates.strftime(form) == text).all() else None


def _counts_evenly(ascending: Floats, unit: str) -> bool:
    """Tell whether numbers have one spacing, which has a unit or is at most one."""
    spacings = np.diff(ascending)
    if not spacings.size:
        return True
    return bool(np.ptp(spacings) == 0 and (unit or spacings[0] <= 1))
