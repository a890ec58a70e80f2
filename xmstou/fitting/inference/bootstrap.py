"""The parametric bootstrap: simulate a model where the data were observed, and measure again."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _checks, _parallel, simulation
from xmstou._types import Floats
from xmstou.coordinates import Observations, Overrides, read
from xmstou.fitting import standardise
from xmstou.fitting.gmm import selection
from xmstou.fitting.gmm.problem import AS_GIVEN, Problem, pose
from xmstou.fitting.moments.summaries import LARGEST_MASK
from xmstou.fitting.options import Options
from xmstou.memory import profile as memory
from xmstou.model import MSTOU, GaussianBasis
from xmstou.model.bases.gaussian import MOST_WAVES
from xmstou.simulation.seeds import Seed
from xmstou.transforms import Transform

_NEARLY_GAUSSIAN = 0.3  # skewness either way, and excess kurtosis
_POINTS_PER_WAVE, _FEWEST_WAVES = 4, 2**14
_OWN_BRANCH = 0xB007  # keeps replicates apart from any field that a user draws with the same seed


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """A model to draw from, the mask to draw on, and the estimator to repeat."""

    model: MSTOU
    observed: xr.DataArray
    options: Options
    seed: int
    start: dict[str, float]  # the parameters from which each fit sets out
    transform: Transform | None = None  # of the data, which each replicate goes through too
    cycles: Sequence[float] = ()  # the frequencies that this removes
    compares: bool = False  # whether each is fitted with a fixed rate too

    def __post_init__(self) -> None:
        if self.observed.size > LARGEST_MASK:
            raise ValueError(
                f"The data have {self.observed.size:,} points, and the bootstrap takes at most "
                f"{LARGEST_MASK:,}. Use method='asymptotic' or standard_errors, or fit a part."
            )

    def problem(self, replicate: int) -> Problem:
        """Return the moments of one replicate."""
        seed = np.random.SeedSequence(self.seed, spawn_key=(_OWN_BRANCH, replicate))
        observations, preparation = drawn(self.observed, self.model, seed), AS_GIVEN
        if self.transform is not None:
            values, preparation = standardise.repeated(self.transform, observations.values)
            observations = observations.with_values(values)
        problem = pose(observations, self.options, preparation)
        start = problem.parameters(False).from_public(self.start)
        return dataclasses.replace(problem, start=start, compares=self.compares)


def axes_of(observed: xr.DataArray) -> Overrides:
    """Return what must be said to read a fit's grid: that stations' heights are an axis."""
    return {"z": "station_z"} if "station_z" in observed.coords else None


def drawn(observed: xr.DataArray, model: MSTOU, seed: Seed) -> Observations:
    """Return a field that is NaN where the data were not `observed`."""
    coordinates = read(observed, axes_of(observed))
    options = simulation.Options(seed=seed, max_work=math.inf, progress=False)
    values = simulation.simulate(coordinates, model, options).values
    values[~observed.data] = np.nan
    return Observations.of(observed.copy(deep=False, data=values), coordinates)


def with_waves_if_gaussian(model: MSTOU, skewness: float, kurtosis: float, points: int) -> MSTOU:
    """Return the model to draw from, for data of this shape and so many `points` in one field.

    Jumps reach a Gaussian field slowly. The limits change a semivariance's standard error by under
    a tenth. The waves' own error falls more slowly than the sampling error does with the points,
    so their number grows in proportion.
    """
    far = max(abs(skewness), kurtosis) > _NEARLY_GAUSSIAN and not model.basis.waves
    if far or model.ambit.growth != 1:
        return model
    count = int(
        np.clip(2 ** math.ceil(math.log2(points / _POINTS_PER_WAVE)), _FEWEST_WAVES, MOST_WAVES)
    )
    basis = GaussianBasis(model.basis.cumulant(1), model.basis.cumulant(2), waves=count)
    return dataclasses.replace(model, basis=basis)


class Refits(NamedTuple):
    """A row for each replicate that could be fitted, and the error of each that could not.

    The columns are the parameters, `statistic`, `gain`, `converged`, and `root`: the signed root of
    `memory.Evidence` at the simulated model's own memory index.
    """

    table: pd.DataFrame
    failures: list[str]

    def warn_of_losses(self) -> None:
        """Say how many replicates failed or did not converge."""
        count = len(self.table) + len(self.failures)
        _warn_of_failures(self.failures, count)
        if unconverged := int((self.table["converged"] == 0).sum()):
            _checks.warn(
                f"The fit did not converge for {unconverged} of {count} replicates. Their last "
                "values are used. Fix or bound the parameters that the data leave open."
            )


def refits(experiment: Experiment, count: int, progress: bool) -> Refits:
    """Simulate and fit `count` replicates."""
    rows = _parallel.on_scheduler(_refit, experiment, count, "Bootstrap" if progress else None)
    usable, failures = _split(rows)
    return Refits(pd.DataFrame(usable), failures)


def semivariances(experiment: Experiment, count: int, progress: bool) -> Floats:
    """Return the empirical variogram on (replicate, lag)."""
    rows = _parallel.on_scheduler(_measure, experiment, count, "Band" if progress else None)
    usable, failures = _split(rows, least=0.0)
    _warn_of_failures(failures, count)
    return np.array(usable)


def _split(rows: list[Any], least: float = 0.9) -> tuple[list[Any], list[str]]:
    """The results and the errors. Unless more than the share `least` are results, refuse."""
    failures = [row for row in rows if isinstance(row, str)]
    if len(rows) - len(failures) < max(least * len(rows), 1):
        raise ValueError(
            f"{len(failures)} of {len(rows)} replicates could not be used; for the first, "
            f"{failures[0]!r} A model with few jumps can leave a small grid empty. Use more data, "
            "or do without replicates: method='asymptotic', or plot(replicates=0)."
        )
    return [row for row in rows if not isinstance(row, str)], failures


def _warn_of_failures(failures: list[str], count: int) -> None:
    if failures:
        _checks.warn(
            f"{len(failures)} of {count} replicates could not be used and are left out; for the "
            f"first, {failures[0]!r}"
        )


def _refit(experiment: Experiment, replicate: int) -> dict[str, float] | str:
    model = experiment.model
    try:
        outcome = selection.solve(experiment.problem(replicate))
    except ValueError as error:
        return str(error)
    problem, estimate = outcome.problem, outcome.estimate
    time = problem.moments.coordinates.lattices[0]
    evidence = memory.of_series(problem.moments.sums.panel, time, experiment.cycles)
    index = 1 / (model.rate.tail_index - problem.form.order + 1)
    return selection.parameters_of(problem, estimate.best, getattr(model.ambit, "angle", 0.0)) | {
        "statistic": estimate.statistic,
        "gain": outcome.gain,
        "converged": estimate.best.converged,
        "root": 0.0 if evidence is None else evidence.root(index),
    }


def _measure(experiment: Experiment, replicate: int) -> Floats | str:
    try:
        return experiment.problem(replicate).moments.semivariance
    except ValueError as error:
        return str(error)
