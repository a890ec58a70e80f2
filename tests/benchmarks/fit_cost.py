"""The automatic fit in a new process with nothing compiled, and on very long records.

Usage: fit_cost [first_call | long_record]... Each case runs in a process of its own.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import timeit
import warnings

import numpy as np
import scipy
import xarray as xr

import xmstou as xm
from tests.benchmarks.tables import digits, publish

FIRST_CALL = """
import xmstou as xm
rain = xm.tutorial.open_dataset("radolan_rain")["rain"]
rain.mstou.simulate(rain.mstou.fit(auto=True, progress=False), seed=1, progress=False).load()
"""
LONG_RECORD = "from tests.benchmarks.fit_cost import print_cost; print_cost({})"


def temperatures(years, stations=30):
    """Days at stations: a yearly cycle, and weather that lasts some days and reaches 300 km."""
    generator = np.random.default_rng(0)
    days = xr.date_range("1001-01-01", periods=365 * years, calendar="noleap", use_cftime=True)
    places = generator.uniform(0, 500, (stations, 2))
    correlations = np.exp(-scipy.spatial.distance.cdist(places, places) / 300)
    shocks = generator.multivariate_normal(np.zeros(stations), correlations, len(days))
    weather = scipy.signal.lfilter([2], [1, -0.75], shocks, axis=0)
    cycle = 8 * np.cos(2 * np.pi * np.arange(len(days)) / 365)
    x, y = (("station", along, {"units": "km"}) for along in places.T)
    coords = {"time": days, "x": x, "y": y}
    return xr.DataArray(10 - cycle[:, None] + weather, coords, ("time", "station"), "tas")


def print_cost(years):
    """Print the seconds of a warm fit, and this process's largest memory in GB."""
    warnings.simplefilter("ignore", xm.XmstouWarning)
    temperatures(5).mstou.fit(auto=True, progress=False)  # loads the kernels
    data = temperatures(years)
    seconds = timeit.timeit(lambda: data.mstou.fit(auto=True, progress=False), number=1)
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def output_of(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def first_call():
    with tempfile.TemporaryDirectory() as empty:
        start = time.perf_counter()
        output_of(FIRST_CALL, NUMBA_CACHE_DIR=empty)
        seconds = time.perf_counter() - start
    yield "a new process with nothing compiled: `fit(auto=True)` and one member", seconds, {}


def long_record():
    for years in (100, 1000):
        seconds, memory = map(float, output_of(LONG_RECORD.format(years)).split())
        work = f"`fit(auto=True)` of {years:,} years of days at 30 stations"
        yield work, seconds, {"GB": digits(memory)}


if __name__ == "__main__":
    cube = np.random.default_rng(0).random((256,) * 3)
    for name in sys.argv[1:] or ["first_call", "long_record"]:
        for work, seconds, others in globals()[name]():
            ffts = seconds / min(timeit.repeat(lambda: np.fft.rfftn(cube), number=1, repeat=5))
            cells = {"seconds": digits(seconds), "FFTs": digits(ffts), **others}
            publish("waiting", "work", {work: cells})
