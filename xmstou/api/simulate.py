"""The verb `simulate`."""

import dataclasses
from typing import Any

import xarray as xr
from numpy.typing import DTypeLike

from xmstou import _checks
from xmstou.api import arguments
from xmstou.api.arguments import NEIGHBOURS
from xmstou.api.catalogue import read_catalogue
from xmstou.api.mapping import as_simulator
from xmstou.api.variables import ObservationError, Variables
from xmstou.coordinates import Coordinates, Overrides, labelling, templates
from xmstou.coordinates.cf import rules
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, JointFit
from xmstou.model import RandomField
from xmstou.prediction import budget, ensembles
from xmstou.prediction.excerpt import Excerpt
from xmstou.process import Process
from xmstou.simulation import Field, SimulationOptions, provenance, seeds


@as_simulator
def simulate(
    grid: xr.DataArray | xr.Dataset,
    model: Fit | JointFit | RandomField,
    *,
    given: xr.DataArray | xr.Dataset | None = None,
    observation_error: ObservationError = None,
    covariates: Covariates = None,
    trend_at: object = None,
    neighbours: int = NEIGHBOURS,
    seed: seeds.Seed = None,
    tol: float = 1e-3,
    members: int | None = None,
    dtype: DTypeLike = "float64",
    catalogue: xr.Dataset | None = None,
    max_work: float | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> Any:
    """Simulate a field at the coordinates of a grid or of stations.

    A model and a seed define one field on all of space and time, so any window, resolution or
    chunking gives the same values at the same points. If the field is made of jumps, the values
    agree bit for bit on one machine, and within rounding on another. If it is Gaussian, and so made
    of waves, they agree within `tol`.

    Parameters
    ----------
    grid : xarray.DataArray or xarray.Dataset
        Any array with time and space coordinates, or a Dataset of coordinates alone. Its values
        are not read. If it is chunked, the result is lazy. Its other dimensions get independent
        replicates. With a joint fit, a Dataset may also hold the variables that are wanted.
    model : Fit, JointFit, MSTOU or CAR
        The field to simulate. A fit gives it the data's mean, scale, distribution and unit.
    given : xarray.DataArray or xarray.Dataset, optional
        Observations to condition on, on a grid or at stations. Every member passes through them.
        A joint fit needs a Dataset of all its variables.
    observation_error : float, xarray.DataArray, mapping or xarray.Dataset, optional
        The standard errors of the given data, in their unit. An array may lie on any of their times
        and places, and a mapping or a Dataset gives each variable its own. Members are then draws
        of the true field, and pass only through the values whose error is 0.
    covariates : mapping of DataArray, optional
        The covariates that `fit` was given, by name. They may lie on any grid or stations, and must
        cover the times and places of `grid`, and of any `given` data. Without `given`, one may
        differ along another dimension of the grid, such as scenarios.
    trend_at : str, date or number, optional
        Hold the trend of the fit's mean and scale at this time, for a long run in one climate.
        Cycles and covariates go on as usual. A year such as ``"2000"`` stands for its first day.
        If the times are not dates, give one in the type and the unit of the grid's own.
    neighbours : int, optional
        How many of the `given` observations each point is conditioned on.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        By default a new random seed. The seed that was used is ``attrs["mstou_seed"]``. A large
        seed is stored there as text, and can be passed back as it is.
    tol : float, optional
        The numerical error allowed, in standard deviations of the field. For jumps it is the root
        mean square error from dropping old jumps that have decayed. For waves it is the error of
        their sum.
    members : int, optional
        Add a leading dimension ``member`` of this size. Member 0 is the field that the same seed
        gives without `members`.
    dtype : {"float64", "float32"}, optional
        The type of the result.
    catalogue : xarray.Dataset, optional
        Build the field from these jumps instead of random ones. The function `catalogue` returns
        them in the form that is needed.
    max_work : float, optional
        The most work to take on, in steps of a few nanoseconds. By default 1e10 for each field,
        or 5000 for each of its points if that is more. Conditioning may take 2.5e12 steps, or
        this many if that is more.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell. ``None`` says that no coordinate is.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        With the grid's dimensions, coordinates, name, units and grid mapping, and attrs that name
        the stationary model. It is NaN where the grid gives no position. A joint fit gives a
        Dataset, whose attrs have only the seed and the tolerance.

    Examples
    --------
    >>> grid = xm.grid(time=np.arange(100.0), x=np.arange(50.0))
    >>> field = grid.mstou.simulate(model, seed=1)
    >>> window = grid.isel(time=slice(40, 60)).mstou.simulate(model, seed=1)
    >>> window.equals(field.isel(time=slice(40, 60)))
    True
    """
    if given is not None and catalogue is not None:
        raise ValueError(
            "Conditioning needs the field at the given data too, where a catalogue may lack its "
            "jumps. Leave out catalogue=, and pass the seed that drew it."
        )
    if given is None and observation_error is not None:
        raise ValueError(
            "observation_error describes the given data. Pass given=, or leave it out."
        )
    variables = Variables.of_template(grid, model)
    if members is not None:
        templates.refuse_member(variables.arrays[0])
    if catalogue is not None and isinstance(model, JointFit):
        raise ValueError("A joint fit is Gaussian, and has no jumps. Leave out catalogue=.")
    if trend_at is not None and given is not None:
        raise ValueError("The given data have the trend of their own times. Leave out trend_at=.")
    options = SimulationOptions(
        seed=seed,
        tol=tol,
        members=members,
        dtype=dtype,
        catalogue=None if catalogue is None else read_catalogue(catalogue),
        max_work=max_work,
        progress=progress,
    )
    fields = 1 if members is None else _checks.integer("members", members, 1)
    if given is None:
        options = options._replace(stream=provenance.stream_for(variables.arrays[0].attrs, seed))
        return _free(variables, options, fields, axes, covariates, trend_at)

    data = Variables.of_data(given, model)
    neighbours = arguments.checked_neighbours(neighbours)
    arrays, targets, coordinates = arguments.read_targets(
        variables.arrays, axes, data, arguments.read(data, axes, covariates)
    )
    arguments.refuse_replicates("given", coordinates[0])
    arguments.refuse_replicates("grid", targets[0])
    job = budget.Job(
        process=data.processes[0],
        values=data.arrays[0].data,
        data=coordinates[0],
        targets=targets[0],
        neighbours=neighbours,
        fields=fields,
        variables=len(arrays),
        is_ensemble=True,
    )
    budget.check(job, max_work)
    targets, coordinates = arguments.with_covariates(
        data, arrays, axes, covariates, targets, coordinates
    )
    # Only the frames of the data that the targets can reach are read.
    excerpt = Excerpt.for_targets(data.processes, coordinates[0], targets[0], neighbours)
    observations = arguments.observations(data, coordinates, excerpt.frames, observation_error)
    drawn = ensembles.conditional(
        data.processes, observations, targets, options, neighbours=neighbours, excerpt=excerpt
    )
    units = [each.unit for each in observations]
    return variables.gathered(variables._replace(arrays=arrays).map(labelled, drawn, units))


def _free(
    variables: Variables,
    options: SimulationOptions,
    fields: int,
    axes: Overrides,
    covariates: Covariates,
    trend_at: object,
) -> Any:
    """Return the unconditional field of each variable that is wanted."""

    def read(process: Process, grid: xr.DataArray) -> Coordinates:
        targets = process.georeference.read(grid, axes)
        budget.check_free(process, targets, fields * len(variables.names), options.dtype)
        return process.with_covariates(
            targets, grid, axes, covariates, by_tile=True, by_replicate=True
        )

    def held(process: Process, _: xr.DataArray, targets: Coordinates) -> Process:
        if process.transform is None or not process.transform.has_trend:
            return process
        transform = process.transform.with_trend_at(trend_at, targets)
        return dataclasses.replace(process, transform=transform)

    targets = variables.map(read)
    processes = variables.processes
    if trend_at is not None:
        if not any(each.transform and each.transform.has_trend for each in processes):
            raise ValueError("This model has no trend to hold. Leave out trend_at=.")
        processes = variables.map(held, targets)
    return variables.gathered(variables.map(labelled, ensembles.free(processes, targets, options)))


def labelled(
    process: Process, template: xr.DataArray, field: Field, unit: str = ""
) -> xr.DataArray:
    """Return a field with the template's labels, in the `unit` of any data or else in the fit's."""
    of_template = "" if process.mixing else rules.unit_of(template.variable)
    attrs = field.attrs | labelling.units_attribute(unit or process.unit or of_template)
    return labelling.like(template, field.values, attrs)
