"""The same data, said in other words, get the same answer from every verb."""

import functools

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import cases

UTM_32 = pyproj.CRS(32632)
NEIGHBOURS = 10


def located(array, x, y, crs, unit="m"):
    coords = {
        "x": ("station", x, {"units": unit}),
        "y": ("station", y, {"units": unit}),
        "crs": ((), 0, crs.to_cf()),
    }
    return array.assign_coords(coords).assign_attrs(grid_mapping="crs")


def stations(count, times, seed):
    random = np.random.default_rng(seed)
    x, y, altitude = random.uniform([6.0e5, 5.3e6, 100], [7.5e5, 5.5e6, 1500], (count, 3)).T
    coords = {
        "time": times,
        "station": [f"{seed}-{number:02}" for number in range(count)],
        "altitude": ("station", altitude, {"units": "m"}),
    }
    array = xr.DataArray(np.zeros((len(times), count)), coords, ("time", "station"), "t")
    return located(array, x, y, UTM_32)


@functools.cache
def original():
    """Temperatures with gaps, other places to predict at, and the fit."""
    # No 29 February lies in these days, so every calendar has them all.
    days = xr.date_range("2021-01-01", periods=400, unit="s")
    model = cases.gaussian_model(2, 2**12, beta=6.0, c=60.0, time_unit="d", space_unit="km")
    network = stations(25, days, seed=1)
    weather = network.mstou.simulate(model, seed=1).values
    noise = np.random.default_rng(2).standard_normal(weather.shape)
    season = 8 * np.cos(2 * np.pi * np.arange(400) / 365.25)[:, None]
    values = 10 - 0.0065 * network["altitude"].values - season + 2 * weather + 0.3 * noise
    record = network.copy(data=values).assign_attrs(units="degC")
    options = {"mean": ["place", "year", "altitude"], "marginal": "normal", "nugget": True}
    fit = record[:380].mstou.fit(**options)
    data = record[385:].where(np.random.default_rng(3).random(record[385:].shape) > 0.2)
    return data, stations(6, days[390:394], seed=4), fit


def in_crs(array, crs):
    transformer = pyproj.Transformer.from_crs(UTM_32, crs, always_xy=True)
    return located(array, *transformer.transform(array["x"], array["y"]), crs)


def in_degrees(array):
    transformer = pyproj.Transformer.from_crs(UTM_32, 4326, always_xy=True)
    lon, lat = transformer.transform(array["x"], array["y"])
    bare = array.drop_vars(["x", "y", "crs"]).drop_attrs(deep=False)
    coords = {"lon": ("station", lon), "lat": ("station", lat)}
    return bare.assign_coords(coords).assign_attrs(units=array.attrs.get("units", ""))


def in_km(array):
    return located(array, array["x"].values / 1e3, array["y"].values / 1e3, UTM_32, "km")


def from_another_origin(array):
    """The same projection, with its origin amid the stations."""
    crs = pyproj.CRS("+proj=tmerc +lon_0=9 +k=0.9996 +x_0=-175000 +y_0=-5400000 +datum=WGS84")
    return located(array, array["x"].values - 675e3, array["y"].values - 5.4e6, crs)


def in_feet(array):
    feet = array["altitude"].values / 0.3048
    return array.assign_coords(altitude=("station", feet, {"units": "ft"}))


def in_kelvin(array):
    if "units" not in array.attrs:
        return array
    return array.copy(data=array.data + 273.15).assign_attrs(units="K")


def in_fahrenheit(array):
    if "units" not in array.attrs:
        return array
    return array.copy(data=1.8 * array.data + 32).assign_attrs(units="degF")


def without_leap_days(array):
    return array.convert_calendar("noleap")


def as_long_table(array):
    names = [name for name in ("x", "y", "lon", "lat", "altitude") if name in array.coords]
    return array.assign_coords({n: array[n].variable.set_dims(array.sizes) for n in names})


# One of each group may be chosen, and they are applied in this order.
WORDINGS = {
    "place": [
        in_km,
        in_degrees,
        functools.partial(in_crs, crs=pyproj.CRS(32633)),
        from_another_origin,
    ],
    "covariate": [in_feet],
    "unit": [in_kelvin, in_fahrenheit],
    "calendar": [without_leap_days],
    "order": [
        lambda array: array.isel(station=slice(None, None, -1)),
        lambda array: array.isel(time=slice(None, None, -1)).transpose(),
    ],
    "form": [as_long_table],
    "chunks": [lambda array: array.chunk(time=3), lambda array: array.chunk(station=4)],
}
EACH_WORDING = [[wording] for group in WORDINGS.values() for wording in group]
ANY_WORDINGS = st.tuples(*(st.sampled_from([None, *group]) for group in WORDINGS.values()))

VERBS = {
    "simulate": lambda data, onto, fit: onto.mstou.simulate(fit, seed=5),
    "conditional": lambda data, onto, fit: onto.mstou.simulate(
        fit, given=data, seed=5, neighbours=NEIGHBOURS
    ),
    "krige": lambda data, onto, fit: data.mstou.krige(fit, neighbours=NEIGHBOURS)["estimate"],
    "krige onto": lambda data, onto, fit: data.mstou.krige(fit, onto=onto, neighbours=NEIGHBOURS)[
        "estimate"
    ],
    "forecast": lambda data, onto, fit: data.mstou.forecast(
        fit, steps=2, members=2, seed=5, neighbours=NEIGHBOURS
    ).mean("member", keep_attrs=True),
    "cross_validate": lambda data, onto, fit: data.mstou.cross_validate(
        fit, leave_out="future", neighbours=NEIGHBOURS
    )["estimate"],
    "anomalies": lambda data, onto, fit: fit.anomalies(data),
}


def said(array, wordings):
    for wording in filter(None, wordings):
        array = wording(array)
    return array


def plain(result):
    """A result's values in degrees Celsius, on (time, station), both ascending."""
    values = result.sortby(["time", "station"]).transpose("time", "station").values
    zero, degree = {"K": (273.15, 1), "degF": (32, 1.8)}.get(result.attrs.get("units"), (0, 1))
    return (values - zero) / degree


@functools.cache
def first_answer(verb, calendar):
    data, onto, fit = original()
    return plain(VERBS[verb](said(data, [calendar]), said(onto, [calendar]), fit))


def assert_same_answer(verb, of_data, of_targets):
    data, onto, fit = original()
    result = VERBS[verb](said(data, of_data), said(onto, of_targets), fit)
    # A seed's field lies along the time since 1970, which each calendar counts in its own days.
    set_the_calendar = {"simulate": of_targets, "conditional": of_data}.get(verb, ())
    is_another_field = without_leap_days in set_the_calendar
    expected = first_answer(verb, without_leap_days if is_another_field else None)
    # Waves are summed to 0.001 deviations in each chunk, and the values' deviation is 2.
    np.testing.assert_allclose(plain(result), expected, atol=0.01)


@pytest.mark.parametrize("verb", VERBS)
def test_each_wording_of_the_data_or_the_targets(verb):
    for wordings in EACH_WORDING:
        assert_same_answer(verb, wordings, wordings)


@settings(max_examples=25)
@given(st.sampled_from(sorted(VERBS)), ANY_WORDINGS, ANY_WORDINGS)
def test_any_wordings_together(verb, of_data, of_targets):
    assert_same_answer(verb, of_data, of_targets)


def stamped(array, share):
    """Months that are stamped at their start, with their stamps moved by a share of the month."""
    days = np.floor(share * (array["time"].dt.days_in_month.values - 1)).astype("timedelta64[D]")
    return array.assign_coords(time=array["time"].values + days)


@functools.cache
def monthly(share):
    """A monthly record with seasons and an index, and its fit at stamps of this share."""
    months = xr.date_range("2001", periods=126, freq="MS", unit="s")
    model = cases.gaussian_model(2, 2**10, beta=6.0, c=60.0, time_unit="month", space_unit="km")
    index = xr.DataArray(np.random.default_rng(5).normal(size=126), {"time": months})
    weather = stations(8, months, seed=1).mstou.simulate(model, seed=1).drop_attrs(deep=False)
    record = (weather + 2 * index + 8 * np.cos(np.pi * index["time"].dt.month / 6))[:120]
    options = {"mean": ["year", "trend"], "marginal": "normal", "rate": "fixed"}
    fit = stamped(record, share).mstou.fit(covariates={"index": index}, **options)
    return record[-6:], stations(3, months[117:123], seed=4), index, fit


def monthly_answers(of_fit, of_data, of_targets, of_index):
    data, onto, index, fit = monthly(of_fit)
    data = stamped(data, of_data)
    covariates = {"index": stamped(index, of_index)}
    kriged = data.mstou.krige(fit, onto=stamped(onto, of_targets), covariates=covariates)
    return np.append(kriged["estimate"], fit.anomalies(data, covariates=covariates))


@pytest.mark.filterwarnings("ignore:The fit is poor")  # a short record; only the mean matters here
@settings(max_examples=20)
@given(st.tuples(*[st.sampled_from([0, 0.5, 1])] * 4))
def test_months_may_be_stamped_at_their_start_middle_or_end(shares):
    of_fit = shares[0]
    expected = monthly_answers(of_fit, of_fit, of_fit, of_fit)
    # The seasons change by up to 0.14 in a day, and the stamps are rounded to days. The month
    # before or after would be off by 2 or more.
    np.testing.assert_allclose(monthly_answers(*shares), expected, atol=0.14)
    np.testing.assert_allclose(expected, monthly_answers(0, 0, 0, 0), atol=0.14)


@pytest.mark.filterwarnings("ignore:The fit is poor")
@settings(max_examples=9)
@given(*[st.sampled_from([0, 0.5, 1])] * 2)
def test_anomalies_do_not_depend_on_where_months_are_stamped(of_fit, of_data):
    def anomalies(of_fit, of_data):
        data, _, index, fit = monthly(of_fit)
        return fit.anomalies(stamped(data, of_data), covariates={"index": index}).values

    np.testing.assert_allclose(anomalies(of_fit, of_data), anomalies(0, 0), atol=1e-8)


@pytest.mark.parametrize("group", ["calendar", "order", "form", "chunks", "covariate"])
def test_a_fit_and_a_variogram_do_not_depend_on_the_wording(group):
    _, _, fit = original()
    record = stations(25, xr.date_range("2021", periods=300), seed=1).mstou.simulate(fit, seed=2)
    options = {"mean": ["altitude"], "marginal": "normal", "nugget": True, "rate": "fixed"}
    record = record - record.mean("station")
    for wording in WORDINGS[group]:
        other = wording(record)
        np.testing.assert_allclose(
            other.mstou.spacetime_variogram(), record.mstou.spacetime_variogram(), rtol=1e-9
        )
        np.testing.assert_allclose(
            other.mstou.fit(**options).params, record.mstou.fit(**options).params, rtol=1e-3
        )


@functools.cache
def fit_and_its_map(*wordings):
    """A fit of the marginal too, to temperatures whose record low lies just above 0 degF."""
    data, onto, source = original()
    record = stations(25, xr.date_range("2021", periods=400), seed=1).mstou.simulate(source, seed=2)
    values = 2 * record.values
    record = record.copy(data=values - values.min() - 17.5)
    options = {"mean": ["place", "year"], "marginal": "empirical", "nugget": True, "rate": "fixed"}
    fit = said(record, wordings).mstou.fit(**options)
    latest = record.sel(time=data["time"].values)
    kriged = latest.mstou.krige(fit, onto=onto, quantiles=[1e-6], neighbours=NEIGHBOURS)
    return fit, kriged.to_dataarray()


@pytest.mark.parametrize("wording", [from_another_origin, in_kelvin, in_fahrenheit])
def test_a_fit_depends_neither_on_the_origin_nor_on_the_zero_of_the_unit(wording):
    expected_fit, expected_map = fit_and_its_map()
    fit, kriged = fit_and_its_map(wording)
    np.testing.assert_allclose(fit.params, expected_fit.params, rtol=1e-3)
    np.testing.assert_allclose(kriged, expected_map, atol=0.01)
