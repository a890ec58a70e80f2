"""Where the data were observed, as a clean grid that replicates can be simulated on."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmstou._types import Bools
from xmstou.coordinates import Raster


def observed_grid(raster: Raster, replicates: int, observed: Bools | None) -> xr.DataArray:
    """Return whether each point was observed, on (replicate, time, z, y, x) as far as they exist.

    Times are plain numbers in the model's unit. Without a mask, all points count as observed.
    """
    dims: list[Hashable] = ["replicate", *(raster.role(slot) for slot in range(4))]
    shape = (replicates, *raster.shape)
    whole = observed is None or observed.all()
    values = np.broadcast_to(True, shape) if whole else np.reshape(observed, shape)  # type: ignore[arg-type]
    coords: dict[Hashable, Any] = {
        "time": raster.lattices[0].positions,
        "z": raster.lattices[1].coordinate("z"),
        **raster.geometry.coordinates(raster.surface),
    }
    grid = xr.DataArray(values, coords, dims, "observed")
    # An axis with one point stays if the model needs it, as it does a lone latitude.
    needed = () if "station" in dims else raster.geometry.embedding(raster.surface)
    kept = [d for d, n in zip(dims[:2:-1], raster.geometry.model_axes, strict=True) if n in needed]
    return grid.isel({d: 0 for d in dims if grid.sizes[d] == 1 and d not in kept}, drop=True)
