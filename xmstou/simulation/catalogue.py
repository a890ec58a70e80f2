"""Jump catalogues as Datasets: making one, and reading one back for painting."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks, _formats, _memory
from xmstou._types import Floats
from xmstou.axes import Overrides, read
from xmstou.model import RandomField, units
from xmstou.simulation import canvas as canvases
from xmstou.simulation import geometry, jumps, provenance, seeds, truncation, work
from xmstou.simulation.canvas import Canvas
from xmstou.simulation.painting import Recipe
from xmstou.simulation.tables import AMPLITUDE, JUMP_COLUMNS, PLACE, RATE, TIME, Shape, Target

_BYTES_PER_JUMP = 3 * 8 * JUMP_COLUMNS  # with the copies that sorting makes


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
    grid, model, seed, tol, max_work, axes
        As for `simulate`, which paints these same jumps (into its first member).
    padding : float or mapping, optional
        Return instead all jumps in the paper's padded box: the grid's, extended this far into the
        past and to each side, in the model's units. A mapping gives ``"time"`` and ``"space"``.
        `MSTOU.padding_error` tells what that leaves out.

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
    canvas = canvases.of_layout(read(grid, axes), model)[0]
    tol, number = provenance.checked_tol(tol), seeds.as_int(seed)
    shape = jumps.shape_of(model, canvas, truncation.truncation(model, tol).lifetime)
    expected = work.check(model, canvas, shape.lifetime, 1, max_work).jumps
    if padding is None:
        batches, attrs = (
            _reaching(model, number, canvas, shape),
            provenance.attrs(model, number, tol),
        )
    else:
        margins = _margins(padding, canvas)
        box, expected = _padded_box(model, canvas, *margins)
        batches = map(np.copy, jumps.drawn(model, seeds.key(number), shape, box))
        attrs = provenance.attrs(model, number, None) | {"mstou_padding": list(margins)}
    _memory.check("The catalogue", expected * _BYTES_PER_JUMP, "Use a smaller grid or padding.")
    table = np.concatenate(list(batches))
    table = table[np.argsort(table[:, TIME], kind="stable")]
    variables = {
        name: ("jump", table[:, column] * scale, {"units": unit} if unit else {})
        for name, (column, scale, unit) in _columns(model, canvas).items()
    }
    return xr.Dataset(variables, attrs=attrs)


def _columns(model: RandomField, canvas: Canvas) -> dict[str, tuple[int, float, str | None]]:
    """Each variable's column in the table of jumps, its scale there, and its unit."""
    flat = canvas.kind == "plane"
    names = [strip.role for strip in canvas.strips[1:]] if flat else ["x", "y", "z", "level"]
    columns = {"time": (TIME, 1.0, model.time_unit)}
    for axis, scale in enumerate(model._metric.scales):
        vertical = names[axis] == ("z" if flat else "level")
        unit = (vertical and model.vertical_unit) or model.space_unit
        columns[names[axis]] = (PLACE + axis, scale, unit)
    per_time = f"1/{model.time_unit}" if model.time_unit else None
    return columns | {"rate": (RATE, 1.0, per_time), "amplitude": (AMPLITUDE, 1.0, None)}


def _reaching(model: RandomField, seed: int, canvas: Canvas, shape: Shape) -> Iterator[Floats]:
    points, times = geometry.of_canvas(canvas, model), np.unique(canvas.strips[0].values)
    for batch in jumps.drawn(model, seeds.key(seed), shape, jumps.target_of(times, points)):
        frames = jumps.frames_of(batch, times, shape)
        if not model.advection:  # then a jump's last ball holds all its others
            frames[:, 0] = frames[:, 1] - 1
        reached = np.zeros(len(batch), bool)
        for balls, count in jumps.aged(batch, frames, times, shape, 1.0):
            near = points.distance(balls.centre[:count]) <= balls.radius[:count] * (1 + 1e-9)
            reached[balls.origins[balls.jump[:count][near]]] = True
        yield batch[reached]


def _margins(padding: float | Mapping[str, float], canvas: Canvas) -> tuple[float, float]:
    if canvas.kind != "plane":
        raise ValueError("A padded box needs a Cartesian grid. Leave padding out: none is needed.")
    given = padding if isinstance(padding, Mapping) else {"time": padding, "space": padding}
    if set(given) != {"time", "space"}:
        raise ValueError(f"padding needs the keys 'time' and 'space', not {list(given)}.")
    time, space = (_checks.non_negative("padding", given[key]) for key in ("time", "space"))
    return time, space


def _padded_box(
    model: RandomField, canvas: Canvas, time: float, space: float
) -> tuple[Target, float]:
    """The box, and the number of jumps that it is expected to hold."""
    box = np.array([(strip.values.min(), strip.values.max()) for strip in canvas.strips])
    box += [(-time, 0.0), *[(-space, space)] * model.ndim]
    marks = (box[1:] / model._metric.scales[:, None]).ravel()
    target = Target(box[0], marks, 2 * np.arange(len(box)), np.ones(4, int), np.zeros(4), True)
    return target, float(model.approximation.intensity * np.ptp(box, axis=1).prod())


def recipe_for(
    given: xr.Dataset, model: RandomField, canvas: Canvas, seed: seeds.Seed
) -> tuple[Recipe, dict[str, Any]]:
    """Return how to paint given jumps, and the attributes of the result.

    Jumps that were drawn for this model and a `tol` keep their lifetimes. Others never end.
    """
    table = _table(given, model, canvas)
    _formats.check_stream(given.attrs)
    if seed is not None and not model.nugget:
        raise ValueError("Give either a seed or a catalogue: the jumps leave nothing to draw.")
    sizes = np.abs(table[:, AMPLITUDE])
    number, tol = provenance.seed_and_tol(given.attrs, model)
    if seed is not None or number is None:
        number = seeds.as_int(seed)
    quantum = truncation.quantum(sizes.sum() * truncation.peak(model))
    cut = truncation.Truncation(truncation.UNCUT, truncation.drift_level(model), quantum)
    if tol is not None:
        cut = truncation.truncation(model, tol)
        if sizes.max(initial=0) > model.approximation.sizes.largest:
            cut = cut._replace(quantum=quantum)
    attrs = provenance.attrs(model, number if model.nugget else None, tol)
    return Recipe(model, number, cut, table), attrs | {"mstou_given_jumps": len(table)}


def _table(given: xr.Dataset, model: RandomField, canvas: Canvas) -> Floats:
    if not isinstance(given, xr.Dataset):
        raise TypeError(f"catalogue must be an xarray.Dataset, not {type(given).__name__}.")
    columns = _columns(model, canvas)
    if missing := [name for name in columns if name not in given.variables]:
        raise ValueError(f"The catalogue lacks {missing}. For this grid it needs {list(columns)}.")
    variables = xr.broadcast(*(given[name] for name in columns))
    table = np.zeros((variables[0].size, JUMP_COLUMNS))
    for variable, (name, (column, scale, unit)) in zip(variables, columns.items(), strict=True):
        values, stated = variable.values.ravel(), variable.attrs.get("units")
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise ValueError(
                f"The catalogue's {name!r} must hold finite numbers in the model's units. After "
                "`where`, pass drop=True; give dates as time since 1970."
            )
        if stated and unit and stated != unit and units.factor(stated, unit) != 1:
            raise ValueError(f"The catalogue's {name!r} is in {stated!r}; convert it to {unit!r}.")
        table[:, column] = values / scale
    if (table[:, RATE] <= 0).any():
        raise ValueError("The catalogue's rates must be positive.")
    return table
