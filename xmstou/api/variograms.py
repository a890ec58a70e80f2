"""The checks and the labels that the variograms and the autocorrelation share."""

from collections.abc import Hashable
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmstou import _checks
from xmstou._types import Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, TIME, Coordinates, Observations
from xmstou.coordinates.labelling import units_attribute
from xmstou.model import units
from xmstou.model.lags import as_numbers
from xmstou.variograms import estimators, grid_bins, on_grid
from xmstou.variograms import steps as by_steps
from xmstou.variograms.bins import Direction
from xmstou.variograms.grid_bins import GridBins
from xmstou.variograms.pairing import COUNT
from xmstou.variograms.station_bins import StationBins

EstimatorName: TypeAlias = Literal["matheron", "cressie"]
LagCoordinates: TypeAlias = dict[str, xr.Variable]

_PROGRESS_LABEL = "Pairing"


def is_robust(estimator: str) -> bool:
    """Tell whether this names the estimator of Cressie and Hawkins. Refuse an unknown name."""
    _checks.one_of("estimator", estimator, get_args(EstimatorName))
    return estimator == "cressie"


def _checked_edges(bins: Any, unit: str | None) -> Floats:
    """Return the edges of bins as plain numbers in `unit`, or refuse them."""
    if hasattr(bins, "units") or hasattr(bins, "dims"):  # a pint quantity, or a DataArray
        bins = as_numbers(bins, unit)
    given = np.asarray(bins)
    if given.dtype.kind not in "iuf" or given.ndim != 1 or given.size < 2:
        raise ValueError(f"bins must list at least two edges, as in [0, 1.5, 3]; not {bins!r}.")
    edges = given.astype(float)
    if not (edges[0] >= 0 and (np.diff(edges) > 0).all() and np.isfinite(edges[-1])):
        raise ValueError(
            f"bins must be finite, start at zero or above, and increase; not {bins!r}."
        )
    return edges


def space_slots(coordinates: Coordinates) -> list[int]:
    """Return the axes along which distances are measured, unless the user names one."""
    slots = [slot for slot in (LEVEL, ROW, COLUMN) if coordinates.shape[slot] > 1]
    if not slots:
        raise ValueError(
            f"The data have no space axis with two points or more; the other dimensions are "
            f"{list(coordinates.replicates)}. Name the axes, as in axes={{'x': ..., 'y': ...}}."
        )
    # Levels in another unit cannot be added to horizontal distances, but may stand alone.
    horizontal = [slot for slot in slots if slot != LEVEL]
    if horizontal and not coordinates.levels_are_distances:
        return horizontal
    return slots


def _choose_bins(
    coordinates: Coordinates,
    slots: list[int],
    bins: ArrayLike | None,
    direction: Direction | None,
    with_time_lags: bool,
) -> GridBins | StationBins:
    """Return the user's `bins` of distance along the axes `slots`, or bins that suit the places."""
    edges = None if bins is None else _checked_edges(bins, coordinates.lag_unit(slots[-1]))
    if coordinates.stations is not None and COLUMN not in slots:
        raise ValueError("Levels at stations are paired by steps=, not by bins=.")
    coordinates.warn_of_assumptions()
    if coordinates.stations is not None:
        return StationBins(coordinates, edges, direction)
    if edges is None:
        edges = grid_bins.default_edges(coordinates, slots, with_time_lags)
    return GridBins(coordinates, slots, edges, direction)


def along_axis(
    data: xr.DataArray,
    observations: Observations,
    slot: int,
    steps: ArrayLike | None,
    *,
    robust: bool,
    progress: bool,
) -> xr.DataArray:
    """Return the variogram at the user's `steps` along one axis, or at default steps."""
    coordinates = observations.coordinates
    by_steps.check_axis(coordinates, slot)
    if steps is None:
        chosen = by_steps.spread(coordinates, slot, longest=coordinates.shape[slot] // 2)
    else:
        chosen = by_steps.checked(steps)
    lags = _of_steps("lag", coordinates, slot, chosen)
    _refuse_taken_names(lags, coordinates)
    pairing = by_steps.pairing(coordinates, slot, chosen, robust)
    sums = on_grid.sums(observations.values, pairing, _PROGRESS_LABEL if progress else None)
    return _labelled(sums, lags, data, observations, robust)


def in_bins(
    data: xr.DataArray,
    observations: Observations,
    slots: list[int],
    edges: ArrayLike | None,
    *,
    direction: Direction | None = None,
    time_steps: Ints | None = None,
    robust: bool,
    progress: bool,
) -> xr.DataArray:
    """Return the variogram by time lag and distance, or without `time_steps` by distance alone.

    Distances are measured along the axes `slots`. `edges` are the user's bins, if any.
    """
    coordinates = observations.coordinates
    unit = coordinates.lag_unit(slots[-1])
    bins = _choose_bins(coordinates, slots, edges, direction, with_time_lags=time_steps is not None)
    if time_steps is None:
        # A spatial variogram is the space-time one at the time lag 0, less the pairs at one place.
        time_steps = np.zeros(1, np.int64)
        kept: tuple[Any, ...] = np.s_[..., 0, 1:, :]
        lags = {name: values[1:] for name, values in _of_bins("lag", bins, unit).items()}
    else:
        kept = np.s_[..., :]
        lags = _of_steps("time_lag", coordinates, TIME, time_steps)
        lags |= _of_bins("distance", bins, unit)
    _refuse_taken_names(lags, coordinates)
    sums = bins.sums(observations.values, time_steps, robust, _PROGRESS_LABEL if progress else None)
    return _labelled(sums[kept], lags, data, observations, robust)


def _refuse_taken_names(lags: LagCoordinates, coordinates: Coordinates) -> None:
    """Refuse data with a dimension whose name the result needs, before any pair is summed."""
    for name in (*lags, "pairs"):
        if name in coordinates.replicates:
            raise ValueError(f"The result needs the name {name!r}. Rename that dimension.")


def _of_steps(dim: str, coordinates: Coordinates, slot: int, steps: Ints) -> LagCoordinates:
    """Return the coordinates of lags that count steps along an axis."""
    long_name = "time lag" if slot == TIME else f"distance along {coordinates.role(slot)}"
    attrs = _attrs(long_name, coordinates.lag_unit(slot))
    return {
        dim: xr.Variable(dim, coordinates.mean_lags(slot, steps), attrs),
        "steps": xr.Variable(dim, steps, _attrs("lag in grid steps", None)),
    }


def _of_bins(dim: str, bins: GridBins | StationBins, unit: str | None) -> LagCoordinates:
    """Return the coordinates of the class for pairs at one place, and of the bins after it."""

    def variable(of_bins: Floats, long_name: str) -> xr.Variable:
        return xr.Variable(dim, np.append(0.0, of_bins), _attrs(long_name, unit))

    return {
        dim: variable(bins.mean_distances, "distance"),
        "lower": variable(bins.edges[:-1], "lower edge of the bin"),
        "upper": variable(bins.edges[1:], "upper edge of the bin"),
    }


def _labelled(
    sums: Any, lags: LagCoordinates, data: xr.DataArray, observations: Observations, robust: bool
) -> xr.DataArray:
    """Return the variogram of these sums, on the data's replicates and then the lags."""
    replicates = observations.coordinates.replicates
    dims = [*replicates, *(name for name, variable in lags.items() if name in variable.dims)]
    coords: dict[Hashable, Any] = {
        name: variable
        for name, variable in data.coords.variables.items()
        if set(variable.dims) <= set(replicates)
    }
    coords.update(lags.items(), pairs=(dims, sums[..., COUNT].astype(np.int64)))
    unit = units.squared(observations.unit) if observations.unit else None
    attrs = _attrs("semivariance", unit) | {"estimator": "cressie" if robust else "matheron"}
    return xr.DataArray(estimators.semivariance(sums, robust), coords, dims, "semivariance", attrs)


def _attrs(long_name: str, unit: str | None) -> dict[str, str]:
    return {"long_name": long_name} | units_attribute(unit)
