"""A stamp names a day, a month or a year, wherever in that period it lies."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm
from xmstou.coordinates import align, periods, read, sampling, sampling_weights, templates
from xmstou.coordinates.slots import COLUMN, ROW, TIME
from xmstou.prediction import checking
from xmstou.process import Process

MODEL = xm.MSTOU(
    1, xm.GammaRate(7, 300), xm.Cone(2), xm.GaussianBasis(0, 1, waves=64), time_unit="d"
)
PLACES = ["start", "middle", "last day", "last second"]


def stamps(first, count, freq, place="start"):
    edges = pd.period_range(first, periods=count + 1, freq=freq).to_timestamp().as_unit("s")
    starts, ends = edges[:-1], edges[1:]
    return {
        "start": starts,
        "middle": starts + (ends - starts) / 2,
        "last day": ends - pd.Timedelta("1D"),
        "last second": ends - pd.Timedelta("1s"),
    }[place]


def series(times, values=None, **attrs):
    values = np.random.default_rng(0).normal(size=len(times)) if values is None else values
    return xr.DataArray(values, {"time": times}, "time", attrs=attrs)


def line(times, x=(0.0, 2.0, 4.0), **attrs):
    values = np.random.default_rng(1).normal(size=(len(times), len(x)))
    return xr.DataArray(values, {"time": times, "x": list(x)}, ("time", "x"), attrs=attrs)


def sampled(covariate, array, window=None):
    return sampling.sampled(covariate, read(array), array, None, window).values


def stamped_after(array):
    """Months that start at their stamps, stamped at the next month's start, with bounds."""
    starts = array.indexes["time"]
    ends = starts + pd.offsets.MonthBegin()
    return array.assign_coords(
        time=("time", ends, {"bounds": "cell"}),
        cell=("time", pd.IntervalIndex.from_arrays(starts, ends)),
    )


@pytest.mark.parametrize("freq", ["D", "M", "Q", "Q-NOV", "Y"])
@pytest.mark.parametrize("of_covariate", PLACES)
def test_each_time_gets_the_value_of_its_own_period(freq, of_covariate):
    index = series(stamps("1999-12-01", 9, freq, of_covariate))
    for place in PLACES:
        data = series(stamps("1999-12-01", 9, freq, place))
        np.testing.assert_array_equal(sampled(index, data[1:]), index[1:])
    named = index.indexes["time"].to_period(freq)
    hours = pd.date_range(named[0].start_time, named[-1].end_time, freq="7h")
    expected = index.values[named.get_indexer(hours.to_period(freq))]
    np.testing.assert_array_equal(sampled(index[::-1], series(hours)), expected)


def test_a_period_that_the_covariate_lacks_is_missing():
    index = series(stamps("2001", 6, "M")).drop_isel(time=2)
    days = pd.date_range("2000-12-25", "2001-07-05")
    np.testing.assert_array_equal(
        np.isnan(sampled(index, series(days))), days.month.isin([12, 3, 7])
    )


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian"])
def test_periods_are_those_of_each_calendar(calendar):
    months = xr.date_range("2004", periods=14, freq="ME", calendar=calendar, use_cftime=True)
    index = series(months, np.arange(14.0))
    days = pd.date_range("2004", "2004-12-31")
    np.testing.assert_array_equal(sampled(index, series(days)), days.month - 1)


def test_periods_follow_a_time_zone_and_undecoded_months():
    index = series(stamps("2001", 30, "M"))
    local = series(index.indexes["time"].tz_localize("Europe/Berlin"))
    counted = series(xr.Variable("time", np.arange(30) + 492, {"units": "months since 1960-01-01"}))
    for other in (local, counted):
        np.testing.assert_array_equal(sampled(index, other), index)
        np.testing.assert_array_equal(sampled(other, index), other)


def test_instants_are_interpolated():
    index = series(stamps("2001", 4, "D"), np.arange(4.0))
    noons = series(stamps("2001", 3, "D", "middle"))
    declared = index.assign_attrs(cell_methods="area: mean time: point (comment: time: mean)")
    np.testing.assert_allclose(sampled(declared, noons), [0.5, 1.5, 2.5])
    np.testing.assert_allclose(
        sampled(index, noons, sampling_weights.BETWEEN_STAMPS), [0.5, 1.5, 2.5]
    )
    # These may begin or end a water year.
    assert periods.of(read(series(pd.date_range("2001", periods=5, freq="YS-OCT"))).time) is None


def test_bounds_overrule_the_stamps():
    index = series(stamps("2001", 14, "M"))
    late = stamped_after(index)
    np.testing.assert_allclose(sampled(late, index), index)
    np.testing.assert_allclose(sampled(index, late), index)
    template, later = align.following(late[:9], read(late[:9]), steps=5)
    np.testing.assert_allclose(sampling.sampled(index, later, template, None, None), index[9:])

    edges = pd.to_datetime(["2001-01-22", "2001-02-21", "2001-03-01"])
    straddling = series(xr.Variable("time", edges[1:], {"bounds": "cell"}))
    straddling.coords["cell"] = "time", pd.IntervalIndex.from_breaks(edges)
    np.testing.assert_allclose(
        sampled(index, straddling), [(index[0] + 2 * index[1]) / 3, index[1]]
    )


@pytest.mark.parametrize("freq", ["W", "Y-SEP"])
def test_weeks_and_water_years_with_opposite_stamps_get_a_warning(freq):
    starts, ends = (series(stamps("2001", 9, freq, place)) for place in ("start", "last day"))
    for covariate, array in ((starts, ends), (ends, starts)):
        with pytest.warns(xm.XmstouWarning, match="one day from"):
            sampled(covariate, array)
    sampled(starts.assign_attrs(cell_methods="time: point"), ends)
    np.testing.assert_array_equal(sampled(starts, starts[2:]), starts[2:])


def test_stamps_that_seem_to_follow_their_months_get_a_warning():
    index = series(stamps("2001", 36, "M"))
    with pytest.warns(xm.XmstouWarning, match="1 February to 1 January"):
        sampled(index, stamped_after(index[:24]).drop_vars("cell"))


@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize("place", ["start", "middle", "last day"])
def test_a_fit_averages_days_over_its_months_and_remembers_that(place, tmp_path):
    daily = series(pd.date_range("2001", "2010-12-31"))
    monthly = daily.resample(time="MS").mean()
    noise = np.convolve(np.random.default_rng(2).normal(size=123), [0.04] * 4, "valid")
    data = series(stamps("2001", 120, "M", place), 2 * monthly.values + noise)
    data.mstou.fit(covariates={"index": daily}).to_netcdf(tmp_path / "fit.nc")
    fit = xm.open_fit(tmp_path / "fit.nc")
    anomalies = fit.anomalies(data, covariates={"index": daily})
    assert np.corrcoef(anomalies, noise)[0, 1] > 0.98
    # Every January is still a month, and so is a month with another stamp.
    januaries = data.assign_coords(time=monthly["time"])[::12]
    for covariate in (daily, monthly):
        np.testing.assert_allclose(
            fit.anomalies(januaries, covariates={"index": covariate}), anomalies[::12], atol=1e-9
        )


@pytest.mark.parametrize(
    ("freq", "attrs"), [("D", {"cell_methods": "time: sum"}), ("M", {}), ("Y", {})]
)
@pytest.mark.parametrize("of_data", PLACES[:3])
def test_targets_in_the_datas_periods_get_their_values(freq, attrs, of_data):
    data = line(stamps("2001", 8, freq, of_data), **attrs)
    expected = data.mstou.krige(MODEL, onto=line(stamps("2001", 10, freq, of_data)))["estimate"]
    for place in PLACES:
        onto = line(stamps("2001", 10, freq, place))
        estimate = data.mstou.krige(MODEL, onto=onto)["estimate"]
        xr.testing.assert_identical(estimate["time"], onto["time"])
        np.testing.assert_allclose(estimate[:8], data, atol=1e-9)
        np.testing.assert_allclose(estimate, expected, atol=0.01)


def test_targets_meet_the_data_by_their_bounds_but_not_by_undeclared_days():
    months = line(stamps("2001", 8, "M"))
    kriged = stamped_after(months).mstou.krige(MODEL, onto=months)
    np.testing.assert_allclose(kriged["estimate"], months, atol=1e-9)
    noons = line(stamps("2001", 8, "D", "middle"))
    assert (line(stamps("2001", 8, "D")).mstou.krige(MODEL, onto=noons)["error"] > 0).all()


@pytest.mark.parametrize(
    ("methods", "along"),
    [("time: mean", "time"), ("x: mean time: point", "space"), ("area: mean where land", "space")],
)
def test_averages_on_a_finer_grid_get_a_warning(methods, along):
    data = line(stamps("2001", 4, "D"), cell_methods=methods)
    finer = {"time": line(stamps("2001", 48, "h")), "space": line(data["time"], np.arange(5.0))}
    onto = finer.pop(along)
    with pytest.warns(xm.XmstouWarning, match=f"whole cells in {along}"):
        onto.mstou.simulate(MODEL, given=data, seed=1)
    with pytest.warns(xm.XmstouWarning, match=f"whole cells in {along}"):
        data.mstou.krige(MODEL, onto=onto)
    data.mstou.krige(MODEL, onto=finer.popitem()[1])
    data.drop_attrs().mstou.krige(MODEL, onto=onto)


def test_a_dimension_of_years_is_time():
    dated = line(stamps("1971", 40, "Y"))
    yearly = dated.groupby("time.year").max()
    xr.testing.assert_allclose(yearly.mstou.trend(), dated.mstou.trend(time_unit="year"))
    forecast = yearly.mstou.forecast(MODEL, steps=2, members=2, seed=1)
    np.testing.assert_array_equal(forecast["year"], [2011, 2012])

    index = series(stamps("1970", 45, "Y", "last day"))
    np.testing.assert_array_equal(sampled(index, yearly), index[1:41])
    np.testing.assert_array_equal(sampled(index.groupby("time.year").max(), dated), index[1:41])


def test_years_beside_another_time_or_as_a_remark_are_no_axis():
    dated = line(stamps("2001", 5, "D"))
    assert read(dated.expand_dims(year=[2001, 2002])).replicates == ("year",)
    assert read(dated[0].drop_vars("time").assign_coords(year=2001)).time is None


def seasonal(times):
    """Monthly means of a cosine that peaks on 1 January, with a little noise."""
    middles = (np.arange(len(times)) + 0.5) / 12
    noise = np.convolve(np.random.default_rng(2).normal(size=len(times) + 3), [0.01] * 4, "valid")
    return series(times, np.cos(2 * np.pi * middles) + noise, cell_methods="time: mean")


@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize("place", PLACES[:3])
def test_the_seasons_of_monthly_means_fall_on_the_right_days(place, tmp_path):
    data = seasonal(stamps("2001", 120, "M", place))
    fit = data.mstou.fit(mean=["year"], marginal="normal")
    fit.to_netcdf(tmp_path / "fit.nc")
    stored = xm.open_fit(tmp_path / "fit.nc")
    xr.testing.assert_allclose(stored.anomalies(data), fit.anomalies(data))
    days = series(pd.date_range("2005", "2005-12-31"))
    truth = np.cos(2 * np.pi * np.arange(365) / 365)
    # Half a month's shift would give errors of 0.26.
    np.testing.assert_allclose(days.mstou.simulate(stored, seed=1), truth, atol=0.12)


def late_file(array):
    """A Dataset as CESM writes it: each month is stamped at its end, and has CF bounds."""
    starts = array.indexes["time"]
    ends = starts.shift(1, "MS")
    dataset = array.assign_coords(time=("time", ends, {"bounds": "time_bnds"})).to_dataset(name="v")
    return dataset.assign(time_bnds=(("time", "nv"), np.column_stack([starts, ends])))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_the_bounds_of_a_file_are_read(calendar, decode_coords, tmp_path):
    data = line(xr.date_range("2001-03", periods=8, freq="MS", calendar=calendar))
    late_file(data).to_netcdf(tmp_path / "late.nc", encoding={"time": {"units": "days since 2000"}})
    late = xr.load_dataset(tmp_path / "late.nc", decode_coords=decode_coords)
    template = late.drop_vars("v")

    kriged = data.mstou.krige(MODEL, onto=template)
    np.testing.assert_allclose(kriged["estimate"].transpose(*data.dims), data, atol=1e-9)
    drawn = template.mstou.simulate(MODEL, given=data, seed=1)
    np.testing.assert_allclose(drawn.transpose(*data.dims), data, atol=1e-5)
    assert set(kriged.coords) == set(drawn.coords) == {"time", "x"}

    (covariate,) = sampling.checked(late).values()
    np.testing.assert_allclose(sampled(covariate, data), data)

    start, end = late["time_bnds"].variable.T
    array = late["v"].assign_coords(time_bnds_start=start, time_bnds_end=end)
    np.testing.assert_allclose(array.mstou.krige(MODEL, onto=data)["estimate"], data, atol=1e-9)
    with pytest.warns(xm.XmstouWarning, match="not among its coordinates"):
        late["v"].mstou.krige(MODEL, onto=template)


def test_bounds_that_make_no_cells_are_passed_over():
    template = late_file(line(stamps("2001", 4, "M"))).drop_vars("v")
    times = template["time"].values
    for starts in (times, np.full(4, times[0] - np.timedelta64(1, "D"))):
        template["time_bnds"].values = np.column_stack([starts, times])
        assert read(templates.as_array(template)).time.bounds is None


def test_extents_are_bounds_or_periods_or_midpoints():
    lon = ("lon", [0.0, 10.0], {"bounds": "lon_bnds"})
    coords = {"time": stamps("1970", 2, "M", "last day"), "lat": [90.0, 74.0, 50.0], "lon": lon}
    dataset = xr.Dataset({"lon_bnds": (("lon", "nv"), [[358.0, 2.0], [2.0, 14.0]])}, coords)
    coordinates = read(templates.as_array(dataset))
    np.testing.assert_allclose(coordinates.extents(TIME) / 86400, [[0, 31], [31, 59]])
    np.testing.assert_allclose(coordinates.extents(ROW), [[82, 90], [62, 82], [38, 62]])
    np.testing.assert_allclose(coordinates.in_order().extents(ROW)[0], [38, 62])
    np.testing.assert_allclose(coordinates.extents(COLUMN), [[-2, 2], [2, 14]])
    areas = coordinates.geometry.areas
    np.testing.assert_allclose(areas[1:, 1] / areas[1:, 0], 3)

    hours = read(line(pd.to_datetime([0, 1, 2, 4, 5], unit="h")))
    np.testing.assert_allclose(hours.extents(TIME)[2:4] / 3600, [[1.5, 2.5], [3.5, 4.5]])
    assert hours.extents(ROW) is None


@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat")])
def test_area_means_at_points_get_a_warning(names):
    east, north = names
    ndim = 2 if east == "x" else 3
    model = xm.MSTOU(ndim, MODEL.rate, xm.Cone(50), MODEL.basis, time_unit="d", space_unit="km")
    axis = np.array([0.1, 1.1, 2.1], "float32")
    coords = {"time": stamps("2001", 2, "D"), north: axis, east: axis}
    values = np.random.default_rng(0).normal(size=(2, 3, 3))
    data = xr.DataArray(values, coords, tuple(coords), attrs={"cell_methods": "area: mean"})

    def at(*positions):
        places = {name: ("station", list(positions)) for name in names}
        return xr.DataArray(np.zeros(len(positions)), places, "station")

    one_point = xr.DataArray([[0.0]], {north: [0.5], east: [0.5]}, (north, east))
    for points in (at(0.5, 1.1), one_point):
        with pytest.warns(xm.XmstouWarning, match="targets are points"):
            data.mstou.krige(model, onto=points)
        with pytest.warns(xm.XmstouWarning, match="targets are points"):
            points.mstou.simulate(model, given=data, seed=1)
        data.mstou.krige(model, onto=points.assign_attrs(cell_methods="area: mean"))
    data.mstou.krige(model, onto=at(0.1, 1.1))  # the data's own cells


@pytest.mark.parametrize("place", PLACES)
def test_a_check_puts_each_month_in_its_own_season(place):
    data = line(stamps("2001", 48, "M", place))
    layout = checking.layout_of(Process(MODEL), read(data), np.ones(3, bool))
    np.testing.assert_array_equal(layout.seasons, data["time"].dt.month % 12 // 3)
