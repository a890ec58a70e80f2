"""The smoothing that a data product applies to the field."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.parameter import Parameter
from xmstou.model.part import ByAxis, Part
from xmstou.model.smoothing import Filter

_WIDEST = 32.0  # steps; a round limit on the margins, which are then 128 steps on each side


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Footprint(Part):
    """A Gaussian filter in space and along time: on a grid's steps, or over a length.

    Parameters
    ----------
    space, time : float
        Standard deviations of the filter in grid steps, at most 32. Zero means no smoothing.
    steps : mapping, optional
        The size of those steps in the model's units, such as ``{"time": 1, "x": 4, "y": 4}``, or
        with ``"lon"`` and ``"lat"`` on the globe. The model's variance and covariance need them.
        With them, a finer or coarser grid is smoothed over the same physical width.
    length : float, optional
        A standard deviation in the model's unit of length, to give instead of `space`. It needs no
        grid, so it also serves scattered points. The filter takes on each cone's anisotropy, and
        keeps its horizontal area. Only a basis of waves can be simulated under it.
    """

    space: float = 0.0
    time: float = 0.0
    steps: Mapping[str, float] | None = None
    length: float | None = dataclasses.field(default=None, kw_only=True, metadata={"format": 3})

    parameters: ClassVar[tuple[Parameter, ...]] = (
        *(
            Parameter(name, "linear", lambda units: "steps", highest=_WIDEST, option="footprint")
            for name in ("footprint_space", "footprint_time")
        ),
        Parameter("footprint_length", "log", lambda units: units.space or "", option="footprint"),
    )

    def __post_init__(self) -> None:
        self._set(
            space=_checks.non_negative("The footprint in space", self.space),
            time=_checks.non_negative("The footprint in time", self.time),
        )
        if max(self.space, self.time) > _WIDEST:
            raise ValueError(f"A footprint counts grid steps, and may be at most {_WIDEST:g}.")
        if self.length is not None:
            self._set(length=_checks.positive("The footprint's length", self.length))
            if self.space:
                raise ValueError("Give a footprint either space=, in steps, or length=; not both.")
        if self.steps is None:
            return
        if not isinstance(self.steps, Mapping):
            raise TypeError(f"steps must be something like {{'x': 4.0}}, not {self.steps!r}.")
        for axis in self.steps:
            _checks.one_of("Each key of steps", axis, ("time", "x", "y", "lon", "lat"))
        steps = {
            axis: _checks.positive(f"steps[{axis!r}]", step)
            for axis, step in sorted(self.steps.items())
        }
        self._set(steps=ByAxis(steps))

    def _filters(self, axes: Sequence[str]) -> list[Filter]:
        """Return how a covariance is averaged along time, and along each of a model's axes."""
        filters = [self._filter("time", self.time)]
        for position, axis in enumerate(axes):
            # The globe has two axes named "lon", and a parallel runs along only one of them.
            is_smoothed = axis != "z" and axis not in axes[:position]
            filters.append(self._filter(axis, self.space if is_smoothed else 0.0))
        return filters

    def _filter(self, axis: str, width: float) -> Filter:
        steps = self.steps or {}
        has_steps = "time" in steps if axis == "time" else bool(steps.keys() - {"time"})
        if width and not has_steps:
            raise ValueError(
                "The moments of a smoothed field depend on the grid. Give its steps, as in "
                "Footprint(..., steps={'time': 1.0, 'x': 4.0, 'y': 4.0})."
            )
        # If `steps` names other axes only, the grid does not extend along this one.
        # Weights below 1e-9 of the largest are dropped; the correlation's tables are no more exact.
        _, weights = lag_weights(width if axis in steps else 0.0, smallest=1e-9)
        return Filter(steps.get(axis, 0.0), weights)


def filter_reach(width: float) -> int:
    """Return how many steps a filter reaches each way, if its standard deviation is `width`."""
    return int(4 * width + 0.5)  # 4 deviations, as in scipy.ndimage.gaussian_filter


def filter_weights(width: float) -> Floats:
    """Return the weights of a Gaussian filter whose standard deviation is `width` steps."""
    reach = filter_reach(width)
    if reach == 0:
        return np.ones(1)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return np.asarray(weights / weights.sum())


def lag_weights(width: float, smallest: float = 0.0) -> tuple[Floats, Floats]:
    """Return the shifts, in steps, and the weights with which the filter averages a covariance.

    Both points of a pair are filtered, so these are the filter's weights convolved with
    themselves. Those below the share `smallest` of the largest are left out.
    """
    weights = np.convolve(filter_weights(width), filter_weights(width))
    shifts = np.arange(len(weights), dtype=float) - len(weights) // 2
    kept = weights >= smallest * weights.max()
    return shifts[kept], weights[kept] / weights[kept].sum()
