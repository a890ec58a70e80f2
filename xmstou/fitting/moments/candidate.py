"""A model as the optimiser sees it: plain numbers that settle the first two moments."""

import functools
import math
from typing import NamedTuple

import scipy

from xmstou.coordinates import Coordinates
from xmstou.fitting.options import Options
from xmstou.model import Cone, FixedRate, GammaRate, PowerAmbit
from xmstou.model.ambits.base import ball_volume
from xmstou.model.correlation import Correlation
from xmstou.model.integrals import Kernel

Widths = tuple[float, float]  # of a footprint, in space and in time

FIXED_BELOW = 1e-8  # a memory index below this is that of a fixed rate


class Correlogram(NamedTuple):
    """The parameters that set the correlation.

    In time it is `(1 + lag / beta)**-k`. The memory index is `memory = 1 / (k + 1)`, and
    `rate = (k + 1) / beta`. Both stay finite at the fixed-rate limit, where `memory` is zero.
    """

    memory: float
    rate: float
    speeds: tuple[float, ...]  # x, y, z; on the globe, equatorial, polar and vertical
    angle: float
    velocity: tuple[float, ...]

    def scales(self, power: float) -> tuple[float, ...]:
        """Return a typical jump's decay time, and its reach by then along x, y and z."""
        return 1 / self.rate, *(speed / self.rate**power for speed in self.speeds)


class Candidate(NamedTuple):
    """A model, as far as its first two moments go. `sill` is before smoothing and noise."""

    correlogram: Correlogram
    sill: float
    nugget: float
    widths: Widths
    mean: float
    site_variance: float = 0.0
    site_rate: float = 1.0


class ModelForm(NamedTuple):
    """The shape of the model that a grid and the options call for."""

    ndim: int
    power: float
    axes: tuple[str, ...]  # the model's axis names
    speeds: tuple[str | None, ...]  # the parameter for each of x, y, z; None if there is no axis
    drifts: tuple[str | None, ...]
    widths: tuple[str, ...]  # the footprint's parameters
    valid_along: str | None  # "time" for one series, "space" for one map

    @classmethod
    def of(cls, coordinates: Coordinates, options: Options) -> "ModelForm":
        """Return the form for a grid."""
        geometry, levels = coordinates.geometry, ("z",) * (coordinates.shape[1] > 1)
        horizontal, at_stations = geometry.embedding, coordinates.stations is not None
        axes, names = (*horizontal, *levels) or ("x",), (*geometry.surface.model_axes, "z")
        lines = sum(size > 1 for size in coordinates.shape[2:]) + at_stations
        lines += len(levels) * geometry.surface.has_parallel_directions
        valid_along = (
            "space" if coordinates.shape[0] == 1 else None if horizontal or levels else "time"
        )
        smoothed = {
            "space": not at_stations and valid_along != "time",
            "time": coordinates.shape[0] > 1,
        }
        speeds = [f"c_{name}" if options.anisotropy and lines > 1 else "c" for name in names]
        if horizontal and not coordinates.levels_are_distances:
            speeds[2] = "c_z"
        return cls(
            len(axes),
            options.power,
            axes,
            tuple(speed if n in axes else None for speed, n in zip(speeds, names, strict=True)),
            tuple(f"advection_{n}" if n in axes and options.advection else None for n in names),
            tuple(f"footprint_{n}" for n, can in smoothed.items() if can and options.footprint),
            valid_along,
        )

    @property
    def order(self) -> float:
        """The value that alpha must exceed."""
        return self.power * self.ndim + 1

    @property
    def held(self) -> dict[str, float]:
        """What one series or one map cannot show, and the value at which it is held."""
        return {"time": {"c": 1.0}, "space": {"rate": 1.0}}.get(self.valid_along or "", {})

    @property
    def has_angle(self) -> bool:
        """Whether the horizontal speeds may be turned."""
        return self.speeds[:2] == ("c_x", "c_y")

    def correlation(self, memory: float) -> Correlation:
        """Return the correlation function for a rate of 1. Other rates only scale the lags."""
        return _correlation(self.ndim, self.power, memory)

    def volume(self, correlogram: Correlogram, order: int) -> float:
        """Return what turns a cumulant of the seed into that of the field."""
        q, (memory, rate, speeds, *_) = self.order, correlogram
        if memory < FIXED_BELOW:
            moment = rate**-q
        else:
            moment = (memory * rate) ** -q / scipy.special.poch(1 / memory - 1, q)
        scales = math.prod(speeds) * (speeds[0] if "lon" in self.axes else 1.0)
        return float(ball_volume(self.ndim) * math.gamma(q) * order**-q * moment * scales)


@functools.lru_cache(maxsize=32)
def _correlation(ndim: int, power: float, memory: float) -> Correlation:
    fixed = memory < FIXED_BELOW
    law = FixedRate(1.0) if fixed else GammaRate(power * ndim + 1 / memory, 1 / memory)
    ambit = Cone(1.0) if power == 1 else PowerAmbit(1.0, power)
    return Correlation(Kernel(ndim, law, ambit), coarse=True)
