"""`check` of a joint fit has rows for each variable and each pair."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.prediction import statistics

YEARS = 6
TIMES = xr.date_range("2001-01-01", periods=365 * YEARS, calendar="noleap", use_cftime=True)
GRID = xm.grid(time=TIMES, x=np.arange(6.0))
PAIRS = ["rain and tmax", "rain and wind", "tmax and wind"]
OPTIONS = {"marginal": {"rain": "local", "tmax": "normal", "wind": "normal"}, "progress": False}


def factors():
    model = cases.gaussian_model(1, 2**10, time_unit="d")
    fields = GRID.mstou.simulate(model, seed=0, members=3)
    return [each.drop_vars("member").drop_attrs(deep=False) for each in fields / fields.std()]


@pytest.fixture(scope="module")
def fit():
    a, b, c = (each - each.mean() for each in factors())
    data = {"rain": (0.6 * a + 0.8 * b).clip(min=0), "tmax": a, "wind": 0.8 * c - 0.6 * a}
    return xr.Dataset(data).mstou.fit(**OPTIONS)


@pytest.fixture(scope="module")
def weather(fit):
    return GRID.mstou.simulate(fit, seed=100)


@pytest.fixture(scope="module")
def report(fit, weather):
    return weather.mstou.check(fit, seed=1)


def failed(report):
    return set(report["statistic"].values[~report["passed"].values])


def owners(report):
    return list(dict.fromkeys(report["variable"].values))


def test_there_are_rows_for_each_variable_and_each_pair(report):
    assert owners(report) == ["rain", "tmax", "wind", *PAIRS]
    assert report.indexes["statistic"].is_unique
    assert report["passed"].all()
    of_tmax = report.where(report["variable"] == "tmax", drop=True)
    assert of_tmax["statistic"].values[0] == "tmax: mean"
    assert report["variable"].sel(statistic="rain and tmax: correlation") == "rain and tmax"


@pytest.mark.monte_carlo
def test_the_fits_own_fields_pass(fit):
    fields = (GRID.mstou.simulate(fit, seed=200 + seed) for seed in range(20))
    reports = [each.mstou.check(fit, seed=seed) for seed, each in enumerate(fields)]
    assert sum(bool(report["passed"].all()) for report in reports) >= 18


@pytest.mark.parametrize(
    "change",
    [
        lambda tmax: tmax.roll(time=2 * 365),
        lambda tmax: 2 * tmax.mean("time") - tmax,
    ],
    ids=["other years", "other sign"],
)
def test_a_broken_dependence_fails_only_its_pairs(fit, weather, change):
    report = weather.assign(tmax=change(weather["tmax"])).mstou.check(fit, seed=1)
    assert failed(report) == {
        f"{pair}: {name}"
        for pair in ("rain and tmax", "tmax and wind")
        for name in ("correlation", "compound extremes")
    }
    assert ((report["remark"] == "") == report["passed"]).all()
    assert "auto=True" in report["remark"].sel(statistic="rain and tmax: correlation").item()


def test_a_subset_meets_the_same_members(fit, weather, report):
    subset = weather[["wind", "tmax"]].transpose().chunk(time=500).mstou.check(fit, seed=1)
    assert owners(subset) == ["tmax", "wind", "tmax and wind"]
    same = report.sel(statistic=subset["statistic"])
    xr.testing.assert_allclose(subset["difference"], same["difference"])


def test_each_row_has_the_places_of_its_variables(fit, weather):
    x = weather["x"]
    stations = {"rain": x < 2, "tmax": x < 5, "wind": (x > 2) & (x < 5)}
    report = weather.where(xr.Dataset(stations)).mstou.check(fit, seed=1)
    assert owners(report) == ["rain", "tmax", "wind", "rain and tmax", "tmax and wind"]
    assert report["passed"].all()
    is_shown = report["difference"].notnull().all("season")
    assert list(report["x"][is_shown.sel(statistic="tmax: mean")]) == [0, 1, 2, 3, 4]
    assert list(report["x"][is_shown.sel(statistic="tmax and wind: correlation")]) == [3, 4]


def test_variables_of_different_years_have_no_pair(fit, weather):
    is_early = weather["time"].dt.year < 2004
    apart = weather[["tmax", "wind"]].where(xr.Dataset({"tmax": is_early, "wind": ~is_early}))
    assert owners(apart.mstou.check(fit, seed=1, members=5)) == ["tmax", "wind"]


def test_an_order_is_kept_in_the_units_of_the_data():
    a, b, _ = factors()
    data = xr.Dataset({"tmin": a, "tmax": a + np.exp(b / 3)})
    for each in data.values():
        each.attrs["units"] = "degC"
    fit = data.mstou.fit(marginal="normal", progress=False)
    assert "tmin is at most tmax" in fit.summary()
    mixed = data.assign(tmin=(data["tmin"] + 273.15).assign_attrs(units="K"))
    gaps = [each.mstou.check(fit, seed=1, members=5)["observed"] for each in (data, mixed)]
    xr.testing.assert_allclose(*gaps, rtol=1e-3)


def test_the_statistics_of_a_pair_have_their_known_values():
    """The second series is half the first of the step before, and a part of its own."""
    first, own = np.random.default_rng(0).normal(size=(2, 200_000, 1))
    second = 0.5 * np.roll(first, 1) + 0.75**0.5 * own
    frames = np.zeros(len(first), int)
    layout = statistics.RecordLayout(frames, frames, nearest=None, atom=None)
    spread = np.ones((1, 1))
    lagged = statistics.of_pair([first, second], [layout, layout], spread)
    np.testing.assert_allclose(lagged["correlation"].ravel(), [0, 0, 0.5], atol=0.01)

    def share(correlation, limit):
        """The chance that one normal value is below a limit, when another is in its low tenth."""
        law = scipy.stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
        return law.cdf([limit, low]) / 0.1

    low = scipy.stats.norm.ppf(0.1)
    rain = np.roll(first, 1).clip(min=0)
    found = statistics.of_pair([rain, second], [layout._replace(atom=0.0), layout], spread)
    expected = [share(0.5, 0), share(-0.5, 0), share(-0.5, low), share(0.5, low)]
    np.testing.assert_allclose(found["compound extremes"].ravel(), expected, atol=0.015)


def test_a_stored_report_gets_a_panel_for_each_variable_and_for_the_pairs(fit, weather, tmp_path):
    report = weather.assign(wind=-weather["wind"]).mstou.check(fit, seed=1, members=5)
    report.to_netcdf(tmp_path / "report.nc")
    axes = xm.plot.check(xr.load_dataset(tmp_path / "report.nc")).axes
    assert [ax.get_title() for ax in axes[:4]] == ["rain", "tmax", "wind", "pairs of variables"]
    assert axes[1].get_yticklabels()[0].get_text() == "mean"
    assert axes[3].get_yticklabels()[0].get_text() == "rain and tmax: correlation"
    assert axes[4].get_title().split(",")[0] in failed(report)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda data: data["tmax"], TypeError, "takes a Dataset"),
        (lambda data: data.rename(wind="gust"), ValueError, "not \\['gust'\\]"),
        (lambda data: data.assign(wind=data["wind"] * np.nan), ValueError, "'wind': .*20 values"),
        (lambda data: data.assign(wind=data["wind"] * 0), ValueError, "'wind': .*never vary"),
        (lambda data: data.expand_dims(run=2), ValueError, "one record"),
    ],
)
def test_bad_requests_are_refused(fit, weather, change, error, message):
    with pytest.raises(error, match=message):
        change(weather).mstou.check(fit, members=5)


def test_data_in_another_unit_pass_under_a_fit_without_a_transform():
    model = xm.MSTOU(1, xm.FixedRate(0.5), xm.Cone(1.0), xm.GaussianBasis(0, 1))
    field = xm.grid(time=np.arange(300.0), x=np.arange(20.0)).mstou.simulate(model, seed=1)
    field = field.drop_attrs(deep=False).assign_attrs(units="degC")
    fit = field.mstou.fit()
    in_kelvin = (field + 273.15).assign_attrs(units="K")
    reports = [each.mstou.check(fit, members=5, seed=2) for each in (field, in_kelvin)]
    xr.testing.assert_allclose(reports[0]["observed"], reports[1]["observed"], atol=1e-3)
