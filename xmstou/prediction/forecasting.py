"""Forecasts: a conditional ensemble on the next time steps, which moves as the latest frames do."""

import dataclasses
import warnings

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xmstou import _checks, _parallel
from xmstou.coordinates import Overrides, future
from xmstou.coordinates.time import TimeAxis
from xmstou.fitting import Fit, view_of
from xmstou.fitting.result.view import View
from xmstou.model import GaussianBasis, RandomField
from xmstou.prediction import ensembles, weather
from xmstou.prediction.motion import FRAMES
from xmstou.prediction.setting import NEIGHBOURS, Request
from xmstou.simulation import seeds

_MOST_STEPS = 10**6
_SEARCHED_FRAMES = 16
_FEWEST_WAVES = 2**12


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
    """Simulate an ensemble on the time steps that follow the data.

    Members of a Gaussian field are centred: each has the conditional distribution, and their mean
    underneath any transform has no sampling error. So they depend on the size of the ensemble.

    Parameters
    ----------
    data : xarray.DataArray
        A grid or stations, with at least two times. If it is chunked, the result is lazy, though
        the latest frames may be read at once.
    model : Fit, MSTOU or CAR
        A fit gives the members the data's mean, scale, distribution and unit.
    steps : int, optional
        How many time steps to go ahead.
    members : int, optional
        The size of the ensemble.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        Fresh entropy by default. The seed that was used is ``attrs["mstou_seed"]``.
    motion : bool, optional
        On an even grid of the plane, take the advection from the last four frames. A fit also
        gets the pace at which they change along that motion. Elsewhere the model stays as it is.
    neighbours : int, optional
        How many observations each point is conditioned on.
    dtype : {"float64", "float32"}, optional
        The type of the result.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.DataArray
        On ``member`` and the data's dimensions. Its attrs name the model that was used, with the
        frames' advection and pace. A fit uses no more waves than these few frames need.

    Examples
    --------
    >>> field = xm.grid(time=np.arange(30.0), x=np.arange(20.0)).mstou.simulate(model, seed=1)
    >>> field.mstou.forecast(model, steps=3, members=5, seed=2)["time"].values
    array([30., 31., 32.])
    """
    if _checks.integer("steps", steps, 1) > _MOST_STEPS:
        raise ValueError(f"steps may be at most {_MOST_STEPS:,}. Far ahead, use simulate().")
    _checks.one_of("motion", motion, (True, False))
    members, view = _checks.integer("members", members, 1), view_of(model)
    time = view.layout(data, axes).time
    if time is None or time.dim is None or data.sizes[time.dim] < 2:
        raise ValueError(
            "A forecast needs data at two times or more, to know the step. From one map, use "
            "grid.mstou.simulate(model, given=data) with the later times in the grid."
        )
    grid = future.after(data, time, steps)
    if isinstance(model, Fit):
        view = view._replace(model=_with_waves_for(view.model, grid.size))
    if motion:
        latest = _latest(data, time, FRAMES)
        view = _with_weather(view, latest, isinstance(model, Fit), axes)
    if view.transform is not None and view.transform.law.has_atoms:
        data = _latest(data, time, _frames_needed(data, time, neighbours))
    options = {"members": members, "dtype": dtype, "progress": progress}
    centred = members > 1 and _is_gaussian(view.model)
    return ensembles.of_view(grid, view, data, neighbours, seed, axes, options, centred=centred)


def _latest(data: xr.DataArray, time: TimeAxis, count: int) -> xr.DataArray:
    return data.isel({time.dim: np.sort(np.argsort(time.elapsed)[-count:])})


def _with_waves_for(model: RandomField, points: int) -> RandomField:
    """A wave has two degrees of freedom, so a few frames need fewer than a fit's long record."""
    if not isinstance(model.basis, GaussianBasis) or model.basis.waves is None:
        return model
    waves = min(model.basis.waves, max(1 << (points // 2).bit_length(), _FEWEST_WAVES))
    basis = dataclasses.replace(model.basis, waves=waves)
    return dataclasses.replace(model, basis=basis)  # type: ignore[call-arg]  # in each subclass


def _with_weather(view: View, latest: xr.DataArray, is_fit: bool, axes: Overrides) -> View:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", _checks.XmstouWarning)  # conditioning gives them
        request = Request.of(latest, view, None, 1, axes)
    request.refuse_other_dimensions("data")
    setting = request.setting
    if not weather.can_move(view.model, setting.data):
        return view
    values = _parallel.compute(request.values)[0]
    frames = setting.of_data.measured(values.reshape(values.shape[-4:]))[-FRAMES:]
    frames = np.where(np.isfinite(frames), frames, np.nan)
    return view._replace(model=weather.adapted(view.model, setting.data, frames, is_fit))


def _frames_needed(data: xr.DataArray, time: TimeAxis, neighbours: int) -> int:
    """Values at an atom are costly to draw, so take only two full frames, or enough neighbours."""
    wanted = 4 * _checks.integer("neighbours", neighbours, 1)
    count = max(_SEARCHED_FRAMES, wanted * len(time.elapsed) // data.size)
    newest_first = data.variable.isel({time.dim: np.argsort(time.elapsed)[::-1][:count]})
    others = [dim for dim in data.dims if dim != time.dim]
    known = _parallel.compute(newest_first.count(others).data)[0]
    return max(int(np.searchsorted(known.cumsum(), max(1.5 * known.max(), wanted))) + 1, 2)


def _is_gaussian(model: RandomField) -> bool:
    return isinstance(model.basis, GaussianBasis) and isinstance(model.nugget, float)
