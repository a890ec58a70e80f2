"""Tells true longitudes and latitudes from those about a rotated pole (CF, section 5.6)."""

from collections.abc import Hashable

from xmstou.coordinates.cf import crs, rules
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.rules import Claim

_ROTATED_NAMES = ("rlon", "rlat", "grid_longitude", "grid_latitude")


def names_in(labels: Labels) -> dict[str, Hashable] | None:
    """Return the names of the true "lon" and "lat"; None unless there are both."""
    names: dict[str, Hashable] = {}
    for role in ("lon", "lat"):
        rivals = [claim for claim in _claims(labels, role) if not _is_rotated(labels, claim)]
        if not rivals:
            return None
        # Maps are preferred to one-dimensional axes. Of equally certain claims, the last one wins.
        best = min(reversed(rivals), key=lambda claim: (-len(claim.dims), claim.certainty))
        names[role] = best.name
    return names


def has_rotated_longitude(labels: Labels) -> bool:
    """Tell whether the labels say of any longitude that it is rotated."""
    return any(_is_rotated(labels, claim) for claim in _claims(labels, "lon"))


def has_rival_longitudes(labels: Labels) -> bool:
    """Tell whether several coordinates are longitudes."""
    return len(_claims(labels, "lon")) > 1


def _claims(labels: Labels, role: str) -> list[Claim]:
    claims = [labels.claims[name] for name in labels.variables if name in labels.claims]
    return [claim for claim in claims if claim.role == role]


def _is_rotated(labels: Labels, claim: Claim) -> bool:
    variable = labels.variables[claim.name]
    standard_name = rules.text(variable, "standard_name").lower()
    if standard_name in _ROTATED_NAMES or str(claim.name).lower() in _ROTATED_NAMES:
        return True
    # A grid mapping is often left over after regridding, so it does not overrule a name such as
    # "lon".
    return crs.is_rotated(labels.crs) and not rules.is_called_lon_or_lat(claim.name, variable)
