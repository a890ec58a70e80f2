"""The cost of a covariance in bulk, cold and warm, beside NumPy's exponential."""

import time

import numpy as np
import scipy

import xmstou as xm
from tests import cases
from xmstou.model import covariance_of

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
    reference = min(seconds(np.exp, -lags[0]) for _ in range(5)) / COUNT
    print(f"| {name} | {cold:.2g} | {warm * 1e6:.2g} | {warm / reference:.0f} |", flush=True)


if __name__ == "__main__":
    lags = np.random.default_rng(0).uniform(0, 20, (3, COUNT))
    cases.model(2, 9).covariance(*lags[:2])  # compiles
    print("| model | first call, s | µs a lag | over np.exp |")
    for name, model in MODELS.items():
        report(name, model.covariance, *lags[:2])
    report("footprint, whole steps", SMOOTH.covariance, *lags[:2].round())
    report("footprint, any lag, by spline", covariance_of(SMOOTH), lags, True)
    report("footprint, any lag", SMOOTH.covariance, *lags[:2])
    report("footprint, 1000 lags, exact", SMOOTH.covariance, *lags[:2, :1000])
    kinked = cases.model(2, ambit=xm.Ambit(lambda age: np.minimum(1 + age, 5)))
    report("kinked function ambit, 5000 lags", kinked.covariance, *lags[:2, :5000])
