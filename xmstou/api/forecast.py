"""The verb `forecast`."""

import math
from collections.abc import Sequence
from typing import Any

import xarray as xr
from numpy.typing import DTypeLike

from xmstou import _checks, _memory
from xmstou.api import arguments
from xmstou.api.arguments import NEIGHBOURS
from xmstou.api.mapping import for_an_array
from xmstou.api.simulate import labelled
from xmstou.api.variables import ObservationError, Variables
from xmstou.coordinates import (
    TIME,
    Coordinates,
    Observations,
    Overrides,
    align,
    templates,
)
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, JointFit
from xmstou.model import RandomField, is_gaussian
from xmstou.patterns.factors import LONGEST_DELAY
from xmstou.prediction import budget, ensembles, forecasting, nowcast
from xmstou.prediction.excerpt import Excerpt
from xmstou.prediction.motion import FRAMES
from xmstou.process import Process
from xmstou.simulation import SimulationOptions, seeds

_MOST_STEPS = 10**6  # the times are never lazy, and no field's memory reaches this far


@for_an_array(xr.DataArray)
def forecast(
    data: xr.DataArray | xr.Dataset,
    model: Fit | JointFit | RandomField,
    *,
    steps: int = 1,
    members: int = 20,
    seed: seeds.Seed = None,
    observation_error: ObservationError = None,
    covariates: Covariates = None,
    motion: bool = True,
    neighbours: int = NEIGHBOURS,
    dtype: DTypeLike = "float64",
    progress: bool = True,
    axes: Overrides = None,
) -> Any:
    """Simulate an ensemble on the time steps that follow the data.

    Each member is a draw of the future field, conditioned on the data. For a Gaussian field the
    ensemble is also centred: before any mean, scale and marginal are applied, the mean of the
    members is exactly the kriging estimate. A member therefore depends on the ensemble's size.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        A grid or stations, with at least two times. If it is chunked, the result is lazy, though
        the latest frames may be read at once. A Dataset holds all variables of a joint fit.
    model : Fit, JointFit, MSTOU or CAR
        A fit gives the members the data's mean, scale, distribution and unit.
    steps : int, optional
        How many time steps to go ahead. The new times continue the data's pattern, such as the
        last day of each month, and have the same type.
    members : int, optional
        The size of the ensemble.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        By default a new random seed. The seed that was used is ``attrs["mstou_seed"]``.
    observation_error : float, xarray.DataArray, mapping or xarray.Dataset, optional
        The standard errors of the data, in their unit. An array may lie on any of their times and
        places, and a mapping or a Dataset gives each variable its own. Each value is weighed by
        its error, and the members are draws of the true field.
    covariates : mapping of DataArray, optional
        The covariates that `fit` was given, by name. They may lie on any grid or stations, and must
        cover the data and the forecast's times.
    motion : bool, optional
        Estimate the advection from the last four time steps, in place of the model's. For a fit
        with one component, also estimate how fast the pattern changes. This needs an even grid on
        the plane; on other data, and in a joint fit, the model stays as it is.
    neighbours : int, optional
        How many observations each point is conditioned on.
    dtype : {"float64", "float32"}, optional
        The type of the result.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        On ``member`` and the data's dimensions. Its attrs hold the model that was used, including
        what `motion` estimated. A fit's number of waves is cut to what these few time steps need.

    Examples
    --------
    >>> field = xm.grid(time=np.arange(30.0), x=np.arange(20.0)).mstou.simulate(model, seed=1)
    >>> field.mstou.forecast(model, steps=3, members=5, seed=2)["time"].values
    array([30., 31., 32.])
    """
    if _checks.integer("steps", steps, 1) > _MOST_STEPS:
        raise ValueError(f"steps may be at most {_MOST_STEPS:,}. Far ahead, use simulate().")
    _checks.one_of("motion", motion, (True, False))
    members = _checks.integer("members", members, 1)
    variables = Variables.of_data(data, model)
    variables.map(lambda process, _: _refuse_covariates_in_time(process, covariates))
    neighbours = arguments.checked_neighbours(neighbours)

    coordinates: Sequence[Coordinates] = arguments.read(variables, axes, covariates)
    first, at = variables.arrays[0], coordinates[0]
    if at.shape[TIME] < 2:
        raise ValueError(
            "A forecast needs data at two times or more, to know the step. From one map, use "
            "grid.mstou.simulate(model, given=data) with the later times in the grid."
        )
    arguments.refuse_replicates("data", at)
    templates.refuse_member(first)
    if at.chunks is None:
        values_per_step = len(coordinates) * first.size // at.shape[TIME]
        _memory.check(
            "The forecast",
            budget.BYTES_PER_CONDITIONED_VALUE * members * int(steps) * values_per_step,
            "Take fewer steps or members, or chunk the data, so that the result is lazy.",
        )
    following = variables.map(lambda _, array, own: align.following(array, own, steps), coordinates)
    arrays = [template for template, _ in following]
    targets: Sequence[Coordinates] = [own for _, own in following]

    is_fit = not isinstance(model, RandomField)
    processes = list(variables.processes)
    if is_fit:
        points = math.prod(targets[0].shape)
        processes = [forecasting.with_waves_for(each, points) for each in processes]
    job = budget.Job(
        process=processes[0],
        values=first.data,
        data=at,
        targets=targets[0],
        neighbours=neighbours,
        fields=members,
        variables=len(arrays),
        is_ensemble=True,
    )
    budget.check(job)
    targets, coordinates = arguments.with_covariates(
        variables, arrays, axes, covariates, targets, coordinates
    )
    at = coordinates[0]
    # Patterns have their own motion, and the frames of one variable do not show a factor's.
    is_plain = processes[0].patterns is None and processes[0].mixing is None
    if motion and is_plain:
        assert at.time is not None
        frames = at.time.since_outage(at.latest_frames(FRAMES))
        latest = arguments.observations_at(first, at, frames)
        processes = [nowcast.adapted(processes[0], latest, with_pace=is_fit)]
    observations, excerpt = _within_reach(
        variables._replace(processes=processes),
        coordinates,
        targets[0],
        neighbours,
        observation_error,
    )

    drawn = ensembles.conditional(
        processes,
        observations,
        targets,
        SimulationOptions(seed=seed, members=members, dtype=dtype, progress=progress),
        neighbours=neighbours,
        excerpt=excerpt,
        centred=members > 1 and is_gaussian(processes[0].model),
    )
    units = [each.unit for each in observations]
    return variables.gathered(variables._replace(arrays=arrays).map(labelled, drawn, units))


def _within_reach(
    variables: Variables,
    coordinates: Sequence[Coordinates],
    targets: Coordinates,
    neighbours: int,
    errors: ObservationError,
) -> tuple[list[Observations], Excerpt]:
    """Return the frames that the forecast is conditioned on, and where they lie in the record."""
    processes, at = variables.processes, coordinates[0]
    if processes[0].patterns or not any(each.has_atoms for each in processes):
        excerpt = Excerpt.for_targets(processes, at, targets, neighbours)
        return arguments.observations(variables, coordinates, excerpt.frames, errors), excerpt
    frames = at.latest_frames(forecasting.frames_to_search(at, neighbours))
    searched = arguments.observations(variables, coordinates, frames)
    needed = max(forecasting.frames_needed(each, neighbours) for each in searched)
    frames = at.latest_frames(needed + LONGEST_DELAY * any(each.delay for each in processes))
    latest = arguments.observations(variables, coordinates, frames, errors)
    return latest, Excerpt.from_all_frames(latest[0].coordinates)


def _refuse_covariates_in_time(process: Process, given: Covariates) -> None:
    if process.transform is None:
        return
    names: list[str] = []
    for terms in (process.transform.mean.terms, process.transform.scale.terms):
        names += terms.without("space", "drift").sources
    if names := [name for name in dict.fromkeys(names) if name not in (given or {})]:
        raise ValueError(
            f"The fit has the covariates {names} along time, and forecast() cannot know their "
            "future. Pass them in covariates=; or assign them to a template at the later times, "
            "and call template.mstou.simulate(fit, given=data)."
        )
