"""Adapts a model's advection, and its rate of change, to the latest frames.

A fit averages over days on which the weather moved in all directions. It has only one velocity, so
it mistakes the rest of the motion for decay. Along the day's own motion, the field therefore
changes more slowly than the fit says. Following that motion is the Lagrangian persistence of radar
nowcasts, and the model's covariance describes the change that remains.

The pace is the ratio of the frames' rate of change to the model's.

References
----------
Germann and Zawadzki (2002), Scale-dependence of the predictability of precipitation from
continental radar images. Part I, Monthly Weather Review 130, 2859-2873.
"""

import dataclasses
import math

import numpy as np

from xmstou import _checks, _parallel
from xmstou._types import Floats
from xmstou.coordinates import ROW, TIME, Observations, align
from xmstou.coordinates.points import Points
from xmstou.model import (
    MSTOU,
    CompoundPoisson,
    Cone,
    FixedRate,
    GammaRate,
    GaussianBasis,
    RandomField,
    covariance_of,
    leading_field_of,
    map_plain_models,
)
from xmstou.model.bases import LevyBasis
from xmstou.model.rates import RateLaw
from xmstou.prediction import motion
from xmstou.prediction.motion import Motion
from xmstou.process import Process


def adapted(process: Process, latest: Observations, with_pace: bool) -> Process:
    """Return the process adapted to the `latest` frames, if they are an even grid of the plane."""
    model = process.model
    points, _ = align.as_points(latest.coordinates, latest.coordinates, model)
    if not _can_move(model, points):
        return process
    frames = motion.without_fixed_echoes(_measured_frames(process, latest))
    time_step = _step(points.times[:, None], axis=0)[0]
    # One step along y and one along x, on (either, model axis).
    grid_steps = np.array([_step(points.positions, axis) for axis in (1, 2)])

    usual_shift, *_ = np.linalg.lstsq(grid_steps.T, leading_field_of(model).velocity * time_step)
    # A sum that was fitted to rain has no part that stays in place. The velocities of its cones
    # stand for the weather of different days, so none of them is a default for today's motion.
    moves_as_one = process.has_atoms and len(model.components) > 1
    seen = motion.estimate(frames, None if moves_as_one else usual_shift)
    if seen is None:
        return process
    change = (seen.shift - usual_shift) @ grid_steps / time_step
    if change.any() or moves_as_one:
        leader = leading_field_of(model)
        advection = dict(zip(leader.axes, (leader.velocity + change).tolist(), strict=True))
        # Each part of a sum gets the same advection, since the frames show that of the whole field.
        model = map_plain_models(model, lambda part: dataclasses.replace(part, advection=advection))
    # The cones of a sum have different scales, so no single pace would suit them all.
    if with_pace and len(model.components) == 1:
        pace = _pace(model, frames, seen, time_step, grid_steps)
        model = _at_pace(model, pace)
    return process.with_model(model)


def _can_move(model: RandomField, points: Points) -> bool:
    """Tell whether the points are frames on an even grid of the plane."""
    is_even = points.even[TIME] and all(points.even[ROW:])
    has_extent = points.shape[TIME] > 1 and math.prod(points.shape[ROW:]) > 1
    return is_even and has_extent and "lon" not in leading_field_of(model).axes


def _measured_frames(process: Process, latest: Observations) -> Floats:
    """The latest frames, transformed as for the variogram of a fit, on (time, z, y, x)."""
    with _checks.muted():  # conditioning gives the same warnings
        scaling = process.scaling(latest.coordinates)
    (values,) = _parallel.compute(latest.values)
    frames = scaling.measured(values.reshape(latest.coordinates.shape))[-motion.FRAMES :]
    return np.where(np.isfinite(frames), frames, np.nan)


def _step(vectors: Floats, axis: int) -> Floats:
    """The step along an even axis, whose gaps are NaN; zero if it has one entry."""
    along = np.moveaxis(vectors, axis, 0)
    steps = (along[-1] - along[0]) / max(len(along) - 1, 1)
    steps = steps.reshape(-1, along.shape[-1])
    first_known = np.isnan(steps[:, 0]).argmin()
    return np.asarray(np.nan_to_num(steps[first_known]))


def _pace(
    model: RandomField, frames: Floats, seen: Motion, time_step: float, grid_steps: Floats
) -> float:
    """How many times as fast as the model the frames change along their motion.

    The change is expressed as the distance at which the variogram within a frame reaches the same
    semivariance. Unlike a semivariance, such a distance does not depend on how much it rains.
    """
    in_space = motion.semivariances(frames, 0)
    row, column = np.array(in_space.shape) // 2
    along_axes = in_space[row + 1 :, column], in_space[row, column + 1 :]
    along_motion = np.append(seen.lag * time_step, seen.cell @ grid_steps)

    log_ratios = []
    for variogram, step in zip(along_axes, grid_steps, strict=True):
        from_zero = np.outer(np.append(0.0, step), np.arange(len(variogram) + 1))
        lags = np.column_stack([along_motion, from_zero])
        covariances = covariance_of(model)(lags, interpolate=True)
        after_motion, variance = covariances[:2]
        expected = motion.equivalent_steps(variance - covariances[2:], variance - after_motion)
        observed = motion.equivalent_steps(variogram, seen.semivariance)
        if observed / expected > 0:  # else one of them is NaN
            log_ratios.append(math.log(observed / expected))
    if not log_ratios:
        return 1.0
    # An estimate from a few frames can be far off, so the pace is clipped.
    return float(np.clip(math.exp(np.mean(log_ratios)), 0.25, 2.0))


def _at_pace(model: RandomField, pace: float) -> RandomField:
    """The plain model on a clock that runs `pace` times as fast, with its advection as it is.

    Only the rates, ambits and bases that a fit produces can be scaled. Others stay unchanged.
    """
    if pace == 1 or not (isinstance(model, MSTOU) and isinstance(model.ambit, Cone)):
        return model
    rate = _faster_rate(model.rate, pace)
    basis = _denser_basis(model.basis, pace)
    if rate is None or basis is None:
        return model
    speeds = model.ambit.c
    if isinstance(speeds, float):
        speeds = speeds * pace
    else:
        speeds = {axis: speed * pace for axis, speed in speeds.items()}
    ambit = dataclasses.replace(model.ambit, c=speeds)
    return dataclasses.replace(model, rate=rate, ambit=ambit, basis=basis)


def _faster_rate(rate: RateLaw, pace: float) -> RateLaw | None:
    if isinstance(rate, GammaRate):
        return GammaRate(rate.alpha, rate.beta / pace)
    if isinstance(rate, FixedRate):
        return FixedRate(rate.typical * pace)
    return None


def _denser_basis(basis: LevyBasis, pace: float) -> LevyBasis | None:
    """Jumps that die sooner must come more often, so that the field keeps its moments."""
    if isinstance(basis, GaussianBasis):
        return dataclasses.replace(basis, mean=basis.mean * pace, variance=basis.variance * pace)
    if isinstance(basis, CompoundPoisson):
        return CompoundPoisson(basis.intensity * pace, basis.jumps, basis.drift * pace)
    return None
