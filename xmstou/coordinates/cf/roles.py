"""Decides which coordinate plays which role."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from xmstou import _checks
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.labels import Labels

Overrides: TypeAlias = Mapping[str, Hashable | None] | None


class Claim(NamedTuple):
    """A coordinate, or a dimension without one, that may play a role."""

    strength: int
    role: str
    name: Hashable
    dims: tuple[Hashable, ...]


def applicable(overrides: Overrides, array: object) -> Overrides:
    """Return those of the overrides whose names an array has."""
    known = {None, *getattr(array, "dims", ()), *getattr(array, "coords", ())}
    return overrides and {role: name for role, name in overrides.items() if name in known}


def assign(labels: Labels, overrides: Overrides) -> tuple[dict[str, Claim], dict[str, Claim]]:
    """Return the roles of dimensions and scalars, and any pair of `lon` and `lat` maps."""
    given = _given(labels, overrides)
    found = [
        Claim(*detected, name, labels.dims_of(name))
        for name in dict.fromkeys([*labels.sizes, *labels.variables])
        if (detected := rules.detect(name, labels.variables.get(name)))
    ]
    settled = {*(overrides or ()), *(claim.role for claim in given)}
    taken = {claim.dims for claim in given}
    claims = given + [c for c in found if c.role not in settled and c.dims not in taken]
    claims.sort(key=lambda claim: (claim.strength, claim.name not in labels.sizes))

    maps = _maps(claims)
    on_both_angles = {"lon", "lat"} <= {claim.role for claim in claims if claim.dims}
    best_of_dim: dict[Hashable, Claim] = {}
    for dim in dict.fromkeys(claim.dims[0] for claim in claims if len(claim.dims) == 1):
        rivals = [c for c in claims if c.dims == (dim,) and c not in maps.values()]
        if best := _best_for(dim, rivals, labels, on_both_angles):
            best_of_dim[dim] = best
    _refuse_point_lists(best_of_dim, claims, maps)
    roles: dict[str, Claim] = {}
    for dim, claim in sorted(best_of_dim.items(), key=lambda item: labels.sizes[item[0]] == 1):
        first = roles.setdefault(claim.role, claim)
        if first is not claim and labels.sizes[dim] > 1:
            raise ValueError(
                f"Both {first.name!r} and {claim.name!r} look like {claim.role}. Pick one, as in "
                f"axes={{{claim.role!r}: {first.name!r}}}; the other then counts as replicates."
            )
    for claim in claims:
        if not claim.dims:
            roles.setdefault(claim.role, claim)
    return roles, maps


def _best_for(
    dim: Hashable, rivals: list[Claim], labels: Labels, on_both_angles: bool
) -> Claim | None:
    """Choose among the claims along a dimension, which come strongest first.

    The dimension's own coordinate says where it points (CF, sections 1.3 and 5). An auxiliary one
    may only say more exactly where along that direction each value lies.
    """
    own = next((claim for claim in rivals if claim.name == dim), None)
    if rivals and rivals[0].strength < 0:
        return rivals[0]
    coordinate = labels.variables.get(dim)
    if own is not None or (coordinate is not None and rules.is_length(rules.unit_of(coordinate))):
        rivals = [c for c in rivals if c is own or not _is_terrain(c, labels)]
    if own is None or own.strength == rules.BY_PRESSURE:
        return next(iter(rivals), None)
    alike = [c for c in rivals if _direction(c) == _direction(own)]
    if coordinate is None:
        others = [claim for claim in rivals if claim is not own]
        return next(c for c in (*others, own) if c in alike or c.strength < own.strength)
    if own.role == "time":
        dates = [c for c in alike if rules.holds_dates(labels.variables[c.name])]
        if rules.holds_dates(coordinate):
            return own
        if dates:
            return dates[0]
    if rules.unit_of(coordinate) not in ("", "1") and not (own.role in "xy" and on_both_angles):
        return own
    return alike[0]


def _direction(claim: Claim) -> str:
    return rules.DIRECTION.get(claim.role, claim.role)


def _is_terrain(claim: Claim, labels: Labels) -> bool:
    """Tell whether a height goes up and down along its dimension, as no vertical axis does."""
    if claim.role != "z" or labels.variables[claim.name].dtype.kind not in "iuf":
        return False
    order = np.argsort(labels.load(claim.dims[0]).values)
    changes = np.diff(labels.load(claim.name).values[order].astype(float))
    return not ((changes > 0).all() or (changes < 0).all())


def _refuse_point_lists(
    best_of_dim: dict[Hashable, Claim], claims: list[Claim], maps: dict[str, Claim]
) -> None:
    """Refuse a dimension that runs through several axes at once, as a track does."""
    for dim, best in best_of_dim.items():
        own = {claim.role for claim in claims if claim.dims == (dim,)}
        stacked = best.strength >= 0 and best.name != dim and len(own & {"time", "x", "y"}) > 1
        tracked = maps and best.role in ("time", "z") and maps["lon"].dims == (dim,)
        if stacked or tracked:
            raise ValueError(
                f"The dimension {dim!r} runs through several axes at once, and a grid needs one "
                "for each. Unstack it, or pick one axis with axes={...}."
            )


def _maps(claims: list[Claim]) -> dict[str, Claim]:
    """A longitude and a latitude that vary over the same dimensions."""
    for lon in (c for c in claims if c.role == "lon" and c.dims):
        for lat in (c for c in claims if c.role == "lat" and set(c.dims) == set(lon.dims)):
            return {"lon": lon, "lat": lat}
    return {}


def _given(labels: Labels, overrides: Overrides) -> list[Claim]:
    if not isinstance(overrides, Mapping | None):
        raise TypeError(f"axes must map roles to names, as in {{'x': 'col'}}; not {overrides!r}.")
    claims = []
    for role, name in (overrides or {}).items():
        _checks.one_of("Each key of axes", role, rules.ROLES)
        if name is None:
            continue
        _checks.one_of(f"axes[{role!r}]", name, {**labels.sizes, **labels.variables})
        variable = labels.variables[name] if name in labels.variables else labels.load(name)
        if variable.ndim > 1 and role not in ("lon", "lat"):
            raise ValueError(f"axes[{role!r}] must run along one dimension; {name!r} does not.")
        claims.append(Claim(-1, rules.by_unit(role, rules.unit_of(variable)), name, variable.dims))
    lines = [c.dims for c in claims if len(c.dims) == 1 and c.role != "lon"]
    if len(set(lines)) < len(lines):
        raise ValueError(f"axes gives one dimension two roles: {dict(overrides or {})}.")
    return claims
