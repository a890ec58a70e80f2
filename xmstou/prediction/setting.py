"""The data's points, the targets and the model of one prediction, as plain arrays."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from xmstou import _checks
from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import ROW, TIME, Coordinates, align
from xmstou.coordinates.points import Points
from xmstou.kriging import Exclusion, Kriging, Reach, Search
from xmstou.model import RandomField, covariance_of
from xmstou.process import Process
from xmstou.transforms import Scaling


class Latent(NamedTuple):
    """The stationary field underneath the data, less its mean, on (frame, place).

    Where `censoring` is -1 or 1, `values` holds a threshold that the field lies below or above.
    """

    values: Floats
    censoring: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """All that a block of targets needs but the data's values. Tasks share one copy.

    `colocated` gives, for each station, the first one at its place; it is None if all stand apart.
    """

    model: RandomField
    search: Search
    data: Points
    targets: Points
    data_scaling: Scaling
    target_scaling: Scaling
    colocated: Ints | None
    exclusion: Exclusion = "nothing"

    @classmethod
    def from_coordinates(
        cls, process: Process, data: Coordinates, targets: Coordinates, neighbours: int
    ) -> Setting:
        """Return the setting of data that are in order, or refuse what does not suit the model."""
        model = process.kriging_model
        data_points, target_points = align.as_points(data, targets, model)
        data.warn_of_assumptions()
        covariance_of(model)  # refuses a footprint without steps, before any task does
        return cls(
            model=model,
            search=_search(model, data, data_points, neighbours),
            data=data_points,
            targets=target_points,
            data_scaling=process.scaling(data),
            target_scaling=process.scaling(targets),
            colocated=_colocated(data_points) if _are_stations(data) else None,
        )

    @property
    def has_atoms(self) -> bool:
        """Whether some of the data may be censored."""
        return self.data_scaling.law.has_atoms

    def part(self, reached: tuple[Any, ...], where: tuple[slice, ...]) -> Setting:
        """Return the setting of some targets, and of the data that they have `reached`."""
        return dataclasses.replace(
            self,
            data=self.data.part(reached),
            targets=self.targets.part(where),
            data_scaling=self.data_scaling.part(reached),
            target_scaling=self.target_scaling.part(where),
        )

    def latent(self, values: Array) -> Latent:
        """Return the field underneath data on the four slots. Colocated stations count as one."""
        if np.isinf(values).any():
            raise ValueError(
                "The data hold infinite values. Mask them: data.where(np.isfinite(data))."
            )
        scaling = self.data_scaling
        field, censoring = scaling.law.latent(values.astype(float), *scaling.parameters())
        field = by_frame(field) - self.model.mean
        censoring = by_frame(censoring)
        if self.colocated is None:
            return Latent(field, censoring)

        # A place is censored only if all of its stations are, and on the same side.
        mean_censoring = self.averaged(np.where(np.isnan(field), np.nan, censoring))
        return Latent(self.averaged(field), np.nan_to_num(np.trunc(mean_censoring)))

    def averaged(self, values: Floats) -> Floats:
        """Return values on (frame, place) with the mean of colocated stations at their first."""
        if self.colocated is None:
            return values
        by_station = values.reshape(-1, len(self.colocated)).T
        sums = np.zeros(by_station.shape)
        counts = np.zeros(by_station.shape)
        np.add.at(sums, self.colocated, np.nan_to_num(by_station))
        np.add.at(counts, self.colocated, ~np.isnan(by_station))
        means = sums / np.where(counts > 0, counts, np.nan)
        return np.ascontiguousarray(means.T).reshape(values.shape)

    def kriging(self, latent: Latent) -> Kriging:
        """Return the kriging of the targets from those data that have a value and a position."""
        return Kriging(
            model=self.model,
            search=self.search,
            data=self.data,
            known=~np.isnan(latent.values + self.data.places[:, 0]),
            targets=self.targets,
            exclusion=self.exclusion,
        )

    def observed_at_targets(self, kriging: Kriging, values: Array) -> Floats:
        """Return data that lie on the four slots on the targets' (time, place); elsewhere NaN."""
        return kriging.at_targets(self.averaged(by_frame(values).astype(float)))

    def observed_by_station(self, kriging: Kriging, values: Array) -> Floats:
        """Return the same where the targets are the data's points. Each station keeps its value."""
        if self.colocated is None:
            return self.observed_at_targets(kriging, values)
        _, levels, _, stations = self.targets.index
        at_targets = values[kriging.colocated_frames][:, levels][..., stations]
        return by_frame(at_targets).astype(float)


def by_frame(values: Array) -> Array:
    """Return values on the four slots as values on (frame, place)."""
    return values.reshape(len(values), -1)


def frames_within_reach(
    process: Process, data: Coordinates, targets: Coordinates, neighbours: int
) -> Ints:
    """Return those of the data's frames that any target can use, as the array numbers them."""
    data = data.in_order()
    data_points, target_points = align.as_points(data, targets, process.model)
    search = _search(process.model, data, data_points, neighbours)
    frames = data.index[TIME][Reach(search, data_points).from_targets(target_points)[TIME]]
    return np.sort(frames[frames >= 0])


def _search(model: RandomField, data: Coordinates, points: Points, neighbours: int) -> Search:
    count = min(neighbours, math.prod(data.shape))
    return Search.for_data(model, points, count, scattered=_are_stations(data))


def _are_stations(data: Coordinates) -> bool:
    """A grid that has been projected is listed place by place too, but it keeps its rows."""
    return data.stations is not None and data.shape[ROW] == 1


def _colocated(stations: Points) -> Ints | None:
    positions = stations.positions[0, 0]
    _, firsts, places = np.unique(positions, return_index=True, return_inverse=True, axis=0)
    sharing = len(positions) - len(firsts)
    if not sharing:
        return None
    _checks.warn(f"{sharing} stations share their place with another. Their values are averaged.")
    return np.asarray(firsts[places.ravel()])
