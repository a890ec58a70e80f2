"""Automatic fits of real files, and how like the data their ensembles are.

It needs XMSTOU_TEST_DATA. Usage: products [parts of names...].
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import xmstou as xm
from tests import cases
from tests.benchmarks.monte_carlo import SEED, show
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


def likeness(name):
    data, start = cases.real(name), time.perf_counter()
    fit = data.mstou.fit(auto=True, progress=False)
    seconds = time.perf_counter() - start
    ensemble = data.mstou.simulate(fit, seed=SEED, members=MEMBERS, dtype="f4", progress=False)
    ensemble, dim = ensemble.where(data.notnull()), read(data, None).time.dim
    spread = data.std(dim)
    row = {
        "seconds": seconds,
        "misfit %": 100 * fit.misfit,
        "variogram %": 100 * variogram_error(ensemble, data, fit),
        "mean, in deviations": float(
            abs((ensemble.mean([dim, "member"]) - data.mean(dim)) / spread).median()
        ),
        "deviation, ratio": float((ensemble.std(dim).mean("member") / spread).median()),
        "data": f"{float(data.min()):.3g} to {float(data.max()):.3g}",
        "ensemble": f"{float(ensemble.min()):.3g} to {float(ensemble.max()):.3g}",
    }
    return row, (rain_table(data, ensemble) if name in RADARS else None)


def rain_statistics(rain):
    hours = (rain["time"][1] - rain["time"][0]).values / np.timedelta64(1, "h")
    wet = (rain >= 0.1 - 1e-6).where(rain.notnull()).mean(["x", "y"]).dropna("time")
    daily = rain.mean(["x", "y"]).coarsen(time=round(24 / hours), boundary="trim").sum() * hours
    totals = rain.coarsen(time=round(6 / hours), boundary="trim").sum() * hours
    return {
        "wet share": float(wet.mean()),
        "deviation of the frames' wet shares": float(wet.std()),
        "deviation of areal daily totals, mm": float(daily.std()),
        "99th percentile of 6-hour totals, mm": float(totals.quantile(0.99)),
        "share of dry frames": float((wet < 0.01).mean()),
        "semivariance at one time step": rain.mstou.temporal_variogram(steps=[1]).item(),
    }


def rain_table(data, ensemble):
    members = pd.DataFrame(map(rain_statistics, ensemble))
    table = pd.DataFrame({"data": rain_statistics(data), "ensemble": members.mean()})
    return table.assign(ratio=table["ensemble"] / table["data"]).round(3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.XmstouWarning)
    names = [*cases.REAL_FILES, *cases.STATION_FILES]
    found = {n: likeness(n) for n in names if any(part in n for part in sys.argv[1:] or [""])}
    show(
        pd.DataFrame({name[:22]: row for name, (row, _) in found.items()})
        .T.infer_objects()
        .round(2)
    )
    for name in {*RADARS} & {*found}:
        print(name)
        show(found[name][1])
