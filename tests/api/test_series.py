"""Labels, chunks and bad series in the verbs that treat each place on its own."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import xmstou as xm
from tests import cases

VERBS = [xm.hurst, xm.trend, xm.climacogram]


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    coords = {
        "y": [30.0, 20, 0],
        "time": xr.date_range("2000", periods=120, freq="MS"),
        "run": ["a", "b"],
        "x": [0.0, 10, 20, 30],
    }
    values = random.normal(size=(3, 120, 2, 4)).cumsum(axis=1) + random.normal(size=(3, 120, 2, 4))
    values[random.random(values.shape) < 0.1] = np.nan
    array = xr.DataArray(values, coords, attrs={"units": "K", "grid_mapping": "crs"})
    return array.assign_coords(crs=((), 0, pyproj.CRS(32632).to_cf()), month=array["time"].dt.month)


def assert_same(result, expected):
    xr.testing.assert_allclose(result.compute(), expected, rtol=1e-5)


@pytest.mark.parametrize("verb", VERBS)
def test_each_place_gets_the_answer_of_its_own_series(data, verb):
    result = verb(data)
    for variable in result.values() if isinstance(result, xr.Dataset) else [result]:
        assert variable.dims[:3] == ("y", "run", "x")
        assert variable.attrs["grid_mapping"] == "crs"
    place = {"y": 1, "run": 1, "x": 2}
    assert_same(
        verb(data.isel(place)).drop_vars("significant", errors="ignore"),
        result.isel(place).drop_vars("significant", errors="ignore"),
    )


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("verb", VERBS)
def test_chunks_and_order_change_nothing(data, verb, pool, nothing_computes):
    expected = verb(data, pool=pool)
    assert set(expected.dims) - {"length"} == ({"run"} if pool else {"y", "run", "x"})
    shuffled = data.isel(time=np.random.default_rng(1).permutation(120))
    assert_same(verb(shuffled, pool=pool), expected)
    for chunks in ({"x": 3, "run": 1}, {"time": 50, "y": 2}):
        with nothing_computes():
            lazy = verb(data.chunk(chunks), pool=pool)
        assert lazy.chunks
        assert_same(lazy, expected)


@pytest.mark.parametrize("verb", VERBS)
def test_a_result_can_be_stored(data, verb, tmp_path):
    verb(data.chunk(x=2)).to_netcdf(tmp_path / "result.nc")
    stored = xr.load_dataset(tmp_path / "result.nc", decode_timedelta=False)
    assert_same(stored.get("variance", stored), verb(data))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("verb", "name"), [(xm.hurst, "estimate"), (xm.trend, "slope")])
def test_one_warning_counts_the_series_that_give_nan(verb, name, lazy):
    stations = cases.stations(100, 6)
    values = np.random.default_rng(0).normal(size=stations.shape)
    values[2:, 0] = np.nan
    values[:, 2] = 5.0
    values[:, 4] = np.nan  # as land is in data of the sea
    data = stations.copy(data=values)
    with pytest.warns(xm.XmstouWarning, match="2 of the 5 series") as caught:
        result = verb(data.chunk(station=1) if lazy else data).compute()
    assert len(caught) == 1
    assert result[name].isnull().values.tolist() == [True, False] * 3


@pytest.mark.parametrize("frames", [1, 2, 9])
@pytest.mark.parametrize("pool", [False, True])
def test_a_brief_record_gives_nan(data, frames, pool):
    for verb, name in ((xm.hurst, "estimate"), (xm.trend, "p_value")):
        with pytest.warns(xm.XmstouWarning, match="needs (24|10) values"):
            assert verb(data.isel(time=slice(frames)), pool=pool)[name].isnull().all()


@pytest.mark.parametrize("factor", [1e-150, 1e150])
def test_the_unit_changes_no_test(data, factor):
    assert_same((data * factor).mstou.hurst(), data.mstou.hurst())
    assert_same((data * factor).mstou.trend()["p_value"], data.mstou.trend()["p_value"])


@pytest.mark.parametrize("verb", VERBS)
def test_bad_data_are_refused(data, verb):
    with pytest.raises(ValueError, match="no 'time' axis"):
        verb(data.isel(time=0, drop=True))
    with pytest.raises(ValueError, match="infinite"):
        verb(data.fillna(np.inf))
    with pytest.raises(ValueError, match="needs the name"):
        verb(data.assign_coords(estimate=1, slope=1, length=1))
