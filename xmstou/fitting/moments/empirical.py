"""The moments of one data set, and whether they can carry a fit."""

import dataclasses
import functools
import math

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.axes import Raster
from xmstou.fitting.moments import lag_geometry, lags, summaries
from xmstou.fitting.moments.lag_geometry import LagGeometry
from xmstou.fitting.moments.lags import Design
from xmstou.fitting.moments.summaries import Summaries
from xmstou.fitting.options import Options

_FEWEST_PAIRS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class EmpiricalMoments:
    """Matheron's semivariance, half the mean squared difference, at each lag with enough pairs."""

    raster: Raster  # without its values
    design: Design
    geometry: LagGeometry
    sums: Summaries
    replicates: int
    kept: Bools  # which of the design's lags have enough pairs
    offsets: Ints
    pairs: Floats
    semivariance: Floats
    has_variance: bool  # whether the sample variance is one more moment

    def along(self, slot: int) -> Ints:
        """Return the moments whose lag lies along one axis."""
        return np.flatnonzero(((self.offsets != 0) == (np.arange(4) == slot)).all(axis=1))

    @functools.cached_property
    def logarithms(self) -> Floats:
        """The log of each semivariance, and then perhaps of the sample variance."""
        values = np.append(self.semivariance, [self.sums.variance] * self.has_variance)
        return np.asarray(np.log(values))

    @property
    def slots(self) -> list[int]:
        """The axes that have more than one point."""
        return [slot for slot in range(4) if self.raster.shape[slot] > 1]

    @functools.cached_property
    def step_lengths(self) -> Floats:
        """A grid step along the model's time, x, y and z; zero where the grid has one point."""
        steps = np.diag(np.array(self.raster.shape) > 1).astype(float)
        return np.asarray(np.abs(self.geometry.lags(self.geometry.count // 2, steps)).max(axis=1))


def measure(raster: Raster, options: Options, label: str | None = None) -> EmpiricalMoments:
    """Read the data, once. Refuse them if some axis shows no variation."""
    geometry = lag_geometry.of_raster(raster)
    design = lags.choose(raster, options, geometry.row_bands)
    sums = summaries.take(raster, design, options.moments == "raw", label)
    totals, counts = sums.pair_sums.sum(axis=(1, 2, 3, 4)).T
    kept = counts >= _FEWEST_PAIRS
    moments = EmpiricalMoments(
        raster=dataclasses.replace(raster, values=None),
        design=design,
        geometry=geometry,
        sums=sums,
        replicates=math.prod(raster.values.shape[:-4]),
        kept=kept,
        offsets=design.offsets[kept],
        pairs=counts[kept],
        semivariance=totals[kept] / counts[kept] / 2,
        # It involves lags in time and space at once, which have a formula only for the cone.
        has_variance=options.power == 1 and options.moments == "variogram",
    )
    for slot in moments.slots:
        found, role = moments.semivariance[moments.along(slot)], raster.role(slot)
        if not found.size:
            raise ValueError(
                f"The data are too small or too sparse to fit: hardly any pairs lie along "
                f"{role} at the fitted lags. Select a fuller region, or pass other steps."
            )
        if found.min() == 0:
            raise ValueError(
                f"The data are constant along {role}, or repeat exactly. Select one {role} "
                "value, or one period."
            )
    return moments
