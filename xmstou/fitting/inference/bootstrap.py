"""The parametric bootstrap: simulate a model where the data were observed, and measure again.

References
----------
Davison and Hinkley (1997), Bootstrap Methods and their Application, Cambridge University Press,
sections 2.2 and 4.2.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _checks, _parallel, simulation
from xmstou._types import Floats
from xmstou.coordinates import LEVEL, SLOTS, TIME, Coordinates, Observations, read
from xmstou.fitting import standardise
from xmstou.fitting.estimators.base import Estimator
from xmstou.fitting.estimators.dispatch import estimator_for
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.estimators.problem import measure
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.summaries import LARGEST_MASK
from xmstou.fitting.options import Options
from xmstou.fitting.standardise import Anomalies
from xmstou.model import MSTOU, GaussianBasis, RandomField
from xmstou.model.bases.gaussian import MOST_WAVES
from xmstou.process import Process
from xmstou.simulation.seeds import Seed

# Up to this skewness and excess kurtosis, a semivariance's error is within a tenth of a Gaussian's.
_NEARLY_GAUSSIAN = 0.3


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """A process to draw from, the mask to draw on, and the estimator to repeat.

    Each replicate gets any known noise, goes through the process's transform, and is standardised
    anew.

    Attributes
    ----------
    start : mapping
        The parameters from which each search starts.
    compares : bool
        Whether each replicate is fitted with a fixed rate too.
    """

    process: Process
    observed: xr.DataArray
    options: Options
    seed: int
    start: Mapping[str, float]
    compares: bool = False

    def __post_init__(self) -> None:
        if self.observed.size > LARGEST_MASK:
            raise ValueError(
                f"The data have {self.observed.size:,} points, and the bootstrap takes at most "
                f"{LARGEST_MASK:,}. Use method='asymptotic' or standard_errors, or fit a part."
            )

    @functools.cached_property
    def coordinates(self) -> Coordinates:
        """Where the replicates are drawn."""
        return coordinates_of(self.observed)

    def estimator(self, replicate: int, options: Options) -> Estimator:
        """Draw one replicate, measure it, and return its estimator for some options."""
        # The first key keeps replicates apart from any field that a user draws with this seed.
        seed = np.random.SeedSequence(self.seed, spawn_key=(0xB007, replicate))
        field = drawn(self.observed, self.coordinates, self.process.model, seed)
        if options.known_noise:
            random = np.random.default_rng([self.seed, replicate])
            noise = random.normal(0, math.sqrt(options.known_noise), field.values.shape)
            field = field.with_values(field.values + noise)
        transform = self.process.transform
        anomalies = (
            Anomalies(field) if transform is None else standardise.repeated(transform, field)
        )
        return estimator_for(options)(anomalies, measure(anomalies.observations, options), options)

    def outcome(self, replicate: int) -> Outcome:
        """Return the estimate from one replicate."""
        if self.compares and not estimator_for(self.options).tests_fixed_rate:
            return self.estimator(replicate, self.options.plain).solve()
        return self.estimator(replicate, self.options).refit(self.start, self.compares)


def observed_grid(moments: EmpiricalMoments) -> xr.DataArray:
    """Return whether each point was observed, on (replicate, time, z, y, x) as far as they exist.

    Replicates are drawn on this grid. Its times are plain numbers in the model's unit. If the data
    were too large to keep their mask, all points count as observed.
    """
    coordinates = moments.coordinates
    observed = moments.sums.observed
    shape = (moments.replicates, *coordinates.shape)
    if observed is None or observed.all():
        mask = np.broadcast_to(True, shape)  # takes no memory
    else:
        mask = observed.reshape(shape)

    dims = ["replicate", *(coordinates.role(slot) for slot in range(len(SLOTS)))]
    coords: dict[Hashable, Any] = {
        "time": coordinates.lattices[TIME].positions,
        "z": coordinates.lattices[LEVEL].coordinate("z"),
        **coordinates.geometry.as_coords(),
    }
    grid = xr.DataArray(mask, coords=coords, dims=dims, name="observed")

    essential = coordinates.geometry.essential_roles
    absent = [dim for dim in dims if grid.sizes[dim] == 1 and dim not in essential]
    return grid.isel(dict.fromkeys(absent, 0), drop=True)


def coordinates_of(observed: xr.DataArray) -> Coordinates:
    """Read an `observed_grid`. It has stations' heights only if the fit used them as an axis."""
    return read(observed, {"z": "station_z"} if "station_z" in observed.coords else None)


def sampled_grid(observed: xr.DataArray, picks: tuple[slice, ...]) -> xr.DataArray:
    """Return the first replicate of an `observed_grid`, at some slices along z, y and x."""
    grid = observed.isel(replicate=0, missing_dims="ignore")
    space_dims = coordinates_of(grid).dims[LEVEL:]
    return grid.isel(dict(zip(space_dims, picks, strict=True)), missing_dims="ignore")


def drawn(
    observed: xr.DataArray, coordinates: Coordinates, model: RandomField, seed: Seed
) -> Observations:
    """Return a field that is NaN where the data were not `observed`."""
    options = simulation.SimulationOptions(seed=seed, max_work=math.inf, progress=False)
    values = simulation.simulate(coordinates, model, options).values
    values[~observed.data] = np.nan
    return Observations.from_array(observed.copy(deep=False, data=values), coordinates, use="fit")


def with_waves_if_gaussian(model: MSTOU, skewness: float, kurtosis: float, points: int) -> MSTOU:
    """Return the model to draw replicates from: with waves if the data are nearly Gaussian.

    A nearly Gaussian field needs very many jumps, and is far quicker to simulate as a sum of waves.
    Waves can simulate only a straight cone. `points` is the size of one field.
    """
    is_gaussian = model.basis.waves or max(abs(skewness), kurtosis) <= _NEARLY_GAUSSIAN
    if not is_gaussian or model.ambit.growth != 1:
        return model
    # The error from a finite number of waves must stay below the sampling error. More points have a
    # smaller sampling error, and so need more waves.
    needed = 2 ** math.ceil(math.log2(points / 4))
    waves = int(np.clip(needed, 2**14, MOST_WAVES))  # with 2**14, the variogram is right to 1%
    basis = GaussianBasis(model.basis.cumulant(1), model.basis.cumulant(2), waves=waves)
    return dataclasses.replace(model, basis=basis)


class Refits(NamedTuple):
    """A row for each replicate that could be fitted, and the error of each that could not.

    The columns are the parameters, `statistic`, `gain` and `converged`.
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
    label = "Bootstrap" if progress else None
    # If more than a tenth fail, the rest would be a biased sample.
    rows, failures = _run(_refit, experiment, count, label, fewest=max(0.9 * count, 1))
    return Refits(pd.DataFrame(rows), failures)


def semivariances(experiment: Experiment, count: int, progress: bool) -> Floats:
    """Return the empirical variogram on (replicate, lag)."""
    rows, failures = _run(_measure, experiment, count, "Band" if progress else None, fewest=1)
    _warn_of_failures(failures, count)
    return np.array(rows)


def _run(
    function: Callable[[Experiment, int], Any],
    experiment: Experiment,
    count: int,
    label: str | None,
    fewest: float,
) -> tuple[list[Any], list[str]]:
    """Run so many replicates. Return the results, and the error messages of those that failed."""
    attempt = functools.partial(_result_or_error, function)
    outcomes = _parallel.on_scheduler(attempt, experiment, count, label)
    results = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(results) < fewest:
        raise ValueError(
            f"{len(failures)} of {count} replicates could not be used; for the first, "
            f"{failures[0]!r} A model with few jumps can leave a small grid empty. Use more data, "
            "or do without replicates: method='asymptotic', or plot(replicates=0)."
        )
    return results, failures


def _result_or_error(
    function: Callable[[Experiment, int], Any], experiment: Experiment, replicate: int
) -> Any:
    try:
        return function(experiment, replicate)
    except ValueError as error:
        return str(error)


def _warn_of_failures(failures: list[str], count: int) -> None:
    if failures:
        _checks.warn(
            f"{len(failures)} of {count} replicates could not be used and are left out; for the "
            f"first, {failures[0]!r}"
        )


def _refit(experiment: Experiment, replicate: int) -> dict[str, float]:
    outcome = experiment.outcome(replicate)
    return {
        **outcome.best.params(near=experiment.start),
        "statistic": outcome.statistic,
        "gain": outcome.gain,
        "converged": outcome.best.converged,
    }


def _measure(experiment: Experiment, replicate: int) -> Floats:
    return experiment.estimator(replicate, experiment.options.plain).moments.semivariance
