"""Vecchia's approximation of the data's joint distribution: each value given a few earlier ones."""

import dataclasses
from typing import Any

import numpy as np
import scipy

from xmstou.kriging.kriging import Kriging
from xmstou.kriging.systems import SolvedTargets


def vecchia_factor(kriging: Kriging, *, threaded: bool = True) -> Any:
    """Return the sparse `B` for which `B'B` approximates the precision matrix of the known data.

    Values are numbered in the order of (frame, place). Each is taken to depend on the earlier ones
    only through the `search.count` nearest. The `kriging`'s own targets are not used. With the
    kriging weights `w` and variance `σ²`::

        (B z)[i] = (z[i] - Σ w[i, j] z[j]) / σ[i]

    The result is a `scipy.sparse.csc_array`. Rows and columns of unknown values are empty. With
    several variables, it has only the rows of the `kriging`'s own, given all that is known of
    others. The variance of a value with noise includes that noise.

    References
    ----------
    Vecchia (1988), Estimation and model identification for continuous spatial processes, Journal of
    the Royal Statistical Society B 50, 297-312.
    """
    kriging = dataclasses.replace(kriging, targets=kriging.data, exclusion="later values")
    known = kriging.known
    places = len(kriging.data.places)
    first = places * kriging.coupling.own if kriging.coupling else 0
    wanted = known[:, first : first + places]
    if not wanted.any():
        return scipy.sparse.csc_array((known.size, known.size))
    # All rows have one width, so each batch writes its own in place. Unused entries stay zero.
    width = kriging.width + 1
    values = np.zeros((known.size, width))
    columns = np.zeros((known.size, width), np.int32)
    least_variance = 1e-9 * kriging.model.variance  # keeps `B` finite if neighbours fix a value

    def set_rows(solved: SolvedTargets) -> None:
        neighbourhoods = solved.neighbourhoods
        rows = first + np.ravel_multi_index(solved.target_indices, known.shape)
        columns[rows, :-1] = neighbourhoods.frames * known.shape[1] + neighbourhoods.places
        columns[rows, -1] = rows  # the last entry of a row is that of the value itself
        own_noise = 0.0 if kriging.noise is None else kriging.noise.flat[rows]
        scales = np.maximum(solved.variance + own_noise, least_variance) ** -0.5
        values[rows, :-1] = solved.weights[solved.patterns] * -scales[:, None]
        values[rows, -1] = scales

    kriging.map_solved(set_rows, wanted, threaded=threaded)

    starts = np.arange(0, values.size + 1, width, dtype=np.min_scalar_type(-values.size - 1))
    by_row = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (known.size,) * 2)
    by_row.eliminate_zeros()
    return by_row.tocsc()
