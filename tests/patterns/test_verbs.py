"""Each verb works with patterns in every layout, and gives one field however it is asked."""

import functools

import dask
import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests.patterns import planted
from tests.patterns.planted import days, dipole, grid, months, stations

pytestmark = pytest.mark.filterwarnings("ignore:The fit has seen these", "ignore:No target has a")
FRAMES = 240


def globe():
    lat = ("lat", np.linspace(90, -90, 5), {"units": "degrees_north"})
    lon = ("lon", np.arange(0.0, 360, 60), {"units": "degrees_east"})
    template = xr.DataArray(np.zeros((FRAMES, 5, 6)), dims=("time", "lat", "lon"))
    template = template.assign_coords(time=days(FRAMES), lat=lat, lon=lon)
    b, a = np.radians(np.meshgrid(lat[1], lon[1], indexing="ij")).reshape(2, -1)
    points = 2 * np.column_stack([np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)])
    field = dipole(template, points=points.round(9))
    field[:, [0, -1]] = field[:, [0, -1], :1].values
    return field


def levels():
    template = grid(days(FRAMES), 3, 4).expand_dims(z=3, axis=1)
    return dipole(template.assign_coords(z=planted.km("z", [0, 1, 2])))


def curvilinear():
    field = dipole(grid(days(FRAMES)))
    lon = (("j", "i"), (field["y"] * 0.2 + field["x"]).values, {"units": "degrees_east"})
    lat = (("j", "i"), (field["y"] + 40 - 0.2 * field["x"]).values, {"units": "degrees_north"})
    coords = {"time": field["time"], "lon": lon, "lat": lat}
    return xr.DataArray(field.values, coords, ("time", "j", "i"))


def sensors():
    field = dipole(stations(days(FRAMES), 12))[:, [*range(12), 10, 10, 11]]
    return field + 0.3 * np.random.default_rng(0).normal(size=field.shape)


def missing_frames():
    is_kept = np.random.default_rng(0).random(700) > 0.1
    is_kept[130:400] = False
    return dipole(grid(days(700)))[is_kept]


def land():
    field = planted.with_gaps(dipole(grid(days(FRAMES))))
    field[:, :2, 2:4] = np.nan
    field[100:190] = np.nan
    return field


def constant_place():
    field = dipole(grid(days(FRAMES)))
    field[:, 2, 2] = 1.0
    return field


def covariates():
    field = dipole(stations(days(FRAMES)))
    random = np.random.default_rng(0)
    field["height"] = "station", random.uniform(0, 3, 20)
    return field + field["height"]


def series():
    return xr.DataArray(planted.oscillation(FRAMES), {"time": days(FRAMES)})


LAYOUTS = {
    "grid": (lambda: dipole(grid(days(FRAMES))), {}),
    "stations": (lambda: planted.with_gaps(dipole(stations(days(FRAMES)))), {}),
    "seasons": (lambda: planted.seasonal_dipole(grid(months(FRAMES))), {"seasonal": True}),
    "missing frames": (missing_frames, {}),
    "rain": (lambda: planted.rain(dipole(stations(days(FRAMES)))), {"marginal": "empirical"}),
    "series": (series, {"patterns": 1}),
    "globe": (globe, {}),
    "levels": (levels, {}),
    "land": (land, {}),
    "sensors": (sensors, {"nugget": True}),
    "curvilinear": (curvilinear, {}),
    "descending": (lambda: dipole(grid(days(FRAMES)))[::-1, ::-1, ::-1].transpose(), {}),
    "constant place": (constant_place, {}),
    "covariates": (covariates, {"mean": ["place", "height", "trend"]}),
    "360 days": (
        lambda: planted.seasonal_dipole(grid(months(FRAMES, calendar="360_day"))),
        {"seasonal": True},
    ),
    "missing years": (
        lambda: planted.seasonal_dipole(grid(months(360))).drop_isel(time=range(120, 216)),
        {"seasonal": True},
    ),
    "no units": (lambda: dipole(grid(np.arange(FRAMES) / 10)).drop_attrs(), {}),
    "rain with gaps": (lambda: planted.rain(land()), {"marginal": "local"}),
    "regional": (
        lambda: curvilinear().stack(station=["j", "i"], create_index=False),
        {"regional": True},
    ),
}
_QUICK = "seasons", "missing frames", "rain", "series"


@functools.cache
def case(name):
    make, options = LAYOUTS[name]
    data = make()
    return data, planted.fitted(data, **{"patterns": 2} | options)


@pytest.fixture(
    params=[
        name if name in _QUICK else pytest.param(name, marks=pytest.mark.monte_carlo)
        for name in LAYOUTS
    ]
)
def layout(request):
    return case(request.param)


def chunked(data, frames=100):
    sizes = {dim: -(-size // 2) for dim, size in data.sizes.items()}
    last = data.isel(time=0).dims[-1:]
    return data.chunk({dim: sizes[dim] for dim in last} | {"time": frames}).assign_coords(
        data.coords
    )


def assert_same(first, second, atol=1e-3):
    """The engine of waves differs between tilings by its tolerance."""
    xr.testing.assert_allclose(first, second, atol=atol, rtol=atol, check_dim_order=False)


def test_members_have_the_variance_and_the_correlations_of_the_data(layout):
    data, fit = layout
    members = data.mstou.simulate(fit, seed=1, members=8).where(data.notnull())
    assert members.count() == 8 * data.count()
    ratios = (members.std(["member", "time"]) + 1e-6) / (data.std("time") + 1e-6)
    assert 0.7 < ratios.min() <= ratios.max() < 1.4

    def correlations(field):
        varying = field.where(field.std("time") > 1e-6)
        anomalies = (varying - varying.mean("time")) / varying.std("time")
        by_time = anomalies.transpose("time", ...).values.reshape(field.sizes["time"], -1)
        return np.ma.corrcoef(np.ma.masked_invalid(by_time).T)

    if data.ndim == 1:
        return
    simulated = np.ma.mean([correlations(each) for each in members], axis=0)
    assert np.sqrt(np.nanmean(np.square(simulated - correlations(data)))) < 0.12


def test_a_seed_names_one_free_field(layout, nothing_computes):
    data, fit = layout
    whole = data.mstou.simulate(fit, seed=1, members=2)
    window = {dim: slice(size // 2, None) for dim, size in data.sizes.items()}
    assert_same(data[window].mstou.simulate(fit, seed=1, members=2), whole[window])
    assert_same(data.transpose().mstou.simulate(fit, seed=1, members=3)[:2], whole)
    assert_same(data.mstou.simulate(fit, seed=1), whole.isel(member=0, drop=True))
    with nothing_computes():
        lazy = chunked(data).mstou.simulate(fit, seed=1, members=2, dtype="float32")
    assert lazy.dtype == lazy.compute().dtype == "float32"
    assert_same(lazy, whole)


def test_kriging_is_lazy_and_covers(layout, nothing_computes):
    data, fit = layout
    visible = planted.with_gaps(data, 0.3, seed=1)
    eager = visible.mstou.krige(fit, neighbours=12, quantiles=[0.025, 0.975])
    with nothing_computes():
        lazy = chunked(visible).mstou.krige(fit, neighbours=12, quantiles=[0.025, 0.975])
    assert_same(lazy.compute(), eager, atol=1e-6)
    low, high = eager["quantiles"]
    is_hidden = data.notnull() & visible.isnull()
    covered = ((low - 1e-6 <= data) & (data <= high + 1e-6)).where(is_hidden).mean()
    assert covered == pytest.approx(0.95, abs=0.03 + float(is_hidden.sum()) ** -0.5 / 2)


def test_conditional_fields_pass_through_the_data_in_any_window(layout, nothing_computes):
    data, fit = layout
    visible = planted.with_gaps(data, 0.3, seed=1)
    options = {"seed": 1, "members": 2, "neighbours": 12}
    whole = data.mstou.simulate(fit, given=visible, **options)
    assert whole.where(data.notnull()).count() == 2 * data.count()
    assert_same(whole[1].where(visible.notnull()).drop_vars("member"), visible, atol=1e-12)
    for frames in (slice(5), slice(110, 125), slice(-5, None)):
        window = data.isel(time=frames).mstou.simulate(fit, given=visible, **options)
        assert_same(window, whole.isel(time=frames))
    with nothing_computes():
        lazy = data.mstou.simulate(fit, given=chunked(visible), **options)
    assert dask.is_dask_collection(lazy)
    assert_same(lazy.compute(), whole)


def test_forecasts_are_lazy_and_end_in_the_climate(layout):
    data, fit = layout
    options = {"seed": 1, "members": 30, "steps": 80, "neighbours": 12}
    eager = data.mstou.forecast(fit, **options)
    assert_same(chunked(data).mstou.forecast(fit, **options).compute(), eager)
    spread = eager.isel(time=slice(30, None)).var("member", ddof=1).where(data.count("time") > 0)
    assert spread.mean() / data.var("time").mean() == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("scheme", ["place", "value", "future"])
def test_cross_validation_covers(layout, scheme):
    data, fit = layout
    if scheme == "place" and data.ndim == 1:
        return
    # One cone does not have the planted persistence, so the errors are judged on the fit's field.
    field = data.mstou.simulate(fit, seed=1).drop_attrs(deep=False).where(data.notnull())
    scores = field.mstou.cross_validate(fit, leave_out=scheme, neighbours=12)
    assert scores["coverage"] == pytest.approx(0.95, abs=0.05)
    assert scores["rmse"] < field.std()


def test_a_saved_fit_gives_the_same(layout, tmp_path):
    data, fit = layout
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xm.open_fit(tmp_path / "fit.nc")
    xr.testing.assert_equal(data.mstou.simulate(opened, seed=1), data.mstou.simulate(fit, seed=1))
    visible = planted.with_gaps(data.isel(time=slice(20)))
    assert_same(visible.mstou.krige(opened), visible.mstou.krige(fit), atol=1e-12)
