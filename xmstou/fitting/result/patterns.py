"""A fit's large-scale patterns: as a labelled table, in words, and in a simulation."""

import functools

import numpy as np
import scipy
import xarray as xr

from xmstou import simulation
from xmstou._types import Floats
from xmstou.coordinates import COLUMN, ROW, calendars, labelling
from xmstou.fitting.inference import bootstrap
from xmstou.fitting.result import coefficients, numbers
from xmstou.fitting.result.record import Record
from xmstou.model import units
from xmstou.patterns import Patterns
from xmstou.patterns.dynamics import Dynamics
from xmstou.patterns.seasonal import SeasonalDynamics
from xmstou.transforms.loadings import Loadings

_BY_PATTERN = ("correlation", "variance_share", "time_scale", "period")
_MONTHS = np.arange(1, 13)
_LAGS = 64  # in a geometric series; for 10,000 steps they are 16% apart
# A damped oscillation has such a trough if its memory lasts a third of its period. One that is
# damped faster does not show in a series.
_CLEAR_TROUGH = -0.2
_NAMED = 3  # patterns that a summary may speak of; the periods of minor ones are often chance


def table(record: Record) -> xr.Dataset:
    """Return what `Fit.patterns` describes."""
    patterns = record.process.patterns
    if patterns is None:
        empty = {name: ("pattern", np.empty(0)) for name in _BY_PATTERN}
        return xr.Dataset({**empty, "rest_weight": 1.0}, {"pattern": np.arange(0)})

    maps, shares, order = ranked(record, patterns)
    dims = "month", "<place>", "pattern"
    by_place = xr.DataArray(maps, {"month": _MONTHS[: len(maps)]}, dims)
    if len(maps) == 1:
        by_place = by_place.squeeze("month", drop=True)
    by_place = coefficients.on_places(by_place, record).transpose("pattern", ...)
    by_place = by_place.drop_vars(_BY_PATTERN, errors="ignore")  # the places may have such labels
    lags, correlations = autocorrelations(patterns.dynamics, record.observed.sizes["time"])
    in_steps = np.array([_scale_and_period(lags, each) for each in correlations[order]])
    scales, periods = record.step * in_steps.T
    unit = labelling.units_attribute(record.model.time_unit)
    variables = {
        "correlation": by_place.isel(pattern=slice(-1)),
        "variance_share": ("pattern", shares),
        "time_scale": ("pattern", scales, unit),
        "period": ("pattern", periods, unit),
        "rest_weight": by_place.isel(pattern=-1),
    }
    return xr.Dataset(variables, {"pattern": np.arange(1, len(order) + 1)})


def ranked(record: Record, patterns: Patterns) -> tuple[Floats, Floats, list[int]]:
    """Return the maps, their shares of the variance, and their indices among the amplitudes.

    The maps lie on (month or 1, place, pattern + 1). The largest share comes first, and the rest's
    weight last. Each map has the sign that makes its strongest places positive.
    """
    seasons = _seasons_of_months(record, patterns)
    coordinates = bootstrap.coordinates_of(record.observed)
    areas = coordinates.picked(coordinates.geometry.areas, [ROW, COLUMN])
    areas = np.broadcast_to(areas, patterns.table.shape[:-2]).ravel()
    loadings = Loadings(patterns.table, np.zeros(len(seasons)), seasons)
    maps = loadings.at(np.arange(len(seasons))[:, None], np.arange(len(areas)))
    known = np.nan_to_num(maps)
    variances = areas @ np.mean(known**2, axis=0)
    signs = np.where(areas @ np.mean(known**3, axis=0) < 0, -1, 1)
    order = np.argsort(-variances[:-1]).tolist()
    return (maps * signs)[..., [*order, -1]], variances[order] / variances.sum(), order


def _seasons_of_months(record: Record, patterns: Patterns) -> Floats:
    """Where each month lies among the seasons; one entry if the year has no seasons."""
    seasons = patterns.seasons
    if seasons.in_year == 1:
        return np.zeros(1)
    georeference = record.process.georeference
    within = 0.5
    if georeference.stamps and georeference.stamps[0] == 1:  # monthly data have their own phase
        within = (georeference.terms_at or 0.0) / units.seconds("month")
    return np.asarray((_MONTHS - 1 + within) / len(_MONTHS) * seasons.in_year - seasons.year_offset)


@functools.lru_cache(maxsize=4)  # each lag takes a power of a large matrix
def autocorrelations(dynamics: Dynamics, frames: int) -> tuple[Floats, Floats]:
    """Return lags in steps, up to a record's length, and the correlations on (amplitude, lag)."""
    lags = np.unique(np.geomspace(1, frames, _LAGS).round()) - 1
    return lags, dynamics.covariances(lags).diagonal(axis1=1, axis2=2).T


def _scale_and_period(lags: Floats, correlations: Floats) -> tuple[float, float]:
    """The lag at which a correlation falls to 1/e, and its period; NaN for what it lacks.

    `exp(-t / τ) cos(2π t / T)` is first zero at a quarter and at three quarters of its period `T`.
    """
    curve = scipy.interpolate.PchipInterpolator(lags, correlations)
    falls = curve.solve(1 / np.e, extrapolate=False)
    zeros = curve.roots(extrapolate=False)
    oscillates = correlations.min() < _CLEAR_TROUGH and len(zeros) > 1
    return falls[0] if len(falls) else np.nan, zeros[:2].sum() if oscillates else np.nan


def in_words(record: Record) -> str:
    """Return the summary's row on the patterns, or nothing if there are none."""
    found = table(record)
    if not (count := found.sizes["pattern"]):
        return ""
    share = found["variance_share"].sum().item()
    text = f"{count} large-scale {'patterns hold' if count > 1 else 'pattern holds'} {share:.1%}"
    text += " of the anomalies' variance" + (
        ", with maps by season" if "month" in found.dims else ""
    )
    first = found.isel(pattern=0)
    unit = record.model.time_unit
    if count > 1:
        text += f". The first has {numbers.percent(first['variance_share'].item())}"
    if first["time_scale"].notnull():
        text += f" and {numbers.lasting(first['time_scale'].item(), unit, record.step)}"
    for number, period in found["period"][:_NAMED].dropna("pattern")[:1].to_series().items():
        text += f". Pattern {number} oscillates, about every {numbers.duration(period, unit)}"
    return f"{text}. See fit.patterns"


def added(rest: Floats, patterns: Patterns, picks: tuple[slice, ...], seed: int) -> Floats:
    """Return a free field, given its rest at the fitted times and some `picks` of the places."""
    steps = np.arange(len(rest), dtype=float)
    seasons = patterns.seasons
    year = calendars.days_in_year(seasons.calendar or calendars.PROLEPTIC)
    by_season = patterns.by_season or [patterns.dynamics]
    dynamics = SeasonalDynamics(by_season, patterns.first / year, patterns.step / year)
    years = dynamics.first_year + dynamics.years_per_step * steps
    loadings = Loadings(patterns.table, steps, years * seasons.in_year - seasons.year_offset)
    amplitudes = dynamics.draw(np.uint64(simulation.pattern_keys(seed, {}).item()), steps)
    return loadings.part((slice(None), *picks)).whole(rest, amplitudes)
