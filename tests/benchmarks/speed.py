"""Times the public interface, warm, beside a reference in the same run."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
import timeit
from unittest import mock

import gstools
import numba
import numpy as np
import scipy

import xmstou as xm
from tests import cases
from tests.benchmarks.tables import publish, timing

CASES = {
    "paper": (cases.grid(201, 201), 3, 0.2),
    "line": (cases.grid(4096, 4096), 3, 0.2),
    "plane": (cases.grid(256, 256, 256, step=0.25), 4, 1),
    "volume": (cases.grid(64, 64, 64, 64, step=0.25), 5, 1),
    "dense": (cases.grid(128, 256, 256, step=0.25), 4, 30),
}
FIRST_CALL = """
import time, xarray
start = time.perf_counter()
import xmstou as xm
imported = time.perf_counter()
import scipy.stats
ready = time.perf_counter()
model = xm.MSTOU(2, xm.GammaRate(4, 1), xm.Cone(1), xm.CompoundPoisson(1, scipy.stats.norm()))
xm.grid(time=range(9), x=range(9), y=range(9)).mstou.simulate(model, seed=1)
print(imported - start, time.perf_counter() - ready)
"""


def best_time(function, repeats=3):
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def simulator(name):
    template, alpha, intensity = CASES[name]
    model = cases.model(template.ndim - 1, alpha, intensity=intensity, jumps=scipy.stats.norm())
    return template, model, lambda: template.mstou.simulate(model, seed=1, progress=False)


def row(work, ours, other, theirs):
    publish("speed", "work", {work: timing(ours, other, theirs)})


def fft_field(root_spectrum, shape):
    """One Gaussian field by circulant embedding, with the spectrum already at hand."""
    doubled = [2 * size for size in shape]
    noise = scipy.fft.rfftn(np.random.default_rng(0).standard_normal(doubled), workers=2)
    noise *= root_spectrum
    return scipy.fft.irfftn(noise, doubled, workers=2)[tuple(map(slice, shape))]


@numba.njit
def algorithm_1(times, places, jump_times, jump_places, rates, amplitudes, c):
    field = np.empty((len(times), len(places)))
    for i, now in enumerate(times):
        for j, place in enumerate(places):
            total = 0.0
            for k in range(len(rates)):
                if abs(place - jump_places[k]) <= c * (now - jump_times[k]):
                    total += amplitudes[k] * np.exp(-rates[k] * (now - jump_times[k]))
            field[i, j] = total
    return field


def simulation():
    template, model, run = simulator("paper")
    jumps = template.mstou.catalogue(model, seed=1, padding=40)
    columns = [jumps[name].values.copy() for name in ("time", "x", "rate", "amplitude")]
    arguments = template["time"].values, template["x"].values, *columns, 1.0
    row(
        "paper",
        best_time(run, 200),
        "the paper's Algorithm 1, as a tight numba loop for one dimension",
        best_time(lambda: algorithm_1(*arguments)),
    )

    normal = best_time(lambda: np.random.default_rng(0).standard_normal(2**24), 5)
    times = {name: best_time(simulator(name)[2], 5) for name in ("line", "plane", "volume")}
    for name, ours in times.items():
        row(name, ours, "NumPy's `standard_normal` of that size", normal)

    shape = CASES["dense"][0].shape
    spectrum = np.ones((2 * shape[0], 2 * shape[1], shape[2] + 1))
    row(
        "dense",
        best_time(simulator("dense")[2], 2),
        "FFT simulation on a doubled grid, 2 threads",
        best_time(lambda: fft_field(spectrum, shape), 2),
    )

    field, axes = gstools.SRF(gstools.Exponential(dim=3), seed=1), [np.arange(32) / 4] * 3
    row(
        "plane, beside GSTools",
        times["plane"],
        "its `SRF`, extrapolated from 32³",
        best_time(lambda: field.structured(axes)) * 8**3,
    )


def waves():
    def gaussian(ndim, alpha, count, **changes):
        return cases.model(ndim, alpha, basis=xm.GaussianBasis(0, 1, waves=count), **changes)

    def timed(template, model):
        seeds = itertools.count()  # so that the waves are drawn anew
        return best_time(lambda: template.mstou.simulate(model, seed=next(seeds), progress=False))

    shape = (128, 256, 256)
    spectrum = np.ones((2 * shape[0], 2 * shape[1], shape[2] + 1))
    fft = best_time(lambda: fft_field(spectrum, shape), 2)
    for step in (0.25, 1):
        ours = timed(cases.grid(*shape, step=step), gaussian(2, 4, 2**16))
        row(f"2¹⁶ waves on 128 x 256², at steps of {step}", ours, "that FFT simulation", fft)
    field, axes = gstools.SRF(gstools.Exponential(dim=3), seed=1), [np.arange(32) / 4] * 3
    row(
        "the same, beside GSTools",
        ours,
        "its `SRF`, extrapolated from 32³",
        best_time(lambda: field.structured(axes)) * 256,
    )
    globe = xm.grid(time=np.arange(100.0), lat=np.arange(-89.5, 90), lon=np.arange(360))
    ours = timed(globe, gaussian(3, 5, 2**12, beta=5, c=333, space_unit="km"))
    row(
        "2¹² waves on 100 frames of the 1° globe",
        ours,
        "that FFT, for as many points",
        fft * globe.size / np.prod(shape),
    )


def sums():
    scales = (1, 0.1, 10)
    seeds = itertools.count()  # so that the waves are drawn anew

    def timed(template, model):
        return best_time(
            lambda: template.mstou.simulate(model, seed=next(seeds), progress=False), 5
        )

    for name, template, count in (
        ("128 x 256²", cases.grid(128, 256, 256), 2**16),
        ("16 x 64²", cases.grid(16, 64, 64), 2**16),
        ("2,000 times at 1,000 stations", cases.stations(2000, 1000), 2**14),
    ):
        terms = [cases.gaussian_model(2, count, beta=scale) for scale in scales]
        of_one = timed(template, terms[0])
        row(f"three components of waves, {name}", timed(template, sum(terms)), "one", of_one)


def long_range():
    random = np.random.default_rng(0)
    image, film = (
        t.copy(data=random.normal(size=t.shape))
        for t in (cases.grid(1, 1000, 1000, step=1), cases.grid(1000, 256, 256))
    )
    image = image.where(random.random(image.shape) > 0.1)
    for name, call in {
        "15 bins up to 300 cells on 1000², 10% NaN": lambda: image.mstou.spatial_variogram(
            bins=np.linspace(0, 300, 16), progress=False
        ),
        "default `spacetime_variogram` of 1000 x 256²": lambda: film.mstou.spacetime_variogram(
            progress=False
        ),
    }.items():
        ours = best_time(call)
        with mock.patch("xmstou.variograms.fft_plans.cheapest", return_value=None):
            row(name, ours, "direct sums", timeit.timeit(call, number=1))
    if os.environ.get("XMSTOU_TEST_DATA"):
        rain = cases.real("stageiv_precip_curvilinear")
        flat = cases.grid(*rain.shape).copy(data=rain.values)
        with mock.patch("xmstou.variograms.fft_plans.cheapest", return_value=None):
            theirs = best_time(flat.mstou.spatial_variogram)
        row(
            "default bins on the curvilinear grid of Stage IV rain",
            best_time(rain.mstou.spatial_variogram),
            "direct sums on a plane",
            theirs,
        )


def measurement():
    field = simulator("plane")[2]()
    ours = best_time(lambda: field.mstou.temporal_variogram(steps=range(1, 256), progress=False))
    core = "Rust" if gstools.config.USE_GSTOOLS_CORE else "Cython"
    row(
        "all lags along one axis of 256³",
        ours,
        f"GSTools `vario_estimate_axis`, in {core}",
        best_time(lambda: gstools.vario_estimate_axis(field.values, 0), 1),
    )

    field = field.where(np.random.default_rng(0).random(field.shape) > 0.1)
    steps = range(1, 17)

    def with_slices():
        for values in (np.moveaxis(field.values, axis, 0) for axis in range(3)):
            [np.nanmean((values[step:] - values[:-step]) ** 2) for step in steps]

    def with_xmstou():
        field.mstou.temporal_variogram(steps=steps)
        [field.mstou.spatial_variogram(along=axis, steps=steps) for axis in "xy"]

    lags = best_time(with_xmstou, 5)
    row(
        "16 lags on each axis of 256³, 10% NaN",
        lags,
        "NumPy slices and `nanmean`",
        best_time(with_slices, 1),
    )
    row("default `fit` of that field", best_time(field.mstou.fit, 5), "those 48 lags", lags)


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        command, env = [sys.executable, "-c", FIRST_CALL], os.environ | {"NUMBA_CACHE_DIR": cache}
        runs = [
            [float(t) for t in subprocess.check_output(command, env=env).split()] for _ in range(4)
        ]
    imported, cached = np.min(runs[1:], axis=0)
    print(
        f"import: {imported:.2f} s more than xarray; "
        f"first call: {runs[0][1]:.1f} s, or cached {cached:.2f} s"
    )


if __name__ == "__main__":
    for part in (simulation, waves, sums, long_range, measurement, start_up):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
