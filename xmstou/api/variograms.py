"""The labelled variograms that users ask for."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmstou import _checks
from xmstou._types import Floats, Ints
from xmstou.coordinates import Coordinates, Observations, Overrides, read
from xmstou.coordinates.cf.values import undeclared_fills
from xmstou.model import units
from xmstou.variograms import bins as by_bins
from xmstou.variograms import pairs, station_bins
from xmstou.variograms import steps as by_steps
from xmstou.variograms.between_stations import StationPairing
from xmstou.variograms.pairing import Pairing

Estimator: TypeAlias = Literal["matheron", "cressie"]
LagCoords: TypeAlias = dict[str, tuple[str, Any, dict[str, str]]]

_HUGE = 1e14  # a semivariance above this is worth a look at the data's extremes


def temporal_variogram(
    data: xr.DataArray,
    *,
    steps: ArrayLike | None = None,
    estimator: Estimator = "matheron",
    time_unit: str | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Return the semivariance between times, pooled over space.

    Parameters
    ----------
    data : xarray.DataArray
        A grid or stations. Pairs with a NaN are skipped. If it is chunked, the result is lazy.
    steps : array_like of int, optional
        Lags in grid steps. By default up to 32 of them, reaching over half the record.
    estimator : {"matheron", "cressie"}, optional
        Half the mean squared difference, or the robust estimator of Cressie and Hawkins.
    time_unit : str, optional
        The unit of the lags. By default the axis's own, or for dates one that suits the step.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.DataArray
        In the data's units squared, on ``lag`` and any dimensions that are neither time nor
        space. ``pairs`` counts each unordered pair once; without any, the value is NaN. On an
        uneven axis, ``lag`` is the mean separation.

    Examples
    --------
    >>> ramp = xr.DataArray([0.0, 1, 2, 3], coords={"time": [0, 6, 12, 18]})
    >>> variogram = ramp.mstou.temporal_variogram(steps=[1, 2])
    >>> variogram.values, variogram.lag.values, variogram.pairs.values
    (array([0.5, 2. ]), array([ 6., 12.]), array([3, 2]))
    """
    observations = Observations.of(data, read(data, axes), time_unit)
    coordinates = observations.coordinates
    return _along(data, observations, coordinates.slot("time"), steps, estimator, progress)


def spatial_variogram(
    data: xr.DataArray,
    *,
    along: Hashable | None = None,
    steps: ArrayLike | None = None,
    bins: ArrayLike | None = None,
    direction: float | Mapping[str, float] | None = None,
    tolerance: float = 22.5,
    estimator: Estimator = "matheron",
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Return the semivariance between places, pooled over time.

    Parameters
    ----------
    data : xarray.DataArray
        A grid or stations. Pairs with a NaN are skipped. If it is chunked, the result is lazy.
    along : str, optional
        Pair points along this axis alone, by its name or role. By default pairs point in all
        directions, with the vertical only if it has the horizontal's unit.
    steps : array_like of int, optional
        Lags in grid steps along that axis.
    bins : array_like, optional
        Edges of distance classes, open on the left and closed on the right, in the coordinates'
        unit; on the globe in great-circle km. By default they are one grid step wide; for
        stations, 15 of them reach a third of the network's diagonal.
    direction : float or mapping, optional
        Keep only pairs in this direction or its opposite: degrees from x (east) towards y
        (north), or a vector such as ``{"x": 1, "z": 1}``.
    tolerance : float, optional
        Degrees by which a pair may differ from `direction`.
    estimator : {"matheron", "cressie"}, optional
        Half the mean squared difference, or the robust estimator of Cressie and Hawkins.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.DataArray
        In the data's units squared, on ``lag`` and any dimensions that are neither time nor
        space. ``lag`` is the mean distance of a class's pairs on the full grid, ``lower`` and
        ``upper`` are a bin's edges, and ``pairs`` counts each unordered pair once.

    Examples
    --------
    >>> rain = xm.tutorial.open_dataset("radolan_rain")["rain"]
    >>> rain.mstou.spatial_variogram(along="x", steps=[1, 2]).lag.values
    array([4., 8.])
    """
    observations = Observations.of(data, read(data, axes))
    coordinates = observations.coordinates
    slots = _space_slots(coordinates) if along is None else [coordinates.slot(along)]
    if slots == [0]:
        raise ValueError(f"{along!r} is the time axis. Use temporal_variogram for that.")
    binned = bins is not None or direction is not None
    if steps is not None and (binned or len(slots) > 1):
        raise ValueError(
            "steps count along one axis: give along= and steps=, or else bins= and direction=."
        )
    if not binned and (along is not None or steps is not None):
        return _along(data, observations, slots[0], steps, estimator, progress)
    if coordinates.shape[slots[0]] == 1:
        raise ValueError(f"The axis {along!r} has one value, so no pairs lie along it.")
    classes = _bins(coordinates, slots, bins, direction, tolerance)
    coords = _bin_coordinates("lag", classes.lags, classes.edges, coordinates.lag_unit(slots[-1]))
    return _variogram(data, observations, classes.pairing(_is_robust(estimator)), coords, progress)


def spacetime_variogram(
    data: xr.DataArray,
    *,
    steps: ArrayLike | None = None,
    bins: ArrayLike | None = None,
    estimator: Estimator = "matheron",
    time_unit: str | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Return the semivariance by time lag and distance.

    Parameters
    ----------
    data : xarray.DataArray
        A grid or stations. Pairs with a NaN are skipped. If it is chunked, the result is lazy.
    steps : array_like of int, optional
        Time lags in grid steps. By default 0 to 8.
    bins : array_like, optional
        Edges of distance classes, open on the left and closed on the right, in the coordinates'
        unit; on the globe in great-circle km. By default they suit the grid or the network.
    estimator : {"matheron", "cressie"}, optional
        Half the mean squared difference, or the robust estimator of Cressie and Hawkins.
    time_unit : str, optional
        The unit of the time lags. By default the axis's own, or for dates one that suits the step.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.DataArray
        On ``time_lag`` and ``distance``. The first distance is zero and holds the temporal
        variogram; the bins follow. Where both lags are zero it is NaN, unless two stations
        share a place.
    """
    observations = Observations.of(data, read(data, axes), time_unit)
    coordinates = observations.coordinates
    longest = min(8, max(1, coordinates.shape[coordinates.slot("time")] // 2))
    time_steps = np.arange(longest + 1) if steps is None else by_steps.checked(steps)
    slots = _space_slots(coordinates)
    classes = _bins(coordinates, slots, bins, shrink=2)
    coords = _step_coordinates("time_lag", coordinates, 0, time_steps)
    unit = coordinates.lag_unit(slots[-1])
    by_distance = _bin_coordinates("distance", classes.lags, classes.edges, unit)
    coords |= {k: (dim, np.append(0.0, v), attrs) for k, (dim, v, attrs) in by_distance.items()}
    pairing = classes.pairing(_is_robust(estimator), time_steps)
    return _variogram(data, observations, pairing, coords, progress)


def autocorrelation(
    data: xr.DataArray,
    *,
    along: Hashable = "time",
    steps: ArrayLike | None = None,
    time_unit: str | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Return the empirical autocorrelation: one less the semivariance over the variance.

    The variance is taken over all of time and space. Under long memory it falls short of the
    model's, and so the autocorrelation does too.

    Parameters
    ----------
    data : xarray.DataArray
        A grid or stations. Pairs with a NaN are skipped. If it is chunked, the result is lazy.
    along : str, optional
        The axis, by its name or role.
    steps : array_like of int, optional
        Lags in grid steps. By default up to 32 of them.
    time_unit : str, optional
        The unit of the time lags. By default the axis's own, or for dates one that suits the step.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.DataArray
        Without units, on ``lag`` and any dimensions that are neither time nor space.
    """
    observations = Observations.of(data, read(data, axes), time_unit)
    coordinates = observations.coordinates
    variogram = _along(data, observations, coordinates.slot(along), steps, "matheron", progress)
    values = xr.Variable(
        [*coordinates.replicates, *(f"<{i}>" for i in range(4))], observations.values
    )
    variance = values.astype(np.float64, copy=False).var(values.dims[-4:])
    result: xr.DataArray = 1 - variogram / variance.where(variance > 0)
    result.attrs = {"long_name": "autocorrelation", "units": "1"}
    return result.rename("autocorrelation")


def _space_slots(coordinates: Coordinates) -> list[int]:
    slots = [slot for slot in (1, 2, 3) if coordinates.shape[slot] > 1]
    if not slots:
        raise ValueError(
            f"The data have no space axis with two points or more; the other dimensions are "
            f"{list(coordinates.replicates)}. Name the axes, as in axes={{'x': ..., 'y': ...}}."
        )
    return (
        slots if coordinates.levels_are_distances or slots == [1] else [s for s in slots if s > 1]
    )


def _bins(
    coordinates: Coordinates,
    slots: list[int],
    edges: ArrayLike | None,
    direction: float | Mapping[str, float] | None = None,
    tolerance: float = 90.0,
    shrink: int = 1,
) -> by_bins.Bins | station_bins.StationBins:
    if coordinates.stations is not None and 3 in slots:
        return station_bins.choose(coordinates, edges, direction, tolerance)
    if coordinates.stations is not None:
        raise ValueError("Levels at stations are paired by steps=, not by bins=.")
    return by_bins.choose(coordinates, slots, edges, direction, tolerance, shrink)


def _is_robust(estimator: str) -> bool:
    _checks.one_of("estimator", estimator, ("matheron", "cressie"))
    return estimator == "cressie"


def _along(
    data: xr.DataArray,
    observations: Observations,
    slot: int,
    steps: ArrayLike | None,
    estimator: str,
    progress: bool,
) -> xr.DataArray:
    coordinates = observations.coordinates
    if slot >= 2 and coordinates.stations is not None:
        raise ValueError(
            "Stations have no steps in space. Use spatial_variogram, with bins= or direction=."
        )
    if slot >= 2 or coordinates.stations is not None:
        coordinates.warn_of_assumptions()
    half = coordinates.shape[slot] // 2
    chosen = by_steps.spread(coordinates, slot, half) if steps is None else by_steps.checked(steps)
    pairing = by_steps.pairing(coordinates, slot, chosen, _is_robust(estimator))
    return _variogram(
        data, observations, pairing, _step_coordinates("lag", coordinates, slot, chosen), progress
    )


def _described(long_name: str, unit: str | None) -> dict[str, str]:
    return {"long_name": long_name} | ({"units": unit} if unit else {})


def _step_coordinates(dim: str, coordinates: Coordinates, slot: int, steps: Ints) -> LagCoords:
    name = "time lag" if slot == 0 else f"distance along {coordinates.role(slot)}"
    return {
        dim: (
            dim,
            coordinates.mean_lags(slot, steps),
            _described(name, coordinates.lag_unit(slot)),
        ),
        "steps": (dim, steps, _described("lag in grid steps", None)),
    }


def _bin_coordinates(dim: str, lags: Floats, edges: Floats, unit: str | None) -> LagCoords:
    return {
        dim: (dim, lags, _described("distance", unit)),
        "lower": (dim, edges[:-1], _described("lower edge of the bin", unit)),
        "upper": (dim, edges[1:], _described("upper edge of the bin", unit)),
    }


def _variogram(
    data: xr.DataArray,
    observations: Observations,
    pairing: Pairing | StationPairing,
    coords: LagCoords,
    progress: bool,
) -> xr.DataArray:
    coordinates = observations.coordinates
    sizes = {dim: len(values) for dim, values, _ in coords.values()}
    if clash := {*coords, "pairs"} & {*coordinates.replicates}:
        raise ValueError(f"The result needs the name {clash.pop()!r}. Rename that dimension.")
    label = "Pairing" if progress else None
    if isinstance(pairing, StationPairing):
        totals = pairing.sums(observations.values, label).reshape(
            *observations.values.shape[:-4], -1, 2
        )
    elif hasattr(observations.values, "dask"):
        from xmstou.variograms import graph

        totals = graph.lazy_sums(graph.merge_small_chunks(observations.values), pairing)
    else:
        totals = pairs.sums(observations.values, pairing, label)
    total, count = (totals[..., i].reshape(*totals.shape[:-2], *sizes.values()) for i in (0, 1))
    n = np.where(count > 0, count, np.nan)
    values = total / n / 2
    if pairing.robust:
        values = (total / n) ** 4 / (0.457 + 0.494 / n + 0.045 / n**2) / 2
    if isinstance(values, np.ndarray) and (values > _HUGE).any():
        extremes = (float(reduce(observations.values)) for reduce in (np.nanmin, np.nanmax))
        for message in undeclared_fills(next(extremes), next(extremes)):
            _checks.warn(message)
    dims = [*coordinates.replicates, *sizes]
    kept = {
        k: v for k, v in data.coords.variables.items() if {*v.dims} <= {*coordinates.replicates}
    }
    labels = {**kept, **coords, "pairs": (dims, count.astype(np.int64))}
    attrs = _described(
        "semivariance", units.squared(observations.unit) if observations.unit else None
    )
    attrs["estimator"] = "cressie" if pairing.robust else "matheron"
    return xr.DataArray(values, labels, dims, "semivariance", attrs)
