"""Reads unit strings in the UDUNITS-2 grammar, which the CF conventions prescribe (section 3.1).

Pint supplies the names and their sizes. It is given one name at a time, because it would evaluate
arithmetic in a longer string, and that string may come from a file. The UDUNITS library itself has
no wheels for ARM Linux; the tests compare this module with it.

The grammar is read by recursive descent, with one function for each rule::

    product = power, then any number of: an operator or nothing, and a power
    power   = factor, then perhaps an exponent
    factor  = a number, a name, or a product in parentheses

References
----------
Unidata, "The UDUNITS-2 C API Guide", on the syntax of units.

Eaton and others, "NetCDF Climate and Forecast (CF) Metadata Conventions", section 3.1.
"""

import functools
import math
import re
import threading
from typing import Any, TypeAlias

from xmstou._locks import fork_safe

Quantity: TypeAlias = Any  # pint's, which is imported only when it is needed

# Real units are far shorter. The limit bounds the depth of recursion on text from a file.
_LONGEST_TEXT = 100

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_NUMBER = r"\d+\.?\d*(?:[eE][-+]?\d+)?|\.\d+(?:[eE][-+]?\d+)?"
# A name neither starts nor ends with a digit, since "m2" is a power.
_NAME = r"[^\W\d](?:\w*[^\W\d])?"
_FACTOR = re.compile(rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>{_NAME}|[%‰°])|\()")
# As in "m^2", "m**2", "m2" and "s-1". Two digits are enough for any unit.
_EXPONENT = re.compile(r"(?:\^|\*\*)?(?P<power>[-+]?\d{1,2})(?!\d)")
# The last alternative is empty, because factors side by side are multiplied.
_OPERATOR = re.compile(r"\s*(?P<divide>/|per\b|PER\b)|\s*[*·-]|\.(?!\d)|")

# The spellings of a temperature scale. UDUNITS would read "deg C", which many files have, as an
# angle times a charge. Pint marks a difference of temperatures with a delta.
_TEMPERATURE = re.compile(
    r"(?<![^\W\d])(?P<difference>Δ|delta_)?"
    r"(?:(?:°|deg(?:ree)?s?)[_ ]?|(?=celsius|fahrenheit))"
    r"(?P<scale>celsius|fahrenheit|kelvin|rankine|[CFKR])(?:e?s)?(?![^\W\d])",
    re.IGNORECASE,
)
# By each scale's initial: the unit that has the size of its degree, and its zero in kelvin.
_DEGREE_OF_SCALE = {"c": "kelvin", "f": "rankine", "k": "kelvin", "r": "rankine"}
_ZERO_OF_SCALE = {"c": 273.15, "f": 459.67 * 5 / 9, "k": 0.0, "r": 0.0}
_LIGATURES = str.maketrans({"℃": "°C", "℉": "°F"})
# A unit whose zero is moved, as "K @ 273.15".
_SHIFTED = re.compile(rf"(?P<unit>.+?)(?:@|\s(?:from|after|ref)\s)\s*(?P<zero>[-+]?(?:{_NUMBER}))")

# Names that pint lacks, or gives to something else.
_DEFINITIONS = {
    "us_survey_foot": "1200 m / 3937",
    "us_survey_feet": "us_survey_foot",
    "us_survey_yard": "3 us_survey_foot",
    "us_survey_mile": "5280 us_survey_foot",
    "us_statute_mile": "us_survey_mile",
    "ua": "astronomical_unit",
    "astronomical_unit_bipm_2006": "1.495979e11 m",
    "nmile": "nautical_mile",
    "mil": "inch / 1000",
    "barleycorn": "inch / 3",
    "arpentlin": "191.835 foot",
    "printers_point": "3.514598e-4 m",
    "printers_pica": "12 printers_point",
    "pica": "printers_pica",
    "julian_year": "365.25 day",
    "gregorian_year": "365.2425 day",
    "sidereal_hour": "sidereal_day / 24",
    "sidereal_minute": "sidereal_hour / 60",
    "sidereal_second": "sidereal_minute / 60",
    "jiffy": "0.01 s",
    "jiffies": "jiffy",
    "work_year": "2056 hour",
    "work_month": "work_year / 12",
    "mb": "millibar",
    **dict.fromkeys(["mmhg", "mm_hg", "millimeters_hg", "millimeters_hg_0c"], "millimeter_Hg"),
    **dict.fromkeys(["foot_water", "feet_water", "footh2o", "feeth2o", "fth2o"], "foot_H2O"),
    **dict.fromkeys(["inch_h2o_39f", "inches_h2o_39f"], "249.08193551 Pa"),
    "inches_h2o_60f": "inch_H2O_60F",
    "inches_hg_60f": "inch_Hg_60F",
    **dict.fromkeys(["inches_hg", "inches_hg_32f"], "inch_Hg"),
    "%": "0.01",
    "‰": "0.001",
    "ppmv": "1e-6",
    **dict.fromkeys(["ppb", "ppbv"], "1e-9"),
    "pptv": "1e-12",  # "ppt" is left out, since for salinity it means parts per thousand
    **dict.fromkeys(["°", "arc_degree"], "degree"),
    **dict.fromkeys(["du", "dobson"], "446.2 umol m-2"),
    **dict.fromkeys(["pvu", "potential_vorticity_unit"], "1e-6 m2 s-1 K kg-1"),
    "einstein": "mole",
    **dict.fromkeys(["cal", "calorie", "it_calorie"], "4.1868 J"),
    **dict.fromkeys(["bbl", "barrel"], "oil_barrel"),
}

# Pint's registry changes as it is used, and two threads could each make one of their own.
_registry_lock = fork_safe(threading.Lock())


@functools.lru_cache(maxsize=256)  # far more pairs than a program meets; pint is slow on each
def ratio(source: str, target: str) -> float | None:
    """Return the number of `target` units in one `source`, or None if they do not convert.

    Temperatures count as differences.
    """
    if max(len(source), len(target)) > _LONGEST_TEXT:
        return None
    import pint

    try:
        with _registry_lock:
            one_source = _parse(source)
            one_target = _parse(target)
            number = float(one_source.m_as(one_target.units) / one_target.magnitude)
    except (pint.PintError, ValueError, ArithmeticError):
        return None
    return number if 0 < number < math.inf else None


def split_zero(text: str) -> tuple[str, float | None]:
    """Return a unit without any shift, and how many of it lie between the absolute zero and its 0.

    That number is None for a difference of temperatures, which has no zero.
    """
    if len(text) > _LONGEST_TEXT:
        return text, 0.0
    unit = text.strip().translate(_LIGATURES)
    shift = 0.0
    if shifted := _SHIFTED.fullmatch(unit):
        unit = shifted["unit"].strip()
        shift = float(shifted["zero"])

    temperature = _TEMPERATURE.search(unit)
    # In a product such as "degC/day", only the size of the degree counts.
    degree = None if temperature is None else ratio(unit, "K")
    if temperature is None or degree is None:
        return unit, shift
    if temperature["difference"]:
        return unit, None
    return unit, shift + _ZERO_OF_SCALE[temperature["scale"][0].lower()] / degree


def absolute_zero(text: str) -> float | None:
    """Return the absolute zero on a scale of temperature, or None if the unit is no such scale.

    Unlike `split_zero`, this does not load pint. It also reads a bare "C" or "F" as degrees.
    """
    unit = f"deg{text}" if text in ("C", "F") else text.translate(_LIGATURES)
    temperature = _TEMPERATURE.fullmatch(unit)
    if temperature is None or temperature["difference"]:
        return None
    return {"c": -273.15, "f": -459.67}.get(temperature["scale"][0].lower(), 0.0)


def _parse(text: str) -> Quantity:
    """Return the quantity that the whole of `text` stands for."""
    plain = text.translate(_SUPERSCRIPTS).translate(_LIGATURES)
    quantity, rest = _read_product(_TEMPERATURE.sub(_absolute_degree, plain))
    if rest:
        raise ValueError(f"Unbalanced parentheses in {text!r}.")
    return quantity


def _absolute_degree(temperature: re.Match[str]) -> str:
    return _DEGREE_OF_SCALE[temperature["scale"][0].lower()]


def _read_product(text: str) -> tuple[Quantity, str]:
    """Read powers up to the end or a closing parenthesis. Return their product and the rest."""
    product, rest = _read_power(text)
    while rest.strip() and not rest.lstrip().startswith(")"):
        operator = _OPERATOR.match(rest)
        assert operator is not None  # the pattern also matches an empty string
        operand, rest = _read_power(rest[operator.end() :])
        product = product / operand if operator["divide"] else product * operand
    return product, rest.strip()


def _read_power(text: str) -> tuple[Quantity, str]:
    """Read a factor and any exponent. Return the power and the rest of the text."""
    base, rest = _read_factor(text)
    exponent = _EXPONENT.match(rest)
    if exponent is None:
        return base, rest
    return base ** int(exponent["power"]), rest[exponent.end() :]


def _read_factor(text: str) -> tuple[Quantity, str]:
    """Read a number, a name or a product in parentheses. Return it and the rest of the text."""
    factor = _FACTOR.match(text)
    if factor is None:
        raise ValueError(f"No unit at the start of {text!r}.")
    rest = text[factor.end() :]
    if factor["number"]:
        return _registry().Quantity(float(factor["number"])), rest
    if factor["name"]:
        return _unit_named(factor["name"]), rest
    product, rest = _read_product(rest)
    if not rest.startswith(")"):
        raise ValueError("A parenthesis is left open.")
    return product, rest.removeprefix(")")


def _unit_named(name: str) -> Quantity:
    """Return one of the unit that has this name or symbol."""
    lower_case = name.lower()
    definition = _DEFINITIONS.get(lower_case) or _DEFINITIONS.get(lower_case.removesuffix("s"))
    if definition:
        return _parse(definition)
    # UDUNITS minds the letter case of symbols, but not of names. Text of up to three letters, such
    # as "hPa", is taken for a symbol.
    spellings = [name] if len(name) <= 3 else [name, lower_case]
    registry = _registry()
    for spelling in spellings:
        if not registry.parse_unit_name(spelling):
            continue
        if registry.Quantity(0.0, spelling).to_base_units().magnitude != 0:
            raise ValueError(f"{name!r} is no multiple of another unit.")  # as the decibel
        return registry.Quantity(1.0, spelling)
    raise ValueError(f"{name!r} is no unit.")


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
