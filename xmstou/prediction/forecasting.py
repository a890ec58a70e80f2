"""Forecasts: a conditional ensemble on the next time steps, which moves as the latest frames do."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xmstou import _checks, _parallel
from xmstou.axes import Overrides, Sites, future
from xmstou.fitting import Fit, view_of
from xmstou.fitting.result.view import View
from xmstou.model import RandomField, structure_of
from xmstou.prediction import ensembles, motion as motions
from xmstou.prediction.setting import NEIGHBOURS, Request
from xmstou.simulation import seeds

HISTORY = 3


def forecast(
    data: xr.DataArray,
    model: Fit | RandomField,
    *,
    steps: int = 1,
    members: int = 20,
    seed: seeds.Seed = None,
    motion: bool = True,
    neighbours: int = NEIGHBOURS,
    dtype: DTypeLike = "float64",
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Soon."""
    view = view_of(model)
    time = view.sites(data, axes).layout.time
    latest = data.isel({time.dim: np.sort(np.argsort(time.elapsed)[-motions.FRAMES :])})
    if motion:
        view = _moving(view, latest, axes)
    grid = future.after(data, time, steps)
    options = {"members": members, "dtype": dtype, "progress": progress}
    return ensembles.of_view(grid, view, latest[-HISTORY:], neighbours, seed, axes, options, True)


def _moving(view, latest, axes):
    request = Request.of(latest, view, None, 1, axes)
    setting, model = request.setting, view.model
    frames = setting.of_data.measured(_parallel.compute(request.values)[0])
    points = setting.data
    dt = points.times[-1] - points.times[-2]
    p = points.positions[0]
    steps = np.array([p[1, 0, 1] - p[0, 0, 1], p[0, 1, 0] - p[0, 0, 0]])
    usual = structure_of(model).velocity[[1, 0]] * dt / steps
    found = motions.of_frames(frames, usual)
    global LAST
    LAST = found, usual, frames
    if found is None:
        return view
    v = found.shift * steps / dt
    return view._replace(model=HOOK(motions.with_advection(model, {"y": v[0], "x": v[1]})))


HOOK = lambda m: m
