"""The weight matrix of the second step, and the sandwich covariance of the estimate."""

from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.moments import sampling_error
from xmstou.fitting.moments.candidate import Candidate

_RIDGE = 1e-7  # of each variance, to keep rounding out of the inverse


class MomentCovariance(NamedTuple):
    """The parts of the log-moments' covariance, as `sampling_error` defines them."""

    shares: Floats
    gaussian: Floats
    large_jumps: Floats

    @classmethod
    def under(cls, problem: Problem, model: Candidate) -> "MomentCovariance":
        """Return the parts for the data and a first estimate of the model."""
        moments, expect = problem.moments, problem.expect
        return cls(
            sampling_error.block_shares(moments),
            sampling_error.gaussian(moments, expect, model),
            sampling_error.of_large_jumps(moments, expect, model),
        )

    def whitening(self) -> Floats:
        """Return the root `A` of the weight matrix, `W = A'A`.

        `W` is the inverse of the blocks' scatter plus the Gaussian part. Both hold the local
        Gaussian variation, but weights need only be right up to a factor. The large jumps are
        left out, as most samples hold none.
        """
        flat = self.shares.reshape(len(self.shares), -1)
        covariance = flat @ flat.T + self.gaussian
        covariance += np.diag(_RIDGE * np.diag(covariance) + 1e-14)
        return np.linalg.inv(np.linalg.cholesky(covariance)).astype(float)

    def sandwich(self, influence: Floats, projection: Floats | None) -> Floats:
        """Return the covariance of `influence @ moments`.

        The blocks miss what is larger than they are, and the model misses whatever it gets wrong.
        So in each direction the larger of their two variances is taken.

        If the blocks helped to make the weights, each has lowered its own influence. `projection`
        is then `W - W J (J'WJ)⁻¹ J'W`, and a block's influence is divided by one less its
        leverage. That gives the influence that it would have on weights made without it, as in
        the HC3 errors of MacKinnon and White (1985).
        """
        flat = self.shares.reshape(len(self.shares), -1)
        effects = influence @ flat
        if projection is not None:
            effects /= 1 - (flat * (projection @ flat)).sum(axis=0)
        of_blocks = sampling_error.of_blocks(effects.reshape(len(effects), *self.shares.shape[1:]))
        return _larger(of_blocks, influence @ (self.gaussian + self.large_jumps) @ influence.T)


def _larger(first: Floats, second: Floats) -> Floats:
    """The larger of the two variances for each variable, with their pooled correlations."""
    total = first + second
    shrink = np.sqrt(
        np.maximum(np.diag(first), np.diag(second)) / np.maximum(np.diag(total), 1e-300)
    )
    return np.asarray(total * np.outer(shrink, shrink))
