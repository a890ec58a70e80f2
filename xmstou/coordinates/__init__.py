"""Reads an array's labels once, and hands on plain arrays."""

from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf.layout import Layout, read
from xmstou.coordinates.cf.roles import Overrides
from xmstou.coordinates.grid import grid
from xmstou.coordinates.lattice import Lattice
from xmstou.coordinates.raster import SLOTS, Raster, arrange
from xmstou.coordinates.sites import Sites

__all__ = [
    "SLOTS",
    "Axis",
    "Lattice",
    "Layout",
    "Overrides",
    "Raster",
    "Sites",
    "arrange",
    "grid",
    "read",
]
