"""The skill of predictions on real files, with automatic fits and default arguments.

It needs XMSTOU_TEST_DATA. Usage: prediction [wind | pm10 | gaps]...
"""

import sys
import warnings

import numpy as np
import scipy

import xmstou as xm
from tests import cases
from tests.benchmarks.tables import digits, publish


def wind_anomalies():
    """The protocol of Gneiting, Genton and Guttorp: the training years, and the test years."""
    speed = np.sqrt(0.514444 * cases.real("irish_wind").drop_sel(station="ROS").astype(float))
    speed = speed.convert_calendar("noleap").drop_attrs(deep=False)
    training = {"time": slice("1961", "1970")}
    days = speed.sel(training).mean("station").groupby("time.dayofyear").mean()
    left = (speed.groupby("time.dayofyear") - days).drop_vars("dayofyear")
    left = left - left.sel(training).mean("time")
    return left.sel(training), left.sel(time=slice("1971", "1978"))


def wind():
    training, test = wind_anomalies()
    scores = test.mstou.cross_validate(training.mstou.fit(auto=True), leave_out="future")
    rmse = np.sqrt(((scores["estimate"] - test)[3:] ** 2).mean("time")).mean()
    published = "the best stationary model, 0.4852; empirical covariances, 0.4779"
    yield "Irish wind, a day ahead", digits(float(rmse), 4), scores["coverage"], published


def pm10():
    data = cases.real("de_pm10_2005")
    for task, offered, published in (
        ("PM10, a station left out", data.drop_vars("altitude"), "gstat's best model, 6.05"),
        ("the same, with the stations' altitude", data, ""),
    ):
        scores = offered.mstou.cross_validate(offered.mstou.fit(auto=True))
        yield task, digits(float(scores["rmse"]), 3), scores["coverage"], published


def gap_cases():
    """Each product with the mask that hides 30% of it."""
    chlorophyll = np.log(cases.real("esacci_chl_oahu_monthly")).groupby("time.month")
    products = {
        "ERA5 temperature": cases.without_cycle("era5_t2m_uk_hourly"),
        "COBE-SST2": cases.without_cycle("cobe2_sst_natlantic_monthly"),
        "log chlorophyll": chlorophyll - chlorophyll.mean(),
        "OpenMRG radar": cases.real("openmrg_radar_5min")[600:1100],
    }
    for name, data in products.items():
        noise = np.random.default_rng(1).standard_normal(data.shape)
        clouds = scipy.ndimage.gaussian_filter(noise, (1, 3, 3))
        yield name, data, clouds > np.quantile(clouds, 0.7)


def gaps():
    for name, data, hidden in gap_cases():
        fit = data.where(~hidden).mstou.fit(auto=True, progress=False)
        scores = data.mstou.cross_validate(fit, leave_out=hidden, progress=False)
        yield f"gaps in {name}", digits(float(scores["rmse"]), 3), scores["coverage"], ""


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.XmstouWarning)
    tasks = {"wind": wind, "pm10": pm10, "gaps": gaps}
    for name in sys.argv[1:] or tasks:
        for task, rmse, coverage, published in tasks[name]():
            cells = {"RMSE": rmse, "95% intervals cover": f"{float(coverage):.1%}"}
            publish(
                "prediction", "task", {task: cells | {"published, on the same test": published}}
            )
