"""Draws the data beside one simulation: maps, series and the distribution."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from xmstou import _plotting
from xmstou.fitting.inference import bootstrap
from xmstou.fitting.result import glimpse
from xmstou.fitting.result.storage import Record
from xmstou.simulation.seeds import Seed

_LAYOUT = [
    ["observed map", "simulated map", "distribution"],
    ["series", "series", "series"],
    ["time", "time", "space"],
]
_LONGEST_SERIES = 1200  # steps that one panel can show


def panels(record: Record) -> dict[str, Any]:
    """Return a new figure's Axes by name."""
    layout, heights = _LAYOUT, [1.25, 0.7, 1.0]
    if record.model.valid_along == "time":
        layout, heights = [["series", "series"], ["time", "distribution"]], [0.8, 1.0]
    elif record.model.valid_along == "space":
        layout, heights = [["observed map", "simulated map"], ["space", "distribution"]], [1.2, 1.0]
    size = (11.5, 3.1 * sum(heights))
    options = {"figsize": size, "height_ratios": heights, "layout": "constrained"}
    return dict(_plotting.pyplot().subplot_mosaic(layout, **options)[1])


def draw(record: Record, seed: Seed, axes: dict[str, Any]) -> None:
    """Simulate where the data's sample lies, and draw both."""
    assert record.transform is not None
    assert record.glimpse is not None
    seen, grid = record.glimpse, record.observed.isel(replicate=0, missing_dims="ignore")
    picks = [slice(start, None, step) for start, step in seen["glimpse_picks"].values.tolist()]
    slots = {"z": 0, "y": 1, "lat": 1, "x": 2, "lon": 2, "station": 2}
    grid = grid.isel({dim: picks[slots[str(dim)]] for dim in grid.dims if dim != "time"})
    scaling = record.transform.as_fitted.part((slice(None), *picks))
    field = scaling.restore(bootstrap.drawn(grid, record.model, seed).values)
    both = {"observed": seen}
    both["simulated"] = glimpse.of_values(field, scaling, int(seen["glimpse_frame"]))
    label = _plotting.label(record.facts["name"] or "value", record.facts["unit"])
    if "observed map" in axes:
        _maps(record, grid, both, axes, label)
    for (name, own), colour in zip(both.items(), ("k", "C1"), strict=True):
        quantiles = own["glimpse_quantiles"].values
        scores = scipy.special.ndtri(glimpse.LEVELS)
        axes["distribution"].plot(scores, quantiles, color=colour, label=name)
        if "series" in axes:
            # Rain at one place is mostly zero, and says little.
            series = own["glimpse_mean" if record.transform.law.has_atoms else "glimpse_place"]
            shown = grid["time"].values[:_LONGEST_SERIES], series.values[:_LONGEST_SERIES]
            axes["series"].plot(*shown, color=colour, linewidth=0.8, label=name)
    axes["distribution"].set(xlabel="standard normal quantile", ylabel=label, title="distribution")
    axes["distribution"].legend(fontsize="small")
    if "series" in axes:
        title = "mean over all places" if record.transform.law.has_atoms else "at one place"
        since = _plotting.label("time since the start", record.model.time_unit)
        axes["series"].set(xlabel=since, ylabel=label, title=title)
        axes["series"].margins(x=0)
        axes["series"].legend(fontsize="small", ncols=2)


def _maps(
    record: Record,
    grid: xr.DataArray,
    both: dict[str, xr.Dataset],
    axes: dict[str, Any],
    label: str,
) -> None:
    from matplotlib.colors import PowerNorm

    maps = {name: own["glimpse_map"].values for name, own in both.items()}
    low, high = np.nanquantile(list(maps.values()), [0.002, 0.998])
    skewed = np.nanmedian(maps["observed"]) - low < 0.15 * (high - low)
    norm, colours = PowerNorm(0.5 if skewed else 1.0, low, high), "YlGnBu" if skewed else "viridis"
    names = [name for name in ("lon", "x", "lat", "y") if name in grid.coords]
    if {"lon", "lat"} <= {*names}:
        names = ["lon", "lat"]
    for name, values in maps.items():
        ax = axes[f"{name} map"]
        if len(names) < 2 or (min(values.shape) == 1 and "station" not in grid.dims):
            ax.plot(values.ravel(), color="k" if name == "observed" else "C1")
            ax.set(title=name, xlabel="grid steps", ylabel=label, ylim=(low, high))
            continue
        east, north = (grid[n].values for n in names)
        if "station" in grid.dims:
            drawn = ax.scatter(east, north, 40, values[0], norm=norm, cmap=colours, edgecolor="0.4")
        else:
            drawn = ax.pcolormesh(east, north, values, norm=norm, cmap=colours)
        labels = (_plotting.label(n, grid[n].attrs.get("units")) for n in names)
        ax.set(title=name, **dict(zip(("xlabel", "ylabel"), labels, strict=True)))
        ax.set_aspect(1 / np.cos(np.radians(np.nanmean(north))) if names[0] == "lon" else 1)
        ax.locator_params(nbins=4)
        if name == "simulated":
            ax.figure.colorbar(drawn, ax=ax, label=label, extend="both", shrink=0.8)
