import signal
import threading

import cf_xarray  # noqa: F401
import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm
from tests import cases

GRID = cases.grid(12, 10)
MODEL = cases.model()
DATED = xm.grid(time=pd.date_range("2020-01-01", periods=12, freq="30min"), x=np.arange(10.0))
JUMPS = GRID.mstou.catalogue(MODEL, seed=1)
FINE = cases.grid(10, 10, 10, step=1 / 30)
SMOOTHED = cases.model(2, footprint=xm.Footprint(8, 8, {"time": 1, "x": 1, "y": 1}))


@pytest.mark.parametrize(
    "seed", [None, 7, 2**31, 2**100, np.random.default_rng(1), np.random.SeedSequence(1)]
)
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC"])
def test_a_saved_field_names_its_model_and_seed(seed, form, tmp_path):
    GRID.mstou.simulate(MODEL, seed=seed, tol=0.01).to_netcdf(tmp_path / "field.nc", format=form)
    field = xr.load_dataarray(tmp_path / "field.nc")
    model = xm.MSTOU.from_attrs(field.attrs)
    attrs = field.attrs
    assert attrs["mstou_stream"] == 1
    for stored in (attrs["mstou_seed"], int(attrs["mstou_seed"])):
        assert field.mstou.simulate(model, seed=stored, tol=attrs["mstou_tol"]).identical(field)


def test_a_saved_catalogue_paints_the_same_field(tmp_path):
    model = cases.model(time_unit="h", nugget=0.1)
    DATED.mstou.catalogue(model, seed=1).to_netcdf(tmp_path / "jumps.nc")
    painted = DATED.chunk(5).mstou.simulate(model, catalogue=xr.load_dataset(tmp_path / "jumps.nc"))
    assert painted.equals(DATED.mstou.simulate(model, seed=1))


def test_float32_is_the_rounded_field():
    single = GRID.chunk(5).mstou.simulate(MODEL, seed=1, dtype="float32")
    assert single.dtype == single.compute().dtype == np.float32
    assert single.equals(GRID.mstou.simulate(MODEL, seed=1).astype("float32"))


def test_the_template_keeps_its_labels_but_not_its_packing():
    rain = cases.real("radolan_rain")[:5]
    field = rain.mstou.simulate(cases.model(2, c=20.0, intensity=0.01, time_unit="h"), seed=1)
    assert (field.name, field.attrs["units"], field.encoding) == ("rain", "mm h-1", {})
    assert field.coords.identical(rain.coords)


@pytest.mark.parametrize("held_in", ["attrs", "encoding"])
@pytest.mark.parametrize("members", [None, 2])
def test_the_grid_mapping_is_kept(held_in, members, tmp_path):
    template = GRID.assign_coords(crs=((), 0, {"grid_mapping_name": "polar_stereographic"}))
    getattr(template, held_in)["grid_mapping"] = "crs"
    template.chunk(5).mstou.simulate(MODEL, members=members).to_netcdf(tmp_path / "field.nc")
    field = xr.load_dataarray(tmp_path / "field.nc", decode_coords="all")
    assert field.encoding["grid_mapping"] == "crs"
    assert field["crs"].attrs == template["crs"].attrs


def test_units_convert():
    model = cases.model(time_unit="h", space_unit="km")
    metres = DATED.assign_coords(x=("x", DATED["x"].values * 1000, {"units": "m"}))
    hours = (DATED["time"] - np.datetime64("1970-01-01")) / np.timedelta64(1, "h")
    expected = DATED.assign_coords(time=hours).mstou.simulate(model, seed=1)
    np.testing.assert_array_equal(metres.mstou.simulate(model, seed=1), expected)


def test_cf_xarray_recognises_the_result():
    template = xm.grid(time=[0.0], lon=[0, 1], lat=[0, 1], z=[0, 1])
    field = template.mstou.simulate(cases.globe_model({"lon": 90, "lat": 90, "z": 1}), members=2)
    assert field.cf.axes == {"T": ["time"], "X": ["lon"], "Y": ["lat"], "Z": ["z"]}
    assert field.cf["realization"].name == "member"
    assert field.cf["latitude"].name == "lat"


@pytest.mark.parametrize(
    ("template", "model", "options", "message"),
    [
        (cases.grid(100, 50, 50, step=1000), cases.model(2), {}, "metres on the grid"),
        (GRID, cases.model(intensity=1e12), {}, "Very many jumps"),
        (GRID, MODEL, {"max_work": 10}, "raise max_work"),
        (cases.grid(10**5, 10**4, 10**4), cases.model(2), {}, "Chunk the grid"),
        (GRID.assign_coords(x=GRID["x"] * 1e3 + 1e17), MODEL, {}, "floats cannot resolve"),
        (GRID, cases.model(2), {}, "ndim=2"),
        (cases.grid(3, 3, 3), MODEL, {}, "ndim=1"),
        (GRID, cases.model(c={"y": 1}), {}, "speeds along"),
        (DATED, MODEL, {}, "time_unit='h'"),
        (xm.grid(time=[0], lon=[0, 1], lat=[0, 1]), cases.model(2), {}, "ndim=3"),
        (GRID, MODEL, {"tol": 0}, "tol must lie"),
        (GRID, MODEL, {"seed": -1}, "seed must be at least"),
        (GRID, MODEL, {"members": 0}, "members must be at least"),
        (GRID.chunk(5), MODEL, {"members": 10**9}, "members may be at most"),
        (FINE, SMOOTHED, {}, "footprint's margins"),
        (FINE.chunk(5), SMOOTHED, {"max_work": np.inf}, "A piece with its margins"),
        (GRID, MODEL, {"catalogue": JUMPS, "max_work": 10}, "raise max_work"),
        (GRID, MODEL, {"catalogue": JUMPS.assign_attrs(mstou_stream=9)}, "Upgrade"),
        (GRID, MODEL, {"catalogue": JUMPS.assign_attrs(mstou_seed=[1, 2])}, "damaged"),
        (GRID, MODEL, {"catalogue": JUMPS.assign_attrs(mstou_tol="low")}, "damaged"),
        (GRID, MODEL, {"dtype": int}, "dtype must be one of"),
        (GRID, MODEL, {"catalogue": xr.Dataset()}, "catalogue lacks"),
        (GRID.expand_dims(member=2), MODEL, {"members": 2}, "already"),
    ],
)
def test_bad_requests_are_refused_before_any_work(template, model, options, message, monkeypatch):
    monkeypatch.delattr("xmstou.simulation.jumps.engine.JumpEngine.evaluate")
    with pytest.raises(ValueError, match=message):
        template.mstou.simulate(model, **options)


def test_ctrl_c_stops_the_threads(monkeypatch):
    flags = []
    both_started = threading.Barrier(2)
    both_stopped = threading.Barrier(3)

    def wait_for_cancellation(recipe, key, canvas, out, cancelled):
        if both_started.wait(10) == 0:
            # Python misses a signal that comes just as the main thread starts to wait on a lock.
            for _ in range(2):
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                if cancelled.wait(3):
                    break
        flags.append(cancelled.wait(10))
        both_stopped.wait(10)

    monkeypatch.setattr("xmstou.simulation.jumps.engine.JumpEngine.evaluate", wait_for_cancellation)
    # A background job starts with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with dask.config.set(num_workers=2), pytest.raises(KeyboardInterrupt):
            cases.grid(300, 200, 200).mstou.simulate(cases.model(2))
    finally:
        signal.signal(signal.SIGINT, before)
    both_stopped.wait(10)
    assert flags == [True, True]


def test_progress_shows_and_can_be_silenced(monkeypatch, capsys):
    monkeypatch.setattr("xmstou._progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("xmstou._progress._LOG_SECONDS", 0)
    for progress in (True, False):
        cases.grid(300, 100, 100).mstou.simulate(cases.model(2), progress=progress)
        assert ("Simulating" in capsys.readouterr().err) == progress
