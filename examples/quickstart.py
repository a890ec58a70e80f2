"""Measure, fit and simulate radar rainfall, or a variable of your own NetCDF file."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import PowerNorm

import xmstou as xm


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


def plain(text):
    """Keep matplotlib from reading a file's text as mathematics."""
    return str(text).replace("$", r"\$").replace("^2", "²")


def busiest_map(field):
    """The last two dimensions, where the others give them the most variance."""
    maps = field.values.reshape(-1, *field.shape[-2:])
    return np.nan_to_num(np.ma.masked_invalid(maps).var(axis=(1, 2)).filled(0)).argmax(), maps


def draw(observed, simulated, fit, path):
    figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
    fields = {"observed": observed, "simulated": simulated}
    maps = {
        title: frames[i] for title, (i, frames) in ((t, busiest_map(f)) for t, f in fields.items())
    }
    low, high = np.nanquantile(list(maps.values()), [0, 0.995])
    norm = PowerNorm(0.5 if observed.min() >= 0 else 1, low, high)
    rows, columns = observed.dims[-2:]
    for ax, (title, values) in zip(axes[0], maps.items(), strict=True):
        mesh = ax.pcolormesh(observed[columns], observed[rows], values, norm=norm, cmap="YlGnBu")
        for dim, set_label in ((columns, ax.set_xlabel), (rows, ax.set_ylabel)):
            unit = observed[dim].attrs.get("units")
            set_label(plain(f"{dim} [{unit}]" if unit else dim))
        ax.locator_params(axis="x", nbins=4)
        ax.set_title(f"{title}, at its most variable time")
    label = plain(f"{observed.name} [{observed.attrs.get('units', '')}]")
    figure.colorbar(mesh, ax=axes[0], label=label, extend="max")

    for (title, field), style in zip(fields.items(), ("ko", "C0-"), strict=True):
        in_time = field.mstou.temporal_variogram()
        for ax, variogram in zip(axes[1], (in_time, field.mstou.spatial_variogram()), strict=True):
            lag = variogram["lag"]
            ax.plot(lag, variogram.mean(variogram.dims[:-1]), style, markersize=4, label=title)
            ax.set_xlabel(plain(f"{lag.attrs['long_name']} [{lag.attrs.get('units', 'as given')}]"))
            ax.set_ylabel(plain(f"semivariance [{variogram.attrs.get('units', 'as given')}]"))
    axes[1, 0].set_xscale("log")
    axes[1, 0].xaxis.set_minor_formatter(plt.NullFormatter())
    for ax in axes[1]:
        ax.set_ylim(bottom=0)
        ax.legend(title=f"misfit of the model: {fit.misfit:.0%}")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="a NetCDF file; by default, radar rainfall")
    parser.add_argument("variable", nargs="?")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    arguments = parser.parse_args()
    observed = open_variable(arguments.path, arguments.variable)

    fit = observed.mstou.fit()
    print(fit.summary())

    arguments.output.mkdir(parents=True, exist_ok=True)
    field_path, picture_path = (
        arguments.output / "simulated.nc",
        arguments.output / "quickstart.png",
    )
    tiles = observed.chunk({observed.dims[0]: 256})
    tiles.mstou.simulate(fit.model, seed=1, dtype="float32").to_netcdf(field_path)
    draw(
        observed,
        xr.load_dataarray(field_path, decode_times=False).assign_coords(observed.coords),
        fit,
        picture_path,
    )
    print(f"Wrote {field_path} and {picture_path}")


if __name__ == "__main__":
    main()
