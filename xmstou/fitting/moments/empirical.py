"""The empirical variogram of one data set, in a form that grids and networks share."""

import abc
import dataclasses
import functools
from typing import Self

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import COLUMN, SLOTS, Coordinates
from xmstou.coordinates.lag_geometry import LagGeometry
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.lags import MODEL_ORDER
from xmstou.fitting.moments.summaries import Summaries
from xmstou.fitting.options import Options
from xmstou.variograms.pairing import COUNT, TOTAL

# A lag with fewer pairs is not fitted. The semivariance of n independent Gaussian pairs has the
# relative error sqrt(2 / n), which is a half for 8 pairs.
FEWEST_PAIRS = 8

BLOCK_AXES = (1, 2, 3, 4)  # of a table on (moment, a block axis for each slot)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class EmpiricalMoments(abc.ABC):
    """Matheron's semivariance at each lag with enough pairs, and perhaps the sample variance.

    With `N(h)` the pairs of values that lie the lag `h` apart::

        γ(h) = Σ (z_i - z_j)² / (2 |N(h)|),    over (i, j) in N(h)

    Attributes
    ----------
    coordinates
        Where the data lie, without their labels.
    geometry
        Turns the offsets of `nodes` into a model's lags.
    sums
        All that was gathered from the data.
    replicates
        The number of independent copies of the field in the data.
    offsets
        Each moment's lag, on (moment, slot).
    by_block
        Each moment's sums, on (moment, a block axis for each slot, `TOTAL` or `COUNT`).
    has_variance
        Whether the sample variance is one more moment, after the semivariances.

    References
    ----------
    Matheron (1963), Principles of geostatistics, Economic Geology 58, 1246-1266.
    """

    coordinates: Coordinates
    geometry: LagGeometry
    sums: Summaries
    replicates: int
    offsets: Ints
    by_block: Floats
    has_variance: bool

    @abc.abstractmethod
    def only_for(self, options: Options) -> Self:
        """Return those of the moments that a fit with fewer options would have measured."""

    @property
    @abc.abstractmethod
    def nodes(self) -> Nodes:
        """The lags at which a model's variogram gives each semivariance."""

    @property
    @abc.abstractmethod
    def variance_nodes(self) -> Nodes:
        """The nodes of the sample variance, which is the mean semivariance of all pairs."""

    @property
    @abc.abstractmethod
    def step_lengths(self) -> Floats:
        """The data's spacing along the model's time, x, y and z; zero where they have one point."""

    @property
    @abc.abstractmethod
    def spans(self) -> Floats:
        """The data's extent along the model's time, x, y and z."""

    def sizes(self, slot: int) -> Floats:
        """Return the lags of the moments along an axis, in the units of the nodes: here steps."""
        return np.asarray(self.offsets[self.along(slot), slot], float)

    def lengths(self, slot: int) -> Floats:
        """Return the mean separations of the moments along an axis, in the axis's `lag_unit`."""
        return self.coordinates.mean_lags(slot, self.offsets[self.along(slot), slot])

    def totals_and_counts(self) -> Floats:
        """Return the numerator and denominator of each moment, with the variance if it is one.

        They lie on (moment, a block axis for each slot, `TOTAL` or `COUNT`).
        """
        table = self.by_block.copy()
        table[..., TOTAL] /= 2
        if not self.has_variance:
            return table
        of_variance = np.stack([self.sums.squares_by_block, self.sums.counts_by_block], axis=-1)
        return np.vstack([table, of_variance[None]])

    def weights_by_location(self, rows: Ints | slice = slice(None)) -> Floats:
        """Return the total weight of each reference location, in all semivariances or in some."""
        by_node = self.nodes.weights[rows].sum(axis=0)
        return np.asarray(np.bincount(self.nodes.locations, by_node, self.geometry.count), float)

    @functools.cached_property
    def pairs(self) -> Floats:
        """The number of pairs at each lag."""
        return np.asarray(self.by_block[..., COUNT].sum(axis=BLOCK_AXES))

    @functools.cached_property
    def semivariance(self) -> Floats:
        """The semivariance at each lag."""
        return np.asarray(self.by_block[..., TOTAL].sum(axis=BLOCK_AXES) / self.pairs / 2)

    @functools.cached_property
    def logarithms(self) -> Floats:
        """The log of each moment."""
        moments = self.semivariance
        if self.has_variance:
            moments = np.append(moments, self.sums.variance)
        return np.asarray(np.log(moments))

    @functools.cached_property
    def roles(self) -> list[str]:
        """The roles of the data's axes, such as "lon", along the model's time, x, y and z."""
        return [self.coordinates.role(slot) for slot in MODEL_ORDER]

    @property
    def slots(self) -> list[int]:
        """The axes that have more than one point."""
        return [slot for slot, size in enumerate(self.coordinates.shape) if size > 1]

    def along(self, slot: int) -> Ints:
        """Return the numbers of the moments whose lag lies along this axis alone."""
        moves = self.offsets != 0
        only_this_slot = np.arange(len(SLOTS)) == slot
        return np.flatnonzero((moves == only_this_slot).all(axis=1))

    def check(self) -> None:
        """Refuse data that show no variation at some lag, and name the cause."""
        for slot in self.slots:
            semivariance = self.semivariance[self.along(slot)]
            role = self.coordinates.role(slot)
            if not semivariance.size:
                raise ValueError(
                    f"The data are too small or too sparse to fit: hardly any pairs lie along "
                    f"{role} at the fitted lags. Select a fuller region, or pass other steps."
                )
            if not semivariance.any() and not self._may_miss_rare_values(slot):
                raise ValueError(f"The data are constant along {role}. Select one {role} value.")
        if self.semivariance.all():
            return
        if self._is_mostly_one_value:
            raise ValueError(
                "Most values are the same, as in dry weather, and the others are too few to give a "
                "variogram at every lag. Use a longer record, or a period in which more happens."
            )
        offset = self.offsets[self.semivariance.argmin()]
        roles = " and ".join(self.coordinates.role(int(slot)) for slot in np.flatnonzero(offset))
        raise ValueError(
            f"The data repeat exactly at some lag along {roles}. Select one period, or drop the "
            "copies."
        )

    def _may_miss_rare_values(self, slot: int) -> bool:
        """Tell whether the few values that differ may be in no pair, as a remote gauge's are."""
        has_stations = slot == COLUMN and self.coordinates.stations is not None
        return has_stations and self._is_mostly_one_value

    @property
    def _is_mostly_one_value(self) -> bool:
        sample = self.sums.panel[~np.isnan(self.sums.panel)]
        _, repeats = np.unique(sample, return_counts=True)
        return bool(repeats.max(initial=0) > sample.size / 2)
