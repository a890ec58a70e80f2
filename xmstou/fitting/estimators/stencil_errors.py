"""How well a model predicts the targets of the stencils, and how well it knows its error.

A stencil is a small group of points whose last, the target, is predicted from the others. Its
values are taken as differences from its first point. Let `E` be their covariance in the data and
`K` in the model, and let `a` be the weights that give the target less the model's prediction. The
model states the error variance `σ² = a'Ka`, and its true one is `a'Ea`. Twice its mean negative log
score, which is a term of Vecchia's likelihood, is::

    log σ² + a'Ea / σ²

No model does better than `log s² + 1`, where `s²` is the least `a'Ea` of any weights. The excess
over that bound is written as a sum of squares, with terms for the weights and for the variance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Bools, Floats
from xmstou.coordinates import SLOTS
from xmstou.fitting.moments import periods
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.stencils import Stencil
from xmstou.kriging import solve_dense

_RIDGE = 1e-9  # of each variance, so that data which repeat themselves have a Cholesky factor


class Predictors(NamedTuple):
    """A model's contrasts on (stencil, difference), and the variance that it states for each."""

    contrasts: Floats
    variances: Floats


def deviance_residuals(ratios: Floats) -> Floats:
    """Return the signed root of `2 (r - 1 - log r)`, for ratios of seen to stated variances.

    Near 1 it equals `log r`. Unlike the logarithm, it gives no bias if a variance has few values.
    """
    logarithms = np.log(ratios)
    return np.asarray(np.sign(logarithms) * np.sqrt(2 * (np.expm1(logarithms) - logarithms)))


class StencilSystems:
    """All stencils as matrices of one size. Smaller ones start with rows of the unit matrix.

    Attributes
    ----------
    nodes : Nodes
        The distinct lags within the stencils. They belong to no moment.
    products, counts : ndarray
        On (stencil, period, difference, difference), and on (stencil, period).
    is_alike : ndarray
        On (stencil, stencil), 1 where two have the same layout.
    shares : ndarray
        Each stencil's share in its layout.
    """

    def __init__(self, stencils: Sequence[Stencil]) -> None:
        size = max((len(stencil.lags) for stencil in stencils), default=2)
        keys = np.zeros((len(stencils), size, size, len(SLOTS) + 1))
        self.products = np.zeros((len(stencils), periods.COUNT, size - 1, size - 1))
        self._padding = np.zeros((len(stencils), size - 1))
        for number, stencil in enumerate(stencils):
            # Padding repeats the first point, whose difference from itself is zero.
            spare = size - len(stencil.lags)
            points = np.append(np.zeros(spare, int), np.arange(len(stencil.lags)))
            keys[number, ..., :-1] = stencil.lags[np.ix_(points, points)]
            keys[number, ..., -1] = stencil.location
            self.products[number, :, spare:, spare:] = stencil.products
            self._padding[number, :spare] = 1.0

        # A pair and its reverse have one semivariance, so the upper triangle serves both.
        upper = np.triu_indices(size)
        rows = keys[:, *upper].reshape(-1, keys.shape[-1]) + 0.0  # which turns -0.0 into 0.0
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        self._node_of_pair = np.zeros(keys.shape[:-1], np.int64)
        self._node_of_pair[:, *upper] = which.reshape(len(stencils), len(upper[0]))
        self._node_of_pair[:, *upper[::-1]] = self._node_of_pair[:, *upper]
        self.nodes = Nodes(
            distinct[:, :-1], distinct[:, -1].astype(int), np.zeros((0, len(distinct)))
        )

        self.counts = np.reshape([stencil.counts for stencil in stencils], (-1, periods.COUNT))
        layouts = [stencil.layout for stencil in stencils]
        is_alike = [[first == second for first in layouts] for second in layouts]
        self.is_alike = np.reshape(is_alike, (len(layouts), len(layouts))).astype(float)
        totals = self.counts.sum(axis=1)
        self.shares = totals / (self.is_alike @ totals)

    def factors(self, kept: Bools, cases: Floats) -> Floats:
        """Return `R` with `R'R = E`, for the periods that are `kept`, which hold the `cases`."""
        counts = np.where(cases > 0, cases, 1)
        covariances = np.einsum("spij,p->sij", self.products, kept) / counts[:, None, None]
        largest = self.products.sum(axis=1).max(axis=(1, 2), initial=0.0) / counts
        ridge = _RIDGE * largest[:, None, None] * np.eye(covariances.shape[-1])
        return np.asarray(np.linalg.cholesky(covariances + ridge).mT, float)

    def covariances(self, at_nodes: Floats) -> Floats:
        """Return `K`, from the model's semivariance at the nodes."""
        semivariances = at_nodes.take(self._node_of_pair)
        from_first = semivariances[:, 0, 1:]
        covariances = from_first[:, :, None] + from_first[:, None] - semivariances[:, 1:, 1:]
        diagonals = np.einsum("sii->si", covariances)  # a view
        diagonals += _RIDGE * from_first.max(axis=1, keepdims=True) + self._padding
        return np.asarray(covariances)

    def predictors(self, at_nodes: Floats) -> Predictors:
        """Return the model's ordinary kriging of each target."""
        covariances = self.covariances(at_nodes)
        towards = covariances[:, :-1, -1]
        weights, variances = solve_dense(covariances[:, :-1, :-1], towards, covariances[:, -1, -1])
        return Predictors(
            contrasts=np.column_stack([-weights, np.ones(len(weights))]),
            # A model that states a smaller share of the target's variance has broken down.
            variances=np.maximum(variances, 1e-12 * covariances[:, -1, -1]),
        )

    def residuals(self, predictors: Predictors, factors: Floats) -> Floats:
        """Return terms on (stencil, term) whose squares add up to twice the excess."""
        whitened = np.vecdot(factors, predictors.contrasts[:, None])
        relative = whitened[:, :-1] / whitened[:, -1:]
        excess = np.maximum(np.vecdot(relative, relative), _RIDGE)
        of_weights = relative * np.sqrt(2 * np.log1p(excess) / excess)[:, None]
        of_variance = deviance_residuals(np.vecdot(whitened, whitened) / predictors.variances)
        return np.column_stack([of_weights, of_variance])
