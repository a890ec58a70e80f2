"""Chooses how a covariate with finer steps than the data is brought to their times.

A datum may belong to an instant, or be the mean over the period that its stamp names, or over the
step before, after or around the stamp. Labels seldom say which, and the stamps of means are often
wrong. The covariate is therefore sampled in each way, and is averaged if a straight line in it
then predicts held-out blocks of the data better.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xmstou import _choice, _folds, _parallel
from xmstou._floats import TINY
from xmstou._types import Floats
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
from xmstou.coordinates.sampling_weights import Window, times_on_one_scale, with_dates
from xmstou.transforms.held_out import BLOCKS


def choose(
    data: xr.DataArray, coordinates: Coordinates, axes: Overrides, given: Mapping[str, xr.DataArray]
) -> dict[str, Window]:
    """Return the window to average each covariate over; None for one that is best not averaged."""
    windows: dict[str, Window] = dict.fromkeys(given)
    for name, covariate in given.items():
        if candidates := _candidates(covariate, coordinates, axes):
            windows[name] = _best(candidates, covariate, data, coordinates, axes)
    return windows


def _candidates(covariate: xr.DataArray, coordinates: Coordinates, axes: Overrides) -> list[Window]:
    if coordinates.shape[TIME] == 1 or covariates.is_class(covariate.variable):
        return []
    try:
        source = read(covariate, roles.applicable(axes, covariate))
        if source.shape[TIME] == 1:
            return []
        source, coordinates = with_dates(source, coordinates)
        times = times_on_one_scale(source, coordinates)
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
    candidates: list[Window],
    covariate: xr.DataArray,
    data: xr.DataArray,
    coordinates: Coordinates,
    axes: Overrides,
) -> Window:
    # The series of a few places are enough to choose one of so few ways.
    where = slots.even_sample(coordinates.shape, most=16)
    picks = zip(coordinates.dims[LEVEL:], where[LEVEL:], strict=True)
    sample = data.isel({dim: pick for dim, pick in picks if dim in data.dims})
    at_sample = read(sample, axes)
    response = measurements(sample).transpose(coordinates.dims[TIME], ..., missing_dims="ignore")

    def errors(window: Window) -> Floats:
        sampled = sampling.sampled(covariate, at_sample, sample, axes, window)
        sampled = sampled.set_dims(dict(response.sizes))
        pair = np.reshape(_parallel.compute(sampled.data, response.data), (2, -1))
        return _errors_of_line(pair[:, np.isfinite(pair[1])])

    return _choice.choose({window: errors(window) for window in [None, *candidates]})


def _errors_of_line(pair: Floats) -> Floats:
    """Each block's squared error, if a line fitted to the others predicts `y` from `x`.

    `pair` holds `x` and `y`. A missing `x` counts as its mean, so no window escapes any datum.
    """
    x, y = (np.ma.masked_invalid(each).anom().filled(0.0) for each in pair)
    errors = []
    for held_out, training in _folds.blocks(len(y), BLOCKS):
        slope = x[training] @ y[training] / (x[training] @ x[training] + TINY)
        errors.append(np.sum((y[held_out] - slope * x[held_out]) ** 2))
    return np.array(errors)
