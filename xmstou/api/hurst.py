"""The verb `hurst`."""

import functools
import operator
from typing import Any, Literal, get_args

import numpy as np
import scipy
import xarray as xr

from xmstou import _checks
from xmstou._types import Array
from xmstou.api.mapping import over_variables
from xmstou.api.series import SeriesByPlace
from xmstou.coordinates import TIME, Overrides, labelling
from xmstou.memory import classical, evidence
from xmstou.memory.evidence import MIMICS, VERDICTS

Method = Literal["spectrum", "local_whittle", "dfa"]

_NEEDS = "A series needs {} values or more"
_LONG_NAMES = {
    "estimate": "Hurst exponent",
    "lower": "lower end of the Hurst exponent's interval",
    "upper": "upper end of the Hurst exponent's interval",
    "verdict": "verdict on memory",
    "mimic": "change of the mean that explains the slow variation",
    "shortest_scale": "shortest period for which the verdict holds",
    "longest_scale": "longest period for which the verdict holds",
}


@over_variables("time")
def hurst(
    data: xr.DataArray,
    *,
    pool: bool = False,
    level: float = 0.95,
    method: Method = "spectrum",
    time_unit: str | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.Dataset:
    """Return the Hurst exponent of each place's series, and a verdict on its memory.

    The exponent ``H`` is 0.5 if the correlation dies out quickly (short memory), and between 0.5
    and 1 if it decays as a slow power law (long memory). Above 1 the series wanders, as a random
    walk does with 1.5. The default method fits many models of the spectrum, and averages over them.
    It allows for short memory, a linear trend, cycles, gaps, skewed values and dry spells.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        One series, a grid or stations. NaN and missing times are gaps. If it is chunked, the result
        is lazy.
    pool : bool, optional
        Give one answer for all places, from an even sample of up to 1024 of them. Each level, and
        each entry of any other dimension, still gets its own answer. Those dimensions are pooled
        only if the data have no horizontal axis.
    level : float, optional
        The confidence level of the interval. The verdict follows from that interval.
    method : {"spectrum", "local_whittle", "dfa"}, optional
        The local Whittle estimator and detrended fluctuation analysis are for comparison with
        papers. They give no verdict, and ``"dfa"`` gives no interval.
    time_unit : str, optional
        The unit of the time scales. By default the axis's own, or for dates one that suits the
        step.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.Dataset
        On all dimensions but time. ``estimate``, ``lower`` and ``upper`` lie from 0 to 2. The
        ``verdict`` is "short" if the interval lies below 0.6, "wandering" if it lies above 1,
        otherwise "long" if it lies above 0.5, and else "undecided". It holds for periods from
        ``shortest_scale`` to ``longest_scale``.
        ``mimic`` is "step", "curve" or "cycle" if such a change of the mean explains what looks
        like long memory, and is otherwise empty. A series with too few values gives NaN, and one
        warning counts such series. For lazy data the warning comes when ``verdict`` is computed.
    xarray.DataTree
        For a Dataset, with such a node for each field that has times.

    References
    ----------
    Hurst (1951), "Long-term storage capacity of reservoirs", Transactions of the American Society
    of Civil Engineers 116, 770-799.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=2000)
    >>> result = xr.DataArray(noise, {"time": np.arange(2000)}).mstou.hurst()
    >>> round(result["estimate"].item(), 1), result["verdict"].item()
    (0.5, 'short')
    """
    _checks.fraction("level", level)
    _checks.one_of("method", method, get_args(Method))
    if pool and method != "spectrum":
        raise ValueError(f"method={method!r} is for single series. Leave out pool, or the method.")
    series = SeriesByPlace.from_array(data, axes, pool=pool, progress=progress, time_unit=time_unit)
    series.refuse_names(tuple(_LONG_NAMES))

    if method == "spectrum":
        results = _from_spectrum(series, level)
    else:
        results = _classical(series, level, method)
    in_time = labelling.units_attribute(series.coordinates.lattices[TIME].unit)
    variables = {}
    for name, values in results.items():
        attrs = {"long_name": _LONG_NAMES[name]} | (in_time if name.endswith("scale") else {})
        variables[name] = series.variable(values, attrs)
    return series.dataset(variables)


def _from_spectrum(series: SeriesByPlace, level: float) -> dict[str, Any]:
    estimator = evidence.estimated_in_pools if series.pooled_axes else evidence.estimated
    needed = evidence.values_needed(series.timeline)
    at_level = functools.partial(estimator, level=level)
    fields = series.estimate(at_level, len(evidence.FIELDS), needed)
    results = {name: fields[..., column] for column, name in enumerate(evidence.FIELDS)}
    results["verdict"] = series.warning_of_unusable(fields, _verdicts, _NEEDS.format(needed))
    results["mimic"] = _words(results["mimic"], MIMICS)
    step = series.coordinates.lattices[TIME].step
    for name in ("shortest_scale", "longest_scale"):
        results[name] = results[name] * step
    return results


def _verdicts(fields: Array) -> Any:
    return _words(fields[..., evidence.FIELDS.index("verdict")], VERDICTS)


def _words(positions: Any, words: tuple[str, ...]) -> Any:
    """Look up words by their positions, which may be lazy. NaN gives the first word."""
    return np.choose(np.nan_to_num(positions).astype(int), [np.array(word) for word in words])


def _classical(series: SeriesByPlace, level: float, method: Method) -> dict[str, Any]:
    formula = classical.fluctuation_analysis if method == "dfa" else classical.local_whittle
    needed = evidence.values_needed(series.timeline)
    fields = series.estimate(functools.partial(classical.estimated, formula), 2, needed)
    first = operator.itemgetter(np.s_[..., 0])
    estimate = series.warning_of_unusable(fields, first, _NEEDS.format(needed))
    if method == "dfa":
        return {"estimate": estimate}
    margin = scipy.special.ndtri((1 + level) / 2) * fields[..., 1]
    return {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
