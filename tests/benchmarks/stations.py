"""Fits at the PM10 stations, and the cost of a large network.

The fits need XMSTOU_TEST_DATA. Usage: stations [coverage [fields] | large].
"""

import resource
import sys

import numpy as np

from tests import cases
from tests.benchmarks.monte_carlo import SEED, each, show
from tests.benchmarks.scale import seconds


def coverage(case, count):
    """Gaussian fields with the stations' gaps. Their range is about a third of the network."""
    k, part = case
    data = cases.real("de_pm10_2005")
    truth = {"alpha": 3 + k, "beta": 2 * (k + 1), "c": 1e5}
    model = cases.gaussian_model(2, 2**16, **truth, time_unit="D")
    for seed in range(SEED + part, SEED + count, 2):
        field = data.mstou.simulate(model, seed=seed, progress=False).where(data.notnull())
        fit = field.mstou.fit(time_unit="D", progress=False)
        ends = fit.conf_int(method="asymptotic")
        covered = {n: ends["lower"][n] <= v <= ends["upper"][n] for n, v in truth.items()}
        below = {f"{n} below": fit.params[n] < v for n, v in truth.items()}
        yield {"k": k} | covered | below


def large():
    template = cases.stations(1000, 10_000)
    data = template.copy(data=np.random.default_rng(1).standard_normal(template.shape))
    data[:50, :50].mstou.spacetime_variogram()
    for name in ("temporal_variogram", "spatial_variogram", "spacetime_variogram"):
        variogram, took = seconds(getattr(data.mstou, name))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(f"{name} {dict(variogram.sizes)}: {took:.1f} s, peak {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["large"]:
        large()
    else:
        cells = [(k, part) for k in (0.5, 1.0, 3.0) for part in (0, 1)]
        rows = each(coverage, cells, int([*sys.argv[2:], 200][0]))
        show((100 * rows.groupby("k").mean()).round(1))
