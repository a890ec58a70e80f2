"""A transform at given times and places, applied block by block."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xmstou import _parallel
from xmstou._types import Array, Floats
from xmstou.transforms.laws import Law

_VALUES_PER_SLAB = 2**18
# A cycle or a trend in the scale is linear, and could else reach zero.
_LEAST_SCALE = 0.2  # of a place's level


class Expansion(NamedTuple):
    """Functions of time on (time, term), and their coefficients on (z, y, x, term).

    An axis of space has one entry if all places are alike.
    """

    basis: Floats
    coefficients: Floats

    @classmethod
    def constant(cls, value: float, frames: int) -> "Expansion":
        """Return one value for all times and places."""
        return cls(np.ones((frames, 1)), np.full((1, 1, 1, 1), value))

    def values(self) -> Floats:
        """Return the sum, broadcastable to (time, z, y, x)."""
        if self.basis.shape[1] == 1:
            return self.coefficients[None, ..., 0]
        return np.einsum("tp,zyxp->tzyx", self.basis, self.coefficients)  # type: ignore[no-any-return]

    def part(self, where: tuple[Any, ...]) -> "Expansion":
        """Return the expansion for slices along the four axes."""
        return Expansion(self.basis[where[0]], _at_places(self.coefficients, where))


class Scaling(NamedTuple):
    """The law, the mean and the scale. Arrays lie on (other axes..., time, z, y, x).

    `doubt`, on (z, y, x), is the variance of the mean's error at places where it was not fitted.
    """

    law: Law
    mean: Expansion
    scale: Expansion
    doubt: Floats = np.zeros((1, 1, 1))

    @classmethod
    def identity(cls, frames: int) -> "Scaling":
        """Return the scaling that changes nothing."""
        return cls(Law(), Expansion.constant(0.0, frames), Expansion.constant(1.0, frames))

    def part(self, where: tuple[Any, ...]) -> "Scaling":
        """Return the scaling for slices along the four axes."""
        doubt = _at_places(self.doubt, where)
        return Scaling(self.law, self.mean.part(where), self.scale.part(where), doubt)

    def parameters(self) -> tuple[Floats, Floats]:
        """Return the mean and the scale, broadcastable to the four axes."""
        least = _LEAST_SCALE * np.maximum(self.scale.coefficients[..., 0], 0.0)
        return self.mean.values(), np.maximum(self.scale.values(), least)

    def anomalies(self, values: Any) -> Any:
        """Return the data in the units of the field underneath."""
        return self.apply(_anomalies, values, np.float64)

    def measured(self, values: Any) -> Any:
        """Return that of which a fit measures the variogram: without atoms, the anomalies."""
        return self.apply(_measured, values, np.float64)

    def restore(self, field: Any) -> Any:
        """Return a field in the data's scale. Its type stays."""
        return self.apply(_restore, field, field.dtype)

    def apply(self, function: Callable[["Scaling", Array], Array], values: Any, dtype: Any) -> Any:
        """Return `function(part, block)` for each block of `values`; lazily if they are lazy."""
        if hasattr(values, "dask"):
            from xmstou import _blocks

            arguments = _blocks.shared(self), _blocks.PerBlock(), values, function, np.dtype(dtype)
            return _blocks.map_blocks(_of_chunk, *arguments, chunks=values.chunks, dtype=dtype)
        out = np.empty(values.shape, dtype)

        def fill(where: Any) -> None:
            out[(..., *where)] = function(self.part(where), values[(..., *where)])

        _parallel.on_threads([functools.partial(fill, where) for where in _slabs(values.shape)])
        return out


def _slabs(shape: tuple[int, ...]) -> list[Any]:
    """Slices along the last four axes that cut an array into runs of whole frames."""
    frames = max(1, _VALUES_PER_SLAB * shape[-4] // max(int(np.prod(shape)), 1))
    return [(slice(i, i + frames), *[slice(None)] * 3) for i in range(0, shape[-4] or 1, frames)]


def _at_places(values: Floats, where: tuple[Any, ...]) -> Floats:
    if values.shape[:3] == (1, 1, 1):
        return values
    return np.asarray(values[where[1]][:, where[2]][:, :, where[3]])


def _of_chunk(
    whole: Scaling,
    chunk: tuple[slice, ...],
    values: Array,
    function: Callable[[Scaling, Array], Array],
    dtype: Any,
) -> Array:
    scaling = whole.part(chunk[-4:])
    out = np.empty(values.shape, dtype)
    for where in _slabs(values.shape) if values.size else ():
        out[(..., *where)] = function(scaling.part(where), values[(..., *where)])
    return out


def _anomalies(scaling: Scaling, values: Array) -> Floats:
    return scaling.law.anomalies(values.astype(float), *scaling.parameters())


def _measured(scaling: Scaling, values: Array) -> Floats:
    return scaling.law.measured(values.astype(float), *scaling.parameters())


def _restore(scaling: Scaling, field: Array) -> Floats:
    return scaling.law.restore(field, *scaling.parameters())
