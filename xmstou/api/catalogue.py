"""The verb `catalogue`."""

from collections.abc import Mapping

import xarray as xr

from xmstou.coordinates import Overrides, read
from xmstou.model import RandomField
from xmstou.simulation import seeds
from xmstou.simulation.jumps.catalogue import draw_catalogue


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
    """Return the jumps that reach a grid. They are always computed at once.

    Parameters
    ----------
    grid : xarray.DataArray
        Any array with time and space coordinates; its values are not read.
    model : MSTOU or CAR
        The field, whose basis has no waves.
    seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        Fresh entropy by default. With the same seed and `tol`, `simulate` paints these jumps into
        its first member.
    tol : float, optional
        The root-mean-square error allowed from ending each jump's life, in standard deviations.
    padding : float or mapping, optional
        Return instead all jumps in the paper's padded box: the grid's, extended this far into the
        past and to each side, in the model's units. A mapping gives ``"time"`` and ``"space"``.
        `MSTOU.padding_error` tells what that leaves out.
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
        axes are the Earth-centred ``x``, ``y`` and ``z``, and ``level``.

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
    return draw_catalogue(read(grid, axes), model, seed, tol, padding, max_work)
