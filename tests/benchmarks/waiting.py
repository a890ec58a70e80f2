"""The verbs that a user waits for, warm, in seconds and in FFTs of 256³ values.

Usage: waiting [rain | intervals | gaps | levels | patterns]... The last three need
XMSTOU_TEST_DATA.
"""

import dataclasses
import functools
import sys
import timeit
import warnings

import matplotlib.pyplot as plt
import numpy as np

import xmstou as xm
from tests import cases
from tests.benchmarks.tables import digits, publish

RAIN = xm.tutorial.open_dataset("radolan_rain")["rain"]


def warm(function, repeats=2):
    function()
    return min(timeit.repeat(function, number=1, repeat=repeats))


def rain():
    fit = RAIN.mstou.fit(auto=True, progress=False)
    yield "a plain `fit()` of the bundled rain", warm(lambda: RAIN.mstou.fit(progress=False))
    options = dict.fromkeys(["nugget", "anisotropy", "advection", "footprint"], True)
    yield (
        "with a nugget, anisotropy, advection and a footprint",
        warm(lambda: RAIN.mstou.fit(**options, progress=False)),
    )
    yield "its `fit(auto=True)`", warm(lambda: RAIN.mstou.fit(auto=True, progress=False))
    yield "that fit's `plot()`", warm(lambda: (fit.plot(progress=False), plt.close("all")))
    yield "that fit's `memory()`", warm(fit.memory)
    yield "that fit's `check`", warm(lambda: RAIN.mstou.check(fit, seed=1, progress=False), 1)


def intervals():
    fit = RAIN.mstou.fit(auto=True, progress=False)
    yield "that fit's `conf_int()`", timeit.timeit(lambda: fit.conf_int(progress=False), number=1)


def gaps():
    whole = cases.real("era5_t2m_uk_hourly")
    data = whole.where(np.random.default_rng(0).random(whole.shape) > 0.3)
    fit = data.mstou.fit(auto=True, progress=False)
    seconds = warm(lambda: data.mstou.krige(fit, progress=False))
    yield f"kriging {int(data.isnull().sum()):,} scattered gaps in ERA5", seconds


def levels():
    data = cases.real("ncep_r2_4d_6hourly")
    data[:8, :3, :12, :12].mstou.fit(progress=False)  # loads the kernels
    seconds = timeit.timeit(lambda: data.mstou.fit(auto=True, progress=False), number=1)
    yield "`fit(auto=True)` of NCEP on levels", seconds


def patterns():
    """Both rows of a pair have the same rest and the same transform."""
    records = {
        "ERA5": (cases.real("era5_t2m_uk_hourly"), {"patterns": 10}),
        "Pacific SST": (cases.real("pacific_sst_anomalies", "sst"), {"auto": True}),
    }
    for name, (data, options) in records.items():
        fit = data.mstou.fit(**options, progress=False)
        process = dataclasses.replace(fit._record.process, patterns=None)
        without = xm.Fit(dataclasses.replace(fit._record, process=process))
        simulate = functools.partial(data.mstou.simulate, members=2, seed=1, progress=False)
        count = fit.patterns.sizes["pattern"]
        yield f"two members of {name} with {count} patterns", warm(functools.partial(simulate, fit))
        yield f"those of {name} without the patterns", warm(functools.partial(simulate, without))


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.XmstouWarning)
    plt.switch_backend("Agg")
    cube = np.random.default_rng(0).random((256,) * 3)
    for name in sys.argv[1:] or ["rain", "intervals", "gaps", "levels", "patterns"]:
        for work, seconds in globals()[name]():
            ffts = seconds / warm(lambda: np.fft.rfftn(cube), 5)
            publish("waiting", "work", {work: {"seconds": digits(seconds), "FFTs": digits(ffts)}})
