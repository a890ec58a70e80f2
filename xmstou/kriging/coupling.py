"""Cokriging: each point carries the label of its variable, and the variables share their factors.

In the linear model of coregionalisation, the variable `v` is `Σ m[v, j] U[j](t - d[v], s)`, with
independent stationary *factors* `U`, and a delay `d`. So two points have the covariance::

    Σ m[v, j] m[u, j] C[j](lag)

where each point has its own weights `m`. One variable is its own only factor.

References
----------
Gelfand, Schmidt, Banerjee and Sirmans (2004), Nonstationary multivariate process modeling through
spatially varying coregionalization, Test 13, 263-312.

Li and Zhang (2011), An approach to modeling asymmetric multivariate spatial covariance structures,
Journal of Multivariate Analysis 102, 1445-1453.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates.points import Points
from xmstou.kriging.finder import Exclusion, Finder
from xmstou.kriging.neighbourhoods import Neighbourhoods
from xmstou.kriging.search import Search
from xmstou.kriging.search_tables import NONE
from xmstou.model import RandomField

Weights = Callable[[Ints, Ints], Floats]  # from frames and places, to `m` on (their axes, factor)


class Coupling(NamedTuple):
    """How the targets' variable, which has the number `own`, is tied to the others.

    Attributes
    ----------
    factors : sequence of RandomField
        The model of each factor. There are as many as there are variables.
    delays : sequence of float
        Each variable's delay, in the models' unit of time.
    at_data, at_targets : callable
        The weights. The data's places count through one variable after the other.
    neighbours : int
        How many neighbours each of the other variables gives to a target.
    """

    own: int
    factors: Sequence[RandomField]
    delays: Sequence[float]
    at_data: Weights
    at_targets: Weights
    neighbours: int


class JointFinder:
    """Finds a target's neighbours in each variable, so that a dense one crowds out no other.

    `known` lies on (frame, place), with the places of one variable after the other, and so do the
    `data`. The other attributes are those of a `Finder`.
    """

    def __init__(
        self,
        search: Search,
        data: Points,
        known: Bools,
        targets: Points,
        exclusion: Exclusion,
        coupling: Coupling | None,
    ) -> None:
        own, delays, count = 0, np.zeros(1), 0
        if coupling is not None:
            own, count = coupling.own, coupling.neighbours
            delays = np.subtract(coupling.delays, coupling.delays[own])
        self.search = search
        self.targets = targets
        self.coupling = coupling
        self.data = data.for_variables(delays)
        self.first_of_own = own * len(data.places)

        # Leaving out one value, or those after it, leaves the other variables whole.
        of_others = exclusion if exclusion in ("place", "future") else "nothing"
        by_variable = np.split(known, len(delays), axis=1)
        finder = Finder(search, data, by_variable[own], targets, exclusion)
        self._finders = {self.first_of_own: finder}
        for other in np.delete(np.arange(len(delays)), own).tolist():
            self._finders[other * len(data.places)] = Finder(
                search.delayed_by(delays[other], count),
                data,
                by_variable[other],
                targets,
                of_others,
            )
        self.colocated_frames = finder.colocated_frames
        self.own_places = places = finder.colocated_places
        self.colocated_places = np.where(places == NONE, NONE, places + self.first_of_own)

    def find(self, times: Ints, places: Ints) -> Neighbourhoods:
        """Return the neighbourhoods of some targets. Those of their own variable come first."""
        found = {first: finder.find(times, places) for first, finder in self._finders.items()}
        own = found[self.first_of_own]
        if len(found) == 1:
            return own
        joined = own._replace(
            frames=np.hstack([each.frames for each in found.values()]),
            places=np.hstack([first + each.places for first, each in found.items()]),
            counts=np.sum([each.counts for each in found.values()], axis=0),
        )
        return joined.sorted_by(np.hstack([each.is_padding for each in found.values()]))

    def weights(self, neighbourhoods: Neighbourhoods) -> tuple[Floats, Floats]:
        """Return `m` on (target, neighbour, factor) and on (target, factor). See `Systems`."""
        if self.coupling is None:
            return np.empty((0, 0, 0)), np.ones((len(neighbourhoods.counts), 1))
        at_data = self.coupling.at_data(neighbourhoods.frames, neighbourhoods.places)
        at_targets = self.coupling.at_targets(*neighbourhoods.target_indices)
        return np.nan_to_num(at_data), at_targets  # the padding may lie in a gap

    def is_own(self, neighbourhoods: Neighbourhoods) -> Bools:
        """Tell which neighbours belong to the targets' variable."""
        size = len(self.data.places) // len(self._finders)
        return np.asarray(neighbourhoods.places // size == self.first_of_own // size)
