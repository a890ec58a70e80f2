"""Values that are no plain numbers: circular quantities, and time spans."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm

YEARS = pd.date_range("1970", periods=50, freq="YS")
NOISE = np.random.default_rng(0).normal(size=(50, 3))
MODEL = xm.MSTOU(1, xm.GammaRate(5, 8), xm.Cone(2), xm.GaussianBasis(0, 1, waves=256))


def yearly(values, name=None, **attrs):
    return xr.DataArray(values, {"time": YEARS, "x": [0.0, 1, 2]}, name=name, attrs=attrs)


@pytest.mark.parametrize("turns", [0.1, -0.55, 2.5])
@pytest.mark.parametrize(
    ("period", "labels"),
    [
        (360, {"standard_name": "wind_from_direction"}),
        (2 * np.pi, {"name": "tidal_phase", "units": "rad"}),
        (400, {"name": "aspect", "units": "gon"}),
        (365.2425, {"is_dayofyear": 1, "units": ""}),
        (365.2425, {"name": "onset", "units": "day of year"}),
        (365.2425, {"name": "melt_doy", "units": "days"}),
        (24, {"long_name": "Hour of the day of the peak"}),
        (1440, {"name": "time_of_day", "units": "minutes"}),
        (12, {"name": "month"}),
    ],
)
def test_the_trend_is_that_of_the_values_before_they_wrapped(period, labels, turns):
    line = period * (0.95 + np.linspace(0, turns, 50)[:, None] + 0.02 * NOISE)
    line[20, 1] = np.nan
    slopes = yearly(line % period, **labels).mstou.trend()["slope"]
    np.testing.assert_allclose(slopes, yearly(line).mstou.trend()["slope"])


@pytest.mark.parametrize("verb", ["trend", "climacogram"])
def test_chunks_and_pools_are_unwrapped_too(verb):
    line = 340 + np.arange(50)[:, None] + 9 * NOISE
    wrapped = yearly(line % 360, "wdir", units="degree").chunk(time=20, x=2)
    results = [getattr(data.mstou, verb)(pool=True) for data in (wrapped, yearly(line))]
    xr.testing.assert_allclose(*results)


def test_a_year_has_the_days_of_its_calendar():
    line = 340 + np.arange(50) + 3 * NOISE[:, 0]
    time = xr.date_range("1970", periods=50, freq="YS", calendar="360_day")
    slopes = [
        xr.DataArray(values, {"time": time}, name=name).mstou.trend()["slope"].item()
        for values, name in [(line % 360, "dayofyear"), (line, None)]
    ]
    assert slopes[0] == pytest.approx(slopes[1])


def test_turns_that_cannot_be_counted_are_named():
    anywhere = yearly(np.random.default_rng(0).uniform(0, 360, (50, 3)), "wdir", units="degree")
    with pytest.warns(xm.XmstouWarning, match="3 series jump round"):
        anywhere.mstou.trend()


def test_a_field_of_dates_is_warned_of_only_if_it_wraps():
    dates = yearly((5 * NOISE) % 365, standard_name="day_of_year")
    with pytest.warns(xm.XmstouWarning, match="circular"):
        dates.mstou.temporal_variogram()
    ((dates - 180) % 365).assign_attrs(dates.attrs).mstou.temporal_variogram()


@pytest.mark.parametrize("unit", ["hour", "days"])
def test_a_duration_does_not_wrap(unit):
    lengths = np.where(NOISE > 0, 23.0, 1.0) + 0.1 * NOISE
    xr.testing.assert_allclose(
        yearly(lengths, "sunshine", units=unit).mstou.trend(), yearly(lengths).mstou.trend()
    )


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(("in_file", "unit", "factor"), [(None, "days", 1), ("hours", "hours", 24)])
def test_time_spans_are_read_in_a_stated_unit(in_file, unit, factor, is_lazy):
    days = np.rint(20 + 4 * NOISE)
    days[7, 1] = np.nan
    spans = yearly(pd.to_timedelta(days.ravel(), "D").values.reshape(days.shape))
    spans = spans.chunk(time=20) if is_lazy else spans
    spans.encoding = {"units": in_file} if in_file else {}
    numbers = yearly(factor * days, units=unit)
    xr.testing.assert_identical(spans.mstou.trend(), numbers.mstou.trend())

    spans["time"] = numbers["time"] = np.arange(50.0)
    kriged = spans.mstou.krige(MODEL)["estimate"]
    xr.testing.assert_allclose(kriged, numbers.mstou.krige(MODEL)["estimate"])
    assert kriged.attrs["units"] == unit


def test_dates_are_refused_with_the_line_that_converts_them():
    with pytest.raises(TypeError, match=r"data\.dt\.dayofyear"):
        xr.DataArray(YEARS.values, {"time": YEARS}).mstou.trend()
