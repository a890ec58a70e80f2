"""Gives a model the advection and the pace of the latest frames.

A fit averages over days on which weather moved every way, and takes what its one velocity misses
for decay. Once the day's own motion is known, the field changes more slowly than the fit says.
"""

import dataclasses
import math
import warnings

import numpy as np

from xmstou import _checks, _parallel
from xmstou._types import Floats
from xmstou.coordinates import Observations, align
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
    structure_of,
)
from xmstou.prediction import motion
from xmstou.prediction.motion import Motion
from xmstou.process import Process

_PACES = (0.25, 2.0)  # a few frames can be far off, so they may change the model only so much


def adapted(process: Process, latest: Observations, with_pace: bool) -> Process:
    """Return the process for the `latest` frames."""
    points = align.as_points(latest.coordinates, latest.coordinates, process.model)[0]
    if not _can_move(process.model, points):
        return process
    (values,) = _parallel.compute(latest.values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", _checks.XmstouWarning)  # conditioning gives them
        scaling = process.scaling(latest.coordinates)
    frames = scaling.measured(values.reshape(points.shape))[-motion.FRAMES :]
    frames = np.where(np.isfinite(frames), frames, np.nan)
    return process.with_model(_adapted(process.model, points, frames, with_pace))


def _can_move(model: RandomField, points: Points) -> bool:
    """Tell whether the data are frames on an even grid of the plane."""
    on_lattice = points.even[0] and all(points.even[2:]) and math.prod(points.shape[2:]) > 1
    return on_lattice and points.shape[0] > 1 and "lon" not in structure_of(model).axes


def _adapted(model: RandomField, points: Points, frames: Floats, with_pace: bool) -> RandomField:
    """Return the model for the latest `frames` of some points."""
    interval, steps = _step(points.times[:, None], 0)[0], _grid_steps(points)
    structure = structure_of(model)
    usual = np.linalg.lstsq(steps.T, structure.velocity * interval)[0]
    if (found := motion.estimate(frames, usual)) is None:
        return model
    if (change := (found.shift - usual) @ steps / interval).any():
        velocity = dict(zip(structure.axes, (structure.velocity + change).tolist(), strict=True))
        model = dataclasses.replace(model, advection=velocity)
    return _at_pace(model, _pace(model, frames, found, interval, steps)) if with_pace else model


def _grid_steps(points: Points) -> Floats:
    """One step along y and one along x, on (either, model axis)."""
    return np.array([_step(points.positions, axis) for axis in (1, 2)])


def _step(coordinates: Floats, axis: int) -> Floats:
    """The step along an even axis, whose gaps are NaN; zero if it has one entry."""
    lines = np.moveaxis(coordinates, axis, 0)
    spans = ((lines[-1] - lines[0]) / max(len(lines) - 1, 1)).reshape(-1, lines.shape[-1])
    return np.asarray(np.nan_to_num(spans[np.isnan(spans[:, 0]).argmin()]))


def _pace(
    model: RandomField, frames: Floats, found: Motion, interval: float, steps: Floats
) -> float:
    """How many times as fast as the model the frames change along their motion.

    That change is measured as the distance over which one frame differs as much. Unlike a
    semivariance, a distance does not depend on how much it rains.
    """
    in_space, covariance = motion.semivariances(frames, 0), covariance_of(model)
    centre, ratios = np.array(in_space.shape) // 2, []
    later = np.append(found.lag * interval, found.cell @ steps)
    lines = in_space[centre[0] + 1 :, centre[1]], in_space[centre[0], centre[1] + 1 :]
    for line, step in zip(lines, steps, strict=True):
        lags = np.outer(np.append(0.0, step), np.arange(len(line) + 1))
        values = covariance(np.column_stack([later, lags]), interpolate=True)
        expected = motion.equivalent_steps(values[1] - values[2:], values[1] - values[0])
        ratios.append(motion.equivalent_steps(line, found.semivariance) / expected)
    known = [math.log(ratio) for ratio in ratios if ratio > 0]
    return float(np.clip(math.exp(np.mean(known)), *_PACES)) if known else 1.0


def _at_pace(model: RandomField, pace: float) -> RandomField:
    """The model on a clock that runs `pace` times as fast, with its advection as it is."""
    if not (isinstance(model, MSTOU) and isinstance(model.ambit, Cone)) or pace == 1:
        return model
    rate, speeds, basis = model.rate, model.ambit.c, model.basis
    if isinstance(rate, GammaRate):
        rate = dataclasses.replace(rate, beta=rate.beta / pace)
    elif isinstance(rate, FixedRate):
        rate = FixedRate(rate.typical * pace)
    else:
        return model
    if isinstance(basis, GaussianBasis):
        basis = dataclasses.replace(basis, mean=basis.mean * pace, variance=basis.variance * pace)
    elif isinstance(basis, CompoundPoisson):
        basis = CompoundPoisson(basis.intensity * pace, basis.jumps, basis.drift * pace)
    else:
        return model
    c = speeds * pace if isinstance(speeds, float) else {a: v * pace for a, v in speeds.items()}
    ambit = dataclasses.replace(model.ambit, c=c)
    return dataclasses.replace(model, rate=rate, ambit=ambit, basis=basis)
