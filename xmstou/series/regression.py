"""Least squares on functions of time, at each place or for all places together.

The data are read once, into the normal equations `X'X b = X'y` of each place. Gaps differ from
place to place, so each has an `X'X` of its own. Everything else works on those sums alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xmstou import _memory, _parallel
from xmstou._floats import TINY
from xmstou._types import Array, Bools, Floats

# Functions of time have mean square 1, so an eigenvalue of X'X is the effective number of values
# behind one combination of coefficients. With fewer than two, it would only fit one value's noise.
_LEAST_INFORMATION = 2.0
# A variance is the difference of two sums of squares. Below this share of them, it is rounding.
_ROUNDING = 1e-13
# Temporary arrays of 8 MB: large enough for BLAS, and small beside the data.
_VALUES_PER_SLAB = 2**20


class Design(NamedTuple):
    """The terms of a regression."""

    basis: Floats  # functions of time on (any replicates..., time, term); the first is 1
    covariates: Floats  # on (z, y, x, covariate)
    by_place: bool  # whether each place has coefficients of its own
    offset: Any = None  # a known part of the response; it broadcasts to the values, and may be lazy

    @property
    def has_terms(self) -> bool:
        """Whether there is more to fit than one level for all times and places."""
        has_covariates = self.covariates.shape[-1] > 0 or self.offset is not None
        return self.by_place or self.basis.shape[-1] > 1 or has_covariates


class Sums(NamedTuple):
    """The normal equations of each place, summed over its known values."""

    gram: Floats  # X'X, on (place, term, term)
    moments: Floats  # X'y, on (place, term)
    squares: Floats  # y'y, on (place,)

    @classmethod
    def from_values(cls, values: Any, basis: Floats) -> "Sums":
        """Read values on (replicates..., time, z, y, x), once. They may be lazy."""
        terms = basis.shape[-1]
        places = math.prod(values.shape[-3:])
        width = _packed_width(terms)
        # With the copies and eigenvectors that solving takes, there are four doubles for each sum.
        needed = 4 * 8 * width * places
        _memory.check("The regression", needed, "Use fewer terms, or a region.")
        if hasattr(values, "dask"):
            packed = _packed_sums_of_chunks(values, basis)
        else:
            packed = _packed_sums(values, basis)
        packed = packed.reshape(places, width)
        return cls(
            gram=packed[:, : terms**2].reshape(places, terms, terms),
            moments=packed[:, terms**2 : -1],
            squares=packed[:, -1],
        )

    @classmethod
    def from_series(cls, series: Floats, basis: Floats) -> "Sums":
        """Read series on (time, place)."""
        return cls.from_values(series[:, None, None], basis)

    @property
    def counts(self) -> Floats:
        """The number of values at each place."""
        return self.gram[:, 0, 0]

    @property
    def sufficient(self) -> Bools:
        """Which places have enough values for coefficients of their own."""
        return np.asarray(self.counts >= values_needed(self.gram.shape[1]))

    @property
    def sparse(self) -> Bools:
        """Which places have values, but not enough."""
        return np.asarray((self.counts > 0) & ~self.sufficient)

    @property
    def constant(self) -> Bools:
        """Which places have enough values, and never vary."""
        about_mean = self.squares - self.moments[:, 0] ** 2 / np.maximum(self.counts, 1)
        return np.asarray(self.sufficient & (about_mean <= _ROUNDING * self.squares))

    @property
    def varying(self) -> Bools:
        """Which places have enough values, and do vary."""
        return self.sufficient & ~self.constant

    def formal_errors(self, coefficients: Floats | float) -> Floats:
        """Return each slope's error on (place, slope), if values and terms were uncorrelated."""
        counts = np.maximum(self.counts, 1)[:, None]
        unexplained = self.squares - np.sum(coefficients * self.moments, axis=1)
        spreads = np.diagonal(self.gram, axis1=1, axis2=2) - self.gram[:, 0] ** 2 / counts
        variances = np.abs(unexplained[:, None] / counts) / np.maximum(spreads[:, 1:], TINY)
        return np.asarray(np.sqrt(variances))

    def only(self, kept: Bools) -> "Sums":
        """Return the sums as if the other places had no values."""
        return Sums(
            gram=self.gram * kept[:, None, None],
            moments=self.moments * kept[:, None],
            squares=self.squares * kept,
        )


def values_needed(terms: int) -> int:
    """Return how many values a place needs for this many coefficients of its own."""
    # Twice as many values as terms, and four to spare, leave enough residuals to give a scale.
    return 2 * terms + 4


@_parallel.serial_blas()
def solve(sums: Sums, design: Design) -> Floats:
    """Return the coefficients on (place, term), or one row if all places are alike.

    In a regression by place, those of a place with too few values are NaN.
    """
    if not design.by_place:
        return _pooled_by_place(sums, design.covariates)
    enough = sums.sufficient
    solvable = Sums(sums.gram[enough], sums.moments[enough], sums.squares[enough])
    coefficients = np.full(sums.moments.shape, np.nan)
    coefficients[enough] = solve_by_place(solvable)
    return coefficients


def solve_by_place(sums: Sums, least_information: float = _LEAST_INFORMATION) -> Floats:
    """Return the coefficients of each place, on (place, term). Every place must have values.

    This is ordinary least squares, except for combinations of terms that a place's values hardly
    determine, such as a season that is never observed there. Those are shrunk towards the slopes
    `c` that fit all places together. With `G` and `g` for `X'X` and `X'y` about a place's means,
    its slopes are::

        b = c + Σ v v' (g - G c) / max(λ, least_information)

    where the sum is over the eigenvalues `λ` and eigenvectors `v` of `G`. The level is always the
    place's own.
    """
    term_totals = sums.gram[:, 0, 1:]
    term_means = term_totals / sums.counts[:, None]
    means = sums.moments[:, 0] / sums.counts
    gram = sums.gram[:, 1:, 1:] - term_totals[:, :, None] * term_means[:, None]
    moments = sums.moments[:, 1:] - term_totals * means[:, None]

    slopes = np.zeros(moments.shape)
    if slopes.size:
        places = len(gram)
        common = _solve_floored(gram.sum(axis=0), moments.sum(axis=0), least_information * places)
        slopes = common + _solve_floored(gram, moments - gram @ common, least_information)
        slopes[sums.constant] = 0.0
    levels = means - np.vecdot(term_means, slopes)
    return np.column_stack([levels, slopes])


def _solve_floored(gram: Floats, moments: Floats, floor: float) -> Floats:
    """Solve `gram @ x = moments`, with all eigenvalues raised to the floor at least."""
    if gram.ndim == 3 and (gram == gram[0]).all():
        gram = gram[:1]  # without gaps, one decomposition serves all places
    eigenvalues, vectors = np.linalg.eigh(gram)
    along_vectors = np.einsum("...ij,...i->...j", vectors, moments)
    along_vectors /= np.maximum(eigenvalues, floor)
    return np.asarray(np.einsum("...ij,...j->...i", vectors, along_vectors))


def solve_pooled(all_sums: Sums, covariates: Floats) -> Floats:
    """Return the coefficients of the terms and then the covariates, in one regression for all.

    A place that lacks a covariate takes no part.
    """
    covariates = covariates.reshape(len(all_sums.counts), -1)
    lacking = np.asarray(np.isnan(covariates).any(axis=1))
    sums = all_sums.only(~lacking) if lacking.any() else all_sums
    filled = np.nan_to_num(covariates)

    # A covariate is constant in time, so its sums follow from those of the constant term.
    between = sums.gram[:, 0].T @ filled
    among_covariates = filled.T * sums.counts @ filled
    gram = np.block([[sums.gram.sum(axis=0), between], [between.T, among_covariates]])
    moments = np.append(sums.moments.sum(axis=0), sums.moments[:, 0] @ filled)
    # Terms count as collinear if X'X has an eigenvalue below `rcond` times its largest.
    return np.asarray(np.linalg.lstsq(gram, moments, rcond=1e-6)[0], float)


def _pooled_by_place(all_sums: Sums, covariates: Floats) -> Floats:
    """The pooled coefficients, with the covariates' effect in the level of each place.

    A place that lacks a covariate gets a level of its own if it has enough values, and else NaN.
    """
    solution = solve_pooled(all_sums, covariates)
    if not covariates.size:
        return solution[None]

    terms = all_sums.gram.shape[1]
    covariates = covariates.reshape(len(all_sums.counts), -1)
    coefficients = np.tile(solution[:terms], (len(covariates), 1))
    coefficients[:, 0] += covariates @ solution[terms:]
    apart = np.isnan(coefficients[:, 0]) & all_sums.sufficient
    explained = all_sums.gram[apart, 0, 1:] @ solution[1:terms]
    coefficients[apart, 0] = (all_sums.moments[apart, 0] - explained) / all_sums.counts[apart]
    coefficients[np.isnan(coefficients[:, 0])] = np.nan
    return coefficients


def _packed_width(terms: int) -> int:
    """The length of `X'X`, `X'y` and `y'y` in one row, which is how Dask adds them up."""
    return terms**2 + terms + 1


@_parallel.serial_blas()
def _packed_sums(values: Array, basis: Floats) -> Floats:
    """Return the sums of one block, on (1, ..., 1, z, y, x, sum), as Dask's reduction needs."""
    frames, terms = basis.shape[-2:]
    places = math.prod(values.shape[-3:])
    bases = np.broadcast_to(basis, (*values.shape[:-4], frames, terms))
    frames_per_slab = max(1, _VALUES_PER_SLAB // max(places, terms**2))

    packed = np.zeros((places, _packed_width(terms)))
    for replicate in np.ndindex(values.shape[:-4]):
        series = values[replicate].reshape(frames, places)
        for start in range(0, frames, frames_per_slab):
            slab = slice(start, start + frames_per_slab)
            rows = bases[replicate][slab]
            known = ~np.isnan(series[slab])
            if known.all():
                filled = series[slab]
                packed[:, : terms**2] += (rows.T @ rows).ravel()
            else:
                filled = np.where(known, series[slab], 0.0)
                products = rows[:, :, None] * rows[:, None]
                packed[:, : terms**2] += known.T @ products.reshape(-1, terms**2)
            packed[:, terms**2 : -1] += filled.T @ rows
            packed[:, -1] += np.einsum("tp,tp->p", filled, filled)
    summed_axes = (1,) * (values.ndim - 3)
    return packed.reshape(*summed_axes, *values.shape[-3:], -1)


def _packed_sums_of_chunks(values: Any, basis: Floats) -> Floats:
    """The sums of a Dask array, on (z, y, x, sum)."""
    import dask.array

    axes = tuple(range(values.ndim))
    summed_axes = axes[:-3]  # the replicates, and time
    sum_axis = values.ndim
    term_axis = values.ndim + 1
    by_chunk = dask.array.blockwise(
        _packed_sums,
        (*axes, sum_axis),
        values,
        axes,
        basis,
        (*summed_axes, term_axis)[-basis.ndim :],
        new_axes={sum_axis: _packed_width(basis.shape[-1])},
        adjust_chunks=dict.fromkeys(summed_axes, 1),
        concatenate=True,
        meta=np.empty((0,) * (values.ndim + 1)),
    )
    # A chunk's sums can be larger than the chunk, so no task holds more than two of them.
    total = by_chunk.sum(axis=summed_axes, split_every=2)
    return np.asarray(_parallel.compute(total)[0])
