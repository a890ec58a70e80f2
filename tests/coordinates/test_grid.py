"""`grid` multiplies axes, and leaves stations as they are."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm

TIME = np.arange(4.0)
TABLE = pd.DataFrame(np.random.default_rng(0).random((5, 3)), columns=["x", "y", "altitude"])
NETWORK = xr.Dataset(coords=TABLE.set_axis(list("abcde")).rename_axis("site").to_xarray().variables)
MODEL = xm.MSTOU(2, xm.GammaRate(6, 8), xm.Cone(2), xm.GaussianBasis(0, 1, waves=256))


@pytest.mark.parametrize("chunks", [None, {"site": 2}])
def test_stations_get_the_field_that_their_network_gets(chunks):
    template = xm.grid(time=TIME, x=NETWORK["x"], y=NETWORK["y"], chunks=chunks)
    by_hand = xr.DataArray(np.zeros((4, 5)), {"time": TIME, **NETWORK.coords}, ("time", "site"))
    xr.testing.assert_allclose(
        *(each.mstou.simulate(MODEL, seed=1) for each in (template, by_hand))
    )


def test_positions_in_another_system_are_left_behind():
    both = NETWORK.assign_coords(lon=NETWORK["x"] + 8, lat=NETWORK["y"] + 47)
    template = xm.grid(lon=both["lon"], lat=both["lat"])
    assert set(template.coords) == {"site", "lon", "lat", "altitude"}


def test_the_columns_of_a_table_and_a_stacked_grid_are_stations():
    assert xm.grid(time=TIME, x=TABLE["x"], y=TABLE["y"]).sizes == {"time": 4, "station": 5}
    cells = xm.grid(x=[0, 1], y=[0, 1, 2]).stack(cell=["x", "y"])
    assert xm.grid(time=TIME, x=cells["x"], y=cells["y"]).sizes == {"time": 4, "cell": 6}


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (xr.DataArray(TIME, attrs={"units": "km"}), xr.DataArray(2 * TIME, attrs={"units": "km"})),
        (xr.DataArray(TIME, dims="x"), xr.DataArray(2 * TIME, dims="x")),
        (xr.DataArray(TIME, dims="edge"), xr.DataArray(TIME, dims="edge")),
        (pd.Series(TIME), pd.Series(2 * TIME)),
    ],
)
def test_axes_of_equal_length_stay_axes(x, y):
    assert xm.grid(x=x, y=y).sizes == {"x": 4, "y": 4}
