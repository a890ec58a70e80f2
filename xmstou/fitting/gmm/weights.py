"""The weight matrix of the second step, and the sandwich covariance of the estimate.

`J` is the Jacobian of the log-moments, and `W = A'A` the weight matrix. Its root `A` whitens the
errors, which makes the objective a sum of squares.
"""

from typing import NamedTuple, Self

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.moments import sampling_error
from xmstou.fitting.moments.trial import Trial

_RIDGE = 1e-7  # of each variance, to keep rounding out of the inverse
_LEAST_VARIANCE = 1e-14  # the same for a log-moment that does not vary at all
# Relative to the largest. The Jacobian's differences are good to about 1e-8, so a direction below
# this counts as not identified.
_SMALLEST_SINGULAR_VALUE = 1e-7


class MomentCovariance(NamedTuple):
    """The three parts of the log-moments' covariance."""

    block_shares: Floats  # on (moment, block axes)
    gaussian: Floats
    large_jumps: Floats

    @classmethod
    def under(cls, problem: Problem, model: Trial) -> Self:
        """Return the parts for the data and a first estimate of the model."""
        moments = problem.moments
        return cls(
            block_shares=sampling_error.block_shares(moments),
            gaussian=problem.gaussian_covariance(model),
            large_jumps=sampling_error.large_jump_covariance(moments, problem.expect, model),
        )

    @property
    def _by_block(self) -> Floats:
        """The shares on (moment, block)."""
        return self.block_shares.reshape(len(self.block_shares), -1)

    def whitening(self) -> Floats:
        """Return the root `A` of the optimal weights.

        `W` is the inverse of the blocks' scatter plus the Gaussian part. Both hold the local
        Gaussian variation, but weights need only be right up to a factor. The large jumps are
        left out, as most samples hold none.
        """
        shares = self._by_block
        covariance = shares @ shares.T + self.gaussian
        covariance += np.diag(_RIDGE * np.diag(covariance) + _LEAST_VARIANCE)
        return np.linalg.inv(np.linalg.cholesky(covariance)).astype(float)

    def sandwich(self, influence: Floats, projection: Floats | None) -> Floats:
        """Return the covariance of `influence @ log_moments`.

        The blocks miss what is larger than they are, and the model misses whatever it gets wrong.
        So in each direction the larger of their two variances is taken.

        If the blocks helped to make the weights, each has lowered its own influence. Pass the
        `projection` then, and a block's influence is divided by one less its leverage. That gives
        the influence that it would have on weights made without it, as in HC3 errors.

        References
        ----------
        MacKinnon, J. G. and White, H. (1985). Some heteroskedasticity-consistent covariance matrix
        estimators with improved finite sample properties. Journal of Econometrics, 29, 305-325.
        """
        shares = self._by_block
        effects = influence @ shares
        if projection is not None:
            leverages = (shares * (projection @ shares)).sum(axis=0)
            effects /= 1 - leverages
        effects = effects.reshape(len(effects), *self.block_shares.shape[1:])
        from_blocks = sampling_error.newey_west(effects)
        from_model = influence @ (self.gaussian + self.large_jumps) @ influence.T
        return _with_larger_variances(from_blocks, from_model)


def influence_matrix(whitening: Floats, jacobian: Floats) -> Floats:
    """Return `(J'WJ)⁻¹ J'W`: how the estimate moves with the data's log-moments."""
    return np.asarray(np.linalg.pinv(whitening @ jacobian, _SMALLEST_SINGULAR_VALUE) @ whitening)


def projection_matrix(whitening: Floats, jacobian: Floats) -> Floats:
    """Return `W - W J (J'WJ)⁻¹ J'W`: the weights of what no change of the parameters can fit."""
    weights = whitening.T @ whitening
    return np.asarray(weights - weights @ jacobian @ influence_matrix(whitening, jacobian))


def _with_larger_variances(first: Floats, second: Floats) -> Floats:
    """Return the covariance with each variable's larger variance, and the pooled correlations."""
    pooled = first + second
    larger = np.maximum(np.diag(first), np.diag(second))
    shrinkage = np.sqrt(larger / np.maximum(np.diag(pooled), TINY))
    return np.asarray(pooled * np.outer(shrinkage, shrinkage))
