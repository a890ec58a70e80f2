"""How often the 95% intervals of a sum cover. Usage: sum_intervals fields [bootstrapped fields]."""

import sys

import numpy as np

import xmstou as xm
from tests import cases
from tests.benchmarks.monte_carlo import SEED, each, show

TRUTH = {"rate": 0.7, "c": 1.5, "rate_2": 0.05, "c_2": 0.3}
FAST = cases.gaussian_model(2, rate=xm.FixedRate(TRUTH["rate"]), c=TRUTH["c"])
SLOW = cases.gaussian_model(2, rate=xm.FixedRate(TRUTH["rate_2"]), c=TRUTH["c_2"])


def rows(case, bootstrapped):
    kind, number = case
    data = cases.grid(400, 16, 16, step=1.0).mstou.simulate(FAST + SLOW, seed=SEED + number)
    if kind == "70% dry":
        data = np.maximum(data - 0.75, 0) ** 2
    fit = data.mstou.fit(components=2, rate="fixed", marginal="empirical")
    for method in ["asymptotic", "bootstrap"][: 1 + (number < bootstrapped)]:
        intervals = fit.conf_int(method=method, replicates=39, seed=number, progress=False)
        covered = {
            name: intervals.loc[name, "lower"] < value < intervals.loc[name, "upper"]
            for name, value in TRUTH.items()
        }
        yield {"fields": kind, "method": method, **covered}


if __name__ == "__main__":
    count, bootstrapped = (*map(int, sys.argv[1:]), 0)[:2]
    all_cases = [(kind, number) for number in range(count) for kind in ("Gaussian", "70% dry")]
    show(100 * each(rows, all_cases, bootstrapped).groupby(["fields", "method"]).mean().round(2))
