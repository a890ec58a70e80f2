"""Labels that cannot be read surely are refused or announced, with the cause."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm
from tests import cases

# Plain data, which each test spoils in one way.
PLANE = cases.grid(6, 5, 4).copy(data=np.random.default_rng(0).normal(size=(6, 5, 4)))
DAYS = pd.date_range("2020", periods=6)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PLANE.assign_coords(time=DAYS[[0, 1, 1, 2, 3, 4]]), "duplicate values: 2020-01-02"),
        (PLANE.assign_coords(time=DAYS[[0, 1, 2, 0, 1, 2]]), "drop_duplicates"),
        (PLANE.assign_coords(time=np.zeros(6)), "of 6 in all. Assign the true ones"),
        (PLANE.assign_coords(time=DAYS[[0, 0, 0, 1, 1, 1]]), "xr.date_range"),
        (PLANE.assign_coords(x=np.zeros(5)), r"assign_coords\(\{'x'"),
        (PLANE.assign_coords(time=DAYS.where(DAYS.day > 1)), "NaT"),
        (PLANE.assign_coords(time=DAYS.astype(str)), "to_datetime"),
        (PLANE.assign_coords(x=[0, 1, 1, 2, 3]), "'x' has duplicate"),
        (PLANE.assign_coords(x=[0, 1, np.nan, 2, 3]), "missing values"),
        (PLANE.expand_dims(step=pd.to_timedelta([1, 2], "h")), r"axes=\{'time'"),
        (
            PLANE.expand_dims(range=[0.5, 1.5]).assign_coords(
                range=("range", [1, 2], {"units": "m"})
            ),
            "where it points",
        ),
        (PLANE.drop_vars("y").rename(y="lat").assign_coords(lat=[1, 2, 3, 4]), "like an angle"),
        (PLANE.drop_vars(["x", "y"]).rename(x="lon", y="lat"), "degrees are unknown"),
        (xm.grid(time=[0, 1], lon=[0, 1], lat=[0, 500]), "reaches 500 degrees"),
        (PLANE.drop_vars(["x", "y"]).rename(x="index", y="yield"), "no space axis"),
        (PLANE[:, :0], "is empty"),
        (PLANE.stack(point=["time", "x"]), "Unstack"),
        (
            PLANE.assign_coords(lon=("time", np.arange(6)), lat=("time", np.arange(6))),
            "several axes",
        ),
    ],
)
def test_the_message_names_the_cause(data, message):
    with pytest.raises(ValueError, match=message):
        data.mstou.spatial_variogram()


def test_a_dataset_says_to_pick_a_variable():
    with pytest.raises(TypeError, match=r"dataset\['rain'\].mstou"):
        PLANE.to_dataset(name="rain").mstou.catalogue(None)


def test_guesses_are_announced():
    with pytest.warns(xm.XmstouWarning, match="counts as replicates"):
        PLANE.expand_dims(sigma=[0.1, 0.5]).mstou.spatial_variogram()
    with pytest.warns(xm.XmstouWarning, match="equator"):
        xm.grid(time=[0], lon=[0, 1, 2]).mstou.spatial_variogram()


def test_levels_use_their_true_separations_and_their_own_unit():
    levels = xr.DataArray([1000, 900, 500], attrs={"units": "hPa"})
    column = xm.grid(time=[0], x=[0, 1], z=levels).copy(data=np.arange(6.0).reshape(1, 2, 3))
    variogram = column.mstou.spatial_variogram(along="z", bins=[0, 150, 450, 600])
    assert (variogram["lag"].values.tolist(), variogram["lag"].attrs["units"]) == (
        [100, 400, 500],
        "hPa",
    )
    assert column.mstou.spatial_variogram()["pairs"].sum() == 3
    with pytest.raises(ValueError, match="vertical_unit"):
        column.mstou.simulate(cases.model(2, space_unit="km"))


def test_bare_projected_coordinates_take_their_unit_from_the_maps():
    mesh = cases.mesh(2, 4, 5).rename(j="y", i="x")
    step = 0.01 * 6371e3 * np.pi / 180
    lat, lon = np.mgrid[:4, :5] * 0.01
    mesh = mesh.assign_coords(
        x=np.arange(5) * step, y=np.arange(4) * step, lon=(("y", "x"), lon), lat=(("y", "x"), lat)
    )
    assert mesh.mstou.spatial_variogram(along="x")["lag"].attrs["units"] == "m"


def test_time_zones_name_instants():
    local = pd.date_range("2020-03-28", periods=6, freq="12h", tz="Europe/Berlin")
    assert PLANE.assign_coords(time=local).mstou.temporal_variogram(steps=[1])["lag"] == 12


def test_decoded_and_undecoded_times_name_the_same_field():
    model = cases.model(2, time_unit="d")
    raw = PLANE.assign_coords(time=("time", 24 * np.arange(6), {"units": "hours since 2020-01-01"}))
    np.testing.assert_array_equal(
        raw.mstou.simulate(model, seed=1),
        PLANE.assign_coords(time=DAYS).mstou.simulate(model, seed=1),
    )
