"""Other names for `Kriging` and its results, which `prediction` imports."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

from xmstou._types import Bools, Floats
from xmstou.kriging import Kriging
from xmstou.kriging.solver import Censored, SolvedTargets

Solved: TypeAlias = Any


class Block(Kriging):
    """See `xmstou.kriging.Kriging`."""

    @property
    def finder(self) -> Any:
        """See `colocated_frames`."""
        return SimpleNamespace(own_frames=self.colocated_frames)

    def each(
        self,
        wanted: Bools,
        use: Callable[[Solved], Any],
        censored: tuple[Floats, Floats] | None = None,
        label: str | None = None,
        threaded: bool = True,
    ) -> list[Any]:
        """See `map_solved`."""

        def renamed(solved: SolvedTargets) -> Any:
            near = solved.neighbourhoods
            return use(
                SimpleNamespace(
                    times=near.target_times,
                    places=near.target_places,
                    chosen=np.pad([near.frames, near.places], [(0, 0), (0, 0), (0, 1)]),
                    patterns=solved.patterns,
                    weights=np.pad(solved.solution.weights, [(0, 0), (0, 1)]),
                    variance=solved.variance,
                    mean=solved.solution.mean[solved.patterns],
                    applied_to=solved.weighted_sums,
                )
            )

        given = Censored(*censored) if censored else None
        return self.map_solved(renamed, wanted, censored=given, label=label, threaded=threaded)
