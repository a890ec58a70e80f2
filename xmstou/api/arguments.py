"""The checks and the reading of arguments that the verbs of prediction share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou._types import Ints
from xmstou.api.variables import ObservationError, Variables
from xmstou.coordinates import (
    TIME,
    Coordinates,
    Observations,
    Overrides,
    align,
    standard_errors,
    time_alignment,
)
from xmstou.coordinates.cf import reader
from xmstou.coordinates.sampling import Covariates
from xmstou.process import Process

# The default. On a grid it covers the nearest rings of cells at the target's time, and a few cells
# at the times before and after. Each target then takes a few microseconds.
NEIGHBOURS = 48
_MOST_NEIGHBOURS = 4096  # one system then takes 130 MB, and seconds to solve
_ALL_FRAMES = np.empty(0, np.int64)


def checked_neighbours(neighbours: int) -> int:
    """Return the number of neighbours, or refuse it."""
    count = _checks.integer("neighbours", neighbours, 1)
    if count > _MOST_NEIGHBOURS:
        raise ValueError(f"neighbours may be at most {_MOST_NEIGHBOURS}; {NEIGHBOURS} usually do.")
    return count


def read(variables: Variables, axes: Overrides, covariates: Covariates) -> list[Coordinates]:
    """Return the coordinates of each variable of the data, with its covariates."""
    return variables.map(lambda process, array: process.read(array, axes, covariates))


def read_targets(
    templates: Sequence[xr.DataArray],
    axes: Overrides,
    variables: Variables,
    coordinates: Sequence[Coordinates],
) -> tuple[Sequence[xr.DataArray], Sequence[Coordinates], Sequence[Coordinates]]:
    """Read each variable's template, so that its coordinates can be compared with the data's.

    Returns the templates, their coordinates and the data's `coordinates`, in one reference system
    and on one time scale. A template without times is repeated at each of the data's times.
    """

    def of_one(
        process: Process, data: xr.DataArray, template: xr.DataArray, at: Coordinates
    ) -> Any:
        at, targets = process.georeference.read_beside(template, axes, at, process.model)
        if targets.time is None and at.time is not None:
            template, targets = align.at_times_of(template, targets, data, at.time)
        else:
            of_instants = process.period is not None and process.period.has_short_steps
            targets = time_alignment.on_scale_of(at, targets, process.model, of_instants)
        return template, targets, at

    templates, targets, coordinates = zip(
        *variables.map(of_one, templates, coordinates), strict=True
    )
    return templates, targets, coordinates


def with_covariates(
    variables: Variables,
    templates: Sequence[xr.DataArray],
    axes: Overrides,
    covariates: Covariates,
    targets: Sequence[Coordinates],
    data: Sequence[Coordinates],
) -> tuple[Sequence[Coordinates], Sequence[Coordinates]]:
    """Sample the covariates at the targets, and return the targets' and the data's coordinates.

    Sampling can take long, so it comes after the check of the job's size.
    """

    def sampled(process: Process, template: xr.DataArray, at: Coordinates) -> Coordinates:
        return process.with_covariates(at, template, axes, covariates, by_tile=True)

    targets = variables._replace(arrays=templates).map(sampled, targets)
    return targets, list(map(_without_fields_that_targets_lack, variables.processes, data, targets))


def _without_fields_that_targets_lack(
    process: Process, data: Coordinates, targets: Coordinates
) -> Coordinates:
    """Return the data's coordinates, without any space-time covariate that the targets lack.

    Its effect then stays in the data's anomalies, so that kriging carries it to the targets.
    """
    if process.transform is None:
        return data
    of_fields = process.transform.mean.terms.without("time", "space")
    lacking = set(of_fields.sources) - set(targets.labels.variables)
    if not lacking:
        return data
    variables = data.labels.variables
    return data.with_variables({name: variables[name] for name in variables if name not in lacking})


def observations_at(
    data: xr.DataArray, coordinates: Coordinates, frames: Ints, errors: Any = None
) -> Observations:
    """Return some of the data's frames, with any stated errors, without reading the others."""
    if errors is not None:
        errors = standard_errors.aligned(errors, data)
        if dims := [dim for dim in coordinates.replicates if errors.sizes.get(dim, 1) > 1]:
            raise ValueError(
                f"observation_error lies along {dims}, which is neither time nor space. Select one "
                "entry of that from the data and from the errors, and predict each on its own."
            )
    if len(frames) in (0, coordinates.shape[TIME]):
        return Observations.from_array(data, coordinates, errors=errors)
    selection = {coordinates.dims[TIME]: frames}
    part = data.isel(selection)
    errors = None if errors is None else errors.isel(selection, missing_dims="ignore")
    return Observations.from_array(
        part, coordinates.at_frames(frames).with_chunks(reader.chunks_of(part)), errors=errors
    )


def observations(
    variables: Variables,
    coordinates: Sequence[Coordinates],
    frames: Ints = _ALL_FRAMES,
    observation_error: ObservationError = None,
) -> list[Observations]:
    """Return each variable's values in some frames, and by default in all."""
    return variables.map(
        lambda _, array, at, errors: observations_at(array, at, frames, errors),
        coordinates,
        variables.errors_of(observation_error),
    )


def refuse_replicates(name: str, coordinates: Coordinates) -> None:
    """Refuse an argument with a dimension that is neither time nor space."""
    for dim in coordinates.replicates:
        if coordinates.sizes[dim] > 1:
            raise ValueError(
                f"{name} has the dimension {dim!r}, which is neither time nor space. "
                f"Take one entry at a time, as with .isel({{{dim!r}: 0}})."
            )
