"""The checks and the reading of arguments that the verbs of prediction share."""

from typing import NamedTuple

import xarray as xr

from xmstou import _checks
from xmstou._types import Ints
from xmstou.coordinates import TIME, Coordinates, Observations, Overrides, align, time_alignment
from xmstou.coordinates.cf import reader
from xmstou.coordinates.sampling import Covariates
from xmstou.process import Process

NEIGHBOURS = 48  # a frame's nearest rings and some of the frames beside it, at a few µs a target
_MOST_NEIGHBOURS = 4096  # one system then takes 130 MB, and seconds to solve


class Meeting(NamedTuple):
    """The template of a result, and the coordinates of its targets and the data in one frame."""

    template: xr.DataArray
    targets: Coordinates
    data: Coordinates


def checked_neighbours(neighbours: int) -> int:
    """Return the number of neighbours, or refuse it."""
    count = _checks.integer("neighbours", neighbours, 1)
    if count > _MOST_NEIGHBOURS:
        raise ValueError(f"neighbours may be at most {_MOST_NEIGHBOURS}; {NEIGHBOURS} usually do.")
    return count


def meeting(
    process: Process,
    template: xr.DataArray,
    axes: Overrides,
    data: xr.DataArray,
    coordinates: Coordinates,
    covariates: Covariates,
) -> Meeting:
    """Read the labels of targets. A map without times stands for that map at each of the data's."""
    coordinates, targets = process.frame.read_beside(template, axes, coordinates, process.model)
    if targets.time is None and coordinates.time is not None:
        template, targets = align.at_times_of(template, targets, data, coordinates.time)
    else:
        targets = time_alignment.on_scale_of(coordinates, targets, process.model)
    targets = process.with_covariates(targets, template, axes, covariates)
    coordinates = without_fields_that_targets_lack(process, coordinates, targets)
    return Meeting(template=template, targets=targets, data=coordinates)


def without_fields_that_targets_lack(
    process: Process, data: Coordinates, targets: Coordinates
) -> Coordinates:
    """Return the data's coordinates. What a field explains there must else be kriged as well."""
    if process.transform is None:
        return data
    of_fields = process.transform.mean.terms.without("time", "space")
    lacking = set(of_fields.sources) - set(targets.labels.variables)
    if not lacking:
        return data
    variables = data.labels.variables
    return data.with_variables({name: variables[name] for name in variables if name not in lacking})


def observations_at(data: xr.DataArray, coordinates: Coordinates, frames: Ints) -> Observations:
    """Return some of the data's frames, without reading the others."""
    if len(frames) in (0, coordinates.shape[TIME]):
        return Observations.from_array(data, coordinates)
    part = data.isel({coordinates.dims[TIME]: frames})
    return Observations.from_array(
        part, coordinates.at_frames(frames).with_chunks(reader.chunks_of(part))
    )


def refuse_replicates(name: str, coordinates: Coordinates) -> None:
    """Refuse an argument with a dimension that is neither time nor space."""
    for dim in coordinates.replicates:
        if coordinates.sizes[dim] > 1:
            raise ValueError(
                f"{name} has the dimension {dim!r}, which is neither time nor space. "
                "Select one entry of it, and use members= for an ensemble."
            )
