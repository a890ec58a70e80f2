import dataclasses

import dask
import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases, reference
from xmstou.simulation import layers, seeds
from xmstou.simulation.waves import spectrum

RANDOM = np.random.default_rng(0)


def model(ndim=2, waves=2**9, mean=0.0, **changes):
    return cases.model(ndim, basis=xm.GaussianBasis(mean, 1, waves=waves), **changes)


def on_globe(c=800.0, ndim=3, **changes):
    return model(ndim, c=c, space_unit="km", **changes)


def waves_of(field_model, seed):
    return spectrum.draw(tuple(layers.of_model(field_model).waves), seeds.key(seed))


def plain_sum(field_model, template, seed):
    waves = waves_of(field_model, seed)
    if "lon" in template.coords:
        places = reference.on_sphere(*reference.points_of(template, ["lon", "lat"]).T)
        rest = [reference.points_of(template, ["z"])] if "z" in template.dims else []
        points = np.hstack([reference.points_of(template, ["time"]), places, *rest])
    else:
        points = reference.points_of(template, sorted(template.dims))
    turns = points.astype(np.longdouble) @ waves.frequencies + waves.phases
    values = np.cos(2 * np.pi * (turns % 1).astype(float)) @ waves.amplitudes
    return values.reshape(template.shape) + field_model.mean


def uneven(size):
    return np.sort(RANDOM.uniform(0, size, size))


TEMPLATES = {
    "line": (cases.grid(70, 45), model(1, mean=2.0)),
    "plane, turned and flipped": (
        cases.grid(21, 16, 18)[::-1].transpose("y", "time", "x"),
        model(),
    ),
    "volume": (cases.grid(9, 8, 10, 11), model(3)),
    "gaps": (cases.grid(40, 30).drop_isel(time=[3, 4, 20], x=[7]), model(1)),
    "one frame": (cases.grid(1, 60, 50), model()),
    "uneven times": (xm.grid(time=uneven(3), x=np.arange(60.0), y=np.arange(40.0)), model()),
    "uneven places": (xm.grid(time=np.arange(200.0), x=uneven(17)), model(1)),
    "all uneven": (xm.grid(time=uneven(30), x=uneven(9), y=uneven(8)), model()),
    "globe": (
        xm.grid(time=np.arange(40.0), lon=np.arange(0, 360, 30), lat=[-90, -20, 5, 60]),
        on_globe(),
    ),
    "levels": (xm.grid(time=[0.0, 1], lon=[0, 9, 30], lat=[5, 9], z=[0, 500.0]), on_globe(ndim=4)),
    "mesh": (cases.mesh(30, 7, 9), on_globe(200.0)),
}


@pytest.mark.parametrize("tol", [1e-3, 1e-7])
@pytest.mark.parametrize("name", TEMPLATES)
def test_the_field_is_the_sum_of_its_waves(name, tol):
    template, field_model = TEMPLATES[name]
    field = template.mstou.simulate(field_model, seed=1, tol=tol)
    error = np.abs(field - plain_sum(field_model, template, 1)).max()
    assert error < tol * field_model.variance**0.5


def implied_error(field_model, seed):
    """The rms relative error of the waves' variogram, over four decades of lags in 5 directions."""
    waves = waves_of(field_model, seed)
    sizes = np.geomspace(0.01, 100, 13)
    ways = np.vstack(
        [np.eye(2, field_model.ndim + 1), RANDOM.normal(size=(3, field_model.ndim + 1))]
    )
    lags = (ways[:, None] * sizes[:, None]).reshape(-1, field_model.ndim + 1)
    implied = np.sin(np.pi * lags @ waves.frequencies) ** 2 @ waves.amplitudes**2
    names = ("lon", "lon", "lat", "z") if field_model.ndim == 4 else "xyz"
    if field_model.ndim == 4:
        lags[:, 2] = np.hypot(lags[:, 1], lags[:, 2])
    exact = field_model.variogram(dict(zip(names, lags[:, 1:].T, strict=False)), lags[:, 0])
    return np.sqrt(np.mean((implied / exact - 1) ** 2))


MANY = xm.GaussianBasis(0, 1, waves=2**16)
SPECTRA = {
    **{f"{d}-D, k = {k}": model(d, 2**16, alpha=d + 1 + k) for d in (1, 2, 3, 4) for k in (0.1, 2)},
    "fixed": model(2, 2**16, rate=xm.FixedRate(1.0)),
    "discrete": model(1, 2**16, rate=xm.DiscreteRates([0.1, 3], [0.01, 0.99])),
    "lognormal": model(3, 2**16, rate=scipy.stats.lognorm(0.5)),
    "CAR": xm.CAR(2, [3, 2], xm.Cone(1), MANY),
    "turned and moving": model(
        2, 2**16, ambit=xm.Cone({"x": 3, "y": 1}, angle=30), advection={"x": 2}
    ),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_the_waves_imply_the_models_variogram(name):
    assert implied_error(SPECTRA[name], 1) < 0.005


def test_members_have_the_models_moments_under_a_footprint_and_a_nugget():
    footprint = xm.Footprint(1.0, 0.7, {"time": 0.5, "x": 0.5})
    smooth = model(1, mean=1.0, footprint=footprint, nugget=0.05)
    fields = cases.grid(4, 5).mstou.simulate(smooth, seed=1, members=600, dtype="float32")
    assert fields.dtype == np.float32
    values = fields.values.reshape(600, -1) - smooth.mean
    expected = smooth.covariance(fields["x"].values, fields["time"].values[:, None]).ravel()
    reference.assert_mean_is(values, 0)
    reference.assert_mean_is(values[:, :1] * values, expected)
    reference.assert_mean_is(values[:, 0] ** 4, 3 * smooth.variance**2)


def test_chunks_windows_and_steps_agree_far_from_the_origin():
    far = model(waves=2**14, beta=600.0, c=0.5, time_unit="s", space_unit="m", advection={"x": 3})
    times = pd.date_range("2031-05-01", periods=60, freq="1min")
    template = xm.grid(time=times, x=4.5e6 + 100.1 * np.arange(70), y=5.9e6 + 100.0 * np.arange(50))
    whole = template.mstou.simulate(far, seed=1)
    for part in (
        template.chunk(time=25, x=32),
        template[7:30:3, ::-2, 11:],
        template[[0, 1, 17], [3, 50], [4, 5, 44]],
    ):
        field = part.mstou.simulate(far, seed=1)
        assert np.abs(field - whole.sel(part.coords)).max() < 1e-3 * far.variance**0.5


def test_stations_agree_with_the_grid_around_them():
    globe = on_globe(nugget=1e6)
    field = xm.grid(time=np.arange(30.0), lon=np.arange(20), lat=np.arange(40, 55)).mstou.simulate(
        globe, seed=1
    )
    stations = field.isel(
        lon=xr.DataArray([3, 17, 9], dims="s"), lat=xr.DataArray([1, 2, 14], dims="s")
    )
    assert (
        np.abs(stations.mstou.simulate(globe, seed=1) - stations).max() < 1e-3 * globe.variance**0.5
    )


@pytest.mark.parametrize("name", ["plane, turned and flipped", "all uneven", "mesh"])
def test_schedulers_and_members_change_no_bit(name):
    template, field_model = TEMPLATES[name]
    lazy = template.chunk(time=11).mstou.simulate(field_model, seed=1, members=2)
    assert not any(task.dependencies for task in dict(lazy.data.dask).values())
    assert lazy.compute(scheduler="sync").equals(lazy.compute(scheduler="threads"))
    with dask.config.set(num_workers=3):
        members = template.mstou.simulate(field_model, seed=1, members=3)
    assert members.isel(member=0, drop=True).equals(template.mstou.simulate(field_model, seed=1))


def test_only_a_model_with_waves_needs_the_newer_format():
    attrs = model().to_attrs()
    assert (xm.MSTOU.from_attrs(attrs), attrs["mstou_model_format"]) == (model(), 2)
    plain = dataclasses.replace(model(), basis=xm.GaussianBasis(0, 1)).to_attrs()
    assert plain["mstou_model_format"] == 1
    assert "waves" not in plain["mstou_model"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: cases.grid(3, 3).mstou.simulate(model(1, ambit=xm.PowerAmbit(1, 0.5))),
            "jumps will",
        ),
        (lambda: cases.grid(3, 3).mstou.catalogue(model(1)), "waves, not jumps"),
        (
            lambda: cases.mesh(1, 900, 900, 0.01).mstou.simulate(on_globe(waves=2**20)),
            "fewer waves",
        ),
        (lambda: xm.GaussianBasis(0, 1, waves=2**23), "at most"),
        (lambda: xm.GaussianBasis(0, 1, waves=3), "at least 64"),
    ],
)
def test_refusals_name_their_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_drift_along_y_stays_along_y_on_a_vertical_section():
    drifting = model(advection={"y": 4.0})
    level = xm.grid(time=np.arange(6) / 4, y=np.arange(7.0), x=np.arange(5.0))
    field = level.mstou.simulate(drifting, seed=1)
    section = field.rename(x="z").assign_coords(z=np.arange(5.0))
    assert np.abs(section.mstou.simulate(drifting, seed=1) - section).max() < 2e-3 * field.std()

    kriged = field.where(field["time"] != 0.5).mstou.krige(drifting, neighbours=200)
    on_section = section.where(section["time"] != 0.5).mstou.krige(drifting, neighbours=200)
    np.testing.assert_allclose(on_section["estimate"], kriged["estimate"], atol=1e-8)


def test_short_chunks_at_stations_share_a_task_and_keep_their_sizes():
    template = cases.stations(330, 4000)
    field_model = model(waves=2**15)
    lazy = template.chunk(time=32).mstou.simulate(field_model, seed=1)
    assert lazy.chunks == template.chunk(time=32).chunks
    assert min(map(len, lazy.data.dask.layers.values())) == 1
    expected = template[:, :50].mstou.simulate(field_model, seed=1)
    np.testing.assert_allclose(lazy[:, :50], expected, atol=2e-3 * field_model.variance**0.5)
