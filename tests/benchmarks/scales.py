"""Whether automatic fits hold from one step to the whole record.

It needs XMSTOU_TEST_DATA. Usage: scales [slow | ahead] [name]...
"""

import sys
import warnings

import numpy as np
import xarray as xr

import xmstou  # noqa: F401
from tests import cases
from tests.benchmarks.tables import publish

BLOCKS = 20
MEMBERS = 10
ORDER = 3


def thinned(name):
    return cases.real(name)[:, ::2, ::2]


SLOW = {
    "COBE-SST2": lambda: thinned("cobe2_sst_natlantic_monthly"),
    "Irish wind": lambda: cases.real("irish_wind"),
    "a climate model's temperature": lambda: thinned("ncar_trefht_gaussian_noleap"),
}
AHEAD = {
    "ERA5 temperature": lambda: (thinned("era5_t2m_uk_hourly"), "hour"),
    "COBE-SST2": lambda: (thinned("cobe2_sst_natlantic_monthly"), "month"),
    "Danube, 5000 days": lambda: (
        cases.real("danube_daily", "flow").isel(time=slice(-5000, None)),
        "month",
    ),
}


def slow_variance(field):
    """The variance of 20 block means, without the months' means and a line."""
    months = field.groupby("time.month")
    anomalies = months - months.mean()
    means = anomalies.drop_vars(["time", "month"]).coarsen(
        time=field.sizes["time"] // BLOCKS, boundary="trim"
    )
    means = means.mean().isel(time=slice(BLOCKS))
    means = means.assign_coords(time=np.arange(BLOCKS, dtype=float))
    line = xr.polyval(means["time"], means.polyfit("time", 1)["polyfit_coefficients"])
    return (means - line).var("time")


def slow(data):
    """The ensemble's slow variance over the data's."""
    fit = data.mstou.fit(auto=True, progress=False)
    members = data.mstou.simulate(fit, members=MEMBERS, seed=1, progress=False)
    members = members.where(data.notnull())
    places = [dim for dim in data.dims if dim != "time"]
    at_places = slow_variance(members).mean("member") / slow_variance(data)
    of_area = slow_variance(members.mean(places)).mean() / slow_variance(data.mean(places))
    return {
        "median over the places": f"{at_places.median():.2f}",
        "the area mean": f"{of_area:.2f}",
    }


def autoregression(data, cycle, cut):
    """Each place's mean for the hour or month, plus one AR(3) of the standardised anomalies."""
    training = data.isel(time=slice(cut)).groupby(f"time.{cycle}")
    climate = training.mean().sel({cycle: getattr(data["time"].dt, cycle)})
    spread = (data - climate).isel(time=slice(cut)).std("time")
    anomalies = (data - climate) / spread.where(spread > 0)
    earlier = [anomalies.shift(time=lag) for lag in range(1, ORDER + 1)]
    rows = np.column_stack(
        [series.isel(time=slice(cut)).values.ravel() for series in (*earlier, anomalies)]
    )
    rows = rows[np.isfinite(rows).all(axis=1)]
    weights, *_ = np.linalg.lstsq(rows[:, :-1], rows[:, -1])
    return climate + spread * sum(map(np.multiply, weights, earlier))


def ahead(case):
    """Fit three quarters, and predict each step of the rest from those before it."""
    data, cycle = case
    cut = data.sizes["time"] * 3 // 4
    fit = data.isel(time=slice(cut)).mstou.fit(auto=True, progress=False)
    test = data.isel(time=slice(cut, None))
    scores = test.mstou.cross_validate(fit, leave_out="future", progress=False)
    scores = scores.isel(time=slice(ORDER, None))
    reference = autoregression(data, cycle, cut) - test
    errors = scores["estimate"] - test
    both = (reference + errors).notnull()
    is_covered = (abs(scores["pit"] - 0.5) < 0.475).where(scores["pit"].notnull())
    ratio = (errors.where(both) ** 2).mean() / (reference.where(both) ** 2).mean()
    return {
        "RMSE over the reference's": f"{ratio**0.5:.2f}",
        "95% intervals cover": f"{is_covered.mean():.0%}",
        "at the 5th percentile of the places": f"{is_covered.mean('time').quantile(0.05):.0%}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    study, files = (ahead, AHEAD) if "ahead" in sys.argv else (slow, SLOW)
    names = [name for name in files if any(word in name for word in sys.argv[1:])] or files
    publish(study.__name__, "data", {name: study(files[name]()) for name in names})
