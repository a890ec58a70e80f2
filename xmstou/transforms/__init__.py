"""The way from the stationary field to the data, and back: `Y = marginal(mean + scale · Z)`.

A `Transform` is what a fit keeps. At given times and places it becomes a `Scaling`, which applies
it to arrays. Its parts are:

- The mean and the scale. `terms` lists the columns of their linear model, among them each
  `covariate`. `fitted_terms` holds the coefficients, and `interpolation` takes them to new places.
- The distribution. `laws` has its four kinds, which rest on `marginal` and `censoring`. `local_law`
  and `local_shapes` let it differ by place and by the `seasons`.

`fitting.standardise` fits a transform in five steps. Its choices rest on a `sample` of the data.

1. `anamorphosis` chooses the law.
2. `selection` chooses the terms, by `evidence`, `held_out` and `covariate_selection`.
3. `estimation` fits the mean and the scale. `drift` and `censored_drift` fit the slopes of
   covariates that change in both time and space. `slope_errors` gives all slopes their errors.
4. `local_estimation` fits any local distributions, with `shrinkage`.
5. For data with atoms, `calibration` makes all places and seasons add up to the pooled marginal.

`refitting` repeats these steps for cross-validation, and `storage` writes and reads the result.
"""

from xmstou.transforms.scaling import Scaling
from xmstou.transforms.transform import Transform

__all__ = ["Scaling", "Transform"]
