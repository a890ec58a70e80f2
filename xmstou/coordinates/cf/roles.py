"""Decides which coordinate plays which role, where several claim one role or one dimension."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np

from xmstou import _checks
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.rules import Certainty, Claim

# The argument `axes=`. It maps a role to the name of a coordinate, or to None if no coordinate has
# that role.
Overrides: TypeAlias = Mapping[str, Hashable | None] | None


def applicable(overrides: Overrides, array: object) -> Overrides:
    """Return those of the overrides whose names an array has."""
    if not overrides:
        return overrides
    names = {None, *getattr(array, "dims", ()), *getattr(array, "coords", ())}
    return {role: name for role, name in overrides.items() if name in names}


def assign(labels: Labels, overrides: Overrides) -> tuple[dict[str, Claim], dict[str, Claim]]:
    """Decide which coordinate plays each role.

    Returns
    -------
    axes : dict
        By role, the dimension's coordinate or the scalar that plays it.
    maps : dict
        A `lon` and a `lat` that vary over the same dimensions, or nothing.
    """
    claims = _ranked_claims(labels, overrides)
    maps = _pair_of_maps(claims)
    winners = _winner_by_dimension(labels, claims, maps)
    _refuse_point_lists(winners, claims, maps)

    axes: dict[str, Claim] = {}
    # A dimension of length one comes last, so that it gives way to a longer one.
    for dim in sorted(winners, key=lambda dim: labels.sizes[dim] == 1):
        claim = winners[dim]
        if claim.role not in axes:
            axes[claim.role] = claim
        elif labels.sizes[dim] > 1:
            first = axes[claim.role]
            raise ValueError(
                f"Both {first.name!r} and {claim.name!r} look like {claim.role}. Pick one, as in "
                f"axes={{{claim.role!r}: {first.name!r}}}; the other then counts as replicates."
            )
    # A scalar coordinate stands for a dimension of length one (CF, section 5.7).
    for claim in claims:
        if not claim.dims:
            axes.setdefault(claim.role, claim)
    return axes, maps


def is_vertical(labels: Labels, overrides: Overrides, dim: Hashable) -> bool:
    """Tell whether a height would become the axis of a dimension."""
    claims = _ranked_claims(labels, overrides)
    winner = _winner_by_dimension(labels, claims, _pair_of_maps(claims)).get(dim)
    return winner is not None and winner.role == "z"


def _ranked_claims(labels: Labels, overrides: Overrides) -> list[Claim]:
    """Return the overrides, and the claims that they do not contradict, the most certain first."""
    claims = _given_claims(labels, overrides)
    settled_roles = {claim.role for claim in claims}.union(overrides or ())
    settled_dims = {claim.dims for claim in claims}
    for claim in labels.claims.values():
        if claim.role not in settled_roles and claim.dims not in settled_dims:
            claims.append(claim)
    # On equal evidence, a dimension goes before an auxiliary coordinate.
    return sorted(claims, key=lambda claim: (claim.certainty, claim.name not in labels.sizes))


def _given_claims(labels: Labels, overrides: Overrides) -> list[Claim]:
    """Check the overrides, and return them as claims."""
    if overrides is None:
        return []
    if not isinstance(overrides, Mapping):
        raise TypeError(f"axes must map roles to names, as in {{'x': 'col'}}; not {overrides!r}.")
    claims = []
    for role, name in overrides.items():
        _checks.one_of("Each key of axes", role, rules.ROLES)
        if name is None:
            continue
        _checks.one_of(f"axes[{role!r}]", name, {**labels.sizes, **labels.variables})
        dims = labels.dims_of(name)
        if len(dims) > 1 and role not in ("lon", "lat"):
            raise ValueError(f"axes[{role!r}] must run along one dimension; {name!r} does not.")
        unit = rules.unit_of(labels.variables[name]) if name in labels.variables else ""
        claims.append(Claim(Certainty.GIVEN, rules.role_in_unit(role, unit), name, dims))
    # A longitude may share its dimension with a latitude, as along a transect.
    used_dims = [claim.dims for claim in claims if len(claim.dims) == 1 and claim.role != "lon"]
    if len(set(used_dims)) < len(used_dims):
        raise ValueError(f"axes gives one dimension two roles: {dict(overrides)}.")
    return claims


def _pair_of_maps(claims: list[Claim]) -> dict[str, Claim]:
    """Return a longitude and a latitude that vary over the same dimensions (CF, section 5.2)."""
    longitudes = [claim for claim in claims if claim.role == "lon" and claim.dims]
    for lon in longitudes:
        for claim in claims:
            if claim.role == "lat" and set(claim.dims) == set(lon.dims):
                return {"lon": lon, "lat": claim}
    return {}


def _winner_by_dimension(
    labels: Labels, claims: list[Claim], maps: dict[str, Claim]
) -> dict[Hashable, Claim]:
    """Return, for each dimension that has any, the best of the claims that run along it alone."""
    rivals_by_dim: dict[Hashable, list[Claim]] = {}
    for claim in claims:
        if len(claim.dims) == 1:
            rivals = rivals_by_dim.setdefault(claim.dims[0], [])
            if claim not in maps.values():
                rivals.append(claim)

    has_both_angles = {"lon", "lat"} <= {claim.role for claim in claims if claim.dims}
    winners = {}
    for dim, rivals in rivals_by_dim.items():
        if winner := _best_claim(labels, dim, rivals, has_both_angles):
            winners[dim] = winner
    return winners


def _best_claim(
    labels: Labels, dim: Hashable, rivals: list[Claim], has_both_angles: bool
) -> Claim | None:
    """Choose among the claims along a dimension, which come most certain first.

    The dimension's own coordinate says where it points (CF, section 1.3 and chapter 5). An
    auxiliary one may only say more exactly where along that direction each value lies.
    """
    if not rivals:
        return None
    if rivals[0].certainty == Certainty.GIVEN:
        return rivals[0]
    primary = next((claim for claim in rivals if claim.name == dim), None)
    if primary is not None and len(rivals) == 1:
        return primary

    coordinate = labels.variables.get(dim)
    unit = "" if coordinate is None else rules.unit_of(coordinate)
    if primary is not None or rules.is_length(unit):
        rivals = [claim for claim in rivals if claim is primary or not _is_terrain(labels, claim)]
    if primary is None or primary.certainty == Certainty.PRESSURE:
        return rivals[0] if rivals else None

    direction = rules.direction(primary.role)
    parallel = [claim for claim in rivals if rules.direction(claim.role) == direction]
    if coordinate is None:
        # The dimension has a name but no coordinate. So any coordinate is better that points the
        # same way, or whose role is more certain.
        for claim in rivals:
            if claim is not primary and (claim in parallel or claim.certainty < primary.certainty):
                return claim
        return primary
    if primary.role == "time":
        # Dates are preferred to a count of steps or to a lead time.
        for claim in [primary, *parallel]:
            if rules.holds_dates(labels.variables[claim.name]):
                return claim
    # The dimension's own coordinate wins if it has a unit, except that a longitude and a latitude
    # together may replace x and y.
    gives_way_to_degrees = primary.role in ("x", "y") and has_both_angles
    if unit not in ("", "1") and not gives_way_to_degrees:
        return primary
    return parallel[0]


def _is_terrain(labels: Labels, claim: Claim) -> bool:
    """Tell whether a height rises and falls along its dimension, as terrain does."""
    if claim.role != "z" or labels.variables[claim.name].dtype.kind not in "iuf":
        return False
    order = np.argsort(labels.load(claim.dims[0]).values)
    heights = labels.load(claim.name).values[order].astype(float)
    changes = np.diff(heights)
    return not ((changes > 0).all() or (changes < 0).all())


def _refuse_point_lists(
    winners: dict[Hashable, Claim], claims: list[Claim], maps: dict[str, Claim]
) -> None:
    """Refuse a dimension that runs through several axes at once, as a track does."""
    for dim, winner in winners.items():
        is_stacked = False
        if winner.certainty != Certainty.GIVEN and winner.name != dim:
            roles_along = {claim.role for claim in claims if claim.dims == (dim,)}
            is_stacked = len(roles_along & {"time", "x", "y"}) > 1
        is_track = bool(maps) and winner.role in ("time", "z") and maps["lon"].dims == (dim,)
        if is_stacked or is_track:
            raise ValueError(
                f"The dimension {dim!r} runs through several axes at once, and a grid needs one "
                "for each. Unstack it, or pick one axis with axes={...}."
            )
