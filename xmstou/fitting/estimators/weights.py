"""The weights of the GMM's second step, and the sandwich covariance of its estimate.

`J` is the Jacobian of the log-moments, and `W = A'A` the weight matrix. Its root `A` whitens the
errors, which makes the objective a sum of squares.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.fitting.estimators.optimiser import Minimum
from xmstou.fitting.estimators.problem import Problem
from xmstou.fitting.moments import gaussian_error, sampling_error
from xmstou.model.components import Components


class MomentWeights(NamedTuple):
    """A weight matrix, and the three parts of the log-moments' covariance.

    Attributes
    ----------
    whitening : ndarray
        The root `A`.
    block_shares : ndarray
        Each block of the data's share in the log-moments' errors, on (moment, block axes).
    gaussian, large_jumps : ndarray
        The covariance that the model gives for a Gaussian field, and what rare jumps add to it.
    discrepancy : float or None
        With equal weights, the root mean square error of the first step. Otherwise None.
    """

    whitening: Floats
    block_shares: Floats
    gaussian: Floats
    large_jumps: Floats
    discrepancy: float | None = None

    @classmethod
    def optimal(cls, problem: Problem, model: Components) -> Self:
        """Return the inverse of the moments' covariance, under a first estimate of the model.

        That covariance is the blocks' scatter plus the Gaussian part. Both hold the local Gaussian
        variation, but weights need only be right up to a factor. The large jumps are left out,
        because most samples hold none.
        """
        block_shares = sampling_error.block_shares(problem.moments)
        gaussian = gaussian_error.covariance(problem.moments, problem.expect, model)
        large_jumps = sampling_error.large_jump_covariance(problem.moments, problem.expect, model)
        shares = block_shares.reshape(len(block_shares), -1)
        covariance = shares @ shares.T + gaussian
        # A ridge keeps rounding out of the inverse, even for a log-moment that does not vary.
        covariance += np.diag(1e-7 * np.diag(covariance) + 1e-14)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).astype(float)
        return cls(whitening, block_shares, gaussian, large_jumps)

    def equal(self, errors: Floats) -> Self:
        """Return weights that give every moment the root mean square of these `errors`."""
        # The floor keeps the weights finite for a model that fits exactly.
        discrepancy = max(math.sqrt(np.mean(errors**2)), 1e-6)
        return self._replace(whitening=np.eye(len(errors)) / discrepancy, discrepancy=discrepancy)

    def influence(self, jacobian: Floats) -> Floats:
        """Return `(J'WJ)⁻¹ J'W`: how the estimate moves with the data's log-moments."""
        # The Jacobian's differences are good to about 1e-8 of the largest, so a weaker direction
        # counts as not identified.
        inverse = np.linalg.pinv(self.whitening @ jacobian, rcond=1e-7)
        return np.asarray(inverse @ self.whitening)

    def projection(self, jacobian: Floats) -> Floats:
        """Return `W - W J (J'WJ)⁻¹ J'W`: the weights of the errors that no parameter can remove."""
        weights = self.whitening.T @ self.whitening
        return np.asarray(weights - weights @ jacobian @ self.influence(jacobian))

    def covariance_of_x(self, jacobian: Floats) -> Floats:
        """Return the sandwich covariance of the search variables.

        The blocks miss variation that is larger than they are, and the model misses whatever it
        gets wrong. So each variable takes the larger of their two variances.

        Optimal weights are made from the blocks, so each block has lowered its own influence.
        Dividing that influence by one less the block's leverage undoes this, as in HC3 errors. With
        equal weights, the misfit counts as one more error of each moment.

        References
        ----------
        MacKinnon, J. G. and White, H. (1985). Some heteroskedasticity-consistent covariance matrix
        estimators with improved finite sample properties. Journal of Econometrics, 29, 305-325.
        """
        influence = self.influence(jacobian)
        shares = self.block_shares.reshape(len(self.block_shares), -1)
        effects = influence @ shares
        if self.discrepancy is None:
            leverages = (shares * (self.projection(jacobian) @ shares)).sum(axis=0)
            effects /= 1 - leverages
        effects = effects.reshape(len(effects), *self.block_shares.shape[1:])
        from_blocks = sampling_error.newey_west(effects)
        from_model = influence @ (self.gaussian + self.large_jumps) @ influence.T
        from_misfit = (self.discrepancy or 0.0) ** 2 * influence @ influence.T
        return np.asarray(_with_larger_variances(from_blocks, from_model) + from_misfit)

    def median_shift(self, pilot: Minimum) -> Floats:
        """Return the change to the log-moments that takes the median bias out of the memory index.

        A typical sample lacks the rare, large jumps that are in the moments' expectation. By the
        Cornish-Fisher expansion an estimate's median lies `κ₃ / (6 σ²)` below its mean. Taking the
        large jumps' part as exponential with the deviation `s` gives `κ₃ = 2 s³`, so the shift is
        at most a third of a standard error, and none for Gaussian data. The other parameters
        follow by their regression on that part.

        References
        ----------
        Cornish, E. A. and Fisher, R. A. (1938). Moments and cumulants in the specification of
        distributions. Revue de l'Institut International de Statistique, 5, 307-320.
        """
        scales = [variable.scale for variable in pilot.parameters.free]
        if "memory" not in scales:
            return np.zeros(len(pilot.jacobian))
        memory = scales.index("memory")
        influence = self.influence(pilot.jacobian)
        # Each variable's covariance with the memory index, from the large jumps alone.
        from_jumps = influence @ self.large_jumps @ influence[memory]
        deviation = math.sqrt(max(from_jumps[memory], 0))
        variance = self.covariance_of_x(pilot.jacobian)[memory, memory]
        return np.asarray(pilot.jacobian @ from_jumps * deviation / (3 * variance + TINY))


def _with_larger_variances(first: Floats, second: Floats) -> Floats:
    """Return the covariance with each variable's larger variance, and the pooled correlations."""
    pooled = first + second
    larger = np.maximum(np.diag(first), np.diag(second))
    shrinkage = np.sqrt(larger / np.maximum(np.diag(pooled), TINY))
    return np.asarray(pooled * np.outer(shrinkage, shrinkage))
