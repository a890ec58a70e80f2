"""The verbs that need no fit, on a Dataset."""

import itertools

import dask
import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests.coordinates.test_datasets import refuse_to_compute

OF_ARRAYS = [
    "temporal_variogram",
    "spatial_variogram",
    "spacetime_variogram",
    "autocorrelation",
    "climacogram",
]
EDGES = [0, 1.2, 2.1, 3.3]


def weather(kind="stations", frames=12):
    """Two variables that move against each other, with different gaps."""
    random = np.random.default_rng(0)
    if kind == "stations":
        sizes = {"time": frames, "station": 7}
        coords = {axis: ("station", random.uniform(0, 3, 7)) for axis in "xy"}
    else:
        sizes = {"time": frames, "y": 3, "x": 4}
        coords = {"y": np.arange(3.0), "x": np.arange(4.0)}
    values = random.normal(size=(2, *sizes.values()))
    values[1] -= values[0]
    values[random.random(values.shape) < 0.15] = np.nan
    variables = {
        "tmax": (tuple(sizes), values[0], {"units": "K"}),
        "wind": (tuple(sizes), values[1], {"units": "m s-1"}),
    }
    return xr.Dataset(variables, coords | {"time": np.arange(frames)})


def brute_force(data, steps):
    """The cross-variogram of tmax and wind, and its counts, from a loop over pairs of points."""
    table = data.to_dataframe().reset_index().dropna()
    sums = np.zeros((2, len(steps), len(EDGES)))
    for p, q in itertools.combinations(table.itertuples(), 2):
        lag = abs(p.time - q.time)
        bin_number = np.searchsorted(EDGES, np.hypot(p.x - q.x, p.y - q.y))
        if lag in steps and bin_number < len(EDGES):
            sums[:, steps.index(lag), bin_number] += (p.tmax - q.tmax) * (p.wind - q.wind), 1
    total, count = sums
    return total / np.where(count, count, np.nan) / 2, count


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("verb", [*OF_ARRAYS, "hurst", "trend"])
def test_each_variable_gets_what_it_gets_alone(verb, lazy):
    data = weather(frames=200)
    given = data.chunk(time=80).assign_coords(data.coords) if lazy else data
    with dask.config.set(scheduler=refuse_to_compute):
        result = getattr(given.mstou, verb)()
    assert isinstance(result, xr.Dataset if verb in OF_ARRAYS else xr.DataTree)
    for name in data:
        alone = getattr(xm, verb)(data[name])
        own = result[name] if verb in OF_ARRAYS else result[name].to_dataset()
        assert bool(own.chunks) == lazy
        if "pairs" in alone.coords:
            own = own.rename({f"{name}_pairs": "pairs"})
        own = own.drop_vars([label for label in own.coords if label.endswith("_pairs")])
        xr.testing.assert_allclose(own, alone)
        assert own.attrs == alone.attrs


def test_a_variable_without_the_axis_is_passed_over():
    data = weather("grid", 200).rename(time="day").assign_coords(issued=np.datetime64("2000-01-01"))
    data["terrain"] = data["tmax"].mean("day")
    data["index"] = data["tmax"].mean(["x", "y"])
    axes = {"time": "day"}
    assert list(xm.trend(data, axes=axes)) == ["tmax", "wind", "index"]
    assert list(xm.spatial_variogram(data, axes=axes)) == ["tmax", "wind", "terrain"]
    assert list(xm.autocorrelation(data, along="x", axes=axes)) == ["tmax", "wind", "terrain"]
    assert list(xm.spacetime_variogram(data=data, axes=axes)) == ["tmax", "wind", "tmax_wind"]
    with pytest.raises(ValueError, match="not 'dya'"):
        xm.trend(data, axes={"time": "dya"})


def test_a_dataset_without_a_suitable_field_is_refused():
    with pytest.raises(ValueError, match=r"In 'tmax': .*no 'time' axis"):
        weather().isel(time=0, drop=True).mstou.trend()
    with pytest.raises(ValueError, match="no field"):
        weather().coords.to_dataset().mstou.trend()


def test_a_warning_names_its_variable():
    data = weather(frames=200)
    data["wind"][:, 0] = 1.0
    with pytest.warns(xm.XmstouWarning, match="^In 'wind': 1 of the 7 series"):
        data.mstou.hurst()


def test_variables_whose_lags_differ_keep_their_own():
    data = weather()
    slow = data["wind"].isel(time=slice(None, None, 2)).rename(time="t")
    result = data.assign(wind=slow).mstou.spacetime_variogram()
    assert list(result) == ["tmax", "wind"]
    assert result["tmax"].dims == ("time_lag", "distance")
    assert result["wind"].dims == ("wind_time_lag", "distance")
    alone = slow.mstou.spacetime_variogram()
    np.testing.assert_array_equal(result["wind"], alone)
    np.testing.assert_array_equal(result["wind_time_lag"], alone["time_lag"])
    np.testing.assert_array_equal(result["wind_steps"], alone["steps"])


def test_bounds_weigh_the_cells_and_stay_out_of_the_result():
    data = weather("grid", 200)
    data["x_bnds"] = ("x", "side"), [[-3, 0.5], [0.5, 1.5], [1.5, 2.5], [2.5, 3.5]]
    data["x"].attrs["bounds"] = "x_bnds"
    assert set(data.mstou.trend()["tmax"].coords) == {"x", "y"}
    each = data["tmax"].mstou.climacogram()
    expected = each.weighted(xr.DataArray([3.5, 1, 1, 1], dims="x")).mean(["x", "y"])
    np.testing.assert_allclose(data.mstou.climacogram(pool=True)["tmax"], expected)


@pytest.mark.parametrize("size", [1, 1e-12])
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kind", ["grid", "stations"])
def test_the_cross_variogram_equals_a_loop_over_pairs(kind, lazy, size):
    data = weather(kind)
    data["wind"].values *= size
    data["tmax"].values += 1e4
    data = data.astype(np.float32)
    expected, count = brute_force(data.astype(float), [0, 1, 3])
    data["wind"] = data["wind"].T
    if lazy:
        data = data.assign(
            tmax=data["tmax"].variable.chunk({"time": 5}),
            wind=data["wind"].variable.chunk({"time": 4}),
        )
    with dask.config.set(scheduler=refuse_to_compute):
        result = data.mstou.spacetime_variogram(steps=[0, 1, 3], bins=EDGES)
    assert bool(result["tmax_wind"].chunks) == lazy
    np.testing.assert_allclose(result["tmax_wind"], expected, rtol=1e-9)
    np.testing.assert_array_equal(result["tmax_wind_pairs"], count)
    assert result["tmax_wind"].attrs["units"] == "K (m s-1)"


def test_replicates_and_fill_values_are_respected():
    plain = [weather(), weather() * xr.Dataset({"tmax": 1e9, "wind": 1e-9})]
    data = xr.concat(plain, "run").fillna(-999.0)
    for variable in data.values():
        variable.attrs["nodata"] = -999.0
    result = data.mstou.spacetime_variogram(steps=[0, 1], bins=EDGES)["tmax_wind"]
    np.testing.assert_allclose(result, [brute_force(run, [0, 1])[0] for run in plain], rtol=1e-9)


def test_a_constant_varies_with_nothing():
    data = weather().assign(wind=lambda data: 0 * data["wind"] + 1e5)
    assert abs(data.mstou.spacetime_variogram()["tmax_wind"]).max() == 0


def test_the_robust_cross_variogram_resists_outliers():
    data = weather("grid", 3000)
    data["wind"].values[::200, 0, 0] += 10
    data["tmax"].values[::200, 0, 0] += 10
    data["wind"].values[100::200, 1] += 12
    data["tmax"].values[100::200, 1] += 12
    options = {"steps": [1], "bins": EDGES}
    errors = {
        # Without the outliers, the covariance is -1 at one point and 0 between points.
        name: abs(data.mstou.spacetime_variogram(estimator=name, **options)["tmax_wind"] + 1).mean()
        for name in ("matheron", "cressie")
    }
    assert errors["cressie"] < errors["matheron"] / 3


def test_a_taken_name_is_refused():
    with pytest.raises(ValueError, match="needs the name 'tmax_wind'"):
        weather().assign(tmax_wind=lambda data: data["tmax"]).mstou.spacetime_variogram()


def test_plots_take_one_variable():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result = weather().mstou.spacetime_variogram()
    with pytest.raises(ValueError, match=r"one variogram.*'tmax_wind'"):
        xm.plot.spacetime_variogram(result)
    ax = xm.plot.spacetime_variogram(result["tmax_wind"])
    assert ax.collections[0].get_clim()[0] == result["tmax_wind"].min() < 0

    scores = xr.Dataset({"calibration": ("probability", [0.4]), "coverage": 0.9})
    tree = xr.DataTree.from_dict({"tmax": scores})
    with pytest.raises(ValueError, match=r"scores\['tmax'\]"):
        xm.plot.calibration(tree)
    xm.plot.calibration(tree["tmax"])
    pyplot.close("all")
