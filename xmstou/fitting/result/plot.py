"""Draws a fit's variograms, and lays out its whole figure."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import scipy

from xmstou import _checks, _plotting
from xmstou._types import Floats
from xmstou.fitting.inference import bootstrap
from xmstou.fitting.moments.summaries import LARGEST_MASK
from xmstou.fitting.result import comparison
from xmstou.fitting.result.record import Record
from xmstou.model import map_plain_models, units
from xmstou.simulation.simulate import work_of

_MOST = 99  # replicates; more would not move the band visibly
_FEWEST = 6  # replicates; the uncertainty of their spread then widens the band by a quarter
_FEWEST_FOR_QUANTILES = 39  # replicates; two then lie beyond each edge
_BAND = (0.05, 0.95)  # the quantiles at its edges
_WAVES_FOR_A_PICTURE = 2**16  # the variogram of so many waves is right to 0.5%


def show(record: Record, ax: Any, seed: int, replicates: int | None, progress: bool) -> Any:
    """Draw what `Fit.plot` describes."""
    if replicates is None:
        replicates = band_size(record)
    replicates = _checks.integer("replicates", replicates, 0)

    if record.process.transform is not None and ax is None:
        by_name = comparison.panels(record)
        comparison.draw(record, seed, by_name)
        all_panels = np.array(list(by_name.values()))
        variogram_panels = [by_name[name] for name in ("time", "space") if name in by_name]
    else:
        all_panels = panels(ax, record)
        variogram_panels = list(all_panels)

    band = None
    if replicates:
        band = bootstrap.semivariances(band_experiment(record, seed), replicates, progress)
    draw(record, band, variogram_panels)
    return all_panels if ax is None else ax


def panels(ax: Any, record: Record) -> Any:
    """Return one Axes or two, in an array."""
    if ax is not None:
        if np.size(ax) > 2:
            raise ValueError("ax must be one Axes, or two: for time and for space.")
        return np.ravel(ax)
    count = 1 if record.model.valid_along else 2
    # The size is in inches, and lets two panels fit a notebook's page.
    _, axes = _plotting.pyplot().subplots(
        1, count, figsize=(4.5 * count, 3.6), sharey=True, layout="constrained"
    )
    return np.ravel(axes)


def band_experiment(record: Record, seed: int) -> bootstrap.Experiment:
    """Return the bootstrap for the band. It uses fewer waves, whose error no picture would show."""
    finest = record.experiment(seed)
    model = map_plain_models(finest.process.model, _with_few_waves)
    return dataclasses.replace(finest, process=finest.process.with_model(model))


def _with_few_waves(model: Any) -> Any:
    if (model.basis.waves or 0) <= _WAVES_FOR_A_PICTURE:
        return model
    basis = dataclasses.replace(model.basis, waves=_WAVES_FOR_A_PICTURE)
    return dataclasses.replace(model, basis=basis)


def band_size(record: Record) -> int:
    """Return how many replicates can be simulated for the band within a few seconds."""
    grid = record.observed
    if grid.size > LARGEST_MASK:
        return 0
    model = band_experiment(record, seed=0).process.model
    to_simulate = work_of(bootstrap.coordinates_of(grid), model)
    # The steps of work to measure one point of a replicate, and perhaps to standardise it first.
    per_point = 150 if record.process.transform else 30
    affordable = 2e9 / (to_simulate + per_point * grid.size)  # so much work takes some four seconds
    return int(np.clip(affordable, _FEWEST, _MOST))


def edges_of(band: Floats) -> Floats:
    """Return the edges within which a further replicate would lie, for values on (replicate, lag).

    The quantiles of a few replicates would give too narrow a band. So for those, the edges are
    Student's prediction interval for the logarithms.
    """
    count = len(band)
    if not 1 < count < _FEWEST_FOR_QUANTILES or (band <= 0).any():
        return np.asarray(np.quantile(band, _BAND, axis=0))
    logarithms = np.log(band)
    spread = logarithms.std(axis=0, ddof=1) * np.sqrt(1 + 1 / count)
    quantiles = scipy.special.stdtrit(count - 1, _BAND)
    return np.asarray(np.exp(logarithms.mean(axis=0) + np.outer(quantiles, spread)))


def draw(record: Record, band: Floats | None, axes: Any) -> None:
    """Draw the lags that lie along an axis. `band` holds replicates of the empirical values."""
    table = record.variograms
    model = record.model
    directions = [name for name in pd.unique(table["along"].values) if name != "oblique"]

    # Lags in different units can share an axis only as grid steps.
    one_panel_for_all = len(axes) == 1 and model.valid_along is None
    levels_differ = model.vertical_unit is not None and record.facts.stations is None
    for number, direction in enumerate(directions):
        rows = table["along"].values == direction
        ax = axes[0] if direction == "time" else axes[-1]
        lags = table["lag"].values[rows]
        if one_panel_for_all or (direction != "time" and levels_differ):
            lags = table["steps"].values[rows].sum(axis=1)
            ax.set_xlabel(_plotting.label("lag", "grid steps"))
        elif direction == "time":
            ax.set_xlabel(_plotting.label("time lag", model.time_unit))
        else:
            ax.set_xlabel(_plotting.label("distance", model.space_unit))

        colour = f"C{number}"
        if band is not None:
            low, high = edges_of(band[:, rows])
            ax.fill_between(lags, low, high, alpha=0.18, linewidth=0, color=colour)
        name = "distance" if direction == "station" else direction
        fitted = table["fitted"].values[rows]
        empirical = table["empirical"].values[rows]
        ax.plot(lags, fitted, label=name, color=colour)
        ax.plot(lags, empirical, "o", markersize=4, color=colour)

    quantity = "semivariance of anomalies" if record.process.transform else "semivariance"
    quantity = "semivariance of the rest" if record.process.patterns else quantity
    unit = record.field_unit
    axes[0].set_ylabel(_plotting.label(quantity, unit and units.squared(unit)))
    axes[0].set_title(_key(record, band), fontsize="small")
    for ax in axes:
        _plotting.log_axes(ax)
        ax.legend(fontsize="small")


def _key(record: Record, band: Floats | None) -> str:
    """Say what is drawn. The line allows for a fitted mean alone, so the band may lie beside it."""
    key = "dots: data; line: fitted"
    if band is None:
        return key
    key += f"; shaded: 90% of {len(band)} simulations"
    return f"{key}\n(only these allow for a fitted scale and marginal)" if record.excerpt else key
