"""Maps from scattered points, with automatic fits and default arguments.

It needs XMSTOU_TEST_DATA. Usage: maps [kaust | walker | meuse | jura | radar | swaths | size]...
gstat and GPBoost run beside us where they are installed.
"""

import itertools
import os
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xmstou as xm
from tests import cases
from tests.benchmarks import map_peers
from tests.benchmarks.tables import digits, publish


def dataset(name):
    return xr.load_dataset(Path(os.environ["XMSTOU_TEST_DATA"]) / f"{name}.nc")


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def on_test_points(data, truth, use_median=False, **covariates):
    """The errors at other points, whether 95% intervals cover, and the seconds of the fit."""
    fit, seconds = timed(data.mstou.fit, auto=True, progress=False, **covariates)
    kriged = data.mstou.krige(
        fit, onto=truth, quantiles=[0.025, 0.5, 0.975], progress=False, **covariates
    )
    lower, median, upper = kriged["quantiles"]
    errors = (median if use_median else kriged["estimate"]) - truth
    return errors, float(((lower <= truth) & (truth <= upper)).mean()), seconds


def root_mean_square(errors):
    return float(np.sqrt(np.mean(errors**2)))


def split(name, variable):
    points = dataset(name)
    return points[variable][points["train"].values], points[variable][~points["train"].values]


def report(task, score, coverage, peer=None, their_score=None):
    cells = {"RMSE": digits(float(score), 4), "95% intervals cover": f"{float(coverage):.0%}"}
    if their_score is not None:
        cells["beside it"] = f"{peer}, {digits(float(their_score), 4)}"
    publish("maps", "task", {task: cells})


def kaust():
    for kind in ("noisy", "smooth"):
        data, truth = split(f"kaust2021_{kind}", "z")
        errors, coverage, seconds = on_test_points(data, truth)
        rows = {f"KAUST, {kind}": {"fit, s": digits(seconds)}}
        theirs = None
        if map_peers.HAS_GPBOOST:
            predicted, their_seconds = map_peers.gpboost(data, truth)
            theirs = root_mean_square(predicted - truth)
            rows[f"KAUST, {kind}"]["GPBoost's fit, s"] = digits(their_seconds)
        report(f"KAUST 2021, {kind}", root_mean_square(errors), coverage, "GPBoost", theirs)
        publish("map_speed", "points", rows)


def walker():
    lake = dataset("walker")
    samples = lake["sample"].rename(sample_x="x", sample_y="y")
    errors, coverage, _ = on_test_points(samples, lake["exhaustive"])
    theirs = map_peers.gstat(samples, lake["exhaustive"]) if map_peers.HAS_R else None
    report("Walker Lake", root_mean_square(errors), coverage, "gstat's ordinary kriging", theirs)


def meuse():
    zinc = dataset("meuse")["log_zinc"].drop_vars("elev")
    scores = zinc.mstou.cross_validate(zinc.mstou.fit(auto=True))
    theirs = map_peers.gstat(zinc, drift="sqrt_dist") if map_peers.HAS_R else None
    task = "Meuse log zinc, with the distance to the river"
    report(task, scores["rmse"], scores["coverage"], "gstat's external drift", theirs)


def jura():
    metals = dataset("jura")
    covariates = {name: metals[name] for name in ("Ni", "Zn")}
    data, truth = split("jura", "Cd")
    errors, coverage, _ = on_test_points(data, truth, use_median=True, covariates=covariates)
    theirs = None
    if map_peers.HAS_GPBOOST:
        drifts = np.log(metals[["Ni", "Zn"]].to_array().values.T)
        is_given = metals["train"].values
        logs, _ = map_peers.gpboost(np.log(data), truth, drifts[is_given], drifts[~is_given])
        theirs = abs(np.exp(logs) - truth).mean()
    task = "Jura cadmium with nickel and zinc, as the median's mean absolute error"
    report(task, abs(errors).mean(), coverage, "GPBoost on logarithms", theirs)


def radar():
    gauges = cases.real("openmrg_gauges_5min")
    rain = cases.real("openmrg_radar_5min").fillna(0)
    for step, pace in (("5min", "at 5 minutes"), ("1h", "by the hour")):
        at_gauges = gauges.resample(time=step).mean()
        for task, covariates in (
            (f"OpenMRG gauges {pace}, alone", None),
            (f"OpenMRG gauges {pace}, with the radar", {"radar": rain.resample(time=step).mean()}),
        ):
            fit = at_gauges.mstou.fit(auto=True, covariates=covariates, progress=False)
            scores = at_gauges.mstou.cross_validate(fit, covariates=covariates, progress=False)
            report(task, scores["rmse"], scores["coverage"])


def swaths(variables="uv", ranks=slice(4)):
    """Predict the eastern half of the largest swaths from the western half and a coarse product."""
    satellite = dataset("medwind_quikscat")
    analysis = dataset("medwind_ecmwf")
    times, counts = np.unique(satellite["time"], return_counts=True)
    for name, hour in itertools.product(variables, times[np.argsort(-counts)][ranks]):
        swath = satellite[name][satellite["time"].values == hour].drop_vars("time")
        product = analysis[name].sel(time=hour, drop=True)
        differences = swath - product.interp(lon=swath["lon"], lat=swath["lat"])
        is_west = (swath["lon"] < swath["lon"].median()).values
        covariates = {"ecmwf": product}
        errors, coverage, _ = on_test_points(swath[is_west], swath[~is_west], covariates=covariates)
        by_hand, _, _ = on_test_points(differences[is_west], differences[~is_west])
        cells = {
            "merged": digits(root_mean_square(errors), 3),
            "95% intervals cover": f"{coverage:.0%}",
            "kriged differences": digits(root_mean_square(by_hand), 3),
            "ECMWF alone": digits(root_mean_square(differences[~is_west]), 3),
        }
        publish("swaths", "swath", {f"`{name}` at hour {hour:.0f}": cells})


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
        cells = {"fit, s": digits(fitting), "map, s": digits(kriging), "peak, GB": digits(peak)}
        publish("map_speed", "points", {f"{side**2:,}, simulated": cells})


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.XmstouWarning)
    dataset("meuse")["log_zinc"].mstou.fit(auto=True)  # loads the kernels
    for name in sys.argv[1:] or ["kaust", "walker", "meuse", "jura", "radar", "swaths"]:
        globals()[name]()
