"""Repeat the simulation study of Nguyen and Veraart's paper. Usage: paper_study.py [folder]."""

import sys
import time
import warnings
from pathlib import Path

import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.stats

import xmstou as xm

DATA_SETS = 100
BOUNDS = {
    "alpha": (2, 35),
    "beta": (0, 35),
    "c": (0, 5),
    "basis_mean": (-2.5, 2.5),
    "basis_variance": (0, 15),
}
DOMAINS = {"full": {}, "reduced": {"x": slice(25, 75), "time": slice(50, 100)}}


def truth(alpha):
    return dict(zip(BOUNDS, (alpha, 1, 1, 0, 3), strict=True))


def estimates(alpha, seed):
    """Simulate one data set with the paper's padding, and fit it on both domains."""
    basis = xm.CompoundPoisson(intensity=0.2, jumps=scipy.stats.norm(0, 15**0.5))
    model = xm.MSTOU(1, xm.GammaRate(alpha, 1), xm.Cone(1), basis)
    grid = xm.grid(time=np.linspace(0, 100, 201), x=np.linspace(0, 100, 201))
    field = grid.mstou.simulate(model, catalogue=grid.mstou.catalogue(model, seed=seed, padding=40))
    warnings.simplefilter("ignore", xm.XmstouWarning)
    fits = {
        name: field.sel(part).mstou.fit(moments="raw", bounds=BOUNDS)
        for name, part in DOMAINS.items()
    }
    return [{"true alpha": alpha, "domain": name, **fit.params} for name, fit in fits.items()]


def box_plots(table):
    figure, axes = plt.subplots(2, 5, figsize=(12, 5.5), layout="constrained")
    for row, (alpha, rows) in zip(axes, table.groupby("true alpha", sort=False), strict=True):
        for ax, (name, value) in zip(row, truth(alpha).items(), strict=True):
            ax.boxplot(
                [rows[name][rows["domain"] == d] for d in DOMAINS], tick_labels=list(DOMAINS)
            )
            ax.axhline(value, color="C3")
            ax.set_title(name)
        row[0].set_ylabel(f"estimates for alpha = {alpha}")
    return figure


def qq_plots(table):
    figure, axes = plt.subplots(2, 5, figsize=(12, 5.5), layout="constrained")
    full = table[table["domain"] == "full"]
    for row, (alpha, rows) in zip(axes, full.groupby("true alpha", sort=False), strict=True):
        for ax, name in zip(row, BOUNDS, strict=True):
            straightness = scipy.stats.probplot(rows[name], plot=ax)[1][2]
            ax.set(title=f"{name}\nr = {straightness:.3f}", xlabel="normal quantile", ylabel="")
            ax.lines[0].set(markersize=3, color="k")
        row[0].set_ylabel(f"estimates for alpha = {alpha}")
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
    folder.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()
    tasks = [dask.delayed(estimates)(alpha, seed) for alpha in (5, 3) for seed in range(DATA_SETS)]
    table = pd.DataFrame(
        [row for rows in dask.compute(*tasks, scheduler="processes") for row in rows]
    )
    groups = table.groupby(["true alpha", "domain"], sort=False)
    print(groups.agg(["min", "median", "max"]).T.round(2))
    print("Estimates of alpha above 3:", groups["alpha"].agg(lambda a: (a > 3).sum()).to_dict())
    for draw in (box_plots, qq_plots):
        draw(table).savefig(folder / f"paper_{draw.__name__}.png", dpi=80)
    print(f"Wrote two pictures to {folder}, after {time.perf_counter() - start:.0f} s")
