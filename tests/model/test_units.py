import contextlib
import math
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from pint_xarray import unit_registry as ureg

import xmstou as xm
from tests import cases
from xmstou.model import units

COMPOUND = [
    *("100 km", "1000 m", "1e3 m", "0.5 Kilometers", "m/100", "10^3 m", "10**-2 m", "0.3048*m"),
    *("N m-2", "N/m2", "N.m^-2", "kg m-1 s-2", "kg/(m s2)", "N per m²", "decibars", "100 Pa"),
    *("3 hours", "0.5 d", "10min", "ks", "Ms", "fortnights", "(60 s)"),
]


def database_names(cf_units):
    for path in sorted(Path(cf_units.__file__).parent.glob("etc/share/udunits2-*.xml")):
        for unit in ET.parse(path).iter("unit"):
            yield from (
                e.text.strip() for e in unit.iter() if e.tag in ("singular", "plural", "symbol")
            )


def test_every_length_time_and_pressure_has_the_size_that_udunits_gives_it():
    cf_units = pytest.importorskip("cf_units")
    compared = set()
    for name in [*database_names(cf_units), *COMPOUND]:
        for base in ("m", "s", "Pa"):
            with contextlib.suppress(ValueError), cf_units.suppress_errors():
                unit = cf_units.Unit(name)
                if not math.isclose(unit.convert(2.0, base), 2 * unit.convert(1.0, base)):
                    continue  # a frequency, or a level in bels
                # A year is the calendar's here, and the tropical one there.
                error = 3e-5 if name in ("year", "yr", "month", "eon") else 2e-6
                wanted = 365.2425 * 86400 if name == "common_year" else unit.convert(1.0, base)
                assert units.factor(name, base) == pytest.approx(wanted, rel=error), name
                compared.add(name)
    assert compared >= {*COMPOUND, "US_survey_feet", "sidereal_hour", "mm_Hg"}


@pytest.mark.parametrize(
    "text",
    ["9**9**9**9 m", "m" * 500, "(" * 90, "m)", "m/0", "0 m", "m^", "__class__", "m; 1", "%"],
)
def test_other_text_is_no_length(text):
    assert units.factor(text, "km") is None


@pytest.mark.parametrize(
    ("dim", "unit", "size"),
    [
        ("x", "US_survey_foot", 1.2 / 3937),
        ("x", "100 km", 100),
        ("time", "3 hours", 1 / 8),
        ("time", "days after 1970-01-01", 1),
        ("time", "0.5 d @ 1970-01-01", 0.5),
    ],
)
def test_any_spelling_names_the_same_field(dim, unit, size):
    model, plain = cases.model(space_unit="km", time_unit="d"), cases.grid(6, 7)
    spelled = plain.assign_coords({dim: (dim, plain[dim].values / size, {"units": unit})})
    np.testing.assert_allclose(*(grid.mstou.simulate(model, seed=1) for grid in (spelled, plain)))


def test_pint_quantities_are_converted():
    model = cases.model(space_unit="km", time_unit="h")
    metres, minutes = np.arange(4) * 1000.0 * ureg.m, np.arange(3) * 60.0 * ureg.minute
    field = xm.grid(time=np.arange(3.0), x=np.arange(4.0)).mstou.simulate(model, seed=1)
    wrapped = xr.DataArray(metres, dims="x")
    for x in (metres, wrapped):
        np.testing.assert_allclose(xm.grid(time=minutes, x=x).mstou.simulate(model, seed=1), field)
        np.testing.assert_allclose(
            model.correlation(x, 30 * ureg.minute), model.correlation(np.arange(4), 0.5)
        )
    field["x"].attrs["units"] = "km"
    assert field.mstou.spatial_variogram(bins=metres)["upper"].values.tolist() == [1, 2, 3]
    with pytest.raises(TypeError, match="grid steps"):
        field.mstou.spatial_variogram(steps=metres)
    with pytest.raises(ValueError, match="cannot be converted"):
        model.correlation(minutes)
