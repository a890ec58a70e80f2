"""From sums over pairs to semivariances."""

from typing import Any

import numpy as np

from xmstou.variograms.pairing import AXES, COUNT, TOTAL


def semivariance(sums: Any, robust: bool) -> Any:
    """Return the semivariance for sums on (..., total or count); NaN where there are no pairs."""
    count = sums[..., COUNT]
    estimator = _cressie_hawkins if robust else _matheron
    return estimator(sums[..., TOTAL], np.where(count > 0, count, np.nan))


def autocorrelation(semivariance: Any, values: Any) -> Any:
    """Return `1 - γ / s²`, for semivariances `γ` on (replicates..., lag).

    `s²` is the variance of a replicate's `values` over all of time and space. Where it is zero,
    the result is NaN.
    """
    time_and_space = tuple(range(values.ndim - AXES, values.ndim))
    count = (~np.isnan(values)).sum(axis=time_and_space)
    # NumPy warns of an empty replicate, unless `ddof` keeps the divisor above zero.
    shrunk = np.nanvar(values.astype(np.float64, copy=False), axis=time_and_space, ddof=-1)
    variance = np.where(shrunk > 0, shrunk, np.nan) * (count + 1) / np.maximum(count, 1)
    return 1 - semivariance / variance[..., None]


def _matheron(total: Any, n: Any) -> Any:
    """Return the classical estimator, from the `total` of `d²` over `n` differences `d`.

    It is half their mean square, and has no bias if the field's mean is constant::

        γ = Σ d² / (2 n)

    References
    ----------
    Matheron (1963), "Principles of geostatistics", Economic Geology 58(8), 1246-1266.
    """
    return total / n / 2


def _cressie_hawkins(total: Any, n: Any) -> Any:
    """Return the robust estimator, from the `total` of `|d|**(1/2)` over `n` differences `d`.

    The roots of Gaussian differences are nearly Gaussian themselves, and outliers move their mean
    little. The divisor removes the bias of that mean's fourth power::

        γ = (Σ |d|**(1/2) / n)**4 / (2 (0.457 + 0.494 / n + 0.045 / n²))

    References
    ----------
    Cressie and Hawkins (1980), "Robust estimation of the variogram: I", Journal of the
    International Association for Mathematical Geology 12(2), 115-125.
    """
    bias = 0.457 + 0.494 / n + 0.045 / n**2
    return (total / n) ** 4 / bias / 2
