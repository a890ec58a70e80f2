"""The estimators, which turn the measured moments of some anomalies into a model's parameters.

There are four, and each is an `Estimator` that returns an `Outcome`. `dispatch.estimator_for` picks
the one that the options call for.

==========================  ==============================================================
`gmm.VariogramEstimator`    one cone, by the generalised method of moments (`log_variogram`)
`gmm.RawEstimator`          one cone, by the paper's GMM on raw moments (`raw`)
`sums.SumEstimator`         one cone or several, by a score over all scales (`multiscale`)
`maps.MapEstimator`         one map of scattered points, by Vecchia's likelihood (`map_likelihood`)
==========================  ==============================================================

All four write their objective as a sum of squares, and share the rest of the work. A `Problem` sets
a model's expected moments beside the data's. `starts` gives first guesses, `parameters` turns a
model into a vector `x`, `optimiser` searches for the best `x`, and `limits` keeps the model usable.

The last two can also score held-out data. So they can `search` for a model's features, in the steps
that `growth` lists.
"""
