"""A transform at given times and places, applied block by block."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Floats
from xmstou.coordinates import LEVEL, SLOTS
from xmstou.transforms import censoring, noisy
from xmstou.transforms.laws import Latent, Law
from xmstou.transforms.loadings import Loadings

# The least scale, as a share of its intercept at that place. The scale is a linear model, so a
# cycle or a trend could otherwise take it to zero.
LEAST_SCALE = 0.2

Where = tuple[Any, ...]  # a slice, or indices, along any replicates, and time, z, y and x
EVERYWHERE = (slice(None),) * len(SLOTS)
Chunks = tuple[tuple[int, ...], ...]


class Expansion(NamedTuple):
    """A mean or a scale, as a sum of functions of time with coefficients for each place."""

    basis: Floats  # on (time, term), after the replicates if a covariate differs between those
    coefficients: Floats  # on (z, y, x, term); on (1, 1, 1, term) if all places are alike
    offset: Any = None  # is added to the sum; it broadcasts to the four axes, and may be lazy

    @classmethod
    def constant(cls, value: float, frames: int) -> "Expansion":
        """Return one value for all times and places."""
        return cls(basis=np.ones((frames, 1)), coefficients=np.full((1, 1, 1, 1), value))

    @property
    def intercepts(self) -> Floats:
        """The coefficients of the constant term, on (z, y, x)."""
        return self.coefficients[..., 0]

    def values(self) -> Floats:
        """Return the sum, broadcastable to (replicates..., time, z, y, x)."""
        if self.basis.shape[-1] == 1:
            total = self.intercepts[None]
        else:
            total = np.asarray(np.einsum("...tp,zyxp->...tzyx", self.basis, self.coefficients))
        return total if self.offset is None else np.asarray(total + loaded(self.offset))

    def part(self, where: Where) -> "Expansion":
        """Return the expansion at some of its times and places."""
        offset = None if self.offset is None else _part_of(self.offset, where)
        *replicates, frames, levels, rows, columns = where
        basis = at_points(self.basis[..., frames, :], (*replicates, slice(None), slice(None)))
        coefficients = at_points(self.coefficients, (levels, rows, columns, slice(None)))
        return Expansion(basis, coefficients, offset)


class Shift(NamedTuple):
    """What external drifts do to a law with atoms: they move its centre, and narrow its scale."""

    of_centre: Any  # broadcasts to the four axes, and may be lazy. Where it is NaN, nothing changes
    share_of_scale: float
    error_variance: float = 0.0  # adds to that of kriging, in units of the field

    def part(self, where: Where) -> "Shift":
        """Return the shift at some of its times and places."""
        return self._replace(of_centre=_part_of(self.of_centre, where))

    def applied(self, law: Law, mean: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """Return the mean of the tied scores, and the scale, after the shift."""
        centre = censoring.centre_for(law.thresholds, mean, scale) + loaded(self.of_centre)
        narrowed = np.clip(scale * self.share_of_scale, censoring.LEAST_SCALE, None)
        shifted, _ = censoring.moments(law.thresholds, centre, narrowed)
        is_unchanged = np.isnan(centre) | (scale == 0)
        return np.where(is_unchanged, mean, shifted), np.where(is_unchanged, scale, narrowed)


def _part_of(values: Any, where: Where) -> Any:
    """A part of an array that may be lazy. A small part is loaded, to be read only once."""
    part = at_points(values, where)
    return loaded(part) if part.size <= 2**22 else part  # 32 MB is more than most blocks hold


def loaded(values: Any) -> Any:
    """Load a lazy array on this thread, since the caller may be a Dask task itself."""
    return values.compute(scheduler="synchronous") if hasattr(values, "dask") else values


class Scaling(NamedTuple):
    """The law, the mean and the scale. Arrays lie on (other axes..., time, z, y, x)."""

    law: Law
    mean: Expansion
    scale: Expansion
    # The variance of the mean's error, in the data's scale. It is positive where the mean is
    # interpolated between places, and where a covariate is missing or beyond its fitted range.
    mean_error: Expansion | None = None
    shift: Shift | None = None
    loadings: Loadings | None = None  # of any patterns; the methods here do not apply them
    mixing: Loadings | None = None  # nor these, the weights of the factors in a joint fit

    @classmethod
    def identity(cls, frames: int) -> "Scaling":
        """Return the scaling that changes nothing."""
        return cls(
            law=Law(), mean=Expansion.constant(0.0, frames), scale=Expansion.constant(1.0, frames)
        )

    def part(self, where: Where) -> "Scaling":
        """Return the scaling at some of its times and places."""
        return Scaling(
            law=self.law.at_points(functools.partial(at_points, where=where)),
            mean=self.mean.part(where),
            scale=self.scale.part(where),
            mean_error=None if self.mean_error is None else self.mean_error.part(where),
            shift=None if self.shift is None else self.shift.part(where),
            loadings=None if self.loadings is None else self.loadings.part(where),
            mixing=None if self.mixing is None else self.mixing.part(where),
        )

    def at_places(self, block: Where) -> "Scaling":
        """Return the scaling at a block's places, for all times."""
        return self.part((slice(None), *block[LEVEL - len(SLOTS) :]))

    def error_variance(self, scale: Floats) -> Floats:
        """Return the transform's term in the `ErrorModel`: a variance in the units of the field."""
        of_mean = 0.0 if self.mean_error is None else self.mean_error.values()
        variance = of_mean / np.where(scale > 0, scale, np.inf) ** 2
        if self.shift is not None:
            is_shifted = ~np.isnan(loaded(self.shift.of_centre))
            variance = variance + self.shift.error_variance * is_shifted
        return np.asarray(variance)

    def parameters(self) -> tuple[Floats, Floats]:
        """Return the mean and the scale, broadcastable to the four axes."""
        least = LEAST_SCALE * np.maximum(self.scale.intercepts, 0.0)
        mean = self.mean.values()
        scale = np.maximum(self.scale.values(), least)
        return (mean, scale) if self.shift is None else self.shift.applied(self.law, mean, scale)

    def latent(self, values: Array, errors: Any = None) -> Latent:
        """Return what values in memory say of `Z`, given any standard `errors` of theirs."""
        if errors is None:
            return self.law.latent(values.astype(float), *self.parameters())
        return noisy.latent(self.law, values.astype(float), loaded(errors), *self.parameters())

    def anomalies(self, values: Any) -> Any:
        """Return the data in the units of the stationary field."""
        return self.apply(_anomalies, values, np.float64)

    def measured(self, values: Any) -> Any:
        """Return the field whose variogram is fitted. Without atoms, these are the anomalies."""
        return self.apply(_measured, values, np.float64)

    def restore(self, field: Any) -> Any:
        """Return the stationary field in the data's scale, with the same dtype."""
        return self.apply(_restore, field, field.dtype)

    def apply(self, function: Callable[["Scaling", Array], Array], values: Any, dtype: Any) -> Any:
        """Return `function(part, block)` for each block of `values`; lazily if they are lazy."""
        if hasattr(values, "dask"):
            return _applied_lazily(self, function, values, dtype)
        result = np.empty(values.shape, dtype)
        fill = functools.partial(_fill_slab, result, self, function, values)
        _parallel.on_threads([functools.partial(fill, slab) for slab in slabs(values.shape)])
        return result

    def for_blocks(self, chunks: Chunks) -> tuple[Any, Any]:
        """Return two arguments of `map_blocks`: a scaling, and the block's part of it."""
        from xmstou import _blocks

        return _blocks.shared(self), _blocks.PerBlock()


class TiledScaling(NamedTuple):
    """A scaling whose values by place are not interpolated until some places are asked for.

    A *tile* is the places of one chunk. It is interpolated in a task of its own, which the chunks
    of all times and members share.
    """

    at_places: Callable[[Where], Scaling]  # its argument ends in slices along z, y and x

    def part(self, where: Where) -> Scaling:
        """Return the scaling at some of its times and places."""
        return self.at_places(where).part(_along_time(where))

    def restore(self, field: Any) -> Any:
        """Return the stationary field in the data's scale, with the same dtype."""
        if hasattr(field, "dask"):
            return _applied_lazily(self, _restore, field, field.dtype)
        return self.at_places(EVERYWHERE).restore(field)

    def for_blocks(self, chunks: Chunks) -> tuple[Any, Any]:
        """Return two arguments of `map_blocks`: the tile's scaling, and the block's part of it."""
        from xmstou import _blocks

        space = len(SLOTS[LEVEL:])
        tiles = (*[(1,)] * (len(chunks) - space), *chunks[-space:])
        return _blocks.shared_by_blocks(self.at_places, tiles), _blocks.PerBlock(_along_time)


BlockFunction = Callable[[Scaling, Array], Array]


def _along_time(block: Where) -> Where:
    """A block's replicates and times, at all places."""
    return *block[: LEVEL - len(SLOTS)], *EVERYWHERE[LEVEL:]


def at_points(values: Array, where: Where) -> Array:
    """Return a part of an array that broadcasts to the axes of `where`, from the last one on."""
    # One axis at a time, since NumPy would pair up several arrays of indices. The last goes first,
    # since an integer drops its axis.
    for axis, entries in reversed(list(enumerate(where, values.ndim - len(where)))):
        if axis >= 0 and (values.shape[axis] > 1 or isinstance(entries, int)):
            values = values[(*[slice(None)] * axis, entries if values.shape[axis] > 1 else 0)]
    return values


def slabs(shape: tuple[int, ...]) -> list[Where]:
    """Cut an array into runs of whole frames."""
    frames = shape[-4]
    # A law makes several temporary arrays of a slab's size. At 2 MB they take little memory, and
    # the overhead of a call to NumPy is still small.
    frames_per_slab = max(1, 2**18 * frames // max(math.prod(shape), 1))
    whole = slice(None)
    starts = range(0, max(frames, 1), frames_per_slab)
    return [(slice(start, start + frames_per_slab), whole, whole, whole) for start in starts]


def _fill_slab(
    result: Array, scaling: Scaling, function: BlockFunction, values: Array, slab: Where
) -> None:
    result[(..., *slab)] = function(scaling.part(slab), values[(..., *slab)])


def _applied_lazily(
    scaling: Scaling | TiledScaling, function: BlockFunction, values: Any, dtype: Any
) -> Any:
    from xmstou import _blocks

    return _blocks.map_blocks(
        _applied_to_chunk,
        *scaling.for_blocks(values.chunks),
        values,
        function,
        np.dtype(dtype),
        chunks=values.chunks,
        dtype=dtype,
    )


def _applied_to_chunk(
    whole: Scaling, chunk: Where, values: Array, function: BlockFunction, dtype: Any
) -> Array:
    """One task. It runs on one thread, since Dask supplies the others."""
    scaling = whole.part(chunk)
    result = np.empty(values.shape, dtype)
    if values.size:
        for slab in slabs(values.shape):
            _fill_slab(result, scaling, function, values, slab)
    return result


def _anomalies(scaling: Scaling, values: Array) -> Floats:
    mean, scale = scaling.parameters()
    return scaling.law.anomalies(values.astype(float), mean, scale)


def _measured(scaling: Scaling, values: Array) -> Floats:
    mean, scale = scaling.parameters()
    return scaling.law.measured(values.astype(float), mean, scale)


def _restore(scaling: Scaling, field: Array) -> Floats:
    mean, scale = scaling.parameters()
    return scaling.law.restore(field, mean, scale)
