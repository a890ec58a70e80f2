"""The data's points, the targets and the model of one prediction, as plain arrays."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xmstou import _checks
from xmstou._types import Array, Bools, Floats
from xmstou.coordinates import LEVEL, ROW, TIME, Coordinates, align, colocation, numbering, slots
from xmstou.coordinates.points import Points, with_shared_places
from xmstou.kriging import Coupling, ErrorModel, Exclusion, Kriging, Search, tuned
from xmstou.kriging.search import filled_times
from xmstou.model import RandomField, covariance_of
from xmstou.prediction import large_grids, repeats
from xmstou.process import Process
from xmstou.transforms import Scaling
from xmstou.transforms.laws import Latent
from xmstou.transforms.loadings import Loadings
from xmstou.transforms.scaling import EVERYWHERE, at_points, loaded


class Variable(NamedTuple):
    """What is particular to one variable of the data.

    Attributes
    ----------
    model : RandomField
        The stationary field, or in a joint fit one factor, with any nugget that kriging adds.
    scaling : Scaling
        The transform between the stationary field and the data's scale, at the data.
    unused : ndarray or None
        The places, on (1, z, y, x), whose values say too little of the field to be neighbours.
    errors : ErrorModel
        What is added to the kriging variance.
    mean, delay : float
        Those of the `Process`.
    standard_errors : array or None
        Those of the values, in the data's unit. They broadcast to the four slots, and may be lazy.
    """

    model: RandomField
    scaling: Scaling
    unused: Bools | None
    errors: ErrorModel
    mean: float
    delay: float
    standard_errors: Any = None

    def part(self, where: tuple[Any, ...]) -> Variable:
        """Return the variable at some of the data's points."""
        unused = None if self.unused is None else at_points(self.unused, where)
        stated = None if self.standard_errors is None else at_points(self.standard_errors, where)
        return self._replace(
            scaling=self.scaling.part(where), unused=unused, standard_errors=stated
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """All that a block of targets needs, except the data's values. Dask's tasks share one copy.

    Its methods take those values on (variable, four slots). Most fits have only one variable.

    Attributes
    ----------
    variables : sequence of Variable
        Those of the data. The targets belong to the one that has the number `own`.
    search : Search
        How neighbours are chosen.
    neighbours_of_others : int
        How many each of the other variables gives. Together they give as many as the targets' own.
    data, targets : Points
        Where and when the values lie, in the model's units.
    has_repeats : bool
        Whether several of the data's points are one point of the field. They are then averaged.
    targets_are_repeats : bool
        Whether the targets are those same points, in the same order.
    exclusion : Exclusion
        What a target may not use, for cross-validation.
    grid : Coordinates or None
        A large grid of targets, of which each `block` lists its own. `targets` then has all of the
        times, but only a sample of the places.
    amplitudes : pair of Amplitudes, Delayed or None
        Those of any patterns, as estimated at the data's times and at those of the targets.
    """

    variables: Sequence[Variable]
    search: Search
    neighbours_of_others: int
    data: Points
    targets: Points
    has_repeats: bool
    targets_are_repeats: bool
    own: int = 0
    exclusion: Exclusion = "nothing"
    grid: Coordinates | None = None
    amplitudes: Any = None

    @classmethod
    def from_coordinates(
        cls,
        processes: Sequence[Process],
        by_variable: Sequence[Coordinates],
        targets: Coordinates,
        neighbours: int,
        errors: Sequence[Any] = (),
    ) -> Setting:
        """Return the setting of data that are in order, or refuse what does not suit the model.

        The variables' coordinates differ only in their covariates. `errors` are those of each
        one's `Observations`, and must not differ between replicates.
        """
        stated = [_for_all_replicates(each) for each in errors or [None] * len(processes)]
        data = by_variable[0]
        model = processes[0].kriging_model
        grid = targets.without_labels() if large_grids.is_large(targets, data, model) else None
        if grid:
            targets = grid.part(slots.even_sample(grid.shape, large_grids.SAMPLED))
        numbered_data, numbered_targets = numbering.numbered_alike(data, targets)
        data_points, target_points = align.as_points(numbered_data, numbered_targets, model)
        data_points, target_points = with_shared_places(data_points, target_points)
        data.warn_of_assumptions()
        for each in processes:
            covariance_of(each.kriging_model)  # refuses a footprint without steps, before any task
        has_repeats = any(
            repeats.are_among(
                data, data_points, each.kriging_model, each.arguments, own is not None
            )
            for each, own in zip(processes, stated, strict=True)
        )
        if has_repeats and data.sensors is None:
            data_points = repeats.with_meridians_at_poles(data_points, data)
            target_points = repeats.with_meridians_at_poles(target_points, targets)
        variables = []
        for each, at, own in zip(processes, by_variable, stated, strict=True):
            scaling = each.scaling(at)
            unused = _unused_places(each, at, scaling, data_points, None if grid else target_points)
            variables.append(
                Variable(
                    each.kriging_model, scaling, unused, each.errors, each.mean, each.delay, own
                )
            )
        of_others = math.ceil(neighbours / max(len(variables) - 1, 1))
        return cls(
            variables=variables,
            search=search_for(model, data, data_points, neighbours),
            neighbours_of_others=min(of_others, math.prod(data.shape)),
            data=with_gaps_timed(data_points),
            targets=target_points,
            has_repeats=has_repeats,
            targets_are_repeats=has_repeats
            and not grid
            and np.array_equal(data_points.identities, target_points.identities),
            grid=grid,
        )

    @property
    def variable(self) -> Variable:
        """The targets' own variable."""
        return self.variables[self.own]

    @property
    def model(self) -> RandomField:
        """The model of the targets' own variable."""
        return self.variable.model

    @property
    def scalings(self) -> list[Scaling]:
        """Each variable's scaling at the data."""
        return [each.scaling for each in self.variables]

    @property
    def has_atoms(self) -> bool:
        """Whether some of the data may be censored."""
        return any(each.law.has_atoms for each in self.scalings)

    @property
    def has_noise(self) -> bool:
        """Whether some of the data have stated errors."""
        return any(each.standard_errors is not None for each in self.variables)

    def for_variable(self, own: int) -> Setting:
        """Return the setting in which the targets belong to the variable with this number."""
        return dataclasses.replace(self, own=own)

    def with_scalings(self, scalings: Sequence[Scaling]) -> Setting:
        """Return the setting with another scaling of each variable."""
        pairs = zip(self.variables, scalings, strict=True)
        return dataclasses.replace(self, variables=[each._replace(scaling=s) for each, s in pairs])

    def stacked(self, by_variable: Sequence[Loadings | None]) -> Loadings:
        """Return the variables' loadings, on the places of one variable after the other."""
        loadings = [each for each in by_variable if each is not None]
        if len(loadings) == 1:
            return loadings[0]
        return Loadings.stacked(loadings, self.data.shape[LEVEL:])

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
            variables=[each.part(reached) for each in self.variables],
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
        """Return the stationary field underneath the data, less its mean, as `Kriging` needs it.

        The result lies on (frame, place), with the places of one variable after the other.
        """
        by_variable = [self.latent_of_each(*each) for each in enumerate(values)]
        if self.has_repeats:
            by_variable = [repeats.merged(each, self.data) for each in by_variable]
        fields, censorings, noises = zip(*by_variable, strict=True)
        latent = Latent(np.hstack(fields), np.hstack(censorings))
        if not self.has_noise:
            return latent
        noises = tuple(np.zeros(fields[0].shape) if each is None else each for each in noises)
        return latent._replace(noise=np.hstack(noises))

    def latent_of_each(self, number: int, values: Array) -> Latent:
        """Return one variable's `latent` field, with any repeats still apart."""
        variable = self.variables[number]
        scaling = variable.scaling
        _warn_of_limits(values, scaling.law.limits)
        field, censoring, noise = scaling.latent(values, variable.standard_errors)
        if (loadings := scaling.loadings) is not None:
            estimated, _ = self.amplitudes
            field = loadings.rest(field, estimated.means[estimated.rows(loadings.steps)])
            noise = None if noise is None else noise / loadings.weights() ** 2
        if variable.unused is not None:
            field = np.where(variable.unused, np.nan, field)
        noise = None if noise is None else by_frame(noise)
        return Latent(by_frame(field) - variable.mean, by_frame(censoring), noise)

    def known(self, latent: Latent) -> Bools:
        """Tell which entries of the `latent` field have a value and a position."""
        return np.asarray(
            ~np.isnan(latent.z + np.tile(self.data.places[:, 0], len(self.variables)))
        )

    def kriging(self, latent: Latent, at_targets: Scaling | None) -> Kriging:
        """Return the kriging of the targets. Their scaling is needed in a joint fit."""
        coupling = None
        if at_targets is not None and at_targets.mixing is not None:
            coupling = Coupling(
                own=self.own,
                factors=[each.model for each in self.variables],
                delays=[each.delay for each in self.variables],
                at_data=self.stacked([each.mixing for each in self.scalings]).at,
                at_targets=at_targets.mixing.at,
                neighbours=self.neighbours_of_others,
            )
        return Kriging(
            model=self.model,
            search=self.search,
            data=self.data.without_sensors() if self.has_repeats else self.data,
            known=self.known(latent),
            targets=self.targets.without_sensors() if self.has_repeats else self.targets,
            exclusion=self.exclusion,
            coupling=coupling,
            noise=latent.noise,
        )

    def exact(self, values: Array) -> Array:
        """Return the values of the targets' variable, with NaN for those that have noise."""
        variable = self.variable
        if variable.standard_errors is None:
            return values
        is_noisy = loaded(variable.standard_errors) > 0
        if variable.scaling.law.has_atoms:
            is_noisy = is_noisy & (variable.scaling.latent(values).censoring == 0)
        return np.where(is_noisy, np.nan, values)

    def observed_at_targets(self, kriging: Kriging, values: Array) -> Floats:
        """Return one variable's values at the targets, on (time, place); elsewhere NaN."""
        # Repeats are kriged as one, but each gets its own value back.
        targets, data = self.targets, self.data
        if self.targets_are_repeats:
            targets, data = repeats.numbered(targets), repeats.numbered(data)
        places = targets.among(data) if self.has_repeats else None
        return kriging.at_targets(by_frame(values).astype(float), places)


def _for_all_replicates(errors: Any) -> Any:
    """The errors on the four slots. Lazy ones are repeated for each replicate that has a value."""
    return None if errors is None else errors.max(axis=tuple(range(errors.ndim - len(slots.SLOTS))))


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
