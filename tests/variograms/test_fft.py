from unittest import mock

import numpy as np
import pytest
import scipy

import xmstou as xm
from tests import cases
from xmstou.variograms import by_fft, fft_plans

RANDOM = np.random.default_rng(0)  # any noise will do: both methods get the same
# On the globe only longitude is transformed, and each latitude is a group of its own.
GLOBE = xm.grid(time=np.arange(3.0), lat=np.arange(-60, 61, 10), lon=np.arange(0, 360, 5))
CALLS = {
    "map": (cases.grid(2, 50, 40), lambda d: d.mstou.spatial_variogram(bins=[0, 1, 4, 12, 40])),
    "direction": (cases.grid(1, 50, 40), lambda d: d.mstou.spatial_variogram(direction=30)),
    "all lags": (cases.grid(120, 19, 18), lambda d: d.mstou.temporal_variogram(steps=range(130))),
    "space-time": (cases.grid(14, 24, 20), lambda d: d.mstou.spacetime_variogram()),
    "volume": (cases.grid(2, 12, 11, 13), lambda d: d.mstou.spatial_variogram()),
    "globe": (GLOBE, lambda d: d.mstou.spatial_variogram(bins=[0, 900, 3000, 8000])),
}
VALUES = {
    "noise": lambda noise: noise,
    "gaps": lambda noise: np.where(RANDOM.random(noise.shape) < 0.2, np.nan, noise).astype("f4"),
    "smooth, far from zero": lambda noise: 1e6 + 1e3 * scipy.ndimage.gaussian_filter(noise, 40),
    "one outlier": lambda noise: np.where(noise == noise.max(), 1e9, noise),
    "mostly dry": lambda noise: np.maximum(noise - 3, 0),
}


@pytest.mark.filterwarnings("ignore:The data hold 1e.09")
@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("values", VALUES)
@pytest.mark.parametrize("name", CALLS)
def test_the_fft_gives_the_direct_sums(name, values, chunked, monkeypatch, keep_chunks):
    template, call = CALLS[name]
    data = template.copy(data=VALUES[values](RANDOM.normal(size=template.shape)))
    with monkeypatch.context() as patch:
        patch.setattr(fft_plans, "cheapest", lambda *_: None)
        direct = call(data)

    spy = mock.Mock(wraps=by_fft.sums_in_box)
    monkeypatch.setattr(by_fft, "sums_in_box", spy)
    for constant in ("_COST_OF_TRANSFORM", "_COST_OF_PRODUCT", "_COST_OF_BOX"):
        monkeypatch.setattr(fft_plans, constant, getattr(fft_plans, constant) / 1e4)
    if name != "all lags":  # which has enough rows for a matrix product only if it stays whole
        monkeypatch.setattr(fft_plans, "_POINTS_PER_BOX", 2**11)
        monkeypatch.setattr(fft_plans, "_MOST_POINTS_PER_BOX", 2**12)
    by_transform = call(
        data.chunk({dim: size * 2 // 3 + 1 for dim, size in data.sizes.items()})
        if chunked
        else data
    )
    np.testing.assert_allclose(by_transform, direct, rtol=1e-9)
    assert np.array_equal(by_transform["pairs"], direct["pairs"])
    assert spy.called


def test_replicates_stay_apart():
    data = cases.grid(400, 30).copy(data=RANDOM.normal(size=(400, 30))).expand_dims(member=2)
    by_transform = (data * [[[1]], [[3]]]).mstou.temporal_variogram(steps=range(1, 400))
    np.testing.assert_allclose(by_transform[1], 9 * by_transform[0], rtol=1e-9)
