"""The data, the targets and the model of one prediction, and how it is cut into blocks."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmstou import _checks, _memory
from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import Overrides, Sites, points
from xmstou.coordinates.cf import crs, roles
from xmstou.coordinates.network import Network
from xmstou.coordinates.points import Points
from xmstou.coordinates.raster import of_layout
from xmstou.coordinates.sites import restored
from xmstou.fitting.result.view import View
from xmstou.kriging.neighbours import Exclusion, Search
from xmstou.kriging.systems import Block
from xmstou.model import RandomField, covariance_of
from xmstou.transforms import Scaling

NEIGHBOURS = 48
_MOST_NEIGHBOURS = 4096
_TARGETS_PER_BLOCK = 2**21


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """All that a block needs but the data's values. Tasks share one copy.

    `twins` gives, for each station, the first one at its place; it is None if all stand apart.
    """

    model: RandomField
    search: Search
    data: Points
    targets: Points
    of_data: Scaling
    of_targets: Scaling
    twins: Ints | None
    exclusion: Exclusion = "nothing"

    def part(self, reached: tuple[Any, ...], where: tuple[slice, ...]) -> "Setting":
        """Return the setting of some targets, and of the data that they have `reached`."""
        return dataclasses.replace(
            self,
            data=self.data.part(reached),
            targets=self.targets.part(where),
            of_data=self.of_data.part(reached),
            of_targets=self.of_targets.part(where),
        )

    def block(self, values: Floats) -> Block:
        """Return the block for values that lie on (frame, place)."""
        known = ~np.isnan(values + self.data.places[:, 0])
        return Block(self.model, self.search, self.data, known, self.targets, self.exclusion)

    def latent(self, values: Array) -> tuple[Floats, Floats]:
        """Return the field less its mean, and the sides of any thresholds, on (frame, place).

        Stations at one place count as one, with the mean of their values.
        """
        if np.isinf(values).any():
            raise ValueError(
                "The data hold infinite values. Mask them: data.where(np.isfinite(data))."
            )
        found = self.of_data.law.latent(values.astype(float), *self.of_data.parameters())
        field, sides = (np.reshape(own, (len(values), -1)) for own in found)
        field = field - self.model.mean
        if self.twins is None:
            return field, sides
        merged = self.merged(np.where(np.isnan(field), np.nan, sides))
        return self.merged(field), np.nan_to_num(np.trunc(merged))

    def merged(self, values: Floats) -> Floats:
        """Return values on (frame, place) with the mean of each set of twins at its first."""
        if self.twins is None:
            return values
        lines = values.reshape(-1, len(self.twins))
        sums, counts = np.zeros((2, *lines.shape))
        np.add.at(sums.T, self.twins, np.nan_to_num(lines).T)
        np.add.at(counts.T, self.twins, ~np.isnan(lines).T)
        return np.reshape(sums / np.where(counts > 0, counts, np.nan), values.shape)


BlockFunction = Callable[[Setting, Array, bool], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """A setting with its labels, and the data's values on (replicates..., time, z, y, x)."""

    setting: Setting
    values: Any
    replicates: tuple[Hashable, ...]
    data_sites: Sites
    template: xr.DataArray
    sites: Sites

    @classmethod
    def of(
        cls,
        data: xr.DataArray,
        view: View,
        onto: xr.DataArray | None,
        neighbours: int,
        axes: Overrides,
    ) -> "Request":
        """Read the labels, and refuse what does not suit the model. No values are read."""
        if _checks.integer("neighbours", neighbours, 1) > _MOST_NEIGHBOURS:
            raise ValueError(
                f"neighbours may be at most {_MOST_NEIGHBOURS}; {NEIGHBOURS} usually do."
            )
        model, own = view.for_kriging, view.sites(data, axes)
        view.check_unit(data)
        template = data if onto is None else onto
        sites = own if onto is None else view.sites(onto, roles.applicable(axes, onto))
        if sites.layout.time is None and own.layout.time is not None:
            template = _at_times_of(template, data, own)
            sites = view.sites(template, roles.applicable(axes, template))
        if sites.on_sphere != own.on_sphere and model.origin is None and not model.valid_along:
            raise ValueError("Give the data and the targets both in degrees, or both in x and y.")
        raster = of_layout(data, own.layout)
        raster.warn_of_assumptions()
        own = own.ordered(raster.lattices)
        given, targets = Points.of(own, model), Points.of(sites, model)
        if raster.lattices[0].unit in ("month", "year") and raster.lattices[0].regular:
            given, targets = points.with_even_months(given, targets)
        covariance_of(model)  # refuses a footprint without steps
        at_stations = isinstance(own.layout.geometry, Network) and own.shape[2] == 1
        count = min(neighbours, int(np.prod(own.shape)))
        setting = Setting(
            model,
            Search.of(model, given, count, at_stations),
            given,
            targets,
            view.scaling(own),
            view.scaling(sites),
            _twins(given) if at_stations else None,
        )
        return cls(setting, raster.values, raster.replicates, own, template, sites)

    @property
    def is_lazy(self) -> bool:
        """Whether the data or the targets are chunked."""
        return hasattr(self.values, "dask") or self.template.chunks is not None

    def refuse_other_dimensions(self, name: str) -> None:
        """Refuse replicates of the data, which have this `name`, or of the targets."""
        for which, sizes, sites in (
            (name, dict(zip(self.replicates, self.values.shape, strict=False)), self.data_sites),
            ("grid", self.template.sizes, self.sites),
        ):
            if others := [dim for dim in sites.layout.replicates if sizes[dim] > 1]:
                raise ValueError(
                    f"{which} has the dimension {others[0]!r}, which is neither time nor space. "
                    "Select one entry of it, and use members= for an ensemble."
                )

    def over_blocks(self, function: BlockFunction, values: Any, fields: int) -> Any:
        """Return `function(setting, values, threaded)` for each block of targets, joined.

        `values` lie on (replicates..., field, time, z, y, x). The function takes and returns
        arrays without the replicates, and gives so many `fields`.
        """
        shape = (*values.shape[:-5], fields, *self.setting.targets.shape)
        if not self.is_lazy:
            _memory.check(
                "The result", 8 * np.prod(shape, dtype=float), "Chunk the data or targets."
            )
            out: Any = np.empty(shape)
            for where in itertools.product(*_slices(self._chunks())):
                reached = self._reached(where)
                own = _picked(values, reached)
                out[(..., *where)] = _of_block(function, self.setting, reached, where, own, True)
            return out
        import dask
        import dask.array

        values, shared = dask.array.asarray(values), dask.delayed(self.setting, traverse=False)
        lead = _slices(values.chunks[:-5])
        cuts = [*lead, [slice(0, fields)], *_slices(self._chunks())]
        blocks = np.empty(tuple(map(len, cuts)), object)
        for index in np.ndindex(blocks.shape):
            own = tuple(slices[i] for slices, i in zip(cuts, index, strict=True))
            reached = self._reached(own[-4:])
            halo = _picked(values[own[:-5]], reached)
            task = dask.delayed(_of_block)(function, shared, reached, own[-4:], halo, False)
            blocks[index] = dask.array.from_delayed(task, [s.stop - s.start for s in own], float)
        return dask.array.block(blocks.tolist())

    def _reached(self, where: tuple[slice, ...]) -> tuple[Any, ...]:
        return self.setting.search.reached_by(self.setting.data, self.setting.targets.part(where))

    def _chunks(self) -> tuple[tuple[int, ...], ...]:
        """The template's own chunks; or else runs of whole frames."""
        frames, *space = self.setting.targets.shape
        if self.template.chunks is not None:
            sizes = self.template.chunksizes
            return tuple(tuple(n for n in sizes.get(dim, (1,)) if n) for dim in self.sites.dims)
        run = max(_TARGETS_PER_BLOCK // int(np.prod(space)), 4 * self.setting.search.frames)
        return tuple(min(run, frames - i) for i in range(0, frames, run)), *((n,) for n in space)

    def chunked_template(self) -> xr.DataArray:
        """Return the template in the chunks of the blocks."""
        chunks = dict(zip(self.sites.dims, self._chunks(), strict=True))
        return self.template.chunk(
            {dim: chunks[dim] for dim in self.template.dims if dim in chunks}
        )

    def labelled(self, values: Any, unit: str) -> xr.DataArray:
        """Return values on (replicates..., four axes) with the template's labels."""
        template = self.template
        spare = [dim for dim in template.dims if dim not in (*self.sites.dims, *self.replicates)]
        dims = [dim for dim in self.replicates if dim not in template.dims]
        dims += [dim for dim in template.dims if dim not in spare]
        coords = {n: c for n, c in template.coords.variables.items() if not {*c.dims} & {*spare}}
        coords = {n: c for n, c in coords.items() if not {*c.dims} & {*self.replicates}}
        coords |= {
            name: variable
            for name, variable in self.data_sites.labels.variables.items()
            if variable.dims and {*variable.dims} <= {*self.replicates}
        }
        found = restored(values, (*self.replicates, *self.sites.dims), dims)
        result = xr.DataArray(found, dims=dims).assign_coords(_with_indexes(template, coords))
        linked, result.encoding = crs.link(template)
        return result.assign_attrs(linked | ({"units": unit} if unit else {}))


def _with_indexes(template: xr.DataArray, coords: dict[Hashable, xr.Variable]) -> xr.Coordinates:
    """The coordinates, with the template's own indexes, which may span several of them."""
    own = [
        name for name, variable in coords.items() if template.coords.variables.get(name) is variable
    ]
    kept = template.coords.to_dataset().drop_vars({*template.coords} - {*own})
    return kept.assign_coords({n: v for n, v in coords.items() if n not in own}).coords


def _of_block(
    function: BlockFunction,
    setting: Setting,
    reached: tuple[Any, ...],
    where: tuple[slice, ...],
    values: Array,
    threaded: bool,
) -> Array:
    own, lead = setting.part(reached, where), values.shape[:-5]
    found = [function(own, values[index], threaded) for index in np.ndindex(lead)]
    return np.reshape(found, (*lead, -1, *own.targets.shape))


def _picked(values: Any, reached: tuple[Any, ...]) -> Any:
    for axis, own in enumerate(reached):
        values = values[(..., own, *[slice(None)] * (3 - axis))]
    return values


def _slices(chunks: tuple[tuple[int, ...], ...]) -> list[list[slice]]:
    edges = (itertools.accumulate(sizes, initial=0) for sizes in chunks)
    return [[slice(*ends) for ends in itertools.pairwise(own)] for own in edges]


def _at_times_of(template: xr.DataArray, data: xr.DataArray, sites: Sites) -> xr.DataArray:
    """A map without times stands for that map at each of the data's."""
    assert sites.layout.time is not None
    name, dim = sites.layout.time.name, sites.layout.time.dim
    if dim is not None:
        template = template.expand_dims({dim: data.sizes[dim]})
    if name in data.coords:
        template = template.assign_coords({name: data[name].variable})
    lazy = template.chunks is not None and dim is not None
    return template.chunk({dim: _TARGETS_PER_BLOCK // template[0].size + 1}) if lazy else template


def _twins(data: Points) -> Ints | None:
    _, firsts, inverse = np.unique(data.positions[0, 0], True, True, axis=0)
    if not (count := data.shape[3] - len(firsts)):
        return None
    _checks.warn(f"{count} stations share their place with another. Their values are averaged.")
    return np.asarray(firsts[inverse.ravel()])
