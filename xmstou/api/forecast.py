"""The verb `forecast`."""

import math

import xarray as xr
from numpy.typing import DTypeLike

from xmstou import _checks, _memory
from xmstou.api import arguments
from xmstou.api.arguments import NEIGHBOURS
from xmstou.coordinates import (
    TIME,
    Coordinates,
    Observations,
    Overrides,
    align,
    labelling,
    templates,
)
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, process_of
from xmstou.model import RandomField, is_gaussian
from xmstou.prediction import budget, ensembles, forecasting, nowcast
from xmstou.prediction.excerpt import Excerpt
from xmstou.prediction.motion import FRAMES
from xmstou.process import Process
from xmstou.simulation import SimulationOptions, seeds

_MOST_STEPS = 10**6  # the times are never lazy, and no field's memory reaches this far


def forecast(
    data: xr.DataArray,
    model: Fit | RandomField,
    *,
    steps: int = 1,
    members: int = 20,
    seed: seeds.Seed = None,
    covariates: Covariates = None,
    motion: bool = True,
    neighbours: int = NEIGHBOURS,
    dtype: DTypeLike = "float64",
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Simulate an ensemble on the time steps that follow the data.

    Each member is a draw of the future field, conditioned on the data. For a Gaussian field the
    ensemble is also centred: before any mean, scale and marginal are applied, the mean of the
    members is exactly the kriging estimate. A member therefore depends on the ensemble's size.

    Parameters
    ----------
    data : xarray.DataArray
        A grid or stations, with at least two times. If it is chunked, the result is lazy, though
        the latest frames may be read at once.
    model : Fit, MSTOU or CAR
        A fit gives the members the data's mean, scale, distribution and unit.
    steps : int, optional
        How many time steps to go ahead. The new times continue the data's pattern, such as the
        last day of each month, and have the same type.
    members : int, optional
        The size of the ensemble.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        By default a new random seed. The seed that was used is ``attrs["mstou_seed"]``.
    covariates : mapping of DataArray, optional
        The covariates that `fit` was given, by name. They may lie on any grid or stations, and must
        cover the data and the forecast's times.
    motion : bool, optional
        Estimate the advection from the last four time steps, in place of the model's. For a fit
        with one component, also estimate how fast the pattern changes. This needs an even grid on
        the plane; on other data the model stays as it is.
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
    xarray.DataArray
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
    process = process_of(model).for_unit_of(data)
    _refuse_covariates_in_time(process, covariates)
    neighbours = arguments.checked_neighbours(neighbours)

    coordinates = process.read(data, axes, covariates)
    if coordinates.shape[TIME] < 2:
        raise ValueError(
            "A forecast needs data at two times or more, to know the step. From one map, use "
            "grid.mstou.simulate(model, given=data) with the later times in the grid."
        )
    arguments.refuse_replicates("data", coordinates)
    templates.refuse_member(data)
    if coordinates.chunks is None:
        places = data.size // coordinates.shape[TIME]
        _memory.check(
            "The forecast",
            budget.BYTES_PER_CONDITIONED_VALUE * members * int(steps) * places,
            "Take fewer steps or members, or chunk the data, so that the result is lazy.",
        )
    template, targets = align.following(data, coordinates, steps)

    is_fit = isinstance(model, Fit)
    if is_fit:
        points = math.prod(targets.shape)
        process = process.with_model(forecasting.with_waves_for(process.model, points))
    job = budget.Job(
        process=process,
        values=data.data,
        data=coordinates,
        targets=targets,
        neighbours=neighbours,
        fields=members,
        is_ensemble=True,
    )
    budget.check(job)
    targets, coordinates = arguments.with_covariates(
        process, template, axes, covariates, targets, coordinates
    )
    if motion and process.patterns is None:  # patterns have their own motion
        assert coordinates.time is not None
        frames = coordinates.time.since_outage(coordinates.latest_frames(FRAMES))
        latest = arguments.observations_at(data, coordinates, frames)
        process = nowcast.adapted(process, latest, with_pace=is_fit)
    observations, excerpt = _within_reach(process, data, coordinates, targets, neighbours)

    field = ensembles.conditional(
        process,
        observations,
        targets,
        SimulationOptions(seed=seed, members=members, dtype=dtype, progress=progress),
        neighbours=neighbours,
        excerpt=excerpt,
        centred=members > 1 and is_gaussian(process.model),
    )
    unit = observations.unit or process.unit
    return labelling.like(template, field.values, field.attrs | labelling.units_attribute(unit))


def _within_reach(
    process: Process,
    data: xr.DataArray,
    coordinates: Coordinates,
    targets: Coordinates,
    neighbours: int,
) -> tuple[Observations, Excerpt]:
    """Return the frames that the forecast is conditioned on, and where they lie in the record."""
    if process.has_atoms and process.patterns is None:
        searched = _latest(data, coordinates, forecasting.frames_to_search(coordinates, neighbours))
        latest = _latest(data, coordinates, forecasting.frames_needed(searched, neighbours))
        return latest, Excerpt.from_all_frames(latest.coordinates)
    excerpt = Excerpt.for_targets(process, coordinates, targets, neighbours)
    return arguments.observations_at(data, coordinates, excerpt.frames), excerpt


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


def _latest(data: xr.DataArray, coordinates: Coordinates, count: int) -> Observations:
    return arguments.observations_at(data, coordinates, coordinates.latest_frames(count))
