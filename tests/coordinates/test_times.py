"""When a value is: outages, stray stamps, dates as text or digits, months and epochs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests import cases

RNG = np.random.default_rng(0)
# A radar's scans, each a few seconds early or late.
SCANS = pd.date_range("2020", periods=1200, freq="2min") + pd.to_timedelta(
    RNG.integers(-4, 5, 1200), "s"
)
# A satellite's composites, in summers only.
COMPOSITES = pd.DatetimeIndex(
    [
        day
        for year in range(2001, 2011)
        for day in pd.date_range(f"{year}-06", f"{year}-09", freq="8D")
    ]
)
# One for each hour on average.
RANDOM_TIMES = np.sort(RNG.uniform(0, 300, 300))


def series(time, **attrs):
    return xr.DataArray(RNG.random(len(time)), {"time": ("time", time, attrs)})


def first_lag(data, unit=None, **options):
    variogram = data.mstou.temporal_variogram(steps=[1], time_unit=unit, **options)
    return variogram["lag"].item(), variogram["pairs"].item()


@pytest.mark.parametrize(
    ("time", "unit", "longest"),
    [
        (SCANS[np.arange(1200) % 200 < 60], "min", 3),
        (SCANS[RNG.random(1200) < 0.8], "min", 3),
        (COMPOSITES, "d", 9),
        (pd.to_datetime(np.append(RANDOM_TIMES, RANDOM_TIMES + 900), unit="h"), "h", 100),
    ],
)
def test_no_pair_spans_an_outage(time, unit, longest):
    data = series(time)
    spacings = np.diff(time) / pd.Timedelta(1, unit.replace("d", "D"))
    near = spacings < longest
    variogram = data.mstou.temporal_variogram(steps=[1], time_unit=unit)
    assert variogram["pairs"].item() == near.sum()
    assert variogram["lag"].item() == pytest.approx(spacings[near].mean())
    assert variogram.item() == pytest.approx(np.mean(np.diff(data)[near] ** 2) / 2)


def test_an_outage_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="jumps from 1970"):
        first_lag(series(SCANS.insert(0, pd.Timestamp(0))))


def test_a_stray_stamp_in_large_data_is_named_and_the_remedy_drops_it():
    time = pd.date_range("2020", periods=400, freq="h").insert(1, pd.Timestamp("2020-01-01 00:01"))
    data = series(time).expand_dims(x=50, y=50)
    with pytest.raises(ValueError, match=r"1 stray stamps.*00:01") as error:
        first_lag(data)
    assert first_lag(cases.follow_remedy(error.value, data), "h") == (1, 399 * 2500)


def test_stamps_that_differ_by_rounding_are_refused_and_the_remedy_merges_them():
    hours = pd.date_range("2020", periods=20, freq="h")
    data = series(hours.append(hours[10:] - pd.Timedelta(3, "us")))
    with pytest.raises(ValueError, match="only by rounding") as error:
        first_lag(data)
    assert first_lag(cases.follow_remedy(error.value, data), "h") == (1, 19)


# Both cross a new year, where dates as digits jump.
DAYS = pd.date_range("2001-12-20", periods=60)
HOURS = pd.date_range("2001-12-31", periods=60, freq="3h")


def beside(name, values):
    return xr.DataArray(RNG.random(60), {name: ("Time", values)}, "Time")


@pytest.mark.parametrize(
    ("data", "hours"),
    [
        (beside("Times", HOURS.strftime("%Y-%m-%d_%H:%M:%S").to_numpy().astype("S19")), 3),
        (beside("stamp", HOURS.astype(str)).assign_coords(Time=np.arange(60)), 3),
        (beside("date", DAYS.strftime("%Y%m%d").astype(int)).assign_coords(Time=np.arange(60)), 24),
        (series(DAYS.astype(str)), 24),
        (series(DAYS.strftime("%Y%m%d").astype(int)), 24),
        (series(DAYS.strftime("%Y%m%d").astype(int), units="days"), 24),
        (series(DAYS.strftime("%Y%j").astype(int)), 24),
        (series(HOURS.strftime("%Y%m%d%H").astype(int)), 3),
        (
            series(
                HOURS.strftime("%Y%m%d").astype(int) + HOURS.hour / 24, units="day as %Y%m%d.%f"
            ),
            3,
        ),
        (
            series(pd.date_range("2001", periods=60, freq="MS").strftime("%Y%m").astype(int)),
            730.485,
        ),
    ],
)
def test_dates_as_text_or_digits_are_named_and_the_remedy_reads_them(data, hours):
    with pytest.raises(ValueError, match="to_datetime") as error:
        first_lag(data, "h")
    assert first_lag(cases.follow_remedy(error.value, data), "h") == (pytest.approx(hours), 59)


@pytest.mark.parametrize("start", [200001, 20010101, 1_700_000_000])
def test_large_numbers_are_no_dates(start):
    assert first_lag(series(start + np.arange(9))) == (1, 8)


@pytest.mark.parametrize("days", [28, 29, 30, 31, 61, 90, 91, 365, 366])
@pytest.mark.parametrize("steps", [[0, 1, 2], [0, 1, 2, 4, 5], range(15)])
def test_even_steps_are_not_months(days, steps):
    stamps = pd.Timestamp("2003-01-05") + pd.to_timedelta(days * np.array(steps), "D")
    assert first_lag(series(stamps), "d")[0] == pytest.approx(days)
    assert first_lag(series(days * np.array(steps), units="days"), "d")[0] == pytest.approx(days)


@pytest.mark.parametrize(
    ("start", "freq", "months"), [("2001-07", "MS", 1), ("2001-06", "ME", 1), ("2001", "YS", 12)]
)
def test_months_that_happen_to_be_even_are_months(start, freq, months):
    assert first_lag(series(pd.date_range(start, periods=3, freq=freq)), "month") == (months, 2)


@pytest.mark.parametrize(
    "epoch",
    [
        "2000",
        "20000301",
        "2000-3",
        "2000/03/01",
        "2000-03-01T06:00Z",
        "2000-3-1 0:0:0 -6:00",
        "1-1-1 0:0:0.0",
    ],
)
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_an_undecoded_epoch_means_what_xarray_decodes_it_to(epoch):
    raw = cases.grid(5, 6).assign_coords(
        time=("time", np.arange(5), {"units": f"days since {epoch}"})
    )
    decoded = xr.decode_cf(raw.to_dataset(name="v"))["v"]
    model = cases.model(time_unit="d")
    wanted = decoded.mstou.simulate(model, seed=1)
    np.testing.assert_allclose(raw.mstou.simulate(model, seed=1), wanted)
