"""Automatic fits of real files, and how like the data their ensembles are.

It needs XMSTOU_TEST_DATA. Usage: products [parts of names...].
"""

import sys
import warnings

import numpy as np
import pandas as pd

import xmstou as xm
from tests import cases
from tests.benchmarks.monte_carlo import SEED
from tests.benchmarks.tables import TITLES, digits, publish
from xmstou.coordinates import read

MEMBERS = 20
RADARS = ("radolan_rain", "openmrg_radar_5min")


def variogram_error(ensemble, data, fit):
    """The largest over the axes of the rms log-ratio of the mean variogram to the data's."""
    table, errors = fit.variograms, []
    for along, rows in table.where(table["along"] != "oblique", drop=True).groupby("along"):
        steps, both = rows["steps"].sum("direction").values, []
        for field in (ensemble, data):
            if along == "time":
                variogram = field.mstou.temporal_variogram(steps=steps)
            elif along == "station":
                variogram = field.mstou.spatial_variogram()
            else:
                role = (
                    {"x": "lon", "y": "lat"}[along] if fit.model.origin and along != "z" else along
                )
                variogram = field.mstou.spatial_variogram(along=role, steps=steps)
            both.append(variogram.mean(variogram.dims[:-1]).values)
        errors.append(np.sqrt(np.nanmean(np.log(both[0] / both[1]) ** 2)))
    return max(errors)


def likeness(data, fit, ensemble):
    time = read(data, None).time.dim
    spread = data.std(time)
    mean_error = abs(ensemble.mean([time, "member"]) - data.mean(time)) / spread
    spread_ratio = ensemble.std(time).mean("member") / spread
    return {
        "times": data.sizes[time],
        "misfit, %": digits(100 * fit.misfit),
        "variogram's error, %": digits(100 * variogram_error(ensemble, data, fit)),
        "mean's error": f"{mean_error.median():.2f}",
        "ratio of deviations": f"{spread_ratio.median():.2f}",
    }


def rain_statistics(rain):
    hours = (rain["time"][1] - rain["time"][0]).values / np.timedelta64(1, "h")
    wet = (rain >= 0.1 - 1e-6).where(rain.notnull()).mean(["x", "y"]).dropna("time")
    daily = rain.mean(["x", "y"]).coarsen(time=round(24 / hours), boundary="trim").sum() * hours
    totals = rain.coarsen(time=round(6 / hours), boundary="trim").sum() * hours
    return {
        "share of wet values": float(wet.mean()),
        "deviation of a frame's wet share": float(wet.std()),
        "deviation of areal daily totals, mm": float(daily.std()),
        "99th percentile of 6-hour totals, mm": float(totals.quantile(0.99)),
        "share of dry frames": float((wet < 0.01).mean()),
        "semivariance at one time step": rain.mstou.temporal_variogram(steps=[1]).item(),
    }


def rain_rows(title, data, ensemble):
    simulated = pd.DataFrame(map(rain_statistics, ensemble)).mean()
    return {
        name: {f"{title}: data, ensemble": f"{digits(value, 3)}, {digits(simulated[name], 3)}"}
        for name, value in rain_statistics(data).items()
    }


def measure(name):
    data = cases.real(name)
    fit = data.mstou.fit(auto=True, progress=False)
    ensemble = data.mstou.simulate(fit, seed=SEED, members=MEMBERS, dtype="f4", progress=False)
    ensemble = ensemble.where(data.notnull())
    publish("products", "product", {TITLES[name]: likeness(data, fit, ensemble)})
    if name in RADARS:
        publish("rain", "statistic", rain_rows(TITLES[name], data, ensemble))


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.XmstouWarning)
    for name in TITLES:
        if any(part in name for part in sys.argv[1:] or [""]):
            measure(name)
