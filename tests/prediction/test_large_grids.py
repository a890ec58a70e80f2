"""Each task lists its own targets of a large chunked grid, and gets what one whole list gives."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests.transforms.test_tiled import VERBS, fitted, grid
from xmstou import _memory
from xmstou.coordinates.points import Points
from xmstou.prediction import large_grids
from xmstou.prediction.setting import Setting

TIME = np.arange(3.0)


def model(ndim, speed, **more):
    basis = xm.GaussianBasis(0, 1, waves=64)
    return xm.MSTOU(ndim, xm.GammaRate(7, 12), xm.Cone(speed), basis, **more)


def noise(template):
    return template.copy(data=np.random.default_rng(0).normal(size=template.shape))


def stations(x, y):
    coords = {"time": TIME, "x": ("station", x), "y": ("station", y)}
    return noise(xr.DataArray(np.zeros((len(TIME), len(x))), coords, ("time", "station")))


# The targets include points of the data, at which a nugget makes rounding matter.
CASES = {
    "stations": (
        model(2, 0.2, nugget=0.1),
        stations([0.3, 0.7, 1.25], [0.6, 0.1, 0.9]),
        {"x": 0.1 * np.arange(14), "y": 0.1 * np.arange(11)[::-1]},
    ),
    "plane": (
        model(2, 2.0),
        noise(xm.grid(time=TIME, x=np.arange(60.0), y=np.arange(50.0))),
        {"x": np.arange(0, 59, 0.5), "y": np.random.default_rng(0).permutation(50) + 0.0},
    ),
    "levels": (
        model(3, 2.0),
        noise(xm.grid(time=TIME, x=np.arange(5.0), y=np.arange(4.0), z=np.arange(3.0))),
        {"x": np.arange(0, 4.5, 0.5), "y": np.arange(5.0), "z": np.arange(3.0)},
    ),
    "globe": (
        model(3, 900.0),
        noise(xm.grid(time=TIME, lon=np.arange(0, 360, 8.0), lat=np.arange(-90, 91, 6.0))),
        {"lon": np.arange(-180, 180, 4.0), "lat": np.arange(-90, 91, 6.0)},
    ),
}


@pytest.mark.parametrize("verb", ["krige", "given"])
@pytest.mark.parametrize("case", CASES)
def test_tiles_that_list_their_own_targets_give_the_same_values(case, verb, monkeypatch):
    field, data, axes = CASES[case]
    # The last chunk along each axis has one entry.
    chunks = {
        name: ((n := len(line) - 1) // 3 + 1, n - n // 3 - 1, 1) for name, line in axes.items()
    }
    targets = xm.grid(time=[1.0, 1.5], **axes).chunk({"time": 1, **chunks})

    def predicted():
        if verb == "krige":
            return data.mstou.krige(field, onto=targets, neighbours=8).to_dataarray().compute()
        return targets.mstou.simulate(field, given=data, neighbours=8, seed=1).compute()

    listed = predicted()
    monkeypatch.setattr(large_grids, "MOST_LISTED", 0)
    monkeypatch.setattr(large_grids, "SAMPLED", 16)
    grids = []
    block = Setting.block
    monkeypatch.setattr(Setting, "block", lambda *args: grids.append(args[0].grid) or block(*args))
    tiled = predicted()
    assert len(grids) == targets.data.npartitions
    assert all(grids)
    xr.testing.assert_allclose(tiled, listed, rtol=0, atol=1e-9)
    targets = targets.compute()
    # The waves of a Gaussian field agree between chunks to about a thousandth of its deviation.
    tolerance = 1e-9 if verb == "krige" else 0.01 * field.variance**0.5
    xr.testing.assert_allclose(tiled, predicted(), rtol=0, atol=tolerance)


@pytest.mark.parametrize("verb", ["krige", "given"])
def test_a_huge_grid_takes_little_memory_and_a_window_of_it_computes(verb):
    fit = fitted()
    VERBS[verb](fit, grid(3))  # loads the modules and the kernels
    sizes = (20,) + (999,) * 20  # the window lies in the first chunk
    targets = grid(20_000, frames=1, chunks={"x": sizes, "y": sizes})
    tracemalloc.start()
    lazy = VERBS[verb](fit, targets)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5e7  # one number for each place would take 3.2 GB
    window = {"x": slice(5, 15), "y": slice(3, 12)}
    alone = VERBS[verb](fit, targets.isel(window).compute())
    tolerance = 1e-9 if verb == "krige" else 3e-3  # waves differ a little between chunks
    xr.testing.assert_allclose(lazy.isel(window).compute(), alone, rtol=tolerance)


def test_a_huge_grid_is_called_isolated_only_if_none_of_its_places_is_near_the_data():
    axis = np.arange(20_000.0)
    targets = xm.grid(time=TIME, x=axis, y=axis, chunks={"x": 1000, "y": 1000})
    short_range = model(2, 0.5)
    # Warnings are errors here, and the station lies between the places that are sampled.
    assert stations([7_000.2, -900], [12_017.1, 0]).mstou.krige(short_range, onto=targets).chunks
    with pytest.warns(xm.XmstouWarning, match="the nearest datum is 500 "):
        stations([7_000, -900], [-500, 0]).mstou.krige(short_range, onto=targets)


def test_a_huge_grid_that_a_regional_model_must_project_is_refused(monkeypatch):
    monkeypatch.setattr(_memory, "limit", lambda: 1e9)
    data = stations([9.5, 10.5], [50.0, 50.5]).rename(x="lon", y="lat")
    axis = np.linspace(-1, 1, 20_000)
    targets = xm.grid(time=TIME, lon=10 + axis, lat=50 + axis, chunks={"lon": 1000, "lat": 1000})
    with pytest.raises(ValueError, match="400,000,000 places"):
        data.mstou.krige(model(2, 50.0, origin={"lon": 10, "lat": 50}), onto=targets)


def test_the_gaps_between_rows_and_columns_have_no_positions():
    field = model(3, 2.0)
    axis = np.array([4.0, 0, 1, 3])
    template = xm.grid(time=TIME, x=axis, y=axis, z=axis)
    coordinates = xm.fitting.process_of(field).read(template, None, None).in_order()
    z, y, x = np.meshgrid([0, 1, 3, 4], *[[0, 1, np.nan, 3, 4]] * 2, indexing="ij")
    expected = np.stack([x, y, z], axis=-1)
    expected[np.isnan(x + y + z)] = np.nan
    np.testing.assert_array_equal(Points.from_coordinates(coordinates, field).positions, expected)
