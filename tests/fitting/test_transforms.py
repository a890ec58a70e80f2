"""Fields with a known mean, scale and distribution give them back."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm
from tests import cases

MODEL = cases.gaussian_model(2, alpha=7.0, beta=8.0, c=2.0, time_unit="d", space_unit="km")
KM = {"units": "km"}


def template(days=1095, start="2001-01-01", x=None, calendar="standard"):
    time = xr.date_range(start, periods=days, calendar=calendar)
    grid = xm.grid(time=time, x=np.arange(12.0) if x is None else x, y=np.arange(10.0))
    return grid.assign_coords({name: grid[name].assign_attrs(KM) for name in "xy"})


def mean_and_scale(grid):
    year = 2 * np.pi * grid["time"].dt.dayofyear / grid["time"].dt.days_in_year
    mean = 280 + 3 * np.sin(grid["x"] / 3) + (4 + grid["y"] / 5) * np.cos(year)
    return mean, 1 + grid["x"] / 10 + 0 * year


def temperature(grid, seed=1):
    mean, scale = mean_and_scale(grid)
    return (grid.mstou.simulate(MODEL, seed=seed) * scale + mean).assign_attrs(units="K")


def rain(grid):
    return (np.maximum(grid.mstou.simulate(MODEL, seed=2) - 0.8, 0) ** 2).assign_attrs(units="mm")


@pytest.fixture(scope="module")
def data():
    return temperature(template())


@pytest.fixture(scope="module")
def fit(data):
    return data.mstou.fit(auto=True)


def assert_has_the_true_correlation(fit, days=1095, seed=1):
    """That of a plain fit to the field underneath, which has the same sampling error."""
    plain = template(days).mstou.simulate(MODEL, seed=seed).mstou.fit().model
    for lag in ((1, 0), (4, 0), (0, 1), (0, 3)):
        assert fit.model.correlation(*lag) == pytest.approx(plain.correlation(*lag), abs=0.025)


def test_auto_finds_the_terms_and_gives_the_call_that_repeats_it(data, fit):
    summary = " ".join(fit.summary().split())
    call = summary.split("same as ")[1]
    assert call == "data.mstou.fit(mean=['place', 'year'], scale=['place'], marginal='empirical')"
    assert "'year' in the mean: it explains" in summary
    np.testing.assert_allclose(eval(call).params, fit.params, rtol=1e-3)
    assert_has_the_true_correlation(fit)


def test_anomalies_are_the_field_underneath(data, fit, nothing_computes):
    found = fit.anomalies(data)
    assert float((found - template().mstou.simulate(MODEL, seed=1)).std()) < 0.15
    with nothing_computes():
        lazy = fit.anomalies(data.chunk(time=200, x=5))
    xr.testing.assert_allclose(lazy, found)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_later_times_and_new_places_get_the_mean_and_scale(fit, calendar, nothing_computes):
    grid = template(360, "2011-01-01", np.arange(0.5, 11), calendar)
    with nothing_computes():
        lazy = grid.chunk(time=100, x=4).mstou.simulate(fit, seed=3, members=4)
    mean, scale = mean_and_scale(grid)
    standardised = ((lazy - mean) / scale).compute()
    assert abs(standardised.groupby("time.season").mean(...)).max() < 0.2
    np.testing.assert_allclose(standardised.std(["member", "time", "y"]), 1, rtol=0.1)
    xr.testing.assert_allclose(lazy, grid.mstou.simulate(fit, seed=3, members=4), atol=0.02)
    assert lazy.attrs["units"] == "K"


def test_gaps_masks_and_constant_places(data):
    spoilt = data.where(np.random.default_rng(0).random(data.shape) > 0.3)
    spoilt[:, :3, :3], spoilt[:, -1, -1] = np.nan, 271.35
    fit = spoilt.mstou.fit(mean=["place", "year"], scale=["place"], marginal="normal")
    assert_has_the_true_correlation(fit)
    assert "1 places never vary" in fit.summary()
    np.testing.assert_allclose(spoilt.mstou.simulate(fit, seed=1)[:, -1, -1], 271.35)


def test_a_trend_and_a_covariate_come_back():
    grid = template(400)
    grid = grid.assign_coords(height=(grid["x"] * grid["y"]) % 7)
    truth = 0.5 * grid["height"] + 0.01 * xr.DataArray(np.arange(400), dims="time")
    fit = (grid.mstou.simulate(MODEL, seed=1) + truth).mstou.fit(mean=["trend", "height"])
    assert abs(fit.anomalies(grid.copy(data=truth.transpose(*grid.dims)))).max() < 0.3
    assert_has_the_true_correlation(fit, days=400)


def test_rain_keeps_its_atom_and_the_fit_sees_through_it():
    data = rain(template())
    fit = data.mstou.fit(marginal="empirical")
    assert_has_the_true_correlation(fit, seed=2)
    ensemble = data.mstou.simulate(fit, seed=1, members=16)
    assert ensemble.min() == 0
    assert ensemble.max() > data.max()
    dry = (ensemble == 0).mean(data.dims)
    assert abs(dry.mean() - (data == 0).mean()) < 3 * dry.std(ddof=1) / len(dry) ** 0.5


def test_a_seasonal_share_stays_within_its_bounds():
    grid = template()
    season = np.cos(2 * np.pi * grid["time"].dt.dayofyear / 365.25)
    ice = (0.3 * grid.mstou.simulate(MODEL, seed=4) + 0.8 * season + grid["y"] / 10).clip(0, 1)
    ensemble = ice.mstou.simulate(ice.mstou.fit(auto=True), seed=1, members=4)
    assert (ensemble.min(), ensemble.max()) == (0, 1)
    found, true = (v.groupby("time.season").mean({*v.dims} - {"y"}) for v in (ensemble, ice))
    xr.testing.assert_allclose(found, true, atol=0.04)


def test_a_plain_field_gets_nothing_but_the_marginal():
    fields = template(400).mstou.simulate(MODEL, seed=5, members=5)
    summaries = [field.mstou.fit(auto=True).summary() for field in fields]
    assert sum(text.endswith("fit(marginal='empirical')") for text in summaries) >= 4


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("nugget", {"nugget": 0.3}),
        ("advection", {"advection": {"x": 2.0, "y": -1.0}}),
        ("anisotropy", {"ambit": xm.Cone({"x": 3.0, "y": 1.0})}),
        ("footprint", {"footprint": xm.Footprint(0.8, 0.5)}),
    ],
)
def test_auto_adds_the_one_extension_that_is_there(name, change):
    model = cases.gaussian_model(2, alpha=7.0, beta=12.0, c=1.5, **change)
    fit = cases.grid(300, 30, 30, step=1.0).mstou.simulate(model, seed=1).mstou.fit(auto=True)
    assert fit.summary().endswith(f"fit({name}=True, marginal='empirical')")


def test_chunked_data_are_read_at_most_four_times(data, fit):
    reads = []

    def counted(block):
        reads.append(block.size)
        return block

    lazy = data.chunk(time=300)
    lazy = lazy.copy(data=lazy.data.map_blocks(counted, meta=np.empty((0, 0, 0))))
    np.testing.assert_allclose(lazy.mstou.fit(auto=True).params, fit.params, rtol=1e-3)
    assert data.size <= sum(reads) <= 4 * data.size


def test_a_saved_fit_simulates_plots_and_bootstraps_alike(data, fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    opened, later = xm.open_fit(tmp_path / "fit.nc"), template(20, "2020-06-01", [0.5, 3.3])
    assert opened.summary() == fit.summary()
    assert later.mstou.simulate(opened, seed=1).identical(later.mstou.simulate(fit, seed=1))
    pd.testing.assert_frame_equal(*(f.conf_int(0.5, replicates=3) for f in (opened, fit)))
    titles = {ax.get_title() for ax in opened.plot(replicates=2)}
    assert {"observed", "simulated", "distribution", "at one place"} <= titles
    plt.close("all")


def test_a_plain_fit_names_auto_and_the_fixed_pattern():
    grid = template(300)
    pattern = 3 * np.random.default_rng(0).standard_normal(grid.shape[1:])
    with pytest.warns(xm.XmstouWarning) as caught:
        (grid.mstou.simulate(MODEL, seed=1) + pattern).mstou.fit()
    assert any("Try auto=True, or 'place' in mean=: a fixed" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": ["yaer"]}, "yaer"),
        ({"mean": ["day"]}, "day"),
        ({"marginal": "gamma"}, "marginal"),
        ({"auto": True, "moments": "raw"}, "default moments"),
    ],
)
def test_bad_options_are_refused_unread(data, options, message, nothing_computes):
    with nothing_computes(), pytest.raises(ValueError, match=message):
        data.chunk().mstou.fit(**options)


def test_data_in_another_unit_are_refused(data, fit):
    with pytest.raises(ValueError, match="the fit is in 'K'"):
        data.assign_attrs(units="degC").mstou.krige(fit)
