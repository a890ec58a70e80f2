"""The moments that a fit matches: measured on the data, and expected under a model.

`summaries` reads the data once, at the lags that `lags` plans. `on_grid` and `at_stations` turn
those sums into `EmpiricalMoments`. A sum of cones is also fitted to `long_lags`, to errors of
prediction on `stencils`, and for rain to its `occurrence`.

Each moment is a weighted sum of the variogram at a few lags, the *nodes* of its `lag_quadrature`.
`removal` adjusts the weights for a fitted mean. `expected` evaluates those sums for a model, with
`cone_tables` for speed. `sampling_error` tells how far the measured moments scatter around their
expectations.
"""
