"""Maps from scattered points, with automatic fits and default arguments.

It needs XMSTOU_TEST_DATA. Usage: maps [kaust | walker | meuse | jura | radar | size | gpboost]...
"""

import os
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xmstou as xm
from tests import cases
from tests.benchmarks.monte_carlo import show


def dataset(name):
    return xr.load_dataset(Path(os.environ["XMSTOU_TEST_DATA"]) / f"{name}.nc")


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def on_test_points(data, truth, **covariates):
    """The errors at other points, whether 95% intervals cover, and the seconds of the fit."""
    fit, seconds = timed(data.mstou.fit, auto=True, progress=False, **covariates)
    kriged = data.mstou.krige(
        fit, onto=truth, quantiles=[0.025, 0.975], progress=False, **covariates
    )
    lower, upper = kriged["quantiles"]
    return kriged["estimate"] - truth, float(((lower <= truth) & (truth <= upper)).mean()), seconds


def root_mean_square(errors):
    return float(np.sqrt(np.mean(errors**2)))


def split(name, variable):
    points = dataset(name)
    return points[variable][points["train"].values], points[variable][~points["train"].values]


def kaust():
    for kind in ("noisy", "smooth"):
        errors, coverage, seconds = on_test_points(*split(f"kaust2021_{kind}", "z"))
        yield f"KAUST, {kind}", root_mean_square(errors), coverage, seconds


def walker():
    lake = dataset("walker")
    samples = lake["sample"].rename(sample_x="x", sample_y="y")
    errors, coverage, seconds = on_test_points(samples, lake["exhaustive"])
    yield "Walker Lake", root_mean_square(errors), coverage, seconds


def meuse():
    zinc = dataset("meuse")["log_zinc"].drop_vars("elev")
    fit, seconds = timed(zinc.mstou.fit, auto=True)
    scores = zinc.mstou.cross_validate(fit)
    yield "Meuse", float(scores["rmse"]), float(scores["coverage"]), seconds


def jura():
    metals = dataset("jura")
    covariates = {name: metals[name] for name in ("Ni", "Zn")}
    errors, coverage, seconds = on_test_points(*split("jura", "Cd"), covariates=covariates)
    yield "Jura (MAE)", float(abs(errors).mean()), coverage, seconds


def radar():
    gauges = cases.real("openmrg_gauges_5min")
    rain = cases.real("openmrg_radar_5min").fillna(0)
    for step in ("5min", "1h"):
        at_gauges = gauges.resample(time=step).mean()
        for name, covariates in (
            ("alone", None),
            ("and radar", {"radar": rain.resample(time=step).mean()}),
        ):
            fit, seconds = timed(at_gauges.mstou.fit, auto=True, covariates=covariates)
            scores = at_gauges.mstou.cross_validate(fit, covariates=covariates)
            yield (
                f"gauges {name}, {step}",
                float(scores["rmse"]),
                float(scores["coverage"]),
                seconds,
            )


def size():
    """The seconds of a fit and of a map with as many cells, and the peak of memory."""
    model = cases.gaussian_model(2, c=0.02, nugget=0.1)
    for side in (316, 1000):
        grid = xm.grid(time=[0.0], x=np.linspace(0, 1, side), y=np.linspace(0, 1, side))
        field = xm.grid(time=[0.0], x=np.linspace(0, 1, 3000), y=np.linspace(0, 1, 3000))
        field = field.mstou.simulate(model, seed=1, progress=False).squeeze(drop=True)
        cells = np.random.default_rng(0).choice(field.size, side**2, replace=False)
        x, y = (xr.DataArray(each, dims="station") for each in np.divmod(cells, 3000))
        points = field.isel(x=x, y=y)
        fit, fitting = timed(points.mstou.fit, auto=True, progress=False)
        _, kriging = timed(points.mstou.krige, fit, onto=grid.squeeze(drop=True), progress=False)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        yield (
            f"{side**2:,} points: fit {fitting:.1f} s, {peak:.1f} GB",
            np.nan,
            np.nan,
            fitting + kriging,
        )


def gpboost():
    import gpboost

    data, truth = split("kaust2021_noisy", "z")
    errors, coverage, seconds = on_test_points(data, truth)
    yield "KAUST, noisy: xmstou", root_mean_square(errors), coverage, seconds
    peer = gpboost.GPModel(
        gp_coords=np.column_stack([data["x"], data["y"]]),
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
    )
    _, seconds = timed(peer.fit, y=data.values)
    predicted = peer.predict(gp_coords_pred=np.column_stack([truth["x"], truth["y"]]))
    yield "KAUST, noisy: GPBoost", root_mean_square(predicted["mu"] - truth), np.nan, seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.XmstouWarning)
    dataset("meuse")["log_zinc"].mstou.fit(auto=True)  # loads the kernels
    names = sys.argv[1:] or ["kaust", "walker", "meuse", "jura", "radar"]
    rows = [row for name in names for row in globals()[name]()]
    show(pd.DataFrame(rows, columns=["task", "RMSE", "coverage", "seconds"]).round(4))
