"""The checks that all data and covariates get, for a fit and for every other verb.

They look for what no attribute declares: wild values, infinite values, signalling NaNs, and two
values only.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xmstou import _checks, _parallel
from xmstou._types import Array, Floats
from xmstou.coordinates.cf import wild
from xmstou.coordinates.cf.values import quieted

# What the data will be used for, which decides their checks. A fit leaves wild values out and looks
# for two-valued data itself, once it has seen all the data. Two-valued data suit a variogram and
# the statistics of each place's series. Infinite values show up in a variogram's result, so they
# are not refused there.
Use = Literal["fit", "variogram", "series", "prediction"]

# For each axis of some values that has a dimension: its name, and the label of each entry.
AxisLabels = dict[int, tuple[Hashable, Any]]

_MOST_AS_ONE_CHUNK = 2**20  # values of a lazy covariate that are screened together; 8 MB


class Unscreened(NamedTuple):
    """Values that a fit has yet to search for wild ones, and their `wild.tails`.

    Lazy tails are computed along with the fit's first pass, so good data are read no more often.
    """

    values: Any
    labels: AxisLabels
    tails: Any

    def findings(self, tails: Floats) -> dict[wild.Wild, str]:
        """Return the wild values, each with its warning, from the computed `tails`."""
        found = wild.find(self.values, wild.tails(tails), wild.OF_DATA)
        effect = "The fit takes it as missing."
        return {each: _about_data(each, self.values, self.labels, effect) for each in found}


@dataclasses.dataclass(frozen=True, eq=False)
class _WholeCovariate:
    """All chunks of a lazy covariate. They are read only if one of them holds a suspect."""

    values: Any

    @functools.cached_property
    def gross_errors(self) -> list[wild.Wild]:
        tails = wild.tails(_parallel.compute(wild.tails(self.values))[0])
        found = wild.find(self.values, tails, wild.OF_COVARIATES)
        return [each for each in found if not each.is_fill]


def labels_of(
    variables: Mapping[Any, xr.Variable], sizes: Mapping[Any, int], dims: Sequence[Hashable]
) -> AxisLabels:
    """Return the labels of values on `dims`. A dimension without an index counts its entries."""
    labels: AxisLabels = {}
    for axis, dim in enumerate(dims):
        if isinstance(variable := variables.get(dim), xr.IndexVariable):
            labels[axis] = dim, variable.to_index()
        elif dim in sizes:
            labels[axis] = dim, range(sizes[dim])
    return labels


def screened(values: Any, labels: AxisLabels, use: Use) -> Any:
    """Return the values with quiet NaNs only, and refuse or warn of what is wrong with them.

    Values in memory are read once. Lazy ones are checked as each chunk is computed.
    """
    if hasattr(values, "dask"):
        return _by_chunk(_screened_block, values, labels, use)
    return _screened_block(values, labels, use, is_whole=True)


def for_fit(values: Any, labels: AxisLabels) -> Unscreened:
    """Give the values the checks that need no search for wild ones."""
    if not hasattr(values, "dask"):
        values, tails = _with_tails(values, "fit")
        return Unscreened(values, labels, tails)
    values = screened(values, {}, "fit")
    return Unscreened(values, labels, wild.tails(values))


def _by_chunk(
    check: Callable[..., Array], values: Any, labels: AxisLabels, option: str, *others: Any
) -> Any:
    """Map a check over the chunks, each of which gets its own part of the labels."""
    from dask.base import tokenize

    from xmstou import _blocks

    parts = _blocks.PerBlock(functools.partial(_labels_within, labels))
    token = f"screened-{tokenize(values.name, option)}"
    return _blocks.map_blocks(
        check, values, parts, option, *others, chunks=values.chunks, dtype=values.dtype, token=token
    )


def _labels_within(labels: AxisLabels, where: tuple[slice, ...]) -> AxisLabels:
    return {axis: (dim, entries[where[axis]]) for axis, (dim, entries) in labels.items()}


def _with_tails(values: Array, use: Use) -> tuple[Array, Floats]:
    """The values with quiet NaNs only, and their tails. Most uses refuse infinite values."""
    try:
        with np.errstate(invalid="raise"):
            tails = wild.tails(values)
    except FloatingPointError:  # from a signalling NaN
        values = quieted(values)
        tails = wild.tails(values)
    if use != "variogram" and np.isinf(tails).any():
        raise ValueError("The data hold infinite values. Mask them: data.where(np.isfinite(data)).")
    return values, tails


def _screened_block(values: Array, labels: AxisLabels, use: Use, is_whole: bool = False) -> Array:
    values, tails = _with_tails(values, use)
    if use == "fit" or not tails.size or np.isinf(tails).any():
        return values
    found = wild.find(values, tails, wild.OF_DATA)
    for each in found:
        _checks.warn(_about_data(each, values, labels, "It counts as data here."))
    lowest, highest = tails[[0, -1]].tolist()
    # One chunk cannot tell which values the others take.
    if use == "prediction" and is_whole and not found and has_two_values(values, lowest, highest):
        _checks.warn(two_values_message(lowest, highest))
    return values


def screened_covariate(values: Any, labels: AxisLabels, name: str) -> tuple[Any, list[str]]:
    """Return a covariate's floats with NaN for the wild ones, and the warnings to give of them.

    Lazy values give their own warnings, as each chunk is computed.
    """
    if hasattr(values, "dask"):
        from xmstou import _blocks

        # A small chunk has too few values to tell a gross error.
        merged = values.rechunk(-1) if values.size <= _MOST_AS_ONE_CHUNK else values
        whole = _blocks.shared(_WholeCovariate(merged), f"mstou-whole-{merged.name}")
        checked = _by_chunk(_screened_covariate_chunk, merged, labels, name, whole)
        return checked.rechunk(values.chunks), []
    found = wild.find(values, wild.tails(values), wild.OF_COVARIATES)
    messages = [about_covariate(name, each, values, labels) for each in found]
    return wild.masked(values, found), messages


def _screened_covariate_chunk(
    values: Array, labels: AxisLabels, name: str, whole: _WholeCovariate
) -> Any:
    suspects = wild.find(values, wild.tails(values), wild.OF_COVARIATES)
    fills = [each for each in suspects if each.is_fill]
    # One chunk cannot be sure of a gross error, since the others may hold more such values.
    errors = [
        each._replace(limit=error.limit)
        for each in suspects
        if not each.is_fill
        for error in whole.gross_errors
        if error.covers(each.value)
    ]
    for each in fills + errors:
        _checks.warn(about_covariate(name, each, values, labels))
    return wild.masked(values, fills + errors)


def about_covariate(name: str, found: wild.Wild, values: Array, labels: AxisLabels) -> str:
    """Return the warning for a covariate's wild value."""
    return (
        f"The covariate {name!r} holds {_described(found, values, labels)}. It counts as missing. "
        f"Correct it, mask it with where(), or set the attribute nodata={found.value!r}."
    )


def _about_data(found: wild.Wild, values: Any, labels: AxisLabels, effect: str) -> str:
    keep = "<" if found.value > found.limit else ">"
    return (
        f"The data hold {_described(found, values, labels)}. {effect} "
        f"Correct it, or mask it: data.where(data {keep} {found.limit:.7g})"
    )


def _described(found: wild.Wild, values: Any, labels: AxisLabels) -> str:
    """The wild value, a position at which it lies, its cause, and how many are like it."""
    first, count = _parallel.compute((values == found.value).argmax(), found.covers(values).sum())
    index = np.unravel_index(first, values.shape)
    position = ", ".join(f"{dim}={entries[index[axis]]}" for axis, (dim, entries) in labels.items())
    at = f" at {_checks.printable(position)}" if position else ""
    more = f" (and {count - 1:,} more like it)" if count > 1 else ""
    return f"{found.value:g}{at}{more}, which {found.cause}"


def has_two_values(values: Array, lowest: float, highest: float) -> bool:
    """Tell whether the data hold their two extremes often, and nothing between them."""
    if not lowest < highest:
        return False
    if any(((lowest < block) & (block < highest)).any() for block in wild.runs_of(values)):
        return False
    rarer = min(np.count_nonzero(values == lowest), np.count_nonzero(values == highest))
    # A small sample, or a trace of rain in a dry spell, may take two values by chance.
    return bool(rarer >= 30)


def two_values_message(lowest: float, highest: float) -> str:
    """Return the warning for data that take these two values only."""
    return (
        f"The data take only two values, {lowest:g} and {highest:g}. The model is of a continuous "
        "quantity, so its estimates and fields take others too. If the two are classes of such a "
        "quantity, as wet and dry are of rain, use that quantity."
    )
