"""The parametric bootstrap: simulate a model where the data were observed, and measure again."""

import dataclasses
import math

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.axes import arrange
from xmstou.fitting.gmm import selection
from xmstou.fitting.gmm.problem import Problem, pose
from xmstou.fitting.moments.summaries import LARGEST_MASK
from xmstou.fitting.options import Options
from xmstou.model import MSTOU
from xmstou.simulation import simulate

_OWN_BRANCH = 0xB007  # keeps replicates apart from any field that a user draws with the same seed


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """A model to draw from, the mask to draw on, and the estimator to repeat."""

    model: MSTOU
    observed: xr.DataArray
    options: Options
    seed: int

    def __post_init__(self) -> None:
        if self.observed.size > LARGEST_MASK:
            raise ValueError(
                f"The data have {self.observed.size:,} points, and the bootstrap takes at most "
                f"{LARGEST_MASK:,}. Use method='asymptotic' or standard_errors, or fit a part."
            )

    def problem(self, replicate: int) -> Problem:
        """Return the moments of one replicate."""
        seed = np.random.SeedSequence(self.seed, spawn_key=(_OWN_BRANCH, replicate))
        field = simulate(self.observed, self.model, seed=seed, max_work=math.inf, progress=False)
        field.data[~self.observed.data] = np.nan
        return pose(arrange(field), self.options)


def refits(experiment: Experiment, count: int, progress: bool) -> pd.DataFrame:
    """Return each replicate's parameters, `statistic` and `gain`."""
    rows = _parallel.on_scheduler(_refit, experiment, count, "Bootstrap" if progress else None)
    usable = [row for row in rows if row]
    if len(usable) < 0.9 * count:
        raise ValueError(
            f"{count - len(usable)} of {count} replicates could not be fitted: the fitted model "
            "has too few jumps on this grid. Use more data, or method='asymptotic'."
        )
    return pd.DataFrame(usable)


def semivariances(experiment: Experiment, count: int, progress: bool) -> Floats:
    """Return the empirical variogram on (replicate, lag)."""
    rows = _parallel.on_scheduler(_measure, experiment, count, "Band" if progress else None)
    return np.array([row for row in rows if row is not None])


def _refit(experiment: Experiment, replicate: int) -> dict[str, float]:
    try:
        problem = experiment.problem(replicate)
    except ValueError:  # a sparse model can leave a small grid constant
        return {}
    outcome = selection.solve(problem)
    angle = getattr(experiment.model.ambit, "angle", 0.0)
    params = selection.parameters_of(problem, outcome.estimate.best, angle)
    return params | {"statistic": outcome.estimate.statistic, "gain": outcome.gain}


def _measure(experiment: Experiment, replicate: int) -> Floats | None:
    try:
        return experiment.problem(replicate).moments.semivariance
    except ValueError:
        return None
