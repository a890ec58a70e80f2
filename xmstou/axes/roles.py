"""Decides which coordinate plays which role."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import xarray as xr

from xmstou import _checks
from xmstou.axes import rules

Overrides: TypeAlias = Mapping[str, Hashable | None] | None


class Claim(NamedTuple):
    """A coordinate, or a dimension without one, that may play a role."""

    strength: int
    role: str
    name: Hashable
    dims: tuple[Hashable, ...]


def assign(data: xr.DataArray, overrides: Overrides) -> tuple[dict[str, Claim], dict[str, Claim]]:
    """Return the roles of dimensions and scalars, and any pair of `lon` and `lat` maps."""
    given = _given(data, overrides)
    variables = data.coords.variables
    found = [
        Claim(*detected, name, variables[name].dims if name in variables else (name,))
        for name in dict.fromkeys([*data.dims, *variables])
        if (detected := rules.detect(name, variables.get(name)))
    ]
    settled = {*(overrides or ()), *(claim.role for claim in given)}
    taken = {claim.dims for claim in given}
    claims = given + [c for c in found if c.role not in settled and c.dims not in taken]
    claims.sort(key=lambda claim: (claim.strength, claim.name not in data.dims))

    maps = _maps(claims)
    best_of_dim: dict[Hashable, Claim] = {}
    for claim in claims:
        if len(claim.dims) == 1 and claim not in maps.values():
            best_of_dim.setdefault(claim.dims[0], claim)
    _refuse_point_lists(best_of_dim, claims, maps)
    roles: dict[str, Claim] = {}
    for dim, claim in sorted(best_of_dim.items(), key=lambda item: data.sizes[item[0]] == 1):
        first = roles.setdefault(claim.role, claim)
        if first is not claim and data.sizes[dim] > 1:
            raise ValueError(
                f"Both {first.name!r} and {claim.name!r} look like {claim.role}. Pick one, as in "
                f"axes={{{claim.role!r}: {first.name!r}}}; the other then counts as replicates."
            )
    for claim in claims:
        if not claim.dims:
            roles.setdefault(claim.role, claim)
    return roles, maps


def _refuse_point_lists(
    best_of_dim: dict[Hashable, Claim], claims: list[Claim], maps: dict[str, Claim]
) -> None:
    """Refuse a dimension that runs through several axes at once, as a track does."""
    for dim, best in best_of_dim.items():
        own = {claim.role for claim in claims if claim.dims == (dim,)}
        stacked = best.strength >= 0 and best.name != dim and len(own & {"time", "x", "y"}) > 1
        if stacked or (maps and best.role in ("time", "z") and dim in maps["lon"].dims):
            raise ValueError(
                f"The dimension {dim!r} runs through several axes at once, and a grid needs one "
                "for each. Unstack it, or pick one axis with axes={...}."
            )


def _maps(claims: list[Claim]) -> dict[str, Claim]:
    """A longitude and a latitude that vary over the same one or two dimensions."""
    for lon in (c for c in claims if c.role == "lon" and len(c.dims) in (1, 2)):
        for lat in (c for c in claims if c.role == "lat" and set(c.dims) == set(lon.dims)):
            return {"lon": lon, "lat": lat}
    if wide := [c.name for c in claims if c.role in ("lon", "lat") and len(c.dims) > 2]:
        raise ValueError(
            f"{wide[0]!r} varies over more than two dimensions. If the grid stands still, keep "
            f"one map of it: data.assign_coords({wide[0]}=data[{wide[0]!r}][0].variable)."
        )
    return {}


def _given(data: xr.DataArray, overrides: Overrides) -> list[Claim]:
    if not isinstance(overrides, Mapping | None):
        raise TypeError(f"axes must map roles to names, as in {{'x': 'col'}}; not {overrides!r}.")
    claims = []
    for role, name in (overrides or {}).items():
        _checks.one_of("Each key of axes", role, rules.ROLES)
        if name is None:
            continue
        _checks.one_of(f"axes[{role!r}]", name, dict.fromkeys([*data.dims, *data.coords]))
        variable = data[name].variable
        if variable.ndim > (2 if role in ("lon", "lat") else 1):
            raise ValueError(f"axes[{role!r}] must run along one dimension; {name!r} does not.")
        claims.append(Claim(-1, rules.by_unit(role, rules.unit_of(variable)), name, variable.dims))
    lines = [c.dims for c in claims if len(c.dims) == 1 and c.role != "lon"]
    if len(set(lines)) < len(lines):
        raise ValueError(f"axes gives one dimension two roles: {dict(overrides or {})}.")
    return claims
