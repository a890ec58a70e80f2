"""Every kind of covariate is a column of one design, which a stored fit keeps whole."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm

TERMS = ["phase", "trend", "sqrt(sea)", "log(altitude)", "soil", "cbrt(radar)", "cloud"]


def network(seed, start):
    """The true mean at stations, with a quantity and classes in time, in space and in both."""
    random = np.random.default_rng(seed)
    shape = 200, 30
    dims = "time", "station"
    coords = {name: ("station", random.uniform(0, 50, 30), {"units": "km"}) for name in "xy"} | {
        "time": pd.date_range(start, periods=200),
        "phase": ("time", random.choice(["cold", "neutral", "warm"], 200)),
        "sea": ("time", random.uniform(0, 9, 200)),
        "altitude": ("station", random.uniform(100, 900, 30), {"units": "m"}),
        "soil": ("station", random.choice(["clay", "peat", "sand"], 30)),
        "radar": (dims, random.uniform(0, 8, shape)),
        "cloud": (dims, random.choice(["clear", "overcast"], shape)),
    }
    zero = xr.DataArray(np.zeros(shape), coords, dims)
    days = (zero["time"] - np.datetime64("2001-01-01")) / np.timedelta64(1, "D")
    in_time = 2 * (zero["phase"] == "warm") + days / 100 + np.sqrt(zero["sea"])
    # A field's slope is fitted before the covariates of places, whose effect is noise to it.
    in_space = 0.3 * (zero["soil"] == "peat") - 0.2 * np.log(zero["altitude"])
    return zero + in_time + in_space + 2 * np.cbrt(zero["radar"]) - (zero["cloud"] == "overcast")


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")  # the noise has no correlation to fit
def test_all_kinds_together_give_the_mean_elsewhere_also_from_a_file(tmp_path):
    data = network(0, "2001-01-01")
    data += np.random.default_rng(1).normal(0, 0.1, data.shape)
    fit = data.mstou.fit(mean=TERMS, marginal="normal", nugget=True)
    fit.to_netcdf(tmp_path / "fit.nc")

    elsewhere = network(2, "2001-03-01")
    anomalies = fit.anomalies(elsewhere)
    # In units of the noise. Each of the nine slopes has an error of 0.013 to 0.03.
    assert abs(anomalies).max() < 0.25
    xr.testing.assert_allclose(xm.open_fit(tmp_path / "fit.nc").anomalies(elsewhere), anomalies)
