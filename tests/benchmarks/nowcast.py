"""Radar nowcasts: the CRPS of 20 members, beside pysteps' STEPS if that is installed."""

import contextlib
import importlib.util
import io
import time
import warnings

import numpy as np
import pandas as pd

from tests import cases
from tests.benchmarks.monte_carlo import show

STEPS, MEMBERS, WET = 4, 20, 0.1
FITTED_FRAMES = 96


def starts_of(rain):
    wet = (rain >= WET).mean(["y", "x"]).values
    return [i for i in range(2, len(wet) - STEPS, 16) if wet[i - 2 : i + 1].min() >= 0.1]


def crps(members, truth):
    spread = np.abs(members[:, None] - members).mean(axis=(0, 1))
    return (np.abs(members - truth).mean(axis=0) - spread / 2).mean(axis=-1)


def ours(past):
    fit = past[-FITTED_FRAMES:].mstou.fit(auto=True, progress=False)
    return lambda: past.mstou.forecast(fit, steps=STEPS, members=MEMBERS, seed=len(past)).values


def persistence(past):
    return lambda: np.tile(past[-1], (1, STEPS, 1, 1))


def steps(past):
    with contextlib.redirect_stdout(io.StringIO()):
        from pysteps import motion, nowcasts

    def run():
        rain = past[-3:].values
        decibels = np.where(rain >= WET, 10 * np.log10(np.maximum(rain, WET)), -15.0)
        options = {"n_cascade_levels": 6, "precip_thr": -10.0, "kmperpixel": kilometres}
        with contextlib.redirect_stdout(io.StringIO()):
            flow = motion.get_method("LK")(decibels)
            found = nowcasts.get_method("steps")(
                decibels, flow, STEPS, MEMBERS, timestep=15, seed=len(past), **options
            )
        return np.where(found >= -10, 10 ** (found / 10), 0.0)  # inflow counts as dry

    kilometres = abs(float(past["x"][1] - past["x"][0]))
    return run


def scores(method, rain, scored):
    found, seconds = [], []
    for start in starts_of(rain):
        run, began = method(rain[: start + 1]), time.perf_counter()
        members = run()
        seconds.append(time.perf_counter() - began)
        truth = rain[start + 1 : start + 1 + STEPS].values
        found.append(crps(members[..., scored], truth[:, scored]))
    return np.array(found), np.median(seconds)


def paired_ratios(first, second):
    """The ratio of mean scores at each lead, with a 95% interval from resampling the starts."""
    starts = np.random.default_rng(0).integers(len(first), size=(10_000, len(first)))
    ratios = first[starts].mean(axis=1) / second[starts].mean(axis=1)
    return first.mean(axis=0) / second.mean(axis=0), *np.quantile(ratios, [0.025, 0.975], axis=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    raw = cases.real("radolan_rain")
    methods = {"persistence": persistence, "xmstou": ours}
    if importlib.util.find_spec("pysteps"):
        methods["STEPS"] = steps
    scored = raw.notnull().all("time").values
    results = {name: scores(method, raw.fillna(0), scored) for name, method in methods.items()}
    rows = {name: [*crps.mean(axis=0), seconds] for name, (crps, seconds) in results.items()}
    if "STEPS" in results:
        ratios = paired_ratios(results["xmstou"][0], results["STEPS"][0])
        for name, row in zip(("xmstou over STEPS", "lower", "upper"), ratios, strict=True):
            rows[name] = [*row, np.nan]
    columns = [f"{15 * lead} min" for lead in range(1, STEPS + 1)] + ["seconds"]
    show(
        pd.DataFrame.from_dict(rows, "index", columns=columns).round(3).reset_index(names="method")
    )
