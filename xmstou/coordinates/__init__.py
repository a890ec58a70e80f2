"""Where and when an array's values lie.

`read` turns an array's labels into `Coordinates`, once for each call (see `cf`). `Coordinates` has
four slots (time, z, y and x). Its `Geometry` is a grid or a set of scattered places, on the plane
or on the sphere. `Observations` are values that have been sorted into those slots.

When an array meets a fit or another array, `conversion` brings it into the same reference system,
`time_alignment` onto the same time scale, and `colocation` decides which of their places are the
same. `periods` tells which day, month or year a time stamp names. In a model's units,
coordinates become plain arrays: a `Domain` for simulation, and `Points` for kriging.
"""

from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf.reader import read
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.georeference import Georeference
from xmstou.coordinates.grid import grid
from xmstou.coordinates.lattice import Lattice
from xmstou.coordinates.observations import Observations
from xmstou.coordinates.slots import COLUMN, LEVEL, ROW, SLOTS, TIME

__all__ = [
    "COLUMN",
    "LEVEL",
    "ROW",
    "SLOTS",
    "TIME",
    "Axis",
    "Coordinates",
    "Georeference",
    "Lattice",
    "Observations",
    "Overrides",
    "grid",
    "read",
]
