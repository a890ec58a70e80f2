"""The data's points, the targets and the model of one prediction, as plain arrays."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from xmstou import _checks
from xmstou._types import Array, Bools, Floats
from xmstou.coordinates import ROW, TIME, Coordinates, align, colocation, numbering, slots
from xmstou.coordinates.points import Points, with_shared_places
from xmstou.kriging import ErrorModel, Exclusion, Kriging, Search, tuned
from xmstou.kriging.search import filled_times
from xmstou.model import RandomField, covariance_of
from xmstou.prediction import large_grids, repeats
from xmstou.process import Process
from xmstou.transforms import Scaling
from xmstou.transforms.laws import Latent
from xmstou.transforms.scaling import EVERYWHERE, at_points


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """All that a block of targets needs, except the data's values. Dask's tasks share one copy.

    Attributes
    ----------
    model : RandomField
        The stationary field, with any nugget that kriging adds.
    search : Search
        How neighbours are chosen.
    data, targets : Points
        Where and when the values lie, in the model's units.
    data_scaling : Scaling
        The transform between the stationary field and the data's scale, at the data.
    unused : ndarray or None
        The places, on (1, z, y, x), whose values say too little of the field to be neighbours.
    has_repeats : bool
        Whether several of the data's points are one point of the field. They are then averaged.
    targets_are_repeats : bool
        Whether the targets are those same points, in the same order.
    errors : ErrorModel
        What is added to the kriging variance.
    exclusion : Exclusion
        What a target may not use, for cross-validation.
    grid : Coordinates or None
        A large grid of targets, of which each `block` lists its own. `targets` then has all of the
        times, but only a sample of the places.
    amplitudes : pair of Amplitudes, Delayed or None
        Those of any patterns, as estimated at the data's times and at those of the targets.
    """

    model: RandomField
    search: Search
    data: Points
    targets: Points
    data_scaling: Scaling
    unused: Bools | None
    has_repeats: bool
    targets_are_repeats: bool
    errors: ErrorModel
    exclusion: Exclusion = "nothing"
    grid: Coordinates | None = None
    amplitudes: Any = None

    @classmethod
    def from_coordinates(
        cls, process: Process, data: Coordinates, targets: Coordinates, neighbours: int
    ) -> Setting:
        """Return the setting of data that are in order, or refuse what does not suit the model."""
        model = process.kriging_model
        grid = targets.without_labels() if large_grids.is_large(targets, data, model) else None
        if grid:
            targets = grid.part(slots.even_sample(grid.shape, large_grids.SAMPLED))
        numbered_data, numbered_targets = numbering.numbered_alike(data, targets)
        data_points, target_points = align.as_points(numbered_data, numbered_targets, model)
        data_points, target_points = with_shared_places(data_points, target_points)
        data.warn_of_assumptions()
        covariance_of(model)  # refuses a footprint without steps, before any task does
        has_repeats = repeats.are_among(data, data_points, model, process.arguments)
        if has_repeats and data.sensors is None:
            data_points = repeats.with_meridians_at_poles(data_points, data)
            target_points = repeats.with_meridians_at_poles(target_points, targets)
        scaling = process.scaling(data)
        return cls(
            model=model,
            search=search_for(model, data, data_points, neighbours),
            data=with_gaps_timed(data_points),
            targets=target_points,
            data_scaling=scaling,
            unused=_unused_places(
                process, data, scaling, data_points, None if grid else target_points
            ),
            has_repeats=has_repeats,
            targets_are_repeats=has_repeats
            and not grid
            and np.array_equal(data_points.identities, target_points.identities),
            errors=process.errors,
            grid=grid,
        )

    @property
    def has_atoms(self) -> bool:
        """Whether some of the data may be censored."""
        return self.data_scaling.law.has_atoms

    def for_tasks(self) -> Any:
        """Return the argument that gives Dask's tasks this setting, with amplitudes computed."""
        import dask

        from xmstou import _blocks

        if not hasattr(self.amplitudes, "dask"):
            return _blocks.shared(self)
        without = _blocks.shared(dataclasses.replace(self, amplitudes=None))
        return dask.delayed(dataclasses.replace)(without, amplitudes=self.amplitudes)

    def part(self, reached: tuple[Any, ...], where: tuple[slice, ...]) -> Setting:
        """Return the setting of the targets at `where`, and of the data at `reached`.

        Both select along the four slots.
        """
        return dataclasses.replace(
            self,
            data=self.data.part(reached),
            targets=self.targets.part(where),
            data_scaling=self.data_scaling.part(reached),
            unused=None if self.unused is None else at_points(self.unused, reached),
        )

    def block(self, reached: tuple[Any, ...], where: tuple[slice, ...]) -> Setting:
        """Return the `part` that one task predicts, with all of its targets listed."""
        if self.grid is None:
            return self.part(reached, where)
        tile = self.grid.part(where)
        points = Points.from_coordinates(tile, self.model)
        # All of the data set the tolerance, so that the same targets are data in any chunks.
        positions = colocation.snapped(points.positions, self.data.positions)
        points = dataclasses.replace(
            points, times=self.targets.times[where[TIME]], positions=positions
        )
        if self.targets.sensors is not None:  # on a grid, these number the cells at a pole
            points = repeats.with_meridians_at_poles(points, tile)
        return dataclasses.replace(self.part(reached, EVERYWHERE), targets=points, grid=None)

    def latent(self, values: Array) -> Latent:
        """Return the stationary field underneath data on the four slots.

        The result lies on (frame, place), and has the model's mean taken out, as `Kriging` needs.
        """
        return self.merged(self.latent_of_each(values))

    def latent_of_each(self, values: Array) -> Latent:
        """Return the `latent` field with any repeats still apart."""
        scaling = self.data_scaling
        _warn_of_limits(values, scaling.law.limits)
        field, censoring = scaling.law.latent(values.astype(float), *scaling.parameters())
        if (loadings := scaling.loadings) is not None:
            estimated, _ = self.amplitudes
            field = loadings.rest(field, estimated.means[estimated.rows(loadings.steps)])
        if self.unused is not None:
            field = np.where(self.unused, np.nan, field)
        return Latent(by_frame(field) - self.model.mean, by_frame(censoring))

    def merged(self, latent: Latent) -> Latent:
        """Return the field with one value for each place that has repeats."""
        if not self.has_repeats:
            return latent
        field, censoring = latent
        # A place is censored only if all of its points are, and on the same side.
        mean_censoring = repeats.averaged(np.where(np.isnan(field), np.nan, censoring), self.data)
        return Latent(repeats.averaged(field, self.data), np.nan_to_num(np.trunc(mean_censoring)))

    def kriging(self, latent: Latent) -> Kriging:
        """Return the kriging of the targets from those data that have a value and a position."""
        return Kriging(
            model=self.model,
            search=self.search,
            data=self.data.without_sensors() if self.has_repeats else self.data,
            known=~np.isnan(latent.z + self.data.places[:, 0]),
            targets=self.targets.without_sensors() if self.has_repeats else self.targets,
            exclusion=self.exclusion,
        )

    def observed_at_targets(self, kriging: Kriging, values: Array) -> Floats:
        """Return the data's values at the targets, on (time, place); NaN where there are none."""
        # Repeats are kriged as one, but each gets its own value back.
        targets, data = self.targets, self.data
        if self.targets_are_repeats:
            targets, data = repeats.numbered(targets), repeats.numbered(data)
        places = targets.among(data) if self.has_repeats else None
        return kriging.at_targets(by_frame(values).astype(float), places)


def _unused_places(
    process: Process, data: Coordinates, scaling: Scaling, points: Points, targets: Points | None
) -> Bools | None:
    """The places whose level is only guessed, for want of a covariate that other data have.

    The anomaly there holds the covariate's whole local effect. Kriging would take that effect for
    the field, and pass it on to targets whose mean already has their own. The `targets` are None
    for a large grid, which has more places than the data.
    """
    if process.transform is None:
        return None
    unused = process.transform.lacks_level(data, scaling)
    if not unused.any() or unused.all():
        return None
    # Within a place's own series the error of its level cancels, so gaps and forecasts need it.
    has_series = process.period is not None and process.period.steps > 1
    is_few = targets and math.prod(targets.shape[ROW:]) <= math.prod(points.shape[ROW:])
    if has_series and targets and is_few and (targets.among(points) >= 0).all():
        return None
    _checks.warn(
        f"The data at {np.count_nonzero(unused):,} places lack a covariate of the mean, and have "
        "no fitted level of their own, so other places are predicted without them. Give the "
        "covariate values there, to use them."
    )
    return unused


def _warn_of_limits(values: Array, limits: tuple[float, float]) -> None:
    for limit, is_beyond, side in zip(
        limits, (np.less, np.greater), ("below", "above"), strict=True
    ):
        if math.isfinite(limit) and is_beyond(values, limit).any():
            _checks.warn(
                f"Some of the data lie {side} {limit:.4g}, which is a bound of the fit's "
                "distribution, and predictions cannot follow them there. Mask them if they are "
                "errors. Otherwise fit data that often lie there, or use marginal='normal'."
            )


def by_frame(values: Array) -> Array:
    """Return values on the four slots as values on (frame, place)."""
    return values.reshape(len(values), -1)


def with_gaps_timed(data: Points) -> Points:
    """Interpolate the times of missing frames, which a block that ends in a gap could not do."""
    return dataclasses.replace(data, times=filled_times(data.times))


def search_for(model: RandomField, data: Coordinates, points: Points, neighbours: int) -> Search:
    """Return the search among all of the data, whose coordinates and points these are."""
    count = min(neighbours, math.prod(data.shape))
    search = Search.for_data(model, points, count, scattered=are_stations(data))
    return tuned(search, model, points, scattered=are_stations(data))


def are_stations(data: Coordinates) -> bool:
    """Tell stations from a grid. A projected grid also has `stations`, but it keeps its rows."""
    return data.stations is not None and data.shape[ROW] == 1
