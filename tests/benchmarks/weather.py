"""Whether a joint fit has the dependence between variables, and what cokriging gains.

It needs XMSTOU_TEST_DATA. Usage: weather [noaa | safran | jura]...
"""

import copy
import functools
import itertools
import sys
import time
import warnings

import numpy as np
import xarray as xr

from tests import cases
from tests.benchmarks import networks
from tests.benchmarks.networks import MEMBERS, SEASONS, VARIABLES
from tests.benchmarks.tables import publish

LAGS = (-1, 0, 1)


def weather(network):
    return xr.Dataset({name: networks.record(network, name) for name in VARIABLES[network]})


def anomalies(data):
    if data.name == "rain":
        data = np.sqrt(data.clip(min=0))
    return data - networks.yearly_cycle(data)


def between_variables(dataset):
    """The mean over the places of each pair's correlation, on (pair, lag, season)."""
    seasons = dataset["time"].dt.season
    return np.array(
        [
            [
                [
                    xr.corr(first.where(seasons == season), second.shift(time=lag), "time").mean()
                    for season in SEASONS
                ]
                for lag in LAGS
            ]
            for first, second in itertools.combinations(map(anomalies, dataset.values()), 2)
        ]
    )


def between_places(dataset):
    return np.array([networks.seasonal_correlations(dataset[name], name) for name in dataset])


def areal_quantile(rain, days):
    return float(rain.mean("station").rolling(time=days).sum().quantile(0.995))


def error_of(statistic, data, members):
    each = [statistic(members.isel(member=number)) for number in range(MEMBERS)]
    return np.mean(each, axis=0) - statistic(data)


def rms(errors):
    return f"{np.sqrt(np.mean(errors**2)):.3f}"


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def on_copy(function, fit):
    """Time a call with a copy of the fit that has kept nothing from an earlier call."""
    return timed(functools.partial(function, copy.deepcopy(fit)))


def cells_of(data, members):
    """The statistics of one ensemble, which has the data's gaps."""
    members = members.where(data.notnull())
    cells = {
        "error between variables": rms(error_of(between_variables, data, members)),
        "error between places": rms(error_of(between_places, data, members)),
    }
    wrong = (members["tmin"] > members["tmax"]).mean() if "tmin" in data else None
    cells["Tmin above Tmax"] = "" if wrong is None else f"{wrong:.1%}"
    for days in (1, 3):
        ratio = areal_quantile(members["rain"], days) / areal_quantile(data["rain"], days)
        cells[f"areal rain, {days} d"] = f"{ratio:.2f}"
    return cells


def generator(network):
    data = weather(network)
    options = {"members": MEMBERS, "progress": False}
    warm = data.isel(time=slice(800), station=slice(8))
    warm.mstou.simulate(warm.mstou.fit(auto=True, progress=False), **options)

    fits, to_fit_apart = timed(
        lambda: {name: data[name].mstou.fit(auto=True, progress=False) for name in data}
    )
    fit, to_fit = timed(lambda: data.mstou.fit(auto=True, progress=False))

    def draw_apart(fits):
        seeded = enumerate(fits.items())
        return xr.Dataset({v: data[v].mstou.simulate(f, seed=n, **options) for n, (v, f) in seeded})

    # The calls take turns, since a machine's speed drifts.
    ratios = []
    for _ in range(5):
        apart, to_draw_apart = on_copy(draw_apart, fits)
        together, to_draw = on_copy(lambda fit: data.mstou.simulate(fit, seed=1, **options), fit)
        ratios.append(to_draw / to_draw_apart)
    times = {
        "time to fit": f"{to_fit / to_fit_apart:.2f}",
        "time to simulate": f"{np.median(ratios):.2f}",
    }
    return {
        f"{network}, each alone": cells_of(data, apart) | dict.fromkeys(times, "1"),
        f"{network}, together": cells_of(data, together) | times,
    }


def jura():
    """Cadmium at 100 sites, from itself at 259 others and from nickel and zinc at all 359."""
    metals = xr.Dataset({name: cases.real("jura", name) for name in ("Cd", "Ni", "Zn")})
    is_training = cases.real("jura", "train")
    given = metals.assign(Cd=metals["Cd"].where(is_training))
    fit = given.mstou.fit(auto=True, progress=False)
    options = {"quantiles": [0.025, 0.975], "progress": False}
    kriged = {
        "cadmium alone": given["Cd"].mstou.krige(fit["Cd"], **options),
        "with nickel and zinc": given.mstou.krige(fit, **options)["Cd"],
    }
    truth = metals["Cd"][~is_training]
    rows = {}
    for name, result in kriged.items():
        lower, upper = result["quantiles"][:, ~is_training]
        rows[name] = {
            "mean absolute error": f"{abs(result['estimate'][~is_training] - truth).mean():.3f}",
            "95% intervals cover": f"{((lower <= truth) & (truth <= upper)).mean():.0%}",
        }
    return rows


def main(arguments):
    picked = {word.lower() for word in arguments} or {"noaa", "safran", "jura"}
    if unknown := picked - {"noaa", "safran", "jura"}:
        sys.exit(f"There is no case {', '.join(sorted(unknown))}.\n\n{__doc__}")
    for network in VARIABLES:
        if network.lower() in picked:
            publish("weather", "fit", generator(network))
    if "jura" in picked:
        publish("cokriging", "from", jura())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
