"""Where the data were observed, as a clean grid that replicates can be simulated on."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmstou._types import Bools
from xmstou.coordinates import LEVEL, SLOTS, TIME, Coordinates


def observed_grid(
    coordinates: Coordinates, replicates: int, observed: Bools | None
) -> xr.DataArray:
    """Return whether each point was observed, on (replicate, time, z, y, x) as far as they exist.

    Times are plain numbers in the model's unit. Without a mask, all points count as observed.
    """
    shape = (replicates, *coordinates.shape)
    if observed is None or observed.all():
        mask = np.broadcast_to(True, shape)  # takes no memory
    else:
        mask = observed.reshape(shape)

    dims = ["replicate", *(coordinates.role(slot) for slot in range(len(SLOTS)))]
    coords: dict[Hashable, Any] = {
        "time": coordinates.lattices[TIME].positions,
        "z": coordinates.lattices[LEVEL].coordinate("z"),
        **coordinates.geometry.as_coords(),
    }
    grid = xr.DataArray(mask, coords=coords, dims=dims, name="observed")

    essential = coordinates.geometry.essential_roles
    absent = [dim for dim in dims if grid.sizes[dim] == 1 and dim not in essential]
    return grid.isel(dict.fromkeys(absent, 0), drop=True)
