"""An excerpt of the data, which a fit keeps so that it can plot them beside a simulation."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmstou._types import Floats
from xmstou.coordinates import LEVEL
from xmstou.transforms import Scaling

# The levels of the stored quantiles: each percentile, and finer ones in the tails.
# They are part of the file's format.
LEVELS = np.concatenate([[1e-4, 1e-3], np.arange(1, 100) / 100, 1 - np.geomspace(7e-3, 1e-4, 12)])


class DataExcerpt(NamedTuple):
    """A map, two series and the quantiles of a sample of the data.

    `picks` are the slices along z, y and x that give the sample. `frame` is the map's time step.
    """

    picks: tuple[slice, ...]
    frame: int
    map: Floats
    at_one_place: Floats
    area_mean: Floats
    quantiles: Floats

    @classmethod
    def from_values(
        cls, values: Floats, picks: tuple[slice, ...], scaling: Scaling, frame: int | None = None
    ) -> DataExcerpt:
        """Return the excerpt of a sample on (time, z, y, x), at its middle level.

        The map is a frame with much variation. But if the mean changes with time, a given `frame`
        is used, so that the data and a simulation show the same season.
        """
        maps = np.ma.masked_invalid(values[:, values.shape[LEVEL] // 2])
        series = maps.reshape(len(values), -1)
        mean_is_steady = scaling.mean.basis.shape[1] == 1
        if frame is None or mean_is_steady:
            frame = _active_frame(series)
        counts = series.count(axis=0)
        varies = np.ma.filled(series.max(axis=0) > series.min(axis=0), False)
        if varies.any():
            counts = np.where(varies, counts, 0)  # a constant series would show nothing
        full_places = np.flatnonzero(counts >= 0.9 * counts.max())
        return cls(
            picks=picks,
            frame=frame,
            map=maps[frame].filled(np.nan),
            at_one_place=series[:, full_places[len(full_places) // 2]].filled(np.nan),
            area_mean=series.mean(axis=1).filled(np.nan),
            quantiles=np.nanquantile(values, LEVELS),
        )

    def to_variables(self) -> dict[Hashable, Any]:
        """Return the variables of a fit's file."""
        starts_and_steps = [(pick.start or 0, pick.step or 1) for pick in self.picks]
        return {
            "glimpse_frame": self.frame,
            "glimpse_map": (("glimpse_y", "glimpse_x"), self.map),
            "glimpse_place": ("glimpse_time", self.at_one_place),
            "glimpse_mean": ("glimpse_time", self.area_mean),
            "glimpse_quantiles": ("glimpse_level", self.quantiles),
            "glimpse_picks": (("glimpse_axis", "start_and_step"), starts_and_steps),
        }

    @classmethod
    def from_variables(cls, dataset: xr.Dataset) -> DataExcerpt:
        """Undo `to_variables`."""
        starts_and_steps = dataset["glimpse_picks"].values.tolist()
        return cls(
            picks=tuple(slice(start, None, step) for start, step in starts_and_steps),
            frame=int(dataset["glimpse_frame"]),
            map=dataset["glimpse_map"].values,
            at_one_place=dataset["glimpse_place"].values,
            area_mean=dataset["glimpse_mean"].values,
            quantiles=dataset["glimpse_quantiles"].values,
        )


def _active_frame(series: Any) -> int:
    """A nearly full frame with large anomalies. `series` is masked, on (time, place)."""
    counts = series.count(axis=1)
    full_frames = np.flatnonzero(counts >= 0.8 * counts.max())
    anomalies = series.data[full_frames]
    if len(full_frames) > 1:
        anomalies -= series.mean(axis=0).filled(np.nan)
    by_variance = full_frames[np.argsort(np.nanvar(anomalies, axis=1))]
    return int(by_variance[int(0.9 * (len(full_frames) - 1))])  # active, but not extreme
