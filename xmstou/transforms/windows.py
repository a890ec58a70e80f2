"""Chooses how a covariate with finer steps than the data is brought to their times.

A datum may belong to an instant, or be the mean over the period that its stamp names, or over the
step before, after or around the stamp. Labels seldom say which, and the stamps of means are often
wrong. The covariate is therefore sampled in each way, and is averaged if a straight line in it
then predicts held-out blocks of the data better.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xmstou import _parallel
from xmstou.coordinates import (
    LEVEL,
    TIME,
    Coordinates,
    Overrides,
    averages,
    covariates,
    periods,
    read,
    sampling,
    slots,
)
from xmstou.coordinates.cf import roles
from xmstou.coordinates.cf.values import measurements
from xmstou.coordinates.sampling_weights import Window, on_one_scale
from xmstou.transforms import held_out


def choose(
    data: xr.DataArray, coordinates: Coordinates, axes: Overrides, given: Mapping[str, xr.DataArray]
) -> dict[str, Window]:
    """Return the window to average each covariate over; None for one that is best not averaged."""
    return {name: _best(covariate, data, coordinates, axes) for name, covariate in given.items()}


def _candidates(covariate: xr.DataArray, coordinates: Coordinates, axes: Overrides) -> list[Window]:
    if coordinates.shape[TIME] == 1 or covariates.is_class(covariate.variable):
        return []
    try:
        source = read(covariate, roles.applicable(axes, covariate))
        if source.shape[TIME] == 1:
            return []
        _, coordinates, *times = on_one_scale(source, coordinates)
    except ValueError:
        return []  # `sampling` will use the covariate as it is, or say what is wrong with it
    fine, step = (float(np.median(np.diff(np.sort(each)))) for each in times)
    if step < averages.FINER * fine:
        return []
    around_stamp = [(0.0, step), (fine - step, fine), (-step / 2, step / 2)]
    time = coordinates.time
    assert time is not None
    months = periods.kind_of(time)
    named = periods.of(time)
    if named is None:
        return [*around_stamp]
    if time.bounds is not None:
        return [months or 0]
    if not months:
        return [0, *around_stamp]
    # Months differ in length, so the period replaces the fixed window that approximates it.
    middle = np.median(named.mean(axis=1) - time.in_unit("s"))
    return [months, *(ends for ends in around_stamp if abs(np.mean(ends) - middle) > step / 4)]


def _best(
    covariate: xr.DataArray, data: xr.DataArray, coordinates: Coordinates, axes: Overrides
) -> Window:
    windows = [None, *_candidates(covariate, coordinates, axes)]
    if len(windows) == 1:
        return None
    # The series of a few places are enough to choose one of so few ways.
    where = slots.even_sample(coordinates.shape, most=16)
    picks = zip(coordinates.dims[LEVEL:], where[LEVEL:], strict=True)
    sample = data.isel({dim: pick for dim, pick in picks if dim in data.dims})
    at_sample = read(sample, axes)
    response = measurements(sample).transpose(coordinates.dims[TIME], ..., missing_dims="ignore")
    sampled = [sampling.sampled(covariate, at_sample, sample, axes, each) for each in windows]
    arrays = [each.set_dims(dict(response.sizes)).data for each in sampled]
    table = np.array(_parallel.compute(response.data, *arrays), float).reshape(len(arrays) + 1, -1)
    observed, *columns = table[:, np.isfinite(table[0])]
    if not observed.size:
        return None
    return held_out.best_line(observed, dict(zip(windows, columns, strict=True)))
