"""The covariance of the log-moments over repeated samples.

The scatter between blocks of the data shows the local variation, whatever its distribution. But
variation on scales larger than a block has to come from the model. It has two parts: one from jumps
that are too large and rare to occur in most samples, and the Gaussian part in `gaussian_error`.
"""

import math

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.fitting.moments.empirical import BLOCK_AXES, EmpiricalMoments
from xmstou.fitting.moments.expected import Expectation
from xmstou.model.components import Components, leader_of, noise_variance_of
from xmstou.variograms.pairing import COUNT, TOTAL

_BARTLETT_WINDOW = (0.5, 1.0, 0.5)  # the triangular weights for one lag
# The edges of the octaves, as multiples of the typical rate. They reach further down than up,
# because the slow jumps are the large ones.
_OCTAVE_EDGES = 2.0 ** np.arange(-12.0, 5.0)


def block_shares(moments: EmpiricalMoments) -> Floats:
    """Return what each block adds to the error of each log-moment, on (moment, block axes).

    A moment is a total over a count. To first order, a block therefore moves its logarithm by the
    block's share of the total, less its share of the count.
    """
    table = moments.totals_and_counts()
    shares = table / table.sum(axis=BLOCK_AXES, keepdims=True)
    return np.asarray(shares[..., TOTAL] - shares[..., COUNT])


def newey_west(effects: Floats) -> Floats:
    """Return the covariance of sums over blocks, from their `effects` on (variable, block axes).

    It is `Σ_b Σ_c w(b - c) e_b e_c'`, where `w` is a product over the axes of 1 for the same block
    and 1/2 for adjacent ones. Those weights keep it positive semi-definite.

    References
    ----------
    Newey, W. K. and West, K. D. (1987). A simple, positive semi-definite, heteroskedasticity and
    autocorrelation consistent covariance matrix. Econometrica, 55, 703-708.
    """
    block_axes = range(1, effects.ndim)
    with_neighbours = effects
    for axis in block_axes:
        # The effects sum to zero, so a window that spans the axis would cancel most of them.
        if effects.shape[axis] > len(_BARTLETT_WINDOW):
            with_neighbours = scipy.ndimage.convolve1d(
                with_neighbours, _BARTLETT_WINDOW, axis, mode="constant"
            )
    return np.tensordot(effects, with_neighbours, (block_axes, block_axes))


def large_jump_covariance(
    moments: EmpiricalMoments, expect: Expectation, model: Components
) -> Floats:
    """Return the covariance from the basis's fourth cumulant, summed over octaves of the rates.

    The jumps with rates near `λ` add their own variogram to the moments, times a sum of squared
    jumps. By Campbell's theorem that sum has the relative variance `K R(2λ) / (p (1 - R(λ)))`. `K`
    is the field's excess kurtosis, `p` the octave's share of the variance, and `R` the mean
    correlation over the grid. The rate is doubled because the jumps are squared. The factor
    `1 - R` arises because a jump shows in differences only if its edge crosses the grid.

    References
    ----------
    Kingman, J. F. C. (1993). Poisson Processes. Oxford University Press. Section 3.2 has
    Campbell's theorem.
    """
    is_gaussian = moments.sums.kurtosis <= 0 or expect.link is not None
    if is_gaussian or not moments.has_variance:
        count = len(moments.logarithms)
        return np.zeros((count, count))

    # Weighted by the variance that they bring, the rates have a Gamma law with the shape k.
    cone = leader_of(model)
    # A fixed rate counts as a Gamma law whose spread is a tenth of its mean.
    memory = max(cone.memory, 0.01)
    variance_shares = np.diff(scipy.special.gammainc(1 / memory - 1, _OCTAVE_EDGES / memory))
    middle_rates = cone.rate * _OCTAVE_EDGES[1:] / math.sqrt(2)
    octaves = [(cone.replace(memory=0.0, rate=rate),) for rate in middle_rates]
    variograms = np.array([expect(octave) for octave in octaves])
    variances = np.array([expect.variance(octave) for octave in octaves])
    # The last moment is the sample variance, which is the mean semivariance of all pairs. The upper
    # limit keeps 1 / (1 - R) finite for jumps that cover the whole grid.
    correlations = np.clip(1 - variograms[:, -1] / variances, 0, 1 - 1e-9)
    at_double_rate = np.append(correlations[1:], correlations[-1])

    variance = expect.variance(model)
    # The fourth cumulant is the jumps' alone, so noise dilutes their kurtosis.
    dilution = variance / (variance - noise_variance_of(model))
    kurtosis = moments.sums.kurtosis * dilution**2
    weights = kurtosis * variance_shares * at_double_rate / (1 - correlations) / moments.replicates
    relative = variograms / expect(model)
    return np.asarray((relative.T * weights) @ relative)
