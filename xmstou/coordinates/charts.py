"""Carries a fit between x and y and degrees, where its data had both.

The projection is unknown, so a cubic polynomial from longitude and latitude to x and y stands for
it. Over a region that is right to metres.
"""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmstou._types import Floats
from xmstou.coordinates import sphere
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.layout import Layout, read
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.geometry import Spherical
from xmstou.coordinates.network import PlaneStations
from xmstou.coordinates.sites import Sites

_TOLERANCE = 0.01  # of the extent
_MOST_POINTS = 2**12
_REACH = 4.0  # times the data's own, from their middle


def fitted(sites: Sites) -> dict[str, Any] | None:
    """Return the chart, as plain data; None unless the sites have both kinds of position."""
    names = _degrees(sites.labels)
    maps = [sites.in_space(name) for name in names.values()]
    if sites.on_sphere or len(maps) < 2 or maps[0] is None or maps[1] is None:
        return None
    table = np.dstack([maps[0][0], maps[1][0], sites.points()]).reshape(-1, 4)
    table = table[np.isfinite(table).all(axis=1)]
    table = table[:: len(table) // _MOST_POINTS + 1]
    if len(table) < 4:
        return None
    chart = {"middle": table[0, :2].tolist(), "reach": 1.0, "unit": sites.unit}
    chart["middle"] = (table[0, :2] + _relative(chart, *table.T[:2]).mean(axis=0)).tolist()
    chart["reach"] = float(np.abs(_relative(chart, *table.T[:2])).max()) or 1.0
    chart["degree"] = 3 if len(table) >= 30 else 2 if len(table) >= 9 else 1
    design = _powers(chart, *table.T[:2])
    coefficients, _, rank, _ = np.linalg.lstsq(design, table[:, 2:], 1e-8)
    error = np.abs(design @ coefficients - table[:, 2:]).max()
    if rank < design.shape[1] or error > _TOLERANCE * np.ptp(table[:, 2:], axis=0).max():
        return None
    return chart | {"coefficients": coefficients.tolist()}


def read_like(
    data: xr.DataArray, overrides: Overrides, in_degrees: bool, chart: Mapping[str, Any] | None
) -> Layout:
    """Read the labels in the kind of position that a fit used, if the data or a chart allow."""
    layout = read(data, overrides)
    if isinstance(layout.geometry, Spherical) == in_degrees or not layout.space:
        return layout
    if in_degrees:
        if len(names := _degrees(Labels.of(data))) < 2:
            raise ValueError("The fit is in longitude and latitude. Assign those as coordinates.")
        return read(data, {r: n for r, n in (overrides or {}).items() if r not in "xy"} | names)
    if chart is None:
        raise ValueError(
            "The fit is in x and y, and these places have only longitude and latitude. Project "
            "them as the data were, or fit data that have degrees too."
        )
    lon, lat = layout.geometry.maps(layout.space)
    if np.nanmax(np.abs(_relative(chart, lon, lat))) > _REACH:
        raise ValueError("These places lie too far from the fit's x and y. Project them yourself.")
    x, y = np.moveaxis(_powers(chart, lon, lat) @ np.array(chart["coefficients"]), -1, 0)
    renamed = {"lon": "x", "lat": "y"}
    space = {
        (to := renamed.get(role, role)): dataclasses.replace(axis, role=to)
        for role, axis in layout.space.items()
    }
    return dataclasses.replace(layout, space=space, geometry=PlaneStations(x, y, chart["unit"]))


def _degrees(labels: Labels) -> dict[str, Hashable]:
    roles = ((rules.detect(name, v) or (0, ""), name) for name, v in labels.variables.items())
    found = {role: name for (_, role), name in sorted(roles, key=lambda r: -r[0][0])}
    return {role: found[role] for role in ("lon", "lat") if role in found}


def _relative(chart: Mapping[str, Any], lon: Floats, lat: Floats) -> Floats:
    east = sphere.shorter_way(sphere.wrapped(lon) - chart["middle"][0])
    return np.asarray(np.stack([east, lat - chart["middle"][1]], axis=-1) / chart["reach"])


def _powers(chart: Mapping[str, Any], lon: Floats, lat: Floats) -> Floats:
    (u, v), top = np.moveaxis(_relative(chart, lon, lat), -1, 0), chart["degree"]
    return np.stack([u**i * v**j for i in range(top + 1) for j in range(top + 1 - i)], axis=-1)
