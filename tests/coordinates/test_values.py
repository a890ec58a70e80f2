"""Which values are data."""

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases

# A tenth of the counts will be replaced by a flag, which lies outside their range of 1 to 19.
COUNTS = np.random.default_rng(0).integers(1, 20, (20, 30))
FLAGGED = np.random.default_rng(1).random(COUNTS.shape) < 0.1
PACKED = {"scale_factor": 0.1, "add_offset": 270.0}


def flagged(flag, dtype, **attrs):
    return xr.DataArray(np.where(FLAGGED, flag, COUNTS).astype(dtype), dims=("y", "x"), attrs=attrs)


def semivariance(data):
    return float(data.mstou.spatial_variogram(along="y", steps=[1])[0])


# The semivariance at one step along y, without the flagged values.
RIGHT = np.nanmean(np.diff(flagged(np.nan, float), axis=0) ** 2) / 2


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("opening", [{}, {"mask_and_scale": False}, {"chunks": 7}])
@pytest.mark.parametrize(
    "data",
    [
        flagged(0, "u2", nodata=0),
        flagged(-1, "i2", nodata="-1"),
        flagged(-9999, "f4", nodatavals=(-9999.0,)),
        flagged(0, "i2", nodata=0, **PACKED),
        flagged(-999.9, "f4", missing_value=np.float64(-999.9)),
        flagged(1e20, "f8", missing_value=np.float32(1e20)),
        flagged(np.float32(1e20), "f8", missing_value=1e20),
        flagged(-3.4e38, "f4", nodata=-3.4e38),
        flagged(-2, "i2", missing_value=np.array([-1, -2], "i2")),
        flagged(250, "u1", valid_range=np.array([1, 19], "u1")),
        flagged(-5, "f4", valid_min=np.float32(1)),
        flagged(20, "i2", valid_max=np.int16(19), **PACKED),
        flagged(20, "i2", valid_range=np.array([270.1, 271.9], "f4"), **PACKED),
        flagged(-1, "i1", valid_range=np.array([0, -6], "i1"), _Unsigned="true"),
    ],
    ids=lambda data: " ".join([data.dtype.name, *data.attrs]),
)
def test_what_a_file_declares_to_be_no_data_is_skipped(data, opening, tmp_path):
    wanted = pytest.approx(RIGHT * data.attrs.get("scale_factor", 1) ** 2)
    data.to_netcdf(tmp_path / "data.nc")
    with xr.open_dataarray(tmp_path / "data.nc", **opening) as opened:
        assert semivariance(opened) == wanted


@pytest.mark.parametrize("chunks", [None, 7])
def test_a_range_that_arithmetic_may_have_outdated_is_named_but_not_applied(chunks):
    data = flagged(-5, float, valid_min=0)
    with pytest.warns(xm.XmstouWarning, match="valid_min") as caught:
        unmasked = semivariance(data.chunk(chunks) if chunks else data)
    assert unmasked == pytest.approx(semivariance(data.drop_attrs()))
    assert semivariance(cases.follow_remedy(caught[0].message, data)) == pytest.approx(RIGHT)


def test_a_range_that_leaves_nothing_is_refused():
    data = flagged(0, "i2", valid_min=100)
    with pytest.raises(ValueError, match="All values lie outside") as error:
        semivariance(data)
    exec(str(error.value).partition("remove it: ")[2], {"data": data})
    assert semivariance(data) == pytest.approx(np.mean(np.diff(data, axis=0) ** 2) / 2)


@pytest.mark.parametrize("fill", [-3.4e38, 9.96921e36, -1.234e30, 7e12, -2147483647])
@pytest.mark.parametrize("share", [0.01, 0.2, 0.7])
def test_a_huge_undeclared_fill_is_named(fill, share, recwarn):
    field = cases.grid(40, 24, 30).mstou.simulate(cases.model(2, beta=3), seed=1)
    data = field.where(field["y"] > share * 15, fill).astype("f4")
    try:
        data.mstou.fit()
    except ValueError as error:
        assert type(error) is ValueError  # noqa: PT017
    message = next(str(w.message) for w in recwarn if "fill value" in str(w.message))
    assert cases.follow_remedy(message, data).count() == (data != fill).sum()


def test_a_variogram_names_a_huge_fill_too():
    with pytest.warns(xm.XmstouWarning, match="fill value"):
        semivariance(flagged(-3.4e38, "f4"))
