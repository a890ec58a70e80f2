"""Reads what a value stands for: the bounds of its cell, and the method over it (CF, chapter 7)."""

import dataclasses
import re

import numpy as np
import pandas as pd
import xarray as xr

from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.times import read_time
from xmstou.coordinates.time import TimeAxis

_COMMENT = re.compile(r"\(.*?\)")
_ENTRY = re.compile(r"((?:\w+:\s*)+)(\w+)")  # "area: time: mean"


def method_over(labels: Labels, *names: object) -> str:
    """Return the first cell method over any of the names, such as "mean"; empty if none is."""
    for axes, method in _ENTRY.findall(_COMMENT.sub("", labels.cell_methods)):
        if not set(axes.replace(":", " ").split()).isdisjoint(names):
            return str(method).lower()
    return ""


def with_extent(time: TimeAxis, labels: Labels) -> TimeAxis:
    """Return a time axis with its cell method and its bounds, as far as the labels give them.

    A DataArray has no room for the second dimension of CF's bounds. The coordinate that the
    attribute `bounds` names therefore holds pandas intervals.
    """
    time = dataclasses.replace(time, method=method_over(labels, "time", time.name, time.dim))
    variable = labels.load(time.name)
    name = rules.text(variable, "bounds")
    if name not in labels.variables or time.method == "point" or time.unit is None:
        return time
    intervals = rules.flat_values(labels.load(name))
    if len(intervals) != time.size or not isinstance(intervals[0], pd.Interval):
        return time

    index = pd.IntervalIndex(list(intervals))
    edges = [
        read_time(name, xr.Variable("edge", edge.to_numpy(), variable.attrs))
        for edge in (index.left, index.right)
    ]
    if edges[0].stamped != time.stamped or (index.left == index.right).any():
        raise ValueError(
            f"The bounds {name!r} must be intervals of some length, with ends of the same type as "
            f"{time.name!r}. Correct them, or drop them with drop_vars({name!r})."
        )
    bounds = np.column_stack([edge.in_unit("s") - time.in_unit("s") for edge in edges])
    return dataclasses.replace(time, bounds=bounds)
