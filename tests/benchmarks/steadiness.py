"""How much an automatic fit's members change when its record loses its last few frames.

It needs XMSTOU_TEST_DATA. Usage: steadiness [parts of names...].
"""

import sys
import warnings

import numpy as np
import pandas as pd

import xmstou as xm
from tests import cases
from tests.benchmarks.monte_carlo import SEED
from tests.benchmarks.tables import publish

MEMBERS = 40
RECORDS = {
    "COBE-SST2, thinned by 3 and 4": lambda: cases.real("cobe2_sst_natlantic_monthly")[:, ::3, ::4],
    "RADOLAN, thinned by 2": lambda: cases.real("radolan_rain")[:, ::2, ::2],
    "ERA5 temperature, thinned by 3": lambda: cases.real("era5_t2m_uk_hourly")[:, ::3, ::3],
    "Irish wind, 2000 days": lambda: cases.real("irish_wind")[:2000],
}


def deviations(data, dropped):
    """Those of the members of a fit without the last frames, drawn on the whole record."""
    fit = data[: len(data) - dropped].mstou.fit(auto=True, progress=False)
    members = data.mstou.simulate(fit, members=MEMBERS, seed=SEED, dtype="f4", progress=False)
    members = members.where(data.notnull())
    area_mean = members.mean(data.dims[1:])
    return {
        "the members' overall means": float(area_mean.mean("time").std()),
        "the area mean's changes": float(area_mean.diff("time").std()),
        "neighbours' differences": float(np.nanstd(np.diff(members, axis=-1))),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.XmstouWarning)
    for title, record in RECORDS.items():
        if any(part in title for part in sys.argv[1:] or [""]):
            table = pd.DataFrame([deviations(record(), dropped) for dropped in range(4)])
            ratios = (table.max() / table.min()).map("{:.2f}".format)
            publish("steadiness", "data", {title: ratios.to_dict()})
