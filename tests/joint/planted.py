"""Variables with a known dependence, made without the library."""

import warnings

import numpy as np
import pytest
import xarray as xr

from tests.patterns.planted import stationary


def white(template, seed):
    return template.copy(data=np.random.default_rng([seed, 7]).normal(size=template.shape))


def tied(first, other, correlation):
    """A field with this correlation to the `first`. It may differ by time or place."""
    return (correlation * first + np.sqrt(1 - correlation**2) * other).transpose(*first.dims)


def pair(template, correlation=0.7, lag=0):
    """`b` follows `a` after the lag, and has the same covariance."""
    a = stationary(template, seed=1)
    b = tied(a.roll(time=lag), stationary(template, seed=2), correlation)
    return xr.Dataset({"a": a.assign_attrs(units="m"), "b": (10 + 3 * b).assign_attrs(units="K")})


def weather(template):
    """Rain on cool days, and two temperatures that keep their order."""
    warmth = stationary(template, seed=1)
    wetness = tied(warmth, stationary(template, seed=2), -0.5)
    spread = np.exp(0.8 * stationary(template, seed=3))
    return xr.Dataset(
        {
            "rain": (4 * (wetness - 0.3).clip(0) ** 1.5).assign_attrs(units="mm"),
            "tmax": (12 + 4 * warmth + spread).assign_attrs(units="degC"),
            "tmin": (285.15 + 4 * warmth - spread).assign_attrs(units="K"),
        }
    )


def fitted(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an exponential in space and time is no cone
        return data.mstou.fit(progress=False, **options)


def near(expected, **tolerance):
    """`pytest.approx` of a number that may be an array without dimensions."""
    return pytest.approx(float(expected), **tolerance)


def correlation(first, second, lag=0, dim=None):
    """That of the `first` with the `second` so many steps later."""
    return xr.corr(first, second.shift(time=-lag), dim)
