import tracemalloc

import numpy as np
import pytest

import xmstou as xm
from tests import cases, reference
from tests.variograms.test_steps import noise

TIMES = [0.0, 0.5, 1.0]  # as on `cases.grid` with three frames
GRIDS = {
    "line": (cases.grid(3, 25), [0, 0.5, 1.2, 4, 30, 40]),
    "plane": (cases.grid(3, 9, 8), [0, 0.5, 1.0, 1.1, 2.5]),
    "uneven": (
        xm.grid(time=TIMES, x=[0, 1, 2, 3], y=[5, 3.3, 3, 0], z=[0, 0.3, 2]),
        [0.2, 1.1, 2.2, 4],
    ),
    "globe": (
        xm.grid(time=TIMES, lon=np.arange(0, 360, 30), lat=np.arange(85, -90, -25)),
        [0, 900, 3500, 8000, 20100],
    ),
    "seam": (
        xm.grid(time=TIMES, lon=[-6, -4, -2, 0, 2, 4], lat=[50, 51, 52, 53]),
        [0, 140, 250, 600],
    ),
    "mesh": (cases.mesh(3, 8, 9), [0, 100, 210, 500]),
}


def expected_in(change, masks):
    counts = [mask.sum() for mask in masks]
    return [np.mean(change[mask] ** 2) / 2 if mask.any() else np.nan for mask in masks], counts


def in_bins(distance, edges):
    index = np.digitize(distance.round(9), edges, right=True)
    return [index == i for i in range(1, len(edges))]


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("name", GRIDS)
def test_equals_a_list_of_all_pairs(name, chunked, keep_chunks):
    template, edges = GRIDS[name]
    field = noise(template)
    lag, _, distance, change = reference.all_pairs(field)
    if chunked:
        field = field.chunk({dim: 2 if dim == "time" else 4 for dim in field.dims})
    classes = [distance == 0, *in_bins(distance, edges)]

    variogram = field.mstou.spatial_variogram(bins=edges)
    values, counts = expected_in(change, [mask & (lag == 0) for mask in classes[1:]])
    np.testing.assert_allclose(variogram, values, rtol=1e-10)
    np.testing.assert_array_equal(variogram["pairs"], counts)

    variogram = field.mstou.spacetime_variogram(steps=[0, 1, 2], bins=edges)
    values, counts = expected_in(change, [mask & (lag == t) for t in TIMES for mask in classes])
    assert variogram.dims == ("time_lag", "distance")
    np.testing.assert_allclose(variogram.values.ravel(), values, rtol=1e-10)
    np.testing.assert_array_equal(variogram["pairs"].values.ravel(), counts)


@pytest.mark.parametrize("name", GRIDS)
def test_lag_is_the_mean_distance_and_default_bins_have_pairs(name):
    template, edges = GRIDS[name]
    field = noise(template, missing=0)
    lag, _, distance, _ = reference.all_pairs(field)
    variogram = field.mstou.spatial_variogram(bins=edges[:3])
    np.testing.assert_allclose(
        variogram["lag"], [distance[m & (lag == 0)].mean() for m in in_bins(distance, edges[:3])]
    )
    assert (field.mstou.spatial_variogram()["pairs"] > 0).all()


def test_direction_and_the_robust_estimator():
    field = noise(cases.grid(2, 10, 9))
    lag, vectors, distance, change = reference.all_pairs(field)
    off_course = np.abs((np.degrees(np.arctan2(vectors[:, 1], vectors[:, 0])) - 60 + 90) % 180 - 90)
    masks = [mask & (lag == 0) & (off_course <= 20) for mask in in_bins(distance, [0, 1.2, 3])]
    expected = [
        np.mean(np.abs(change[m]) ** 0.5) ** 4
        / (0.457 + 0.494 / m.sum() + 0.045 / m.sum() ** 2)
        / 2
        for m in masks
    ]
    variogram = field.mstou.spatial_variogram(
        bins=[0, 1.2, 3], direction=60, tolerance=20, estimator="cressie"
    )
    np.testing.assert_allclose(variogram, expected)


def test_agrees_with_gstools_on_the_plane_and_the_globe():
    gstools = pytest.importorskip("gstools")
    for name, names, options in [
        ("plane", ["x", "y"], {}),
        ("seam", ["lat", "lon"], {"latlon": True, "geo_scale": 6371.0}),
    ]:
        template, edges = GRIDS[name]
        field = noise(template[:1])
        edges = np.array(edges) * 1.01 + 1e-6  # GSTools closes its bins on the other side
        points = reference.points_of(field, names).T
        expected = gstools.vario_estimate(points, field.values.ravel(), edges.copy(), **options)[1]
        variogram = field.mstou.spatial_variogram(bins=edges)
        np.testing.assert_allclose(variogram.fillna(0), expected)


def test_memory_does_not_grow_with_the_pairs():
    field = noise(cases.grid(1, 150, 150))
    field.mstou.spatial_variogram()
    tracemalloc.start()
    variogram = field.mstou.spatial_variogram(bins=[0, 200])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    known = int(field.count())
    assert variogram["pairs"] == known * (known - 1) // 2
    assert peak < 40e6
