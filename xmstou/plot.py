"""Pictures of models and variograms. They need matplotlib."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks, _plotting
from xmstou.model import RandomField, structure_of

__all__ = ["model", "spacetime_variogram"]


def model(
    model: RandomField,
    *,
    distance: float | None = None,
    time_lag: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw a model's correlation over time lag and signed distance along its first axis.

    Parameters
    ----------
    model : MSTOU or CAR
        A footprint is left out, since it depends on a grid.
    distance, time_lag : float, optional
        The largest lags, in the model's units. By default, where the correlation is about 0.1.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Axes
    """
    ax = _axes(ax)
    model, axis = dataclasses.replace(model, footprint=None), model._axes[0]
    trials = np.geomspace(1e-2, 50, 40) / structure_of(model).kernel.rate.typical
    reaches = structure_of(model).metric.scales[0] * model.ambit.radius(trials) * 2
    if time_lag is None:
        time_lag = _where_faded(trials, model.correlation(0.0, trials))
    if distance is None:
        distance = _where_faded(reaches, model.correlation({axis: reaches}, 0.0))
    places = np.linspace(-1, 1, 61) * _checks.positive("distance", distance)
    lags = np.linspace(0, _checks.positive("time_lag", time_lag), 41)
    values = model.correlation({axis: places}, lags[:, None])
    filled = ax.contourf(places, lags, values, np.linspace(0, 1, 11), cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label="correlation")
    ax.set_xlabel(_plotting.label(f"distance along {axis}", model.space_unit))
    ax.set_ylabel(_plotting.label("time lag", model.time_unit))
    return ax


def spacetime_variogram(variogram: xr.DataArray, *, ax: Any = None) -> Any:
    """Draw an empirical space-time variogram.

    Parameters
    ----------
    variogram : xarray.DataArray
        A result of `xmstou.spacetime_variogram`.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(variogram, xr.DataArray) or {*variogram.dims} != {"time_lag", "distance"}:
        raise ValueError(
            "Pass data.mstou.spacetime_variogram(), with any other dimensions selected or averaged."
        )
    ax = _axes(ax)
    table = variogram.transpose("time_lag", "distance").sortby("time_lag")
    mesh = ax.pcolormesh(table["distance"], table["time_lag"], table.values, cmap="viridis", vmin=0)
    ax.figure.colorbar(mesh, ax=ax, label=_plotting.label("semivariance", table.attrs.get("units")))
    ax.set_xlabel(_plotting.label("distance", table["distance"].attrs.get("units")))
    ax.set_ylabel(_plotting.label("time lag", table["time_lag"].attrs.get("units")))
    return ax


def _axes(ax: Any) -> Any:
    return _plotting.pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _where_faded(lags: Any, correlations: Any) -> float:
    return float(lags[min(np.count_nonzero(correlations > 0.1 * correlations[0]), len(lags) - 1)])
