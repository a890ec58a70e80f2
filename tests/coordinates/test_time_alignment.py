"""The same times in other words give the same answer, or a refusal whose remedy works."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm

BASIS = xm.GaussianBasis(0, 1, waves=64)
MODEL = xm.MSTOU(2, xm.GammaRate(7, 12), xm.Cone(2), BASIS, time_unit="d")
PLACES = xr.DataArray(
    np.zeros(5),
    {"x": ("station", [0.0, 1, 3, 4, 6]), "y": ("station", [2.0, 0, 1, 5, 3])},
    "station",
)


def network(times, attrs=None):
    values = np.random.default_rng(0).normal(size=(len(times), PLACES.size))
    grid = PLACES.expand_dims(time=len(times)).copy(data=values)
    return grid.assign_coords(time=xr.Variable("time", times, attrs))


def dates(start, periods, calendar, freq="D"):
    return xr.date_range(start, periods=periods, freq=freq, calendar=calendar, use_cftime=True)


def predictions(data, targets, model=MODEL):
    kriged = data.mstou.krige(model, onto=targets)
    member = targets.mstou.simulate(model, given=data, seed=1)
    xr.testing.assert_identical(member["time"], targets["time"])
    return np.stack([kriged["estimate"], kriged["error"], member])


@pytest.mark.parametrize("year", ["0850", "2020"])
@pytest.mark.parametrize(
    ("of_data", "of_targets"),
    [
        ("standard", "noleap"),
        ("360_day", "standard"),
        ("julian", "all_leap"),
        ("noleap", "360_day"),
        ("standard", "proleptic_gregorian"),
        ("proleptic_gregorian", "standard"),
    ],
)
def test_targets_in_another_calendar_get_the_values_of_their_dates(year, of_data, of_targets):
    data = network(dates(f"{year}-03-01", 20, of_data))
    in_other_words = network(dates(f"{year}-03-18", 9, of_targets, "12h"))
    actual = predictions(data, in_other_words)
    expected = predictions(data, network(dates(f"{year}-03-18", 9, of_data, "12h")))
    np.testing.assert_allclose(actual, expected, atol=1e-9)
    np.testing.assert_array_equal(actual[0, :5:2], data[17:])


def test_dates_keep_their_names_across_the_reform_of_1582():
    data = network(dates("1582-09-30", 25, "standard"))  # the 15th of October follows the 4th
    targets = network(dates("1582-09-30", 35, "proleptic_gregorian"))
    with pytest.raises(ValueError, match=r"lacks 10 of .* 1582-10-05"):
        data.mstou.krige(MODEL, onto=targets)
    shared = targets.drop_isel(time=range(5, 15))
    np.testing.assert_array_equal(data.mstou.krige(MODEL, onto=shared)["estimate"], data)
    np.testing.assert_array_equal(targets.mstou.krige(MODEL, onto=data)["estimate"], shared)


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_dates_that_the_data_lack_are_refused_and_can_be_left_out(calendar):
    data = network(dates("2020-01-25", 40, calendar))
    targets = network(pd.date_range("2020-01-28", "2020-03-02"))
    with pytest.raises(
        ValueError, match=f"calendar '{calendar}' lacks 1 of .* targets.convert_cal"
    ):
        data.mstou.krige(MODEL, onto=targets)
    targets = targets.convert_calendar(calendar, dim="time", align_on="date")
    kriged = data.mstou.krige(MODEL, onto=targets)
    np.testing.assert_array_equal(kriged["estimate"], data.sel(time=targets["time"]))


@pytest.mark.parametrize(
    "targets",
    [
        network(pd.to_timedelta([12, 48], "h")),
        network([12, 48], {"units": "hours"}),
        network([36, 72], {"units": "hours since 2020-03-19", "calendar": "noleap"}),
        network(pd.to_timedelta([60, 96], "h")).assign_coords(
            issued=((), pd.Timestamp("2020-03-18"), {"standard_name": "forecast_reference_time"})
        ),
    ],
)
def test_lead_times_count_from_their_reference_or_the_last_date(targets):
    data = network(pd.date_range("2020-03-01", "2020-03-20"))
    expected = predictions(data, network(pd.DatetimeIndex(["2020-03-20 12:00", "2020-03-22"])))
    np.testing.assert_allclose(predictions(data, targets), expected, atol=1e-9)


@pytest.mark.parametrize("epoch", ["", " since 2001-01-01"])
def test_a_model_without_a_unit_takes_the_datas_for_the_targets_too(epoch):
    model = dataclasses.replace(MODEL, time_unit=None)
    data = network(np.arange(10.0), {"units": f"days{epoch}"})
    expected = predictions(data, network([3, 4.5], data["time"].attrs), model)
    in_hours = network([72, 108], {"units": f"hours{epoch}"})
    np.testing.assert_allclose(predictions(data, in_hours, model), expected, atol=1e-9)


DATED = network(pd.date_range("2020", periods=6))
BARE = network(np.arange(6.0))
HOURS = network(np.arange(6.0), {"units": "hours"})


@pytest.mark.parametrize(
    ("data", "targets", "message", "mended"),
    [
        (DATED, BARE, "units such as 'hours'", (DATED, HOURS)),
        (DATED, network([1, 2], {"units": "days since launch"}), "targets dates", (DATED, DATED)),
        (HOURS, DATED, "times like the data's", (HOURS, HOURS)),
        (DATED[0].drop_vars("time"), DATED, "Assign dates to the data", (DATED[0], DATED)),
        (HOURS, BARE, "targets' times have no unit", (HOURS, HOURS)),
        (BARE, HOURS, "data's times have no unit", (HOURS, HOURS)),
    ],
)
def test_times_that_cannot_be_compared_are_refused(data, targets, message, mended):
    with pytest.raises(ValueError, match=message):
        data.mstou.krige(MODEL, onto=targets)
    with pytest.raises(ValueError, match=message):
        targets.mstou.simulate(MODEL, given=data)
    data, targets = mended
    assert (data.mstou.krige(MODEL, onto=targets)["error"][0] == 0).all()


def with_times_by_station(data):
    times = data["time"].broadcast_like(data).values.copy()
    times[3, 0] = np.datetime64("NaT", "ns")
    table = data.drop_vars("time").rename(time="obs")
    return table.assign_coords(time=(table.dims, times))


@pytest.mark.parametrize("dims", [("obs", "station"), ("station", "obs")])
def test_times_for_each_station_are_read_where_they_agree(dims):
    data = network(pd.date_range("2020", periods=12, freq="2D"))
    table = with_times_by_station(data).transpose(*dims)
    for verb in (
        lambda array: array.mstou.simulate(MODEL, seed=1),
        lambda array: array.mstou.forecast(MODEL, steps=2, members=2, seed=1),
        lambda array: array.mstou.krige(MODEL, onto=PLACES.assign_coords(x=PLACES.x + 1))["error"],
        lambda array: array.mstou.temporal_variogram(),
    ):
        actual = verb(table)
        expected = verb(data)
        if "station" in actual.dims:
            actual = actual.transpose(..., "obs", "station")
        np.testing.assert_allclose(actual, expected)


def test_times_that_differ_by_station_are_refused_and_can_be_reshaped():
    data = network(pd.date_range("2020", periods=12, freq="2D"))
    table = with_times_by_station(data)
    table["time"][:, 1] += np.timedelta64(2, "D")
    with pytest.raises(ValueError, match="different times") as refusal:
        table.mstou.krige(MODEL)
    remedy = str(refusal.value).split("if need be: ")[1].split(". Then")[0]
    reshaped = eval(remedy, {"data": table}).assign_coords(PLACES.coords)
    np.testing.assert_array_equal(reshaped.mstou.krige(MODEL)["estimate"][1:, 1], data[:, 1])


@pytest.mark.filterwarnings("ignore:The fit is poor")  # so few waves; only the mean matters here
def test_a_fit_puts_its_trend_and_cycle_on_the_same_dates_in_any_calendar(tmp_path):
    def mean(times):
        years = times.dt.year - 2000 + ((times.dt.month - 1) * 30 + times.dt.day - 1) / 360
        return 100 * years + 100 * np.cos(2 * np.pi * years)

    grid = xm.grid(time=dates("2000", 360, "360_day", "3D"), x=np.arange(12.0))
    line = dataclasses.replace(MODEL, ndim=1)
    data = grid.mstou.simulate(line, seed=1) / line.variance**0.5 + mean(grid["time"])
    data.mstou.fit(mean=["trend", "year"]).to_netcdf(tmp_path / "fit.nc")
    fit = xm.open_fit(tmp_path / "fit.nc")

    later = xm.grid(time=pd.date_range("2004-01-31", periods=12, freq="ME"), x=np.arange(12.0))
    expected = mean(later["time"] - np.timedelta64(1, "D") * (later["time"].dt.day == 31))
    np.testing.assert_allclose(later.mstou.simulate(fit, seed=1).mean("x"), expected, atol=3)
    # Data in one other calendar, and targets in a third.
    given = later[:2].mstou.simulate(fit, seed=1)
    onto = xm.grid(time=dates("2004-04-01", 3, "noleap", "MS"), x=np.arange(12.0))
    kriged = given.mstou.krige(fit, onto=onto)["estimate"]
    np.testing.assert_allclose(kriged.mean("x"), mean(onto["time"]), atol=1)
