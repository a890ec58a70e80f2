"""Fit and simulate radar rainfall, or a gridded variable of your own NetCDF file."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import PowerNorm

import xmstou as xm

FRAMES, APART = 4, 3  # the maps in a row, and the steps between them


def open_variable(path, name):
    if path is None:
        return xm.tutorial.open_dataset("radolan_rain")["rain"]
    try:
        dataset = xr.open_dataset(path)
    except ValueError:  # xarray cannot decode "months since", but xmstou reads it as it is
        dataset = xr.open_dataset(path, decode_times=False)
    if name not in dataset:
        raise SystemExit(f"Name one of the file's variables: {list(dataset.data_vars)}")
    return dataset[name].load()


def busy_spell(field):
    """Maps of the last two dimensions, around the one whose mean is at the 97th percentile."""
    maps = np.ma.masked_invalid(field.values.reshape(-1, *field.shape[-2:]))
    middle = maps.mean(axis=(1, 2)).filled(-np.inf).argsort()[int(0.97 * len(maps))]
    first = np.clip(middle - APART, 0, max(len(maps) - FRAMES * APART, 0))
    return maps[first::APART][:FRAMES]


def draw_maps(observed, simulated, path):
    spells = {"observed": busy_spell(observed), "simulated": busy_spell(simulated)}
    low, high = np.quantile(spells["observed"].compressed(), [0, 0.998])
    norm = PowerNorm(0.5 if low == 0 else 1, low, high)
    figure, axes = plt.subplots(2, FRAMES, figsize=(11, 4.5), layout="constrained")
    north, east = (observed[dim] for dim in observed.dims[-2:])
    for row, (title, maps) in zip(axes, spells.items(), strict=True):
        for i, (ax, values) in enumerate(zip(row, maps, strict=False)):
            mesh = ax.pcolormesh(east, north, values, norm=norm, cmap="YlGnBu")
            ax.set(xticks=[], yticks=[], facecolor="0.85", box_aspect=len(north) / len(east))
            axes[0, i].set_title(f"{i * APART} steps later" if i else "a busy spell")
        row[0].set_ylabel(title, fontsize="x-large")
    bar = figure.colorbar(mesh, ax=axes, extend="max", shrink=0.8)
    bar.set_label(f"{observed.name} [{observed.attrs.get('units', '')}]", parse_math=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="a NetCDF file; by default, radar rainfall")
    parser.add_argument("variable", nargs="?")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    observed, folder = open_variable(arguments.path, arguments.variable), arguments.output

    fit = observed.mstou.fit(auto=True)
    print(fit.summary())
    simulated = observed.mstou.simulate(fit, seed=1, dtype="float32")

    folder.mkdir(parents=True, exist_ok=True)
    simulated.to_netcdf(folder / "simulated.nc")
    fit.plot(replicates=0)
    plt.savefig(folder / "fit.png", dpi=100)
    if observed.ndim > 2:
        draw_maps(observed, simulated.where(observed.notnull()), folder / "quickstart.png")
    print(f"Wrote the field and its pictures to {folder}")


if __name__ == "__main__":
    main()
