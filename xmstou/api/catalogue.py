"""The verb `catalogue`, and catalogues as Datasets."""

from collections.abc import Mapping

import xarray as xr

from xmstou.coordinates import Overrides, read
from xmstou.model import RandomField
from xmstou.simulation import catalogues, seeds
from xmstou.simulation.catalogues import Catalogue


def catalogue(
    grid: xr.DataArray,
    model: RandomField,
    *,
    seed: seeds.Seed = None,
    tol: float = 1e-3,
    padding: float | Mapping[str, float] | None = None,
    max_work: float | None = None,
    axes: Overrides = None,
) -> xr.Dataset:
    """Return the random jumps that make up a field on a grid. The result is never lazy.

    Parameters
    ----------
    grid : xarray.DataArray
        Any array with time and space coordinates; its values are not read.
    model : MSTOU or CAR
        The field. At least one of its components must be made of jumps, and not of waves.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        By default a new random seed. With the same seed and `tol`, `simulate` builds its first
        member from these jumps.
    tol : float, optional
        The root mean square error allowed from dropping old jumps that have decayed, in standard
        deviations of the field.
    padding : float or mapping, optional
        Return all jumps in a padded box instead, as Nguyen and Veraart do. The box is the grid's
        extent, widened by this much into the past and to each side, in the model's units. A mapping
        gives ``"time"`` and ``"space"`` separately. `MSTOU.padding_error` tells what is left out.
    max_work : float, optional
        The most work to take on, in steps of a few nanoseconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell.

    Returns
    -------
    xarray.Dataset
        On ``jump``, oldest first: ``time``, a variable for each space axis, ``rate`` and
        ``amplitude``, all floats in the model's units. Dates count from 1970. On the globe the
        axes are the Earth-centred ``x``, ``y`` and ``z``, and ``level``. For a sum, the integer
        ``component`` gives each jump's place in ``model.components``.

    Examples
    --------
    >>> grid = xm.grid(time=np.arange(20.0), x=np.arange(30.0))
    >>> jumps = grid.mstou.catalogue(model, seed=1)
    >>> list(jumps)
    ['time', 'x', 'rate', 'amplitude']
    >>> painted = grid.mstou.simulate(model, catalogue=jumps)
    >>> painted.equals(grid.mstou.simulate(model, seed=1))
    True
    """
    jumps = catalogues.draw(
        read(grid, axes), model, seed=seed, tol=tol, padding=padding, max_work=max_work
    )
    variables = {
        name: ("jump", jumps.variables[name], {"units": unit} if unit else {})
        for name, unit in jumps.units.items()
    }
    return xr.Dataset(variables, attrs=jumps.attrs)


def read_catalogue(dataset: xr.Dataset) -> Catalogue:
    """Return a user's jumps as flat arrays. Their variables may be scalars, or have any shape."""
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(f"catalogue must be an xarray.Dataset, not {type(dataset).__name__}.")
    names = [name for name in catalogues.VARIABLES if name in dataset.variables]
    arrays = xr.broadcast(*(dataset[name] for name in names))
    variables = {name: array.values.ravel() for name, array in zip(names, arrays, strict=True)}
    units = {name: dataset[name].attrs.get("units") for name in names}
    return Catalogue(variables, units, dataset.attrs)
