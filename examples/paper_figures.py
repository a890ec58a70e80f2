"""Draw the illustrations of Nguyen and Veraart's paper. Usage: paper_figures.py [folder]."""

import dataclasses
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import xmstou as xm

BASIS = xm.CompoundPoisson(intensity=0.2, jumps=scipy.stats.gamma(3))
MODEL = xm.MSTOU(1, xm.GammaRate(alpha=3, beta=1), xm.Cone(c=1), BASIS)


def square(length, step):
    points = np.linspace(0, length, round(length / step) + 1)
    return xm.grid(time=points, x=points)


def panels(count, height=3.6):
    return plt.subplots(1, count, figsize=(4.4 * count, height), layout="constrained")


def heat_map(field, ax, title, **options):
    field.plot(ax=ax, x="x", y="time", cbar_kwargs={"label": "Y"}, **options)
    ax.set_title(title)


def correlations():
    """Three rate laws with the same mean rate."""
    figure, ax = panels(1)
    lags = np.linspace(0, 15, 300)
    laws = {
        "fixed rate 1": xm.FixedRate(1),
        "Gamma(5, 5)": xm.GammaRate(5, 5),
        "Gamma(3, 3)": xm.GammaRate(3, 3),
    }
    for label, rate in laws.items():
        ax.plot(lags, dataclasses.replace(MODEL, rate=rate).correlation(0, lags), label=label)
    ax.set(xlabel="time lag", ylabel="correlation")
    ax.legend()
    return figure


def shot_noise():
    """The paper's padded box of jumps, and the field that they make."""
    figure, (left, right) = panels(2)
    grid = square(100, 0.5)
    jumps = grid.mstou.catalogue(MODEL, seed=1, padding=40)
    left.scatter(jumps["x"], jumps["time"], s=jumps["amplitude"] / 3, c="k", linewidths=0)
    left.add_patch(plt.Rectangle((0, 0), 100, 100, fill=False, color="C3"))
    left.set(xlabel="x", ylabel="time", title=f"{jumps.sizes['jump']} jumps, and the grid")
    heat_map(grid.mstou.simulate(MODEL, catalogue=jumps), right, "shot-noise field", vmax=8)
    return figure


def beside_stou():
    """The same jumps, with random rates and with their mean."""
    figure, (left, right) = panels(2)
    grid = square(25, 0.1)
    jumps = grid.mstou.catalogue(MODEL, seed=1, padding=40)
    stou = dataclasses.replace(MODEL, rate=xm.FixedRate(3))
    for ax, title, model, given in (
        (left, "MSTOU, Gamma(3, 1) rates", MODEL, jumps),
        (right, "STOU, rate 3", stou, jumps.assign(rate=3.0)),
    ):
        heat_map(grid.mstou.simulate(model, catalogue=given), ax, title, vmin=0, vmax=6)
    return figure


def series():
    """One time series and one transect, and their autocorrelations against theory."""
    figure, axes = plt.subplots(2, 2, figsize=(8.8, 6), layout="constrained")
    grid, steps = square(100, 0.5), np.arange(31)
    field = grid.mstou.simulate(MODEL, seed=1)
    for (left, right), dim, other in zip(axes, ("time", "x"), ("x", "time"), strict=True):
        line = field.sel({other: 100})
        line.plot(ax=left, color="k", linewidth=0.8)
        left.set(ylabel="Y", title=f"at {other} = 100")
        for data, style, label in ((line, "k.", "this series"), (field, "C0-", "whole field")):
            correlations = data.mstou.autocorrelation(along=dim, steps=steps)
            right.plot(correlations["lag"], correlations, style, label=label)
        right.plot(steps / 2, MODEL.correlation(0, steps / 2), "C3--", label="theory")
        right.set(xlabel=f"lag in {dim}", ylabel="autocorrelation")
        right.legend()
    return figure


def gaussian():
    """Forty small jumps in a unit volume, beside the library's Gaussian basis."""
    figure, axes = panels(3)
    bases = {
        "40 normal jumps per unit": xm.CompoundPoisson(40, scipy.stats.norm(0, (3 / 40) ** 0.5)),
        "GaussianBasis(0, 3)": xm.GaussianBasis(0, 3),
    }
    for ax, (title, basis) in zip(axes, bases.items(), strict=False):
        model = dataclasses.replace(MODEL, basis=basis)
        heat_map(
            square(1, 0.01).mstou.simulate(model, seed=1),
            ax,
            title,
            vmin=-2.5,
            vmax=2.5,
            cmap="RdBu_r",
        )
        values = xm.grid(time=[0], x=[0]).mstou.simulate(model, seed=1, members=2000)
        axes[2].hist(values.values.ravel(), 30, density=True, histtype="step", label=title)
    y = np.linspace(-3.5, 3.5, 200)
    axes[2].plot(y, scipy.stats.norm(0, model.variance**0.5).pdf(y), "k--", label="normal law")
    axes[2].set(xlabel="Y", ylabel="density", ylim=(0, 0.7))
    axes[2].legend(fontsize="small")
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
    folder.mkdir(parents=True, exist_ok=True)
    for draw in (correlations, shot_noise, beside_stou, series, gaussian):
        draw().savefig(path := folder / f"paper_{draw.__name__}.png", dpi=90)
        print(f"Wrote {path}")
