"""Empirical variograms, by shifts of a grid, by FFT, or between stations."""

from xmstou.variograms.empirical import (
    autocorrelation,
    spacetime_variogram,
    spatial_variogram,
    temporal_variogram,
)

__all__ = ["autocorrelation", "spacetime_variogram", "spatial_variogram", "temporal_variogram"]
