import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import xmstou as xm
from tests import cases, reference


def noise(template, seed=0, missing=0.2):
    rng = np.random.default_rng(seed)
    return template.copy(
        data=np.where(rng.random(template.shape) < missing, np.nan, rng.normal(size=template.shape))
    )


def along(data, dim, **options):
    if dim == "time":
        return data.mstou.temporal_variogram(**options)
    return data.mstou.spatial_variogram(along=dim, **options)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.integers(1, 12), min_size=2, max_size=4), st.sampled_from(["f4", "f8"]), st.data()
)
def test_equals_numpy_for_any_order_and_chunking(keep_chunks, shape, dtype, data):
    field = (noise(cases.grid(*shape)) + 280).astype(dtype)
    field = field.transpose(*data.draw(st.permutations(field.dims)))
    dim = data.draw(st.sampled_from(field.dims))
    steps = data.draw(st.lists(st.integers(1, 14), min_size=1, max_size=4))
    chunks = {
        d: data.draw(st.integers(1 if d == dim else n // 2 + 1, n)) for d, n in field.sizes.items()
    }
    values, counts = np.transpose(
        [reference.shifted_variogram(field.values, field.dims.index(dim), s) for s in steps]
    )
    for given_field in (field, field.chunk(chunks)):
        variogram = along(given_field, dim, steps=steps)
        np.testing.assert_allclose(variogram, values, rtol=1e-10)
        np.testing.assert_array_equal(variogram["pairs"], counts)
        np.testing.assert_allclose(
            variogram["lag"], np.multiply(steps, 0.5 if field.sizes[dim] > 1 else 1)
        )


def test_threads_share_a_large_array():
    field = noise(cases.grid(120, 110, 100))
    for axis, dim in enumerate(field.dims):
        expected = [reference.shifted_variogram(field.values, axis, s)[0] for s in range(1, 9)]
        np.testing.assert_allclose(along(field, dim, steps=range(1, 9)), expected, rtol=1e-10)


def test_everything_is_lazy_and_keeps_other_dimensions(nothing_computes, keep_chunks):
    field = noise(cases.grid(9, 8, 7).expand_dims(member=["a", "b", "c"], axis=2))
    for name in (
        "temporal_variogram",
        "spatial_variogram",
        "spacetime_variogram",
        "autocorrelation",
    ):
        with nothing_computes():
            lazy = getattr(field.chunk(time=4, member=2, x=5).mstou, name)()
        assert lazy.chunks
        assert lazy["pairs"].chunks
        xr.testing.assert_allclose(lazy.sel(member="c"), getattr(xm, name)(field.sel(member="c")))


def test_labels_survive_netcdf(tmp_path):
    rain = cases.real("radolan_rain")[:50]
    variogram = rain.mstou.temporal_variogram(steps=[1, 4], time_unit="h")
    assert (variogram.attrs["units"], variogram["lag"].attrs["units"]) == ("(mm h-1)^2", "h")
    np.testing.assert_allclose(variogram["lag"], [0.25, 1])
    variogram.to_netcdf(tmp_path / "variogram.nc")
    assert xr.load_dataarray(tmp_path / "variogram.nc").identical(variogram)


@pytest.mark.parametrize("estimator", ["matheron", "cressie"])
def test_agrees_with_gstools_along_an_axis(estimator):
    gstools = pytest.importorskip("gstools")
    field = noise(cases.grid(15, 20))
    expected = gstools.vario_estimate_axis(field.values, 1, estimator)[1:10]
    np.testing.assert_allclose(along(field, "x", steps=range(1, 10), estimator=estimator), expected)


def test_autocorrelation_of_a_known_process():
    field = cases.grid(3000, 300).mstou.simulate(
        cases.model(rate=xm.FixedRate(1), intensity=3), seed=1, members=8
    )
    reference.assert_mean_is(field.mstou.autocorrelation(steps=[0, 1, 2]), np.exp([0, -0.5, -1]))


@pytest.mark.parametrize("chunked", [False, True])
def test_autocorrelation_uses_each_replicates_variance(chunked):
    field = noise(cases.grid(20, 6))
    members = xr.concat([field, 3 * field + 5, 0 * field], "member")
    if chunked:
        members = members.chunk(time=7)
    semivariance, _ = reference.shifted_variogram(field.values, 0, 2)
    expected = 1 - semivariance / np.nanvar(field)
    correlation = members.mstou.autocorrelation(steps=[2])
    np.testing.assert_allclose(correlation, [[expected], [expected], [np.nan]])


@pytest.mark.filterwarnings("error")
def test_autocorrelation_without_any_value_is_nan_and_quiet():
    assert (cases.grid(6, 4) * np.nan).mstou.autocorrelation().isnull().all()


@pytest.mark.parametrize("verb", ["temporal_variogram", "spatial_variogram", "spacetime_variogram"])
def test_a_dimension_that_the_result_needs_is_refused(verb):
    with pytest.raises(ValueError, match="needs the name 'pairs'"):
        getattr(xm, verb)(cases.grid(4, 4, 4).expand_dims(pairs=2))


def test_a_full_circle_wraps_and_shrinks_towards_the_poles():
    field = noise(xm.grid(time=[0, 1], lon=np.arange(0, 360, 45), lat=[60.0]), missing=0)
    variogram = along(field, "lon", steps=[1, 4])
    expected = [((field - field.roll(lon=s)) ** 2).mean() / 2 for s in (1, 4)]
    np.testing.assert_allclose(variogram, expected)
    assert variogram["pairs"].values.tolist() == [16, 8]
    assert variogram["lag"][1] == pytest.approx(6371 * np.pi / 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": "x", "steps": [1.5]}, "whole numbers"),
        ({"along": "x", "steps": [-1]}, "not negative"),
        ({"along": "w"}, "no 'w' axis"),
        ({"along": "time"}, "temporal_variogram"),
        ({"steps": [1]}, "along one axis"),
        ({"bins": [2, 1]}, "increase"),
        ({"bins": 5}, "at least two edges"),
        ({"estimator": "dowd"}, "must be one of"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        cases.grid(4, 4, 4).mstou.spatial_variogram(**options)
