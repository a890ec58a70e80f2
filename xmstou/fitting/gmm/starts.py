"""Starting values, taken from the data so that units do not matter."""

import itertools
import math
import statistics
from collections.abc import Callable, Collection

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import COLUMN, LEVEL, SLOTS, TIME
from xmstou.fitting.gmm import noise
from xmstou.fitting.gmm.axes import SPACE_SLOTS, ModelAxes
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.trial import Trial, Widths
from xmstou.fitting.options import Options
from xmstou.model.components import AmbitField
from xmstou.model.structure import ConeShape

_MEMORY = 0.4  # k = 1.5, near the border of long memory, so that neither side is far
# With that k the correlation is (1 + 0.4 rate lag)**-1.5, which falls to about 1/e in a time of
# about 2 / rate.
_DECAY_TIMES_IN_SCALE = 2
_SHARE_RISEN = 0.4  # of the variance; a scale is read off there, where the variogram is still steep
_MOST_RISEN = 0.9  # a variogram that starts above this says only that the scale is short
_SMALL = 1e-3  # of a lag; so short that the Earth's curvature does not shorten it

# Round choices for where an extension starts. Each need only lie in the right valley.
_NOISE_SHARE = 0.2  # of the smallest semivariance, which all noise together cannot exceed
_ELONGATION = 1.3  # a circle would give the angle no gradient
_ANGLES = (-45.0, 45.0)  # the diagonals, of which the lags along the axes say nothing
_DRIFTS = (-1.5, -0.5, 0.0, 0.5, 1.5)  # in cone speeds, each way: both outside the cone and inside
_MAP_FOOTPRINTS = (0.3, 1.0, 3.0)  # in spacings of the points
_MAP_NUGGETS = (1e-6, 1e-3, 0.03, 0.3)  # of the sill
NARROW_FOOTPRINT = Widths(0.6, 0.6)  # steps; it mixes nearest neighbours only
_WIDE_FOOTPRINT = Widths(1.5, 1.5)  # steps; it mixes several


def unit_model(axes: ModelAxes, options: Options) -> Trial:
    """Return a model at rest whose scales are all 1, for use before any data are read."""
    shape = ConeShape(
        memory=_MEMORY,
        rate=1.0,
        speeds=(1.0, 1.0, 1.0),
        angle=0.0,
        velocity=(0.0, 0.0, 0.0),
        ndim=len(axes.names),
        power=options.power,
        on_globe="lon" in axes.names,
        footprint_length=float("footprint_length" in axes.widths),
    )
    noises = {option: noise.guess(option, 0.0, rate=1.0) for option in noise.asked_for(options)}
    return Trial((AmbitField(shape, sill=1.0),), noises)


def rough_model(moments: EmpiricalMoments, axes: ModelAxes, options: Options) -> Trial:
    """Return a first model, with the data's variance and their scale along each axis."""
    scales = np.ones(len(SLOTS))
    for slot in moments.slots:
        scales[slot] = _exponential_scale(moments, slot)
    if axes.valid_along == "space":
        scales[TIME] = _DECAY_TIMES_IN_SCALE / axes.held["rate"]

    speeds = []
    for name in axes.speeds:
        if name is None or name in axes.held:
            speeds.append(1.0)
        else:
            reach = _reach_at_speed(name, scales, moments, axes)
            speeds.append(float(reach / scales[TIME] ** options.power))
    rate = _DECAY_TIMES_IN_SCALE / float(scales[TIME])
    shape = unit_model(axes, options).shape._replace(rate=rate, speeds=tuple(speeds))

    if shape.footprint_length:
        shape = shape._replace(footprint_length=_spacing(moments))
    noise_rate = _midway_rate(moments)
    noises = {option: noise.guess(option, 0.0, noise_rate) for option in noise.asked_for(options)}
    # A marginal is that of a field with the mean zero.
    mean = moments.sums.mean if options.marginal == "none" else 0.0
    return Trial((AmbitField(shape, moments.sums.variance),), noises, mean=mean)


def _exponential_scale(moments: EmpiricalMoments, slot: int) -> float:
    """Return `s` for which `1 - exp(-lag / s)` meets the data's variogram part of the way up."""
    rising = np.maximum.accumulate(moments.semivariance[moments.along(slot)])
    shares = rising / moments.sums.variance
    share = np.clip(_SHARE_RISEN, shares[0], shares[-1])
    steps = np.interp(share, shares, moments.sizes(slot))
    offset = np.zeros(len(SLOTS))
    offset[slot] = steps / -math.log1p(-min(share, _MOST_RISEN))
    middle_site = moments.geometry.count // 2
    return float(np.linalg.norm(moments.geometry.lags(middle_site, offset * _SMALL)) * (1 / _SMALL))


def _reach_at_speed(name: str, scales: Floats, moments: EmpiricalMoments, axes: ModelAxes) -> float:
    """Return the geometric mean of the scales along the axes that share a speed."""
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


def with_extensions(
    model: Trial,
    added: Collection[str],
    moments: EmpiricalMoments,
    axes: ModelAxes,
    errors: Callable[[Trial], Floats],
) -> list[Trial]:
    """Return a model with the `added` extensions; several variants if one can trap the optimiser.

    `errors` gives a model's log-moments less the data's.
    """
    variance = _NOISE_SHARE * moments.semivariance.min()
    noises = dict(model.noise)
    for option in noise.KINDS:
        if option in added:
            # Noise that joins a fitted model starts from the rate 1, or the nearest bound. Of all
            # the starts, this one alone depends on a unit.
            rate = _midway_rate(moments) if option in model.noise else 1.0
            noises[option] = noise.guess(option, variance, rate)
    model = model._replace(noise=noises)

    shapes = [model.shape]
    if axes.has_angle and "anisotropy" in added:
        shapes += _diagonal_ellipses(model.shape)
    if "advection" in added:
        shapes = [moving for shape in shapes for moving in _in_motion(shape, axes)]
    variants = [model.with_shape(shape) for shape in shapes]
    if len(variants) > 1:
        # A wrong sill shifts all errors alike, so their variance judges the shape alone.
        variants.sort(key=lambda variant: float(np.var(errors(variant))))
    # The velocities are coarse, so the second best may lie in the deeper valley.
    variants = variants[:2] if "advection" in added else variants[:1]
    if "footprint" not in added:
        return variants
    if "footprint_length" in axes.widths:
        shapes = [
            variant.shape._replace(footprint_length=_spacing(moments)) for variant in variants
        ]
        return list(map(Trial.with_shape, variants, shapes))
    return [
        variant._replace(widths=widths)
        for variant in variants
        for widths in (NARROW_FOOTPRINT, _WIDE_FOOTPRINT)
    ]


def of_map(
    model: Trial, added: Collection[str], moments: EmpiricalMoments, axes: ModelAxes
) -> list[Trial]:
    """Return variants of a map's model with the `added` extensions, for its likelihood to judge.

    The variogram says little of the shortest lags, so noise and smoothness span wide ranges.
    """
    shapes = [model.shape]
    if "anisotropy" in added and axes.has_angle:
        shapes += _diagonal_ellipses(model.shape)
    if "footprint" in added:
        lengths = _spacing(moments) * np.array(_MAP_FOOTPRINTS)
        shapes = [shape._replace(footprint_length=each) for shape in shapes for each in lengths]
    variants = [model.with_shape(shape) for shape in shapes]
    if "nugget" not in added:
        return variants
    nuggets = [noise.guess("nugget", share * model.sill, rate=1.0) for share in _MAP_NUGGETS]
    return [variant._replace(noise={"nugget": each}) for variant in variants for each in nuggets]


def _diagonal_ellipses(shape: ConeShape) -> list[ConeShape]:
    """Return the shape drawn out along each diagonal, with the same area."""
    along_x, along_y, along_z = shape.speeds
    speeds = (along_x * _ELONGATION, along_y / _ELONGATION, along_z)
    return [shape._replace(speeds=speeds, angle=angle) for angle in _ANGLES]


def _in_motion(shape: ConeShape, axes: ModelAxes) -> list[ConeShape]:
    """Return the shape at each velocity of a coarse grid."""
    by_axis = [_DRIFTS if name else (0.0,) for name in axes.drifts]
    return [
        shape._replace(velocity=tuple(np.multiply(drift, shape.speeds)))
        for drift in itertools.product(*by_axis)
    ]
