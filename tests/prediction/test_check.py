"""`check` passes a model's own fields, and names what was changed in others."""

import re

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.prediction.tolerances import STATISTICS

MODEL = cases.gaussian_model(1, 2**12, time_unit="d")
GRID = xm.grid(time=xr.date_range("2001-01-01", periods=1095), x=np.arange(12.0))
IS_SUMMER = GRID["time"].dt.season == "JJA"


def field(seed=0):
    return GRID.mstou.simulate(MODEL, seed=seed)


def failed(report):
    return set(report["statistic"].values[~report["passed"].values])


@pytest.mark.monte_carlo
def test_the_models_own_fields_pass():
    reports = [field(100 + seed).mstou.check(MODEL, seed=seed) for seed in range(30)]
    assert sum(bool(report["passed"].all()) for report in reports) >= 27


def test_a_gap_is_the_root_mean_square_in_quarters_of_a_deviation():
    data = field()
    warmer = data + 2 * data.std() * (IS_SUMMER & (data["x"] < 3))
    report = warmer.mstou.check(MODEL, seed=1)
    assert {"mean", "high quantile", "low quantile"} <= failed(report)
    mean = report.sel(statistic="mean")
    assert mean["difference"].sel(season="JJA")[:3].mean() == pytest.approx(8, rel=0.2)
    assert abs(mean["difference"].sel(season="DJF")).max() < 2
    assert mean["observed"] == pytest.approx((mean["difference"] ** 2).mean().item() ** 0.5)
    assert "local" in mean["remark"].item()


def floods(data):
    pulses = np.random.default_rng(0).exponential(size=data.shape) ** 3
    return data.copy(data=scipy.signal.lfilter([1], [1, -0.7], pulses, axis=0))


@pytest.mark.parametrize(
    ("change", "statistic"),
    [
        (lambda data: data.where(~IS_SUMMER, 2 * data), "spread"),
        (lambda data: data.rolling(time=9, min_periods=1).mean(), "hot spells"),
        (lambda data: data.where(~IS_SUMMER, data.rolling(time=9).mean()), "persistence"),
        (lambda data: data + data.std() * np.sin(GRID["time"].dt.year), "variance of long means"),
        (lambda data: 0.3 * data + data.isel(x=0, drop=True), "variance of the area mean"),
        (lambda data: data.rolling(x=5, min_periods=1).mean(), "roughness"),
        (floods, "skewness of changes"),
        (floods, "highest value"),
    ],
)
def test_a_change_is_named(change, statistic):
    assert statistic in failed(change(field()).mstou.check(MODEL, seed=1))


DECADES = xm.grid(time=xr.date_range("2001-01-01", periods=7305), x=np.arange(2.0))
SEESAW = np.cos(GRID["x"] * np.pi / 11)


def noise_like(array):
    return array.copy(data=np.random.default_rng(1).normal(size=array.shape))


def with_seesaw(data):
    return data + 1.5 * data.std() * SEESAW * noise_like(data.isel(x=0, drop=True))


def with_shared_summer_peaks(data):
    is_peak = IS_SUMMER & (GRID["time"].dt.day % 15 == 0)
    return data + 4 * data.std() * is_peak


def with_droughts(data):
    by_year = np.random.default_rng(1).normal(size=data["time"].dt.year.max().item() + 1)
    is_summer = data["time"].dt.season == "JJA"
    return data + 2 * data.std() * is_summer * by_year[data["time"].dt.year]


def shuffled(data):
    return data.copy(data=np.random.default_rng(1).permutation(data.values))


@pytest.mark.parametrize(
    ("grid", "change", "statistics"),
    [
        (GRID, with_seesaw, {"leading patterns", "distant correlations"}),
        (
            GRID,
            lambda data: 0.3 * data + data.isel(x=0, drop=True),
            {"shares of the patterns", "variance of regional means"},
        ),
        (
            GRID,
            lambda data: data + 2 * data.std() * np.sin(GRID["time"].dt.dayofyear / 3),
            {"autocorrelation"},
        ),
        (GRID, with_shared_summer_peaks, {"joint extremes"}),
        (DECADES, with_droughts, {"spread of seasonal totals"}),
        (DECADES, shuffled, {"yearly maxima of totals"}),
    ],
)
def test_a_missing_large_scale_is_named(grid, change, statistics):
    data = change(grid.mstou.simulate(MODEL, seed=0))
    assert statistics <= failed(data.mstou.check(MODEL, seed=1))


def test_rows_that_a_record_cannot_support_are_left_out():
    def names(data):
        return set(data.mstou.check(MODEL, members=5, seed=1)["statistic"].values)

    of_years = {"yearly maxima of totals", "spread of seasonal totals"}
    of_many = {"leading patterns", "shares of the patterns", "variance of regional means"}
    of_two = {"distant correlations", "joint extremes", "roughness", "variance of the area mean"}
    of_all = set(STATISTICS) - {"wet share", "dry spells", "wet spells"}
    long = DECADES.mstou.simulate(MODEL, seed=0)
    assert names(field()) == of_all - of_years
    assert names(long) == of_all - of_many
    assert names(long[:, :1]) == of_all - of_many - of_two
    assert not names(long[:300]) & of_years


@pytest.mark.parametrize("factor", [1, 2])
def test_nearly_constant_places_neither_raise_nor_hide_a_gap(factor):
    data = factor * field()
    with_traces, without = (
        data.where(GRID["x"] > 7, size * data).mstou.check(MODEL, seed=1) for size in (1e-6, np.nan)
    )
    assert with_traces["observed"].max() < 20
    local = {"statistic": ["mean", "spread", "high quantile", "highest value", "persistence"]}
    gaps = [report["observed"].sel(local) for report in (with_traces, without)]
    np.testing.assert_allclose(*gaps, atol=0.01)


def test_a_remark_advises_only_what_is_untried_and_can_act():
    everything = ("patterns=", "seasonal=True", "components=2", "marginal='local'")
    for statistic in STATISTICS.values():
        remark = statistic.remark(everything, patterns=10, has_seasons=True)
        assert remark
        assert not any(argument in remark for argument in everything)
    remark = STATISTICS["persistence"].remark
    assert all(word in remark((), 10, True) for word in ("patterns=10", "seasonal=True"))
    assert "seasonal=True" not in remark((), patterns=10, has_seasons=False)
    assert "patterns=" not in remark((), patterns=1, has_seasons=False)


@pytest.mark.parametrize(
    ("days", "places", "expected"),
    [
        (1095, 4, {"patterns": 3, "seasonal": True}),
        (400, 12, {"patterns": 10}),
        (29, 12, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
def test_fit_accepts_what_a_remark_advises(days, places, expected):
    data = field()[:days, :places]
    alike = data[:, 0].drop_vars("x") + 0.1 * data
    remarks = alike.mstou.check(MODEL, seed=1, members=5)["remark"].values
    advised = dict(re.findall(r"(patterns|seasonal)=(\w+)", " ".join(remarks)))
    assert any(remarks)
    assert advised == {name: str(value) for name, value in expected.items()}
    alike.mstou.fit(**expected)


def test_a_certain_gap_that_is_too_small_to_matter_passes():
    wide = xm.grid(time=np.arange(8000.0), x=np.arange(12.0))
    data = wide.mstou.simulate(cases.gaussian_model(1, 2**14), seed=0)
    spread = (
        (1.12 * data).mstou.check(cases.gaussian_model(1, 2**14), seed=1).sel(statistic="spread")
    )
    assert spread["upper"] < spread["observed"] < 1
    assert spread["passed"]


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
def test_rain_gets_rows_on_its_spells_in_any_unit():
    rain = np.maximum(field(), 0).assign_attrs(units="mm")
    fit = rain.mstou.fit(marginal="empirical")
    report = rain.mstou.check(fit, seed=1)
    assert {"wet share", "dry spells", "wet spells"} <= set(report["statistic"].values)
    in_metres = (rain / 1000).assign_attrs(units="m").mstou.check(fit, seed=1)
    xr.testing.assert_allclose(in_metres["observed"], report["observed"])
    in_blocks = rain.where(GRID["time"].dt.day > 15, 0)
    assert {"wet share", "dry spells"} <= failed(in_blocks.mstou.check(fit, seed=1))


def test_chunks_and_order_change_nothing_and_the_report_is_stored_and_drawn(tmp_path):
    data = floods(field()).where(np.random.default_rng(0).random(GRID.shape) > 0.1)
    report = data.mstou.check(MODEL, members=5, seed=1)
    lazy = data[::-1].T.chunk(time=200, x=5).mstou.check(MODEL, members=5, seed=1)
    xr.testing.assert_allclose(lazy, report, rtol=0.05, atol=0.05)
    report.to_netcdf(tmp_path / "report.nc")
    figure = xm.plot.check(xr.load_dataset(tmp_path / "report.nc"))
    names = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert names == list(report["statistic"].values)
    assert figure.axes[1].get_title().split(",")[0] in failed(report)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: data.mstou.check(MODEL, members=2), "at least 5"),
        (lambda data: data[:5].mstou.check(MODEL), "20 values or more"),
        (lambda data: data.expand_dims(run=2).mstou.check(MODEL), "one record"),
        (xm.plot.check, "result of data.mstou.check"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(field())
