"""The cost of kriging in wide gaps and of stations in any order.

Each figure is a ratio of two processor times in this run. Usage: kriging_cost
"""

import dataclasses
import time

import numpy as np
import xarray as xr

import xmstou as xm

# Correlated over a few steps, so that neighbours come from several frames.
MODEL = xm.MSTOU(2, xm.GammaRate(7, 12), xm.Cone(2), xm.GaussianBasis(0, 1))
DRIFTING = dataclasses.replace(MODEL, advection={"x": 1.3, "y": 0.4})


def seconds_per_target(data, model, **options):
    """The least of three runs, so that compiling does not count."""
    costs = []
    for _ in range(3):
        start = time.process_time()
        kriged = data.mstou.krige(model, progress=False, **options)
        costs.append(time.process_time() - start)
    return min(costs) / int((kriged["error"] > 0).sum())


def noise(frames, size):
    grid = xm.grid(time=np.arange(float(frames)), y=np.arange(size), x=np.arange(size))
    return grid.copy(data=np.random.default_rng(0).normal(size=grid.shape))


def gaps(model):
    data = noise(34, 120.0)
    in_hole = (abs(data["x"] - 59.5) < 25) & (abs(data["y"] - 59.5) < 25) & (data["time"] > 0)
    by_gap = {
        "a lasting hole": data.where(~in_hole),
        "a long outage": data.where(abs(data["time"] - 17) > 12),
        "off a coast": data.where(data["x"] < 50),
    }
    scattered = data.where(np.random.default_rng(1).random(data.shape) > 0.17)
    usual = seconds_per_target(scattered, model, onto=data[17:18])
    for name, gappy in by_gap.items():
        yield name, seconds_per_target(gappy, model, onto=data[17:18]) / usual


def order_of_stations():
    random = np.random.default_rng(0)
    places = {name: ("station", random.uniform(0, 316, 5000)) for name in "xy"}
    values = np.where(random.random((8, 5000)) > 0.2, random.normal(size=(8, 5000)), np.nan)
    data = xr.DataArray(values, {"time": np.arange(8.0), **places}, ("time", "station"))
    return seconds_per_target(data, MODEL) / seconds_per_target(data.sortby("x"), MODEL)


if __name__ == "__main__":
    for label, model in (("still", MODEL), ("drifting", DRIFTING)):
        for name, ratio in gaps(model):
            print(f"{name}, {label}, over scattered gaps: {ratio:.2f}")
    print(f"stations in any order, over sorted ones: {order_of_stations():.2f}")
