"""The error model, which turns a kriging variance into the error that a prediction states.

The kriging variance `σ²` is right only if the fitted model and its mean are. To allow for their
faults, the stated variance of the stationary field at a target is::

    σ² (1 + s e (q - 1))  +  v (1 - Σ w)²  +  t  +  p

`σ²` and the kriging weights `w` come from the model with an extra nugget, which allows for the
misfit of its covariance.

The first term follows the local roughness `q`. Each neighbour is predicted from the nearer ones,
and `q` is the mean square of those standardised residuals. It is 1 on average under the model, and
larger in a storm or along a coast. The fit chooses the share `s`, and `e` is the share of the
field's variance that the neighbours explain. For `e` = 1 the term is the predictive variance of a
Student-t process. Far from the data `e` is 0, and the roughness has no effect. Only the target's
own neighbours enter, so the result depends neither on left-out values nor on the chunks.

The second term is the error of the field's mean, which has the variance `v` and enters the estimate
with the weight `1 - Σ w`. The third term `t` is the error of the transform at the target, as where
its mean is interpolated between stations; `Scaling.error_variance` gives it.

`p` is the variance that any large-scale patterns add. They explain less of new data than of the
record that they come from. So `of_whole` widens the result, the more the smaller it is beside the
field's variance of 1.

Estimates and cross-validation state the whole sum. Conditional fields and nowcasts spread by the
first two terms, or by `σ²` alone if the distribution has atoms, and draw the patterns' error.

References
----------
Shah, Wilson and Ghahramani (2014), Student-t processes as alternatives to Gaussian processes,
Proceedings of Machine Learning Research 33, 877-885.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.kriging.systems import SolvedTargets
from xmstou.model import RandomField, with_more_nugget


class ErrorModel(NamedTuple):
    """All that is added to the kriging variance. By default nothing is.

    Attributes
    ----------
    nugget : float
        The variance of the noise that kriging adds to the model's own.
    local_share : float
        The share `s` of the variance that follows the local roughness, from 0 to 1.
    mean_variance : float
        The variance `v` of the mean's error, if the mean was kriged from one map.
    transform_variance : ndarray or None
        The variance `t`, on the targets' (time, place). It is set for each block of targets,
        whereas the other three are stored with a fit.
    of_patterns : callable or None
        Returns the variance `p` at some targets. It too is set for each block.
    overfit : float
        The factor `g` by which the patterns leave more variance in new data than in the fitted.
    """

    nugget: float = 0.0
    local_share: float = 0.0
    mean_variance: float = 0.0
    transform_variance: Floats | None = None
    of_patterns: Callable[[SolvedTargets], Floats] | None = None
    overfit: float = 1.0

    @property
    def depends_on_neighbours(self) -> bool:
        """Whether the formula's first two terms differ from the kriging variance."""
        return bool(self.local_share or self.mean_variance)

    def kriging_model(self, model: RandomField) -> RandomField:
        """Return the model with the extra nugget. Its covariance gives the kriging weights."""
        return _with_more_nugget(model, self.nugget) if self.nugget else model

    def variance(self, solved: SolvedTargets) -> Floats:
        """Return the stated variance at each of the solved targets."""
        return self._of_rest(solved) + self._added_by_patterns(solved)

    def _added_by_patterns(self, solved: SolvedTargets) -> Floats | float:
        return self.of_patterns(solved) if self.of_patterns else 0.0

    def _of_rest(self, solved: SolvedTargets) -> Floats:
        kriging_variance = solved.variance
        variance = kriging_variance
        if solved.roughness.size:
            variance = variance * local_factor(self.local_share, solved.roughness, solved.explained)
        if self.mean_variance:
            of_mean = self.mean_variance * (1 - solved.total_weight) ** 2
            variance = variance + np.where(kriging_variance > 0, of_mean, 0.0)
        if self.transform_variance is not None:
            variance = variance + self.transform_variance[solved.target_indices]
        return variance

    def of_whole(self, variance: Floats) -> Floats:
        """Return `V (1 + (g - 1) (1 - V))`, for the variance `V` of a field with patterns."""
        return np.asarray(variance * (1 + (self.overfit - 1) * np.maximum(1 - variance, 0)))

    def ratio(self, solved: SolvedTargets) -> Floats:
        """Return the stated error over the kriging error; 1 where the data leave no error."""
        added = self._added_by_patterns(solved)
        kriged = solved.variance + added
        stated = self._of_rest(solved) + added
        return np.sqrt(np.divide(stated, kriged, out=np.ones(len(kriged)), where=kriged > 0))


def local_factor(share: float, roughness: Floats, explained: Floats | float) -> Floats:
    """Return `1 + s e (q - 1)`, the factor by which a variance follows the local roughness."""
    return np.asarray(1 + share * explained * (roughness - 1))


# A model keeps the tables of its covariance, so repeated calls should get the same object.
_with_more_nugget = functools.lru_cache(maxsize=16)(with_more_nugget)
