"""Neither a few values nor the zero of a temperature scale decide which marginal a fit gets."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.transforms import anamorphosis, laws
from xmstou.transforms.sample import Sample
from xmstou.transforms.scaling import EVERYWHERE

DAYS = 800
NETWORK = cases.stations(DAYS, 12, side=100.0).assign_coords(
    time=xr.date_range("2001", periods=DAYS)
)
NOISE = np.random.default_rng(0).standard_normal(NETWORK.shape)
POSITIONS = np.column_stack([NETWORK["x"], NETWORK["y"]])
MIXING = np.linalg.cholesky(np.exp(-scipy.spatial.distance.cdist(POSITIONS, POSITIONS) / 40))
SCORES = scipy.signal.lfilter([0.8], [1, -0.6], NOISE, axis=0) @ MIXING.T
SEASON = np.cos(2 * np.pi * np.arange(DAYS) / 365.25)[:, None]
SHARES = scipy.special.ndtr(SCORES)

QUANTITIES = {
    "flow": (np.exp(np.linspace(0, 4, 12) + 0.7 * SCORES), "anomalies of the logarithm"),
    "wind": (8 * scipy.stats.weibull_min.ppf(SHARES, 2), "of the values"),
    "humidity": (100 * scipy.stats.beta.ppf(SHARES, 5, 2), "of the values"),
}


def fitted(values, **attrs):
    data = NETWORK.copy(data=values).assign_attrs(attrs)
    return data.mstou.fit(mean=["place", "year"], marginal="empirical", rate="fixed")


def members(fit):
    return NETWORK.mstou.simulate(fit, members=3, seed=1).values


@pytest.mark.parametrize(
    ("name", "strays"),
    [
        ("flow", [0, 0, 0]),
        ("flow", [-0.1]),
        ("wind", [0]),
        ("wind", [-0.1]),
        ("humidity", [100.4]),
    ],
)
def test_a_few_values_at_or_past_a_bound_leave_the_marginal(name, strays):
    values, kind = QUANTITIES[name]
    spoilt = values.copy()
    spoilt[100 : 100 + len(strays), 3] = strays
    clean, fit = fitted(values), fitted(spoilt)
    assert kind in str(clean.summary())
    assert kind in str(fit.summary())
    data = NETWORK.copy(data=values)
    assert (fit.anomalies(data) - clean.anomalies(data)).std() < 0.01
    drawn = members(fit)
    assert drawn.min() >= 0
    if name == "flow":
        assert drawn.min() > 0
        assert f"0 or less, which number {len(strays)}" in " ".join(str(fit.summary()).split())


def test_a_zero_among_logarithms_comes_back_and_its_neighbours_are_kriged():
    values, _ = QUANTITIES["flow"]
    data = NETWORK[:20].copy(data=values[:20].copy())
    data[9:11, 3] = [0, np.nan]
    estimate = data.mstou.krige(fitted(values))["estimate"]
    assert estimate[9, 3] == 0
    assert 0.2 < estimate[10, 3] / values[10, 3] < 5


@pytest.mark.parametrize(
    ("anomalies", "end", "record"),
    [(5 * SCORES, np.min, 1), (5 * SCORES, np.max, 99), (8 * np.exp(0.6 * SCORES), np.min, 33)],
    ids=["just above 0 degF", "just below 100 degF", "skewed and just above 0 degC"],
)
def test_temperatures_get_one_marginal_on_every_scale(anomalies, end, record, tmp_path):
    weather = 14 * SEASON + anomalies
    fahrenheit = weather - end(weather) + record
    celsius = (fahrenheit - 32) / 1.8
    with_gaps = NETWORK.copy(data=celsius).assign_attrs(units="degC").where(NOISE < 1.5)[:400]

    def tails(values, unit):
        fitted(values, units=unit).to_netcdf(tmp_path / "fit.nc")
        fit = xm.open_fit(tmp_path / "fit.nc")
        return with_gaps.mstou.krige(fit, quantiles=[1e-6, 1 - 1e-6], neighbours=4).to_dataarray()

    expected = tails(celsius + 273.15, "K")
    np.testing.assert_allclose(tails(fahrenheit, "degF"), expected, atol=0.01)
    np.testing.assert_allclose(tails(celsius, "°C"), expected, atol=0.01)


@pytest.mark.parametrize(
    ("name", "attrs"), [("tasmin", {}), ("t", {"standard_name": "air_temperature"})]
)
def test_a_temperature_without_a_unit_has_no_bound_at_zero(name, attrs):
    weather = 14 * SEASON + 8 * np.exp(0.6 * SCORES)
    data = NETWORK.copy(data=weather - weather.min() + 1).rename(name).assign_attrs(attrs)
    fit = data.mstou.fit(mean=["place", "year"], marginal="empirical", rate="fixed")
    assert "that of the anomalies, with" in str(fit.summary())


@pytest.mark.parametrize("stray", [-0.1, -3.0])
def test_one_negative_value_leaves_the_marginal_of_a_small_map(stray):
    values = np.exp(0.7 * NOISE[:150, 0]).reshape(1, 1, 1, -1)
    values[..., 7] = stray
    law = anamorphosis.before_regression(Sample(values, EVERYWHERE), laws.UNBOUNDED)
    assert isinstance(law, laws.LogAnamorphosis)


@pytest.mark.parametrize(
    "labels",
    [
        {"long_name": "Diurnal temperature range"},
        {"units_metadata": "temperature: difference"},
        {"valid_min": 0.0},
    ],
)
def test_a_difference_of_temperatures_keeps_its_sign(labels):
    values, kind = QUANTITIES["wind"]
    fit = fitted(values, units="degC", **labels)
    assert kind in str(fit.summary())
    assert members(fit).min() >= 0
