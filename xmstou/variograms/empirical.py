"""Empirical variograms by steps along an axis, by distance, and by time lag and distance.

Values lie on (replicates..., time, z, y, x), with NaN where they are missing. A result is lazy if
they are. `robust` picks the estimator of Cressie and Hawkins in the place of Matheron's, and a
`label` shows progress if work in memory takes long.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

from xmstou._types import Floats, Ints
from xmstou.coordinates import COLUMN, ROW, Coordinates
from xmstou.variograms import estimators, grid_bins, on_grid, station_bins, steps
from xmstou.variograms.bins import Direction
from xmstou.variograms.estimators import Variogram

Bins: TypeAlias = grid_bins.GridBins | station_bins.StationBins


def choose_bins(
    coordinates: Coordinates,
    slots: Sequence[int],
    edges: Floats | None,
    direction: Direction | None = None,
    with_time_lags: bool = False,
) -> Bins:
    """Return classes of distance along the axes `slots`. Without `edges`, they suit the places.

    This is the one place that chooses between shifts of a grid and pairs of stations.
    """
    if coordinates.stations is None:
        return grid_bins.choose(coordinates, slots, edges, direction, with_time_lags)
    if COLUMN not in slots:
        raise ValueError("Levels at stations are paired by steps=, not by bins=.")
    return station_bins.choose(coordinates, coordinates.stations, edges, direction)


def check_axis(coordinates: Coordinates, slot: int) -> None:
    """Refuse an axis that has no steps, and warn if its lags rest on assumptions."""
    at_stations = coordinates.stations is not None
    is_horizontal = slot in (ROW, COLUMN)
    if at_stations and is_horizontal:
        raise ValueError(
            "Stations have no steps in space. Use spatial_variogram, with bins= or direction=."
        )
    # Positions matter even to lags in time at stations, since those without one are left out.
    if at_stations or is_horizontal:
        coordinates.warn_of_assumptions()


def by_steps(
    values: Any, coordinates: Coordinates, slot: int, lags: Ints, *, robust: bool, label: str | None
) -> Variogram:
    """Return the variogram on (replicates..., lag), for `lags` that count steps along one axis."""
    pairing = steps.pairing(coordinates, slot, lags, robust)
    return estimators.from_sums(on_grid.sums(values, pairing, label), robust)


def by_distance(values: Any, bins: Bins, *, robust: bool, label: str | None) -> Variogram:
    """Return the variogram on (replicates..., bin), from pairs at one time."""
    return estimators.from_sums(bins.sums_in_space(values, robust, label), robust)


def by_time_and_distance(
    values: Any, bins: Bins, time_steps: Ints, *, robust: bool, label: str | None
) -> Variogram:
    """Return the variogram on (replicates..., time step, class).

    The first class holds the pairs at one place, and the bins follow.
    """
    return estimators.from_sums(bins.sums_in_space_time(values, time_steps, robust, label), robust)
