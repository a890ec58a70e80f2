"""Warns if the entries of a dimension are about to be pooled, but are no replicates.

Replicates differ in level and in spread by chance, and under long memory they differ much. So their
differences are measured against those between the parts of the record. The record is cut into
blocks of times and places, and each entry gets a level and a log spread in each block. For either,
a two-way analysis of variance gives::

    value(entry, block) = effect(entry) + effect(block) + residual

The effects of the blocks take up the cycles and patterns that all entries share. Entries are unlike
if their effects vary far more than the residuals do, and by enough to matter.
"""

import functools
import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from xmstou import _checks
from xmstou._types import Array, Floats
from xmstou.coordinates import slots
from xmstou.coordinates.cf import rules
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.slots import SLOTS, TIME

_ENSEMBLE_NAMES = ("member", "members", "realization", "number", "ensemble", "replicate")
# The least ratios of the effects' deviation to the residuals'. If the blocks of true replicates
# have the correlation ρ, the ratio is about sqrt(ρ / (1 - ρ)): these allow for 0.9 and 0.999.
_BEYOND_CHANCE = 3.0
_BEYOND_CHANCE_IN_ENSEMBLE = 30.0
# Levels matter if they are half a deviation apart, and spreads if they differ by a factor of 1.5.
_OTHER_LEVEL = 0.5
_OTHER_SPREAD = math.log(1.5)
_MOST_VALUES = 2**16  # a block's level and spread need no more, and the test stays quick


def is_ensemble(coordinates: Coordinates, dim: Hashable) -> bool:
    """Tell whether the labels say that a dimension counts the members of an ensemble."""
    label = coordinates.labels.variables.get(dim)
    is_declared = label is not None and rules.text(label, "standard_name") == "realization"
    return is_declared or str(dim).lower() in _ENSEMBLE_NAMES


def messages(
    sample: Array, shape: tuple[int, ...], coordinates: Coordinates, share_level: bool = True
) -> Iterator[str]:
    """Yield a message for each dimension of unlike entries.

    `sample` is the `slots.panel` of values of this `shape`, on (replicates..., four slots).
    Levels are compared only if the caller lets the entries `share_level`.
    """
    if coordinates.stations is not None:  # so that each block is a region, as on a grid
        columns = slots.panel(shape)[-1]
        sample = sample[..., np.argsort(coordinates.maps[0, columns, 0])]
    for axis, dim in enumerate(coordinates.replicates):
        if shape[axis] == 1:
            continue
        if dim == "variable":  # as `Dataset.to_dataarray` calls it
            finding = "are variables, which a Dataset would keep apart"
        else:
            ratio = _BEYOND_CHANCE_IN_ENSEMBLE if is_ensemble(coordinates, dim) else _BEYOND_CHANCE
            finding = _difference(_in_blocks(sample, axis), ratio, share_level)
        if finding:
            yield (
                f"The entries of {dim!r} {finding}, but they are pooled as replicates, so the "
                f"result is that of their mixture. Take one at a time: data.isel({{{dim!r}: 0}})"
            )


def warn_of_unlike(values: Any, coordinates: Coordinates, share_level: bool = True) -> Any:
    """Warn of unlike entries in values on (replicates..., four slots).

    For lazy values, return the task that warns, which `after` attaches to a result. Else None.
    """
    if math.prod(values.shape[: -len(SLOTS)]) == 1:
        return None
    sample = values[slots.panel(values.shape)]
    warn = functools.partial(_warn, values.shape, coordinates, share_level)
    if not hasattr(values, "dask"):
        warn(sample)
        return None
    import dask

    return dask.delayed(warn)(sample)


def after(warning: Any, result: Any) -> Any:
    """Return a result that, when it is computed, gives any warning of `warn_of_unlike`."""
    if warning is None:
        return result
    return result.map_blocks(_unchanged, warning, meta=np.empty((0,) * result.ndim, result.dtype))


def _unchanged(block: Array, _: None) -> Array:
    return block


def _warn(
    shape: tuple[int, ...], coordinates: Coordinates, share_level: bool, sample: Array
) -> None:
    for message in messages(sample, shape, coordinates, share_level):
        _checks.warn(message)


def _in_blocks(sample: Array, axis: int) -> Floats:
    """Return the sample on (entry along `axis`, block, value)."""
    frames = sample.shape[TIME - len(SLOTS)]
    places = math.prod(sample.shape[TIME - len(SLOTS) + 1 :])
    entries = sample.shape[axis]
    series = np.moveaxis(sample, axis, 0).reshape(entries, -1, frames, places)
    series = series[:, :, :: max(1, min(series.size // _MOST_VALUES, frames // 32))].astype(float)

    # If the places mostly vary in time, periods alone show what chance does. Otherwise the field
    # may be nearly frozen, and regions must show it too.
    masked = np.ma.masked_invalid(series)
    varies_in_time = frames >= 32 and masked.var(axis=2).mean() > masked.var(axis=(2, 3)).mean() / 2
    regions = 1 if varies_in_time else min(places, 4 if frames >= 4 else 8)
    periods = min(series.shape[2], 4 if regions >= 4 else 8)
    length = series.shape[2] // periods
    width = places // regions
    whole = series[:, :, : periods * length, : regions * width]
    blocks = whole.reshape(entries, -1, periods, length, regions, width).transpose(0, 2, 4, 1, 3, 5)
    return blocks.reshape(entries, periods * regions, -1)


def _difference(blocks: Floats, ratio: float, share_level: bool) -> str:
    """Say how the entries of values on (entry, block, value) differ; "" if only by chance."""
    values = np.ma.masked_invalid(blocks)
    spreads = values.std(axis=2)
    deviation = values.reshape(len(values), -1).std(axis=1).mean()
    if share_level and _range_of_effects(values.mean(axis=2), ratio) > _OTHER_LEVEL * deviation:
        return "differ in level"
    # The logarithm masks the blocks that do not vary, as in a dry spell.
    if _range_of_effects(np.ma.log(spreads), ratio) > _OTHER_SPREAD:
        return "differ in spread"
    return ""


def _range_of_effects(table: Any, ratio: float) -> float:
    """Return the range of the effects of the entries of a masked table; 0 if it may be chance."""
    effects = table.mean(axis=1)
    centred = table - effects[:, None]
    of_blocks = centred.mean(axis=0)
    freedom = table.count() - effects.count() - of_blocks.count() + 1
    if freedom < 5:  # too few residuals to tell what chance does
        return 0.0
    residual_variance = ((centred - of_blocks) ** 2).sum() / freedom
    return float(np.ma.ptp(effects)) if effects.var(ddof=1) > ratio**2 * residual_variance else 0.0
