"""Empirical variograms of plain arrays on (replicates..., time, z, y, x), with NaN in their gaps.

The work has three steps.

1. Say which pairs of values to form, and into which lag class each pair falls. `steps` does that
   for lags along one axis. `grid_bins` and `station_bins` do it for bins of distance.
2. Sum the squared differences over the pairs of each class. On a grid (`on_grid`), `pairs` chooses
   between direct sums (`by_shifts`) and Fourier transforms (`by_fft`), and `graph` spreads the work
   over Dask's chunks. For a network it is done in `between_stations`.
3. Turn the sums into semivariances, with one of the `estimators`.

A result is lazy if the values are. Throughout, `robust` asks for the sums that the estimator of
Cressie and Hawkins needs, and `label` is the text of a progress bar, or None for no bar.
"""
