"""Draws the data beside one simulation: maps, series and the distribution; and any patterns."""

from typing import Any

import numpy as np
import scipy
import xarray as xr

from xmstou import _plotting
from xmstou._types import Floats
from xmstou.coordinates import regional
from xmstou.fitting.inference import bootstrap
from xmstou.fitting.result import numbers, patterns
from xmstou.fitting.result.excerpt import LEVELS, DataExcerpt
from xmstou.fitting.result.record import Record
from xmstou.patterns import Patterns

Excerpts = dict[str, DataExcerpt]  # the observed one, and the simulated one

# The rows of panels and their relative heights, for each value of a model's `valid_along`.
_LAYOUTS = {
    None: [
        (["observed map", "simulated map", "distribution"], 1.25),
        (["series", "series", "series"], 0.7),
        (["time", "time", "space"], 1.0),
    ],
    "time": [(["series", "series"], 0.8), (["time", "distribution"], 1.0)],
    "space": [(["observed map", "simulated map"], 1.2), (["space", "distribution"], 1.0)],
}
_PATTERNS = ("pattern 1", "pattern 2", "pattern 3")
_COLOURS = {"observed": "k", "simulated": "C1"}
_LONGEST_SERIES = 1200  # steps that one panel can show


def panels(record: Record) -> dict[str, Any]:
    """Return a new figure's Axes by name."""
    rows = list(_LAYOUTS[record.model.valid_along])
    if record.model.valid_along is None and record.options.patterns:
        names = [name if n < record.options.patterns else "." for n, name in enumerate(_PATTERNS)]
        rows.insert(-1, (names, 1.0))
    elif record.options.patterns:
        rows.insert(-1, (["amplitude", "amplitude"], 0.7))
    mosaic, heights = zip(*rows, strict=True)
    # In inches: a notebook's page, and rows in which three panels are about 4:3.
    size = 11.5, 3.1 * sum(heights)
    _, axes = _plotting.pyplot().subplot_mosaic(
        mosaic, figsize=size, height_ratios=heights, layout="constrained"
    )
    return dict(axes)


def draw(record: Record, seed: int, axes: dict[str, Any]) -> None:
    """Simulate at the places of the data's excerpt, and draw the data beside that simulation."""
    assert record.process.transform is not None
    observed = record.excerpt
    assert observed is not None
    grid = bootstrap.sampled_grid(record.observed, observed.picks)
    scaling = record.process.transform.as_fitted.part((slice(None), *observed.picks))
    field = bootstrap.drawn(grid, bootstrap.coordinates_of(grid), record.model, seed).values
    has_values = ~np.isnan(field).all(axis=(1, 2, 3), keepdims=True)
    if large_scale := record.process.patterns:
        field = patterns.added(field, large_scale, observed.picks, seed)
        _draw_patterns(axes, record, large_scale, grid, observed.picks)
    # A constant place has no anomalies, so the simulation lacks it. Zero gives it its constant.
    is_constant = scaling.scale.intercepts == 0
    values = scaling.restore(np.where(is_constant & has_values, 0.0, field))
    simulated = DataExcerpt.from_values(values, observed.picks, scaling, observed.frame)

    excerpts = {"observed": observed, "simulated": simulated}
    label = _plotting.label(record.facts.name or "value", record.process.unit)
    _draw_distributions(axes["distribution"], excerpts, label)
    if "observed map" in axes:
        _draw_maps(axes, excerpts, grid, record.model.origin, label)
    if "series" in axes:
        _draw_series(axes["series"], excerpts, record, label)


def _draw_distributions(ax: Any, excerpts: Excerpts, label: str) -> None:
    scores = scipy.special.ndtri(LEVELS)
    for name, excerpt in excerpts.items():
        ax.plot(scores, excerpt.quantiles, color=_COLOURS[name], label=name)
    ax.set(xlabel="standard normal quantile", ylabel=label, title="distribution")
    ax.legend(fontsize="small")


def _draw_series(ax: Any, excerpts: Excerpts, record: Record, label: str) -> None:
    of_area = record.process.has_atoms  # rain at one place is mostly zero, and says little
    times = record.observed["time"].values[:_LONGEST_SERIES]
    for name, excerpt in excerpts.items():
        series = excerpt.area_mean if of_area else excerpt.at_one_place
        ax.plot(times, series[:_LONGEST_SERIES], color=_COLOURS[name], linewidth=0.8, label=name)
    ax.set(
        xlabel=_plotting.label("time since the start", record.model.time_unit),
        ylabel=label,
        title="mean over all places" if of_area else "at one place",
    )
    ax.margins(x=0)
    ax.legend(fontsize="small", ncols=2)


def _draw_maps(
    axes: dict[str, Any],
    excerpts: Excerpts,
    grid: xr.DataArray,
    origin: regional.Origin | None,
    label: str,
) -> None:
    from matplotlib.colors import PowerNorm

    # The colours span these quantiles, so that a few extremes do not wash a map out.
    low, high = np.nanquantile([excerpt.map for excerpt in excerpts.values()], (0.002, 0.998))
    # If the median lies low in that range, the colours follow a square root.
    is_skewed = np.nanmedian(excerpts["observed"].map) - low < 0.15 * (high - low)
    colours = {
        "norm": PowerNorm(0.5 if is_skewed else 1.0, low, high),
        "cmap": "YlGnBu" if is_skewed else "viridis",
    }
    for name, excerpt in excerpts.items():
        ax = axes[f"{name} map"]
        artist = _draw_map(ax, excerpt.map, grid, origin, label, colours, _COLOURS[name])
        ax.set_title(name)
    if artist:
        ax.figure.colorbar(artist, ax=ax, label=label, extend="both", shrink=0.8)


def _draw_patterns(
    axes: dict[str, Any],
    record: Record,
    large_scale: Patterns,
    grid: xr.DataArray,
    picks: tuple[slice, ...],
) -> None:
    """Draw the leading maps, as means over the year. One series has only an amplitude to show."""
    from matplotlib.colors import Normalize

    maps, shares, _ = patterns.ranked(record, large_scale)
    titles = [f"{numbers.percent(share)}" for share in shares]
    if "amplitude" in axes:
        ax = axes["amplitude"]
        lags, correlations = patterns.autocorrelations(large_scale.dynamics, grid.sizes["time"])
        ax.semilogx(record.step * lags[1:], correlations[0, 1:])
        ax.axhline(0, color="0.6", linewidth=0.8)
        lag = _plotting.label("time lag", record.model.time_unit)
        ax.set(title=f"pattern 1: {titles[0]}", xlabel=lag, ylabel="autocorrelation")
        return
    sampled = maps.mean(axis=0).reshape(*large_scale.table.shape[:-2], -1)[picks]
    at_middle_level = np.moveaxis(sampled[len(sampled) // 2], -1, 0)
    colours = {"norm": Normalize(-1, 1), "cmap": "RdBu_r"}
    for name, title, values in zip(_PATTERNS, titles, at_middle_level, strict=False):
        ax = axes[name]
        artist = _draw_map(ax, values, grid, record.model.origin, "correlation", colours, "C0")
        ax.set_title(f"{name}: {title}")
    if artist:
        ax.figure.colorbar(artist, ax=ax, label="correlation", shrink=0.8)


def _draw_map(
    ax: Any,
    values: Floats,
    grid: xr.DataArray,
    origin: regional.Origin | None,
    label: str,
    colours: dict[str, Any],
    line_colour: str,
) -> Any:
    """Draw values on (y, x). Return the artist that a colour bar needs; None for a line."""
    coordinates = bootstrap.coordinates_of(grid)
    is_in_degrees = coordinates.in_degrees or origin is not None
    at_stations = coordinates.stations is not None
    if min(values.shape) == 1 and not at_stations:
        ax.plot(values.ravel(), color=line_colour)
        ax.set(xlabel="grid steps", ylabel=label, ylim=(colours["norm"].vmin, colours["norm"].vmax))
        return None
    east, north = (grid[axis] for axis in coordinates.surface.model_axes)
    if origin is not None:
        lon, lat = regional.in_degrees(east.values, north.values, origin)
        east = xr.DataArray(lon, name="lon", attrs={"units": "degrees_east"})
        north = xr.DataArray(lat, name="lat", attrs={"units": "degrees_north"})
    if at_stations:
        artist = ax.scatter(east, north, s=40, c=values[0], edgecolor="0.4", **colours)
    else:
        artist = ax.pcolormesh(east.values, north.values, values, **colours)
    ax.set(
        xlabel=_plotting.label(str(east.name), east.attrs.get("units")),
        ylabel=_plotting.label(str(north.name), north.attrs.get("units")),
        aspect=1 / np.cos(np.radians(np.nanmean(north))) if is_in_degrees else 1,
    )
    ax.locator_params(nbins=4)
    return artist
