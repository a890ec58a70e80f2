"""Lets a verb that needs no fit take a Dataset, by applying it to each field.

Also tells type checkers what each verb returns for an array, and what for a Dataset.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

import xarray as xr

from xmstou import _checks
from xmstou.coordinates import COLUMN, LEVEL, ROW, Overrides, datasets, read
from xmstou.coordinates.cf import cells, crs
from xmstou.fitting import Fit, JointFit
from xmstou.model import RandomField

Arguments = ParamSpec("Arguments")
Result_co = TypeVar("Result_co", covariant=True)
Fields = Mapping[Hashable, xr.DataArray]


class Verb(Protocol[Arguments, Result_co]):
    """The type of a verb that takes an array or a Dataset."""

    @overload
    def __call__(
        self, data: xr.DataArray, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result_co: ...
    @overload
    def __call__(
        self: "Verb[Arguments, xr.DataArray]",
        data: xr.Dataset,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> xr.Dataset: ...
    @overload
    def __call__(
        self: "Verb[Arguments, xr.Dataset]",
        data: xr.Dataset,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> xr.DataTree: ...
    @overload
    def __call__(
        self: "Verb[Arguments, Fit]",
        data: xr.Dataset,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> JointFit: ...


class Simulator(Protocol[Arguments]):
    """The type of `simulate`, whose result follows the model. Any model takes a Dataset as grid."""

    @overload
    def __call__(
        self,
        grid: xr.DataArray | xr.Dataset,
        model: Fit | RandomField,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> xr.DataArray: ...
    @overload
    def __call__(
        self,
        grid: xr.DataArray | xr.Dataset,
        model: JointFit,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> xr.Dataset: ...


def for_an_array(
    result: type[Result_co],
) -> Callable[[Callable[Concatenate[Any, Arguments], Any]], Verb[Arguments, Result_co]]:
    """Return a decorator that only gives a verb its type, from its `result` for an array.

    Overloads of the verb itself would have to repeat all its options, or leave them unchecked.
    """
    return lambda verb: cast(Any, verb)


def as_simulator(verb: Callable[Concatenate[Any, Any, Arguments], Any]) -> Simulator[Arguments]:
    """Give `simulate` its type, and change nothing else."""
    return cast(Simulator[Arguments], verb)


def over_variables(
    *needs: str, of_pair: Callable[..., xr.DataArray] | None = None
) -> Callable[
    [Callable[Concatenate[xr.DataArray, Arguments], Result_co]], Verb[Arguments, Result_co]
]:
    """Return a decorator that maps a verb over the fields of a Dataset.

    The verb `needs` "time", "space" or both, unless its argument `along` names an axis. Fields
    without those are passed over. `of_pair` gives a further result for two fields on the same axes,
    from the two fields, their own two results and the verb's options.
    """

    def decorate(verb: Callable[..., Any]) -> Any:
        @functools.wraps(verb)
        def mapped(data: Any, *args: Any, **kwargs: Any) -> Any:
            if not isinstance(data, xr.Dataset):
                return verb(data, *args, **kwargs)
            call = inspect.signature(verb).bind(data, *args, **kwargs)
            call.apply_defaults()
            needed = [call.kwargs["along"]] if call.kwargs.get("along") else needs
            fields = datasets.some_fields_of(data)
            options = {
                name: call.kwargs | {"axes": _own_axes(call.kwargs["axes"], field, data)}
                for name, field in fields.items()
            }
            suitable = [
                name for name in fields if _extends(fields[name], needed, options[name]["axes"])
            ]
            results = {}
            for name in suitable or fields:  # if no field suits, the verb says why
                with datasets.naming(name):
                    result = verb(fields[name], *call.args[1:], **options[name])
                results[name] = cells.without_split_bounds(result)
            if of_pair is not None:
                results |= _of_pairs(of_pair, fields, results, options)
            return _gathered(results)

        return mapped

    return decorate


def _own_axes(axes: Overrides, field: xr.DataArray, dataset: xr.Dataset) -> Overrides:
    """Return the argument `axes` without the names that only other variables have."""
    if not isinstance(axes, Mapping):
        return axes
    of_others = list({*dataset.dims, *dataset.coords} - {*field.dims, *field.coords})
    return {role: name for role, name in axes.items() if name not in of_others}


def _extends(field: xr.DataArray, needed: Sequence[Hashable], axes: Overrides) -> bool:
    """Tell whether a field has several points along each of the `needed` axes."""
    with datasets.naming(field.name), _checks.muted():  # the verb gives the same warnings
        coordinates = read(field, axes)
    slots = {slot for slot, dim in enumerate(coordinates.dims) if field.sizes.get(dim, 1) > 1}
    found = [name for name, slot in coordinates.slots_by_name.items() if slot in slots]
    if slots & {LEVEL, ROW, COLUMN}:
        found.append("space")
    return all(axis in found for axis in needed)


def _of_pairs(
    of_pair: Callable[..., xr.DataArray],
    fields: Fields,
    results: Fields,
    options: Mapping[Hashable, Mapping[str, Any]],
) -> dict[Hashable, xr.DataArray]:
    """Return a result for each two fields that lie on the same axes, under their joined names."""
    of_pairs: dict[Hashable, xr.DataArray] = {}
    for one, other in itertools.combinations(results, 2):
        first, second = fields[one], fields[other]
        if set(first.dims) != set(second.dims) or crs.definition(first) != crs.definition(second):
            continue
        name = f"{one}_{other}"
        if name in results or name in of_pairs:
            raise ValueError(
                f"The result for {one!r} with {other!r} needs the name {name!r}, which is taken. "
                f"Rename one of them, as in dataset.rename({{{one!r}: 'other'}})."
            )
        with _checks.muted():  # each field has had its warnings
            result = of_pair(first, second, results[one], results[other], **options[one])
        of_pairs[name] = cells.without_split_bounds(result)
    return of_pairs


def _gathered(results: Mapping[Hashable, Any]) -> xr.Dataset | xr.DataTree:
    """Return Datasets as the nodes of a tree, or arrays as the variables of a Dataset."""
    if all(isinstance(result, xr.Dataset) for result in results.values()):
        return xr.DataTree.from_dict({str(name): result for name, result in results.items()})
    gathered = xr.Dataset()
    for name, result in results.items():
        own = _not_shared(result, gathered)
        gathered[name] = result.rename({label: f"{name}_{label}" for label in own})
    return gathered


def _not_shared(result: xr.DataArray, gathered: xr.Dataset) -> list[Hashable]:
    """Return the coordinates that a result cannot share with the variables of a Dataset.

    Those are its counts of pairs, which depend on its gaps, and any lags that are not the others'.
    """
    labels = result.coords.variables
    taken = gathered.coords.variables
    differing = {
        name for name in labels if name in taken and not _is_same(labels[name], taken[name])
    }
    return [
        name
        for name, label in labels.items()
        if name == "pairs" or not differing.isdisjoint([name, *label.dims])
    ]


def _is_same(label: xr.Variable, other: xr.Variable) -> bool:
    return bool(label.equals(other)) and label.attrs.get("units") == other.attrs.get("units")
