"""`hurst` on series that the library did not make.

Bounds on rates leave three sampling errors beyond what the manual's study finds.
"""

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import disguises
from tests.series_with_memory import arfima, autoregression, fractional_noise, labelled

COUNT = 200
SHARE = np.linspace(0, 1, 600)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def rmse(result, truth):
    return float(((result["estimate"] - truth) ** 2).mean() ** 0.5)


def coverage(result, truth):
    return float(((result["lower"] <= truth) & (truth <= result["upper"])).mean())


def width(result):
    """Twice the interval's lower half. The upper half is wider, since noise may hide memory."""
    return 2 * float((result["estimate"] - result["lower"]).median())


def share(result, verdict):
    return float((result["verdict"] == verdict).mean())


@pytest.mark.parametrize(("frames", "most"), [(600, 0.09), (4000, 0.04)])
@pytest.mark.parametrize("hurst", [0.3, 0.6, 0.75, 0.9])
def test_fractional_noise(random, hurst, frames, most):
    result = labelled(fractional_noise(random, COUNT, frames, hurst)).mstou.hurst()
    assert rmse(result, hurst) < most
    assert coverage(result, hurst) >= 0.88
    assert width(result) < 2 * 1.96 * most  # that of the largest error which passes
    if hurst > 0.65:
        assert share(result, "long") > (0.4 if frames == 600 else 0.8)
        assert share(result, "short") <= 0.02


def test_long_memory_behind_an_autoregression(random):
    result = labelled(arfima(random, COUNT, 4000, 0.25, 0.5)).mstou.hurst()
    assert rmse(result, 0.75) < 0.07
    assert coverage(result, 0.75) >= 0.88
    assert width(result) < 2 * 1.96 * 0.07  # that of the largest error which passes


def test_the_search_finds_a_second_minimum_at_a_larger_exponent(random):
    assert share(labelled(arfima(random, COUNT, 4000, 0.35, 0.3)).mstou.hurst(), "long") > 0.7


DISTORTIONS = {
    "gaps": lambda x, random: np.where(random.random(x.shape) < 0.3, np.nan, x),
    "an outage": lambda x, _: np.where(abs(np.arange(x.shape[1]) - 700) < 300, np.nan, x),
    "a cycle and a trend": lambda x, _: x + 5 * np.sin(np.arange(2000) / 3) + np.arange(2000) / 50,
    "skewed": lambda x, _: np.exp(2 * x),
    "half dry": lambda x, _: np.maximum(x, 0) ** 2,
}


@pytest.mark.parametrize("name", DISTORTIONS)
def test_distortions_leave_the_exponent(random, name):
    series = DISTORTIONS[name](fractional_noise(random, 50, 2000, 0.75), random)
    assert labelled(series).mstou.hurst()["estimate"].mean() == pytest.approx(0.75, abs=0.04)


@pytest.mark.parametrize("coefficients", [(0,), (0.5,), (0.9,), (0.5, 0.3), (1.4, -0.7)])
def test_autoregressions_are_not_long(random, coefficients):
    series = autoregression(random, COUNT, 600, *coefficients)
    noisy = series + random.normal(0, 0.3, series.shape)
    assert share(labelled(np.vstack([series, noisy])).mstou.hurst(), "long") <= 0.05


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("step", 2.0 * (SHARE > 0.4)),
        ("curve", 8 * (SHARE - 0.5) ** 2),
        ("cycle", np.sin(15 * SHARE)),
    ],
)
def test_a_mimic_is_named_and_not_called_long(random, name, mean):
    result = labelled(autoregression(random, COUNT, 600, 0.5) + mean).mstou.hurst()
    assert share(result, "long") <= 0.05
    assert (result["mimic"] == name).mean() > 0.5


def test_a_pool_is_narrower_than_its_places_and_is_what_a_fit_says(random):
    fields = xr.concat([disguises.fractional_field(random, 0.75) for _ in range(10)], "member")
    result = fields.mstou.hurst(pool=True)
    assert share(result, "long") >= 0.8
    assert rmse(result, 0.75) < 0.02
    assert width(result) < 0.05

    field = fields[0]
    pooled = result.isel(member=0)
    by_fit = field.mstou.fit().hurst()
    np.testing.assert_allclose(by_fit, [pooled[name] for name in by_fit.index], atol=1e-6)


def test_copies_of_one_series_are_no_further_evidence(random):
    series = fractional_noise(random, 1, 2000, 0.75)
    alone = labelled(series).mstou.hurst().squeeze()
    pooled = labelled(series.repeat(30, axis=0)).mstou.hurst(pool=True)
    for end in ("lower", "upper"):
        assert pooled[end] == pytest.approx(alone[end].item(), abs=0.02)


def test_the_verdict_holds_beyond_the_short_memory(random):
    series = labelled(arfima(random, 20, 4000, 0.25, 0.8))
    result = series.assign_coords(time=xr.date_range("2000", periods=4000, freq="12h")).mstou.hurst(
        time_unit="d"
    )
    # The autoregression halves the spectrum at the period 2π √0.8 / 0.2 = 28 steps.
    assert result["shortest_scale"].median() == pytest.approx(14, rel=0.35)
    assert (result["longest_scale"] == 2000).all()
    assert result["longest_scale"].attrs["units"] == "d"


def test_a_long_record_is_averaged_and_keeps_its_exponent(random):
    result = labelled(fractional_noise(random, 4, 50_001, 0.8)).mstou.hurst()
    np.testing.assert_allclose(result["estimate"], 0.8, atol=0.03)
    assert (result["longest_scale"] == 50_001).all()


def test_local_whittle_minimises_robinsons_objective(random):
    series = fractional_noise(random, 1, 1000, 0.8)
    count = int(1000**0.65)
    periodogram = abs(np.fft.rfft(scipy.signal.detrend(series[0]))[1 : count + 1]) ** 2
    frequencies = 2 * np.pi * np.arange(1, count + 1) / 1000

    def objective(d):
        return (
            np.log(np.mean(frequencies ** (2 * d) * periodogram))
            - 2 * d * np.log(frequencies).mean()
        )

    result = labelled(series).mstou.hurst(method="local_whittle").squeeze()
    assert result["estimate"] == pytest.approx(
        0.5 + scipy.optimize.minimize_scalar(objective).x, abs=1e-3
    )
    assert result["upper"] - result["estimate"] == pytest.approx(1.96 / (2 * count**0.5), rel=1e-3)


@pytest.mark.parametrize("hurst", [0.5, 0.8])
def test_fluctuation_analysis_finds_fractional_noise(random, hurst):
    result = labelled(fractional_noise(random, 100, 2000, hurst)).mstou.hurst(method="dfa")
    assert result["estimate"].mean() == pytest.approx(hurst, abs=0.025)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"method": "rs"}, "one of 'spectrum'"),
        ({"method": "dfa", "pool": True}, "single series"),
        ({"pool": "yes"}, "pool must be"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        xm.hurst(labelled(np.zeros((1, 50))), **options)
