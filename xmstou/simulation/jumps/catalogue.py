"""Jump catalogues as Datasets: making one, and reading one back for painting."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks, _formats, _memory
from xmstou._types import Floats
from xmstou.coordinates import Coordinates
from xmstou.coordinates.domain.domain import Domain, PlaneDomain
from xmstou.coordinates.domain.placement import domain_of
from xmstou.model import RandomField, structure_of, units
from xmstou.simulation import noise, provenance, seeds
from xmstou.simulation.jumps import batches, cost, painters, truncation
from xmstou.simulation.jumps.engine import JumpEngine
from xmstou.simulation.jumps.tables import AMPLITUDE, JUMP_COLUMNS, PLACE, RATE, TIME, Shape, Target

_BYTES_PER_JUMP = 3 * 8 * JUMP_COLUMNS  # with the copies that sorting makes


def draw_catalogue(
    coordinates: Coordinates,
    model: RandomField,
    seed: seeds.Seed,
    tol: float,
    padding: float | Mapping[str, float] | None,
    max_work: float | None,
) -> xr.Dataset:
    """Return the jumps that reach the coordinates, as `xmstou.catalogue` describes them."""
    domain = domain_of(coordinates, model)[0]
    _refuse_waves(model)
    tol, number = provenance.checked_tol(tol), seeds.as_int(seed)
    shape = batches.shape_of(model, domain, truncation.truncation(model, tol).lifetime)
    expected = cost.check(model, domain, shape.lifetime, 1, max_work).jumps
    if padding is None:
        found, attrs = (
            _reaching(model, number, domain, shape),
            provenance.attrs(model, number, tol),
        )
    else:
        margins = _margins(padding, domain)
        box, expected = _padded_box(model, domain, *margins)
        found = map(np.copy, batches.drawn(model, seeds.key(number), shape, box))
        attrs = provenance.attrs(model, number, None) | {"mstou_padding": list(margins)}
    _memory.check("The catalogue", expected * _BYTES_PER_JUMP, "Use a smaller grid or padding.")
    table = np.concatenate(list(found))
    table = table[np.argsort(table[:, TIME], kind="stable")]
    variables = {
        name: ("jump", table[:, column] * scale, {"units": unit} if unit else {})
        for name, (column, scale, unit) in _columns(model, domain).items()
    }
    return xr.Dataset(variables, attrs=attrs)


def _refuse_waves(model: RandomField) -> None:
    if model.basis.waves:
        raise ValueError(
            "This model's field is made of waves, not jumps. Leave waves= out of its basis."
        )


def _columns(model: RandomField, domain: Domain) -> dict[str, tuple[int, float, str | None]]:
    """Each variable's column in the table of jumps, its scale there, and its unit."""
    names = domain.axis_names
    columns = {"time": (TIME, 1.0, model.time_unit)}
    for axis, scale in enumerate(structure_of(model).metric.scales):
        vertical = names[axis] == domain.vertical_name
        unit = (vertical and model.vertical_unit) or model.space_unit
        columns[names[axis]] = (PLACE + axis, scale, unit)
    per_time = f"1/{model.time_unit}" if model.time_unit else None
    return columns | {"rate": (RATE, 1.0, per_time), "amplitude": (AMPLITUDE, 1.0, None)}


def _reaching(model: RandomField, seed: int, domain: Domain, shape: Shape) -> Iterator[Floats]:
    points, times = painters.of_domain(domain, model), np.unique(domain.strips[0].values)
    for batch in batches.drawn(model, seeds.key(seed), shape, batches.target_of(times, points)):
        frames = batches.frames_of(batch, times, shape)
        if not model.advection:  # then a jump's last ball holds all its others
            frames[:, 0] = frames[:, 1] - 1
        reached = np.zeros(len(batch), bool)
        for balls, count in batches.aged(batch, frames, times, shape, 1.0):
            near = points.distance(balls.centre[:count]) <= balls.radius[:count] * (1 + 1e-9)
            reached[balls.origins[balls.jump[:count][near]]] = True
        yield batch[reached]


def _margins(padding: float | Mapping[str, float], domain: Domain) -> tuple[float, float]:
    if not isinstance(domain, PlaneDomain):
        raise ValueError("A padded box needs a Cartesian grid. Leave padding out: none is needed.")
    given = padding if isinstance(padding, Mapping) else {"time": padding, "space": padding}
    if set(given) != {"time", "space"}:
        raise ValueError(f"padding needs the keys 'time' and 'space', not {list(given)}.")
    time, space = (_checks.non_negative("padding", given[key]) for key in ("time", "space"))
    return time, space


def _padded_box(
    model: RandomField, domain: Domain, time: float, space: float
) -> tuple[Target, float]:
    """The box, and the number of jumps that it is expected to hold."""
    box = np.array([(strip.values.min(), strip.values.max()) for strip in domain.strips])
    box += [(-time, 0.0), *[(-space, space)] * model.ndim]
    marks = (box[1:] / structure_of(model).metric.scales[:, None]).ravel()
    target = Target(box[0], marks, 2 * np.arange(len(box)), np.ones(4, int), np.zeros(4), True)
    return target, float(model.approximation.intensity * np.ptp(box, axis=1).prod())


def engine_for(
    given: xr.Dataset, model: RandomField, domain: Domain, seed: seeds.Seed
) -> tuple[JumpEngine, dict[str, Any]]:
    """Return how to paint given jumps, and the attributes of the result.

    Jumps that were drawn for this model and a `tol` keep their lifetimes. Others never end.
    """
    _refuse_waves(model)
    table = _table(given, model, domain)
    _formats.check_stream(given.attrs)
    if seed is not None and not noise.is_in(model):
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
    attrs = provenance.attrs(model, number if noise.is_in(model) else None, tol)
    return JumpEngine(model, number, cut, table), attrs | {"mstou_given_jumps": len(table)}


def _table(given: xr.Dataset, model: RandomField, domain: Domain) -> Floats:
    if not isinstance(given, xr.Dataset):
        raise TypeError(f"catalogue must be an xarray.Dataset, not {type(given).__name__}.")
    columns = _columns(model, domain)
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
