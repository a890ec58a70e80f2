"""Predictions that no datum informs are warned of, and those that are out of hand are refused."""

import dataclasses
import re
import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from xmstou import _memory
from xmstou.prediction import budget

MODEL = xm.MSTOU(
    2,
    xm.GammaRate(7, 12),
    xm.Cone(2),
    xm.GaussianBasis(0, 1, waves=64),
    time_unit="d",
    space_unit="km",
)


def in_km(dim, values):
    return dim, np.asarray(values, float), {"units": "km"}


def grid(frames=4, size=8, start="2020-01-01", east=0.0):
    """Targets, which take no memory."""
    coords = {
        "time": xr.date_range(start, periods=frames),
        "y": in_km("y", np.arange(size)),
        "x": in_km("x", east + np.arange(size)),
    }
    return xr.DataArray(np.broadcast_to(0.0, (frames, size, size)), coords, list(coords))


def noise(like, missing=0.0):
    random = np.random.default_rng(0)
    values = random.normal(size=like.shape)
    return like.copy(data=np.where(random.random(like.shape) < missing, np.nan, values))


def stations(count=12, width=7.0, frames=4):
    x, y = np.random.default_rng(1).uniform(0, width, (2, count))
    coords = {
        "time": xr.date_range("2020-01-01", periods=frames),
        "x": in_km("station", x),
        "y": in_km("station", y),
    }
    return noise(xr.DataArray(np.zeros((frames, count)), coords, ("time", "station")))


def krige(data, targets):
    return data.mstou.krige(MODEL, onto=targets)


def simulate(data, targets):
    return targets.mstou.simulate(MODEL, given=data, seed=1, members=2)


def refuse_to_compute(*_, **__):
    raise AssertionError("A lazy call has read its data.")


def only_warning(function, *arguments, **options):
    with pytest.warns(xm.XmstouWarning, match="No target has a datum within reach") as record:
        function(*arguments, **options)
    (warning,) = record
    return str(warning.message)


@pytest.mark.parametrize("verb", [krige, simulate])
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("data", [noise(grid()), stations()], ids=["grid", "stations"])
def test_one_warning_names_the_gap(data, lazy, verb):
    data = data.copy(data=data.chunk(time=2).data) if lazy else data
    with dask.config.set(scheduler=refuse_to_compute if lazy else "sync"):
        late = only_warning(verb, data, grid(start="2020-12-30"))
        far = only_warning(verb, data, grid(east=507.0))
        both = only_warning(verb, data, grid(start="2020-12-30", east=507.0))
    assert "In time, the nearest datum is 361 d away" in late
    assert re.search(r"In space, the nearest datum is 50[0-2]\S* km away", far)
    assert re.search(r"361 d away in time, and 50[0-2]\S* km in space", both)


def test_one_informed_target_is_enough_for_silence():
    data = stations()
    far_ahead = data.mstou.forecast(MODEL, steps=200, members=2, seed=1)
    # Some 300 independent values give the deviation to 4%, and the 64 waves vary by a tenth.
    assert far_ahead.values.std() == pytest.approx(MODEL.variance**0.5, rel=0.3)
    strip = grid(size=300, east=-292.0).isel(y=[3], time=[0])
    errors = krige(data, strip)["error"] / MODEL.variance**0.5
    assert errors.min() < 0.9
    assert errors.max() == pytest.approx(1)


def test_targets_downstream_are_informed():
    model = dataclasses.replace(MODEL, advection={"x": 100.0})
    kriged = noise(grid()).mstou.krige(model, onto=grid(frames=1, start="2020-01-04", east=100.0))
    assert kriged["error"].max() < 0.99 * model.variance**0.5


def test_missing_values_can_be_the_cause():
    data = noise(grid(frames=3, size=100))
    coast = data.where(data["x"] < 5)
    assert "86 km away" in only_warning(krige, coast, data.isel(x=slice(90, None), y=[0]))
    assert "no value" in only_warning(krige, data[:, :4, :4] * np.nan, grid())


def test_a_forecast_from_a_long_outage_warns():
    data = noise(grid(frames=100))
    data[2:] = np.nan
    assert "99 d away" in only_warning(data.mstou.forecast, MODEL, members=2, seed=1)


def test_cross_validation_warns_of_stations_that_are_too_far_apart():
    assert "In space" in only_warning(stations(width=7000.0).mstou.cross_validate, MODEL)


def test_cross_validation_warns_if_a_mask_hides_all_that_is_near():
    data = noise(grid(frames=200, size=3))
    data[10:190] = np.nan
    hidden = data["time"] > data["time"][100]
    assert "181 d away" in only_warning(data.mstou.cross_validate, MODEL, leave_out=hidden)


GAPPY = noise(grid(frames=10, size=60), missing=0.3)
HOURS_OF_WORK = {
    "krige": lambda data, **options: data.mstou.krige(MODEL, **options),
    "cross_validate": lambda data, **options: data.mstou.cross_validate(MODEL, **options),
    "simulate": lambda data, **options: data.mstou.simulate(MODEL, given=data, **options),
    "forecast": lambda data, **options: data.mstou.forecast(MODEL, steps=2, members=2, **options),
}


@pytest.mark.parametrize("verb", HOURS_OF_WORK)
def test_hours_of_work_are_refused_and_the_remedies_work(verb):
    call = HOURS_OF_WORK[verb]
    with pytest.raises(ValueError, match=r"steps of work.*Use fewer neighbours.*chunk the data"):
        call(GAPPY, neighbours=4096)
    assert not call(GAPPY, neighbours=4).chunks
    assert call(GAPPY.chunk(time=5), neighbours=4096).chunks


def test_only_the_gaps_count_as_work(monkeypatch):
    monkeypatch.setattr(budget, "_MOST_STEPS", 1e6)
    data = noise(grid(frames=10, size=60))
    data[5, 30, 30] = np.nan
    around_gap = data[:, 20:40, 20:40].mstou.krige(MODEL)
    xr.testing.assert_allclose(data.mstou.krige(MODEL).sel(around_gap.coords), around_gap)
    with pytest.raises(ValueError, match="steps of work"):
        GAPPY.mstou.krige(MODEL)


def test_each_replicate_of_the_data_counts_as_work(monkeypatch):
    monkeypatch.setattr(budget, "_MOST_STEPS", 1e6)
    data = noise(grid(), missing=0.3)
    np.testing.assert_array_equal(data.mstou.krige(MODEL)["error"] > 0, data.isnull())
    with pytest.raises(ValueError, match="steps of work"):
        data.expand_dims(run=100).mstou.krige(MODEL)


def test_the_max_work_that_a_refusal_names_goes_ahead(monkeypatch):
    monkeypatch.setattr(budget, "_MOST_STEPS", 1e6)
    data = GAPPY[:3, :20, :20]
    with pytest.raises(ValueError, match="max_work") as refusal:
        data.mstou.simulate(MODEL, given=data, seed=1)
    max_work = float(re.search(r"max_work=(\S+)\.$", str(refusal.value))[1])
    allowed = data.mstou.simulate(MODEL, given=data, seed=1, max_work=max_work)
    monkeypatch.undo()
    xr.testing.assert_equal(allowed, data.mstou.simulate(MODEL, given=data, seed=1))


@pytest.mark.parametrize(
    "call",
    [
        lambda data: krige(data, grid(frames=1000, size=2000)),
        lambda data: simulate(data, grid(frames=1000, size=2000)),
        lambda data: krige(data, grid(size=50_000)),
        lambda data: data.mstou.krige(MODEL, quantiles=np.linspace(0.01, 0.99, 5000)),
        lambda data: data.mstou.forecast(MODEL, members=100_000),
        lambda data: data.mstou.forecast(MODEL, steps=10_000),
        lambda data: krige(data.chunk(), grid(frames=100, size=2000)),
    ],
    ids=["onto", "given", "places", "quantiles", "members", "steps", "task"],
)
def test_what_memory_cannot_hold_is_refused_before_it_is_made(call, monkeypatch):
    monkeypatch.setattr(_memory, "limit", lambda: 1e9)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="GB"):
            call(GAPPY)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2e7


def test_smaller_chunks_let_a_task_fit(monkeypatch):
    monkeypatch.setattr(_memory, "limit", lambda: 1e8)
    targets = grid(frames=100, size=100)
    with pytest.raises(ValueError, match="smaller chunks"):
        krige(GAPPY, targets.chunk())
    kriged = krige(GAPPY, targets.chunk(time=1))
    xr.testing.assert_allclose(kriged.isel(time=[0]).compute(), krige(GAPPY, targets[:1]))


def test_each_replicate_of_the_data_counts_in_the_memory(monkeypatch):
    monkeypatch.setattr(_memory, "limit", lambda: 1e7)
    data = noise(grid())
    targets = grid(size=50)
    assert krige(data, targets).nbytes > 1e7 / 100
    with pytest.raises(ValueError, match="result"):
        krige(data.expand_dims(run=100), targets)


def test_a_footprint_is_refused_only_off_its_lattice():
    footprint = xm.Footprint(time=32, steps={"time": 1, "x": 1, "y": 1})
    model = dataclasses.replace(MODEL, footprint=footprint)
    data = noise(grid(frames=400, size=200), missing=0.3)
    between = data.assign_coords(time=data["time"] + np.timedelta64(5, "h"))

    def check(targets):
        process = xm.fitting.process_of(model)
        coordinates = [process.georeference.read(array, None) for array in (data, targets)]
        budget.check(budget.Job(process, data.values, *coordinates, neighbours=48, fields=2))

    check(data)
    with pytest.raises(ValueError, match="off the footprint's lattice"):
        data.mstou.krige(model, onto=between)


def test_targets_that_share_a_system_count_once(monkeypatch):
    monkeypatch.setattr(budget, "_MOST_STEPS", 1e6)  # some 300 systems of 48 neighbours
    data = stations(frames=200)
    targets = grid(frames=200)  # 64 places
    assert data.mstou.krige(MODEL, onto=targets, neighbours=48)["estimate"].notnull().all()
    with pytest.raises(ValueError, match="steps of work"):
        noise(data, missing=0.3).mstou.krige(MODEL, onto=targets, neighbours=48)


def test_the_work_of_very_many_members_is_refused():
    model = dataclasses.replace(MODEL, basis=xm.GaussianBasis(0, 1, waves=2**22))
    data = stations()
    with pytest.raises(ValueError, match=r"Drawing 100,000 members.*Use fewer members"):
        data.mstou.simulate(model, given=data, members=100_000)
