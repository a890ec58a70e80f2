"""Empirical variograms of plain arrays on (replicates..., time, z, y, x).

The work has three steps, and `empirical` is the way in to them.

1. Say which pairs of values to form, and in which class each falls: by `steps` along an axis, or
   by distance in `grid_bins` or `station_bins`.
2. Sum over the pairs of each class. On a grid, `pairs` does so `by_shifts` or `by_fft`, and `graph`
   spreads that over chunks. Otherwise it is done `between_stations`.
3. Turn the sums into semivariances, with one of the `estimators`.
"""
