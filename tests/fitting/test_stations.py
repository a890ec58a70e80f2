"""Fits to stations, one series and one map."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases, intervals

SHAPE = {"alpha": 6.0, "beta": 5.0, "c": 2.0}
MODEL = cases.gaussian_model(2, **SHAPE)  # on a plane, with short memory


def largest_error(name, value):
    """With a larger one, half of the value would lie within 3.5 errors.

    The parameters of the decay in time can stand in for each other, so each alone is known less
    well. It must still lie two errors above zero.
    """
    return value / 2 if name in ("alpha", "beta", "site_rate") else value / 7


def assert_within_errors(fit, truth):
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3.5 * fit.standard_errors[name], name
        assert fit.standard_errors[name] < largest_error(name, value), name


def assert_plot_has_lags_only_in(fit, kind):
    labels = [ax.get_xlabel() for ax in fit.plot(replicates=2)]
    assert ("time lag" in labels) == (kind == "time")
    assert ("distance" in labels) == (kind == "space")


def test_stations_drawn_from_a_grid_agree_with_its_fit():
    model = cases.gaussian_model(2, 2**18, **SHAPE)  # fewer waves differ by direction
    field = cases.grid(600, 30, 30).mstou.simulate(model, seed=1)
    chosen = np.random.default_rng(0).choice(900, 200, replace=False)
    whole = field.mstou.fit()
    part = field.stack(station=["x", "y"])[:, chosen].mstou.fit()
    errors = np.hypot(part.standard_errors, whole.standard_errors)
    assert (abs(part.params - whole.params) < 3.5 * errors)[list(SHAPE)].all()
    assert all(errors[name] < largest_error(name, value) for name, value in SHAPE.items())
    np.testing.assert_allclose(part.correlation_scales, whole.correlation_scales, rtol=0.05)


def test_site_noise_and_a_nugget_come_back_and_are_saved(tmp_path):
    noise = {"nugget": 0.2, "site_noise": xm.SiteNoise(0.3, 0.1)}
    data = cases.stations(1500, 50).mstou.simulate(cases.gaussian_model(**SHAPE, **noise), seed=1)
    fit = data.where(np.random.default_rng(0).random(data.shape) > 0.2).mstou.fit(
        nugget=True, site_noise=True
    )
    assert_within_errors(fit, SHAPE | {"nugget": 0.2, "site_variance": 0.3, "site_rate": 0.1})
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xm.open_fit(tmp_path / "fit.nc")
    assert opened.model == fit.model
    assert opened.conf_int(0.5, replicates=3).equals(fit.conf_int(0.5, replicates=3))
    assert len(opened.plot(replicates=2)) == 2
    plt.close("all")


@pytest.mark.parametrize("form", ["stations", "grid"])
def test_a_region_in_degrees_has_advection(form):
    time = np.arange(500.0)
    template = xm.grid(time=time, lon=np.linspace(5, 9, 12), lat=np.linspace(48, 51, 12))
    if form == "stations":
        east, north = np.random.default_rng(0).uniform([[5], [48]], [[9], [51]], (2, 60))
        places = {"time": time, "lon": ("station", east), "lat": ("station", north)}
        template = xr.DataArray(np.zeros((500, 60)), places, ("time", "station"))
    moving = {"advection": {"x": 40.0, "y": -15.0}, "origin": {"lon": 7.0, "lat": 49.5}}
    model = cases.gaussian_model(alpha=7.0, beta=12.0, c=30.0, space_unit="km", **moving)
    fit = template.mstou.simulate(model, seed=1).mstou.fit(advection=True)
    np.testing.assert_allclose(fit.params[["advection_x", "advection_y"]], [40, -15], atol=3)


def test_three_far_stations_say_too_little_of_space():
    data = cases.stations(2000, 3, side=500).mstou.simulate(MODEL, seed=1)
    with pytest.warns(xm.XmstouWarning, match="says too little of space"):
        fit = data.mstou.fit(auto=True)
    assert "only 3 stations" in " ".join(fit.summary().split())
    assert fit.model.correlation(0, 1) == pytest.approx(MODEL.correlation(0, 1), abs=0.03)


@pytest.mark.parametrize("auto", [False, True])
def test_one_series_gives_time_and_refuses_space(auto):
    series = cases.grid(20_000, 1, 1).mstou.simulate(MODEL, seed=1).squeeze(drop=True)
    fit = series.mstou.fit(auto=auto)
    assert "c" not in fit.params
    assert "one series says nothing of space" in fit.summary()
    assert fit.memory(method="asymptotic") != "long"
    again = series.mstou.simulate(fit, seed=2).mstou.temporal_variogram(steps=[1, 4, 16])
    np.testing.assert_allclose(again, MODEL.variogram(0, [0.5, 2, 8]), rtol=0.1)
    assert series.mstou.forecast(fit, steps=2, members=3, seed=1).shape == (3, 2)
    intervals.assert_brief_bootstrap_suits_error(fit, "alpha")
    assert_plot_has_lags_only_in(fit, "time")
    plt.close("all")
    with pytest.raises(ValueError, match="one series"):
        cases.grid(5, 5).mstou.simulate(fit)


@pytest.mark.parametrize("auto", [False, True])
def test_one_map_gives_space_and_refuses_time(auto):
    field = cases.grid(1, 200, 200).mstou.simulate(MODEL, seed=1).squeeze(drop=True)
    fit = field.mstou.fit(auto=auto)
    assert "one map says nothing of time" in fit.summary()
    again = field.mstou.simulate(fit, seed=2).mstou.spatial_variogram(along="x", steps=[1, 4])
    np.testing.assert_allclose(again, MODEL.variogram([0.5, 2], 0), rtol=0.1)
    hidden = np.random.default_rng(0).random(field.shape) < 0.1
    assert field.mstou.cross_validate(fit, leave_out=hidden)["coverage"] == pytest.approx(
        0.95, abs=0.015
    )
    assert_plot_has_lags_only_in(fit, "space")
    plt.close("all")
    with pytest.raises(ValueError, match="one map"):
        cases.grid(5, 5, 5).mstou.simulate(fit)


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
@pytest.mark.parametrize("name", cases.STATION_FILES)
def test_real_networks_fit_and_simulate_at_their_stations_and_on_a_map(name):
    data = cases.real(name)
    fit = data.mstou.fit(auto=True)
    brief = data.isel(time=slice(50))
    # A sum gives up some of the variogram for its errors of prediction.
    assert data.mstou.fit(auto=True, components=1, moments="variogram").misfit < 0.1
    assert "The fit is poor" not in fit.summary()
    assert brief.mstou.simulate(fit, seed=1).notnull().any("time").mean() > 0.9
    box = {n: np.linspace(data[n].min().item(), data[n].max().item(), 5) for n in ("lon", "lat")}
    mapped = xm.grid(time=brief["time"], **box).mstou.simulate(fit, seed=1)
    assert data.min() - data.std() < mapped.mean() < data.max()
    assert mapped.notnull().all()
