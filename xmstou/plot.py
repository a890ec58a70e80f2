"""Pictures of models, variograms and calibration. They need matplotlib."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks, _plotting
from xmstou._types import Floats
from xmstou.model import RandomField, structure_of

__all__ = ["calibration", "model", "spacetime_variogram"]

# Enough lags for smooth contours. An odd number of distances includes zero, where the ridge is.
_DISTANCES = 61
_TIME_LAGS = 41
_DECAY_TIMES = np.geomspace(1e-2, 50, 40)  # of a typical jump; the fading is sought among these
_FADED = 0.1  # the lowest contour, beyond which a picture would be empty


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
    model = dataclasses.replace(model, footprint=None)
    axis = structure_of(model).axes[0]
    trial_lags, trial_distances = _trial_lags(model)
    if time_lag is None:
        time_lag = _where_faded(trial_lags, model.correlation(0.0, trial_lags))
    if distance is None:
        distance = _where_faded(trial_distances, model.correlation({axis: trial_distances}, 0.0))

    places = np.linspace(-1, 1, _DISTANCES) * _checks.positive("distance", distance)
    lags = np.linspace(0, _checks.positive("time_lag", time_lag), _TIME_LAGS)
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


def calibration(scores: xr.Dataset, *, ax: Any = None) -> Any:
    """Draw how often left-out values fell below each quantile of their predictions.

    Calibrated predictions follow the diagonal. A curve that is flatter in the middle means that
    the intervals are too narrow, and a steeper one that they are too wide. A value at an atom
    is spread over its range of probabilities (Czado, Gneiting and Held, 2009).

    Parameters
    ----------
    scores : xarray.Dataset
        A result of `xmstou.cross_validate`.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(scores, xr.Dataset) or "calibration" not in scores:
        raise ValueError("Pass the result of data.mstou.cross_validate(fit).")
    ax = _axes(ax)
    scores = scores[["calibration", "coverage"]].compute()
    ax.plot([0, 1], [0, 1], color="0.6", linestyle="--", label="perfect")
    covered = f"95% intervals cover {float(scores['coverage']):.1%}"
    ax.plot(scores["probability"], scores["calibration"], "o-", markersize=3, label=covered)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    ax.set(xlabel="predicted probability", ylabel="observed share")
    ax.legend(loc="upper left")
    return ax


def _axes(ax: Any) -> Any:
    if ax is None:
        _, ax = _plotting.pyplot().subplots(layout="constrained")
    return ax


def _trial_lags(model: RandomField) -> tuple[Floats, Floats]:
    """Time lags and distances, ascending, that span the scales of each part of a sum."""
    time_lags = []
    distances = []
    for part in model.components:
        structure = structure_of(part)
        ages = _DECAY_TIMES / structure.kernel.rate.typical
        time_lags.append(ages)
        distances.append(structure.metric.scales[0] * part.ambit.radius(ages) * 2)
    return np.sort(np.concatenate(time_lags)), np.sort(np.concatenate(distances))


def _where_faded(lags: Floats, correlations: Floats) -> float:
    still_visible = int((correlations > _FADED * correlations[0]).sum())
    return float(lags[min(still_visible, len(lags) - 1)])
