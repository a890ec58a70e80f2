"""Evaluates the stationary field that a model and a seed name, by jumps or by waves."""

from xmstou.simulation.simulate import Field, Options, simulate

__all__ = ["Field", "Options", "simulate"]
