"""The error of finitely many waves: in the variogram, and in the scatter of a bootstrap."""

import numpy as np
import scipy

import xmstou as xm
from tests import cases, gaussian
from tests.benchmarks.monte_carlo import SEED, each, show
from tests.simulation.test_waves import implied_error
from xmstou.fitting.inference.bootstrap import with_waves_if_gaussian


def variogram_errors(count):
    for ndim in (1, 2, 3, 4):
        for k in (0.1, 0.5, 2, np.inf):
            rate = xm.GammaRate(ndim + 1 + k, max(k, 1)) if k < np.inf else xm.FixedRate(1.0)
            model = cases.model(ndim, rate=rate, basis=xm.GaussianBasis(0, 1, waves=count))
            yield {"waves": count, "percent": 100 * implied_error(model, SEED)}


def scatter(shape):
    template = cases.grid(*shape)
    model = cases.model(len(shape) - 1, len(shape) + 1, jumps=scipy.stats.norm())
    waves = with_waves_if_gaussian(model, 0, 0, template.size)
    kinds = {
        "exact": gaussian.fields(model.covariance, template, 150, SEED),
        "waves": template.mstou.simulate(waves, seed=SEED, members=150, dtype="f4", progress=False),
    }
    for kind, fields in kinds.items():
        for field in fields:
            yield {"shape": shape, "kind": kind, **field.mstou.fit().params[["alpha", "beta", "c"]]}


if __name__ == "__main__":
    show(
        each(variogram_errors, [2**10, 2**12, 2**14, 2**16])
        .groupby("waves")
        .agg(["min", "max"])
        .round(2)
    )
    deviations = (
        each(scatter, [(2000, 500), (201, 201), (400, 24, 24)]).groupby(["kind", "shape"]).std()
    )
    show((deviations.loc["waves"] / deviations.loc["exact"]).round(2))
