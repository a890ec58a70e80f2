"""The verb `check`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks, _parallel
from xmstou._progress import progress_bar
from xmstou._types import Bools, Floats
from xmstou.coordinates import LEVEL, TIME, Coordinates, Observations, Overrides, labelling, slots
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, large_scale, process_of
from xmstou.fitting.options import Options
from xmstou.model import RandomField
from xmstou.prediction import checking, ensembles, statistics
from xmstou.prediction.checking import Row
from xmstou.prediction.statistics import SEASONS, STATISTICS
from xmstou.simulation import SimulationOptions, seeds

_ADVISED_PATTERNS = 10  # enough to show whether patterns help, and quick to fit
_GAPS = {
    "observed": "gap of the data",
    "lower": "least gap by chance",
    "median": "median gap of a member",
    "upper": "greatest gap by chance",
}


def check(
    data: xr.DataArray,
    model: Fit | RandomField,
    *,
    members: int = 20,
    seed: seeds.Seed = None,
    covariates: Covariates = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.Dataset:
    """Compare the data with a simulated ensemble, on statistics that a fit does not aim at.

    The members are not conditioned on the data. A statistic passes if the data differ from the
    ensemble by little more than its own members do. `xmstou.plot.check` draws the result.

    Parameters
    ----------
    data : xarray.DataArray
        One series, a grid or stations. Whole series are read at an even sample of up to 1024
        places, so chunked data of any size will do. The result is never lazy.
    model : Fit, MSTOU or CAR
        The model to check. Its members are simulated where and when the sample has values.
    members : int, optional
        The size of the ensemble; 5 or more.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        By default a new random seed. The seed that was used is ``attrs["mstou_seed"]``.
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
        the largest difference. Rows that the record cannot support are left out.

    Examples
    --------
    >>> field = xm.grid(time=np.arange(300.0), x=np.arange(20.0)).mstou.simulate(model, seed=1)
    >>> bool((field + 5).mstou.check(model, seed=2)["passed"].sel(statistic="mean"))
    False
    """
    members = _checks.integer("members", members, checking.FEWEST_MEMBERS)
    process = process_of(model).for_unit_of(data)
    seed = seeds.as_int(seed)
    whole = process.georeference.read(data, axes)
    sample = _sample(data, whole)
    coordinates = process.read(sample, axes, covariates)
    observations = Observations.from_array(sample, coordinates)
    ordered = observations.coordinates
    series = _as_series(_parallel.compute(observations.values)[0])
    has_values = np.asarray((~np.isnan(series)).sum(axis=0) >= statistics.FEWEST_VALUES)
    if not has_values.any():
        raise ValueError(
            f"A check needs places with {statistics.FEWEST_VALUES} values or more, and these data "
            "have none. Use a longer record, or for a map, cross_validate."
        )
    series = series[:, has_values]

    def drawn() -> Iterator[Floats]:
        with progress_bar("Check" if progress else None, members) as advance:
            for member in range(members):
                options = SimulationOptions(
                    seed=np.random.SeedSequence([seed, member]), progress=False
                )
                (field,) = ensembles.free([process], [coordinates.with_chunks(None)], options)
                values = _as_series(ordered.arrange(field.values, field.dims))[:, has_values]
                yield np.where(np.isnan(series), np.nan, values)
                advance()

    rows = checking.rows(series, drawn(), checking.layout_of(process, ordered, has_values))
    if not rows:
        raise ValueError("The data never vary, so there is nothing to check.")
    admitted = _admitted(whole.in_order(), series)
    remarks = [
        "" if row.passed else STATISTICS[name].remark(process.arguments, *admitted)
        for name, row in rows.items()
    ]
    report = _report(rows, ordered, has_values, remarks)
    return report.assign_attrs(mstou_seed=seeds.as_attribute(seed))


def _sample(data: xr.DataArray, coordinates: Coordinates) -> xr.DataArray:
    """Whole series at an even sample of places."""
    if several := [dim for dim in coordinates.replicates if data.sizes[dim] > 1]:
        raise ValueError(f"A check takes one record. Select one entry of {several}, with isel.")
    picks = zip(coordinates.dims[LEVEL:], slots.panel(coordinates.shape)[LEVEL:], strict=True)
    return data.isel({dim: pick for dim, pick in picks if dim in data.dims})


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
    rows: dict[str, Row], coordinates: Coordinates, has_values: Bools, remarks: list[str]
) -> xr.Dataset:
    seasons = max(len(row.differences) for row in rows.values())
    shape = seasons, int(has_values.sum())
    variables: dict[str, Any] = {
        name: ("statistic", [getattr(row, name) for row in rows.values()], {"long_name": long_name})
        for name, long_name in _GAPS.items()
    }
    variables["passed"] = "statistic", [row.passed for row in rows.values()]
    variables["remark"] = "statistic", remarks
    differences = [np.broadcast_to(row.differences, shape) for row in rows.values()]
    variables["difference"] = ("statistic", "season", "place"), np.array(differences)

    maps = np.broadcast_to(coordinates.maps, (*coordinates.shape[LEVEL:], 2)).reshape(-1, 2)
    names = ("lon", "lat") if coordinates.in_degrees else ("x", "y")
    attrs = labelling.units_attribute(
        "degree" if coordinates.in_degrees else coordinates.geometry.unit
    )
    coords: dict[str, Any] = {
        name: ("place", values, attrs)
        for name, values in zip(names, maps[has_values].T, strict=True)
    }
    coords["statistic"] = list(rows)
    coords["season"] = list(SEASONS[:seasons]) if seasons > 1 else ["all seasons"]
    return xr.Dataset(variables, coords)
