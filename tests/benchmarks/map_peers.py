"""Maps by gstat and GPBoost, on the same points as ours."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

HAS_R = shutil.which("Rscript") is not None
HAS_GPBOOST = importlib.util.find_spec("gpboost") is not None
MOST_FOR_EXACT = 5000  # points; GPBoost needs Vecchia's approximation beyond
GSTAT = """
suppressMessages({library(gstat); library(sp)})
arguments <- commandArgs(TRUE)
points <- function(name) {
  table <- read.csv(file.path(arguments[1], name))
  coordinates(table) <- ~ x + y
  table
}
data <- points("data.csv")
formula <- as.formula(paste("value ~", arguments[2]))
model <- fit.variogram(variogram(formula, data), vgm(c("Exp", "Sph", "Mat")), fit.kappa = TRUE)
if (file.exists(file.path(arguments[1], "truth.csv"))) {
  truth <- points("truth.csv")
  errors <- krige(formula, data, truth, model, debug.level = 0)$var1.pred - truth$value
} else {
  errors <- krige.cv(formula, data, model, verbose = FALSE)$residual
}
cat(sqrt(mean(errors^2)))
"""


def gstat(data, truth=None, drift="1"):
    """The RMSE at the points of `truth`, or else of leaving each datum out."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data.to_dataframe("value").to_csv(folder / "data.csv")
        if truth is not None:
            truth.to_dataframe("value").to_csv(folder / "truth.csv")
        (folder / "map.R").write_text(GSTAT)
        command = ["Rscript", folder / "map.R", name, drift]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return float(output.split()[-1])


def gpboost(data, targets, drifts=None, drifts_at_targets=None):
    """The estimates at the targets under a Matérn covariance, and the seconds of its fit."""
    from gpboost import GPModel

    def positions(points):
        return np.column_stack([points["x"], points["y"]])

    def design(columns):
        return None if columns is None else np.column_stack([np.ones(len(columns)), columns])

    peer = GPModel(
        gp_coords=positions(data),
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia" if data.size > MOST_FOR_EXACT else "none",
    )
    start = time.perf_counter()
    peer.fit(y=data.values, X=design(drifts))
    seconds = time.perf_counter() - start
    predicted = peer.predict(gp_coords_pred=positions(targets), X_pred=design(drifts_at_targets))
    return predicted["mu"], seconds
