"""Units of plane angle, in any UDUNITS spelling.

Pint treats an angle as a pure number, so it would accept "1" and "percent" as angles. To avoid
that, the name of the angle is replaced by "m", and `udunits` reads any factor around it.
"""

import functools
import math
import re

from xmstou.model import udunits

# The degrees in each unit, and its names in the singular.
_NAMES_BY_SIZE = {
    1.0: "degree deg ° arc_degree angular_degree arcdeg",
    1 / 60: "arc_minute angular_minute arcminute arcmin ' \N{PRIME}",
    1 / 3600: 'arc_second angular_second arcsecond arcsec " \N{DOUBLE PRIME}',
    math.degrees(1): "radian rad",
    0.9: "grade gon",
    360.0: "turn circle revolution rotation",
}
_DEGREES = {name: size for size, names in _NAMES_BY_SIZE.items() for name in names.split()}
_PREFIXES = {"": 1.0, "deci": 0.1, "centi": 0.01, "milli": 1e-3, "m": 1e-3, "nano": 1e-9}
_PREFIXES |= dict.fromkeys(["micro", "u", "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"], 1e-6)
_ANGLE = re.compile(
    rf"(?<![a-z_])(?P<prefix>{'|'.join(_PREFIXES)})(?P<name>{'|'.join(_DEGREES)})s?"
    r"(?:[_ ]?(?:(?P<west>west|w)|east|north|true|e|n|t))?(?![a-z_])"
)


@functools.lru_cache(maxsize=256)  # every coordinate's unit is asked about, several times a call
def degrees_in(unit: str) -> float | None:
    """Return the degrees in one `unit`, or None if it is no angle. Degrees west are negative."""
    text = unit.strip().lower()
    angle = _ANGLE.search(text)
    if angle is None:
        return None
    degrees = _PREFIXES[angle["prefix"]] * _DEGREES[angle["name"]]
    if angle["west"]:
        degrees = -degrees
    if angle[0] == text:  # known without loading pint
        return degrees
    multiple = udunits.ratio(_ANGLE.sub(" m", text, count=1), "m")
    return None if multiple is None else multiple * degrees
