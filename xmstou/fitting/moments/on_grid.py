"""The moments of a grid: semivariances at whole steps."""

import dataclasses
import functools
import math
from typing import Self

import numpy as np

from xmstou._types import Bools, Floats
from xmstou.coordinates import Observations
from xmstou.fitting.moments import lag_geometry, lag_quadrature, lags, summaries
from xmstou.fitting.moments.empirical import FEWEST_PAIRS, EmpiricalMoments
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.lags import Design
from xmstou.fitting.options import Options


@dataclasses.dataclass(frozen=True, eq=False)
class GridMoments(EmpiricalMoments):
    """`kept` tells which of the design's lags are moments."""

    design: Design
    kept: Bools

    @classmethod
    def measure(
        cls, observations: Observations, options: Options, has_variance: bool, label: str | None
    ) -> "GridMoments":
        """Read the data, once."""
        coordinates = observations.coordinates
        geometry = lag_geometry.of_coordinates(coordinates)
        design = lags.choose(coordinates, options, geometry.row_bands)
        sums = summaries.take(observations, design, options.moments == "raw", label)
        first_bands = design.groups[2][np.unique(design.blocks[2], return_index=True)[1]]
        by_block = np.add.reduceat(sums.pair_sums, first_bands, 3)
        kept = by_block[..., 1].sum(axis=(1, 2, 3, 4)) >= FEWEST_PAIRS
        bare, replicates = coordinates.without_labels(), observations.values.shape[:-4]
        shared = bare, geometry, sums, math.prod(replicates)
        return cls(*shared, design.offsets[kept], by_block[kept], has_variance, design, kept)

    def only_for(self, options: Options) -> Self:
        """Return those of the moments that a fit with fewer options would have measured."""
        fewer = lags.choose(self.coordinates, options, self.geometry.row_bands).offsets
        wanted = (self.design.offsets[:, None] == fewer).all(axis=2).any(axis=1)
        own = wanted[self.kept]
        return dataclasses.replace(
            self, offsets=self.offsets[own], by_block=self.by_block[own], kept=self.kept & wanted
        )

    @property
    def _counts(self) -> list[Floats]:
        return [profile[0] for profile in self.sums.profiles]

    @functools.cached_property
    def nodes(self) -> Nodes:
        """Each offset, at the sites and with the gaps over which its length varies."""
        counts, bands = self._counts, self.design.groups[2]
        by_band = self.sums.pair_sums[self.kept, ..., 1].sum(axis=(1, 2, 4))
        by_row = by_band[:, bands] * counts[2] / np.maximum(np.bincount(bands, counts[2]), 1)[bands]
        return lag_quadrature.of_lags(self.coordinates, self.geometry, self.offsets, counts, by_row)

    @functools.cached_property
    def variance_nodes(self) -> Nodes:
        """A quasi-random sample of all pairs."""
        return lag_quadrature.of_variance(self.coordinates, self.geometry, self._counts)

    @functools.cached_property
    def step_lengths(self) -> Floats:
        """A grid step along the model's time, x, y and z; zero where the grid has one point."""
        steps = np.diag(np.array(self.coordinates.shape) > 1).astype(float)
        return np.asarray(np.abs(self.geometry.lags(self.geometry.count // 2, steps)).max(axis=1))

    @property
    def spans(self) -> Floats:
        """The grid's extent along the same axes."""
        return np.asarray(self.step_lengths * np.array(self.coordinates.shape)[[0, 3, 2, 1]])

    def sizes(self, slot: int) -> Floats:
        """Return the steps."""
        return np.asarray(self.offsets[self.along(slot), slot], float)

    def lengths(self, slot: int) -> Floats:
        """Return the mean separations."""
        return self.coordinates.mean_lags(slot, self.offsets[self.along(slot), slot])
