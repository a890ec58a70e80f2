"""Draws the field where the data say only that it lies beyond a threshold, as dry weather does.

The joint law is Vecchia's approximation: each value is normal given its nearest earlier ones. That
makes the precision matrix `B'B` with a sparse `B`, and a Gibbs sampler redraws each censored value
in turn from its truncated normal law given all the others.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.kriging.systems import Solved
from xmstou.prediction.setting import Setting

MOST_VALUES = 2**23
_NEIGHBOURS = 20
_SWEEPS = 40


class Censored(NamedTuple):
    """The field less its mean, or else a threshold and its side, on (frame, place); and `B`."""

    field: Floats
    sides: Floats
    factor: Any
    deviation: float

    @classmethod
    def of(cls, setting: Setting, values: Floats, threaded: bool = True) -> "Censored":
        """Set the sampler up for data on the four axes."""
        field, sides = setting.latent(values)
        search = dataclasses.replace(setting.search, count=min(_NEIGHBOURS, setting.search.count))
        own = dataclasses.replace(
            setting, search=search, targets=setting.data, exclusion="later values"
        )
        block, variance = own.block(field), setting.model.variance
        sides = np.where(block.known, sides, 0.0)
        rows = functools.partial(_rows, field.shape[1], 1e-9 * variance)
        parts = block.each(block.known & sides.any(), rows, threaded=threaded)
        entries, *index = (
            (np.concatenate(own) for own in zip(*parts, strict=True)) if parts else ([],) * 3
        )
        factor = scipy.sparse.csc_array((entries, tuple(index)), (field.size,) * 2)
        return cls(field, sides, factor, variance**0.5)

    def drawn(self, unconditional: Floats, keys: list[np.uint64]) -> Floats:
        """Return the field on (frame, place, member), from fields less their mean on the same.

        The sampler mixes slowly on large scales. So it starts from those fields, moved to the right
        side of the thresholds by a map that keeps their ranks.
        """
        from xmstou.prediction.gibbs_kernel import sweep

        sites = np.flatnonzero(self.sides)
        sides, bounds = self.sides.ravel()[sites], self.field.ravel()[sites]
        state = np.nan_to_num(self.field).reshape(-1, 1).repeat(len(keys), axis=1)
        signed = -sides[:, None] / self.deviation
        free = np.nan_to_num(unconditional.reshape(-1, len(keys))[sites]) * signed
        levels = scipy.special.log_ndtr(free) + scipy.special.log_ndtr(bounds[:, None] * signed)
        state[sites] = scipy.special.ndtri_exp(levels) / signed
        factor, residuals = self.factor, self.factor @ state
        columns = factor.indptr.astype(np.int64), factor.indices.astype(np.int32), factor.data
        scratch = np.empty(len(keys))
        constraints = sites, sides, bounds
        sweep(
            *columns, *constraints, np.array(keys), _normals(), _SWEEPS, scratch, state, residuals
        )
        return np.where(np.isnan(self.field)[..., None], np.nan, state.reshape(unconditional.shape))


def _rows(places: int, floor: float, solved: Solved) -> tuple[Any, ...]:
    """The entries of `B` for some values, with their rows and their columns."""
    own, scale = solved.times * places + solved.places, np.maximum(solved.variance, floor) ** -0.5
    entries = -solved.weights[solved.patterns]
    columns = solved.chosen[0] * places + solved.chosen[1]
    entries[:, -1], columns[:, -1] = 1.0, own
    rows, kept = np.broadcast_to(own[:, None], entries.shape), entries != 0
    return (
        (entries * scale[:, None])[kept],
        rows[kept].astype(np.int32),
        columns[kept].astype(np.int32),
    )


@functools.cache
def _normals() -> Floats:
    """Standard normal quantiles, from which 16 random bits pick one."""
    return np.asarray(scipy.special.ndtri((np.arange(2**16) + 0.5) / 2**16))
