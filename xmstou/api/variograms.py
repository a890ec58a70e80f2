"""The checks and the labels that the variograms and the autocorrelation share."""

from collections.abc import Hashable
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmstou import _checks
from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, TIME, Coordinates, Observations
from xmstou.coordinates.labelling import units_attribute
from xmstou.model import units
from xmstou.model.lags import as_numbers
from xmstou.variograms import empirical
from xmstou.variograms import steps as by_steps
from xmstou.variograms.estimators import Variogram

Estimator: TypeAlias = Literal["matheron", "cressie"]


class LagLabel(NamedTuple):
    """A coordinate along a dimension of lags, in the form that xarray takes."""

    dim: str
    values: Array
    attrs: dict[str, str]


LagLabels: TypeAlias = dict[str, LagLabel]


# Arguments


def is_robust(estimator: str) -> bool:
    """Tell whether an estimator's name is that of Cressie and Hawkins. Refuse an unknown one."""
    _checks.one_of("estimator", estimator, get_args(Estimator))
    return estimator == "cressie"


def progress_label(progress: bool) -> str | None:
    """Return the text beside the progress bar, or None for no bar."""
    return "Pairing" if progress else None


def checked_edges(bins: Any, unit: str | None) -> Floats | None:
    """Return the edges of bins as plain numbers in `unit`, or refuse them. None stays None."""
    if bins is None:
        return None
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


def refuse_taken_names(lags: LagLabels, coordinates: Coordinates) -> None:
    """Refuse data with a dimension whose name the result needs, before any pair is summed."""
    for name in (*lags, "pairs"):
        if name in coordinates.replicates:
            raise ValueError(f"The result needs the name {name!r}. Rename that dimension.")


def along_axis(
    observations: Observations, slot: int, steps: ArrayLike | None, *, robust: bool, progress: bool
) -> tuple[Variogram, LagLabels]:
    """Check the steps along one axis, or choose some. Return the variogram there, and its lags."""
    coordinates = observations.coordinates
    empirical.check_axis(coordinates, slot)
    if steps is None:
        chosen = by_steps.spread(coordinates, slot, longest=coordinates.shape[slot] // 2)
    else:
        chosen = by_steps.checked(steps)
    lags = step_labels("lag", coordinates, slot, chosen)
    refuse_taken_names(lags, coordinates)
    label = progress_label(progress)
    variogram = empirical.by_steps(
        observations.values, coordinates, slot, chosen, robust=robust, label=label
    )
    return variogram, lags


# Results


def step_labels(dim: str, coordinates: Coordinates, slot: int, steps: Ints) -> LagLabels:
    """Return the labels of lags that count steps along an axis."""
    long_name = "time lag" if slot == TIME else f"distance along {coordinates.role(slot)}"
    attrs = _attrs(long_name, coordinates.lag_unit(slot))
    return {
        dim: LagLabel(dim, coordinates.mean_lags(slot, steps), attrs),
        "steps": LagLabel(dim, steps, _attrs("lag in grid steps", None)),
    }


def bin_labels(
    dim: str, bins: empirical.Bins, unit: str | None, with_same_place: bool = False
) -> LagLabels:
    """Return the labels of bins. `with_same_place`, one from zero to zero comes before them."""
    distances = bins.mean_distances
    lower = bins.edges[:-1]
    upper = bins.edges[1:]
    if with_same_place:
        distances = np.append(0.0, distances)
        lower = np.append(0.0, lower)
        upper = np.append(0.0, upper)
    return {
        dim: LagLabel(dim, distances, _attrs("distance", unit)),
        "lower": LagLabel(dim, lower, _attrs("lower edge of the bin", unit)),
        "upper": LagLabel(dim, upper, _attrs("upper edge of the bin", unit)),
    }


def result_labels(
    variogram: Variogram, lags: LagLabels, data: xr.DataArray, coordinates: Coordinates
) -> tuple[list[Hashable], dict[Hashable, Any]]:
    """Return a result's dimensions and coordinates: the data's replicates, and then the lags."""
    lag_dims = [name for name, label in lags.items() if name == label.dim]
    dims = [*coordinates.replicates, *lag_dims]
    replicates = set(coordinates.replicates)
    coords: dict[Hashable, Any] = {
        name: variable
        for name, variable in data.coords.variables.items()
        if replicates.issuperset(variable.dims)
    }
    coords.update(lags.items())
    coords["pairs"] = (dims, variogram.pairs)
    return dims, coords


def labelled_semivariance(
    variogram: Variogram,
    lags: LagLabels,
    data: xr.DataArray,
    observations: Observations,
    estimator: Estimator,
) -> xr.DataArray:
    """Return a variogram as users get it."""
    dims, coords = result_labels(variogram, lags, data, observations.coordinates)
    unit = units.squared(observations.unit) if observations.unit else None
    attrs = _attrs("semivariance", unit) | {"estimator": estimator}
    return xr.DataArray(
        variogram.semivariance, coords=coords, dims=dims, name="semivariance", attrs=attrs
    )


def _attrs(long_name: str, unit: str | None) -> dict[str, str]:
    return {"long_name": long_name} | units_attribute(unit)
