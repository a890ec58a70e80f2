"""Whether ensembles of automatic fits have each place's own climate in each season.

It needs XMSTOU_TEST_DATA. Usage: climate [ensembles | held_out | own_fields] [name]...
"""

import sys
import warnings

import numpy as np

import xmstou  # noqa: F401
from tests import cases
from tests.benchmarks.tables import digits, publish

MEMBERS = 7


def danube():
    flow = cases.real("danube_daily", "flow")
    return flow.isel(time=slice(-round(30 * 365.25), None))


def complete_gauges():
    flow = danube()
    return flow.isel(station=np.argsort(-flow.count("time").values, kind="stable")[:9])


FILES = {
    "NOAA rain": lambda: cases.real("noaa_daily_1990-1993", "rain"),
    "NOAA maximum": lambda: cases.real("noaa_daily_1990-1993", "tmax"),
    "NOAA minimum": lambda: cases.real("noaa_daily_1990-1993", "tmin"),
    "Danube, the last 30 years": danube,
    "its nine fullest gauges": complete_gauges,
    "London NO₂": lambda: cases.real("london_no2_hourly", "no2"),
    "AHCCD maximum": lambda: cases.real("ahccd_1950-2013", "tasmax"),
    "AHCCD rain": lambda: cases.real("ahccd_1950-2013", "pr"),
    "Irish wind": lambda: cases.real("irish_wind"),
    "COBE-SST2": lambda: cases.real("cobe2_sst_natlantic_monthly")[:, ::2, ::2],
    "chlorophyll": lambda: cases.real("esacci_chl_oahu_monthly"),
}


def factor(ratio):
    return np.exp(np.abs(np.log(ratio)))


def ensembles(data):
    fit = data.mstou.fit(auto=True, progress=False)
    members = data.mstou.simulate(fit, members=MEMBERS, seed=1, progress=False).where(
        data.notnull()
    )
    by_season = data.groupby("time.season")
    means = members.groupby("time.season").mean(["time", "member"])
    errors = (abs(means - by_season.mean()) / by_season.std()).where(by_season.count() >= 30)
    row = {"mean's error": f"{errors.where(np.isfinite(errors)).quantile(0.95):.2f}"}

    def record(extreme, dims):
        return getattr(members, extreme)(dims).median("member"), getattr(data, extreme)(dims)

    if data.min() >= 0 and "deg" not in data.attrs.get("units", "").lower():
        ratios = [np.divide(*record("max", dims)).median() for dims in (data.dims, "time")]
        row["record"] = f"{max(map(factor, ratios)):.2f}"
        low = data.quantile(0.05, "time")
        if (low > 0).any():
            ratio = members.quantile(0.05, ["time", "member"]) / low
            row["5% quantile"] = f"{factor(ratio).median():.2f}"
    else:
        kelvin = 5 / 9 if "F" in data.attrs["units"] else 1
        gaps = [abs(np.subtract(*record(extreme, data.dims))) for extreme in ("min", "max")]
        row["record"] = f"{kelvin * max(gaps):.1f} K"
    return row


def held_out(data):
    """The CRPS of the fit's distribution, on the last quarter of the record."""
    cut = data.sizes["time"] * 3 // 4
    fit = data.isel(time=slice(cut)).mstou.fit(auto=True, progress=False)
    truth = data.isel(time=slice(cut, None))
    levels = (np.arange(20) + 0.5) / 20
    # Without any data, kriging gives the climatological distribution.
    kriged = (truth * np.nan).mstou.krige(fit, quantiles=levels, progress=False)
    misses = truth - kriged["quantiles"]
    crps = (2 * misses * (kriged["quantile"] - (misses < 0))).mean()
    return {"held-out CRPS": digits(float(crps), 3)}


def own_fields():
    """How many of 20 fields of a fit pass all rows of its check."""
    parts = {
        "NOAA rain": FILES["NOAA rain"]()[:, ::6],
        "Danube": complete_gauges()[:3000],
        "COBE-SST2": FILES["COBE-SST2"]()[:, ::4, ::8],
        "chlorophyll": FILES["chlorophyll"]()[:, ::3, ::3],
        "RADOLAN": cases.real("radolan_rain")[:300, ::6, ::6],
    }
    for name, data in parts.items():
        fit = data.mstou.fit(auto=True, progress=False)
        fields = (data.mstou.simulate(fit, seed=100 + n).where(data.notnull()) for n in range(20))
        reports = (field.mstou.check(fit, seed=n, progress=False) for n, field in enumerate(fields))
        print(name, sum(bool(report["passed"].all()) for report in reports), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if "own_fields" in sys.argv:
        sys.exit(own_fields())
    study = held_out if "held_out" in sys.argv else ensembles
    names = [name for name in FILES if any(word in name for word in sys.argv[1:])] or FILES
    for name in names:
        publish("climate", "data", {name: study(FILES[name]())})
