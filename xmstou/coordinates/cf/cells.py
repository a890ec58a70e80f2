"""Reads what a value stands for: the bounds of its cell, and the method over it (CF, chapter 7).

A DataArray has no room for the second dimension of CF's bounds. If the attribute `bounds` says
"time_bnds", that coordinate therefore holds pandas intervals, or else there are two coordinates,
"time_bnds_start" and "time_bnds_end". The bounds of a Dataset are given the second form.
"""

import dataclasses
import re

import numpy as np
import pandas as pd
import xarray as xr

from xmstou.coordinates import sphere
from xmstou.coordinates.axis import Axis
from xmstou.coordinates.cf import angles, axes, rules
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.times import read_time
from xmstou.coordinates.time import TimeAxis

_COMMENT = re.compile(r"\(.*?\)")
_ENTRY = re.compile(r"((?:\w+:\s*)+)(\w+)")  # "area: time: mean"
_SIDES = ("start", "end")
_IS_SPLIT = "mstou_bound"  # a key of the encoding, which marks a coordinate made by `split_bounds`


def method_over(labels: Labels, *names: object) -> str:
    """Return the first cell method over any of the names, such as "mean"; empty if none is."""
    for over, method in _ENTRY.findall(_COMMENT.sub("", labels.cell_methods)):
        if not set(over.replace(":", " ").split()).isdisjoint(names):
            return str(method).lower()
    return ""


def split_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Replace a Dataset's bounds by coordinates that its arrays can carry.

    Bounds that do not divide an axis into cells are only dropped. Such are the corners of a mesh,
    bounds without a length, and those of totals that all run from one start.
    """
    for label in list(dataset.variables.values()):
        name = rules.text(label, "bounds")
        if name not in dataset.variables or dataset[name].dims == label.dims:
            continue
        bounds = dataset[name].variable
        dataset = dataset.drop_vars(name)
        if label.ndim != 1 or bounds.dims[:-1] != label.dims or bounds.shape[-1] != 2:
            continue
        edges = bounds.to_numpy()
        if rules.holds_times(bounds) != rules.holds_times(label) or pd.isna(edges).any():
            continue
        starts, ends = edges.T
        if (starts != ends).all() and len(set(starts)) == len(set(ends)) == label.size:
            for side, edge in zip(_SIDES, np.sort(edges).T, strict=True):
                dataset.coords[f"{name}_{side}"] = label.dims, edge, {}, {_IS_SPLIT: True}
    return dataset


def without_split_bounds(template: xr.DataArray) -> xr.DataArray:
    """Drop the coordinates that `split_bounds` made, which a result should not inherit."""
    made = [name for name, each in template.coords.variables.items() if _IS_SPLIT in each.encoding]
    return template.drop_vars(made) if made else template


def with_extent(time: TimeAxis, labels: Labels) -> TimeAxis:
    """Return a time axis with its cell method and its bounds, as far as the labels give them."""
    time = dataclasses.replace(time, method=method_over(labels, "time", time.name, time.dim))
    name, stated = _edges(time, labels)
    if not stated or time.method == "point" or time.unit is None:
        return time
    start, end = (read_time(name, edge) for edge in stated)
    if {start.stamped, end.stamped} != {time.stamped} or (start.values >= end.values).any():
        raise ValueError(
            f"The bounds {name!r} must each end after they start, and be of the same type as "
            f"{time.name!r}. Correct them, or drop their coordinates with drop_vars."
        )
    bounds = np.column_stack([edge.in_unit("s") - time.in_unit("s") for edge in (start, end)])
    return dataclasses.replace(time, bounds=bounds)


def with_bounds(axis: Axis, labels: Labels) -> Axis:
    """Return an axis of space with its bounds, if the labels give them."""
    name, stated = _edges(axis, labels)
    if not stated:
        return axis
    label = labels.load(axis.name)
    centres = axes.numbers(axis.name, label, complete=False)
    bounds = np.column_stack([axes.numbers(name, edge) - centres for edge in stated])
    if axis.role in ("lon", "lat"):
        bounds *= angles.degrees_in(rules.unit_of(label)) or 1.0
        # The cell of 0° may begin at 359°.
        bounds = np.where(np.abs(bounds) > 180, sphere.shorter_way(bounds), bounds)
    return dataclasses.replace(axis, bounds=np.sort(bounds))


def _edges(axis: Axis, labels: Labels) -> tuple[str, list[xr.Variable]]:
    """Return the name of an axis's bounds, and their starts and ends if the labels have those."""
    label = labels.load(axis.name)
    name = rules.text(label, "bounds")
    names = [f"{name}_{side}" for side in _SIDES]
    edges = [rules.flat_values(labels.load(each)) for each in names if each in labels.variables]
    if name in labels.variables:
        intervals = rules.flat_values(labels.load(name))
        if isinstance(intervals[0], pd.Interval):
            index = pd.IntervalIndex(list(intervals))
            edges = [index.left.to_numpy(), index.right.to_numpy()]
    if [len(edge) for edge in edges] != [axis.size] * 2:
        return name, []
    return name, [xr.Variable("edge", edge, label.attrs) for edge in edges]
