"""Names dates that are written as text or as digits, which must not be counted as numbers."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.labels import Labels
from xmstou.model import units

_TEXT_DATE = re.compile(r"\s*(\d{4}[-/.]\d\d?|\d\d?[-/.]\w+[-/.]\d{2,4}|(1[89]|2\d)\d{6})")
_FORMATS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_YEARS = (1700, 2262)  # within which pandas has dates of any resolution


def refuse_undecoded(labels: Labels, name: Hashable, asked_for: bool) -> None:
    """Refuse a time axis that holds such dates, or that has no unit and lies beside them."""
    variable = labels.load(name)
    if rules.holds_times(variable) or variable.ndim == 0:
        return
    beside = []
    if not asked_for and not rules.unit_of(variable):
        beside = [n for n, v in labels.variables.items() if v.dims == variable.dims and n != name]
    for other in (name, *beside):
        if dates := _conversion(other, labels.load(other), is_axis=other == name):
            dim = variable.dims[0]
            raise ValueError(
                f"{other!r} holds dates that are written as text or digits, so their separations "
                f"are unknown. Convert them: data.assign_coords({{{dim!r}: {dates}}})"
            )


def _conversion(name: Hashable, variable: xr.Variable, is_axis: bool) -> str | None:
    """The expression that gives the dates, if the coordinate holds any."""
    values, source = rules.labels(variable), f"data[{name!r}]"
    if isinstance(values[0], str | bytes):
        if not _TEXT_DATE.match(str(values[:1].astype(str)[0])):
            return None
        return f"pandas.to_datetime({source}.astype(str).str.replace('_', ' ').values)"
    if values.dtype.kind not in "iuf" or not (form := _digit_format(variable, is_axis)):
        return None
    dates = f"pandas.to_datetime({source}.values.astype('int64').astype(str), format={form!r})"
    if (values % 1).any():
        dates += f" + pandas.to_timedelta({source}.values % 1, 'D').round('s')"
    return dates


def _digit_format(variable: xr.Variable, is_axis: bool) -> str | None:
    """The format in which all the numbers are dates, unless they make sense as they stand."""
    values, unit = np.sort(variable.values.astype(float)), rules.unit_of(variable)
    if not np.isfinite(values).all() or values[0] < 1e5 or units.split_epoch(unit)[1]:
        return None
    form = _FORMATS.get(digits := len(f"{values[-1]:.0f}"))
    years = values[[0, -1]] // 10 ** (digits - 4)
    if form is None or years[0] < _YEARS[0] or years[1] >= _YEARS[1]:
        return None
    if not re.search("(?i)%Y|yyyy", unit):
        spacings = np.diff(values)
        even = not spacings.size or (np.ptp(spacings) == 0 and (bool(unit) or spacings[0] <= 1))
        if (even and is_axis) or (digits != 8 and (values % 1).any()):
            return None
    text = values.astype(np.int64).astype(str)
    dates = pd.to_datetime(text, format=form, errors="coerce")
    return form if (dates.strftime(form) == text).all() else None
