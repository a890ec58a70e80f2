"""A fit in plain words."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from xmstou.fitting.result import numbers, scales

STORED = Path(__file__).parents[1] / "data/stored"
FITS = sorted(STORED.glob("fit_*.nc"))


def words(fit):
    return " ".join(fit.summary().split())


def cone(rate=None, c=10.0, ndim=2, **more):
    rate = rate or xm.FixedRate(0.25)
    ambit = c if isinstance(c, xm.Cone) else xm.Cone(c)
    basis = xm.GaussianBasis(0, 1)
    return xm.MSTOU(ndim, rate, ambit, basis, time_unit="h", space_unit="km", **more)


@pytest.mark.parametrize(
    ("say", "arguments", "expected"),
    [
        (numbers.duration, (16_200, "min"), "11 days"),
        (numbers.duration, (0.33, "h"), "20 minutes"),
        (numbers.duration, (42, "month"), "3.5 years"),
        (numbers.duration, (1.5, "year"), "18 months"),
        (numbers.duration, (12.34, "century"), "1,200 years"),
        (numbers.duration, (250, "ms"), "0.25 seconds"),
        (numbers.duration, (24, "h"), "1 day"),
        (numbers.duration, (360, "d"), "1 year"),
        (numbers.lasting, (43, "h", 730), "lasts 43 hours (under one step)"),
        (numbers.duration, (13.1, None), "13 time units"),
        (numbers.length, (417_000, "m"), "420 km"),
        (numbers.length, (0.0562, "km"), "56 m"),
        (numbers.length, (123, "hPa"), "120 hPa"),
        (numbers.speed, (0.27, "km", "min"), "16 km/h"),
        (numbers.speed, (4.5, "m", "s"), "16 km/h"),
        (numbers.speed, (152, "km", "month"), "5 km/day"),
        (numbers.speed, (300, "m", "decade"), "30 m/year"),
        (numbers.speed, (3.14, None, "h"), "3.1 space units per h"),
    ],
)
def test_scales_come_in_units_that_people_use(say, arguments, expected):
    assert say(*arguments) == expected


@pytest.mark.parametrize(
    ("x", "y", "heading"), [(5, 0, "east"), (-3, -4, "SW"), (-4.9, -1, "west"), (3, -4, "SE")]
)
def test_a_drifting_cone_is_described_at_rest(x, y, heading):
    moving = cone(advection={"x": x, "y": y}, nugget=7.0)
    said = scales.of_cone(moving, 4 * cone().variance)
    assert said.startswith("25% of the variance: lasts 4 hours, reaches ")
    assert said.endswith(f"drifts to the {heading} at 5 km/h")


@pytest.mark.parametrize(("angle", "line"), [(0, "east-west"), (40, "NE-SW"), (-50, "NW-SE")])
def test_an_ellipse_reaches_as_far_as_it_says_in_the_direction_that_it_names(angle, line):
    model = cone(c=xm.Cone({"x": 30.0, "y": 5.0}, angle=angle))
    reach = float(re.search(rf"reaches (\d+) km {line} and", scales.in_words(model)[1])[1])
    lag = {"x": reach * math.cos(math.radians(angle)), "y": reach * math.sin(math.radians(angle))}
    assert model.correlation(lag) == pytest.approx(1 / math.e, rel=0.05)


def test_a_reach_on_the_globe_is_that_at_the_datas_latitude():
    model = cone(c=xm.Cone({"lon": 300.0, "lat": 50.0}), ndim=3)
    reach = scales.correlation_scales(model, 60)["length_lat"]
    # A step to the north, as a chord: across the polar axis, and along it.
    lag = {"lon": reach * math.sin(math.pi / 3), "lat": reach * math.cos(math.pi / 3)}
    assert model.correlation(lag) == pytest.approx(1 / math.e, rel=0.01)


def test_a_small_share_is_not_rounded_to_nothing():
    assert scales.of_cone(cone(), 400 * cone().variance).startswith("0.25% of the variance")


def test_long_memory_and_a_vertical_drift_are_named():
    assert scales.traits(cone()) == []
    assert scales.traits(cone(xm.GammaRate(3.5, 1.0))) == ["fades slowly (long memory)"]
    sinking = cone(ndim=3, advection={"z": -0.5})
    assert scales.traits(sinking) == ["drifts towards -z at 12 km/day"]


@pytest.mark.parametrize("path", FITS, ids=lambda path: path.stem)
def test_only_a_plain_fit_lists_its_parameters(path):
    fit = xm.open_fit(path)
    lines = fit.summary().splitlines()
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 100
    assert not re.search("converged|bound nothing", words(fit))
    listed = {line[2:].split(" ")[0] for line in lines} & set(fit.params.index)
    if fit._record.call.auto or len(fit.model.components) > 1:
        assert not listed
        assert "fit.params and fit.standard_errors" in words(fit)
    else:
        assert listed == set(fit.params.index)


@pytest.fixture(scope="module")
def warming():
    """Two kelvin a year, 6.5 less for each kilometre, and two covariates that do nothing."""
    random = np.random.default_rng(0)
    times = xr.date_range("2000", periods=120, freq="MS")
    data = xm.grid(time=times, x=np.arange(30.0)).mstou.simulate(
        xm.MSTOU(1, xm.FixedRate(2), xm.Cone(1), xm.GaussianBasis(0, 4), time_unit="month"), seed=1
    )
    data = data.drop_attrs(deep=False).assign_coords(
        height=("x", random.uniform(0, 2, 30), {"units": "km"}),
        idle=("time", random.normal(size=120)),
        vain=("time", random.normal(size=120)),
    )
    years = xr.DataArray(np.arange(120) / 12, dims="time")
    return (data + 2 * years - 6.5 * data["height"]).assign_attrs(units="K")


def test_the_main_slopes_are_named(warming):
    fit = warming.mstou.fit(mean=["idle", "vain", "trend", "height"], rate="fixed")
    said = re.search("the mean changes with (.*?) All are in fit.coefficients", words(fit))[1]
    found = re.findall(r"'(\w+)' by (\S+) \+- \S+ ([^;.]*)", said)
    assert len(found) == 3
    surest = {name: (float(value), unit) for name, value, unit in found[:2]}
    assert surest == {
        "trend": (pytest.approx(2, rel=0.03), "K year-1"),
        "height": (pytest.approx(-6.5, rel=0.03), "K km-1"),
    }


def test_an_automatic_fit_names_its_slopes_and_counts_in_decades(warming):
    fit = warming.mstou.fit(auto=True, covariates={"height": warming["height"]}, time_unit="decade")
    assert len(fit.summary().splitlines()) <= 30
    slopes = {
        name: float(value) for name, value in re.findall(r"'(\w+)' by (-?[\d.]+) ", words(fit))
    }
    assert slopes == pytest.approx({"trend": 2, "height": -6.5}, rel=0.03)
    assert re.search(r"it lasts \d+ days", words(fit))
    assert fit.model.time_unit == "decade"


def test_the_places_own_slopes_are_given_as_a_range(warming):
    faster_eastward = warming + xr.DataArray(np.arange(120) / 12, dims="time") * warming["x"] / 29
    fit = faster_eastward.assign_attrs(units="K").mstou.fit(mean=["place", "trend"], rate="fixed")
    said = re.search(r"'trend' by (\S+) K year-1 \((\S+) to (\S+) at 80% of the places", words(fit))
    assert list(map(float, said.groups())) == pytest.approx([2.5, 2.1, 2.9], abs=0.11)


def test_a_failure_to_converge_is_said():
    record = xm.open_fit(STORED / "fit_sum.nc")._record
    failed = dataclasses.replace(record, facts=dataclasses.replace(record.facts, converged=False))
    assert "converged NO" in words(xm.Fit(failed))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(("unit", "years"), [("decade", 10), ("centuries", 100)])
def test_decades_and_centuries_are_whole_calendar_years(unit, years, calendar):
    times = xr.date_range("1950", periods=400, freq="MS", calendar=calendar)
    model = xm.MSTOU(
        1, xm.FixedRate(0.5), xm.Cone(1.0), xm.GaussianBasis(0, 1, waves=2**10), time_unit="month"
    )
    data = xm.grid(time=times, x=np.arange(8.0)).mstou.simulate(model, seed=1)
    slope, yearly = (data.mstou.trend(time_unit=each)["slope"] for each in (unit, "year"))
    np.testing.assert_allclose(slope, years * yearly)

    fit, in_years = (data.mstou.fit(rate="fixed", time_unit=each) for each in (unit, "year"))
    assert fit.params["rate"] == pytest.approx(years * in_years.params["rate"], rel=1e-3)
    assert re.search("lasts [^,]*", words(fit))[0] == re.search("lasts [^,]*", words(in_years))[0]

    counted = xm.grid(time=np.arange(3) / 100, x=np.arange(4.0))
    fields = [
        counted.assign_coords(time=("time", counted["time"].values * size, {"units": name}))
        for name, size in ((unit, 1), ("year", years))
    ]
    np.testing.assert_allclose(*(grid.mstou.simulate(model, seed=1) for grid in fields))
