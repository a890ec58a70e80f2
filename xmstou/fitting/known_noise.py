"""The noise that the user states in `observation_error`, as a fit allows for it.

Independent noise adds its mean variance to every semivariance, and to the variance. So each model
that a fit tries has one more nugget of that size, which is never searched and never reported.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates import COLUMN, LEVEL, SLOTS, TIME, Observations
from xmstou.fitting.moments.at_stations import StationMoments
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.standardise import Standardised
from xmstou.model.components import Nugget
from xmstou.patterns import Patterns
from xmstou.transforms import noisy
from xmstou.transforms.scaling import EVERYWHERE, Scaling, at_points
from xmstou.variograms.pairing import COUNT, TOTAL

_MOST_VALUES = 2**22  # 32 MB; of larger data, a sample of the frames gives the mean variance
_LARGEST_SHARE = 0.99  # that noise may take of a moment, since a fit needs its logarithm
_MARGIN = 4  # standard errors of a semivariance, since noise of unequal size has heavy tails


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class KnownNoise(Nugget):
    """A nugget without parameters."""

    parameters = ()  # type: ignore[assignment]

    def parameter_values(self, number: int = 1) -> dict[str, float]:
        """Return none."""
        return {}

    def with_parameters(self, values: Mapping[str, float], number: int = 1) -> Self:
        """Return the noise as it is."""
        return self


class StatedNoise(NamedTuple):
    """Each place's part of the noise's mean variance, in the units of `Z`, on (z, y, x)."""

    by_place: Floats

    @classmethod
    def measure(cls, observations: Observations, standardised: Standardised | None) -> Self:
        """Return the noise of the observations' errors; zero if they have none."""
        if observations.errors is None:
            return cls(np.zeros((1, 1, 1)))
        frames = observations.coordinates.shape[TIME]
        values = standardised.values if standardised else observations.values
        scaling = standardised.transform.as_fitted if standardised else Scaling.identity(frames)
        # Evenly spaced frames might all fall on one hour of the day.
        count = math.ceil(frames * _MOST_VALUES / values.size)
        where = (np.sort(np.random.default_rng(0).permutation(frames)[:count]), *EVERYWHERE[LEVEL:])
        values, errors = _parallel.compute(
            at_points(values, where), at_points(observations.errors, where)
        )
        scaling = scaling.part(where)
        if standardised and standardised.transform.law.has_atoms and errors.any():
            raise ValueError(
                "A fit cannot take observation_error out of data with an atom, such as zero rain. "
                "Leave it out, and pass nugget=True, so that the fit finds the noise itself."
            )
        is_seen = ~np.isnan(scaling.anomalies(values))
        added = noisy.added_variance(scaling.law, values, errors, *scaling.parameters())
        noise = np.where(is_seen, added, 0.0)
        totals = noise.reshape(-1, *noise.shape[LEVEL - len(SLOTS) :]).sum(axis=0)
        return cls(totals / max(is_seen.sum(), 1))

    @property
    def variance(self) -> float:
        """The mean variance."""
        return float(self.by_place.sum())

    def in_rest(self, patterns: Patterns) -> "StatedNoise":
        """Return the noise in the rest that some patterns leave, which is divided by its weight."""
        factors = np.mean(patterns.table[..., -1] ** -2, axis=-1)
        return StatedNoise(np.nan_to_num(self.by_place * factors))

    def evened(self, moments: EmpiricalMoments) -> EmpiricalMoments:
        """Return the moments that a network would have, if all its stations had the mean noise.

        Its shortest lags rest on a few stations, whose own noise would else decide the nugget. The
        lags of a grid, and those of one map, each hold many places.
        """
        if not (self.variance and isinstance(moments, StationMoments) and TIME in moments.slots):
            return moments
        sums = moments.sums
        assert sums.station_sums is not None
        counts = sums.counts_by_index[COLUMN]
        excess = self.by_place.ravel() * sums.count / np.maximum(counts, 1) - self.variance
        table = sums.station_sums.copy()
        mean_squares = table[..., TOTAL].sum(axis=-1) / np.maximum(sums.pairs_by_cell, 1)
        surplus = np.minimum(2 * moments.cells.means(excess, counts), _LARGEST_SHARE * mean_squares)
        table[..., TOTAL] -= surplus[..., None] * table[..., COUNT]
        # Sensors at one place need not have the mean noise either, so they no longer bound it.
        sums = dataclasses.replace(sums, station_sums=table, least_noise=0.0)
        return dataclasses.replace(moments, sums=sums)


def allowed(variance: float, moments: EmpiricalMoments) -> float:
    """Return the noise's variance, or the least semivariance that clearly rules it out."""
    # A few close stations may all be quiet ones, so only lags that hold much of the data count.
    is_full = moments.pairs >= min(moments.sums.count / 2, moments.pairs.max())
    semivariance, pairs = moments.semivariance[is_full], moments.pairs[is_full]
    is_ruled_out = variance > semivariance * (1 + _MARGIN * np.sqrt(2 / pairs))
    most = _LARGEST_SHARE * moments.sums.variance
    return float(semivariance[is_ruled_out].min(initial=min(variance, most)))


def messages(variance: float, moments: EmpiricalMoments) -> list[str]:
    """Return a warning if the data rule the noise out. Refuse noise that leaves no field."""
    remedy = "Check that it holds standard errors in the data's unit, independent between values."
    if variance >= moments.sums.variance:
        raise ValueError(
            f"observation_error is {math.sqrt(variance / moments.sums.variance):.3g} times the "
            f"data's own spread, and so leaves no field to fit. {remedy}"
        )
    if (share := allowed(variance, moments) / variance if variance else 1.0) == 1:
        return []
    return [
        "observation_error is larger than the data's variogram at short lags allows, so the fit "
        f"takes the errors to be {math.sqrt(share):.0%} of those stated. {remedy}"
    ]
