"""Empirical variograms, by shifts of the grid or by FFT. No list of pairs is ever made."""

from xmstou.variograms.empirical import (
    autocorrelation,
    spacetime_variogram,
    spatial_variogram,
    temporal_variogram,
)

__all__ = ["autocorrelation", "spacetime_variogram", "spatial_variogram", "temporal_variogram"]
