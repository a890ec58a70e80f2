"""The type that turns the offsets of moments into a model's lags."""

from xmstou.coordinates.lag_geometry import LagGeometry

__all__ = ["LagGeometry"]
