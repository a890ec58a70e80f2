"""Gaussian conditioning by the whole covariance matrix, from the model's public covariance."""

import numpy as np
import xarray as xr


def coordinates(array):
    """Each point's coordinates, by name, in the array's order."""
    names = [name for name in ("time", "x", "y", "z", "lon", "lat") if name in array.coords]
    return {n: array[n].broadcast_like(array).transpose(*array.dims).values.ravel() for n in names}


def covariance(model, first, second):
    lags = {name: second[name] - first[name][:, None] for name in first}
    time = lags.pop("time")
    if "lon" in lags:
        ends = [np.radians([points["lon"], points["lat"]]) for points in (first, second)]
        one, other = (
            6371 * np.array([np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)])
            for a, b in ends
        )
        x, y, z = (other[:, None] - one[:, :, None]).round(8)
        lags = {"lon": np.hypot(x, y), "lat": z} | {n: lags[n] for n in lags if n == "z"}
        if not model.ambit.axes:
            lags = np.hypot(lags["lon"], lags["lat"])
    return model.covariance(lags, time)


def conditional(model, data, targets, errors=0.0):
    """The mean on the targets' labels, and the covariance matrix."""
    known = data.notnull().values.ravel()
    given = {name: values[known] for name, values in coordinates(data).items()}
    wanted = coordinates(targets)
    towards = covariance(model, given, wanted)
    noise = np.diag((xr.zeros_like(data) + errors).values.ravel()[known] ** 2)
    weights = np.linalg.solve(covariance(model, given, given) + noise, towards)
    mean = model.mean + (data.values.ravel()[known] - model.mean) @ weights
    left = covariance(model, wanted, wanted) - towards.T @ weights
    return xr.DataArray(mean.reshape(targets.shape), targets.coords, targets.dims), left
