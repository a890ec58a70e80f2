"""Simulation as users ask for it: the field, conditioned on any data, in the data's scale."""

import dataclasses
import warnings
from typing import Any

import xarray as xr
from numpy.typing import DTypeLike

from xmstou import _checks, simulation
from xmstou.coordinates import Layout, Overrides
from xmstou.coordinates.cf import rules
from xmstou.coordinates.sites import restored
from xmstou.fitting import Fit, view_of
from xmstou.fitting.result.view import View
from xmstou.model import RandomField
from xmstou.prediction import conditioning
from xmstou.prediction.setting import NEIGHBOURS, Request
from xmstou.simulation import seeds


def simulate(
    grid: xr.DataArray,
    model: Fit | RandomField,
    *,
    given: xr.DataArray | None = None,
    neighbours: int = NEIGHBOURS,
    seed: seeds.Seed = None,
    tol: float = 1e-3,
    members: int | None = None,
    dtype: DTypeLike = "float64",
    catalogue: xr.Dataset | None = None,
    max_work: float | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> xr.DataArray:
    """Simulate a field at the coordinates of a grid or of stations.

    A model and a seed name one field on all of space-time. Any window, resolution or chunking of
    it gives the same values. With jumps they agree bit for bit on one machine, and within
    rounding on another. With waves they agree within `tol`.

    Parameters
    ----------
    grid : xarray.DataArray
        Any array with time and space coordinates; its values are not read. If it is chunked, the
        result is lazy. Its other dimensions get independent replicates.
    model : Fit, MSTOU or CAR
        The field to simulate. A fit gives it the data's mean, scale, distribution and unit.
    given : xarray.DataArray, optional
        Observations, on a grid or at stations, through which every member passes.
    neighbours : int, optional
        How many of those observations each point is conditioned on.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        Fresh entropy by default. The seed that was used is ``attrs["mstou_seed"]``, which holds
        a large one as text. It can be passed back as it is.
    tol : float, optional
        The error allowed, in standard deviations: from ending each jump's life (root mean
        square), or from summing waves.
    members : int, optional
        Add a leading dimension ``member`` of this size. Member 0 is the plain field.
    dtype : {"float64", "float32"}, optional
        The type of the result.
    catalogue : xarray.Dataset, optional
        Paint these jumps, in the form that `catalogue` returns, in place of drawing any.
    max_work : float, optional
        The most work to take on, in steps of a few nanoseconds. By default 1e10 for each field,
        or 5000 for each of its points if that is more.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell. ``None`` says that no coordinate is.

    Returns
    -------
    xarray.DataArray
        With the grid's dimensions, coordinates, name, units and grid mapping, and attrs that name
        the stationary model. It is NaN where the grid gives no position.

    Examples
    --------
    >>> grid = xm.grid(time=np.arange(100.0), x=np.arange(50.0))
    >>> field = grid.mstou.simulate(model, seed=1)
    >>> window = grid.isel(time=slice(40, 60)).mstou.simulate(model, seed=1)
    >>> window.equals(field.isel(time=slice(40, 60)))
    True
    """
    if given is not None and catalogue is not None:
        raise ValueError(
            "Conditioning needs the field at the given data too, where a catalogue may lack its "
            "jumps. Leave out catalogue=, and pass the seed that drew it."
        )
    view = view_of(model)
    options = {"tol": tol, "members": members, "dtype": dtype, "catalogue": catalogue}
    options |= {"max_work": max_work, "progress": progress}
    return of_view(grid, view, given, neighbours, seed, axes, options)


def of_view(
    grid: xr.DataArray,
    view: View,
    given: xr.DataArray | None,
    neighbours: int,
    seed: seeds.Seed,
    axes: Overrides,
    options: dict[str, Any],
    *,
    centred: bool = False,
) -> xr.DataArray:
    """Do what `simulate` does. `options` are the arguments of the stationary field."""
    if given is not None:
        seed = seeds.as_int(seed)  # the field is drawn twice

    def stationary(template: xr.DataArray, layout: Layout) -> xr.DataArray:
        field = simulation.simulate(template, layout, view.model, seed=seed, **options)
        return _centred(field, view.model.mean) if centred else field

    if given is not None:
        request, given = _request(grid, view, given, neighbours, axes)
        if request.is_lazy and request.template.chunks is None:
            request = dataclasses.replace(request, template=request.chunked_template())
        field = stationary(request.template, request.sites.layout)
        values, dims = request.sites.canonical(field.variable)
        drawn = conditioning.conditioned(request, given, field, stationary, seeds.as_int(seed))
        field = field.copy(deep=False, data=restored(drawn.reshape(values.shape), dims, field.dims))
    elif view.transform is not None:
        sites = view.sites(grid, axes)
        scaling, field = view.scaling(sites), stationary(grid, sites.layout)
        values, dims = sites.canonical(field.variable)
        field = field.copy(deep=False, data=restored(scaling.restore(values), dims, field.dims))
    else:
        field = stationary(grid, view.layout(grid, axes))
    if unit := view.unit or (given is not None and rules.unit_of(given.variable)):
        field.attrs["units"] = unit
    return field


def _centred(fields: xr.DataArray, mean: float) -> xr.DataArray:
    """Gaussian members with exactly this mean. Each keeps its distribution."""
    count, values = fields.sizes["member"], fields.data
    moved = mean + (values - values.mean(axis=0)) * (count / (count - 1)) ** 0.5
    return fields.copy(deep=False, data=moved.astype(fields.dtype))


def _request(
    grid: xr.DataArray, view: View, given: xr.DataArray, neighbours: int, axes: Overrides
) -> tuple[Request, xr.DataArray]:
    """The request, and those of the given data that it uses."""
    request = Request.of(given, view, grid, neighbours, axes)
    request.refuse_other_dimensions("given")
    if (needed := conditioning.within_reach(request, given)) is given:
        return request, given
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", _checks.XmstouWarning)  # they were given just now
        return Request.of(needed, view, grid, neighbours, axes), needed
