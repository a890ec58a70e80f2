"""A sparse approximation to the joint law of the data, from kriging each by the earlier ones."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Bools, Floats
from xmstou.coordinates.points import Points
from xmstou.kriging.block import Kriging
from xmstou.kriging.search import Search
from xmstou.kriging.solver import SolvedTargets
from xmstou.model import RandomField

# Of the field's variance. It keeps the row of a value finite if its neighbours determine it.
_LEAST_VARIANCE = 1e-9


class _Entries(NamedTuple):
    """Some entries of a sparse matrix."""

    values: Floats
    rows: Array
    columns: Array


def vecchia_factor(
    model: RandomField, search: Search, data: Points, known: Bools, *, threaded: bool = True
) -> Any:
    """Return the sparse `B` for which `B'B` approximates the precision matrix of the known data.

    Values are numbered in the order of (frame, place). Each is taken to depend on the earlier ones
    only through the `search.count` nearest. With their kriging weights `w` and its variance `σ²`::

        (B z)[i] = (z[i] - Σ w[i, j] z[j]) / σ[i]

    The result is a `scipy.sparse.csc_array`. Rows and columns of unknown values are empty.

    References
    ----------
    Vecchia (1988), Estimation and model identification for continuous spatial processes, Journal of
    the Royal Statistical Society B 50, 297-312.
    """
    kriging = Kriging(model, search, data, known, targets=data, exclusion="later values")
    entries = functools.partial(_entries, known.shape[1], _LEAST_VARIANCE * model.variance)
    parts = kriging.map_solved(entries, known, threaded=threaded)
    shape = (known.size, known.size)
    if not parts:
        return scipy.sparse.csc_array(shape)
    values = np.concatenate([part.values for part in parts])
    rows = np.concatenate([part.rows for part in parts])
    columns = np.concatenate([part.columns for part in parts])
    return scipy.sparse.csc_array((values, (rows, columns)), shape)


def _entries(places_per_frame: int, least_variance: float, solved: SolvedTargets) -> _Entries:
    """Return the entries of `B` in the rows of some values."""
    neighbourhoods = solved.neighbourhoods
    targets = neighbourhoods.target_times * places_per_frame + neighbourhoods.target_places
    neighbours = neighbourhoods.frames * places_per_frame + neighbourhoods.places
    columns = np.column_stack([neighbours, targets])
    rows = np.broadcast_to(targets[:, None], columns.shape)

    weights = solved.solution.weights
    scales = np.maximum(solved.solution.variance, least_variance) ** -0.5
    by_pattern = np.column_stack([-weights, np.ones(len(weights))]) * scales[:, None]
    values = by_pattern[solved.patterns]
    kept = values != 0  # padding and skipped neighbours have no weight
    return _Entries(
        values=values[kept],
        rows=rows[kept].astype(np.int32),
        columns=columns[kept].astype(np.int32),
    )
