import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases

TABLE = pd.read_csv(Path(__file__).parents[1] / "data" / "covariances.csv")
UNIT = xm.GaussianBasis(0, 1)


def rate_law(text, from_scipy):
    numbers = [float(number) for number in re.findall(r"[\d.]+", text)]
    if text.startswith("gamma"):
        return (
            scipy.stats.gamma(numbers[0], scale=1 / numbers[1])
            if from_scipy
            else xm.GammaRate(*numbers)
        )
    return (
        xm.FixedRate(*numbers)
        if text.startswith("fixed")
        else xm.DiscreteRates(numbers[::2], numbers[1::2])
    )


@pytest.mark.parametrize("route", ["closed form", "function", "scipy rates"])
def test_covariances_match_25_digit_quadrature(route):
    assert len(TABLE) == 126
    for (ndim, rate, c, power), rows in TABLE.groupby(["ndim", "rate", "c", "power"]):
        ambit = xm.Cone(c) if power == 1 else xm.PowerAmbit(c, power)
        if route == "function":
            ambit = xm.Ambit(lambda age, c=c, power=power: c * age**power)
        model = xm.MSTOU(ndim, rate_law(rate, route == "scipy rates"), ambit, UNIT)
        actual = model.covariance(rows["distance"].to_numpy(), rows["time_lag"].to_numpy())
        np.testing.assert_allclose(actual, rows["covariance"], rtol=1e-8)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("k", [1e-3, 0.05, 1.0, 40.0])
def test_cumulants_have_the_closed_form(ndim, k):
    model = cases.model(ndim, ndim + 1 + k, beta=2.0, c=1.5, intensity=0.3)
    inverse_moment = 2.0 ** (ndim + 1) * math.gamma(k) / math.gamma(k + ndim + 1)
    volume = (
        [2, math.pi, 4 * math.pi / 3][ndim - 1] * 1.5**ndim * math.factorial(ndim) * inverse_moment
    )
    for n in range(1, 7):
        expected = 0.3 * math.gamma(3 + n) / 2 * volume / n ** (ndim + 1)
        assert model.cumulant(n) == pytest.approx(expected, rel=1e-9)
    assert (model.mean, model.variance) == (model.cumulant(1), model.cumulant(2))
    assert model.long_memory == (k <= 1)


def test_discrete_rates_are_a_sum_of_stou_fields():
    lags = np.array([0.0, 0.7, 3.0]), np.array([[0.0], [1.0]])
    mixed = cases.model(2, rate=xm.DiscreteRates([0.5, 2], [0.25, 0.75]))
    parts = [cases.model(2, rate=xm.FixedRate(r), intensity=w) for r, w in ((0.5, 0.25), (2, 0.75))]
    np.testing.assert_allclose(mixed.covariance(*lags), sum(p.covariance(*lags) for p in parts))
    assert cases.model(rate=xm.FixedRate(2)).correlation(3.0, 1.0) == pytest.approx(math.exp(-6))


def test_bounded_ambit_with_a_head_start_matches_quadrature():
    def g(w):
        return np.minimum(0.5 + w, 2.0)

    def integrand(w):
        overlap = min(g(w), 1.2 + g(w + 0.4)) - max(-g(w), 1.2 - g(w + 0.4))
        return max(overlap, 0) * (1 + 2 * w + 0.4) ** -2.5

    expected = sum(
        scipy.integrate.quad(integrand, *ends, limit=200)[0] for ends in ((0, 2), (2, np.inf))
    )
    model = xm.MSTOU(1, xm.GammaRate(2.5, 1), xm.Ambit(g), UNIT)
    assert model.covariance(1.2, 0.4) == pytest.approx(expected, rel=1e-7)
    assert not model.long_memory_in_space
    assert xm.MSTOU(1, xm.GammaRate(1.8, 1), xm.Ambit(g), UNIT).long_memory


def test_car_covariance_has_the_cross_terms():
    def kernel(age):
        return np.exp(-age) - np.exp(-2 * age)

    expected = scipy.integrate.quad(lambda w: 2 * w * kernel(w) * kernel(w + 0.7), 0, 60)[0]
    assert xm.CAR(1, [3, 2], xm.Cone(1), UNIT).covariance(0, 0.7) == pytest.approx(
        expected, rel=1e-8
    )


def test_speeds_angle_and_advection_transform_the_lag():
    plain = cases.model(2)
    turned = cases.model(2, ambit=xm.Cone({"x": 3, "y": 1}, angle=30), advection={"x": 0.5})
    lag = {"x": 6 * math.cos(math.pi / 6) + 0.5, "y": 6 * math.sin(math.pi / 6)}
    assert turned.correlation(lag, 1.0) == pytest.approx(plain.correlation(2.0, 1.0))
    with pytest.raises(ValueError, match="differs by direction"):
        turned.correlation(1.0)


def test_labelled_lags_broadcast_and_convert():
    model = cases.model(time_unit="h", space_unit="km", nugget=0.5)
    distance = xr.DataArray([0.0, 2000.0], dims="d", attrs={"units": "m"})
    actual = model.variogram(distance, xr.DataArray(np.array([0, 90], "m8[m]"), dims="t"))
    expected = model.variance - model.covariance([[0.0], [2.0]], [0.0, 1.5])
    np.testing.assert_allclose(actual.transpose("d", "t"), expected, atol=1e-12)
    assert model.correlation(0, 0) == 1


def test_padding_error_is_the_true_mean_squared_error():
    assert cases.model(1, 2.2, intensity=5).padding_error(40, 40) == pytest.approx(5114.9, abs=0.05)


@pytest.mark.parametrize(
    ("basis", "law"),
    [
        (xm.GammaBasis(2, 3), scipy.stats.gamma(4 / 3, scale=1.5)),
        (xm.InverseGaussianBasis(2, 3), scipy.stats.invgauss(0.75, scale=8 / 3)),
        (xm.NIGBasis(2, 0.5, 1.5, 0.3), scipy.stats.norminvgauss(3, 0.75, 0.3, 1.5)),
        (xm.GaussianBasis(2, 3), scipy.stats.norm(2, 3**0.5)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_bases_have_the_named_law_and_their_jumps_the_stated_errors(basis, law):
    mean, variance, skewness, kurtosis = law.stats("mvsk")
    expected = [mean, variance, skewness * variance**1.5, kurtosis * variance**2]
    np.testing.assert_allclose([basis.cumulant(n) for n in (1, 2, 3, 4)], expected, atol=1e-12)

    model = cases.model(basis=basis)
    jumps = model.approximation
    sizes, weights = jumps.sizes.nodes()
    drawn = [jumps.intensity * weights @ sizes**n for n in (1, 2, 3, 4)]
    np.testing.assert_allclose([drawn[0] + jumps.drift, drawn[1]], expected[:2], rtol=1e-6)
    unit = cases.model(jumps=scipy.stats.rv_discrete(values=([1], [1]))())
    errors = [
        (drawn[n - 1] - expected[n - 1]) * unit.cumulant(n) / model.variance ** (n / 2)
        for n in (3, 4)
    ]
    np.testing.assert_allclose(errors, [jumps.skewness_error, jumps.kurtosis_error], atol=2e-4)
    assert max(abs(jumps.skewness_error), jumps.kurtosis_error) <= 0.05
