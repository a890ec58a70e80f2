"""Whether automatic fits have the weather of a network of stations, in each season.

It needs XMSTOU_TEST_DATA. Usage: networks [noaa | safran | seasons | outages]... [folder]

A longer word picks one case, as do noaa-tmax, seasons-ahccd and outages-safran. The folder holds
further long records of rain, from the repository Ouranosinc/xclim-testdata.
"""

import functools
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from tests import cases
from tests.benchmarks.tables import publish
from tests.benchmarks.teleconnections import automatic_fit, worst_factor

MEMBERS = 6
HARMONICS = 3
NEIGHBOURS = 8
SEASONS = ("DJF", "MAM", "JJA", "SON")
VARIABLES = {"NOAA": ("rain", "tmax", "tmin"), "SAFRAN": ("rain", "wind", "tmax")}
FURTHER_RAIN = {"NRCAN": ("nrcan_1950-2013.nc", "pr")}


def noaa(variable):
    """Every third of the stations at which all variables are 99% complete."""
    records = {name: cases.real("noaa_daily_1990-1993", name) for name in VARIABLES["NOAA"]}
    completeness = np.min([data.notnull().mean("time") for data in records.values()], axis=0)
    return records[variable].isel(station=np.flatnonzero(completeness >= 0.99)[::3])


def record(network, variable, folder=None):
    """The values on time and the stations."""
    if network == "NOAA":
        return noaa(variable)
    if network == "SAFRAN":
        return cases.real("safran_daily", variable)
    if network == "AHCCD":
        return cases.real("ahccd_1950-2013", "pr").transpose("time", ...)
    file, name = FURTHER_RAIN[network]
    return xr.load_dataset(next(folder.rglob(file)))[name].transpose("time", ...)


@functools.cache
def emulated(network, variable, folder=None):
    """The data, members with the data's gaps, and the cells that describe the fit."""
    data = record(network, variable, folder)
    fit, cells = automatic_fit(data)
    members = data.mstou.simulate(fit, members=MEMBERS, seed=1, progress=False)
    return data, members.where(data.notnull()), cells


def yearly_cycle(data):
    """Each station's mean and harmonics of the year, by least squares."""
    phases = 2 * np.pi * np.outer(data["time"].dt.dayofyear / 365.25, range(1, HARMONICS + 1))
    columns = np.column_stack([np.ones(len(phases)), np.cos(phases), np.sin(phases)])
    cycles = []
    for series in data.values.T:
        is_known = np.isfinite(series)
        weights, *_ = np.linalg.lstsq(columns[is_known], series[is_known])
        cycles.append(columns @ weights)
    return data.copy(data=np.column_stack(cycles))


def seasonal_correlations(data, variable):
    """The anomalies' correlations, on the seasons and the pairs of stations."""
    if variable == "rain":
        data = np.sqrt(data.clip(min=0))
    anomalies = (data - yearly_cycle(data)).to_pandas()
    seasons = data["time"].dt.season.values
    pairs = np.triu_indices(data.shape[1], 1)
    return np.array([anomalies[seasons == season].corr().values[pairs] for season in SEASONS])


def correlations(network, variables):
    rows, squares = {}, []
    for variable in variables:
        data, members, cells = emulated(network, variable)
        ours = np.mean([seasonal_correlations(member, variable) for member in members], axis=0)
        by_season = ((ours - seasonal_correlations(data, variable)) ** 2).mean(axis=1)
        rows[f"{network} {variable}"] = correlation_cells(by_season) | cells
        squares.append(by_season)
    if len(variables) == len(VARIABLES[network]):
        rows[f"{network}, pooled"] = correlation_cells(np.mean(squares, axis=0))
    return rows


def correlation_cells(squares):
    cells = {season: f"{error:.3f}" for season, error in zip(SEASONS, squares**0.5, strict=True)}
    return {"RMS error of the correlations": f"{squares.mean() ** 0.5:.3f}"} | cells


def seasonal_variances(rain, stations):
    """The variance between years of each season's areal mean, which gaps bias less than a sum."""
    means = rain.mean(stations).resample(time="QS-DEC").mean()
    # A record of whole years begins and ends with a part of a winter.
    whole = means.isel(time=slice(1, -1))
    return whole.groupby("time.season").var(ddof=1).sel(season=list(SEASONS))


def seasons(network, folder):
    arguments = (network, "rain", folder) if network in FURTHER_RAIN else (network, "rain")
    data, members, cells = emulated(*arguments)
    ours = seasonal_variances(members, data.dims[1]).mean("member")
    ratios = np.sqrt(ours / seasonal_variances(data, data.dims[1])).values
    return {
        "years": np.unique(data["time"].dt.year).size,
        "stations": data.shape[1],
        "worst factor on the deviation": f"{worst_factor(ratios):.2f}",
        **{season: f"{ratio:.2f}" for season, ratio in zip(SEASONS, ratios, strict=True)},
        **cells,
    }


def regression(given, is_out):
    """Regress the anomalies of each station that is out on those of the most alike others."""
    cycle = yearly_cycle(given)
    anomalies = (given - cycle).to_pandas()
    alike = anomalies.corr().values
    others = np.flatnonzero(~is_out)
    estimates = cycle.copy()
    for station in np.flatnonzero(is_out):
        neighbours = others[np.argsort(-alike[station, others])[:NEIGHBOURS]]
        columns, series = anomalies.values[:, neighbours], anomalies.values[:, station]
        is_known = np.isfinite(series) & np.isfinite(columns).all(axis=1)
        weights, *_ = np.linalg.lstsq(columns[is_known], series[is_known])
        estimates[:, station] += np.nan_to_num(columns) @ weights
    return estimates


def outages(network):
    """Hide the middle year of Tmax at every third station, fit the rest, and fill the gaps."""
    data = record(network, "tmax")
    years = data["time"].dt.year
    is_out = np.arange(data.shape[1]) % 3 == 0
    is_hidden = (years == years.values[years.size // 2]) & xr.DataArray(is_out, dims="station")
    given, truth = data.where(~is_hidden), data.where(is_hidden)
    fit, cells = automatic_fit(given)
    kriged = given.mstou.krige(fit, quantiles=[0.025, 0.975], progress=False)
    ours = ((kriged["estimate"] - truth) ** 2).mean() ** 0.5
    theirs = ((regression(given, is_out) - truth) ** 2).mean() ** 0.5
    lower, upper = kriged["quantiles"].transpose("quantile", ...)
    is_covered = ((lower <= truth) & (truth <= upper)).where(truth.notnull())
    return {
        "RMSE": f"{ours:.3f}",
        "over the regression's": f"{ours / theirs:.2f}",
        "95% intervals cover": f"{is_covered.mean():.1%}",
        **cells,
    }


def main(arguments):
    folder = next((Path(word) for word in arguments if Path(word).is_dir()), None)
    words = {word.lower() for word in arguments if not Path(word).is_dir()}
    groups = {
        **VARIABLES,
        "seasons": ("SAFRAN", "AHCCD", *(FURTHER_RAIN if folder else ())),
        "outages": tuple(VARIABLES),
    }
    picked, unknown = {}, set(words)
    for group, names in groups.items():
        for name in names:
            labels = {group.lower(), f"{group}-{name}".lower()}
            unknown -= labels
            if labels & words or not words:
                picked.setdefault(group, []).append(name)
    if unknown:
        sys.exit(f"There is no case {', '.join(sorted(unknown))}.\n\n{__doc__}")
    for group, names in picked.items():
        if group == "seasons":
            publish("seasons", "rain", {name: seasons(name, folder) for name in names})
        elif group == "outages":
            publish("outages", "Tmax", {name: outages(name) for name in names})
        else:
            publish("networks", "data", correlations(group, names))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
