"""What "near" means in space and time, and how far a search for neighbours reaches.

Space is scaled as the model scales it, and moves with any advection. A time step counts as the
distance over which the field loses as much correlation. So a datum that lies `h` away and `τ` later
has the squared distance::

    |scaled(h) - drift τ|² + (pace Δ (|τ| / Δ)**power)²

with `Δ` for the time step. A power below 1 brings the distant past nearer, so that more of the
neighbours are earlier values at the target's own place.

The search is exact within a bounded reach, so it finds the same data in any block that holds that
reach. It only chooses the neighbours: their weights come from the model's covariance. The search
for a model with one cone follows from that cone. For a sum of cones, `tuning` tries several.
"""

import dataclasses
import math
from typing import Self

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.coordinates import sphere
from xmstou.coordinates.points import Points
from xmstou.model import RandomField, leading_field_of
from xmstou.model.ambits.base import Metric

# Times that differ by less than this share of a time step differ only by rounding.
SAME_TIME = 1e-7

# A block of targets must read all data within reach. These round sizes trade that cost against the
# widest gap that can be bridged. Data with few places need more frames, and can also afford them.
_STEPS_IN_REACH = 64
_VALUES_IN_REACH = 2**16  # each way in time, as far as the next two bounds allow
FEWEST_FRAMES_IN_REACH = 16  # each way
_MOST_FRAMES_IN_REACH = 256  # each way

# Distances in time are stretched by this factor. A cone's covariance has a ridge across frames that
# real data lack, so a value in the target's frame is safer than a slightly better one elsewhere.
_TIME_WEIGHT = 1.5


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """The metric and the reach of a search. Lengths are in steps, the data's typical spacing.

    Attributes
    ----------
    count : int
        How many neighbours a target gets, if so many are within reach.
    metric : Metric
        The map from the model's units to steps.
    drift : ndarray
        The advection, in steps for each unit of time.
    time_step : float
        The typical time between two frames.
    pace : float
        The length that one unit of time counts as.
    frames_in_reach : int
        The reach in time, each way.
    radius : float
        The reach in space.
    power : float
        The power of the time lag in the distance.
    usual_frames : int
        How many frames each way a neighbourhood usually spans. It affects only the speed.
    first_latitude : float
        On the globe, that of the data's first place. A polar cap's table has a row there.
    delay : float
        How much later than a target its nearest data lie, if their variable lags behind.
    """

    count: int
    metric: Metric
    drift: Floats
    time_step: float
    pace: float
    frames_in_reach: int
    radius: float
    power: float = 1.0
    usual_frames: int = 3
    first_latitude: float = 0.0
    delay: float = 0.0

    @classmethod
    def for_data(cls, model: RandomField, data: Points, count: int, scattered: bool) -> Self:
        """Return the search for `count` neighbours among data on a grid, or at scattered places.

        Make it once from all of the data, so that every block of them measures alike.
        """
        leader = leading_field_of(model)
        intervals = np.diff(data.times[~np.isnan(data.times)])
        if intervals.size:
            time_step = float(np.median(intervals))
        else:
            time_step = 1 / leader.kernel.rate.typical

        step = typical_step(leader.metric, data, scattered)
        metric = leader.metric._replace(scales=leader.metric.scales * step)

        frames = _VALUES_IN_REACH // len(data.places)
        frames = min(max(frames, FEWEST_FRAMES_IN_REACH), _MOST_FRAMES_IN_REACH)
        radius = math.inf if scattered else _STEPS_IN_REACH
        if count > 2 * _STEPS_IN_REACH:
            # On a line, the usual reach would not hold so many neighbours in one frame.
            frames = max(frames, count)
            radius = math.inf

        first_latitude = 0.0
        if "lon" in leader.axes and not scattered:
            first_latitude = float(np.nan_to_num(sphere.lon_and_lat(data.places[0])[1]))

        return cls(
            count=count,
            metric=metric,
            drift=np.array(metric.scaled(leader.velocity)),
            time_step=time_step,
            pace=_TIME_WEIGHT * _matching_length(model, time_step) / step / time_step,
            frames_in_reach=frames,
            radius=radius,
            first_latitude=first_latitude,
        )

    def delayed_by(self, delay: float, count: int) -> Self:
        """Return the search for `count` neighbours of another variable, within the same reach."""
        most = self.frames_in_reach // 2
        steps = int(np.clip(round(delay / self.time_step), -most, most))
        frames = self.frames_in_reach - abs(steps)
        return dataclasses.replace(
            self,
            count=count,
            delay=steps * self.time_step,
            frames_in_reach=frames,
            usual_frames=min(self.usual_frames, frames),
        )

    def squared_lengths(self, time_lags: Floats) -> Floats:
        """Return what time lags add to the squared distance."""
        if self.power != 1:
            time_lags = self.time_step * (np.abs(time_lags) / self.time_step) ** self.power
        return (self.pace * time_lags) ** 2

    def scaled(self, places: Floats) -> Floats:
        """Return positions on (place, axis) in steps."""
        return np.stack(self.metric.scaled(places.T), axis=-1)


def filled_times(times: Floats) -> Floats:
    """Return the times with their NaNs interpolated, so that a binary search works on them."""
    present = np.flatnonzero(~np.isnan(times))
    if not present.size:
        return np.zeros(len(times))
    return np.asarray(np.interp(np.arange(len(times)), present, times[present]))


def nearest_frames(clock: Floats, times: Floats) -> Ints:
    """Return for each of the times the index of the nearest entry of a rising `clock`."""
    midpoints = (clock[1:] + clock[:-1]) / 2
    return np.asarray(np.searchsorted(midpoints, times))


def typical_step(metric: Metric, data: Points, scattered: bool) -> float:
    """Return the longest of a grid's median steps, or the median distance to the next station."""
    places = np.stack(metric.scaled(data.places.T), axis=-1)
    if scattered:
        distinct = np.unique(places[~np.isnan(places[:, 0])], axis=0)
        distances, _ = scipy.spatial.KDTree(distinct).query(distinct, [2])  # the first is itself
        steps_by_axis = [distances]
    else:
        lattice = places.reshape(*data.shape[1:], -1)
        steps_by_axis = [np.linalg.norm(np.diff(lattice, axis=axis), axis=-1) for axis in range(3)]
    usable = [steps[np.isfinite(steps) & (steps > 0)] for steps in steps_by_axis]
    return max((float(np.median(steps)) for steps in usable if steps.size), default=1.0)


def _matching_length(model: RandomField, time_step: float) -> float:
    """Return the scaled distance over which the field decorrelates as much as in a time step."""
    kernel = leading_field_of(model).kernel
    # The tried lengths span four decades around the ambit's radius, with eight in each.
    lengths = float(model.ambit.radius(np.array([time_step]))[0]) * np.geomspace(1e-2, 1e2, 33)
    _, losses_in_space = kernel.correlation(lengths, np.zeros(len(lengths)), coarse=True)
    _, loss_in_time = kernel.correlation(np.zeros(1), np.array([time_step]), coarse=True)
    rising_losses = np.maximum.accumulate(losses_in_space)
    # The loss of correlation levels off at 1, where all long distances would match it equally well.
    return float(np.interp(min(loss_in_time[0], 0.99), rising_losses, lengths))
