"""What a value with a normal error says of the field `Z`.

Under a normal law it is a value of `Z` with noise. Under another, the noise of `Z` is not normal,
and the law's slope at the noisy value would bias the estimates: with a skewed law, values that
their errors have lowered would get the least weight. So the mean `m` and the variance `v` of a
standard normal `Z`, given the value, are found by quadrature. The value is then replaced by the
observation `m / (1 - v)` with the noise `v / (1 - v)`, which gives the same `m` and `v`. A censored
value is replaced in the same way where it is used.
"""

import numpy as np

from xmstou._types import Floats
from xmstou.transforms.laws import Latent, Law

_REACH = 6.0  # in standard deviations, both of the error and of `Z`
_NODES = 24  # they then lie half a deviation apart
_MOST_LEFT = 0.99  # of the variance of `Z`; a value that leaves more would need infinite noise


def latent(law: Law, values: Floats, errors: Floats, mean: Floats, scale: Floats) -> Latent:
    """Return what the values say of `Z`, given their standard errors. An atom has no noise."""
    exact = law.latent(values, mean, scale)
    if not law.has_marginal:
        noise = law.noise(values, errors, mean, scale)
        return exact._replace(noise=np.broadcast_to(noise, exact.z.shape))
    centre, variance = _moments(law, values, errors, mean, scale, np.nan_to_num(exact.z))
    is_noisy = (errors > 0) & (exact.censoring == 0) & ~np.isnan(exact.z + variance)
    explained = 1 - variance.clip(0, _MOST_LEFT)
    z = np.where(is_noisy, centre / explained, exact.z)
    return Latent(z, exact.censoring, np.where(is_noisy, 1 / explained - 1, 0.0))


def _moments(
    law: Law, values: Floats, errors: Floats, mean: Floats, scale: Floats, z: Floats
) -> tuple[Floats, Floats]:
    """Return `m` and `v` by the midpoint rule, with sums about the `z` of the values themselves."""
    restore = law.restorer(mean, scale)
    nearest = restore(z)  # a noisy value may lie beyond the range of the law
    low, high = (law.latent(nearest + side * _REACH * errors, mean, scale).z for side in (-1, 1))
    low = np.fmax(low, np.minimum(z, 0) - _REACH)
    high = np.fmin(high, np.maximum(z, 0) + _REACH)
    precision = 1 / np.where(errors > 0, errors, np.inf) ** 2
    least_misfit = (nearest - values) ** 2
    total, shift, square = np.zeros((3, *z.shape))
    for share in (np.arange(_NODES) + 0.5) / _NODES:
        node = low + share * (high - low)
        misfit = np.maximum((restore(node) - values) ** 2 - least_misfit, 0)
        weight = np.exp(-(node**2 + precision * misfit) / 2)
        total += weight
        shift += weight * (node - z)
        square += weight * (node - z) ** 2
    total[total == 0] = np.nan
    return z + shift / total, square / total - (shift / total) ** 2
