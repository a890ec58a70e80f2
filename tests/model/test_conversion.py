"""Conversions between the units of values, against the UDUNITS library."""

import numpy as np
import pytest

from tests.model.test_units import database_names
from xmstou.model import units

VALUES = np.array([-40.0, 0.0, 17.5])


def test_every_temperature_converts_as_in_udunits():
    cf_units = pytest.importorskip("cf_units")
    names = [name for name in database_names(cf_units) if "BIPM" not in name]
    temperatures = [name for name in names if cf_units.Unit(name).is_convertible("K")]
    assert {"°C", "℉", "degrees_Celsius", "degsK"} <= set(temperatures)
    for name in [*temperatures, "K @ 273.15", "mK", "Celsius"]:
        expected = cf_units.Unit(name).convert(VALUES, "degF")
        converted = units.conversion(name, "degF").apply(VALUES)
        np.testing.assert_allclose(converted, expected, atol=1e-10, err_msg=name)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("mm/h", "m s-1"),
        ("mm day-1", "mm/hr"),
        ("kg m-2 s-1", "g/cm2/d"),
        ("%", "1"),
        ("g/kg", "percent"),
        ("ug/m3", "kg m**-3"),
        ("ppbv", "ppm"),
        ("degC/day", "K s-1"),
        ("degF2", "K2"),
        ("knots", "m/s"),
        ("hPa", "Pa"),
        ("DU", "mol m-2"),
        ("cal cm-2", "J m-2"),
    ],
)
def test_other_units_convert_as_in_udunits(source, target):
    expected = pytest.importorskip("cf_units").Unit(source).convert(VALUES, target)
    conversion = units.conversion(source, target)
    np.testing.assert_allclose(conversion.apply(VALUES), expected, rtol=1e-9)
    np.testing.assert_allclose(conversion.undo(expected), VALUES, rtol=1e-9)


@pytest.mark.parametrize(
    "spellings",
    [
        ("degC", "degree_C", "°C", "degrees_Celsius", "deg C", "K @ 273.15"),
        ("mm/h", "mm h-1", "millimeters per hour", "mm.hr^-1"),
        ("ug/m3", "µg m-3", "μg/m³", "1e-9 kg m-3"),
        ("%", "percent", "0.01"),
        ("K", "Δ°C"),
        ("dBZ", "dBZ"),
    ],
)
def test_spellings_of_one_unit_change_nothing(spellings):
    assert {units.conversion(name, spellings[0]) for name in spellings} == {(1.0, 0.0)}


@pytest.mark.parametrize(
    ("source", "target"),
    [("mm/h", "kg m-2 s-1"), ("C", "degC"), ("dB", "1"), ("Δ°C", "degC"), ("ppt", "1e-3")],
)
def test_what_has_no_conversion_gets_none(source, target):
    assert units.conversion(source, target) is None


def test_tenths_of_a_degree_keep_the_zero_of_their_scale():
    # UDUNITS drops the zero from any product, but archives of stations mean readings by this.
    assert units.conversion("0.1 degC", "K").apply(215) == pytest.approx(294.65)
