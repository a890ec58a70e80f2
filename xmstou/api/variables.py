"""Pairs the variables of an array or a Dataset with their processes, and gathers the results."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import xarray as xr

from xmstou.coordinates import datasets, templates
from xmstou.fitting import Fit, JointFit, process_of, processes_of
from xmstou.model import RandomField
from xmstou.process import Process

Result = TypeVar("Result")
Data = xr.DataArray | xr.Dataset
Model = Fit | JointFit | RandomField
ObservationError = float | Data | Mapping[Any, float | xr.DataArray] | None


class Variables(NamedTuple):
    """A model's variables in its own order, each with an array. A lone one has the name None.

    The arrays have their dimensions in one order. `wanted` has the names that a result gets, with
    each one's own order of dimensions.
    """

    names: Sequence[Hashable | None]
    processes: Sequence[Process]
    arrays: Sequence[xr.DataArray]
    wanted: dict[Hashable | None, tuple[Hashable, ...]]

    @classmethod
    def of_template(cls, template: Data, model: Model) -> "Variables":
        """Return the variables on a template. If it holds fields, only those are wanted."""
        present = list(datasets.fields_of(template)) if isinstance(template, xr.Dataset) else []
        if not isinstance(model, JointFit):
            if present:
                raise TypeError(
                    "This model has one variable, and the Dataset holds fields. Pick one variable, "
                    f"as in dataset[{present[0]!r}], or pass the fit of the whole Dataset. For a "
                    "template, dataset.coords.to_dataset() will do too."
                )
            return cls([None], [process_of(model)], [templates.as_array(template)], {None: ()})
        if isinstance(template, xr.Dataset) and present:
            fields = datasets.on_shared_axes(template)
        else:
            fields = dict.fromkeys(model, templates.as_array(template))
        if unknown := [name for name in fields if name not in model]:
            raise ValueError(
                f"The fit has the variables {list(model)}, and not {unknown}. Drop or rename "
                f"those, as in dataset.drop_vars({unknown})."
            )
        first = next(iter(fields.values()))
        arrays = [fields.get(name, first).rename(name).transpose(*first.dims) for name in model]
        wanted = {name: field.dims for name, field in fields.items()}
        return cls(list(model), processes_of(model), arrays, dict(wanted))

    @classmethod
    def of_data(cls, data: Data, model: Model, may_lack: bool = False) -> "Variables":
        """Return the variables of some data, with processes that take and give their units."""
        if isinstance(model, JointFit) and not isinstance(data, xr.Dataset):
            raise TypeError(
                "A joint fit takes a Dataset with all of its variables. For one variable alone, "
                f"pass its own fit, as in fit[{next(iter(model))!r}]."
            )
        if isinstance(data, xr.Dataset):
            datasets.some_fields_of(data)
        variables = cls.of_template(data, model)
        lacking = [name for name in variables.names if name not in variables.wanted]
        if lacking and not may_lack:
            present = next(iter(variables.wanted))
            raise ValueError(
                f"The data lack the fit's variables {lacking}. If one was not observed, add it as "
                f"missing: dataset[{lacking[0]!r}] = dataset[{present!r}].drop_attrs(deep=False) * "
                f"np.nan. Or use one variable with its own fit, as in fit[{present!r}]."
            )
        in_unit = variables.map(
            lambda process, array, name: process if name in lacking else process.for_unit_of(array),
            variables.names,
        )
        return variables._replace(processes=in_unit)

    def errors_of(self, observation_error: ObservationError) -> list[Any]:
        """Return each variable's stated standard errors: a number, an array or None."""
        return errors_by_name(observation_error, self.names)

    def map(self, function: Callable[..., Result], *more: Iterable[Any]) -> list[Result]:
        """Call a function with each process and array. Its messages name the variable."""
        results = []
        for name, *arguments in zip(self.names, self.processes, self.arrays, *more, strict=True):
            with datasets.naming(name):
                results.append(function(*arguments))
        return results

    def gathered(self, results: Sequence[Any]) -> Any:
        """Return the wanted results: arrays as a Dataset, and Datasets as a DataTree."""
        if None in self.wanted:
            return results[0]
        by_name = dict(zip(self.names, results, strict=True))
        wanted = {
            name: by_name[name].transpose(..., *dims, missing_dims="ignore")
            for name, dims in self.wanted.items()
        }
        if isinstance(results[0], xr.Dataset):
            return xr.DataTree.from_dict({str(name): each for name, each in wanted.items()})
        recorded = {key: each for key, each in results[0].attrs.items() if key.startswith("mstou_")}
        return xr.Dataset(wanted, attrs=recorded)


def errors_by_name(
    observation_error: ObservationError, names: Sequence[Hashable | None]
) -> list[Any]:
    """Return the errors of the variables with these names. Those that a mapping lacks are exact."""
    if not isinstance(observation_error, Mapping):
        return [observation_error] * len(names)
    if None in names:
        raise TypeError(
            "The data are one variable, so observation_error must be a number or a DataArray. "
            "Pick that variable's errors."
        )
    if unknown := [name for name in observation_error if name not in names]:
        raise ValueError(
            f"observation_error names {unknown}, and the variables are {list(names)}. Give each "
            "variable's errors under that variable's own name."
        )
    return [observation_error.get(name) for name in names]
