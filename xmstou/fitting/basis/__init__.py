"""Turns an estimate into an `MSTOU` model, by giving it a Lévy basis.

`matching.build` starts from the Gaussian model of `second_order`. If the fit has a marginal, the
model stays Gaussian. Otherwise `jump_laws` finds jumps that give the data's skewness and kurtosis,
and `intensity` limits their number.
"""
