"""The checks and the reading of arguments that the verbs of prediction share."""

import xarray as xr

from xmstou import _checks
from xmstou._types import Ints
from xmstou.coordinates import TIME, Coordinates, Observations, Overrides, align, time_alignment
from xmstou.coordinates.cf import reader
from xmstou.coordinates.sampling import Covariates
from xmstou.process import Process

# The default. On a grid it covers the nearest rings of cells at the target's time, and a few cells
# at the times before and after. Each target then takes a few microseconds.
NEIGHBOURS = 48
_MOST_NEIGHBOURS = 4096  # one system then takes 130 MB, and seconds to solve


def checked_neighbours(neighbours: int) -> int:
    """Return the number of neighbours, or refuse it."""
    count = _checks.integer("neighbours", neighbours, 1)
    if count > _MOST_NEIGHBOURS:
        raise ValueError(f"neighbours may be at most {_MOST_NEIGHBOURS}; {NEIGHBOURS} usually do.")
    return count


def read_targets(
    process: Process,
    template: xr.DataArray,
    axes: Overrides,
    data: xr.DataArray,
    coordinates: Coordinates,
) -> tuple[xr.DataArray, Coordinates, Coordinates]:
    """Read a template of targets, so that its coordinates can be compared with the data's.

    Returns the template, its coordinates and the data's `coordinates`, in one reference system and
    on one time scale. A template without times is repeated at each of the data's times.
    """
    coordinates, targets = process.georeference.read_beside(
        template, axes, coordinates, process.model
    )
    if targets.time is None and coordinates.time is not None:
        template, targets = align.at_times_of(template, targets, data, coordinates.time)
    else:
        of_instants = process.period is not None and process.period.has_short_steps
        targets = time_alignment.on_scale_of(coordinates, targets, process.model, of_instants)
    return template, targets, coordinates


def with_covariates(
    process: Process,
    template: xr.DataArray,
    axes: Overrides,
    covariates: Covariates,
    targets: Coordinates,
    data: Coordinates,
) -> tuple[Coordinates, Coordinates]:
    """Sample the covariates at the targets, and return the targets' and the data's coordinates.

    Sampling can take long, so it comes after the check of the job's size.
    """
    targets = process.with_covariates(targets, template, axes, covariates, by_tile=True)
    return targets, _without_fields_that_targets_lack(process, data, targets)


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
