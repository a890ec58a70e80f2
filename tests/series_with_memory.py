"""Series of known memory, made without the library. Each function gives (series, time)."""

import numpy as np
import scipy
import xarray as xr


def circulant(random, count, correlation):
    """Exact Gaussian series with this correlation at the lags 0 to n, by Davies and Harte."""
    frames = len(correlation) - 1
    root = np.sqrt(np.fft.rfft(np.r_[correlation, correlation[-2:0:-1]]).real)
    white = random.standard_normal((count, 2 * frames))
    return np.fft.irfft(root * np.fft.rfft(white))[:, :frames]


def fractional_correlation(frames, hurst):
    lag = np.arange(frames + 1.0)
    return ((lag + 1) ** (2 * hurst) - 2 * lag ** (2 * hurst) + abs(lag - 1) ** (2 * hurst)) / 2


def fractional_noise(random, count, frames, hurst):
    return circulant(random, count, fractional_correlation(frames, hurst))


def arfima(random, count, frames, d, *coefficients):
    """ARFIMA(p, d, 0), scaled so that all series together have the variance 1."""
    warm_up = 1000
    lag = np.arange(1.0, frames + warm_up + 1)
    noise = circulant(random, count, np.r_[1, np.cumprod((lag - 1 + d) / (lag - d))])
    series = scipy.signal.lfilter([1], np.r_[1, -np.array(coefficients)], noise)[:, warm_up:]
    return series / series.std()


def autoregression(random, count, frames, *coefficients):
    return arfima(random, count, frames, 0.0, *coefficients)


def labelled(series):
    times = np.arange(series.shape[-1], dtype=float)
    return xr.DataArray(series, {"time": times}, ("series", "time"))
