"""The smoothing that a data product applies to the field."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.part import ByAxis, Part
from xmstou.model.smoothing import Filter

_WIDEST = 32.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Footprint(Part):
    """A Gaussian filter on the grid, along the horizontal axes and along time.

    Parameters
    ----------
    space, time : float
        Standard deviations of the filter in grid steps, at most 32. Zero means no smoothing.
    steps : mapping, optional
        The size of those steps in the model's units, such as ``{"time": 1, "x": 4, "y": 4}``, or
        with ``"lon"`` and ``"lat"`` on the globe. The model's variance and covariance need them.
        With them, a finer or coarser grid is smoothed over the same physical width.
    """

    space: float = 0.0
    time: float = 0.0
    steps: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        self._set(
            space=_checks.non_negative("The footprint in space", self.space),
            time=_checks.non_negative("The footprint in time", self.time),
        )
        if max(self.space, self.time) > _WIDEST:
            raise ValueError(f"A footprint counts grid steps, and may be at most {_WIDEST:g}.")
        if not isinstance(self.steps, Mapping | None):
            raise TypeError(f"steps must be something like {{'x': 4.0}}, not {self.steps!r}.")
        if self.steps is not None:
            for axis in self.steps:
                _checks.one_of("Each key of steps", axis, ("time", "x", "y", "lon", "lat"))
            steps = {a: _checks.positive(f"steps[{a!r}]", s) for a, s in sorted(self.steps.items())}
            self._set(steps=ByAxis(steps))

    def _filters(self, axes: Sequence[str]) -> list[Filter]:
        """Return how a covariance is averaged along time, and along each of a model's axes."""
        steps, found = self.steps or {}, []
        for row, axis in enumerate(["time", *axes]):
            width = self.time if axis == "time" else self.space
            if axis == "z" or axis in axes[: max(row - 1, 0)]:
                width = 0.0
            if width and not any((name == "time") == (axis == "time") for name in steps):
                raise ValueError(
                    "The moments of a smoothed field depend on the grid. Give its steps, as in "
                    "Footprint(..., steps={'time': 1.0, 'x': 4.0, 'y': 4.0})."
                )
            weights = lag_weights(width if axis in steps else 0.0, smallest=1e-9)[1]
            found.append(Filter(steps.get(axis, 0.0), weights))
        return found


def filter_weights(width: float) -> Floats:
    """Return the weights of a Gaussian filter, cut off four standard deviations out."""
    reach = int(4 * width + 0.5)
    if reach == 0:
        return np.ones(1)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return np.asarray(weights / weights.sum())


def lag_weights(width: float, smallest: float = 0.0) -> tuple[Floats, Floats]:
    """Return the shifts, in steps, and the weights with which the filter averages a covariance."""
    weights = np.convolve(filter_weights(width), filter_weights(width))
    shifts = np.arange(len(weights), dtype=float) - len(weights) // 2
    kept = weights >= smallest * weights.max()
    return shifts[kept], weights[kept] / weights[kept].sum()
