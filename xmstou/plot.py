"""Pictures of models, variograms, calibration and checks. They need matplotlib."""

import dataclasses
import math
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks, _plotting
from xmstou._types import Floats
from xmstou.model import RandomField, leading_field_of
from xmstou.prediction.tolerances import OF_PAIRS

__all__ = ["calibration", "check", "model", "spacetime_variogram"]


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
    axis = leading_field_of(model).axes[0]
    trial_lags, trial_distances = _trial_lags(model)
    if time_lag is None:
        time_lag = _where_faded(trial_lags, model.correlation(0.0, trial_lags))
    if distance is None:
        distance = _where_faded(trial_distances, model.correlation({axis: trial_distances}, 0.0))

    # Enough lags for smooth contours. An odd number of distances includes zero, where the ridge is.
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
        A result of `xmstou.spacetime_variogram`, or one variable of its result for a Dataset.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Axes
    """
    if isinstance(variogram, xr.Dataset):
        raise ValueError(f"Pass one variogram, as in result[name]; it has {list(variogram)}.")
    if not isinstance(variogram, xr.DataArray) or {*variogram.dims} != {"time_lag", "distance"}:
        raise ValueError(
            "Pass data.mstou.spacetime_variogram(), with any other dimensions selected or averaged."
        )
    ax = _axes(ax)
    table = variogram.transpose("time_lag", "distance").sortby("time_lag")
    values = table.values
    lowest = np.nanmin(values, initial=0)  # a cross-variogram may be negative
    mesh = ax.pcolormesh(table["distance"], table["time_lag"], values, cmap="viridis", vmin=lowest)
    quantity = table.attrs.get("long_name", "semivariance")
    ax.figure.colorbar(mesh, ax=ax, label=_plotting.label(quantity, table.attrs.get("units")))
    ax.set_xlabel(_plotting.label("distance", table["distance"].attrs.get("units")))
    ax.set_ylabel(_plotting.label("time lag", table["time_lag"].attrs.get("units")))
    return ax


def calibration(scores: xr.Dataset | xr.DataTree, *, ax: Any = None) -> Any:
    """Draw how often left-out values fell below each quantile of their predictions.

    Calibrated predictions follow the diagonal. A curve that is flatter in the middle means that
    the intervals are too narrow, and a steeper one that they are too wide. A value at an atom,
    such as zero rain, is spread over its range of probabilities (Czado, Gneiting and Held, 2009).

    Parameters
    ----------
    scores : xarray.Dataset
        A result of `xmstou.cross_validate`, or one variable's node of its result for a Dataset.
    ax : matplotlib Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib Axes
    """
    if isinstance(scores, xr.DataTree):
        if scores.children:
            raise ValueError(f"Pass one variable's scores, as in scores[{next(iter(scores))!r}].")
        scores = scores.to_dataset()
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


def check(report: xr.Dataset) -> Any:
    """Draw how far the data are from the ensemble in each statistic, and map the worst failures.

    Parameters
    ----------
    report : xarray.Dataset
        A result of `xmstou.check`.

    Returns
    -------
    matplotlib Figure
        The left panel compares the data's gap with the gaps of chance, for every statistic. To its
        right, up to three failed statistics each get a map of their worst season, and a box plot of
        the places in each season. A joint fit gets a panel of gaps for each variable, and one for
        the pairs.
    """
    if not isinstance(report, xr.Dataset) or "difference" not in report:
        raise ValueError("Pass the result of data.mstou.check(fit).")
    lowest, highest = (
        extreme(["season", "place"])
        for extreme in (report["difference"].min, report["difference"].max)
    )
    failed = report.isel(statistic=(~report["passed"] & (lowest < highest)).values)
    # The figure has room for the maps of three statistics.
    worst = failed.sortby(failed["median"] - failed["observed"])["statistic"].values[:3]
    panels = _panels(report)
    columns = math.ceil(math.sqrt(len(panels)))
    lines = math.ceil(len(panels) / columns)
    size = (6 * columns + (7 if len(worst) else 0), 5 * lines + 1)
    figure = _plotting.pyplot().figure(figsize=size, layout="constrained")
    # A column of gaps is wider than one of maps, since it holds the labels too.
    widths = [1.7 * columns, 1, 1] if len(worst) else [1]
    grid = figure.add_gridspec(max(len(worst), 1), len(widths), width_ratios=widths)
    cells = grid[:, 0].subgridspec(lines, columns)
    for number, (title, part) in enumerate(panels.items()):
        _draw_gaps(figure.add_subplot(cells[number], title=title), part)
    figure.axes[-1].legend()
    for row, name in enumerate(worst):
        differences = report["difference"].sel(statistic=name)
        if not (differences.max("season") > differences.min("season")).any():
            differences = differences.max("season").expand_dims(season=["all seasons"])
        _draw_map(figure.add_subplot(grid[row, 1]), differences)
        _draw_seasons(figure.add_subplot(grid[row, 2]), differences)
    return figure


def _panels(report: xr.Dataset) -> dict[str, xr.Dataset]:
    """The rows of each variable and those of all pairs, by the title of their panel."""
    if "variable" not in report.coords:
        return {"": report}
    names = np.array([label.rpartition(": ")[2] for label in report["statistic"].values])
    is_of_pair = np.isin(names, list(OF_PAIRS))
    titles = np.where(is_of_pair, "pairs of variables", report["variable"])
    labelled = report.assign_coords(statistic=np.where(is_of_pair, report["statistic"], names))
    return {title: labelled.isel(statistic=titles == title) for title in dict.fromkeys(titles)}


def _draw_gaps(ax: Any, report: xr.Dataset) -> None:
    rows = np.arange(report.sizes["statistic"])
    passed = report["passed"].values
    ax.hlines(rows, report["lower"], report["upper"], color="0.8", linewidth=8, label="by chance")
    ax.plot(report["observed"][passed], rows[passed], "o", color="C0", label="data, passed")
    ax.plot(report["observed"][~passed], rows[~passed], "X", color="C3", ms=9, label="data, failed")
    ax.axvline(1, color="0.5", linestyle="--")
    ax.set_yticks(rows, report["statistic"].values)
    ax.set(xlabel="gap to the ensemble; 1 is large enough to matter", xlim=(0, None))
    ax.invert_yaxis()


def _draw_map(ax: Any, differences: xr.DataArray) -> None:
    worst = differences.isel(season=int((differences**2).fillna(0).sum("place").argmax("season")))
    east, north = (worst[name] for name in (("lon", "lat") if "lon" in worst.coords else "xy"))
    size = np.clip(20_000 / worst.size, 8, 60)  # so that the markers about fill the panel
    # A difference of 1 is large enough to matter, and the colours reach three times as far.
    dots = ax.scatter(east, north, size, worst, cmap="coolwarm", linewidths=0, vmin=-3, vmax=3)
    ax.figure.colorbar(dots, ax=ax, label="data less ensemble", extend="both")
    title = f"{worst['statistic'].item()}, {worst['season'].item()}"
    ax.set(title=title, xlabel=east.name, ylabel=north.name)


def _draw_seasons(ax: Any, differences: xr.DataArray) -> None:
    by_season = [values[~np.isnan(values)] for values in differences.values]
    ax.axhspan(-1, 1, color="0.9")
    ax.boxplot(by_season, tick_labels=differences["season"].values, showfliers=False)


def _axes(ax: Any) -> Any:
    if ax is None:
        _, ax = _plotting.pyplot().subplots(layout="constrained")
    return ax


def _trial_lags(model: RandomField) -> tuple[Floats, Floats]:
    """Time lags and distances, ascending, that span the scales of each part of a sum."""
    time_lags = []
    distances = []
    for part in model.components:
        leader = leading_field_of(part)
        # From a hundredth of a typical jump's decay time to fifty of them.
        ages = np.geomspace(1e-2, 50, 40) / leader.kernel.rate.typical
        time_lags.append(ages)
        distances.append(leader.metric.scales[0] * part.ambit.radius(ages) * 2)
    return np.sort(np.concatenate(time_lags)), np.sort(np.concatenate(distances))


def _where_faded(lags: Floats, correlations: Floats) -> float:
    # The lowest contour is at a tenth, and beyond it the picture would be empty.
    still_visible = int((correlations > 0.1 * correlations[0]).sum())
    return float(lags[min(still_visible, len(lags) - 1)])
