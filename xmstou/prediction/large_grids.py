"""A chunked grid of targets that is too large to list, so each task lists the places of its tile.

The graph holds only the grid's axes. Whatever must be known before the tasks run is found from a
few of the grid's rows and columns.
"""

import math

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import LEVEL, Coordinates
from xmstou.coordinates.points import Points
from xmstou.model import RandomField

MOST_LISTED = 2**20  # places, which take 75 MB to list. All times then share that work.
SAMPLED = 2**12  # places, which are listed and searched in some milliseconds


def is_large(targets: Coordinates, data: Coordinates, model: RandomField) -> bool:
    """Tell whether the tasks list the targets. That spares little unless they outnumber the data.

    Stations and curvilinear grids have no axes from which their positions could be made, and a
    regional model projects all of a grid's degrees at once.
    """
    is_projected = targets.in_degrees and model.origin is not None
    has_axes = targets.geometry.east_and_north[0].ndim == 1 and not is_projected
    most = max(MOST_LISTED, math.prod(data.shape[LEVEL:]))
    return targets.chunks is not None and has_axes and math.prod(targets.shape[LEVEL:]) > most


def outline(grid: Coordinates, model: RandomField) -> Floats:
    """Return the places of three rows, which span the same box as all of the grid's places.

    They are the southernmost, the northernmost, and the nearest to the equator, where the globe is
    widest.
    """
    north = grid.part((slice(1), slice(1), slice(None), slice(1))).maps[:, 0, 1]
    rows = np.array([north.argmin(), north.argmax(), np.abs(north).argmin()])
    return Points.from_coordinates(
        grid.part((slice(1), slice(None), rows, slice(None))), model
    ).places
