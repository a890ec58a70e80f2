"""The field `Z` at an even sample of places, from which patterns are chosen and found."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np
import xarray as xr

from xmstou import _checks, _parallel
from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, Coordinates, Observations, slots
from xmstou.fitting.inference import bootstrap
from xmstou.fitting.options import Options
from xmstou.fitting.standardise import Standardised
from xmstou.patterns.frames import Network
from xmstou.prediction import ensembles
from xmstou.process import Process
from xmstou.transforms import Scaling

FEWEST_FRAMES = 30  # three for each period that is held out
_PANEL = 128  # places; the choice costs the cube of their number


@dataclasses.dataclass(frozen=True, eq=False)
class ThinnedField:
    """Some of the data, with their scaling and their coordinates.

    Each of the `selections` picks along the four slots, from what the one before it leaves.
    """

    values: Floats
    scaling: Scaling
    coordinates: Coordinates
    selections: tuple[tuple[slice, ...], ...]

    @classmethod
    def from_sample(cls, standardised: Standardised, coordinates: Coordinates) -> Self:
        """Thin a fit's sample to twice a panel's places, which is enough even if half are land."""
        sample = standardised.sample
        thinning = slots.even_sample((1, *sample.values.shape[-3:]), most=2 * _PANEL)
        return cls(
            values=slots.selected(sample.values, thinning),
            scaling=standardised.transform.as_fitted.part(sample.where).part(thinning),
            coordinates=coordinates.part(sample.where).part(thinning),
            selections=(sample.where, thinning),
        )

    @functools.cached_property
    def _anomalies(self) -> Floats:
        return np.asarray(_as_series(self.scaling.anomalies(self.values)))

    @functools.cached_property
    def is_known(self) -> Bools:
        """Where there are values, on (replicate, time, place)."""
        return ~np.isnan(self._anomalies)

    @property
    def has_gaps(self) -> bool:
        """Whether any values are missing, other than whole frames and whole places."""
        counts = self.is_known.sum(axis=(0, 1))
        return bool((counts[counts > 0] < self.is_known.any(axis=-1).sum()).any())

    @property
    def is_complete(self) -> bool:
        """Whether the values tell `Z` itself, wherever a frame and a place have any."""
        return not (self.has_gaps or self.scaling.law.has_atoms)

    @functools.cached_property
    def network(self) -> Network:
        """The places, in the order in which they are preferred."""
        return Network.from_positions(self.coordinates.positions(), self.coordinates.shape[LEVEL])

    @functools.cached_property
    def picks(self) -> Ints:
        """The panel's places. Each has at least half as many values as the fullest."""
        counts = self.is_known.sum(axis=(0, 1))
        order = self.network.order
        return np.asarray(order[2 * counts[order] >= counts.max()][:_PANEL])

    @property
    def areas(self) -> Floats:
        """The weights of the panel's places."""
        areas = self.coordinates.picked(self.coordinates.geometry.areas, [ROW, COLUMN])
        areas = np.broadcast_to(areas, self.coordinates.shape[LEVEL:]).ravel()[self.picks]
        return np.asarray(np.maximum(areas / areas.max(), 0.01))  # a pole's cells may have none

    def suffices(self, options: Options) -> bool:
        """Tell whether there are enough values for patterns, and refuse any that are asked for."""
        has_values = np.asarray(self.is_known.any(axis=-1))
        follows = (has_values[:, 1:] & has_values[:, :-1]).any(axis=0)
        has_enough_frames = bool(follows.sum() + 1 >= FEWEST_FRAMES)
        if options.has_patterns and not has_enough_frames:
            raise ValueError(
                f"Patterns and seasons need values at {FEWEST_FRAMES} times or more that follow "
                "each other. Leave out patterns= and seasonal=, or resample to longer steps."
            )
        if options.patterns > len(self.picks):
            raise ValueError(
                f"Only {len(self.picks)} places have enough values for patterns. Ask for so many "
                "or fewer."
            )
        return has_enough_frames

    def completed(self, stationary: Process, observed: xr.DataArray) -> Floats:
        """Return `Z` on (replicate, time, place), with a draw of what the values do not tell.

        `observed` is the grid of all the data, in the model's units.
        """
        if self.is_complete:
            return self._anomalies
        with _checks.muted():  # the fit has warned of these coordinates already
            for selection in self.selections:
                observed = bootstrap.sampled_grid(observed, selection[LEVEL:])
            data = Observations(self.values, bootstrap.coordinates_of(observed).in_order())
        field = ensembles.completed(stationary, self.scaling, data, self.has_gaps)
        return np.asarray(_as_series(field))

    def taken_from(self, whole: Any) -> Any:
        """Return these places of an array like the data, on (replicate, time, place)."""
        return _as_series(functools.reduce(slots.selected, self.selections, whole))

    def on_panel(self, field: Any, is_observed: Any) -> Floats:
        """Return the panel's series, with NaN in the frames in which none of them was observed."""
        series, is_seen = _parallel.compute(field[..., self.picks], is_observed[..., self.picks])
        return np.where(is_seen.any(axis=-1, keepdims=True), np.nan_to_num(series), np.nan)


def _as_series(values: Any) -> Any:
    values = slots.by_replicate(values)
    return values.reshape(*values.shape[:2], -1)
