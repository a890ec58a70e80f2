"""The verb `check`."""

import functools
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks, _parallel
from xmstou._types import Bools, Floats
from xmstou.api import arguments
from xmstou.api.variables import ObservationError, Variables
from xmstou.coordinates import (
    LEVEL,
    TIME,
    Coordinates,
    Observations,
    Overrides,
    datasets,
    labelling,
    slots,
    standard_errors,
)
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, JointFit, large_scale
from xmstou.fitting.options import Options
from xmstou.model import RandomField
from xmstou.prediction import checking, ensembles, observation_noise, statistics
from xmstou.prediction.checking import Group, Record, Row
from xmstou.prediction.statistics import SEASONS, RecordLayout
from xmstou.prediction.tolerances import OF_PAIRS, STATISTICS
from xmstou.process import Process
from xmstou.simulation import SimulationOptions, seeds

_ADVISED_PATTERNS = 10  # enough to show whether patterns help, and quick to fit
_GAPS = {
    "observed": "gap of the data",
    "lower": "least gap by chance",
    "median": "median gap of a member",
    "upper": "greatest gap by chance",
}


def check(
    data: xr.DataArray | xr.Dataset,
    model: Fit | JointFit | RandomField,
    *,
    members: int = 20,
    seed: seeds.Seed = None,
    observation_error: ObservationError = None,
    covariates: Covariates = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.Dataset:
    """Compare the data with a simulated ensemble, on statistics that a fit does not aim at.

    The members are not conditioned on the data. A statistic passes if the data differ from the
    ensemble by little more than its own members do. `xmstou.plot.check` draws the result.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        One series, a grid or stations. Whole series are read at an even sample of up to 1024
        places, so chunked data of any size will do. The result is never lazy. A Dataset holds some
        or all variables of a joint fit.
    model : Fit, JointFit, MSTOU or CAR
        The model to check. Its members are simulated where and when the sample has values.
    members : int, optional
        The size of the ensemble; 5 or more.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        By default a new random seed. The seed that was used is ``attrs["mstou_seed"]``.
    observation_error : float, xarray.DataArray, mapping or xarray.Dataset, optional
        The standard errors of the data, in their unit. An array may lie on any of their times and
        places, and a mapping or a Dataset gives each variable its own. The members then get such
        noise too.
    covariates : mapping of DataArray, optional
        The covariates that `fit` was given, by name. They may lie on any grid or stations, and must
        cover the data's times and places.
    progress : bool, optional
        Show a bar when the work takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.Dataset
        One row for each ``statistic``. A *gap* is the root mean square difference from the members'
        mean, over places and seasons. It is scaled so that a gap of 1 is large enough to matter.
        ``observed`` is the gap of the data, and ``lower``, ``median`` and ``upper`` describe the
        gaps that members have by chance. ``passed`` is false if the data's gap is above ``upper``
        and its excess is large enough to matter, and ``remark`` then says what to do.
        ``difference`` is the data's statistic minus the members' mean for each ``season`` and
        ``place``, on the same scale. Where a row has several values at a place, such as lags, it is
        the largest difference. Rows that the record cannot support are left out. A joint fit
        gives rows for each variable and each pair, such as ``"tmax: mean"`` and
        ``"rain and tmax: correlation"``. The coordinate ``variable`` has the part before the colon.

    Examples
    --------
    >>> field = xm.grid(time=np.arange(300.0), x=np.arange(20.0)).mstou.simulate(model, seed=1)
    >>> bool((field + 5).mstou.check(model, seed=2)["passed"].sel(statistic="mean"))
    False
    """
    members = _checks.integer("members", members, checking.FEWEST_MEMBERS)
    variables = Variables.of_data(data, model, may_lack=True)
    seed = seeds.as_int(seed)
    whole = variables.map(lambda process, array: process.georeference.read(array, axes))
    stated = variables.map(_sampled_errors, whole, variables.errors_of(observation_error))
    variables = variables._replace(arrays=list(map(_sample, variables.arrays, whole)))
    coordinates = arguments.read(variables, axes, covariates)
    processes = dict(zip(variables.names, variables.processes, strict=True))
    observations = {}
    for name, array, at, own in zip(
        variables.names, variables.arrays, coordinates, stated, strict=True
    ):
        if name in variables.wanted:
            with datasets.naming(name):
                observations[name] = Observations.from_array(array, at, errors=own)
    ordered = next(iter(observations.values())).coordinates
    computed = _parallel.compute(*(each.values for each in observations.values()))
    record = dict(zip(observations, map(_as_series, computed), strict=True))
    errors = dict(
        zip(
            record, _parallel.compute(*(each.errors for each in observations.values())), strict=True
        )
    )
    places = checking.groups_of(record)
    _refuse_lacking(
        record,
        places,
        f"A check needs places with {statistics.FEWEST_VALUES} values or more, and these data "
        "have none. Use a longer record, or for a map, cross_validate.",
    )

    def drawn(member: int) -> Record:
        targets = [each.with_chunks(None) for each in coordinates]
        options = SimulationOptions(seed=np.random.SeedSequence([seed, member]), progress=False)
        fields = ensembles.free(list(processes.values()), targets, options)
        random = np.random.default_rng([seed, member, 1])
        observe = functools.partial(observation_noise.as_observed, random=random)
        return {
            name: _as_series(
                observe(ordered.arrange(field.values, field.dims), errors[name], processes[name])
            )
            for name, field in zip(processes, fields, strict=True)
            if name in record
        }

    def layout(name: Hashable, has_values: Bools) -> RecordLayout:
        return checking.layout_of(processes[name], ordered, has_values)

    rows = checking.rows(record, drawn, members, places, layout, "Check" if progress else None)
    _refuse_lacking(
        record, [group for group, _ in rows], "The data never vary, so there is nothing to check."
    )
    admitted = {
        name: _admitted(whole[0].in_order(), series[:, places[name,]])
        for name, series in record.items()
    }
    remarks = [
        ""
        if row.passed
        else (STATISTICS | OF_PAIRS)[name].remark(processes[first].arguments, *admitted[first])
        for ((first, *_), name), row in rows.items()
    ]
    report = _report(rows, ordered, places, remarks)
    return report.assign_attrs(mstou_seed=seeds.as_attribute(seed))


def _refuse_lacking(record: Record, groups: Collection[Group], message: str) -> None:
    """Refuse a variable that would get no rows, since the report would then pass without it."""
    for name in record:
        if (name,) not in groups:
            remedy = "" if name is None else f" Or leave it out: dataset.drop_vars({name!r})."
            with datasets.naming(name):
                raise ValueError(message + remedy)


def _sample(data: xr.DataArray, coordinates: Coordinates) -> xr.DataArray:
    """Whole series at an even sample of places."""
    if several := [dim for dim in coordinates.replicates if data.sizes[dim] > 1]:
        raise ValueError(f"A check takes one record. Select one entry of {several}, with isel.")
    picks = zip(coordinates.dims[LEVEL:], slots.panel(coordinates.shape)[LEVEL:], strict=True)
    return data.isel({dim: pick for dim, pick in picks if dim in data.dims})


def _sampled_errors(_: Process, data: xr.DataArray, coordinates: Coordinates, errors: Any) -> Any:
    return (
        None
        if errors is None
        else _sample(standard_errors.aligned(errors, data).broadcast_like(data), coordinates)
    )


def _admitted(coordinates: Coordinates, series: Floats) -> tuple[int, bool]:
    """A number of patterns that `auto=True` would try, or 0, and whether it would try seasons."""
    tried = large_scale.candidates(coordinates, Options(marginal="local"), {"patterns", "seasonal"})
    counts = np.count_nonzero(~np.isnan(series), axis=0)
    places = int(np.sum(2 * counts >= counts.max()))  # patterns are found from these alone
    most = min(max(tried.get(0, [0])), places, _ADVISED_PATTERNS)
    return most, len(tried) > 1 and places > 1


def _as_series(values: Floats) -> Floats:
    """Values on (dimensions of length one..., time, z, y, x), on (time, place)."""
    return values.reshape(values.shape[TIME - len(slots.SLOTS)], -1).astype(float)


def _report(
    rows: dict[tuple[Group, str], Row],
    coordinates: Coordinates,
    places: Mapping[Group, Bools],
    remarks: list[str],
) -> xr.Dataset:
    seasons = max(len(row.differences) for row in rows.values())
    has_values = np.any(list(places.values()), axis=0)
    variables: dict[str, Any] = {
        name: ("statistic", [getattr(row, name) for row in rows.values()], {"long_name": long_name})
        for name, long_name in _GAPS.items()
    }
    variables["passed"] = "statistic", [row.passed for row in rows.values()]
    variables["remark"] = "statistic", remarks
    differences = np.full((len(rows), seasons, has_values.sum()), np.nan)
    for own, ((group, _), row) in zip(differences, rows.items(), strict=True):
        own[:, places[group][has_values]] = row.differences
    variables["difference"] = ("statistic", "season", "place"), differences

    maps = np.broadcast_to(coordinates.maps, (*coordinates.shape[LEVEL:], 2)).reshape(-1, 2)
    names = ("lon", "lat") if coordinates.in_degrees else ("x", "y")
    attrs = labelling.units_attribute(
        "degree" if coordinates.in_degrees else coordinates.geometry.unit
    )
    coords: dict[str, Any] = {
        name: ("place", values, attrs)
        for name, values in zip(names, maps[has_values].T, strict=True)
    }
    coords["statistic"] = [name for _, name in rows]
    if (None,) not in places:
        owners = [" and ".join(map(str, group)) for group, _ in rows]
        coords["statistic"] = list(map("{}: {}".format, owners, coords["statistic"]))
        coords["variable"] = "statistic", owners
    coords["season"] = list(SEASONS[:seasons]) if seasons > 1 else ["all seasons"]
    return xr.Dataset(variables, coords)
