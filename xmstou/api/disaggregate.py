"""The verb `disaggregate`."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr
from numpy.typing import DTypeLike

from xmstou import _checks
from xmstou.api import arguments
from xmstou.api.mapping import for_an_array
from xmstou.api.simulate import labelled
from xmstou.api.variables import Variables
from xmstou.coordinates import LEVEL, TIME, Coordinates, Overrides, nesting, templates
from xmstou.coordinates.cf import cells
from xmstou.coordinates.cf.values import unit_of
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, JointFit
from xmstou.model import RandomField, units
from xmstou.prediction import budget, disaggregation
from xmstou.prediction.disaggregation import Rule
from xmstou.process import Process
from xmstou.simulation import SimulationOptions, seeds

_RULES = {
    "mean": Rule(),
    "sum": Rule(sums_time=True, sums_space=True),  # where only one of the two is divided
    "sum over time": Rule(sums_time=True),
    "sum over time and space": Rule(sums_time=True, sums_space=True),
}
_RATE = re.compile(r"/|-1|\bper\b")
_BYTES_PER_CHUNK = 2**23  # a task holds about ten arrays of this size


@for_an_array(xr.DataArray)
def disaggregate(
    data: xr.DataArray | xr.Dataset,
    model: Fit | JointFit | RandomField,
    *,
    onto: xr.DataArray | xr.Dataset,
    how: str | Mapping[Hashable, str] = "mean",
    covariates: Covariates = None,
    seed: seeds.Seed = None,
    members: int | None = None,
    dtype: DTypeLike = "float64",
    progress: bool = True,
    axes: Overrides = None,
) -> Any:
    """Draw fine fields that keep each coarse mean or total, in time, in space or in both.

    Each value of the data stands for a *block*: its period and its cell. Dry blocks stay dry, and
    the fit's bounds hold. The field is drawn freely where a block is missing, beyond the data, and,
    with a warning, in a block that `onto` covers only in part.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        The coarse values. Their blocks are given by CF bounds, or else by the calendar's days and
        months, or else by the labels. A joint fit needs a Dataset of all its variables.
    model : Fit, JointFit, MSTOU or CAR
        The field at the *fine* resolution, such as the fit of an hourly record.
    onto : xarray.DataArray or xarray.Dataset
        The fine times and places. Its values are not read. A point belongs to the block that holds
        its centre. Stations and curvilinear grids must have the data's own places.
    how : {"mean", "sum", "sum over time", "sum over time and space"} or mapping, optional
        What a block's value is, for all variables or for each by name. A mean is weighted by
        duration and area. A sum adds the fine values up; but if the fit is of rates, as in mm/h,
        and the data are amounts, as in mm, each rate counts for its duration. If both time and
        space are divided, say what is summed: ``"sum over time"`` is a mean over space.
    covariates : mapping of DataArray, optional
        The covariates that `fit` was given, by name. They must cover `onto`.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        By default a new random seed. The seed that was used is ``attrs["mstou_seed"]``.
    members : int, optional
        Add a leading dimension ``member`` of this size.
    dtype : {"float64", "float32"}, optional
        The type of the result.
    progress : bool, optional
        Show a bar when drawing the free field takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        With the labels of `onto` and the data's unit, or the fit's if amounts became rates. It is
        lazy if either argument is chunked.

    Examples
    --------
    >>> fine = xm.grid(time=np.arange(100.0), x=np.arange(48.0)).mstou.simulate(model, seed=1)
    >>> coarse = fine.coarsen(time=5, x=4).mean()
    >>> drawn = coarse.mstou.disaggregate(model, onto=fine, seed=2)
    >>> np.allclose(drawn.coarsen(time=5, x=4).mean(), coarse)
    True
    """
    if members is not None:
        members = _checks.integer("members", members, 1)
    fine = Variables.of_template(onto, model)
    if members is not None:
        templates.refuse_member(fine.arrays[0])
    hows = _by_variable(how, fine.names)
    data, per_second = _as_rates(data, fine, hows)
    coarse = Variables.of_data(data, model)
    as_read = coarse.map(lambda process, array: process.georeference.read(array, axes))
    arguments.refuse_replicates("The array", as_read[0])
    with _checks.muted():  # it warns of finer targets, and their labels are read again below
        arrays, beside, coordinates = arguments.read_targets(fine.arrays, axes, coarse, as_read)
    arguments.refuse_replicates("onto", beside[0])
    observations = arguments.observations(coarse, coordinates)
    nestings = nesting.of(observations[0].coordinates, beside[0])

    def rule(process: Process, array: xr.DataArray, how: str, rate: float, at: Coordinates) -> Rule:
        _check_rule(process, array, how, rate, at, nestings)
        return _RULES[how]._replace(per_second=rate)

    def read(process: Process, template: xr.DataArray) -> Coordinates:
        targets = process.georeference.read(template, axes)
        if targets.chunks is None and any(each.is_lazy for each in observations):
            targets = _in_chunks(targets)
        budget.check_free(process, targets, (members or 1) * len(arrays), dtype)
        return process.with_covariates(targets, template, axes, covariates, by_tile=True)

    rules = coarse.map(rule, hows, per_second, coordinates)
    fine = fine._replace(processes=coarse.processes, arrays=arrays)
    options = SimulationOptions(seed=seed, members=members, dtype=dtype, progress=progress)
    values = [each.values for each in observations]
    drawn = disaggregation.fields(fine.processes, values, rules, fine.map(read), nestings, options)
    return fine.gathered(fine.map(labelled, drawn, [each.unit for each in observations]))


def _by_variable(how: str | Mapping[Hashable, str], names: Sequence[Hashable]) -> list[str]:
    """Return each variable's `how`, or refuse it."""
    by_name = how if isinstance(how, Mapping) else dict.fromkeys(names, how)
    if set(by_name) != set(names) or not all(each in list(_RULES) for each in by_name.values()):
        raise ValueError(
            f"how must be one of {list(_RULES)}, or for a joint fit a mapping with one of those "
            f"for each variable, not {how!r}."
        )
    return [by_name[name] for name in names]


def _as_rates(
    data: xr.DataArray | xr.Dataset, variables: Variables, hows: Sequence[str]
) -> tuple[xr.DataArray | xr.Dataset, list[float]]:
    """Give the fit's unit to totals of its rates. Also return each rule's `per_second`."""
    per_second = []
    for name, process, how in zip(variables.names, variables.processes, hows, strict=True):
        array = data.get(name) if isinstance(data, xr.Dataset) else data
        rate = None
        if array is not None and how != "mean" and process.unit and unit_of(array):
            rate = units.conversion(f"({process.unit}) s", unit_of(array))
        if array is not None and rate is not None:
            array = array.assign_attrs(units=process.unit)
            data = data.assign({name: array}) if isinstance(data, xr.Dataset) else array
        per_second.append(0.0 if rate is None else rate.factor)
    return data, per_second


def _check_rule(
    process: Process,
    data: xr.DataArray,
    how: str,
    per_second: float,
    at: Coordinates,
    nestings: Sequence[nesting.Nesting],
) -> None:
    """Refuse a sum that could mean two things, and warn of totals that are taken for means."""
    in_time = nestings[TIME].divides
    if how == "mean":
        if in_time and at.time and cells.method_over(at.labels, "time", at.time.name) == "sum":
            _checks.warn(
                "By their cell_methods the data are totals, and they are taken for means. Pass "
                "how='sum'; or, if they are means, correct that attribute."
            )
    elif how == "sum" and in_time and any(each.divides for each in nestings[LEVEL:]):
        raise ValueError(
            "Both time and space are divided, so say what the data add up: how='sum over time' "
            "for a mean over space, as a depth of rain is, or how='sum over time and space'."
        )
    elif per_second and not (in_time and at.time and at.time.unit):
        raise ValueError(
            f"The data are amounts, and the fit is in {process.unit!r}. That needs times with a "
            "unit, which onto= divides. Convert the data to rates, and set their units attribute."
        )
    elif process.conversion and (process.conversion.offset or _RATE.search(unit_of(data))):
        raise ValueError(
            f"A sum in {unit_of(data)!r} cannot be compared with one in the fit's "
            f"{process.unit!r}. A rate, such as mm/d, is a mean: pass how='mean'. Otherwise "
            "convert the data, and set their units attribute."
        )


def _in_chunks(targets: Coordinates) -> Coordinates:
    """Return the targets in chunks of a size that suits a task."""
    from dask.array.core import normalize_chunks

    chunks = normalize_chunks("auto", tuple(targets.sizes.values()), _BYTES_PER_CHUNK, "float64")
    return targets.with_chunks(dict(zip(targets.sizes, chunks, strict=True)))
