"""Slow and plain versions of what the library computes, to test it against."""

import numpy as np
import xarray as xr

EARTH_RADIUS = 6371.0


def algorithm_1(times, places, jump_times, jump_places, rates, amplitudes, c):
    """The paper's simulator for a cone: at each point, add up every jump whose cone holds it."""
    field = np.zeros((len(times), len(places)))
    for i in range(len(times)):
        for j in range(len(places)):
            for k in range(len(rates)):
                age = times[i] - jump_times[k]
                squared = 0.0
                for axis in range(places.shape[1]):
                    squared += (places[j, axis] - jump_places[k, axis]) ** 2
                if age >= 0 and squared <= (c * age) ** 2:
                    field[i, j] += amplitudes[k] * np.exp(-rates[k] * age)
    return field


def points_of(data, names):
    """The coordinates `names` of every point of `data`, as columns."""
    return np.column_stack(
        [data[n].broadcast_like(data).transpose(*data.dims).values.ravel() for n in names]
    )


def on_sphere(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    parts = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return EARTH_RADIUS * np.stack(parts, axis=-1)


def shot_noise(times, places, jumps, names, inside, decay=lambda rate, age: np.exp(-rate * age)):
    """Algorithm 1 for any ambit set and kernel. `inside(offsets, age)` gets (point, jump, axis)."""
    offsets = places[:, None] - np.column_stack([jumps[name] for name in names])
    rows = []
    for age in times[:, None] - jumps["time"].values:
        effect = jumps["amplitude"].values * decay(jumps["rate"].values, np.abs(age))
        rows.append((inside(offsets, np.abs(age)) & (age >= 0)) @ effect)
    return np.array(rows)


def all_pairs(data: xr.DataArray):
    """Each unordered pair of values: its time lag, lag vector, distance and difference."""
    first, second = np.triu_indices(data.size, 1)
    known = np.isfinite(data.values.ravel()[first] + data.values.ravel()[second])
    first, second = first[known], second[known]
    times = points_of(data, ["time"])[:, 0]
    if "lon" in data.coords:
        places = on_sphere(*points_of(data, ["lon", "lat"]).T)
    else:
        places = points_of(data, [name for name in "xyz" if name in data.coords])
    vectors = places[second] - places[first]
    distance = np.linalg.norm(vectors, axis=1)
    if "lon" in data.coords:
        distance = 2 * EARTH_RADIUS * np.arcsin(np.minimum(distance / 2 / EARTH_RADIUS, 1))
    change = data.values.ravel()[second] - data.values.ravel()[first]
    return np.abs(times[second] - times[first]), vectors, distance, change


def shifted_variogram(values, axis, step):
    """The semivariance and the count of pairs, by NumPy slices."""
    values = np.moveaxis(values.astype(float), axis, 0)
    change = values[step:] - values[: max(len(values) - step, 0)]
    count = np.isfinite(change).sum()
    return (np.nansum(change**2) / count / 2 if count else np.nan), count


def assert_mean_is(samples, expected, sigmas=4.0):
    """Compare means over the first axis with theory, within the Monte Carlo error."""
    samples = np.asarray(samples)
    error = samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), sigmas * error + 1e-12)
