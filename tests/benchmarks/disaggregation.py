"""Disaggregated rain: the CRPS of 10 members, beside pysteps' RainFARM if that is installed.

The first half of a record is fitted, and the second half is averaged in blocks.
Usage: disaggregation [philadelphia | radolan]... The first needs XMSTOU_TEST_DATA.
"""

import contextlib
import importlib.util
import io
import sys
import time
import warnings

import numpy as np

from tests import cases
from tests.benchmarks.tables import digits, publish

MEMBERS, WET, CELLS = 10, 0.1, 4


def philadelphia():
    rain = cases.real("philadelphia_rain_hourly", "rain").astype(float)
    half = rain.size // 2
    midnight = half + int(np.argmax(rain["time"].dt.hour.values[half:] == 0))
    days = (rain.size - midnight) // 24
    return "Philadelphia, days to hours", rain[:half], rain[midnight:][: 24 * days], {"time": 24}


def radolan():
    rain = cases.real("radolan_rain").fillna(0).astype(float)[:, :44, :56]
    half = len(rain) // 2
    return "RADOLAN, 16 km to 4 km", rain[:half], rain[half:], {"y": CELLS, "x": CELLS}


def crps(members, truth):
    ranks = 2 * np.arange(len(members)) + 1 - len(members)
    spread = np.tensordot(ranks, np.sort(members, axis=0), 1) / len(members) ** 2
    return np.nanmean(np.abs(members - truth).mean(axis=0) - spread)


def rainfarm(coarse, **options):
    """A frame that RainFARM cannot treat, such as a dry one, is spread evenly."""
    with contextlib.redirect_stdout(io.StringIO()):
        from pysteps.downscaling.rainfarm import downscale

    def one(frame):
        even = np.kron(frame, np.ones((CELLS, CELLS)))
        drawn = downscale(frame, CELLS, **options) if frame.any() else even
        return drawn if np.isfinite(drawn).all() else even

    np.random.seed(1)  # noqa: NPY002  (pysteps draws from NumPy's global generator)
    return np.array([[one(frame) for frame in coarse.values] for _ in range(MEMBERS)])


def compare(title, past, truth, window):
    fit = past.mstou.fit(auto=True, progress=False)
    coarse = truth.coarsen(window).reduce(np.mean, keep_attrs=True)
    even = coarse.values
    for dim, size in window.items():
        even = even.repeat(size, truth.get_axis_num(dim))
    methods = {
        "even spread": lambda: even[None],
        "xmstou": lambda: (
            coarse.mstou.disaggregate(fit, onto=truth, members=MEMBERS, seed=1).values
        ),
    }
    if "x" in window and importlib.util.find_spec("pysteps"):
        methods["RainFARM"] = lambda: rainfarm(coarse)
        methods["RainFARM, Gaussian kernel"] = lambda: rainfarm(coarse, kernel_type="gaussian")

    is_known = ~np.isnan(even)
    observed = truth.values[is_known]
    # The middle half of each block, along the first axis that is divided.
    dim, size = next(iter(window.items()))
    is_middle = abs(np.indices(truth.shape)[truth.get_axis_num(dim)] % size - (size - 1) / 2)
    is_middle = (is_middle < size / 4)[is_known]

    def in_the_middle(values):
        return values[..., is_middle].mean() / values[..., ~is_middle].mean()

    rows = {}
    for label, method in methods.items():
        began = time.perf_counter()
        members = method()[:, is_known]
        seconds = time.perf_counter() - began
        ratios = {
            "CRPS over an even spread's": crps(members, observed)
            / crps(even[None, is_known], observed),
            "share above 0": (members > 0).mean() / (observed > 0).mean(),
            f"share from {WET} mm/h": (members >= WET).mean() / (observed >= WET).mean(),
            "deviation": members.std() / observed.std(),
            "99.99% quantile": np.quantile(members, 0.9999) / np.quantile(observed, 0.9999),
            "blocks' middles over their edges": in_the_middle(members) / in_the_middle(observed),
        }
        cells = {name: f"{ratio:.3f}" for name, ratio in ratios.items()}
        rows[f"{title}: {label}"] = cells | {
            "seconds": "" if len(members) == 1 else digits(seconds)
        }
    publish("disaggregation", "over the truth's", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in (philadelphia, radolan):
        if any(part in case.__name__ for part in sys.argv[1:] or [""]):
            compare(*case())
