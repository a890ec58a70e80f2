"""The patterns and the mixing that a fit keeps, and their loadings at any times and places."""

import dataclasses
import functools
import json
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmstou._types import Floats
from xmstou.coordinates import LEVEL, SLOTS, TIME, Coordinates
from xmstou.coordinates.time_alignment import times_in_calendar
from xmstou.patterns import eofs
from xmstou.patterns.dynamics import Dynamics
from xmstou.patterns.seasonal import SeasonalDynamics
from xmstou.transforms.fitted_terms import Columns, FittedPlaces, FittedTerms
from xmstou.transforms.interpolation import ExponentialCorrelation
from xmstou.transforms.loadings import Loadings
from xmstou.transforms.scaling import Expansion, Where
from xmstou.transforms.seasons import Seasons
from xmstou.transforms.terms import Terms

_PLAIN_FIELDS = ("seasons", "time_unit", "first", "step", "rest_in_space", "rest_in_time")


@dataclasses.dataclass(frozen=True, eq=False)
class SeasonalMaps:
    """The `table` of `Loadings` at the fitted `places`, for each of the `seasons`.

    It is NaN where the places had no data. One place may stand for all.
    """

    table: Floats
    places: FittedPlaces
    seasons: Seasons

    def by_tile(self, coordinates: Coordinates, left_out: bool) -> Callable[[Where], Loadings]:
        """Read the times, and return the function from a block to the loadings at its places.

        If `left_out`, each fitted place is interpolated from the others, as if it were new.
        """
        steps = self.steps_of(coordinates)
        seasons = self.seasons.phases(coordinates).seasons
        places = coordinates.without_labels()
        return functools.partial(self._at_tile, places, steps, seasons, left_out)

    def steps_of(self, coordinates: Coordinates) -> Floats:
        """Return some times in the steps of any amplitudes."""
        return np.zeros(coordinates.shape[TIME])

    def _at_tile(
        self, coordinates: Coordinates, steps: Floats, seasons: Floats, left_out: bool, block: Where
    ) -> Loadings:
        tile = coordinates.part((slice(None), *block[LEVEL - len(SLOTS) :]))
        columns = Columns(self._as_terms.as_fitted.basis, by_place=[])
        expansion, _ = self._as_terms.at(self.places, tile, columns, left_out)
        table = expansion.coefficients.reshape(*expansion.intercepts.shape, *self.table.shape[-2:])
        table = self._made_up(table)
        return Loadings(table / np.linalg.norm(table, axis=-1, keepdims=True), steps, seasons)

    def _made_up(self, table: Floats) -> Floats:
        """Make up for the variance that interpolation loses. By default all entries grow alike."""
        return table

    @functools.cached_property
    def _as_terms(self) -> FittedTerms:
        """The table as the coefficients of a mean, which are interpolated in the same way."""
        places = self.table.shape[:-2]
        coefficients = self.table.reshape(*places, -1)
        expansion = Expansion(np.ones((1, coefficients.shape[-1])), coefficients)
        return FittedTerms(Terms(by_place=True), expansion, covariates=np.empty((*places, 0)))


@dataclasses.dataclass(frozen=True, eq=False)
class Mixing(SeasonalMaps):
    """How one variable's rest `R` is made of the factors `U` of a joint fit.

    With the table's weights `m`, and the `delay` in the model's unit of time::

        R(t, s) = mean + Σ m[j](s, season) (U[j](t - delay, s) - E U[j])
    """

    delay: float
    mean: float

    def to_variables(self) -> tuple[dict[Hashable, Any], str]:
        """Return the variables and the JSON text of a fit's file. Their names cannot change."""
        dims = "mixing_z", "mixing_y", "mixing_x", "mixing_season", "factor"
        plain = {"seasons": self.seasons, "delay": self.delay, "mean": self.mean}
        return {"mixing_table": (dims, self.table)}, json.dumps(plain)

    @classmethod
    def from_variables(cls, dataset: xr.Dataset, text: str, places: FittedPlaces) -> "Mixing":
        """Undo `to_variables`."""
        plain = json.loads(text)
        plain["seasons"] = Seasons(*plain["seasons"])
        return cls(dataset["mixing_table"].values, places, **plain)


@dataclasses.dataclass(frozen=True, eq=False)
class Patterns(SeasonalMaps):
    """All that lies between the stationary rest and the field `Z`.

    Attributes
    ----------
    dynamics : Dynamics
        The amplitudes' process. Its steps have the length `step` and count from the time `first`,
        both in `time_unit`.
    by_season : sequence of Dynamics
        The processes that take its place through the year; none if the patterns have no seasons.
    rest_in_space, rest_in_time
        A rough model of the rest: its correlation between places, and over one step. It only weighs
        the data when amplitudes are estimated.
    """

    dynamics: Dynamics
    by_season: Sequence[Dynamics]
    time_unit: str | None
    first: float
    step: float
    rest_in_space: ExponentialCorrelation
    rest_in_time: float

    def steps_of(self, coordinates: Coordinates) -> Floats:
        """Return some times in the steps of the amplitudes."""
        return (times_in_calendar(coordinates, None, self.time_unit) - self.first) / self.step

    def dynamics_at(self, coordinates: Coordinates) -> SeasonalDynamics:
        """Return the amplitudes' process, with the seasons of these times' calendar."""
        if not self.by_season or coordinates.time is None:
            return SeasonalDynamics([self.dynamics])
        year = coordinates.time.year
        return SeasonalDynamics(self.by_season, self.first / year, self.step / year)

    def _made_up(self, table: Floats) -> Floats:
        """The variance that interpolated patterns lose goes to the rest."""
        loadings = table[..., :-1]
        weights = np.maximum(table[..., -1], eofs.weights_of(loadings, np.ones(1)))
        return np.concatenate([loadings, weights[..., None]], axis=-1)

    def to_variables(self) -> tuple[dict[Hashable, Any], str]:
        """Return the variables and the JSON text of a fit's file. Their names cannot change."""
        table_dims = "place_z", "place_y", "place_x", "pattern_season", "pattern_entry"
        processes = self.dynamics, *self.by_season
        variables: dict[Hashable, Any] = {
            "pattern_table": (table_dims, self.table.astype("f4")),
            "pattern_lengths": ("pattern_length", self.dynamics.lengths),
        }
        for name, dim in (("coefficients", "pattern_state"), ("innovations", "pattern_noise")):
            values = [getattr(each, name) for each in processes]
            variables[f"pattern_{name}"] = ("pattern_process", "pattern", dim), values
        return variables, json.dumps({name: getattr(self, name) for name in _PLAIN_FIELDS})

    @classmethod
    def from_variables(cls, dataset: xr.Dataset, text: str, places: FittedPlaces) -> "Patterns":
        """Undo `to_variables`."""
        plain = json.loads(text)
        plain["seasons"] = Seasons(*plain["seasons"])
        plain["rest_in_space"] = ExponentialCorrelation(*plain["rest_in_space"])
        lengths = dataset["pattern_lengths"].values
        stored = dataset["pattern_coefficients"].values, dataset["pattern_innovations"].values
        dynamics, *by_season = (Dynamics(b, lengths, g) for b, g in zip(*stored, strict=True))
        table = dataset["pattern_table"].values.astype(float)
        return cls(table, places, dynamics=dynamics, by_season=by_season, **plain)
