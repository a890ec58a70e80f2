"""Large fields on a local cluster. Usage: scale [waves | gaps | rain | joint | file name]."""

import contextlib
import functools
import os
import pickle
import re
import shutil
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr

import xmstou as xm
from tests import cases
from tests.benchmarks.speed import best_time
from tests.benchmarks.tables import digits, publish
from tests.series_with_memory import autoregression

MODEL = cases.model(2, 4.0, jumps=scipy.stats.norm())


WAVES = cases.model(2, 4.0, basis=xm.GaussianBasis(0, 1, waves=2**16))


def plane(frames, size=256, model=MODEL, **chunks):
    return cases.grid(frames, size, size, step=0.25, chunks=chunks or {"time": 16}).mstou.simulate(
        model, seed=1
    )


@contextlib.contextmanager
def cluster(workers):
    status_page = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit="1GB",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=status_page,
        ) as started,
        distributed.Client(started) as client,
    ):
        plane(128).sum().compute()
        yield client


def peak_memory(client):
    reports = client.run(lambda: Path("/proc/self/status").read_text()).values()
    peaks = [int(re.search(r"VmHWM:\s*(\d+)", report)[1]) for report in reports]
    return f"{max(peaks) / 1e3:.0f} MB"


def seconds(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def tiles_and_graphs():
    def on_one_core(field):
        return best_time(lambda: field.sum().compute(scheduler="sync"), 2)

    whole = on_one_core(plane(256, time=256))
    for chunks in ({"time": 16}, {"time": 64, "x": 128, "y": 128}):
        print(f"tiles {chunks}: {on_one_core(plane(256, **chunks)) / whole:.2f} times one tile")
    huge, built = seconds(lambda: plane(32768, 2048, time=16, x=256, y=256))
    tasks, listed = seconds(lambda: dict(huge.data.dask))
    size = len(pickle.dumps(next(iter(tasks.values())))) - 8 * (16 + 2 * 256)
    print(
        f"{huge.nbytes / 1e12:.1f} TB: graph in {built:.2f} s, "
        f"{len(tasks)} tasks listed in {listed:.1f} s, {size} B a task"
    )
    far, near = plane(32768, 2048, time=16, x=256, y=256)[-16:, -256:, -256:], plane(16)
    print(
        f"one of its tiles: {on_one_core(far) / on_one_core(near):.2f} times a small field's",
        flush=True,
    )


def scaling():
    with cluster(1):
        alone = best_time(plane(2560).sum().compute, 3)
    with cluster(2) as client:
        small, before = best_time(plane(256).sum().compute), peak_memory(client)
        large = best_time(plane(2560).sum().compute, 3)
        print(
            f"2 workers: {alone / large:.2f} times faster; "
            f"ten times the points: {large / small:.1f} times the time"
        )
        crowded = cases.model(2, 4.0, intensity=100, jumps=scipy.stats.norm())
        after = peak_memory(client)
        plane(16).mstou.simulate(crowded, seed=1).sum().compute()
        print(
            f"peak memory: {before}, then {after}; with 100 times the jumps {peak_memory(client)}",
            flush=True,
        )


def scaling_of_waves():
    with cluster(2) as client:
        small, before = (
            best_time(plane(256, model=WAVES, time=32).sum().compute),
            peak_memory(client),
        )
        large = best_time(plane(2560, model=WAVES, time=32).sum().compute, 1)
        print(
            f"ten times the points: {large / small:.1f} times the time; "
            f"{before}, then {peak_memory(client)}"
        )


def larger_than_memory(folder, model=MODEL, names=("field.zarr", "field.nc")):
    field = plane(16384, model=model, time=32).rename("field")
    for name in names:
        write = field.to_zarr if name.endswith("zarr") else field.to_netcdf
        with cluster(2) as client:
            options = (
                {"encoding": {"field": {"compressors": None}}} if name.endswith("zarr") else {}
            )
            writing = seconds(lambda: write(folder / name, **options))[1]  # noqa: B023
            with xr.open_dataset(folder / name, chunks={"time": 32}) as stored:
                fit, fitting = seconds(stored["field"].mstou.fit)
            print(
                f"{field.nbytes / 1e9:.1f} GB to {name}: {writing:.0f} s, fit {fitting:.0f} s, "
                f"peak {peak_memory(client)}, {fit.params.round(3).to_dict()}",
                flush=True,
            )
        shutil.rmtree(folder / name) if name.endswith("zarr") else (folder / name).unlink()


def gaps_larger_than_memory(folder):
    """Moving clouds hide a few per cent of the field."""
    field = plane(6144, model=WAVES, time=32).rename("field")
    phase = (xr.DataArray(field["time"].values, dims="time").chunk(32) + field["x"]) / 5
    hidden = np.sin(phase) * np.sin(field["y"] / 5) > 0.93
    with cluster(2) as client:
        field.to_zarr(folder / "field.zarr", encoding={"field": {"compressors": None}})
        whole = xr.open_zarr(folder / "field.zarr")["field"]
        filled = whole.where(~hidden).mstou.krige(WAVES, neighbours=32)
        scaled = ((filled["estimate"] - whole) / filled["error"]).where(hidden)
        scores = xr.Dataset({"gaps": scaled.count(), "covered": (abs(scaled) < 1.96).sum()})
        scores, took = seconds(scores.compute)
        print(
            f"{int(scores['gaps']):,} gaps in {field.nbytes / 1e9:.1f} GB: {took:.0f} s, peak "
            f"{peak_memory(client)}, coverage {float(scores['covered'] / scores['gaps']):.3f}"
        )


def stored_rain(path, side):
    small = xm.tutorial.open_dataset("radolan_rain")["rain"]
    times = pd.date_range("2020-01-01", periods=4096, freq="15min")
    positions = 4.0 * np.arange(side)
    frames_in_a_chunk = 32 * round((320 / side) ** 2)
    grid = xm.grid(time=times, y=positions, x=positions, chunks={"time": frames_in_a_chunk})
    grid["x"].attrs = grid["y"].attrs = {"units": "km"}
    field = grid.mstou.simulate(small[:400].mstou.fit(auto=True), seed=1).rename("rain")
    with cluster(2):
        field.drop_attrs(deep=False).to_zarr(path)
    return xr.open_zarr(path)["rain"]


def with_a_kill(table, size, name, verb):
    """Time a verb on two workers, of which one is killed once it has done some work."""
    with cluster(2) as client:
        worker = next(iter(client.run(os.getpid).values()))
        killer = threading.Timer(2, os.kill, (worker, signal.SIGKILL))
        killer.start()
        result, took = seconds(verb)
        killer.cancel()
        outcome = "" if worker in client.run(os.getpid).values() else ", one killed"
        cell = f"{digits(took)} s, {peak_memory(client)}{outcome}"
    publish(table, "verb", {name: {f"{size / 1e9:.2f} GB": cell}})
    return result


def verbs_on_rain(folder, side):
    rain = stored_rain(folder / f"rain_{side}.zarr", side)
    run = functools.partial(with_a_kill, "cluster_verbs", rain.nbytes)
    fit = run("`fit(auto=True)`", lambda: rain.mstou.fit(auto=True, progress=False))
    run("`check`", lambda: rain.mstou.check(fit, seed=1, progress=False))
    with_gaps = rain.where(rain["x"] % 40 > 0)
    members = with_gaps.mstou.simulate(fit, given=with_gaps, members=2, seed=1)
    run("two conditional members, on 32 of the frames", members[:, 2048:2080].mean().compute)
    run("`trend`", lambda: rain.mstou.trend().compute())
    run("`hurst`", lambda: rain.mstou.hurst().compute())


def two_variables(folder, side):
    """Two variables that share a slow see-saw between east and west."""
    model = cases.model(2, 4.0, basis=xm.GaussianBasis(0, 1, waves=2**12))
    grid = cases.grid(2048, side, side, chunks={"time": 16 * round((256 / side) ** 2)})
    first, second = (
        grid.mstou.simulate(model, seed=seed).drop_attrs(deep=False) for seed in (1, 2)
    )
    swings = grid["time"].copy(data=autoregression(np.random.default_rng(0), 1, 2048, 0.9)[0])
    pattern = swings.chunk(grid.chunksizes["time"][0]) * np.cos(np.pi * grid["x"] / grid["x"].max())
    path = folder / f"joint_{side}.zarr"
    with cluster(2):
        xr.Dataset({"a": first + pattern, "b": 0.6 * first + second - pattern}).to_zarr(path)
    data = xr.open_zarr(path)
    run = functools.partial(with_a_kill, "cluster_joint", data.nbytes)

    fit = run("a joint `fit(patterns=2)`", lambda: data.mstou.fit(patterns=2, progress=False))
    run("a lazy member", lambda: data.mstou.simulate(fit, seed=1).std().compute())
    coarse = data.coarsen(y=4, x=4).mean()

    def largest_miss():
        fine = coarse.mstou.disaggregate(fit, onto=data, seed=1)
        return abs(fine.coarsen(y=4, x=4).mean() - coarse).max().compute()

    assert run("`disaggregate` from 4 by 4 cells", largest_miss).to_dataarray().max() < 1e-9


def real_field(path, variable, folder):
    with cluster(2) as client, xr.open_dataset(path, chunks={}) as dataset:
        data = dataset[variable]
        fit, fitting = seconds(lambda: data.mstou.fit(auto=True))
        print(
            f"{data.nbytes / 1e9:.1f} GB, chunks {data.data.chunksize}: fit {fitting:.0f} s",
            fit.summary(),
            sep="\n",
        )
        template = data.chunk({dim: 32 if dim == "time" else -1 for dim in data.dims})
        writing = seconds(
            lambda: template.mstou.simulate(fit, seed=1).to_netcdf(folder / "rain.nc")
        )[1]
        print(f"simulated in {writing:.0f} s; peak {peak_memory(client)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1:] == ["waves"]:
            scaling_of_waves()
            larger_than_memory(Path(scratch), WAVES, ["field.zarr"])
        elif sys.argv[1:] == ["gaps"]:
            gaps_larger_than_memory(Path(scratch))
        elif sys.argv[1:] == ["rain"]:
            for side in (101, 320):
                verbs_on_rain(Path(scratch), side)
        elif sys.argv[1:] == ["joint"]:
            for side in (80, 256):
                two_variables(Path(scratch), side)
        elif sys.argv[1:]:
            real_field(*sys.argv[1:], Path(scratch))
        else:
            tiles_and_graphs()
            scaling()
            larger_than_memory(Path(scratch))
