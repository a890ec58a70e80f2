"""Catalogues of jumps: drawing one, and reading one back to paint it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from xmstou import _checks, _formats, _memory
from xmstou._types import Array, Floats
from xmstou.coordinates import Coordinates
from xmstou.coordinates.domain.domain import Domain
from xmstou.coordinates.domain.placement import domain_of
from xmstou.model import RandomField, units
from xmstou.simulation import budget, layers, provenance, seeds
from xmstou.simulation.jumps import batches, cost, truncation
from xmstou.simulation.jumps.engine import GivenJumps, JumpEngine
from xmstou.simulation.jumps.tables import AMPLITUDE, AXES, JUMP_COLUMNS, PLACE, RATE, TIME, Target
from xmstou.simulation.realisation import Realisation
from xmstou.simulation.source import Source

# All that a catalogue may hold. Which of them it needs depends on the model and the coordinates.
VARIABLES = ("time", "x", "y", "z", "level", "rate", "amplitude", "component")

_BYTES_PER_JUMP = 3 * 8 * JUMP_COLUMNS  # with the copies that joining and sorting make


class Variable(NamedTuple):
    """One number for each jump, and their unit if it is known."""

    values: Array
    unit: str | None


class Catalogue(NamedTuple):
    """Jumps in the model's units. `attrs` name what drew them."""

    variables: dict[str, Variable]
    attrs: Mapping[Any, Any]


class _Column(NamedTuple):
    """Where a variable stands in the kernels' table of jumps, which holds it over `scale`."""

    position: int
    scale: float
    unit: str | None


class _Padding(NamedTuple):
    time: float
    space: float


def draw(
    coordinates: Coordinates,
    model: RandomField,
    *,
    seed: seeds.Seed,
    tol: float,
    padding: float | Mapping[str, float] | None,
    max_work: float | None,
) -> Catalogue:
    """Return the jumps that reach the coordinates, as `xmstou.catalogue` describes them."""
    domain, _ = domain_of(coordinates, model)
    sources = _sources_of_jumps(model)
    tol = provenance.checked_tol(tol)
    seed = seeds.as_int(seed)
    key = seeds.key(seed)
    engines = [JumpEngine.drawing(source, tol) for source in sources]
    budget.check(domain, [engine.work(domain) for engine in engines], 1, max_work)

    if padding is None:
        attrs = provenance.attrs(model, seed, tol)
        expected = sum(
            cost.estimate(e.source, domain, e.truncation.lifetime).jumps for e in engines
        )
        drawn = [engine.jumps_that_reach(key, domain) for engine in engines]
    else:
        box = domain.box()
        margins = _checked_padding(padding)
        box[0, 0] -= margins.time
        box[1:] += (-margins.space, margins.space)
        attrs = provenance.attrs(model, seed, None) | {"mstou_padding": list(margins)}
        intensity = sum(source.approximation.intensity for source in sources)
        expected = intensity * float(np.ptp(box, axis=1).prod())
        drawn = [_jumps_in_box(engine, key, domain, box) for engine in engines]
    _memory.check("The catalogue", expected * _BYTES_PER_JUMP, "Use a smaller grid or padding.")

    tables = [np.concatenate(list(batches_of_source)) for batches_of_source in drawn]
    return Catalogue(_variables(tables, model, domain), attrs)


def realisation_of(
    catalogue: Catalogue, model: RandomField, domain: Domain, seed: seeds.Seed, tol: float
) -> tuple[Realisation, dict[str, Any]]:
    """Return the field that given jumps make, and its attributes.

    Jumps that were drawn for this model and a `tol` keep their lifetimes. Others never end. Any
    noise or waves are drawn from `seed`, or else from the catalogue's own.
    """
    sources = _sources_of_jumps(model)
    tables = _tables(catalogue, model, domain)
    _formats.check_stream(catalogue.attrs)
    needs_seed = layers.of_model(model).has_more_than_jumps
    if seed is not None and not needs_seed:
        raise ValueError("Give either a seed or a catalogue: the jumps leave nothing to draw.")
    stored_seed, stored_tol = provenance.seed_and_tol(catalogue.attrs, model)
    seed = seeds.as_int(stored_seed if seed is None else seed)

    given = tuple(
        GivenJumps(table, truncation.for_given(source, table[:, AMPLITUDE], stored_tol))
        for source, table in zip(sources, tables, strict=True)
    )
    attrs = provenance.attrs(model, seed if needs_seed else None, stored_tol)
    attrs["mstou_given_jumps"] = sum(len(table) for table in tables)
    return Realisation(model, seed, stored_tol or tol, given), attrs


def _sources_of_jumps(model: RandomField) -> list[Source]:
    sources = layers.of_model(model).jumps
    if not sources:
        raise ValueError(
            "This model's field is made of waves, not jumps. Leave waves= out of its basis."
        )
    return sources


def _names_components(model: RandomField) -> bool:
    """Tell whether the model has several ambit fields, so that a jump must say whose it is."""
    terms = layers.of_model(model)
    return len(terms.jumps) + len(terms.waves) > 1


def _columns(source: Source, model: RandomField, domain: Domain) -> dict[str, _Column]:
    columns = {"time": _Column(TIME, 1.0, model.time_unit)}
    for axis, scale in enumerate(source.metric.scales):
        name = domain.axis_names[axis]
        has_vertical_unit = name == domain.vertical_name and model.vertical_unit
        unit = model.vertical_unit if has_vertical_unit else model.space_unit
        columns[name] = _Column(PLACE + axis, scale, unit)
    columns["rate"] = _Column(RATE, 1.0, f"1/{model.time_unit}" if model.time_unit else None)
    columns["amplitude"] = _Column(AMPLITUDE, 1.0, None)
    return columns


def _checked_padding(padding: float | Mapping[str, float]) -> _Padding:
    by_name = padding if isinstance(padding, Mapping) else {"time": padding, "space": padding}
    if set(by_name) != {"time", "space"}:
        raise ValueError(f"padding needs the keys 'time' and 'space', not {list(by_name)}.")
    return _Padding(
        time=_checks.non_negative("padding", by_name["time"]),
        space=_checks.non_negative("padding", by_name["space"]),
    )


def _jumps_in_box(
    engine: JumpEngine, key: np.uint64, domain: Domain, box: Floats
) -> Iterator[Floats]:
    """Yield the jumps that are born in a box on (time and each space axis, either end)."""
    source = engine.source
    target = Target(
        times=box[0],
        marks=(box[1:] / source.metric.scales[:, None]).ravel(),
        starts=2 * np.arange(len(box)),
        solid=np.ones(AXES, int),
        semi_axes=np.zeros(AXES),
        padded=True,
    )
    shape = batches.shape_of(source, domain, engine.truncation.lifetime)
    for batch in batches.drawn(source, key, shape, target):
        yield batch.copy()


def _variables(tables: list[Floats], model: RandomField, domain: Domain) -> dict[str, Variable]:
    """Return the jumps of all the sources in the model's units, oldest first."""
    sources = _sources_of_jumps(model)
    all_columns = [_columns(source, model, domain) for source in sources]
    oldest_first = np.argsort(np.concatenate([table[:, TIME] for table in tables]), kind="stable")
    variables = {}
    for name, column in all_columns[0].items():
        by_source = [
            table[:, column.position] * columns[name].scale
            for table, columns in zip(tables, all_columns, strict=True)
        ]
        variables[name] = Variable(np.concatenate(by_source)[oldest_first], column.unit)
    if _names_components(model):
        numbers = np.array([source.number for source in sources], np.int32)  # as NetCDF-3 holds
        components = numbers.repeat([len(table) for table in tables])
        variables["component"] = Variable(components[oldest_first], None)
    return variables


def _tables(catalogue: Catalogue, model: RandomField, domain: Domain) -> list[Floats]:
    """Return for each source its jumps in scaled space, as the kernels take them."""
    sources = _sources_of_jumps(model)
    _check_variables(catalogue, _columns(sources[0], model, domain))
    tables = []
    for source, rows in zip(sources, _rows_by_source(catalogue, model), strict=True):
        table = np.zeros((len(catalogue.variables["time"].values[rows]), JUMP_COLUMNS))
        for name, column in _columns(source, model, domain).items():
            table[:, column.position] = catalogue.variables[name].values[rows] / column.scale
        tables.append(table)
    return tables


def _check_variables(catalogue: Catalogue, columns: Mapping[str, _Column]) -> None:
    if missing := [name for name in columns if name not in catalogue.variables]:
        raise ValueError(f"The catalogue lacks {missing}. For this grid it needs {list(columns)}.")
    for name, column in columns.items():
        values, unit = catalogue.variables[name]
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise ValueError(
                f"The catalogue's {name!r} must hold finite numbers in the model's units. After "
                "`where`, pass drop=True; give dates as time since 1970."
            )
        if unit and column.unit and unit != column.unit and units.factor(unit, column.unit) != 1:
            raise ValueError(
                f"The catalogue's {name!r} is in {unit!r}; convert it to {column.unit!r}."
            )
    if (catalogue.variables["rate"].values <= 0).any():
        raise ValueError("The catalogue's rates must be positive.")


def _rows_by_source(catalogue: Catalogue, model: RandomField) -> list[Any]:
    """Return for each source an index that picks its jumps."""
    if not _names_components(model):
        return [slice(None)]
    numbers = [source.number for source in _sources_of_jumps(model)]
    variable = catalogue.variables.get("component")
    if variable is None or not np.isin(variable.values, numbers).all():
        raise ValueError(
            "This model is a sum, so the catalogue needs a variable 'component' that gives each "
            f"jump's place in model.components. Those made of jumps are {numbers}."
        )
    return [variable.values == number for number in numbers]
