"""Where the data were observed, as a clean grid that replicates can be simulated on."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmstou._types import Bools
from xmstou.coordinates import Coordinates


def observed_grid(
    coordinates: Coordinates, replicates: int, observed: Bools | None
) -> xr.DataArray:
    """Return whether each point was observed, on (replicate, time, z, y, x) as far as they exist.

    Times are plain numbers in the model's unit. Without a mask, all points count as observed.
    """
    dims: list[Hashable] = ["replicate", *(coordinates.role(slot) for slot in range(4))]
    shape = (replicates, *coordinates.shape)
    whole = observed is None or observed.all()
    values = np.broadcast_to(True, shape) if whole else np.reshape(observed, shape)  # type: ignore[arg-type]
    coords: dict[Hashable, Any] = {
        "time": coordinates.lattices[0].positions,
        "z": coordinates.lattices[1].coordinate("z"),
        **coordinates.geometry.as_coords(),
    }
    grid = xr.DataArray(values, coords, dims, "observed")
    # An axis with one point stays if the model needs it, as it does a lone latitude.
    needed = () if "station" in dims else coordinates.geometry.embedding
    kept = [
        d for d, n in zip(dims[:2:-1], coordinates.surface.model_axes, strict=True) if n in needed
    ]
    return grid.isel({d: 0 for d in dims if grid.sizes[d] == 1 and d not in kept}, drop=True)
