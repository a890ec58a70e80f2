"""Fills one piece of a field: jumps, then the footprint, then the nugget."""

import dataclasses
import functools
import threading
from collections.abc import Iterator

import numpy as np
import scipy

from xmstou._types import Array, Floats
from xmstou.model import RandomField
from xmstou.model.footprint import filter_weights
from xmstou.model.quantiles import Quantiles
from xmstou.simulation import geometry, jumps, stream
from xmstou.simulation.canvas import Canvas
from xmstou.simulation.geometry import Geometry
from xmstou.simulation.tables import RATE, TIME
from xmstou.simulation.truncation import Truncation


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """What to paint. Without `given` jumps, they are drawn from the seed."""

    model: RandomField
    seed: int
    cut: Truncation
    given: Floats | None = None


def paint(
    recipe: Recipe, key: np.uint64, canvas: Canvas, out: Array, cancelled: threading.Event | None
) -> None:
    """Set `out`, which lies on the canvas's strips."""
    model = recipe.model
    points = geometry.of_canvas(canvas, model)
    times, inverse = geometry.ascending(canvas.strips[0].values)
    filtered = any(strip.keep is not None for strip in canvas.strips)
    direct = points.in_order and inverse is None and not filtered
    direct = direct and out.dtype == np.float64 and out.flags.c_contiguous
    shape = (len(times), points.columns, points.rows)
    values = out.reshape(shape) if direct else np.empty(shape)
    _sum_jumps(recipe, key, canvas, times, points, values, cancelled)
    if model.nugget and not filtered:
        _add_nugget(model, key, times, points, values)
    if direct:
        return
    values = geometry.restore(points.arrange(values), [inverse], 0)
    if filtered:
        values = _smooth(values, canvas)
        if model.nugget:
            values += _nugget_alone(model, key, canvas)
    out[...] = values


def _sum_jumps(
    recipe: Recipe,
    key: np.uint64,
    canvas: Canvas,
    times: Floats,
    points: Geometry,
    out: Floats,
    cancelled: threading.Event | None,
) -> None:
    from xmstou.simulation.kernels import finish

    lifetime, constant, quantum = recipe.cut
    shape = jumps.shape_of(recipe.model, canvas, lifetime)
    sums = np.zeros((len(times), points.columns + 1, points.stride), np.int64)
    everywhere = np.zeros(len(times), np.int64)
    if recipe.given is None:
        batches = jumps.drawn(recipe.model, key, shape, jumps.target_of(times, points))
    else:
        batches = _alive(recipe.given, times, lifetime)
    for batch in batches:
        frames = jumps.frames_of(batch, times, shape)
        for balls, count in jumps.aged(batch, frames, times, shape, quantum):
            if cancelled is not None and cancelled.is_set():
                return
            points.paint(balls, count, sums, everywhere)
    finish.integrate_runs(sums, everywhere, quantum, constant, np.empty(points.rows, np.int64), out)


def _alive(given: Floats, times: Floats, lifetime: float) -> Iterator[Floats]:
    for start in range(0, len(given), jumps.JUMPS_PER_BATCH):
        some = given[start : start + jumps.JUMPS_PER_BATCH]
        yield some[
            (some[:, TIME] <= times[-1]) & (some[:, TIME] + lifetime / some[:, RATE] >= times[0])
        ]


def _smooth(values: Floats, canvas: Canvas) -> Floats:
    """Apply the footprint and drop its margins."""
    for axis, strip in enumerate(canvas.strips):
        if strip.keep is None:
            continue
        smooth = scipy.ndimage.correlate1d(values, filter_weights(strip.width), axis)
        if strip.role == "lat":  # a pole is one point, whose columns must stay equal
            poles = np.abs(strip.values) == 90
            smooth[:, :, poles] = values[:, :, poles]
        values = smooth.take(strip.keep, axis)
    return values


def _nugget_alone(model: RandomField, key: np.uint64, canvas: Canvas) -> Floats:
    own = tuple(strip._replace(values=strip.own, width=0.0, keep=None) for strip in canvas.strips)
    bare = Canvas(canvas.kind, own, canvas.points).part([slice(None)] * len(own))
    points = geometry.of_canvas(bare, model)
    times, inverse = geometry.ascending(own[0].values)
    noise = np.zeros((len(times), points.columns, points.rows))
    _add_nugget(model, key, times, points, noise)
    return geometry.restore(points.arrange(noise), [inverse], 0)


def _add_nugget(
    model: RandomField, key: np.uint64, times: Floats, points: Geometry, values: Floats
) -> None:
    from xmstou.simulation.kernels import finish

    places = points.places().reshape(points.columns * points.rows, -1)
    # Single precision would confuse far-off neighbours; the last bits differ with how a
    # coordinate was computed. Rounding to 42 bits avoids both.
    when, where = (((v + 0.0).view(np.int64) + 2**9) >> 10 for v in (times, places))
    finish.add_noise(key, when, where, _noise_law(model), values.reshape(len(times), -1))


@functools.lru_cache(maxsize=16)
def _noise_law(model: RandomField) -> Floats:
    law = model.nugget
    if isinstance(law, float):
        law = scipy.stats.norm(scale=law**0.5)
    return stream.table(Quantiles.of_distribution(law))
