"""The coverage of regional means, on real fields with 30% of their values hidden in patches.

It needs XMSTOU_TEST_DATA. Usage: regions [cobe | era5 | chlorophyll | radolan | control]...
"""

import sys
import time
import warnings

import numpy as np
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from tests.benchmarks.tables import TITLES, digits, publish

# Each file, the part of it that is fitted, and the frames of that part whose means are estimated.
FIELDS = {
    "cobe": ("cobe2_sst_natlantic_monthly", np.s_[:, :16, 40:56], slice(150, 186)),
    "era5": ("era5_t2m_uk_hourly", np.s_[:360, :24, :24], slice(150, 210)),
    "chlorophyll": ("esacci_chl_oahu_monthly", np.s_[:, :16, :16], slice(120, 180)),
    "radolan": ("radolan_rain", np.s_[500:700, 12:36, 16:40], slice(80, 120)),
}
# The radar's gaps and fit, with a truth that is drawn from that fit. It tests the method alone.
FIELDS["control"] = (*FIELDS["radolan"], True)
SIDES = 4, 8  # of the square regions, in cells


def squares(frame, side):
    """The number of the square that each cell lies in."""
    rows, columns = np.indices(frame.shape) // side
    return frame.copy(data=rows * frame.shape[1] + columns).drop_attrs(deep=False)


def standard_error(is_covered, counted, periods=10):
    """That of the share covered, if equal periods of the frames are independent of each other."""
    hits, counts = (
        np.array([part.sum() for part in np.array_split(each.transpose("time", ...), periods)])
        for each in (is_covered & counted, counted)
    )
    residuals = hits - counts * hits.sum() / counts.sum()
    return residuals.std(ddof=1) * periods**0.5 / counts.sum()


def measure(name, part, frames, is_control=False):
    truth = cases.real(name)[part].astype(float)
    noise = np.random.default_rng(1).standard_normal(truth.shape)
    clouds = scipy.ndimage.gaussian_filter(noise, (1, 3, 3))
    data = truth.where(clouds <= np.quantile(clouds, 0.7))
    fit = data.mstou.fit(auto=True, progress=False)
    truth, data = truth[frames], data[frames]
    if is_control:
        truth = truth.mstou.simulate(fit, seed=1000, progress=False)  # no member has this seed
        data = truth.where(data.notnull())
    title = "rain drawn from the radar's fit" if is_control else TITLES[name]

    is_sea = truth.notnull().any("time")
    numbers = [squares(is_sea, side) for side in SIDES]
    masks = xr.concat([each == n for each in numbers for n in np.unique(each)], "region") & is_sea
    sides = [side for side, each in zip(SIDES, numbers, strict=True) for _ in np.unique(each)]
    masks = masks.assign_coords(side=("region", sides))[masks.any(is_sea.dims)]
    start = time.perf_counter()
    means = data.mstou.krige(fit, mean_over=masks, quantiles=[0.025, 0.975], progress=False)
    seconds = time.perf_counter() - start

    latitudes = [truth[dim] for dim in is_sea.dims if str(dim).startswith("lat")]
    areas = np.cos(np.radians(latitudes[0].astype(float))) if latitudes else 1.0
    weights = masks * areas / (masks * areas).sum(is_sea.dims)
    actual = truth.fillna(0).dot(weights)
    # A mean counts if its truth is known, and some of it was hidden.
    counts = ~(truth.isnull() & masks).any(is_sea.dims) & (data.isnull() & masks).any(is_sea.dims)
    low, high = means["quantiles"]
    rounding = 1e-9 * abs(actual)
    is_covered = (low - rounding <= actual) & (actual <= high + rounding)
    misses = means["estimate"] - actual
    errors = data.mstou.krige(fit, progress=False)["error"]
    if_independent = np.sqrt((errors**2).dot(weights**2))

    for side in SIDES:
        counted = counts & (masks["side"] == side)
        of_independent = (abs(misses) <= 1.96 * if_independent).where(counted).mean()
        squared = (misses**2).where(counted).mean() / (means["error"] ** 2).where(counted).mean()
        cells = {
            "means": f"{int(counted.sum()):,}",
            "95% intervals cover": f"{float(is_covered.where(counted).mean()):.1%}",
            "its standard error": f"{standard_error(is_covered, counted):.1%}",
            "RMSE over stated error": f"{float(squared) ** 0.5:.2f}",
            "cover if cells were independent": f"{float(of_independent):.0%}",
            "seconds": digits(seconds),
        }
        yield f"{title}, {side} by {side} cells", cells


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.XmstouWarning)
    for key in sys.argv[1:] or FIELDS:
        publish("regions", "regions", dict(measure(*FIELDS[key])))
