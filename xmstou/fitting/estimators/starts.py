"""The model that a search starts from. It is taken from the data, so that units do not matter.

The starting values of the extensions are round. Each need only lie near the right local minimum.
"""

import itertools
import math
import statistics
from collections.abc import Callable

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import COLUMN, LEVEL, ROW, SLOTS, TIME, Coordinates
from xmstou.fitting.known_noise import KnownNoise
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.options import Options
from xmstou.model.components import (
    Component,
    Components,
    GammaCone,
    ModelAxes,
    Nugget,
    SiteNoise,
    leader_of,
    noise_of,
)
from xmstou.model.components.gamma_cone import FIXED_RATE

# A cone's lags, speeds and scales lie along x, y and z. These are the data's slots for those axes.
SPACE_SLOTS = (COLUMN, ROW, LEVEL)
NARROW_FOOTPRINT = 0.6  # steps; it mixes nearest neighbours only

_MEMORY = 0.4  # k = 1.5, near the border of long memory, so that neither side is far
# With that k the correlation is (1 + 0.4 rate lag)**-1.5, which falls to about 1/e in a time of
# about 2 / rate.
_DECAY_TIMES_IN_SCALE = 2
_SMALL = 1e-3  # of a lag; so short that the Earth's curvature does not shorten it

_ELONGATION = 1.3  # a circle would give the angle no gradient


def axes_for(coordinates: Coordinates, options: Options) -> ModelAxes:
    """Return the axes and the parameters that some data and the options call for."""
    names = coordinates.geometry.embedding
    if coordinates.shape[LEVEL] > 1:
        names = (*names, "z")
    valid_along = None
    if coordinates.shape[TIME] == 1:
        valid_along = "space"
    elif not names:
        valid_along = "time"
    names = names or ("x",)  # a series is one place of a field on a line

    axes = [axis if axis in names else None for axis in (*coordinates.surface.model_axes, "z")]
    speeds = tuple(_speed_along(axis, coordinates, options) if axis else None for axis in axes)
    drifts = tuple(f"advection_{axis}" if axis and options.advection else None for axis in axes)

    # A footprint counts grid steps, and stations have those in time only. One map of stations has
    # a footprint with a length instead.
    is_grid = coordinates.stations is None
    can_have = {
        "footprint_space": is_grid and valid_along != "time",
        "footprint_length": not is_grid and valid_along == "space",
        "footprint_time": valid_along != "space",
    }
    widths = tuple(name for name in can_have if can_have[name] and options.footprint)
    return ModelAxes(names, speeds, drifts, widths, valid_along)


def _speed_along(axis: str, coordinates: Coordinates, options: Options) -> str:
    """Return the name of the speed along an axis that the model has."""
    if axis == "z" and coordinates.geometry.embedding and not coordinates.levels_are_distances:
        return "c_z"  # it has another unit than the horizontal speed
    return f"c_{axis}" if options.anisotropy and _count_directions(coordinates) > 1 else "c"


def _count_directions(coordinates: Coordinates) -> int:
    """Count the directions in which the data have lags, and whose speeds can be compared."""
    count = sum(coordinates.shape[slot] > 1 for slot in (ROW, COLUMN))
    if coordinates.stations is not None:
        count += 1  # they fill one slot, but spread over two directions
    if coordinates.shape[LEVEL] > 1 and coordinates.surface.has_parallel_directions:
        count += 1
    return count


def unit_model(coordinates: Coordinates, options: Options, noise_rate: float = 1.0) -> Components:
    """Return one cone at rest whose scales are all 1, and any noise with the variance zero."""
    axes = axes_for(coordinates, options)
    length = float("footprint_length" in axes.widths)
    cone = GammaCone(axes, _MEMORY, rate=1.0, power=options.power, footprint_length=length)
    model: list[Component] = [cone.replace(memory_range=FIXED_RATE) if options.fixed_rate else cone]
    if options.nugget:
        model.append(Nugget(0.0))
    if options.site_noise:
        model.append(SiteNoise(0.0, noise_rate))
    if options.known_noise:
        model.append(KnownNoise(options.known_noise))
    return tuple(model)


def with_cones(model: Components, count: int) -> Components:
    """Return a model of one cone with that cone repeated, which has the parameters of a sum."""
    return *model[:1] * count, *model[1:]


def rough_model(moments: EmpiricalMoments, options: Options) -> Components:
    """Return a first model, with the data's variance and their scale along each axis."""
    unit = unit_model(moments.coordinates, options, _midway_rate(moments))
    axes = leader_of(unit).axes
    scales = np.ones(len(SLOTS))
    for slot in moments.slots:
        scales[slot] = _exponential_scale(moments, slot, options.known_noise)
    if axes.valid_along == "space":
        scales[TIME] = _DECAY_TIMES_IN_SCALE / axes.held["rate"]

    speeds = [1.0, 1.0, 1.0]
    for axis, name in enumerate(axes.speeds):
        if name and name not in axes.held:
            reach = _mean_scale(name, scales, moments, axes)
            speeds[axis] = float(reach / scales[TIME] ** options.power)
    cone = leader_of(unit).replace(
        rate=_DECAY_TIMES_IN_SCALE / float(scales[TIME]),
        speeds=tuple(speeds),
        sill=moments.sums.variance - options.known_noise,
        mean=moments.sums.mean if options.marginal == "none" else 0.0,  # as a marginal assumes
        footprint_length=_spacing(moments) if "footprint_length" in axes.widths else 0.0,
    )
    return cone, *noise_of(unit)


def _exponential_scale(moments: EmpiricalMoments, slot: int, noise: float) -> float:
    """Return `s` for which `1 - exp(-lag / s)` meets the data's variogram part of the way up."""
    rising = np.maximum.accumulate(moments.semivariance[moments.along(slot)])
    shares = np.maximum(rising - noise, _SMALL * rising) / (moments.sums.variance - noise)
    # The scale is read off at 0.4 of the variance, where the variogram is still steep.
    share = np.clip(0.4, shares[0], shares[-1])
    steps = np.interp(share, shares, moments.sizes(slot))
    offset = np.zeros(len(SLOTS))
    # A variogram that starts above 0.9 of the variance says only that the scale is short.
    offset[slot] = steps / -math.log1p(-min(share, 0.9))
    middle_site = moments.geometry.count // 2
    return float(np.linalg.norm(moments.geometry.lags(middle_site, offset * _SMALL)) * (1 / _SMALL))


def _mean_scale(name: str, scales: Floats, moments: EmpiricalMoments, axes: ModelAxes) -> float:
    """Return the geometric mean of the scales along the axes that share the named speed."""
    shape = moments.coordinates.shape
    if name == "c_z" and shape[LEVEL] == 1:
        # The heights of stations have no variogram of their own, so their range must serve.
        *_, range_of_heights = moments.spans
        return statistics.geometric_mean([range_of_heights or 1.0])
    along_axes = [
        scales[slot]
        for slot, speed in zip(SPACE_SLOTS, axes.speeds, strict=True)
        if speed == name and shape[slot] > 1
    ]
    # Stations have one scale for all directions, in the slot that lists them.
    return statistics.geometric_mean(along_axes or [scales[COLUMN]])


def _spacing(moments: EmpiricalMoments) -> float:
    _, along_x, *_ = moments.step_lengths.tolist()
    return float(along_x)


def _midway_rate(moments: EmpiricalMoments) -> float:
    """Return one over the geometric mean of the time step and the record's length."""
    duration = math.sqrt(moments.step_lengths[TIME] * moments.spans[TIME])
    return 1 / duration if duration else 1.0


def guesses(
    rough: Components, moments: EmpiricalMoments, errors: Callable[[Components], Floats]
) -> list[Components]:
    """Return starts for a model of one cone, which switch the `rough` model's extensions on.

    There are several if an extension has local minima that could trap the optimiser. `errors` gives
    a model's log-moments less the data's.
    """
    variance = 0.2 * moments.semivariance.min()  # all noise together cannot exceed that minimum
    values = {"nugget": variance, "site_variance": variance, "site_rate": _midway_rate(moments)}
    noise = [each.with_parameters(values) for each in noise_of(rough)]
    axes = leader_of(rough).axes
    cones = [moving for cone in _ellipses(leader_of(rough)) for moving in _in_motion(cone)]
    if len(cones) > 1:
        # A wrong sill shifts all errors alike, so their variance judges the shape alone.
        cones.sort(key=lambda cone: float(np.var(errors((cone, *noise)))))
    # The grid of velocities is coarse, so the second best may lead to the lower minimum.
    cones = cones[:2] if any(axes.drifts) else cones[:1]
    if {"footprint_space", "footprint_time"} & set(axes.widths):
        cones = [
            cone.replace(footprint_space=width, footprint_time=width)
            for cone in cones
            for width in (NARROW_FOOTPRINT, 1.5)  # steps; the wider mixes several neighbours
        ]
    return [(cone, *noise) for cone in cones]


def _ellipses(cone: GammaCone) -> list[GammaCone]:
    """Return the cone, and if it may turn, the cone stretched along each diagonal."""
    if not cone.axes.has_angle:
        return [cone]
    along_x, along_y, along_z = cone.speeds
    speeds = (along_x * _ELONGATION, along_y / _ELONGATION, along_z)  # which keeps the area
    # The lags along the axes say nothing of the diagonals, so both are tried.
    return [cone, *(cone.replace(speeds=speeds, angle=angle) for angle in (-45.0, 45.0))]


def _in_motion(cone: GammaCone) -> list[GammaCone]:
    """Return the cone at each velocity of a coarse grid."""
    # The drifts are multiples of the cone's speed, so they lie both outside the cone and inside.
    by_axis = [(-1.5, -0.5, 0.0, 0.5, 1.5) if name else (0.0,) for name in cone.axes.drifts]
    return [
        cone.replace(velocity=tuple(np.multiply(drift, cone.speeds)))
        for drift in itertools.product(*by_axis)
    ]
