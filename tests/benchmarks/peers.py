"""The speed of station variograms and of kriging, beside gstat and PyKrige where installed.

It needs XMSTOU_TEST_DATA. Usage: peers [gstat | pykrige]...
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from tests import cases
from tests.benchmarks.prediction import gap_cases
from tests.benchmarks.speed import best_time
from tests.benchmarks.tables import publish, timing

STATIONS_IN_R, TARGETS_IN_PYKRIGE = 5, 5000  # their cost is linear, and all would take minutes
DATA_IN_PYKRIGE = 2000
GSTAT = """
suppressMessages({library(gstat); library(sp); library(spacetime)})
arguments <- commandArgs(TRUE)
places <- SpatialPoints(read.csv(file.path(arguments[1], "places.csv")))
values <- as.matrix(read.csv(file.path(arguments[1], "values.csv")))
days <- as.Date("2005-01-01") + seq_len(nrow(values)) - 1
full <- STFDF(places, days, data.frame(pm10 = as.vector(t(values))))
edges <- scan(file.path(arguments[1], "edges.csv"), quiet = TRUE)
lags <- 0:as.integer(arguments[2])
pairs <- system.time(
  variogramST(pm10 ~ 1, full, tlags = lags, boundaries = edges, progress = FALSE))
model <- vgmST("metric", joint = vgm(100, "Exp", 4e5, 15), stAni = 1.2e5)
attr(model, "temporal unit") <- "days"
left_out <- seq_len(as.integer(arguments[3]))
kriging <- system.time(for (i in left_out) {
  krigeST(pm10 ~ 1, as(full[-i, ], "STSDF"), as(full[i, , drop = FALSE], "STSDF"), model,
          nmax = 50, stAni = 1.2e5 / 86400, computeVar = TRUE, progress = FALSE)
})
cat(pairs[["elapsed"]], kriging[["elapsed"]])
"""


def report(task, ours, theirs, peer):
    if theirs is None:
        print(f"{task}: {ours:.3f} s; the peer is not installed", flush=True)
    else:
        publish("peers", "work", {task: timing(ours, peer, theirs)})


def seconds_in_r(data, edges, last_step):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.DataFrame({"x": data["x"], "y": data["y"]}).to_csv(folder / "places.csv", index=False)
        pd.DataFrame(data.values).to_csv(folder / "values.csv", index=False, na_rep="NA")
        np.savetxt(folder / "edges.csv", edges)
        (folder / "time.R").write_text(GSTAT)
        command = ["Rscript", folder / "time.R", name, str(last_step), str(STATIONS_IN_R)]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    pairs, kriging = map(float, output.split()[-2:])
    return pairs, kriging * float(data.count() / data[:, :STATIONS_IN_R].count())


def gstat():
    data = cases.real("de_pm10_2005").transpose("time", ...)
    table = pd.read_csv(Path(__file__).parents[1] / "data/pm10_variogram_gstat.csv")
    steps, edges = np.unique(table["time_lag_days"]), np.unique(table["up_to_m"])
    theirs = seconds_in_r(data, edges, steps[-1]) if shutil.which("Rscript") else (None, None)
    ours = best_time(lambda: data.mstou.spacetime_variogram(steps=steps, bins=edges))
    report(
        "the space-time variogram of the PM10 stations", ours, theirs[0], "gstat's `variogramST`"
    )
    fit = data.mstou.fit(auto=True, progress=False)
    ours = best_time(lambda: data.mstou.cross_validate(fit, neighbours=50))
    report(
        "their cross-validation, with 50 neighbours",
        ours,
        theirs[1],
        "gstat's `krigeST`, extrapolated",
    )


def seconds_in_pykrige(data):
    """For all gaps, with a metric model in cells and frames. Its set-up is not counted."""
    from pykrige import ok3d

    observed = data.notnull().values
    # It forms the distances between all data, so it gets the first of them alone.
    known = np.argwhere(observed)[:DATA_IN_PYKRIGE].T.astype(float)
    gaps = np.argwhere(~observed)[:TARGETS_IN_PYKRIGE].T.astype(float)
    values = data.values[observed][:DATA_IN_PYKRIGE]
    model = {"variogram_model": "exponential", "variogram_parameters": [1.0, 30.0, 0.01]}
    # Its diagnostics solve a dense system for every datum, and kriging does not need them.
    with mock.patch.object(ok3d, "_find_statistics", return_value=np.ones((3, 3))):
        kriging = ok3d.OrdinaryKriging3D(*known, values, **model)

    def fill(count):
        kriging.execute("points", *gaps[:, :count], backend="loop", n_closest_points=32)

    seconds = best_time(lambda: fill(None)) - best_time(lambda: fill(1))
    return seconds * (~observed).sum() / gaps.shape[1]


def pykrige():
    for name, data, hidden in gap_cases():
        given = data.where(~hidden)
        fit, count = given.mstou.fit(auto=True, progress=False), int(given.isnull().sum())

        def fill(frames=None, given=given, fit=fit):
            return given[:frames].mstou.krige(fit, neighbours=32, progress=False)

        ours, tenth = best_time(fill), best_time(lambda: fill(len(given) // 10))  # noqa: B023
        theirs = seconds_in_pykrige(given) if importlib.util.find_spec("pykrige") else None
        report(f"{count:,} gaps in {name}", ours, theirs, "PyKrige's moving window, extrapolated")
        print(f"  {count / ours:,.0f} values a second; {ours / tenth:.1f} times a tenth of them")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for task in sys.argv[1:] or ["gstat", "pykrige"]:
        {"gstat": gstat, "pykrige": pykrige}[task]()
