"""The cost of a covariance in bulk, cold and warm."""

import time

import numpy as np
import scipy

import xmstou as xm
from tests import cases
from tests.benchmarks.tables import digits, publish

COUNT = 200_000
SMOOTH = cases.model(2, footprint=xm.Footprint(1.0, 1.0, {"time": 1, "x": 1, "y": 1}))
MODELS = {
    **{f"cone, {ndim}-D": cases.model(ndim) for ndim in (1, 2, 3, 4)},
    "CAR": xm.CAR(2, [3, 2], xm.Cone(1), xm.GaussianBasis(0, 1)),
    "lognormal rates": cases.model(2, rate=scipy.stats.lognorm(0.5)),
    "power ambit": cases.model(2, ambit=xm.PowerAmbit(1, 0.5)),
    "smooth function ambit": cases.model(2, ambit=xm.Ambit(lambda age: age / (1 + age) ** 0.5)),
}


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def report(name, function, *arguments):
    cold = seconds(function, *arguments)
    warm = min(seconds(function, *arguments) for _ in range(2)) / np.shape(arguments[0])[-1]
    cells = {"µs a lag, warm": digits(warm * 1e6), "first call, s": digits(cold)}
    publish("covariance", "model", {name: cells})


if __name__ == "__main__":
    lags = np.random.default_rng(0).uniform(0, 20, (3, COUNT))
    cases.model(2, 9).covariance(*lags[:2])  # compiles
    for name, model in MODELS.items():
        report(name, model.covariance, *lags[:2])
    report("a footprint, at whole steps of its grid", SMOOTH.covariance, *lags[:2].round())
    report("a footprint, at any lags", SMOOTH.covariance, *lags[:2])
    report("a footprint, at only 1000 lags", SMOOTH.covariance, *lags[:2, :1000])
