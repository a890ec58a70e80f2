"""Templates that hold coordinates and no data."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmstou import _checks
from xmstou.model import units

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
        Degrees east and north, in place of `x` and `y`.
    chunks : mapping, int or "auto", optional
        Tile sizes, as for ``DataArray.chunk``. With them, simulation is lazy.

    Returns
    -------
    xarray.DataArray
        On (time, x, y, z) or (time, lon, lat, z), as far as these are given.

    Examples
    --------
    >>> xm.grid(time=np.arange(100.0), x=np.arange(50.0), chunks={"time": 60}).chunks
    ((60, 40), (50,))
    """
    if (x is not None or y is not None) and (lon is not None or lat is not None):
        raise ValueError("Give either x and y, or lon and lat.")
    given = {"time": time, "x": x, "y": y, "lon": lon, "lat": lat, "z": z}
    coords = {}
    for name, values in given.items():
        if values is None:
            continue
        if np.ndim(values) != 1 or np.size(values) == 0:
            raise ValueError(f"{name} must be a one-dimensional array with at least one value.")
        attrs = _ATTRS[name] | getattr(values, "attrs", {})
        array: Any = values.data if isinstance(values, xr.DataArray | xr.Variable) else values
        if unit := units.of_quantity(array):
            attrs["units"], array = unit, array.magnitude
        coords[name] = xr.Variable([name], getattr(array, "values", array), attrs)
    if not coords:
        raise ValueError("A grid needs coordinates, as in grid(time=..., x=...).")
    shape = tuple(coordinate.size for coordinate in coords.values())
    if chunks is None:
        return xr.DataArray(np.broadcast_to(np.nan, shape), coords, list(coords))
    import dask.array

    sizes: Any = chunks
    if isinstance(chunks, Mapping):
        for dim in chunks:
            _checks.one_of("Each key of chunks", dim, coords)
        sizes = tuple(chunks.get(dim, -1) for dim in coords)
    return xr.DataArray(dask.array.full(shape, np.nan, chunks=sizes), coords, list(coords))
