"""The study of `hurst`, `trend` and `correlate` on series that the library did not make.

Usage: memory [series | wandering | fields | peers | maxima | correlations | speed]... [count].
`peers` and `maxima` need pymannkendall, and `correlations` needs xskillscore.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import xmstou as xm
from tests import disguises
from tests.benchmarks.monte_carlo import SEED, show
from tests.benchmarks.tables import publish
from tests.series_with_memory import arfima, autoregression, fractional_noise, labelled


def cells(random, count, frames):
    """Yield a name, the true H, and series."""
    for hurst in (0.6, 0.65, 0.75, 0.9):
        yield (
            f"fractional noise, H = {hurst}",
            hurst,
            fractional_noise(random, count, frames, hurst),
        )
    for d, coefficient in ((0.15, 0.6), (0.25, 0.5), (0.35, 0.3), (0.25, 0.8)):
        series = arfima(random, count, frames, d, coefficient)
        yield f"ARFIMA, d = {d}, AR {coefficient}", d + 0.5, series

    def long():
        return fractional_noise(random, count, frames, 0.75)

    def short(*coefficients):
        return autoregression(random, count, frames, *coefficients)

    def uniform(low, high):
        return random.uniform(low, high, (count, 1))

    share = np.linspace(0, 1, frames)
    cycle = uniform(0.3, 2) * np.sin(2 * np.pi * (np.arange(frames) / 24 + uniform(0, 1)))
    slow_cycle = uniform(0.3, 2) * np.sin(2 * np.pi * (share * uniform(1, 12) + uniform(0, 1)))
    noisy_arfima = arfima(random, count, frames, 0.15, 0.8) + short(0) / 2
    yield "H = 0.75, 30% missing", 0.75, np.where(short(0) > 0.524, np.nan, long())
    yield "H = 0.75, lognormal", 0.75, np.exp(long())
    yield "H = 0.75, 70% dry", 0.75, np.maximum(long() - 0.524, 0) ** 2
    yield "H = 0.75 + as much noise", 0.75, long() + short(0)
    yield "ARFIMA, d = 0.15, AR 0.8 + noise", 0.65, noisy_arfima
    yield "AR(1), 0.5", 0.5, short(0.5)
    yield "AR(1), 0.9", 0.5, short(0.9)
    yield "AR(2), 0.5 and 0.3", 0.5, short(0.5, 0.3)
    yield "AR(1), 0.9 + 20% noise", 0.5, short(0.9) + short(0) / 2
    yield "AR(1), 0.8 + as much noise", 0.5, short(0.8) + short(0)
    yield "AR(1), 0.5 + cycle", 0.5, short(0.5) + cycle
    yield "AR(1), 0.5 + slow cycle", 0.5, short(0.5) + slow_cycle
    yield "AR(1), 0.5 + step of 2", 0.5, short(0.5) + 2 * (share > uniform(0.2, 0.8))
    yield "AR(1), 0.5 + parabola of 2", 0.5, short(0.5) + 8 * (share - 0.5) ** 2
    yield "two AR(1), 0.5 and 0.95", 0.5, short(0.5) + short(0.95)
    yield "AR(1), 0.5 + rise of 1", 0.5, short(0.5) + share


def scores(result, truth):
    covered = (result["lower"] <= truth) & (truth <= result["upper"])
    return {
        "RMSE": round(float(((result["estimate"] - truth) ** 2).mean() ** 0.5), 3),
        "covered": percent(covered),
        "long": percent(result["verdict"] == "long"),
        "short": percent(result["verdict"] == "short"),
        "named": percent(result["mimic"] != ""),
    }


def percent(is_so):
    return round(100 * float(np.mean(is_so)), 1)


def wandering_cells(random, count, frames):
    def white():
        return random.normal(size=(count, frames))

    yield "random walk", 1.5, white().cumsum(axis=1)
    yield "with noise of two steps", 1.5, white().cumsum(axis=1) + 2 * white()
    yield "with 20% missing", 1.5, np.where(white() > 0.842, np.nan, white().cumsum(axis=1))
    yield "of AR(1) steps, 0.6", 1.5, autoregression(random, count, frames, 0.6).cumsum(axis=1)
    for hurst in (1.2, 1.8):
        steps = fractional_noise(random, count, frames, hurst - 1)
        yield f"fractional Brownian motion, H = {hurst}", hurst, steps.cumsum(axis=1)
    yield "AR(1), 0.98", 0.5, autoregression(random, count, frames, 0.98)


def study(table, kinds, lengths, count):
    """Publish each kind's scores, with a figure for each length in each cell."""
    by_length = {}
    for frames in lengths:
        for name, truth, values in kinds(np.random.default_rng(SEED + frames), count, frames):
            data = labelled(values)
            result = data.mstou.hurst(progress=False)
            row = scores(result, truth)
            row["wandering"] = percent(result["verdict"] == "wandering")
            row["trend"] = with_trend(data)
            by_length.setdefault(name, []).append(row)
    rows = {
        name: {column: ", ".join(f"{row[column]:g}" for row in each) for column in each[0]}
        for name, each in by_length.items()
    }
    publish(table, "series", rows)


def with_trend(data, **options):
    return percent(data.mstou.trend(progress=False, **options)["p_value"] < 0.05)


def series(count):
    study("memory", cells, (600, 4000), count)


def wandering(count):
    study("wandering", wandering_cells, (100, 600, 4000), count)


def fields(count):
    random = np.random.default_rng(SEED)
    rows = {}
    for hurst in (0.6, 0.75, 0.9):
        results = [
            disguises.fractional_field(random, hurst).mstou.hurst(pool=True) for _ in range(count)
        ]
        rows[f"H = {hurst}"] = scores(xr.concat(results, "field"), hurst)
    show(pd.DataFrame(rows).T)


def peers(count):
    import pymannkendall

    tests = {
        "Mann-Kendall": pymannkendall.original_test,
        "with Hamed and Rao's correction": pymannkendall.hamed_rao_modification_test,
        "with Yue and Wang's": pymannkendall.yue_wang_modification_test,
        "prewhitened": pymannkendall.pre_whitening_modification_test,
        "prewhitened without the trend": pymannkendall.trend_free_pre_whitening_modification_test,
    }
    random = np.random.default_rng(SEED)
    cases = {
        "H = 0.75": fractional_noise(random, count, 600, 0.75),
        "H = 0.9": fractional_noise(random, count, 600, 0.9),
        "ARFIMA, d = 0.25, AR 0.5, 700 steps": arfima(random, count, 700, 0.25, 0.5),
        "AR(1), 0.5": autoregression(random, count, 600, 0.5),
        "AR(1), 0.5, 50 steps": autoregression(random, count, 50, 0.5),
        "AR(1), 0.5 + rise of 1": autoregression(random, count, 600, 0.5) + np.linspace(0, 1, 600),
    }
    rows = {}
    for name, values in cases.items():
        rows[name] = {"`trend`": with_trend(labelled(values))}
        rows[name]["`trend(robust=True)`"] = with_trend(labelled(values), robust=True)
        for method, test in tests.items():
            rows[name][method] = percent([test(one).p < 0.05 for one in values])
    publish("trend_peers", "test", pd.DataFrame(rows).to_dict("index"))


def maxima(count):
    import pymannkendall

    random = np.random.default_rng(SEED)
    cases = {
        f"Gumbel, rise of {rise}": random.gumbel(size=(count, 50)) + np.linspace(0, rise, 50)
        for rise in (0, 1, 1.5, 2)
    }
    cases["lognormal, H = 0.75"] = np.exp(fractional_noise(random, count, 50, 0.75))
    cases["normal, 10 steps"] = random.normal(size=(count, 10))
    cases["AR(1), 0.5, 20 steps"] = autoregression(random, count, 20, 0.5)
    rows = {
        name: {
            "`trend`": with_trend(labelled(values)),
            "`trend(robust=True)`": with_trend(labelled(values), robust=True),
            "Mann-Kendall": percent([pymannkendall.original_test(one).p < 0.05 for one in values]),
        }
        for name, values in cases.items()
    }
    publish("maxima", "series", rows)


def correlations(count):
    import xskillscore

    random = np.random.default_rng(SEED)
    kinds = {
        "white noise": lambda: random.normal(size=(count, 600)),
        "AR(1), 0.8": lambda: autoregression(random, count, 600, 0.8),
        "AR(1), 0.8, 50 steps": lambda: autoregression(random, count, 50, 0.8),
        "fractional noise, H = 0.85": lambda: fractional_noise(random, count, 600, 0.85),
        "random walks": lambda: random.normal(size=(count, 600)).cumsum(axis=1),
    }
    pairs = {name: (draw(), draw()) for name, draw in kinds.items()}
    index, noise = pairs["AR(1), 0.8"]
    pairs["AR(1), 0.8, with a true 0.37"] = 0.37 * index + (1 - 0.37**2) ** 0.5 * noise, index
    tests = {
        "`correlate`": lambda data, index: data.mstou.correlate(index)["p_value"],
        "the usual test": lambda *pair: xskillscore.pearson_r_p_value(*pair, "time"),
        "xskillscore's effective size": lambda *pair: xskillscore.pearson_r_eff_p_value(
            *pair, "time"
        ),
    }
    rows = {
        name: {method: percent(test(*map(labelled, pair)) < 0.05) for method, test in tests.items()}
        for name, pair in pairs.items()
    }
    publish("correlations", "pairs", rows)


def speed(_):
    random = np.random.default_rng(SEED)
    values = fractional_noise(random, 10_000, 1000, 0.75).T.reshape(1000, 100, 100)
    plain = xm.grid(time=np.arange(1000.0), y=np.arange(100.0), x=np.arange(100.0)).copy(
        data=values
    )
    maps = {
        "fractional noise": plain,
        "with 20% gaps": plain.where(random.random(plain.shape) > 0.2),
        "with an unlabelled cycle": plain + 3 * np.sin(plain["time"] / 2),
    }
    plain[:, :2].mstou.hurst()
    cube = random.random((256,) * 3)
    reference = min(seconds(np.fft.rfftn, cube) for _ in range(3))
    print(f"An FFT of 256³ values takes {reference:.2f} s")
    for name, data in maps.items():
        for verb in (xm.hurst, xm.trend, xm.climacogram):
            taken = seconds(verb, data, progress=False)
            print(f"{verb.__name__}, {name}: {taken:.1f} s, {taken / reference:.0f} FFTs")


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore", xm.XmstouWarning)  # heavy tails have wild values
    count = next((int(word) for word in sys.argv[1:] if word.isdigit()), 200)
    studies = series, wandering, fields, peers, maxima, correlations, speed
    for name in [word for word in sys.argv[1:] if not word.isdigit()] or ["series", "fields"]:
        {each.__name__: each for each in studies}[name](count)
