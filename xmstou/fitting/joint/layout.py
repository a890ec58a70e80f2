"""Where several variables are observed, and a sample of their series."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou import _folds, _parallel
from xmstou._types import Floats, Ints
from xmstou.coordinates import LEVEL, TIME, Coordinates
from xmstou.patterns import factors, selection
from xmstou.patterns.frames import Network
from xmstou.patterns.selection import PanelSeries
from xmstou.transforms.seasons import Seasons, is_only_weather

_SAMPLED_VALUES = 2**17  # of each variable; they tell a correlation to about 1%
_FEWEST_PLACES = 8  # however long the record is


class Layout(NamedTuple):
    """The coordinates and the seasons of a joint fit, and the places that stand for all.

    Attributes
    ----------
    overlaps : ndarray
        At how many points both of two variables are observed, on (variable, variable).
    picks : ndarray
        On (rank, place): evenly spread places with the most variables, and then their neighbours at
        each of the `LAGS`.
    """

    coordinates: Coordinates
    seasons: Seasons
    overlaps: Ints
    picks: Ints

    @classmethod
    def of_fields(cls, fields: Sequence[Any], at: Coordinates, seasons: Seasons) -> "Layout":
        """Return the layout of fields on (replicate, four slots), which may be lazy."""
        pairs = itertools.product([~np.isnan(each) for each in fields], repeat=2)
        counts = _parallel.compute(*((first & second).sum(axis=(0, 1)) for first, second in pairs))
        by_place = np.reshape(counts, (len(fields), len(fields), -1))
        variables = np.count_nonzero(by_place.diagonal(), axis=-1)

        network = Network.from_positions(at.positions(), at.shape[LEVEL])
        places = network.order[variables[network.order] == variables.max()]
        replicates, frames = fields[0].shape[:2]
        even = places[: max(_SAMPLED_VALUES // (replicates * frames), _FEWEST_PLACES)]
        ranks = [1, *(1 + lag for lag in factors.LAGS if lag < len(places))]
        _, nearest = scipy.spatial.KDTree(network.points[places]).query(network.points[even], ranks)
        return cls(at, seasons, by_place.sum(axis=-1), np.vstack([even, places[nearest[:, 1:].T]]))

    @property
    def classes(self) -> Ints:
        """The number of each time's season."""
        return self.seasons.nearest(self.seasons.phases(self.coordinates))

    @property
    def halves(self) -> Ints:
        """Each time's half of the record, 0 or 1. The two must not share their weather."""
        frames = self.coordinates.shape[TIME]
        if self.seasons.in_year > 1:
            return self.seasons.halves(self.seasons.phases(self.coordinates))
        if is_only_weather(self.coordinates):  # with one half only, no difference by place is kept
            return np.zeros(frames, np.int64)
        return _folds.block_of(np.arange(frames), frames, count=2)

    def sharpness(self, series: Floats, least: int = 0) -> int:
        """Choose the seasonal kernel for the correlations of (series, time, variable)."""
        if self.seasons.in_year == 1:
            return least
        complete = factors.complete(series)
        if np.isnan(complete).all():
            return least
        nothing = np.empty(0)  # the choice needs neither areas nor distances
        panel = PanelSeries(complete, nothing, nothing, self.classes, self.seasons.in_year)
        return selection.sharpness_between_variables(panel, least)

    def sample(self, fields: Sequence[Any]) -> Floats:
        """Return the series at the `picks`, on (rank, series, time, variable)."""
        distinct, which = np.unique(self.picks, return_inverse=True)
        taken = [each.reshape(*each.shape[:2], -1)[..., distinct] for each in fields]
        series = np.stack(_parallel.compute(*taken), axis=-1)[:, :, which.reshape(self.picks.shape)]
        by_rank = series.transpose(2, 0, 3, 1, 4)
        return by_rank.reshape(len(self.picks), -1, *by_rank.shape[-2:]).astype(float)
