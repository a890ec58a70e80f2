"""Which variables of a Dataset are fields, and which of them can be taken together."""

import threading
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm
from xmstou import _checks
from xmstou.coordinates import read
from xmstou.coordinates.datasets import fields_of, naming, on_shared_axes

ON_STATIONS = ("time", "station")


def network(count=5, seed=0):
    random = np.random.default_rng(seed)
    return xr.Dataset(
        {name: (ON_STATIONS, random.normal(size=(20, count))) for name in ("tmax", "rain")},
        {
            "time": pd.date_range("2000", periods=20),
            "lon": ("station", random.uniform(0, 5, count)),
            "lat": ("station", random.uniform(40, 45, count)),
        },
    )


def grid():
    values = np.random.default_rng(0).normal(size=(2, 6, 4, 5))
    coords = {"time": np.arange(6.0), "y": np.arange(4.0), "x": np.arange(5.0)}
    return xr.Dataset({"u": (tuple(coords), values[0]), "v": (tuple(coords), values[1])}, coords)


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("The values were read.")


def test_what_is_no_field_is_passed_over_and_not_read():
    data = network().reset_coords()
    data["tmax"].attrs["ancillary_variables"] = "tmax_error count"
    data = data.assign(
        tmax_error=data["rain"],
        count=data["rain"].astype(int),
        quality=data["rain"].astype(int).assign_attrs(flag_values=[0, 1]),
        is_wet=data["rain"] > 0,
        opened=("station", data["time"].values[:5]),
        closed=("station", np.arange(5), {"units": "days since 2000-01-01"}),
        town=("station", np.array(list("abcde"), object)),
        wmo=("station", np.arange(5), {"cf_role": "timeseries_id"}),
        station_id=("station", np.arange(5)),
        date=("time", 20000101 + np.arange(20)),
        version=2.0,
        z=data["rain"],
    ).chunk()
    with dask.config.set(scheduler=refuse_to_compute):
        fields = on_shared_axes(data)
    assert list(fields) == ["tmax", "rain", "z"]
    assert read(fields["rain"]).stations.count == 5
    assert fields["rain"].chunks


def test_coordinates_alone_have_no_fields():
    assert fields_of(network().coords.to_dataset()) == {}
    with pytest.raises(ValueError, match="no field"):
        on_shared_axes(network().coords.to_dataset())


def test_positions_of_a_long_table_become_coordinates():
    fields = fields_of(network().to_dataframe().to_xarray())
    assert list(fields) == ["tmax", "rain"]
    assert read(fields["rain"]).stations.count == 5


def test_a_field_may_have_the_name_of_a_position():
    assert list(fields_of(network().rename(rain="y"))) == ["tmax", "y"]


def test_a_field_carries_the_bounds_and_the_grid_mapping():
    data = network()
    starts = data["time"].values
    data["edges"] = ("time", "side"), np.column_stack([starts, starts + np.timedelta64(1, "D")])
    data["time"].attrs["bounds"] = "edges"
    data["wgs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    before = data.copy(deep=True)
    fields = fields_of(data)
    assert list(fields) == ["tmax", "rain"]
    assert read(fields["rain"]).time.bounds is not None
    assert fields["rain"].attrs["grid_mapping"] == "wgs"
    assert "wgs" in fields["rain"].coords
    xr.testing.assert_identical(data, before)


def test_a_field_inherits_the_datasets_crs():
    assert read(fields_of(grid().assign_attrs(crs="EPSG:32632"))["v"]).labels.crs == "EPSG:32632"


def test_variables_with_fewer_dimensions_are_passed_over_with_one_warning():
    data = network().assign(height=("station", np.arange(5.0)), nao=("time", np.arange(20.0)))
    with pytest.warns(xm.XmstouWarning, match=r"\['height', 'nao'\].*covariates=") as caught:
        assert list(on_shared_axes(data)) == ["tmax", "rain"]
    assert len(caught) == 1
    assert list(on_shared_axes(data.drop_vars(["height", "nao"]))) == ["tmax", "rain"]


def test_two_networks_are_refused_and_can_be_joined():
    names = {"station": "gauge", "lon": "gauge_lon", "lat": "gauge_lat"}
    data = network()[["tmax"]].merge(network(3, seed=1)[["rain"]].rename(names))
    with pytest.raises(ValueError, match=r"'rain' lies on .*xr\.concat"):
        on_shared_axes(data)
    second = data[["rain"]].rename({new: old for old, new in names.items()})
    fields = on_shared_axes(xr.concat([data[["tmax"]], second], "station"))
    assert read(fields["rain"]).stations.count == 8
    assert fields["rain"].notnull().all("time").values.tolist() == [False] * 5 + [True] * 3
    assert fields["tmax"].notnull().all("time").values.tolist() == [True] * 5 + [False] * 3


@pytest.mark.parametrize("dim", ["x", "time"])
def test_a_staggered_axis_is_refused_and_can_be_interpolated(dim):
    first = grid()[["u"]]
    second = grid()[["v"]].assign_coords({dim: first[dim] + 0.5})
    with pytest.raises(ValueError, match=r"'v' lies on .*interp_like"):
        on_shared_axes(first.merge(second.rename({dim: "staggered"})))
    assert list(on_shared_axes(first.merge(second.interp_like(first)))) == ["u", "v"]


def test_different_grid_mappings_are_refused():
    data = grid().assign(west=((), 0, {"epsg": 32631}), east=((), 0, {"epsg": 32632}))
    data["u"].attrs["grid_mapping"] = "west"
    data["v"].attrs["grid_mapping"] = "east"
    with pytest.raises(ValueError, match="'v' has another grid mapping"):
        on_shared_axes(data)
    data["v"].attrs["grid_mapping"] = "west"
    assert list(on_shared_axes(data)) == ["u", "v"]


@pytest.mark.parametrize("kind", [ValueError, TypeError, MemoryError, np.linalg.LinAlgError])
def test_an_error_names_its_variable_once(kind):
    with pytest.raises(kind, match=r"^In 'tmax': No\.$"), naming("tmax"), naming("tmax"):
        raise kind("No.")
    with pytest.raises(kind, match=r"^No\.$"), naming(None):
        raise kind("No.")


def test_a_warning_names_the_variable_of_its_own_thread():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with naming("tmax"):
            _checks.warn("Here.")
            other = threading.Thread(target=_checks.warn, args=["Elsewhere."])
            other.start()
            other.join()
        _checks.warn("After.")
    assert [str(each.message) for each in caught] == ["In 'tmax': Here.", "Elsewhere.", "After."]
