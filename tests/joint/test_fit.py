"""Whether a joint fit finds a planted dependence, and leaves each variable as it is."""

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases
from tests.joint import planted
from tests.joint.planted import correlation, near
from tests.patterns.planted import days, grid, positions, stationary, stations
from xmstou.patterns import factors


def members_of(data, count=6, **options):
    fit = planted.fitted(data, **options)
    return data.mstou.simulate(fit, members=count, seed=1, progress=False)


@pytest.mark.parametrize("lag", [0, 1, -3])
@pytest.mark.parametrize("options", [{}, {"auto": True}], ids=["plain", "auto"])
def test_one_variable_may_lead_another(lag, options):
    data = planted.pair(stations(days(500), count=10), correlation=-0.7, lag=lag)
    members = members_of(data, **options)
    assert correlation(members["a"], members["b"], lag) == near(-0.7, abs=0.04)
    assert correlation(members["a"], members["b"], lag + 4) > -0.2


def test_series_at_one_place_lead_each_other():
    noise = np.random.default_rng(0).normal(size=(2, 3000))
    a = xr.DataArray(noise[0], {"time": days(3000)})
    b = 0.6 * a.roll(time=1) + 0.5 * a + 0.62 * noise[1]
    members = members_of(xr.Dataset({"a": a, "b": b}), auto=True)
    found = [correlation(members["a"], members["b"], lag) for lag in (-1, 0, 1)]
    np.testing.assert_allclose(found, [0, 0.5, 0.6], atol=0.05)


@pytest.mark.parametrize("patterns", [0, 2])
def test_the_dependence_changes_with_the_season_and_the_place(patterns):
    template = stations(days(6 * 365), count=10)
    in_year = np.cos(2 * np.pi * (template["time"].dt.dayofyear - 15) / 365)
    is_east = template["x"] > template["x"].median()
    a = stationary(template, seed=1)
    b = planted.tied(a, stationary(template, seed=2), 0.4 * in_year + 0.6 * is_east - 0.3)
    data = xr.Dataset({"a": a, "b": b})
    members = members_of(data, auto=True, patterns=patterns)
    for season in ("DJF", "JJA"):
        for side in (is_east, ~is_east):
            where = (template["time"].dt.season == season) & side
            found, observed = (
                correlation(each["a"].where(where), each["b"]) for each in (members, data)
            )
            assert found == near(observed, abs=0.08)


def test_independent_variables_stay_so():
    data = planted.pair(grid(days(400)), correlation=0.0)
    members = members_of(data, auto=True)
    by_place = correlation(members["a"], members["b"], dim=["member", "time"])
    assert by_place.mean() == near(correlation(data["a"], data["b"]), abs=0.04)
    assert by_place.std() < 0.04


@pytest.mark.parametrize("patterns", [0, 3])
def test_wet_days_are_as_much_cooler_as_in_the_data(patterns):
    data = planted.weather(stations(days(800), count=10))
    members = members_of(data, marginal="empirical", patterns=patterns)

    def cooling(each):
        return (
            each["tmax"].where(each["rain"] == 0).mean()
            - each["tmax"].where(each["rain"] > 0).mean()
        )

    assert cooling(members) == near(cooling(data), rel=0.1)
    assert (members["rain"] == 0).mean() == near((data["rain"] == 0).mean(), abs=0.02)


def test_a_smooth_and_a_rough_variable_each_keep_their_roughness_and_memory():
    template = grid(np.arange(1500.0), 6, 6)
    smooth = stationary(template, points=positions(template) / 8).rolling(time=9).mean()[8:]
    smooth = smooth / smooth.std()
    data = xr.Dataset(
        {"rough": planted.tied(smooth, planted.white(smooth, 1), 0.75), "smooth": smooth}
    )
    fit = planted.fitted(data, auto=True, patterns=0)
    together = data.mstou.simulate(fit, members=4, seed=1)
    for name in data:
        alone = data[name].mstou.simulate(fit[name], members=4, seed=1)
        for dim in ("time", "x"):
            assert together[name].diff(dim).std() == near(alone.diff(dim).std(), rel=0.1)
    assert correlation(together["rough"], together["smooth"]) == near(0.75, abs=0.05)


def test_each_variable_has_the_fit_that_it_has_alone():
    data = planted.weather(stations(days(200), count=8))
    fit = planted.fitted(data, marginal={"rain": "empirical"}, mean={"tmax": ["place"]})
    assert list(fit) == ["rain", "tmax", "tmin"]
    alone = planted.fitted(data["tmax"], marginal="normal", mean=["place"])
    assert isinstance(fit["tmax"], xm.Fit)
    assert fit["tmax"].summary() == alone.summary()
    assert "exactly 0" in fit["rain"].summary()


def test_each_variable_takes_the_covariates_that_help_it():
    data = planted.pair(stations(days(150), count=30))
    height = data["x"].copy(data=np.random.default_rng(0).uniform(0, 900, 30)).drop_attrs()
    data = data.assign(b=data["b"] - 0.02 * height)
    fit = planted.fitted(data, auto=True, covariates={"height": height})
    assert "height" not in fit["a"].coefficients
    members = data.mstou.simulate(fit, covariates={"height": height}, seed=1)
    assert xr.corr(members["b"].mean("time"), height) < -0.95


@pytest.mark.parametrize("auto", [False, True])
def test_two_networks_without_a_common_station_still_help_each_other(auto):
    data = planted.pair(stations(days(300), count=80), correlation=0.8)
    is_first = xr.DataArray(np.arange(80) % 2 == 0, dims="station")
    given = xr.Dataset({"a": data["a"].where(is_first), "b": data["b"].where(~is_first)})
    fit = planted.fitted(given, auto=auto)
    assert "seldom observed at the same point" in " ".join(fit.summary().split())
    members = given.mstou.simulate(fit, members=3, seed=1)
    assert 0.5 < correlation(members["a"], members["b"]) < 0.85
    errors = [
        (kriged["estimate"] - data["b"]).std()
        for kriged in (given.mstou.krige(fit)["b"], given["b"].mstou.krige(fit["b"]))
    ]
    assert errors[0] < 0.95 * errors[1]


def test_records_that_overlap_only_in_part():
    data = planted.pair(stations(days(900), count=8))
    steps = xr.DataArray(np.arange(900), dims="time")
    given = xr.Dataset({"a": data["a"].where(steps < 600), "b": data["b"].where(steps > 300)})
    members = members_of(given, patterns=2)
    assert correlation(members["a"], members["b"]) == near(0.7, abs=0.06)
    assert members["b"].std() == near(3, rel=0.08)


@pytest.mark.parametrize(
    "options", [{}, {"marginal": "empirical", "patterns": 2}], ids=["plain", "patterns"]
)
def test_chunked_data_give_the_same_fit(options):
    data = planted.weather(grid(days(120), 4, 4))[["tmax", "tmin"]]
    data["tmax"][30:40, 1] = np.nan
    eager, lazy = (members_of(each, 1, **options) for each in (data, data.chunk(time=50, x=3)))
    xr.testing.assert_allclose(eager, lazy.compute(), atol=0.05)


def test_the_rotation_finds_the_sources():
    sources = np.array([[0.8, 0.6], [0.9, -(0.19**0.5)]])
    variograms = np.array([sources @ np.diag(each) @ sources.T for each in ([0.1, 1], [0.5, 1])])
    root = np.linalg.cholesky(sources @ sources.T)
    found = root @ factors._best_rotation(root, variograms, np.ones((2, 2), bool))
    np.testing.assert_allclose(np.sort(abs(found)), np.sort(abs(sources)), atol=1e-6)
    apart = factors._best_rotation(root, variograms, np.eye(2, dtype=bool))
    np.testing.assert_array_equal(apart, np.eye(2))


def test_real_pressure_stays_smooth_beside_the_wind_in_any_order():
    data = xr.Dataset({name: cases.real("medwind_ecmwf", name) for name in ("u", "pressure")})
    members = members_of(data, count=3, auto=True)
    for name in data:
        assert members[name].diff("lon").std() == near(data[name].diff("lon").std(), rel=0.3)


def test_an_angle_and_a_fraction_have_no_order():
    data = planted.pair(stations(days(60), count=5))
    data = data.assign(
        a=data["a"].assign_attrs(units="1"), b=(90 * data["b"]).assign_attrs(units="degree")
    )
    assert "at most" not in planted.fitted(data).summary()
