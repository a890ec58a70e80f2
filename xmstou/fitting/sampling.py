"""Where the data were observed, as a clean grid that replicates can be simulated on."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmstou._types import Bools
from xmstou.axes import Raster


def observed_grid(raster: Raster, replicates: int, observed: Bools | None) -> xr.DataArray:
    """Return whether each point was observed, on (replicate, time, z, y, x) as far as they exist.

    Times are plain numbers in the model's unit. Without a mask, all points count as observed.
    """
    dims: list[Hashable] = ["replicate", *(raster.role(slot) for slot in range(4))]
    shape = (replicates, *raster.shape)
    whole = observed is None or observed.all()
    values = np.broadcast_to(True, shape) if whole else np.reshape(observed, shape)  # type: ignore[arg-type]
    coords: dict[Hashable, Any] = {
        dim: (
            dim,
            lattice.positions,
            {"units": lattice.unit} if lattice.unit and dim != "time" else {},
        )
        for dim, lattice in zip(dims[1:], raster.lattices, strict=True)
    }
    grid = xr.DataArray(values, coords, dims, "observed")
    if raster.mesh is not None:
        maps = {"lon": (("y", "x"), raster.mesh.lon), "lat": (("y", "x"), raster.mesh.lat)}
        grid = grid.drop_vars(["y", "x"]).assign_coords(maps)
    kept = dims[3:] if raster.on_globe else ()
    return grid.isel({d: 0 for d in dims if grid.sizes[d] == 1 and d not in kept}, drop=True)
