"""Evaluates the stationary field that a model and a seed name, by jumps or by waves."""

from xmstou.simulation.jumps.catalogue import catalogue
from xmstou.simulation.simulate import simulate

__all__ = ["catalogue", "simulate"]
