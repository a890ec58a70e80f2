"""The moments of a grid: semivariances at whole steps."""

import dataclasses
import functools
import math
from typing import Self

import numpy as np

from xmstou._types import Bools, Floats
from xmstou.coordinates import COLUMN, LEVEL, ROW, SLOTS, TIME, Observations
from xmstou.coordinates.lag_geometry import lag_geometry_of
from xmstou.fitting.moments import lag_quadrature, lags, summaries
from xmstou.fitting.moments.empirical import BLOCK_AXES, FEWEST_PAIRS, EmpiricalMoments
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.lags import LagPlan
from xmstou.fitting.options import Options
from xmstou.variograms.pairing import COUNT


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GridMoments(EmpiricalMoments):
    """Semivariances whose offsets count steps along the grid's axes.

    Attributes
    ----------
    plan
        All the lags that were measured.
    kept
        Which of those lags are fitted: they have enough pairs, and the options call for them.
    """

    plan: LagPlan
    kept: Bools

    @classmethod
    def measure(
        cls, observations: Observations, options: Options, has_variance: bool, label: str | None
    ) -> "GridMoments":
        """Read the data, once. `label` is that of the progress bar."""
        coordinates = observations.coordinates
        geometry = lag_geometry_of(coordinates)
        plan = lags.plan_for_grid(coordinates, options, geometry.row_bands)
        sums = summaries.summarise(
            observations,
            plan,
            label,
            raw=options.moments == "raw",
            with_boxes=options.uses_stencils,
        )
        by_block = _pooled_into_blocks(sums.pair_sums, plan)
        kept = by_block[..., COUNT].sum(axis=BLOCK_AXES) >= FEWEST_PAIRS
        return cls(
            coordinates=coordinates.without_labels(),
            geometry=geometry,
            sums=sums,
            replicates=math.prod(observations.values.shape[: -len(SLOTS)]),
            offsets=plan.offsets[kept],
            by_block=by_block[kept],
            has_variance=has_variance,
            plan=plan,
            kept=kept,
        )

    def only_for(self, options: Options) -> Self:
        """Return those of the moments that a fit with fewer options would have measured."""
        fewer_offsets = lags.offsets_on_grid(self.coordinates, options)
        is_wanted = (self.plan.offsets[:, None] == fewer_offsets).all(axis=2).any(axis=1)
        stays = is_wanted[self.kept]
        return dataclasses.replace(
            self,
            offsets=self.offsets[stays],
            by_block=self.by_block[stays],
            kept=self.kept & is_wanted,
        )

    @functools.cached_property
    def nodes(self) -> Nodes:
        """Each offset, at each reference location and at each true length of uneven steps."""
        return lag_quadrature.of_lags(
            self.coordinates,
            self.geometry,
            self.offsets,
            counts_by_index=self.sums.counts_by_index,
            pairs_by_row=self._pairs_by_row(),
        )

    def _pairs_by_row(self) -> Floats:
        """The pairs on (moment, row). A band's pairs are shared among its rows by their values."""
        pairs = self.sums.pair_sums[self.kept, ..., COUNT]
        pairs_by_band = pairs.sum(axis=(1 + TIME, 1 + LEVEL, 1 + COLUMN))
        band_of_row = self.plan.groups[ROW]
        values_by_row = self.sums.counts_by_index[ROW]
        values_by_band = np.maximum(np.bincount(band_of_row, values_by_row), 1)
        by_row = pairs_by_band[:, band_of_row] * values_by_row / values_by_band[band_of_row]
        return np.asarray(by_row)

    @functools.cached_property
    def variance_nodes(self) -> Nodes:
        """A quasi-random sample of all pairs."""
        counts = self.sums.counts_by_index
        return lag_quadrature.of_variance(self.coordinates, self.geometry, counts)

    @functools.cached_property
    def step_lengths(self) -> Floats:
        """A grid step along the model's time, x, y and z; zero where the grid has one point."""
        steps = np.diag(np.array(self.coordinates.shape) > 1).astype(float)
        middle = self.geometry.count // 2
        # On the globe, several grid steps have a part along one model axis. The longest counts.
        return np.asarray(np.abs(self.geometry.lags(middle, steps)).max(axis=1))

    @functools.cached_property
    def spans(self) -> Floats:
        """The grid's extent along the model's time, x, y and z."""
        sizes = [self.coordinates.shape[slot] for slot in lags.MODEL_ORDER]
        return np.asarray(self.step_lengths * sizes)


def _pooled_into_blocks(pair_sums: Floats, plan: LagPlan) -> Floats:
    """Add up the bands of rows that make up each block."""
    _, first_rows = np.unique(plan.blocks[ROW], return_index=True)
    first_bands = plan.groups[ROW][first_rows]
    return np.add.reduceat(pair_sums, first_bands, axis=1 + ROW)
