"""Templates that hold coordinates and no data."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xmstou import _checks
from xmstou.coordinates.cf import rules
from xmstou.model import units

# The attributes by which other programs know each coordinate (CF conventions, chapter 4).
_ATTRS = {
    "time": {"axis": "T"},
    "x": {"axis": "X"},
    "y": {"axis": "Y"},
    "lon": {"axis": "X", "standard_name": "longitude", "units": "degrees_east"},
    "lat": {"axis": "Y", "standard_name": "latitude", "units": "degrees_north"},
    "z": {"axis": "Z"},
}


def grid(
    *,
    time: ArrayLike | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    z: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    lat: ArrayLike | None = None,
    chunks: Mapping[Hashable, Any] | int | str | None = None,
) -> xr.DataArray:
    """Return a template to simulate into. It takes no memory, whatever its size.

    Parameters
    ----------
    time : array_like, optional
        Numbers, dates or time spans.
    x, y, z : array_like, optional
        Positions, in the model's space unit. A DataArray or a pint quantity brings its own unit.
    lon, lat : array_like, optional
        Degrees east and north, in place of `x` and `y`. If the two of either pair run along one
        dimension, as a network's coordinates or a table's columns do, they are stations.
    chunks : mapping, int or "auto", optional
        Tile sizes, as for ``DataArray.chunk``. With them, simulation is lazy.

    Returns
    -------
    xarray.DataArray
        On (time, x, y, z) or (time, lon, lat, z), as far as these are given. Stations keep their
        dimension, and the coordinates that describe them.

    Examples
    --------
    >>> xm.grid(time=np.arange(100.0), x=np.arange(50.0), chunks={"time": 60}).chunks
    ((60, 40), (50,))
    """
    if (x is not None or y is not None) and (lon is not None or lat is not None):
        raise ValueError("Give either x and y, or lon and lat.")
    given = {"time": time, "x": x, "y": y, "lon": lon, "lat": lat, "z": z}
    axes = {name: _labelled(axis) for name, axis in given.items() if axis is not None}
    if not axes:
        raise ValueError("A grid needs coordinates, as in grid(time=..., x=...).")
    coords: dict[Hashable, xr.Variable] = {
        name: _coordinate(name, axis) for name, axis in axes.items()
    }
    east = axes.get("x", axes.get("lon"))
    if _are_stations(east, axes.get("y", axes.get("lat"))):
        coords |= _of_stations(east, axes, coords)
    sizes = {variable.dims[0]: variable.size for variable in coords.values()}
    dims = list(sizes)
    shape = tuple(sizes.values())
    # Broadcasting lets every cell share one NaN.
    blank = np.broadcast_to(np.nan, shape) if chunks is None else _lazy_blank(dims, shape, chunks)
    return xr.DataArray(blank, coords, dims)


def _labelled(values: Any) -> Any:
    """Return a table's column as an array along the table's rows, and anything else as it is."""
    if isinstance(values, pd.Series) and values.name is not None and values.index.nlevels == 1:
        rows = str(values.index.name or "station")
        return xr.DataArray(values.rename_axis(rows), attrs=values.attrs)
    return values


def _are_stations(east: Any, north: Any) -> bool:
    """Tell whether two coordinates run along one dimension that lists places."""
    dims = getattr(east, "dims", None)
    if dims is None or dims != getattr(north, "dims", None):
        return False
    # xarray calls every unnamed dimension "dim_0", and one axis may serve twice in a square grid.
    is_an_axis = dims[0] in ("dim_0", *_ATTRS) or np.array_equal(east.data, north.data)
    return not is_an_axis


def _of_stations(
    east: Any, axes: Mapping[str, Any], coords: Mapping[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
    """Return the coordinates along the stations: the given ones, and those that describe them."""
    along = {}
    for name, label in getattr(east, "coords", {}).items():
        claim = rules.detect(name, label.variable)
        # Positions in another system would compete with the given ones.
        describes = name not in axes and (claim is None or claim.role == "z")
        if label.dims == east.dims and describes and not _is_stacked(label):
            along[name] = label.variable.to_base_variable()
    for name, axis in axes.items():
        if getattr(axis, "dims", None) == east.dims:
            along[name] = xr.Variable(east.dims, coords[name].data, coords[name].attrs)
    return along


def _is_stacked(label: xr.DataArray) -> bool:
    return isinstance(label.indexes.get(label.name), pd.MultiIndex)


def _coordinate(name: str, values: Any) -> xr.Variable:
    """Return the coordinate of one argument, with any attributes and unit that it brings."""
    if np.ndim(values) != 1 or np.size(values) == 0:
        raise ValueError(f"{name} must be a one-dimensional array with at least one value.")
    attrs = _ATTRS[name] | getattr(values, "attrs", {})
    if isinstance(values, xr.DataArray | xr.Variable):
        values = values.data
    if unit := units.of_quantity(values):
        attrs["units"] = unit
        values = values.magnitude
    values = getattr(values, "values", values)  # of a pandas index or series
    return xr.Variable([name], values, attrs)


def _lazy_blank(dims: list[Hashable], shape: tuple[int, ...], chunks: Any) -> Any:
    """Return a Dask array of NaN. A dimension that `chunks` leaves out is one chunk."""
    import dask.array

    if isinstance(chunks, Mapping):
        for dim in chunks:
            _checks.one_of("Each key of chunks", dim, dims)
        chunks = tuple(chunks.get(dim, -1) for dim in dims)
    return dask.array.full(shape, np.nan, chunks=chunks)
