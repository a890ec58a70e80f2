"""Gaussian fields with a given covariance, made without the library's simulator."""

import numpy as np
import scipy
import xarray as xr

from tests import reference


def fields(covariance, template, count, seed):
    """Return `count` fields on a template with even time steps, as a DataArray on `member`.

    `covariance(distance, time_lag)` must be isotropic. Time is embedded in a circle of over twice
    the record, on which frequencies are independent; at each, the places are drawn by Cholesky.
    A parabola levels the covariance's tail where the circle closes. Under the longest memory, it
    changes the variogram at a quarter of the record by under 0.1% of the variance.
    """
    frame, frames = template.isel(time=0), template.sizes["time"]
    if "lon" in template.coords:
        places = reference.on_sphere(*reference.points_of(frame, ["lon", "lat"]).T)
    else:
        places = reference.points_of(frame, frame.dims)
    half = frames + 100
    apart = scipy.spatial.distance.cdist(places, places)
    distances, index = np.unique(apart.round(7), return_inverse=True)
    lags = float(template["time"][1] - template["time"][0]) * np.arange(half + 1)
    table = covariance(distances[:, None], lags)
    table -= (table[0, -1] - table[0, -2]) * np.arange(half + 1) ** 2 / (2 * half - 1)
    spectra = scipy.fft.dct(table, 1)

    random = np.random.default_rng(seed)
    waves = np.empty((half + 1, len(places), count), np.complex64)
    for frequency, spectrum in enumerate(spectra.T):
        matrix = spectrum[index].reshape(apart.shape)
        root = np.linalg.cholesky(matrix + 1e-9 * spectrum[0] * np.eye(len(places)))
        normal = root @ random.standard_normal((len(places), 2 * count))
        waves[frequency] = normal.view(complex) / (2**0.5 if 0 < frequency < half else 1)
    values = np.empty((count, frames, len(places)), np.float32)
    for member in range(count):
        values[member] = scipy.fft.irfft(waves[..., member], axis=0, norm="ortho")[:frames]
    return xr.DataArray(
        values.reshape(count, *template.shape), template.coords, ("member", *template.dims)
    )
