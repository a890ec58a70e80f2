"""What a value with a normal error, or a censored value, says of the field `Z`.

Either leaves a standard normal `Z` with some mean `m` and variance `v`. It is replaced by the
observation `m / (1 - v)` with the normal noise `v / (1 - v)`, which gives the same `m` and `v`, as
in expectation propagation. For a noisy value they are found by quadrature. The law's slope at the
value would bias the estimates: with a skewed law, values that their errors have lowered would get
the least weight.

That slope answers the opposite question, of how far errors scatter the anomalies: `added_variance`.
"""

import numpy as np

from xmstou._types import Bools, Floats
from xmstou.transforms import censoring
from xmstou.transforms.laws import Latent, Law

_REACH = 6.0  # in standard deviations, both of the error and of `Z`
_NODES = 24  # they then lie half a deviation apart
_MOST_LEFT = 0.99  # of the variance of `Z`; a value that leaves more would need infinite noise


def latent(law: Law, values: Floats, errors: Floats, mean: Floats, scale: Floats) -> Latent:
    """Return what the values say of `Z`, given their standard errors. An atom has no noise."""
    exact = law.latent(values, mean, scale)
    if not law.has_marginal:  # the noise of `Z` is normal already
        noise = added_variance(law, values, errors, mean, scale)
        return exact._replace(noise=np.broadcast_to(noise, exact.z.shape))
    centre, variance = _moments(law, values, errors, mean, scale, np.nan_to_num(exact.z))
    is_noisy = (errors > 0) & (exact.censoring == 0) & ~np.isnan(exact.z + variance)
    explained = 1 - variance[is_noisy].clip(0, _MOST_LEFT)
    return _replaced(exact, is_noisy, centre[is_noisy], explained)


def uncensored(latent: Latent) -> Latent:
    """Return the same, with a noisy observation in the place of each censored value."""
    is_censored = latent.censoring != 0
    mirror = -latent.censoring[is_censored]  # turns a field above its threshold into one below
    thresholds = (mirror * latent.z[is_censored]).clip(-5, 5)  # further out, digits are lost
    means = censoring.mean_below(thresholds)
    return _replaced(latent, is_censored, mirror * means, means * (means - thresholds))


def _replaced(latent: Latent, where: Bools, centre: Floats, explained: Floats) -> Latent:
    """Replace some values by the observations that give `m`, the `centre`, and `1 - v`."""
    z = latent.z.copy()
    noise = np.zeros(z.shape) if latent.noise is None else latent.noise.copy()
    z[where] = centre / explained
    noise[where] = 1 / explained - 1
    return Latent(z, np.where(where, 0.0, latent.censoring), noise)


def added_variance(law: Law, values: Floats, errors: Floats, mean: Floats, scale: Floats) -> Floats:
    """Return the variance that standard `errors` in the values add to their anomalies.

    It is `(error / slope)²`, with the law's mean slope between the value less its error and the
    value plus its error. A value at an atom has no noise. The result broadcasts to the values, and
    is 0 where they say nothing.
    """
    restore = law.restorer(mean, scale)
    if not law.has_marginal:
        slope = restore(np.ones(1)) - restore(np.zeros(1))  # the scale, in the values' unit
        return np.asarray((errors / np.where(slope > 0, slope, np.inf)) ** 2)
    exact = law.latent(values, mean, scale)
    centre = restore(np.nan_to_num(exact.z))  # the nearest value that the law can give
    # At a limit the law may be flat, so the range goes at most halfway there.
    halfway = [(centre + limit) / 2 for limit in law.limits]
    ends = (np.clip(centre + side * errors, *halfway) for side in (-1, 1))
    low, high = (np.nan_to_num(law.latent(end, mean, scale).z) for end in ends)
    rise = restore(high) - restore(low)
    is_noisy = (exact.censoring == 0) & ~np.isnan(exact.z) & (rise > 0)
    return np.where(is_noisy, (errors * (high - low) / np.where(is_noisy, rise, 1)) ** 2, 0.0)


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
