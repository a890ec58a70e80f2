"""Radar nowcasts: the CRPS of 20 members, beside pysteps' STEPS if that is installed.

Usage: nowcast [radolan | openmrg]... The second needs XMSTOU_TEST_DATA.
"""

import contextlib
import functools
import importlib.util
import io
import sys
import time
import warnings

import numpy as np

from tests import cases
from tests.benchmarks.tables import TITLES, publish

STEPS, MEMBERS, WET = 4, 20, 0.1
FITTED_FRAMES = 96
CELLS = {"radolan_rain": 4.0, "openmrg_radar_5min": 2.0}  # km


def starts_of(rain):
    wet = (rain >= WET).mean(["y", "x"]).values
    return [i for i in range(2, len(wet) - STEPS, 16) if wet[i - 2 : i + 1].min() >= 0.1]


def crps(members, truth):
    spread = np.abs(members[:, None] - members).mean(axis=(0, 1))
    return (np.abs(members - truth).mean(axis=0) - spread / 2).mean(axis=-1)


def minutes_in_a_step(rain):
    return int((rain["time"][1] - rain["time"][0]).values / np.timedelta64(1, "m"))


def ours(past):
    fit = past[-FITTED_FRAMES:].mstou.fit(auto=True, progress=False)
    return lambda: past.mstou.forecast(fit, steps=STEPS, members=MEMBERS, seed=len(past)).values


def persistence(past):
    return lambda: np.tile(past[-1], (1, STEPS, 1, 1))


def steps(past, kilometres):
    with contextlib.redirect_stdout(io.StringIO()):
        from pysteps import motion, nowcasts

    def run():
        rain = past[-3:].values
        decibels = np.where(rain >= WET, 10 * np.log10(np.maximum(rain, WET)), -15.0)
        options = {"n_cascade_levels": 6, "precip_thr": -10.0, "kmperpixel": kilometres}
        with contextlib.redirect_stdout(io.StringIO()):
            flow = motion.get_method("LK")(decibels)
            members = nowcasts.get_method("steps")(
                decibels, flow, STEPS, MEMBERS, timestep=minutes, seed=len(past), **options
            )
        return np.where(members >= -10, 10 ** (members / 10), 0.0)  # inflow counts as dry

    minutes = minutes_in_a_step(past)
    return run


def scores(method, rain, scored):
    by_start, seconds = [], []
    for start in starts_of(rain):
        run, began = method(rain[: start + 1]), time.perf_counter()
        members = run()
        seconds.append(time.perf_counter() - began)
        truth = rain[start + 1 : start + 1 + STEPS].values
        by_start.append(crps(members[..., scored], truth[:, scored]))
    return np.array(by_start), np.median(seconds)


def paired_ratios(first, second):
    """The ratio of mean scores at each lead, with a 95% interval from resampling the starts."""
    starts = np.random.default_rng(0).integers(len(first), size=(10_000, len(first)))
    ratios = first[starts].mean(axis=1) / second[starts].mean(axis=1)
    return first.mean(axis=0) / second.mean(axis=0), *np.quantile(ratios, [0.025, 0.975], axis=0)


def compare(name):
    raw = cases.real(name)
    methods = {"persistence": persistence, "xmstou": ours}
    if importlib.util.find_spec("pysteps"):
        methods["STEPS"] = functools.partial(steps, kilometres=CELLS[name])
    scored = raw.dropna("time", how="all").notnull().all("time").values
    results = {label: scores(method, raw.fillna(0), scored) for label, method in methods.items()}
    leads = [f"{minutes_in_a_step(raw) * lead} min" for lead in range(1, STEPS + 1)]
    rows = {
        label: {lead: f"{mean:.3f}" for lead, mean in zip(leads, crps.mean(axis=0), strict=True)}
        | {"seconds a start": f"{seconds:.2f}"}
        for label, (crps, seconds) in results.items()
    }
    if "STEPS" in results:
        ratios = paired_ratios(results["xmstou"][0], results["STEPS"][0])
        rows["xmstou over STEPS, with a 95% interval"] = {
            lead: f"{ratio:.2f} ({lower:.2f} to {upper:.2f})"
            for lead, ratio, lower, upper in zip(leads, *ratios, strict=True)
        }
    starts = len(results["xmstou"][0])
    publish(f"nowcast_{name}", f"{TITLES[name]}, {starts} starts", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in CELLS:
        if any(part in name for part in sys.argv[1:] or [""]):
            compare(name)
