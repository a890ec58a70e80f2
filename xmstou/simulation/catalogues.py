"""Catalogues of jumps: drawing one, and making the field of a catalogue that a user gives.

A catalogue holds one array for each variable, in the model's units. The kernels take a *table*
instead, with one row for each jump and with places in scaled space.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from xmstou import _checks, _formats, _memory
from xmstou._types import Array, Floats
from xmstou.coordinates import Coordinates
from xmstou.coordinates.domain.domain import Domain
from xmstou.coordinates.domain.placement import domain_of
from xmstou.model import RandomField, units
from xmstou.model.components import AmbitField
from xmstou.simulation import budget, layers, provenance, seeds
from xmstou.simulation.jumps import batches, truncation
from xmstou.simulation.jumps.engine import GivenJumps, JumpEngine
from xmstou.simulation.jumps.tables import AMPLITUDE, AXES, JUMP_COLUMNS, TIME, Target
from xmstou.simulation.realisation import Realisation

# All that a catalogue may hold. Which of them it needs depends on the model and the coordinates.
VARIABLES = ("time", "x", "y", "z", "level", "rate", "amplitude", "component")

_BYTES_PER_JUMP = 3 * 8 * JUMP_COLUMNS  # with the copies that joining and sorting make


class Catalogue(NamedTuple):
    """Jumps: each variable's values, its unit if that is known, and the attrs of the dataset."""

    variables: dict[str, Array]
    units: dict[str, str | None]
    attrs: Mapping[Any, Any]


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
    budget.checked_steps(domain, engines, 1, max_work)

    if padding is None:
        attrs = provenance.attrs(model, seed, tol)
        expected = sum(engine.expected_jumps(domain) for engine in engines)
        drawn = [engine.jumps_that_reach(key, domain) for engine in engines]
    else:
        box = domain.box()
        in_time, in_space = _checked_padding(padding)
        box[0, 0] -= in_time
        box[1:] += (-in_space, in_space)
        attrs = provenance.attrs(model, seed, None) | {"mstou_padding": [in_time, in_space]}
        intensity = sum(source.approximation.intensity for source in sources)
        expected = intensity * float(np.ptp(box, axis=1).prod())
        drawn = [_jumps_in_box(engine, key, domain, box) for engine in engines]
    _memory.check("The catalogue", expected * _BYTES_PER_JUMP, "Use a smaller grid or padding.")

    tables = [np.concatenate(list(batches_of_source)) for batches_of_source in drawn]
    return _catalogue(tables, model, domain, attrs)


def realisation_of(
    catalogue: Catalogue, model: RandomField, domain: Domain, seed: seeds.Seed, tol: float
) -> tuple[Realisation, dict[str, Any]]:
    """Return the field that given jumps make, and its attributes.

    Jumps that were drawn for this model and a `tol` are truncated at the same age as in that draw.
    Other jumps are never truncated. Any noise or waves are drawn from `seed`, or else from the seed
    in the catalogue's attrs.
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


def _sources_of_jumps(model: RandomField) -> list[AmbitField]:
    sources = layers.of_model(model).jumps
    if not sources:
        raise ValueError(
            "This model's field is made of waves, not jumps. Leave waves= out of its basis."
        )
    return sources


def _names_components(model: RandomField) -> bool:
    """Tell whether the model has several ambit fields, so that each jump must name its own."""
    terms = layers.of_model(model)
    return len(terms.jumps) + len(terms.waves) > 1


def _units(model: RandomField, domain: Domain) -> dict[str, str | None]:
    """Return the unit of each variable that a catalogue needs on this domain."""
    by_name = {"time": model.time_unit}
    for name in domain.axis_names[: model.ndim]:
        has_vertical_unit = name == domain.vertical_name and model.vertical_unit
        by_name[name] = model.vertical_unit if has_vertical_unit else model.space_unit
    by_name["rate"] = f"1/{model.time_unit}" if model.time_unit else None
    by_name["amplitude"] = None
    return by_name


def _column_scales(source: AmbitField, domain: Domain) -> dict[str, float]:
    """Return the variables in the order of a table's columns, and what each is divided by there."""
    of_place = dict(zip(domain.axis_names, source.metric.scales, strict=False))
    return {"time": 1.0, "rate": 1.0, "amplitude": 1.0, **of_place}


def _checked_padding(padding: float | Mapping[str, float]) -> list[float]:
    """Return the padding in time, and the padding in space."""
    by_name = padding if isinstance(padding, Mapping) else {"time": padding, "space": padding}
    if set(by_name) != {"time", "space"}:
        raise ValueError(f"padding needs the keys 'time' and 'space', not {list(by_name)}.")
    return [_checks.non_negative("padding", by_name[name]) for name in ("time", "space")]


def _jumps_in_box(
    engine: JumpEngine, key: np.uint64, domain: Domain, box: Floats
) -> Iterator[Floats]:
    """Yield the jumps that are born in a box, given on (time and each space axis, either end)."""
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


def _catalogue(
    tables: list[Floats], model: RandomField, domain: Domain, attrs: Mapping[Any, Any]
) -> Catalogue:
    """Return the jumps of all the sources' tables in the model's units, oldest first."""
    sources = _sources_of_jumps(model)
    scales = [_column_scales(source, domain) for source in sources]
    oldest_first = np.argsort(np.concatenate([table[:, TIME] for table in tables]), kind="stable")
    variables: dict[str, Array] = {}
    for column, name in enumerate(scales[0]):
        by_source = [
            table[:, column] * scale[name] for table, scale in zip(tables, scales, strict=True)
        ]
        variables[name] = np.concatenate(by_source)[oldest_first]
    unit_by_name = _units(model, domain)
    if _names_components(model):
        numbers = np.array([source.number for source in sources], np.int32)  # as NetCDF-3 holds
        variables["component"] = numbers.repeat([len(table) for table in tables])[oldest_first]
        unit_by_name["component"] = None
    return Catalogue(variables, unit_by_name, attrs)


def _tables(catalogue: Catalogue, model: RandomField, domain: Domain) -> list[Floats]:
    """Return the table of each source's jumps."""
    _check_variables(catalogue, _units(model, domain))
    tables = []
    for source in _sources_of_jumps(model):
        rows = _rows_of(source, catalogue, model)
        table = np.zeros((len(catalogue.variables["time"][rows]), JUMP_COLUMNS))
        for column, (name, scale) in enumerate(_column_scales(source, domain).items()):
            table[:, column] = catalogue.variables[name][rows] / scale
        tables.append(table)
    return tables


def _check_variables(catalogue: Catalogue, needed: Mapping[str, str | None]) -> None:
    """Refuse a catalogue unless it has each `needed` variable, in the unit that is given there."""
    if missing := [name for name in needed if name not in catalogue.variables]:
        raise ValueError(f"The catalogue lacks {missing}. For this grid it needs {list(needed)}.")
    for name, model_unit in needed.items():
        values = catalogue.variables[name]
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise ValueError(
                f"The catalogue's {name!r} must hold finite numbers in the model's units. After "
                "`where`, pass drop=True; give dates as time since 1970."
            )
        unit = catalogue.units[name]
        if unit and model_unit and unit != model_unit and units.factor(unit, model_unit) != 1:
            raise ValueError(
                f"The catalogue's {name!r} is in {unit!r}; convert it to {model_unit!r}."
            )
    if (catalogue.variables["rate"] <= 0).any():
        raise ValueError("The catalogue's rates must be positive.")


def _rows_of(source: AmbitField, catalogue: Catalogue, model: RandomField) -> Any:
    """Return an index that picks one source's jumps."""
    if not _names_components(model):
        return slice(None)
    numbers = [each.number for each in _sources_of_jumps(model)]
    components = catalogue.variables.get("component")
    if components is None or not np.isin(components, numbers).all():
        raise ValueError(
            "This model is a sum, so the catalogue needs a variable 'component' that gives each "
            f"jump's place in model.components. Those made of jumps are {numbers}."
        )
    return components == source.number
