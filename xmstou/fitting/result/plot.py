"""Draws a fit's variograms."""

from typing import Any

import numpy as np

from xmstou import _plotting
from xmstou._types import Floats
from xmstou.coordinates import read
from xmstou.fitting.inference import bootstrap
from xmstou.fitting.moments.summaries import LARGEST_MASK
from xmstou.fitting.result.storage import Record
from xmstou.model import units
from xmstou.simulation.simulate import work_of

_BAND_WORK = 1e10  # steps: some twenty seconds
_MOST, _FEWEST = 99, 9


def panels(ax: Any, record: Record) -> Any:
    """Return one Axes or two, in an array."""
    if ax is None:
        count = 1 if record.model.valid_along else 2
        options = {"figsize": (4.5 * count, 3.6), "sharey": True, "layout": "constrained"}
        return np.ravel(_plotting.pyplot().subplots(1, count, **options)[1])
    if np.size(ax) > 2:
        raise ValueError("ax must be one Axes, or two: for time and for space.")
    return np.ravel(ax)


def band_size(record: Record) -> int:
    """Return how many replicates a band can afford."""
    if record.observed.size > LARGEST_MASK:
        return 0
    per_point = 30 if record.transform is None else 150
    grid, model = record.observed, record.to_simulate()
    steps = work_of(read(grid, bootstrap.axes_of(grid)), model) + per_point * grid.size
    return int(np.clip(_BAND_WORK / steps, _FEWEST, _MOST))


def draw(record: Record, band: Floats | None, axes: Any) -> None:
    """Draw the lags that lie along an axis. `band` holds replicates of the empirical values."""
    table, model = record.variograms, record.model
    names = [name for name in dict.fromkeys(table["along"].values.tolist()) if name != "oblique"]
    # Levels in another unit cannot share an axis of distances.
    shared = len(axes) == 1 and model.valid_along is None
    in_steps = [shared, shared or (model.vertical_unit is not None and "station" not in names)]
    for colour, name in enumerate(names):
        own, in_space = table["along"].values == name, name != "time"
        name = "distance" if name == "station" else name
        ax, style = axes[-in_space], {"color": f"C{colour}"}
        lag = (
            table["steps"].values[own].sum(axis=1)
            if in_steps[in_space]
            else table["lag"].values[own]
        )
        if band is not None:
            low, high = np.quantile(band[:, own], [0.05, 0.95], axis=0)
            ax.fill_between(lag, low, high, alpha=0.18, linewidth=0, **style)
        ax.plot(lag, table["fitted"].values[own], label=f"{name}, model", **style)
        ax.plot(
            lag, table["empirical"].values[own], "o", markersize=4, label=f"{name}, data", **style
        )
        quantity = ("distance", model.space_unit) if in_space else ("time lag", model.time_unit)
        ax.set_xlabel(_plotting.label(*(("lag", "grid steps") if in_steps[in_space] else quantity)))
    unit, quantity_name = (
        record.field_unit,
        "semivariance" + " of anomalies" * bool(record.transform),
    )
    axes[0].set_ylabel(_plotting.label(quantity_name, unit and units.squared(unit)))
    for ax in axes:
        _plotting.log_axes(ax)
        shading = None if band is None else f"shaded: 90% of {len(band)} simulations"
        ax.legend(fontsize="small", title=shading, title_fontsize="small")
