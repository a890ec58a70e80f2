"""Where and when an array's values lie. Its labels are read once, into `Coordinates`."""

from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf.reader import read
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.frame import Frame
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
    "Frame",
    "Lattice",
    "Observations",
    "Overrides",
    "grid",
    "read",
]
