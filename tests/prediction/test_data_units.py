"""The same data in another unit give the same results, in that unit."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xmstou as xm

MODEL = xm.MSTOU(1, xm.GammaRate(5, 8), xm.Cone(2), xm.GaussianBasis(0, 1, waves=256))
GRID = xm.grid(time=np.arange(80.0), x=np.arange(16.0))
# For each kind of data: its unit, how it is fitted, and another unit with its factor and offset.
KINDS = {
    "plain": ("degC", {}, "K", 1.0, 273.15),
    "skewed": ("degC", {"mean": ["place"], "marginal": "empirical"}, "°F", 1.8, 32.0),
    "rain": ("mm/h", {"marginal": "empirical"}, "m s-1", 1 / 3.6e6, 0.0),
    "thawing": ("degC", {"marginal": "empirical"}, "degF", 1.8, 32.0),
}


class Case:
    def __init__(self, kind):
        unit, options, self.unit, self.factor, self.offset = KINDS[kind]
        field = GRID.mstou.simulate(MODEL, seed=1).drop_attrs(deep=False) / MODEL.variance**0.5
        if kind in ("rain", "thawing"):
            values = field.clip(min=0)
        else:
            values = np.exp(field / 3) - 0.02 * field["x"] - 1
        self.data = values.where(field["x"] != 7).assign_attrs(units=unit)
        self.converted = self.convert(self.data).assign_attrs(units=self.unit)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xm.XmstouWarning)
            self.fit = self.data.mstou.fit(**options)

    def convert(self, values):
        return self.factor * values + self.offset

    def assert_same_values(self, result, expected):
        assert result.attrs["units"] == self.unit
        np.testing.assert_allclose(result, self.convert(expected), atol=1e-8 * self.factor)

    def assert_same_differences(self, result, expected):
        assert result.attrs["units"] == self.unit
        np.testing.assert_allclose(result, self.factor * expected, atol=1e-8 * self.factor)


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    return Case(request.param)


def test_kriging(case, nothing_computes):
    expected = case.data.mstou.krige(case.fit, neighbours=8, quantiles=[0.2])
    with nothing_computes():
        lazy = case.converted.chunk(time=40).mstou.krige(case.fit, neighbours=8, quantiles=[0.2])
    result = lazy.compute()
    case.assert_same_values(result["estimate"], expected["estimate"])
    case.assert_same_values(result["quantiles"], expected["quantiles"])
    case.assert_same_differences(result["error"], expected["error"])
    assert result["estimate"].where(case.data.notnull()).equals(case.converted)


def test_ensembles(case):
    options = {"seed": 1, "members": 2, "neighbours": 8}
    result = GRID[:12].mstou.simulate(case.fit, given=case.converted[:10], **options)
    expected = GRID[:12].mstou.simulate(case.fit, given=case.data[:10], **options)
    case.assert_same_values(result, expected)
    np.testing.assert_array_equal(result == case.offset, expected == 0)  # an atom stays one
    np.testing.assert_array_equal(result[0, :10, :7], case.converted[:10, :7])

    forecast = case.converted.mstou.forecast(case.fit, **options)
    case.assert_same_values(forecast, case.data.mstou.forecast(case.fit, **options))


@pytest.mark.parametrize("leave_out", ["place", "value"])
def test_cross_validation(case, leave_out):
    options = {"leave_out": leave_out, "neighbours": 8}
    result = case.converted.mstou.cross_validate(case.fit, **options)
    expected = case.data.mstou.cross_validate(case.fit, **options)
    case.assert_same_values(result["estimate"], expected["estimate"])
    case.assert_same_differences(result["error"], expected["error"])
    case.assert_same_differences(result["crps"], expected["crps"])
    np.testing.assert_allclose(result["pit"], expected["pit"], atol=1e-8)


def test_anomalies_are_those_of_the_model(case):
    result = case.fit.anomalies(case.converted)
    expected = case.fit.anomalies(case.data)
    xr.testing.assert_allclose(result, expected, atol=1e-8)
    assert result.attrs == expected.attrs


@pytest.mark.parametrize("case", ["thawing"], indirect=True)
def test_an_atom_survives_single_precision(case):
    kelvin = (case.data + 273.15).astype("f4").assign_attrs(units="K")
    rounded_up = np.nextafter(kelvin, np.float32(np.inf)).assign_attrs(units="K")
    at_atom = case.data == 0
    expected = case.fit.anomalies(case.data).where(at_atom)
    assert case.fit.anomalies(rounded_up).where(at_atom).equals(expected)


@pytest.mark.parametrize("case", ["plain"], indirect=True)
def test_differences_of_temperature_take_no_offset(case):
    differences = case.data.assign_attrs(units="K", units_metadata="temperature: difference")
    assert case.fit.anomalies(differences).equals(case.fit.anomalies(case.data))


@pytest.mark.parametrize("case", ["plain"], indirect=True)
def test_anomalies_check_their_data_too(case):
    with pytest.warns(xm.XmstouWarning, match="-9999"):
        case.fit.anomalies(case.data.fillna(-9999))
    with pytest.raises(ValueError, match="infinite"):
        case.fit.anomalies(case.data.fillna(np.inf))
