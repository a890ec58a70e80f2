"""Draws jumps from a seed-addressed catalogue and paints them into labelled grids."""

from xmstou.simulation.jumps.catalogue import catalogue
from xmstou.simulation.simulate import simulate

__all__ = ["catalogue", "simulate"]
