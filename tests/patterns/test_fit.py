"""Fits find what was planted and nothing else, and refuse what they cannot do."""

import tracemalloc

import dask.array
import numpy as np
import pytest
import xarray as xr

from tests import cases
from tests.patterns import planted
from tests.patterns.planted import correlation, days, dipole, fitted, grid, months, stations
from tests.patterns.test_verbs import LAYOUTS, assert_same, case, chunked
from xmstou import _memory
from xmstou.fitting import process_of
from xmstou.patterns import estimation


def test_a_dipole_is_found():
    data = dipole(grid(days(600)))
    fit = fitted(data, auto=True)
    assert not process_of(fit).patterns.by_season
    members = data.mstou.simulate(fit, seed=1, members=8)
    expected = correlation(data[..., 0], data[..., -1])
    assert expected < -0.5
    # A pattern leaves some variance to the rest, which has no negative correlations.
    assert 2 / 3 < correlation(members[..., 0], members[..., -1]) / expected < 1.1
    assert correlation(members[:, 14:, :, 0], members[:, :-14, :, 0]) < -0.15


def test_a_seasonal_change_of_correlation_is_found():
    data = planted.seasonal_dipole(stations(months(720), 12))
    members = data.mstou.simulate(fitted(data, auto=True), seed=1, members=6)
    ends = data[:, [int(data["x"].argmin("station")), int(data["x"].argmax("station"))]]
    members = members[..., [int(data["x"].argmin("station")), int(data["x"].argmax("station"))]]
    for season in ("DJF", "JJA"):
        is_in = data["time"].dt.season == season
        expected = correlation(*ends[is_in].T)
        assert correlation(*members[:, is_in].T) == pytest.approx(expected, rel=1 / 3, abs=0.15)
        assert (expected < -0.4) == (season == "DJF")


@pytest.mark.parametrize("gaps", [0.0, 0.15])
def test_one_series_keeps_its_oscillation(gaps):
    series = xr.DataArray(planted.oscillation(3000), {"time": days(3000)})
    fit = fitted(planted.with_gaps(series[:2000], gaps), auto=True)
    members = series.mstou.simulate(fit, seed=1, members=4)
    for lag in (7, 14, 28):
        expected = correlation(series[lag:2000], series[: 2000 - lag])
        assert correlation(members[:, lag:], members[:, :-lag]) == pytest.approx(expected, abs=0.15)
    # Half a period ahead, a forecast swings to the other side.
    peak = 2000 + int(series[2000:].argmax("time"))
    forecast = series[: peak + 1].mstou.forecast(fit, steps=14, seed=1)
    assert forecast[:, -1].mean() < -0.2 * series[peak]


def stationary_case(kind, seed):
    template = stations(months(360), seed=seed) if "stations" in kind else grid(months(360))
    if "series" in kind:
        template = grid(days(1000), 1, 1)
    field = planted.stationary(template, seed).squeeze(drop=True)
    if "cones" in kind:
        model = cases.gaussian_model(2, beta=150.0, c=0.05, time_unit="d", space_unit="km")
        field = template.mstou.simulate(model, seed=seed).drop_attrs(deep=False)
    field = planted.rain(field) if "rain" in kind else field
    return planted.with_gaps(field, seed=seed) if "gaps" in kind else field


@pytest.mark.monte_carlo
@pytest.mark.parametrize(
    "kind",
    [
        "grid",
        "cones",
        "stations",
        "rain at stations",
        "grid with gaps",
        "series",
        "series with gaps",
    ],
)
def test_a_stationary_field_gets_no_patterns(kind):
    fits = [fitted(stationary_case(kind, seed), auto=True) for seed in range(10)]
    assert sum(process_of(fit).patterns is not None for fit in fits) <= 1


@pytest.mark.parametrize(
    "name", ["seasons", *(pytest.param(n, marks=pytest.mark.monte_carlo) for n in ("land", "rain"))]
)
def test_chunks_do_not_change_a_fit(name):
    data, eager = case(name)
    lazy = fitted(chunked(data), **{"patterns": 2} | LAYOUTS[name][1])
    assert_same(data.mstou.simulate(lazy, seed=1), data.mstou.simulate(eager, seed=1), atol=0.01)


def test_the_loadings_of_a_longer_record_take_no_more_memory():
    random = np.random.default_rng(0)
    peaks = []
    for frames in (400, 3200):
        shape = 1, frames, 1, 60, 60
        field = dask.array.random.default_rng(0).normal(size=shape, chunks={1: 100})
        amplitudes = random.normal(size=(1, frames, 1, 2))
        seasonal = np.ones((1, frames, 1)), amplitudes, np.ones((1, 2)), np.eye(2)[None]
        tracemalloc.start()
        with dask.config.set(scheduler="synchronous"):
            estimation._table(field, ~np.isnan(field), *seasonal)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_a_saved_fit_grows_only_by_its_loadings(tmp_path):
    data = planted.seasonal_dipole(grid(months(60), 20, 20))
    fitted(data, patterns=10, seasonal=True).to_netcdf(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < 4 * 400 * 12 * 11 + 200_000


def test_a_large_grid_is_refused_if_its_loadings_do_not_fit(monkeypatch):
    data = planted.seasonal_dipole(grid(months(60)))
    fit = fitted(data, patterns=15, seasonal=True)
    template = grid(months(1), 250, 250)
    template = template.assign_coords({n: planted.km(n, template[n] / 60) for n in "xy"})
    counted = []
    monkeypatch.setattr(_memory, "check", lambda what, size, *_: counted.append(size))
    for verb in (
        lambda: template.mstou.simulate(fit),
        lambda: data.mstou.krige(fit, onto=template),
    ):
        counted.clear()
        tracemalloc.start()
        verb()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert 0.5 < max(counted) / peak < 2


def test_values_in_a_small_part_of_the_record_are_enough():
    data = dipole(grid(days(1000)))
    fit = fitted(data.where(data["time"] < days(90)[-1]), patterns=1)
    assert data.mstou.simulate(fit, seed=1).std() / data.std() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("seasonal", [False, True])
def test_a_record_of_winters_keeps_its_persistence(seasonal):
    data = dipole(stations(days(2200), 8))
    winters = data[data["time"].dt.season == "DJF"]
    fit = fitted(winters, patterns=2, seasonal=seasonal, mean=["place"], scale=["place"])
    members = winters.mstou.simulate(fit, seed=1, members=6)
    assert members.std() / winters.std() == pytest.approx(1, abs=0.15)
    expected = correlation(winters[5:], winters[:-5])
    assert correlation(members[:, 5:], members[:, :-5]) == pytest.approx(expected, abs=0.1)


FIELD = dipole(grid(days(365)))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FIELD, {"patterns": -1}, "patterns"),
        (FIELD, {"patterns": 1.5}, "patterns"),
        (FIELD, {"patterns": True}, "patterns"),
        (FIELD, {"patterns": "auto"}, "patterns"),
        (FIELD, {"seasonal": "yes"}, "seasonal"),
        (FIELD, {"patterns": 31}, "at most 30 patterns"),
        (FIELD[:40], {"patterns": 14}, "at most 13 patterns"),
        (FIELD.where(FIELD["x"] < 4), {"patterns": 21}, "Only 20 places"),
        (FIELD[0], {"patterns": 1}, "30 times"),
        (FIELD.where(FIELD["time"] < days(9)[-1]), {"patterns": 2}, "30 times"),
        (FIELD.where(np.arange(365)[:, None, None] % 2), {"patterns": 2}, "follow each other"),
        (
            FIELD.assign_coords(time=np.arange(365) ** 1.1),
            {"patterns": 1},
            "even steps",
        ),
        (FIELD, {"seasonal": True}, "two years"),
        (FIELD.assign_coords(time=np.arange(365)), {"seasonal": True}, "dates"),
        (dipole(grid(months(60)))[:, 0, 0], {"seasonal": True}, "several places"),
        (FIELD, {"patterns": 0, "seasonal": True}, "patterns=0"),
        (FIELD, {"patterns": 2, "moments": "raw"}, "raw moments"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(data, **options)
