"""Fields with a known mean, scale and distribution give them back."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.fitting.options import Options

# The correlation halves in under a day and in 1.5 km, so a small grid has many independent values.
MODEL = cases.gaussian_model(2, alpha=9.0, beta=6.0, c=1.5, time_unit="d", space_unit="km")
KM = {"units": "km"}


def template(days=1095, start="2001-01-01", x=None, calendar="standard"):
    time = xr.date_range(start, periods=days, calendar=calendar)
    grid = xm.grid(time=time, x=np.arange(12.0) if x is None else x, y=np.arange(10.0))
    return grid.assign_coords({name: grid[name].assign_attrs(KM) for name in "xy"})


def mean_and_scale(grid):
    year = 2 * np.pi * grid["time"].dt.dayofyear / grid["time"].dt.days_in_year
    mean = 280 + 3 * np.sin(grid["x"] / 3) + (4 + grid["y"] / 5) * np.cos(year)
    return mean, 1 + grid["x"] / 10 + 0 * year


def rain(field):
    return (np.maximum(field - 0.8, 0) ** 2).assign_attrs(units="mm")


def deviation_of_the_mean(grid):
    """That of the field's mean over a grid with steps of 1, from the covariance of all pairs."""
    sizes = [grid.sizes[dim] for dim in ("time", "x", "y")]
    lags = np.meshgrid(*[np.arange(1 - size, size) for size in sizes], indexing="ij")
    pairs = np.prod([size - abs(lag) for size, lag in zip(sizes, lags, strict=True)], axis=0)
    covariance = MODEL.covariance(np.hypot(lags[1], lags[2]), lags[0])
    return np.sqrt((pairs * covariance).sum()) / grid.size


@pytest.fixture(scope="module")
def underneath():
    return template().mstou.simulate(MODEL, seed=1)


@pytest.fixture(scope="module")
def data(underneath):
    mean, scale = mean_and_scale(underneath)
    return (underneath * scale + mean).assign_attrs(units="K")


@pytest.fixture(scope="module")
def fit(data):
    return data.mstou.fit(auto=True)


def assert_has_the_correlation_of(underneath, fit):
    """That of a plain fit to the field underneath, which shares most of the sampling error."""
    plain = underneath.mstou.fit().model
    for lag in ((1, 0), (3, 0), (0, 1), (0, 3)):
        assert fit.model.correlation(*lag) == pytest.approx(plain.correlation(*lag), abs=0.025)


def test_auto_finds_the_terms_and_an_explicit_call_repeats_it(underneath, data, fit):
    chosen = {"mean": ["place", "year"], "scale": ["place"], "marginal": "local"}
    chosen["moments"] = "multiscale"
    assert fit._record.options == Options(**chosen)
    assert fit._record.process.transform.mean.terms.harmonics == {"year": 1}
    np.testing.assert_allclose(data.mstou.fit(**chosen).params, fit.params, rtol=1e-3)
    assert_has_the_correlation_of(underneath, fit)


def test_anomalies_are_the_field_underneath(underneath, data, fit, nothing_computes):
    anomalies = fit.anomalies(data)
    # Each place has four estimates, and none is less certain than its level. Their errors are
    # shared between places, which leaves few degrees of freedom.
    level_error = deviation_of_the_mean(data[:, :1, :1])
    independent_places = (level_error / deviation_of_the_mean(data)) ** 2
    chi_squared = scipy.stats.chi2(4 * independent_places).isf(1e-3)
    largest = level_error * np.sqrt(chi_squared / independent_places)
    assert float((anomalies - underneath).std()) < largest
    with nothing_computes():
        lazy = fit.anomalies(data.chunk(time=200, x=5))
    xr.testing.assert_allclose(lazy, anomalies)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_later_times_and_new_places_get_the_mean_and_scale(fit, calendar, nothing_computes):
    grid = template(360, "2011-01-01", np.arange(0.5, 11), calendar)
    with nothing_computes():
        lazy = grid.chunk(time=100, x=4).mstou.simulate(fit, seed=3, members=4)
    mean, scale = mean_and_scale(grid)
    standardised = ((lazy - mean) / scale).compute()
    # The same seed gives the field underneath, so only the fit's own sampling error is left.
    # It saw each season for 270 days.
    field = grid.mstou.simulate(fit.model, seed=3, members=4)
    bias = (standardised - field).groupby("time.season").mean(...)
    assert abs(bias).max() < 4 * deviation_of_the_mean(template(270))
    others = ["member", "time", "y"]
    np.testing.assert_allclose(standardised.std(others), field.std(others), rtol=0.1)
    xr.testing.assert_allclose(lazy, grid.mstou.simulate(fit, seed=3, members=4), atol=0.02)
    assert lazy.attrs["units"] == "K"


def test_gaps_masks_and_constant_places(underneath, data):
    spoilt = data.where(np.random.default_rng(0).random(data.shape) > 0.3)
    spoilt[:, :3, :3] = np.nan
    spoilt[:, -1, -1] = 271.35
    fit = spoilt.mstou.fit(mean=["place", "year"], scale=["place"], marginal="normal")
    assert_has_the_correlation_of(underneath.where(spoilt == data), fit)
    assert "1 places never vary" in fit.summary()
    np.testing.assert_allclose(spoilt.mstou.simulate(fit, seed=1)[:, -1, -1], 271.35)


def test_a_trend_and_a_covariate_come_back():
    grid = template(400)
    grid = grid.assign_coords(height=(grid["x"] * grid["y"]) % 7)
    days = xr.DataArray(np.arange(400), dims="time")
    truth = 0.5 * grid["height"] + 0.01 * days
    field = grid.mstou.simulate(MODEL, seed=1)
    fit = (field + truth).mstou.fit(mean=["trend", "height"])
    # The estimates are off by just that part of the field which looks like the terms.
    terms = xr.broadcast(xr.ones_like(field), days, field["height"])
    design = np.column_stack([term.values.ravel() for term in terms])
    lookalike = design @ np.linalg.lstsq(design, field.values.ravel())[0]
    left = fit.anomalies(grid.copy(data=truth.transpose(*grid.dims))).values.ravel()
    np.testing.assert_allclose(
        left, -lookalike / np.std(field.values.ravel() - lookalike), atol=1e-8
    )
    assert_has_the_correlation_of(field, fit)


def test_the_fit_sees_through_the_atom_of_rain():
    # Four values in five are dry, so the two fits share less of their error and need more data.
    field = template(x=np.arange(120.0)).mstou.simulate(MODEL, seed=2)
    assert_has_the_correlation_of(field, rain(field).mstou.fit(marginal="empirical"))


@pytest.mark.filterwarnings("ignore:No target has a datum")
def test_rain_keeps_its_atom_and_can_pass_its_record(underneath):
    data = rain(underneath)
    fit = data.mstou.fit(marginal="empirical")
    simulated = data.mstou.simulate(fit, seed=2)
    assert simulated.min() == 0
    threshold = scipy.stats.norm.ppf((data == 0).mean())
    is_dry = data.mstou.simulate(fit.model, seed=2) < threshold
    # The centre of the scores is fitted too, which moves the threshold a little.
    assert ((simulated == 0) != is_dry).mean() < 1e-3

    unobserved = data[:1] * np.nan
    assert (unobserved.mstou.krige(fit, quantiles=[1 - 1e-11])["quantiles"] > data.max()).all()


# Clipped at both ends for much of the year, this field's misfit is near the 10% called poor.
@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_a_seasonal_share_stays_within_its_bounds():
    grid = template()
    season = np.cos(2 * np.pi * grid["time"].dt.dayofyear / 365.25)
    slow = cases.gaussian_model(2, alpha=7.0, beta=8.0, c=2.0, time_unit="d", space_unit="km")
    ice = (0.3 * grid.mstou.simulate(slow, seed=4) + 0.8 * season + grid["y"] / 10).clip(0, 1)
    ensemble = ice.mstou.simulate(ice.mstou.fit(auto=True), seed=1, members=4)
    assert (ensemble.min(), ensemble.max()) == (0, 1)
    simulated = ensemble.groupby("time.season").mean(["member", "time", "x"])
    observed = ice.groupby("time.season").mean(["time", "x"])
    xr.testing.assert_allclose(simulated, observed, atol=0.04)


@pytest.mark.monte_carlo
def test_a_plain_field_gets_nothing_but_the_marginal():
    fields = template(400).mstou.simulate(MODEL, seed=5, members=5)
    fits = [field.mstou.fit(auto=True) for field in fields]
    plain = [fit for fit in fits if "adjusted locally" not in " ".join(fit.summary().split())]
    plainest = Options(marginal="local", moments="multiscale")
    assert sum(fit._record.options == plainest for fit in plain) >= 4


@pytest.mark.monte_carlo
def test_auto_adds_the_extension_that_is_there_and_seldom_another():
    extensions = {
        "nugget": {"nugget": 0.3},
        "advection": {"advection": {"x": 2.0, "y": -1.0}},
        "anisotropy": {"ambit": xm.Cone({"x": 3.0, "y": 1.0})},
        "footprint": {"footprint": xm.Footprint(0.8, 0.5)},
    }
    grid = cases.grid(300, 30, 30, step=1.0)
    needless = []
    for name, change in extensions.items():
        model = cases.gaussian_model(2, alpha=7.0, beta=12.0, c=1.5, **change)
        fit = grid.mstou.simulate(model, seed=1).mstou.fit(auto=True)
        chosen = set(fit._record.options.extensions)
        assert name in chosen
        needless += chosen - {name}
    # Chance gives about one fit in thirty a needless extension.
    assert len(needless) <= 1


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
    assert any(re.search("Try auto=True.*'place' in mean=", str(w.message)) for w in caught)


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


def test_data_in_a_unit_that_does_not_convert_are_refused(data, fit):
    with pytest.raises(ValueError, match="the fit is in 'K'"):
        data.assign_attrs(units="mm").mstou.krige(fit)
