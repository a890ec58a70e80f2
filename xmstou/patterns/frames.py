"""What each frame of data says of the patterns' amplitudes, by generalised least squares.

In one frame, `z = P a + n`, where the weighted rest `n` has the covariance `N`. With the
information `J = P' N⁻¹ P`, all that the frame says of `a` is in::

    u = J^(-1/2) P' N⁻¹ z = J^(1/2) a + η

where `η` is standard normal. A censored value enters as a noisy one, by `transforms/noisy.py`.

References
----------
Jungbacker and Koopman (2015), Likelihood-based dynamic factor analysis for measurement and
forecasting, The Econometrics Journal 18, C1-C21.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Floats, Ints
from xmstou.patterns.dynamics import symmetric_power
from xmstou.transforms import Scaling, noisy
from xmstou.transforms.interpolation import ExponentialCorrelation
from xmstou.transforms.laws import Latent
from xmstou.transforms.scaling import at_points, slabs

# Large scales show at a few places, and the cost goes with the cube of their number. Kriging the
# rest takes up what the others add.
MOST_PLACES = 160


class Network(NamedTuple):
    """Positions on (place, axis), and the places in the order in which they are preferred."""

    points: Floats
    order: Ints

    @classmethod
    def from_positions(cls, positions: Floats, levels: int) -> "Network":
        """Order positions on (y, x, axis) and their levels, so that the first few are spread."""
        points = np.tile(positions.reshape(-1, positions.shape[-1]), (levels, 1))
        placed = np.flatnonzero(~np.isnan(points).any(axis=1))
        by_nearness = placed[scipy.spatial.KDTree(points[placed], leafsize=1).indices]
        # The multiples of the golden ratio fill an interval evenly, however many are taken.
        turns = np.arange(len(placed)) * (math.sqrt(5) - 1) / 2 % 1
        return cls(points, by_nearness[np.argsort(np.argsort(turns))])

    def distances(self, places: Ints) -> Floats:
        """Return the mutual distances of some places."""
        return np.asarray(scipy.spatial.distance.cdist(self.points[places], self.points[places]))


def observe(
    values: Array,
    scalings: Sequence[Scaling],
    network: Network,
    correlations: Sequence[ExponentialCorrelation],
    errors: Sequence[Any] = (),
) -> Floats:
    """Return `J^(1/2)` with `u` as a last column, on (frame, pattern, pattern + 1).

    The values lie on (variable, four slots). A frame without any gets zeros. The variables' rests
    count as independent here. `errors` are each variable's standard errors, or None.
    """
    assert scalings[0].loadings is not None
    count = scalings[0].loadings.table.shape[-1] - 1
    sums = np.zeros((values.shape[1], count, count + 1))
    by_variable = zip(values, scalings, correlations, errors or [None] * len(values), strict=True)
    for own, scaling, correlation, stated in by_variable:
        for slab in slabs(own.shape):
            part = scaling.part(slab)
            latent = part.latent(own[slab], None if stated is None else at_points(stated, slab))
            _add_frames(latent, part, network, correlation, sums[slab[0]])
    inverse_roots = symmetric_power(sums[..., :-1], -0.5)
    return np.asarray(inverse_roots @ sums)


def _add_frames(
    latent: Latent,
    scaling: Scaling,
    network: Network,
    correlation: ExponentialCorrelation,
    out: Floats,
) -> None:
    """Add `J` to `out`, with `P' N⁻¹ z` as a last column."""
    assert scaling.loadings is not None
    observed, _, noise = (np.array(each).reshape(len(out), -1) for each in noisy.uncensored(latent))
    # The noise at the places that each frame uses; negative where it has too few.
    ranks = np.argsort(np.isnan(observed[:, network.order]), axis=1, kind="stable")
    picks = network.order[ranks[:, :MOST_PLACES]]
    noise = np.take_along_axis(np.where(np.isnan(observed), -1.0, noise), picks, axis=1)

    frames_by_layout: dict[bytes, list[int]] = {}
    for frame in np.flatnonzero(noise[:, 0] >= 0).tolist():
        layout = picks[frame].tobytes() + noise[frame].tobytes()
        frames_by_layout.setdefault(layout, []).append(frame)
    for first, *others in frames_by_layout.values():
        frames = np.array([first, *others])
        is_used = noise[first] >= 0
        places = picks[first, is_used]
        vectors = scaling.loadings.at(frames[:, None], places)
        weights = vectors[..., -1:]
        columns = np.dstack([vectors[..., :-1], observed[np.ix_(frames, places)]]) / weights
        covariance = correlation(network.distances(places))
        covariance += np.diag(correlation.nugget + noise[first, is_used] / weights[0, :, 0] ** 2)
        by_place = columns.swapaxes(0, 1)
        factor = np.linalg.cholesky(covariance)
        whitened = scipy.linalg.solve_triangular(
            factor, by_place.reshape(len(places), -1), lower=True
        )
        whitened = whitened.reshape(by_place.shape).swapaxes(0, 1)
        out[frames] += whitened[..., :-1].mT @ whitened
