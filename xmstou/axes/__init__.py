"""Reads an array's labels once, and hands on plain arrays."""

from xmstou.axes.axis import Axis
from xmstou.axes.grid import grid
from xmstou.axes.lattice import Lattice
from xmstou.axes.layout import Layout, read
from xmstou.axes.raster import SLOTS, Raster, arrange
from xmstou.axes.roles import Overrides
from xmstou.axes.sites import Sites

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
