"""The verb `simulate`."""

import dataclasses

import xarray as xr
from numpy.typing import DTypeLike

from xmstou import _checks
from xmstou.api import arguments
from xmstou.api.arguments import NEIGHBOURS
from xmstou.api.catalogue import read_catalogue
from xmstou.coordinates import Overrides, labelling, templates
from xmstou.coordinates.cf import rules
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, process_of
from xmstou.model import RandomField
from xmstou.prediction import budget, ensembles
from xmstou.prediction.excerpt import Excerpt
from xmstou.simulation import SimulationOptions, provenance, seeds


def simulate(
    grid: xr.DataArray | xr.Dataset,
    model: Fit | RandomField,
    *,
    given: xr.DataArray | None = None,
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
) -> xr.DataArray:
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
        replicates.
    model : Fit, MSTOU or CAR
        The field to simulate. A fit gives it the data's mean, scale, distribution and unit.
    given : xarray.DataArray, optional
        Observations to condition on, on a grid or at stations. Every member passes through them.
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
    xarray.DataArray
        With the grid's dimensions, coordinates, name, units and grid mapping, and attrs that name
        the stationary model. It is NaN where the grid gives no position.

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
    grid = templates.as_array(grid)
    if members is not None:
        templates.refuse_member(grid)
    process = process_of(model)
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
    unit = process.unit
    fields = 1 if members is None else _checks.integer("members", members, 1)
    if given is None:
        options = options._replace(stream=provenance.stream_for(grid.attrs, seed))
        targets = process.georeference.read(grid, axes)
        budget.check_free(process, targets, fields, dtype)
        targets = process.with_covariates(
            targets, grid, axes, covariates, by_tile=True, by_replicate=True
        )
        if trend_at is not None:
            if process.transform is None or not process.transform.has_trend:
                raise ValueError("This model has no trend to hold. Leave out trend_at=.")
            transform = process.transform.with_trend_at(trend_at, targets)
            process = dataclasses.replace(process, transform=transform)
        field = ensembles.free(process, targets, options)
    else:
        process = process.for_unit_of(given)
        neighbours = arguments.checked_neighbours(neighbours)
        data_coordinates = process.read(given, axes, covariates)
        grid, targets, data_coordinates = arguments.read_targets(
            process, grid, axes, given, data_coordinates
        )
        arguments.refuse_replicates("given", data_coordinates)
        arguments.refuse_replicates("grid", targets)
        job = budget.Job(
            process=process,
            values=given.data,
            data=data_coordinates,
            targets=targets,
            neighbours=neighbours,
            fields=fields,
            is_ensemble=True,
        )
        budget.check(job, max_work)
        targets, data_coordinates = arguments.with_covariates(
            process, grid, axes, covariates, targets, data_coordinates
        )
        # Only the frames of the data that the targets can reach are read.
        excerpt = Excerpt.for_targets(process, data_coordinates, targets, neighbours)
        observations = arguments.observations_at(given, data_coordinates, excerpt.frames)
        field = ensembles.conditional(
            process, observations, targets, options, neighbours=neighbours, excerpt=excerpt
        )
        unit = observations.unit or unit
    unit = unit or rules.unit_of(grid.variable)
    return labelling.like(grid, field.values, field.attrs | labelling.units_attribute(unit))
