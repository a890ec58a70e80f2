"""Forecasts and the margins of footprints have the stamps that a longer record has."""

import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm
from xmstou import _memory
from xmstou.coordinates import calendars, continuation
from xmstou.coordinates.cf.times import read_time

BASIS = xm.GaussianBasis(0, 1, waves=64)
MODEL = xm.MSTOU(1, xm.GammaRate(7, 12), xm.Cone(2), BASIS, time_unit="d")
CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]


def middles(freq, start="2003-12-01", **calendar):
    edges = xr.date_range(start, periods=41, freq=freq, **calendar)
    return edges[:-1] + (edges[1:] - edges[:-1]) / 2


def days_where(condition):
    days = pd.date_range("2001-01-01", "2005-12-31")
    return days[condition(days)]


def common_day_of_year(days):
    return days.day_of_year - (days.is_leap_year & (days.month > 2))


def in_berlin(freq, start="2021-03-01", periods=300):
    return pd.date_range(start, periods=periods, freq=freq, tz="Europe/Berlin")


def series(times, attrs=None):
    values = np.random.default_rng(0).normal(size=(len(times), 3))
    labels = xr.Variable("time", times, attrs)
    return xr.DataArray(values, {"time": labels, "x": np.arange(3.0)}, ("time", "x"))


RECORDS = {
    "month starts": pd.date_range("2003", periods=40, freq="MS"),
    "month ends": pd.date_range("2003", periods=40, freq="ME") + pd.Timedelta("12h"),
    "fifteenths": pd.date_range("2003", periods=40, freq="MS") + pd.Timedelta("14D"),
    "mid-months": middles("MS"),
    "mid-months at midnight": middles("MS").floor("D"),
    "means of daily stamps": middles("MS") - pd.Timedelta("12h"),
    "mid-seasons": middles("QS-DEC"),
    "mid-years": middles("YS"),
    "noleap mid-months": middles("MS", calendar="noleap", use_cftime=True),
    "early mid-months": middles("MS", "0099-01-01", calendar="standard", use_cftime=True),
    "360-day days": xr.date_range("2003", periods=70, calendar="360_day", use_cftime=True),
    "8 days": days_where(lambda days: days.day_of_year % 8 == 1),
    "16 days": days_where(lambda days: days.day_of_year % 16 == 1),
    "16 days of Aqua": days_where(lambda days: days.day_of_year % 16 == 9),
    "dekads": days_where(lambda days: days.day.isin([1, 11, 21])),
    "ends of dekads": days_where(lambda days: days.day.isin([10, 20]) | days.is_month_end),
    "half-months": days_where(lambda days: days.day.isin([1, 16])),
    "pentads of months": days_where(lambda days: days.day.isin([1, 6, 11, 16, 21, 26])),
    "pentads of years": days_where(lambda days: common_day_of_year(days) % 5 == 1),
    "weeks": pd.date_range("2001", periods=120, freq="7D"),
    "local hours": in_berlin("h", "2021-10-30", 60),
    "local midnights": in_berlin("D"),
    "local weeks": in_berlin("7D", "2021-01-01", 60),
    "local months": in_berlin("MS", periods=40),
    "UTC days in a zone": pd.date_range("2021-03", periods=300, tz="UTC").tz_convert("Asia/Beirut"),
    "time spans": pd.timedelta_range(0, periods=30, freq="90min"),
}


@pytest.mark.parametrize("name", RECORDS)
def test_any_start_of_a_record_continues_as_the_record_does(name):
    record = series(RECORDS[name])["time"]
    for known in (13, record.size // 2, record.size - 2):
        axis = read_time("time", record[:known].variable)
        labels = xr.IndexVariable("time", continuation.next_labels(axis, record.size - known))
        assert labels.dtype == record.dtype
        assert list(labels.to_index()) == list(record[known:].to_index())


@pytest.mark.parametrize("calendar", CALENDARS)
def test_months_begin_when_cftime_says(calendar):
    import cftime

    months = np.arange(-1900 * 12, 900 * 12, 7)
    dates = [cftime.datetime(1970 + m // 12, m % 12 + 1, 1, calendar=calendar) for m in months]
    days = cftime.date2num(dates, "days since 1970-01-01", calendar)
    np.testing.assert_array_equal(calendars.first_days(months, calendar), days)
    np.testing.assert_array_equal(calendars.months_of(days, calendar), months)
    np.testing.assert_array_equal(calendars.months_of(days - 1, calendar), months - 1)


@pytest.mark.parametrize("name", ["local midnights", "noleap mid-months", "8 days"])
def test_a_forecast_aligns_with_what_verifies_it(name):
    data = series(RECORDS[name])
    future = data[:25].mstou.forecast(MODEL, steps=15, members=1, seed=1)
    xr.testing.assert_identical(future["time"], data["time"][25:40])


def test_undecoded_months_continue_as_decoded_ones():
    steps = (middles("MS") - pd.Timestamp("2000")) / pd.Timedelta("3h")
    data = series(steps.to_numpy().astype("int32"), {"units": "3 hours since 2000-01-01"})
    future = data[:14].mstou.forecast(MODEL, steps=20, members=1, seed=1)
    xr.testing.assert_identical(future["time"], data["time"][14:34])
    assert future["time"].dtype == "int32"


@pytest.mark.parametrize(
    ("record", "narrow"),
    [
        (np.arange(32760, 32772), "int16"),
        (np.arange(248, 260), "uint8"),
        (np.arange(2.0**24 - 8, 2.0**24 + 4), "float32"),
        (np.arange("2262-04-02", "2262-04-14", dtype="M8[D]").astype("M8[s]"), "M8[ns]"),
    ],
)
def test_times_that_outgrow_their_type_get_a_wider_one(record, narrow):
    future = series(record[:8].astype(narrow)).mstou.forecast(MODEL, steps=4, members=1, seed=1)
    np.testing.assert_array_equal(future["time"], record[8:])


@pytest.mark.parametrize("after_outage", [1, 2, 3])
def test_an_outage_among_the_last_frames_is_as_missing_values(after_outage):
    data = series(pd.date_range("2020", periods=800))
    frames = [*range(200), *range(800 - after_outage, 800)]
    gappy = data[frames].mstou.forecast(MODEL, members=2, seed=1)
    filled = data[frames].reindex_like(data).mstou.forecast(MODEL, members=2, seed=1)
    xr.testing.assert_allclose(gappy, filled, atol=0.01)


def test_a_station_that_missed_the_last_report_keeps_its_place():
    model = xm.MSTOU(2, xm.GammaRate(7, 12), xm.Cone(2), BASIS, time_unit="d")
    wide = series(pd.date_range("2020", periods=9)).rename(x="station").rename("value")
    wide = wide.assign_coords(x=("station", [0.0, 1, 3]), y=("station", [2.0, 0, 1]))
    rows = wide.to_dataframe()[:-1]
    long = rows.to_xarray().set_coords(["x", "y"])["value"]
    future = long.mstou.forecast(model, steps=2, members=2, seed=1)
    expected = wide.where(long.notnull().values).mstou.forecast(model, steps=2, members=2, seed=1)
    np.testing.assert_allclose(future, expected)
    np.testing.assert_array_equal(future["x"], [[0, 1, 3]] * 2)


def test_a_forecast_beyond_memory_is_refused_at_once_and_can_be_lazy(monkeypatch):
    monkeypatch.setattr(_memory, "limit", lambda: 2e7)
    data = xm.grid(time=np.arange(4.0), x=np.arange(2000.0)).copy(data=np.ones((4, 2000)))
    start = time.process_time()
    with pytest.raises(ValueError, match=r"The forecast would take .* chunk the data"):
        data.mstou.forecast(MODEL, steps=10**6)
    assert time.process_time() - start < 1
    with pytest.raises(ValueError, match="The forecast would take"):
        data.mstou.forecast(MODEL, steps=20)
    assert data.chunk().mstou.forecast(MODEL, steps=20).shape == (20, 20, 2000)


@pytest.mark.parametrize(
    ("name", "months"),
    [("month starts", 1), ("month ends", 1), ("noleap mid-months", 1), ("mid-years", 12)],
)
def test_a_window_of_months_under_a_footprint_is_the_same_field(name, months):
    footprint = xm.Footprint(time=0.65, steps={"time": months})
    rate = xm.GammaRate(4.4, 2 * months)
    model = xm.MSTOU(1, rate, xm.Cone(1), BASIS, time_unit="month", footprint=footprint)
    grid = series(RECORDS[name])
    whole = grid.mstou.simulate(model, seed=1, tol=1e-6)
    for frames in ([13, 14], [1, 2, 3], [14], [39, 38], [0, 1, 2, 4, 5]):
        window = grid[frames].mstou.simulate(model, seed=1, tol=1e-6)
        xr.testing.assert_allclose(window, whole[frames], atol=1e-4 * float(whole.std()))
