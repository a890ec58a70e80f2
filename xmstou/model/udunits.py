"""Reads unit strings in the UDUNITS-2 grammar, which the CF conventions prescribe (section 3.1).

Pint supplies the names and their sizes. It is given one name at a time, because it would evaluate
arithmetic in a longer string, and that string may come from a file. The UDUNITS library itself has
no wheels for ARM Linux; the tests compare this module with it.
"""

import functools
import math
import re
from typing import Any

_LONGEST_TEXT = 100
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_NUMBER = r"\d+\.?\d*(?:[eE][-+]?\d+)?|\.\d+(?:[eE][-+]?\d+)?"
_NAME = r"[^\W\d](?:\w*[^\W\d])?"
_FACTOR = re.compile(rf"\s*(?:(?P<number>{_NUMBER})|(?P<name>{_NAME})|(?P<group>\())")
_EXPONENT = re.compile(r"(?:\^|\*\*)?([-+]?\d{1,2})(?!\d)")
_OPERATOR = re.compile(r"\s*(?P<divide>/|per\b|PER\b)|\s*[*·-]|\.(?!\d)|")

# Names of length, time and pressure that pint lacks, or gives to something else.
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
}


@functools.lru_cache(maxsize=256)
def ratio(source: str, target: str) -> float | None:
    """Return the number of `target` units in one `source`, or None if they do not convert."""
    if max(len(source), len(target)) > _LONGEST_TEXT:
        return None
    import pint

    try:
        first, second = _parse(source), _parse(target)
        number = float(first.m_as(second.units) / second.magnitude)
    except (pint.PintError, ValueError, ArithmeticError):
        return None
    return number if 0 < number < math.inf else None


def _parse(text: str) -> Any:
    quantity, rest = _product(text.translate(_SUPERSCRIPTS))
    if rest:
        raise ValueError(f"Unbalanced parentheses in {text!r}.")
    return quantity


def _product(text: str) -> tuple[Any, str]:
    """Read factors up to the end or a closing parenthesis. Return them and the text left over."""
    quantity, text = _power(text)
    while text.strip() and not text.lstrip().startswith(")"):
        operator = _OPERATOR.match(text)
        assert operator is not None  # factors side by side are multiplied
        other, text = _power(text[operator.end() :])
        quantity = quantity / other if operator["divide"] else quantity * other
    return quantity, text.strip()


def _power(text: str) -> tuple[Any, str]:
    if (factor := _FACTOR.match(text)) is None:
        raise ValueError(f"No unit at the start of {text!r}.")
    text = text[factor.end() :]
    if factor["group"]:
        base, text = _product(text)
        if not text.startswith(")"):
            raise ValueError("A parenthesis is left open.")
        text = text[1:]
    elif factor["name"]:
        base = _named(factor["name"])
    else:
        base = _registry().Quantity(float(factor["number"]))
    if exponent := _EXPONENT.match(text):
        return base ** int(exponent[1]), text[exponent.end() :]
    return base, text


def _named(name: str) -> Any:
    """One of a unit. UDUNITS minds the letter case of symbols, but not of names."""
    lower, registry = name.lower(), _registry()
    if definition := _DEFINITIONS.get(lower) or _DEFINITIONS.get(lower.removesuffix("s")):
        return _parse(definition)
    for spelling in (name, lower) if len(name) > 3 else (name,):
        if registry.parse_unit_name(spelling):
            return registry.Quantity(1.0, spelling)
    raise ValueError(f"{name!r} is no unit.")


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
