"""Empirical variograms, by shifts of a grid, by FFT, or between stations."""
