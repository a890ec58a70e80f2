"""Coverage of intervals, size of tests and verdicts. Usage: coverage [fields [replicates]]."""

import sys
import time

import numpy as np

import xmstou as xm
from tests import cases
from tests.benchmarks.monte_carlo import repeat


def one_field(seed, alpha, replicates):
    fit = cases.grid(201, 201).mstou.simulate(cases.study_model(alpha), seed=seed).mstou.fit()
    options = {"seed": seed, "replicates": replicates, "progress": False}
    found = {"rejected at 5%": fit.goodness_of_fit(**options)["pvalue"] <= 0.05}
    for method in ("bootstrap", "asymptotic"):
        intervals = fit.conf_int(method=method, **options)
        for name, truth in {"alpha": alpha, "beta": 1, "c": 1}.items():
            found[f"{method} {name}"] = (
                intervals["lower"][name] <= truth <= intervals["upper"][name]
            )
    verdict = fit.memory(**options)
    return found | {name: verdict == name for name in ("long", "short", "undecided")}


def is_fixed(seed):
    model = cases.model(rate=xm.FixedRate(1.0))
    return {
        "fixed": np.isinf(
            cases.grid(201, 201).mstou.simulate(model, seed=seed).mstou.fit().params["alpha"]
        )
    }


if __name__ == "__main__":
    fields, replicates = (int([*sys.argv[i:], usual][0]) for i, usual in ((1, 150), (2, 39)))
    fit = cases.grid(201, 201).mstou.simulate(cases.study_model(3.0), seed=1).mstou.fit()
    start = time.perf_counter()
    fit.conf_int(progress=False)
    print(f"default conf_int: {time.perf_counter() - start:.1f} s")
    print(f"STOU fields reported as such: {repeat(is_fixed, 200)['fixed'].mean():.0%}", flush=True)
    for alpha in (2.5, 5.0):
        shares = repeat(one_field, fields, alpha, replicates).mean()
        print(
            f"alpha = {alpha}:",
            ", ".join(f"{name} {share:.1%}" for name, share in shares.items()),
            flush=True,
        )
