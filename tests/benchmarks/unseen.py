"""`check` of automatic fits, on files that the library was not developed on.

Usage: unseen folder. The folder holds the files of the repository Ouranosinc/xclim-testdata.
A file that leads to a change in the library must leave this list.
"""

import sys
import warnings
from pathlib import Path

import xarray as xr

import xmstou as xm
from tests.benchmarks.tables import publish

FILES = [
    ("NRCAN_SECan_1981-2010.nc", "tg_mean"),
    ("indicators.nc", "totalpr"),
    ("pr_day_HadGEM2-CC_*.nc", "pr"),
    ("GFWED_sample_2017.nc", "rh"),
    ("GFWED_sample_2017.nc", "sfcwind"),
]


def row(folder, pattern, variable):
    with xr.open_dataset(next(folder.rglob(pattern)), decode_timedelta=False) as dataset:
        data = dataset[variable].load()
    fit = data.mstou.fit(auto=True, progress=False)
    report = data.mstou.check(fit, seed=1, progress=False)
    failed = report.where(~report["passed"], drop=True)["observed"].to_series()
    return {
        "shape": " x ".join(map(str, data.shape)),
        "rows passed": f"{int(report['passed'].sum())} of {report.sizes['statistic']}",
        "failed, with the gap": ", ".join(f"{name} {gap:.1f}" for name, gap in failed.items()),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.XmstouWarning)
    for pattern, variable in FILES:
        cells = row(Path(sys.argv[1]), pattern, variable)
        publish("unseen", "file, variable", {f"`{pattern}`, `{variable}`": cells})
