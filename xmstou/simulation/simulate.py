"""Checks a request for a stationary field, and returns the field in memory or as a Dask array."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xmstou import _checks, _memory
from xmstou._formats import STREAM_VERSION
from xmstou._types import Array
from xmstou.coordinates import Coordinates, slots
from xmstou.coordinates.domain.domain import Domain
from xmstou.coordinates.domain.placement import domain_of
from xmstou.model import RandomField
from xmstou.simulation import budget, catalogues, layers, provenance, seeds, tiles
from xmstou.simulation.realisation import Realisation

_MOST_MEMBERS = 10**6  # a round limit, as each member is a task of its own


class SimulationOptions(NamedTuple):
    """How a field is drawn. All but the last two are the arguments of `xmstou.simulate`."""

    seed: seeds.Seed = None
    tol: float = 1e-3
    members: int | None = None
    dtype: DTypeLike = "float64"
    catalogue: catalogues.Catalogue | None = None
    max_work: float | None = None
    progress: bool = True
    stream: int = STREAM_VERSION
    filter_widths: dict[str, float] | None = None  # as `domain_of` takes them


class Field(NamedTuple):
    """Values on `dims`: any members, and then the array's own. `attrs` hold the model and seed."""

    values: Any
    dims: tuple[Hashable, ...]
    attrs: dict[str, Any]


def simulate(coordinates: Coordinates, model: RandomField, options: SimulationOptions) -> Field:
    """Return the stationary field, which is lazy if the coordinates are chunked."""
    if options.stream == 1:  # in which all sensors of a place have the same noise
        coordinates = dataclasses.replace(coordinates, sensors=None)
    domain, strip_dims = domain_of(coordinates, model, options.filter_widths)
    sizes = _sizes(coordinates, options.members)
    whole = _whole_tile(domain, strip_dims, sizes, _checked_dtype(options.dtype))
    realisation, attrs = _realisation(model, whole, options)
    if coordinates.sensors is not None and layers.of_model(model).sharp:
        attrs["mstou_stream"] = options.stream

    steps = budget.checked_steps(domain, realisation.engines(), whole.fields, options.max_work)
    realisation = realisation.balanced_for(domain)
    piece_bytes = tiles.working_memory(domain, realisation)
    _memory.check("A piece with its margins", piece_bytes, budget.NARROWER_MARGINS)

    if coordinates.chunks is None:
        size = math.prod(whole.shape)
        remedy = "Chunk the grid, so that the result is lazy."
        _memory.check("The field", size * np.dtype(whole.dtype).itemsize, remedy)
        values = tiles.in_memory(whole, realisation, steps + size, options.progress)
    else:
        chunks = tuple(coordinates.chunks.values())
        if options.members is not None:
            chunks = ((1,) * options.members, *chunks)
        values = tiles.lazily(whole, realisation, chunks)

    dims = tuple(sizes)
    return Field(_without_unplaced(values, dims, coordinates), dims, attrs)


def work_of(coordinates: Coordinates, model: RandomField) -> float:
    """Return the steps of work for one field, at the default `tol`."""
    domain, _ = domain_of(coordinates, model)
    return Realisation(model, seed=0, tol=SimulationOptions().tol).steps(domain)


def _realisation(
    model: RandomField, whole: tiles.Tile, options: SimulationOptions
) -> tuple[Realisation, dict[str, Any]]:
    """Return the field that the options ask for, and the attributes that record them."""
    tol = provenance.checked_tol(options.tol)
    if options.catalogue is None:
        seed = seeds.as_int(options.seed)
        return Realisation(model, seed, tol), provenance.attrs(model, seed, tol)
    if whole.fields > 1:
        raise ValueError("A catalogue makes one field. Leave out members and other dimensions.")
    return catalogues.realisation_of(options.catalogue, model, whole.domain, options.seed, tol)


def _sizes(coordinates: Coordinates, members: int | None) -> dict[Hashable, int]:
    """Return the size of each dimension of the result."""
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
    name = np.dtype(dtype).name
    _checks.one_of("dtype", name, ("float64", "float32"))
    return name


def _whole_tile(
    domain: Domain, strip_dims: list[Hashable | None], sizes: dict[Hashable, int], dtype: str
) -> tiles.Tile:
    replicate_dims = _in_order_of_keys({d: n for d, n in sizes.items() if d not in strip_dims})
    tile_dims = [*replicate_dims, *strip_dims]
    return tiles.Tile(
        domain=domain,
        replicates=tuple(range(sizes[dim]) for dim in replicate_dims),
        axes=tuple(tile_dims.index(dim) for dim in sizes),
        dtype=dtype,
    )


def _in_order_of_keys(sizes: dict[Hashable, int]) -> list[Hashable]:
    # The order of these dimensions decides each replicate's key. They are sorted so that the keys
    # stay the same if the array is transposed, or gains a dimension of length one.
    return sorted(sizes, key=lambda dim: (sizes[dim] == 1, dim == "member", str(dim)))


def pattern_keys(seed: int, sizes: dict[Hashable, int]) -> Array:
    """Return the key of each replicate's amplitudes, on the dimensions of these `sizes`."""
    axes = [list(sizes).index(dim) for dim in _in_order_of_keys(sizes)]
    keys = np.empty(tuple(sizes.values()), np.uint64)
    for index in np.ndindex(keys.shape):
        key = seeds.key(seed, tuple(index[axis] for axis in axes))
        keys[index] = seeds.branch(key, seeds.Purpose.PATTERNS, 1)
    return keys


def _without_unplaced(values: Any, dims: tuple[Hashable, ...], coordinates: Coordinates) -> Any:
    """Return the values with NaN at the places that have no position."""
    unplaced = coordinates.geometry.unplaced
    if not unplaced.any():
        return values
    by_slot = np.where(unplaced, np.nan, slots.to_slots(values, dims, coordinates.dims))
    return slots.from_slots(by_slot, dims, coordinates.dims)
