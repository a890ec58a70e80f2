"""The stationary field at some coordinates."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xmstou import _checks, _memory
from xmstou.coordinates import Coordinates, slots
from xmstou.coordinates.domain.domain import Domain
from xmstou.coordinates.domain.placement import domain_of
from xmstou.model import RandomField
from xmstou.simulation import budget, provenance, seeds, tiles
from xmstou.simulation.jumps import cost
from xmstou.simulation.jumps.catalogue import engine_for
from xmstou.simulation.jumps.engine import JumpEngine
from xmstou.simulation.jumps.truncation import truncation
from xmstou.simulation.pieces import Engine
from xmstou.simulation.waves.engine import WaveEngine

_MOST_MEMBERS = 10**6
_FEWER_WAVES = "Off an evenly spaced plane, each place costs a sum over all waves: use fewer waves."


class Options(NamedTuple):
    """How a field is drawn. The fields are the arguments of `xmstou.simulate`."""

    seed: seeds.Seed = None
    tol: float = 1e-3
    members: int | None = None
    dtype: DTypeLike = "float64"
    catalogue: xr.Dataset | None = None
    max_work: float | None = None
    progress: bool = True


class Field(NamedTuple):
    """Values on `dims`: any members, and then the array's own. `attrs` name what made them."""

    values: Any
    dims: tuple[Hashable, ...]
    attrs: dict[str, Any]


def simulate(coordinates: Coordinates, model: RandomField, options: Options) -> Field:
    """Return the stationary field, which is lazy if the coordinates are chunked."""
    seed, tol, members, dtype, catalogue, max_work, progress = options
    domain, strip_dims = domain_of(coordinates, model)
    sizes = _sizes(coordinates, members)
    tile = _whole(domain, strip_dims, sizes, _checked_dtype(dtype))
    tol, fields = provenance.checked_tol(tol), math.prod(map(len, tile.replicates))
    engine, attrs, steps = _engine(model, domain, fields, seed, tol, catalogue, max_work)
    _memory.check(
        "A piece with its margins", tiles.working_memory(domain, engine), budget.NARROWER_MARGINS
    )

    if coordinates.chunks is None:
        size = math.prod(tile.shape)
        remedy = "Chunk the grid, so that the result is lazy."
        _memory.check("The field", size * np.dtype(dtype).itemsize, remedy)
        values = tiles.in_memory(tile, engine, fields * steps + size, progress)
    else:
        from xmstou.simulation import graph

        by_member = () if members is None else ((1,) * members,)
        values = graph.lazily(tile, engine, (*by_member, *coordinates.chunks.values()))
    dims = tuple(sizes)
    if (unplaced := coordinates.geometry.unplaced).any():
        by_slot = np.where(unplaced, np.nan, slots.to_slots(values, dims, coordinates.dims))
        values = slots.from_slots(by_slot, dims, coordinates.dims)
    return Field(values, dims, attrs)


def work_of(coordinates: Coordinates, model: RandomField) -> float:
    """Return the steps of work for one field, at the default `tol`."""
    return _engine(model, domain_of(coordinates, model)[0], 1, 0, 1e-3, None, math.inf)[2]


def _engine(
    model: RandomField,
    domain: Domain,
    fields: int,
    seed: seeds.Seed,
    tol: float,
    catalogue: xr.Dataset | None,
    max_work: float | None,
) -> tuple[Engine, dict[str, Any], float]:
    """The engine, the attributes that name its field, and one field's work, if that is allowed."""
    if catalogue is not None:
        if fields > 1:
            raise ValueError("A catalogue makes one field. Leave out members and other dimensions.")
        jumps, attrs = engine_for(catalogue, model, domain, seed)
    else:
        attrs = provenance.attrs(model, number := seeds.as_int(seed), tol)
        if count := model.basis.waves:
            waves = WaveEngine(model, number, count, tol)
            steps = waves.steps(domain)
            budget.check(domain, steps, fields, max_work, lambda: _FEWER_WAVES)
            return waves, attrs, steps
        jumps = JumpEngine(model, number, truncation(model, tol))
    return (
        jumps,
        attrs,
        cost.check(model, domain, jumps.cut.lifetime, fields, max_work, jumps.given).steps,
    )


def _sizes(coordinates: Coordinates, members: int | None) -> dict[Hashable, int]:
    if members is None:
        return dict(coordinates.sizes)
    if "member" in coordinates.sizes:
        raise ValueError(
            "The grid has a dimension 'member' already, and each of its entries gets a field of "
            "its own. Leave out members, or pass grid.isel(member=0, drop=True)."
        )
    if _checks.integer("members", members, 1) > _MOST_MEMBERS:
        raise ValueError(
            f"members may be at most {_MOST_MEMBERS:,}, as each is a task of its own. For more, "
            "make several ensembles with different seeds."
        )
    return {"member": int(members), **coordinates.sizes}


def _checked_dtype(dtype: DTypeLike) -> str:
    _checks.one_of("dtype", np.dtype(dtype).name, ("float64", "float32"))
    return np.dtype(dtype).name


def _whole(
    domain: Domain,
    strip_dims: list[Hashable | None],
    sizes: dict[Hashable, int],
    dtype: str,
) -> tiles.Tile:
    # Replicates are keyed in an order that no transposition and no dimension of length one alters.
    others = sorted(
        (dim for dim in sizes if dim not in strip_dims),
        key=lambda dim: (sizes[dim] == 1, dim == "member", str(dim)),
    )
    sources = tuple([*others, *strip_dims].index(dim) for dim in sizes)
    return tiles.Tile(domain, tuple(range(sizes[dim]) for dim in others), sources, dtype)
