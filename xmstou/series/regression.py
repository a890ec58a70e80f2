"""Least squares on functions of time, at each place or for all, from sums over one pass."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from xmstou import _memory, _parallel
from xmstou._types import Array, Bools, Floats

_FEWEST_PER_DIRECTION = 2.0  # values; with fewer, a place takes the common coefficient in part
_SPARE_VALUES = 4  # a place needs so many more values than twice its terms
_CONSTANT = 1e-13  # of the mean square: what rounding leaves of a variance of zero


class Design(NamedTuple):
    """Functions of time on (time, term), the first being 1, and covariates on (z, y, x, term)."""

    basis: Floats
    covariates: Floats
    by_place: bool


class Sums(NamedTuple):
    """`X'X`, `X'y` and `y'y` over each place's known values, with places along the first axis."""

    gram: Floats
    moments: Floats
    squares: Floats

    @classmethod
    def of(cls, values: Any, basis: Floats) -> "Sums":
        """Read values on (replicates..., time, z, y, x), once."""
        size, places = basis.shape[1], math.prod(values.shape[-3:])
        width = size * size + size + 1
        _memory.check("The regression", 4 * 8 * width * places, "Use fewer terms, or a region.")
        if hasattr(values, "dask"):
            import dask.array

            index, lead = tuple(range(values.ndim)), tuple(range(values.ndim - 3))
            sums, term = values.ndim, values.ndim + 1
            parts = dask.array.blockwise(
                _of_block,
                (*index, sums),
                *(values, index, basis, (lead[-1], term)),
                new_axes={sums: width},
                adjust_chunks=dict.fromkeys(lead, 1),
                concatenate=True,
                meta=np.empty((0,) * (values.ndim + 1)),
            )
            total = _parallel.compute(parts.sum(axis=lead, split_every=2))[0]
        else:
            total = _of_block(values, basis)
        gram, moments, squares = np.split(total.reshape(places, width), [size * size, -1], axis=1)
        return cls(gram.reshape(places, size, size), moments, squares[:, 0])

    @property
    def counts(self) -> Floats:
        """The number of values at each place."""
        return self.gram[:, 0, 0]

    @property
    def sufficient(self) -> Bools:
        """Which places have enough values for coefficients of their own."""
        return np.asarray(self.counts >= 2 * self.gram.shape[1] + _SPARE_VALUES)

    @property
    def constant(self) -> Bools:
        """Which of those places never vary."""
        about_mean = self.squares - self.moments[:, 0] ** 2 / np.maximum(self.counts, 1)
        return np.asarray(self.sufficient & (about_mean <= _CONSTANT * self.squares))

    def only(self, kept: Bools) -> "Sums":
        """Return the sums with the other places empty."""
        return Sums(
            self.gram * kept[:, None, None], self.moments * kept[:, None], self.squares * kept
        )


@_parallel.serial_blas()
def _of_block(values: Array, basis: Floats) -> Floats:
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    places = math.prod(values.shape[-3:])
    total = np.zeros((places, products.shape[1] + basis.shape[1] + 1))
    frames = max(1, 2**20 // max(places, 1))
    for series in values.reshape(math.prod(values.shape[:-4]), len(basis), places):
        for some in (slice(i, i + frames) for i in range(0, len(basis), frames)):
            known = ~np.isnan(series[some])
            filled = np.where(known, series[some], 0.0)
            total[:, : products.shape[1]] += known.T @ products[some]
            total[:, products.shape[1] : -1] += filled.T @ basis[some]
            total[:, -1] += np.einsum("tp,tp->p", filled, filled)
    return total.reshape(*[1] * (values.ndim - 3), *values.shape[-3:], -1)


@_parallel.serial_blas()
def solve(sums: Sums, design: Design) -> Floats:
    """Return coefficients on (place, term), NaN where unknown; one row if all places are alike."""
    if design.by_place:
        return _by_place(sums)
    covariates = design.covariates.reshape(len(sums.counts), -1)
    known, size = np.nan_to_num(covariates), design.basis.shape[1]
    cross = sums.gram[:, 0].T @ known
    gram = np.block([[sums.gram.sum(axis=0), cross], [cross.T, known.T * sums.counts @ known]])
    moments = np.append(sums.moments.sum(axis=0), sums.moments[:, 0] @ known)
    found: Floats = np.linalg.lstsq(gram, moments, 1e-6)[0].astype(float)
    if not covariates.size:
        return found[None]
    return np.asarray(found[:size] + np.outer(covariates @ found[size:], np.eye(size)[0]))


def _by_place(sums: Sums) -> Floats:
    """Ordinary least squares, but for directions that a place's values hardly see.

    A season that is never observed there is one. Those follow the coefficients of all places.
    """
    own = Sums(*(table[sums.sufficient] for table in sums))
    means, level = own.gram[:, 0, 1:] / own.counts[:, None], own.moments[:, 0] / own.counts
    gram = own.gram[:, 1:, 1:] - own.gram[:, 0, 1:, None] * means[:, None]
    moments = own.moments[:, 1:] - own.gram[:, 0, 1:] * level[:, None]
    slopes = np.zeros(moments.shape)
    if slopes.size:
        common = _solve_seen(gram.sum(axis=0), moments.sum(axis=0), len(gram))
        slopes = common + _solve_seen(gram, moments - gram @ common, 1)
        slopes[own.constant] = 0.0
    found = np.full(sums.moments.shape, np.nan)
    found[sums.sufficient] = np.column_stack([level - np.vecdot(means, slopes), slopes])
    return found


def _solve_seen(gram: Floats, moments: Floats, places: int) -> Floats:
    information, directions = np.linalg.eigh(gram)
    along = functools.partial(np.einsum, "...ij,...i->...j")
    parts = along(directions, moments) / np.maximum(information, _FEWEST_PER_DIRECTION * places)
    return np.asarray(along(directions.swapaxes(-1, -2), parts))
