"""Does taking out a mean and a scale bias the memory? Usage: removal [fields].

Each Gaussian field is fitted as it is, then with a pattern, a trend and a yearly cycle added and
fitted, and then with those taken out by hand, which the fit cannot allow for.
"""

import sys

import numpy as np
import pandas as pd

from tests import cases, gaussian
from tests.benchmarks.monte_carlo import SEED, each, show

MONTHS = 240
TERMS = ["place", "trend", "year"]


def three_fits(case, count):
    k, part = case
    truth = {"alpha": 3 + k, "beta": 1.5 * (k + 1), "c": 1.0}
    model, random = cases.model(2, **truth), np.random.default_rng([SEED, int(10 * k), part])
    t = np.arange(MONTHS)
    dates = pd.Timestamp("2000-01-01") + t * pd.Timedelta(days=365.25 / 12)
    design = np.column_stack([t**0, t, np.cos(np.pi * t / 6), np.sin(np.pi * t / 6)])
    for field in gaussian.fields(
        model.covariance, cases.grid(MONTHS, 20, 20, step=1), count, random
    ):
        field = field.assign_coords(time=dates) / model.variance**0.5
        sizes = np.array([[3, 2 / MONTHS, 2, 2]]).T * random.normal(1, 0.3, (4, field[0].size))
        raw = field + (design @ sizes).reshape(field.shape)
        fitted = design @ np.linalg.lstsq(design, raw.values.reshape(MONTHS, -1))[0]
        fits = {
            "nothing added": field.mstou.fit(),
            "mean= and scale=": raw.mstou.fit(mean=TERMS, scale=["place"]),
            "taken out by hand": (raw - fitted.reshape(field.shape)).mstou.fit(),
        }
        for name, fit in fits.items():
            ends = fit.conf_int(method="asymptotic").loc["alpha"]
            yield {
                "k": k,
                "fit": name,
                "estimate": fit.params["alpha"] - 3,
                "below": 100 * (fit.params["alpha"] < truth["alpha"]),
                "covered": 100 * (ends["lower"] <= truth["alpha"] <= ends["upper"]),
            }


if __name__ == "__main__":
    cells = [(k, part) for k in (0.5, 1.0, 3.0) for part in (0, 1)]
    rows = each(three_fits, cells, int([*sys.argv[1:], 100][0]) // 2)
    summaries = {"estimate": "median", "below": "mean", "covered": "mean"}
    show(rows.groupby(["k", "fit"], sort=False).agg(summaries).round(2))
