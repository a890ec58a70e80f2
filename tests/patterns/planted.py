"""Fields with a known dipole, made without the library's patterns."""

import warnings

import numpy as np
import scipy
import xarray as xr

import xmstou as xm

PERIOD = 28


def oscillation(frames, seed=0, radius=0.95):
    """An AR(2) with the `PERIOD` and the variance 1."""
    poles = [1, -2 * radius * np.cos(2 * np.pi / PERIOD), radius**2]
    noise = np.random.default_rng([seed, 1]).normal(size=frames + 500)
    response = scipy.signal.lfilter([1], poles, np.arange(2000) == 0)
    return scipy.signal.lfilter([1], poles, noise)[500:] / np.linalg.norm(response)


def days(frames, **options):
    return xr.date_range("2000", periods=frames, freq="D", **options)


def months(frames, start="1970", **options):
    return xr.date_range(start, periods=frames, freq="MS", **options)


def km(dim, values):
    return dim, np.asarray(values, float), {"units": "km"}


def grid(times, rows=5, columns=6):
    coords = {"time": times, "y": km("y", np.arange(rows)), "x": km("x", np.arange(columns))}
    return xr.DataArray(np.zeros((len(times), rows, columns)), coords, ("time", "y", "x"))


def stations(times, count=20, seed=0):
    x, y = np.random.default_rng([seed, 2]).uniform(0, (5, 4), (count, 2)).T
    coords = {"time": times, "x": km("station", x), "y": km("station", y)}
    return xr.DataArray(np.zeros((len(times), count)), coords, ("time", "station"))


def positions(template):
    frame = template.isel(time=0)
    names = [name for name in ("x", "y", "z") if name in frame.coords]
    along = [frame[name].broadcast_like(frame).transpose(*frame.dims) for name in names]
    return np.column_stack([each.values.ravel() for each in along])


def stationary(template, seed=0, points=None):
    """A field with an exponential correlation in space and in time, and the variance 1."""
    points = positions(template) if points is None else points
    correlation = np.exp(-scipy.spatial.distance.cdist(points, points) / 1.5)
    noise = np.random.default_rng(seed).normal(size=(len(template) + 20, len(points)))
    in_time = scipy.signal.lfilter([0.75**0.5], [1, -0.5], noise, axis=0)[20:]
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    return template.copy(data=(in_time @ root).reshape(template.shape))


def dipole(template, seed=0, points=None, strength=1.5):
    """The `stationary` field, with an oscillation that has opposite signs at the ends of x."""
    points = positions(template) if points is None else points
    shape = np.cos(np.pi * (points[:, 0] - points[:, 0].min()) / np.ptp(points[:, 0]))
    pattern = np.outer(strength * oscillation(len(template), seed), shape)
    return stationary(template, seed, points) + pattern.reshape(template.shape)


def seasonal_dipole(template, seed=0):
    """A dipole in January, and none in July. The variance is 1 all year."""
    shape = np.cos(np.pi * template["x"] / template["x"].max())
    loadings = 0.45 * (1 + np.cos(2 * np.pi * (template["time"].dt.month - 1) / 12)) * shape
    amplitudes = xr.DataArray(oscillation(len(template), seed, radius=0.3), dims="time")
    return stationary(template, seed) * np.sqrt(1 - loadings**2) + loadings * amplitudes


def rain(field):
    """Dry four times in ten."""
    return np.maximum(field + 0.35, 0) ** 1.5


def with_gaps(data, share=0.15, seed=0):
    return data.where(np.random.default_rng([seed, 3]).random(data.shape) > share)


def fitted(data, **options):
    """A fit, without the warnings that these fields are no cones."""
    with warnings.catch_warnings(action="ignore", category=xm.XmstouWarning):
        return data.mstou.fit(**options)


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]
