import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases

EDGES = [0, 2, 5, 9]  # some pairs in the square of side 10 lie beyond them


@pytest.fixture
def data():
    random = np.random.default_rng(1)
    template = cases.stations(30, 14)
    for axis in ("x", "y"):
        template[axis][3] = template[axis][5]  # two stations are colocated
    values = 1e6 + random.normal(size=template.shape)
    return template.copy(data=np.where(random.random(values.shape) < 0.2, np.nan, values))


def by_brute_force(data, step, low, high, robust=False, keep=lambda dx, dy: True):
    x = data["x"].values
    y = data["y"].values
    changes = []
    for i, j in itertools.product(range(data.shape[1]), repeat=2):
        dx = x[j] - x[i]
        dy = y[j] - y[i]
        if (step or i < j) and low < np.hypot(dx, dy) <= high and keep(dx, dy):
            changes += list(data.values[step:, j] - data.values[: len(data) - step, i])
    changes = np.array(changes)[~np.isnan(changes)]
    n = len(changes)
    if robust:
        return np.mean(np.abs(changes) ** 0.5) ** 4 / (0.457 + 0.494 / n + 0.045 / n**2) / 2, n
    return np.mean(changes**2) / 2, n


@pytest.mark.parametrize("estimator", ["matheron", "cressie"])
@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("steps", [[0, 1, 9], [0, 1, 2, 5, 9]], ids=["direct", "pooled"])
def test_joint_variograms_equal_a_loop_over_pairs(data, estimator, chunked, steps, monkeypatch):
    for name, value in (("_STATIONS_PER_RUN", 5), ("_FEWEST_FRAMES", 4), ("_VALUES_PER_TASK", 1)):
        monkeypatch.setattr(f"xmstou.variograms.between_stations.{name}", value)
    given = data.T.chunk(time=7, station=4) if chunked else data
    variogram = given.mstou.spacetime_variogram(steps=steps, bins=EDGES, estimator=estimator)
    assert (variogram.chunks is not None) == chunked
    classes = list(itertools.pairwise([-1, *EDGES]))  # the first holds distance zero
    robust = estimator == "cressie"
    expected = [
        [by_brute_force(data, step, low, high, robust) for low, high in classes] for step in steps
    ]
    np.testing.assert_allclose(np.dstack([variogram, variogram["pairs"]]), expected, rtol=1e-12)


def test_directions_and_times_equal_a_loop_over_pairs(data):
    variogram = data.mstou.spatial_variogram(bins=[0, 20], direction=90, tolerance=45)
    expected = by_brute_force(data, 0, 0, 20, keep=lambda dx, dy: abs(dy) >= abs(dx))
    np.testing.assert_allclose([variogram.item(), variogram["pairs"].item()], expected)
    in_time = data.mstou.temporal_variogram(steps=[2]).item()
    assert in_time == pytest.approx(np.nanmean((data.values[2:] - data.values[:-2]) ** 2) / 2)


def test_a_small_networks_default_bins_hold_all_pairs_at_their_mean_distances():
    template = cases.stations(1, 12)
    variogram = template.mstou.spatial_variogram()
    distances = scipy.spatial.distance.pdist(np.column_stack([template["x"], template["y"]]))
    assert variogram["upper"][-1] == pytest.approx(distances.max())
    assert variogram["pairs"].sum() == len(distances)
    assert (variogram["lag"] * variogram["pairs"]).sum() == pytest.approx(distances.sum())


def test_lazy_stations_keep_replicates_apart_and_pool_levels(data, monkeypatch):
    monkeypatch.setattr("xmstou.variograms.between_stations._FEWEST_FRAMES", 7)
    monkeypatch.setattr("xmstou.variograms.between_stations._VALUES_PER_TASK", 1)
    factors = xr.DataArray([[1, 2], [3, 4]], dims=("member", "z"), coords={"z": [0.0, 1.0]})
    scaled = ((data - 1e6) * factors).chunk(time=4, member=1)
    variogram = scaled.mstou.spacetime_variogram(steps=[2], bins=[0, 5])
    semivariance, pairs = by_brute_force(data, 2, 0, 5)
    in_bin = variogram.isel(time_lag=0, distance=1)
    np.testing.assert_allclose(in_bin, semivariance * (factors**2).mean("z"))
    np.testing.assert_array_equal(in_bin["pairs"], [2 * pairs, 2 * pairs])
    with pytest.raises(ValueError, match="paired by steps="):
        scaled.mstou.spatial_variogram(along="z", bins=[0, 1])


def test_every_form_of_stations_is_read_alike(data):
    data = data.assign_coords(station=[f"s{i:02}" for i in range(14)]).rename("v")
    table = data.to_dataframe().dropna().to_xarray().set_coords(["x", "y"])["v"]
    assert table["x"].isnull().any()
    high = data.assign_coords(altitude=("station", np.arange(14.0), {"units": "m"}))
    renamed = data.rename(x="a", y="b").mstou.spatial_variogram(axes={"x": "a", "y": "b"})
    for variogram in (*(d.mstou.spatial_variogram() for d in (table, high, data.T)), renamed):
        xr.testing.assert_allclose(variogram, data.mstou.spatial_variogram())


@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat")])
def test_a_stacked_grid_has_the_grids_variogram(names):
    grid = xm.grid(time=np.arange(5.0), **{n: 50 + np.arange(6.0) for n in names})
    grid = grid.copy(data=np.random.default_rng(0).normal(size=grid.shape))
    bins = np.array([0, 1.3, 2.7]) * (100 if "lon" in names else 1)
    expected = grid.mstou.spacetime_variogram(bins=bins)
    stacked = grid.stack(point=names)
    for stations in (stacked, stacked.reset_index("point")):
        xr.testing.assert_allclose(stations.mstou.spacetime_variogram(bins=bins), expected)


def test_a_station_without_a_position_is_left_out_and_reported(data):
    lost = data.assign_coords(x=data["x"].where(np.arange(14) != 0))
    with pytest.warns(xm.XmstouWarning, match="1 of the 14 stations have no position"):
        variogram = lost.mstou.spatial_variogram(bins=EDGES)
    xr.testing.assert_allclose(variogram, data[:, 1:].mstou.spatial_variogram(bins=EDGES))


def test_what_is_no_network_is_refused_with_a_remedy(data):
    moving = data.assign_coords(x=data["x"] + data["time"])
    ragged = data.stack(obs=["time", "station"]).reset_index("obs")
    for wrong in (moving, ragged):
        with pytest.raises(ValueError, match="reshape them to time by station"):
            wrong.mstou.spatial_variogram()
    with pytest.raises(ValueError, match="no steps in space"):
        data.mstou.spatial_variogram(steps=[1])
    with pytest.raises(ValueError, match="random sample of stations"):
        cases.stations(2, 100_000).mstou.spatial_variogram()


def test_pm10_equals_gstat():
    table = pd.read_csv(Path(__file__).parents[1] / "data/pm10_variogram_gstat.csv")
    variogram = cases.real("de_pm10_2005").mstou.spacetime_variogram(
        steps=np.unique(table["time_lag_days"]), bins=np.unique(table["up_to_m"])
    )
    assert variogram["pairs"].values.ravel()[1:].tolist() == table["pairs"].tolist()
    np.testing.assert_allclose(variogram.values.ravel()[1:], table["semivariance"], rtol=1e-10)
