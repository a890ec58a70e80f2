"""Predicts values where there are no data, in the data's own scale.

Every prediction takes the same route. A `Setting` turns the data's and the targets' coordinates
into plain arrays. `blocks` cuts the targets into blocks and gives each the data within its reach.
In a block, the data are transformed to the stationary field, which `Kriging` predicts. The result
is then transformed back.

| result | module | helped by |
| --- | --- | --- |
| estimates and errors | `estimates` | |
| conditional fields | `ensembles` | `excerpt`; for censored data, `censoring` and `tiling` |
| forecasts | `ensembles` | `forecasting`, `nowcast`, `motion` |
| fine fields that keep coarse means | `disaggregation` | `ensembles` |
| cross-validation | `validation` | `folds`, `scores` |
| the report of `check` | `checking` | `statistics` |

Here `data` and `targets` often name coordinates or points, and `values` are the data's numbers.
`budget` refuses a job that is too large, and `isolation` warns if no target is near the data.
`large_grids` leaves it to each block to list its targets, if there are many.
"""
