"""Predictions with patterns are near the best ones, state their errors, and do not leak."""

import dataclasses

import dask
import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests.patterns import planted
from tests.patterns.planted import days, dipole, grid, stations
from tests.patterns.test_verbs import assert_same, case, chunked
from tests.prediction import dense
from tests.prediction.test_leaks import fitted_with_covariance_held
from xmstou.api import variables
from xmstou.fitting import process_of

pytestmark = pytest.mark.filterwarnings("ignore:The fit has seen these times")


def own_field(name, frames):
    """A field of a fit, at later times than were fitted, and the fit."""
    data, fit = case(name)
    later = xr.date_range("2010", periods=frames, freq=xr.infer_freq(data["time"]))
    template = data[np.zeros(frames, int)].assign_coords(time=later)
    return template.mstou.simulate(fit, seed=3).drop_attrs(deep=False), fit


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


@pytest.mark.parametrize("stated", [None, 1.5])
def test_kriging_is_near_that_under_the_whole_covariance(stated):
    field, fit = own_field("grid", 40)
    field = field + (stated or 0) * np.random.default_rng(0).normal(size=field.shape)
    visible = planted.with_gaps(field, 0.7)
    visible[20:23] = np.nan
    process = process_of(fit)
    table = process.patterns.table.reshape(30, -1)
    steps = np.arange(40.0)
    points = dense.coordinates(field.assign_coords(time=steps))
    weights = np.tile(table[:, -1], 40)
    in_time = process.patterns.dynamics.covariances(steps[:, None] - steps)
    covariance = (table[:, :-1] @ in_time @ table[:, :-1].T).swapaxes(1, 2).reshape(1200, 1200)
    covariance += dense.covariance(process.model, points, points) * np.outer(weights, weights)
    means = np.tile(process.transform.as_fitted.mean.intercepts.ravel(), 40)
    scales = np.tile(process.transform.as_fitted.scale.intercepts.ravel(), 40)
    covariance *= np.outer(scales, scales)

    known = visible.notnull().values.ravel()
    towards = covariance[np.ix_(known, ~known)]
    noise = (stated or 0) ** 2 * np.eye(known.sum())
    kriging = np.linalg.solve(covariance[np.ix_(known, known)] + noise, towards)
    estimate = means[~known] + (field.values.ravel() - means)[known] @ kriging
    error = np.sqrt(covariance.diagonal()[~known] - np.vecdot(kriging.T, towards.T))
    found = visible.mstou.krige(fit, observation_error=stated)
    # A difference of a fifth of the error raises the error by 2%.
    assert rms((found["estimate"].values.ravel()[~known] - estimate) / error) < 0.2
    assert rms(np.log(found["error"].values.ravel()[~known] / error)) < 0.1


@pytest.mark.parametrize("name", ["grid", "seasons", "series"])
def test_errors_are_right_for_the_fits_own_fields(name):
    field, fit = own_field(name, 1500 if name == "series" else 200)
    is_hidden = xr.DataArray(np.arange(len(field)) % 5 < 2, dims="time")
    for leave_out in ("future", "value", is_hidden):
        scores = field.mstou.cross_validate(fit, leave_out=leave_out, neighbours=12)
        assert scores["coverage"] == pytest.approx(0.95, abs=0.03)
    # The range of 19 members holds a twentieth draw 18 times in 20.
    visible = field.where(~is_hidden)
    members = field.mstou.simulate(fit, given=visible, members=19, seed=1, neighbours=12)
    is_covered = (members.min("member") < field) & (field < members.max("member"))
    assert is_covered[is_hidden].mean() == pytest.approx(0.9, abs=0.04)


def test_the_mean_of_a_forecast_is_the_kriged_one():
    data, fit = case("grid")
    forecast = data.mstou.forecast(fit, steps=20, members=30, seed=1)
    kriged = data.mstou.krige(fit, onto=forecast.isel(member=0, drop=True))
    assert_same(forecast.mean("member"), kriged["estimate"], atol=1e-6)
    assert rms(forecast.std("member") / kriged["error"]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", ["grid", "seasons"])
def test_new_places_and_times_have_the_variance_and_the_dipole(name):
    data, fit = case(name)
    times = xr.date_range("1900-01-01T07", periods=1500, freq="101h")
    fine = grid(times, 3, 11).assign_coords(x=planted.km("x", np.arange(11) / 2))
    for template in (fine, stations(times, 8)):
        field = template.mstou.simulate(fit, seed=1)
        expected = data.std("time").interp(x=template["x"], y=template["y"])
        np.testing.assert_allclose(field.std("time") / expected, 1, atol=0.15)
        assert_same(chunked(template, 700).mstou.simulate(fit, seed=1).compute(), field)
    winter = fine[fine["time"].dt.season == "DJF"].mstou.simulate(fit, seed=1)
    assert planted.correlation(winter[:, 1, 1], winter[:, 1, -2]) < -0.15


@pytest.mark.parametrize("name", ["seasons", "rain"])
def test_predictions_at_new_places_are_the_same_in_any_chunks(name):
    data, fit = case(name)
    data = data[:60]
    targets = grid(data["time"].values[20:40], 4, 8)
    targets = targets.assign_coords(x=planted.km("x", np.arange(8) / 2 + 0.1))
    lazy = targets.chunk(time=7, x=5)
    assert_same(data.mstou.krige(fit, onto=lazy).compute(), data.mstou.krige(fit, onto=targets))
    options = {"given": data, "seed": 1, "members": 2}
    eager = targets.mstou.simulate(fit, **options)
    assert eager.notnull().all()
    assert_same(lazy.mstou.simulate(fit, **options).compute(), eager)


@pytest.mark.filterwarnings("ignore:The data hold")
@pytest.mark.parametrize("fitted_frames", [slice(0, 72), slice(100, 200)])
@pytest.mark.parametrize("mode", ["place", "future", "value", "mask"])
@pytest.mark.parametrize(
    "name",
    [
        "grid",
        "series",
        *(
            pytest.param(name, marks=pytest.mark.monte_carlo)
            for name in ("rain", "seasons", "globe", "sensors", "levels")
        ),
    ],
)
def test_changing_what_is_left_out_changes_no_prediction(name, mode, fitted_frames, monkeypatch):
    """The patterns are part of the covariance, which is held. All else is fitted again."""
    if (name, mode) == ("series", "place"):
        return
    monkeypatch.setattr(variables, "process_of", lambda process: process)
    data, fit = case(name)
    original = process_of(fit)
    random = np.random.default_rng(1)
    numbers = xr.DataArray(np.arange(len(data)), {"time": data["time"]})
    frame = data.isel(time=0, drop=True)
    # On the globe this is a pole, and among the sensors a shared place.
    is_place = xr.ones_like(frame, bool)
    for axis in {"lat", "x", "y", "z"} & set(frame.coords):
        is_place = is_place & (frame[axis] == frame[axis][-1])
    left_out = {
        "place": is_place,
        "future": numbers >= 50,
        "value": is_place & (numbers == 50),
        "mask": is_place & (numbers % 3 > 0) | (numbers % 7 == 0),
    }[mode]
    left_out = (left_out & (numbers < 72)).broadcast_like(data).transpose(*data.dims)
    if (name, mode) == ("sensors", "value"):  # its twin is then a fair neighbour
        left_out[:, :-1] = False
    checked = (left_out & (numbers == 50) if mode == "future" else left_out)[:72]

    results = []
    marginal = "empirical" if name == "rain" else "normal"
    terms = {"mean": ["place"], "scale": ["place"], "marginal": marginal}
    changes = numbers.copy(data=random.uniform(3, 30, len(data)))
    for values in (data, data + left_out * changes):
        held = fitted_with_covariance_held(values[fitted_frames], original.model, terms)
        process = dataclasses.replace(original, transform=held.transform, period=held.period)
        leave_out = left_out[:72] if mode == "mask" else mode
        results.append(values[:72].mstou.cross_validate(process, leave_out=leave_out, neighbours=6))
    for variable in ("estimate", "error"):
        before, after = (each[variable].values[checked] for each in results)
        np.testing.assert_allclose(after, before, rtol=1e-9, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("mode", ["place", "future", "value", "mask"])
def test_cross_validation_is_lazy(mode, nothing_computes):
    data, fit = case("grid")
    data = data[:40]
    lazy = chunked(data, 25)
    with nothing_computes():
        scores = lazy.mstou.cross_validate(fit, leave_out=lazy > 1 if mode == "mask" else mode)
    eager = data.mstou.cross_validate(fit, leave_out=data > 1 if mode == "mask" else mode)
    assert_same(scores.compute(), eager, atol=1e-6)


@pytest.mark.parametrize("is_rain", [False, pytest.param(True, marks=pytest.mark.monte_carlo)])
def test_replicates_share_patterns_and_have_their_own_amplitudes(is_rain):
    runs = xr.concat([dipole(stations(days(120)), seed) for seed in range(3)], "run")
    runs = planted.with_gaps(planted.rain(runs) if is_rain else runs)
    fit = planted.fitted(runs, patterns=1, marginal="empirical" if is_rain else "normal")
    free = runs.mstou.simulate(fit, seed=1, members=2)
    assert_same(runs.chunk(run=1).transpose().mstou.simulate(fit, seed=1, members=2), free)
    assert np.unique(free[..., 0].sum("time")).size == 6
    west, east = int(runs["x"].argmin("station")), int(runs["x"].argmax("station"))
    assert planted.correlation(free[..., west], free[..., east]) < -0.2

    together = runs.mstou.krige(fit)
    assert_same(together.isel(run=1), runs[1].mstou.krige(fit), atol=1e-9)
    assert_same(runs.chunk(run=2).mstou.krige(fit).compute(), together, atol=1e-9)
    scores = runs.mstou.cross_validate(fit, leave_out="value", neighbours=8)
    assert scores["coverage"] == pytest.approx(0.95, abs=0.04)


def test_other_units_and_calendars_give_the_same():
    data = dipole(grid(days(50).shift(60))) + 280
    data.attrs["units"] = "K"
    fit = planted.fitted(data, patterns=1)
    visible = planted.with_gaps(data)
    kriged = visible.mstou.krige(fit)
    celsius = (visible - 273.15).assign_attrs(units="degC")
    assert_same(celsius.mstou.krige(fit)["estimate"] + 273.15, kriged["estimate"], atol=1e-6)
    free = data.mstou.simulate(fit, seed=1)
    metres = {name: (name, 1000 * data[name].values, {"units": "m"}) for name in "xy"}
    hours = ("time", 24.0 * np.arange(50), {"units": "hours since 2000-03-01"})
    for coords in (metres, {"time": hours}):
        other = visible.assign_coords(coords)
        np.testing.assert_allclose(other.mstou.krige(fit)["estimate"], kriged["estimate"])
        np.testing.assert_allclose(other.mstou.simulate(fit, seed=1), free, atol=1e-3)
    other = visible.convert_calendar("noleap")
    np.testing.assert_allclose(other.mstou.krige(fit)["estimate"], kriged["estimate"])


def test_one_map_and_no_values_can_be_kriged():
    data, fit = case("grid")
    one_time = planted.with_gaps(data[5:6], 0.5)
    expected = one_time.mstou.krige(fit).isel(time=0)
    assert_same(one_time[0].mstou.krige(fit), expected, atol=1e-9)
    assert_same(data[5].mstou.simulate(fit, seed=1), data[5:6].mstou.simulate(fit, seed=1)[0])
    assert one_time[0].mstou.simulate(fit, given=one_time[0], seed=1).notnull().all()
    with pytest.warns(xm.XmstouWarning):
        empty = (data[:4] * np.nan).mstou.krige(fit)
    np.testing.assert_allclose(empty["error"] / data.std("time"), 1, atol=0.15)


@pytest.mark.monte_carlo
def test_rain_in_tiles_is_the_same_in_any_window(monkeypatch):
    _, fit = case("rain")
    data = planted.with_gaps(own_field("rain", 30_000)[0])
    options = {"given": data, "seed": 1, "neighbours": 8}
    whole = data.mstou.simulate(fit, **options)
    assert whole.notnull().all()
    for frames in (slice(10), slice(15_000, 15_300), slice(-10, None)):
        assert_same(data[frames].mstou.simulate(fit, **options), whole[frames])
    assert data.mstou.forecast(fit, steps=3, members=2, seed=1).min() >= 0


@pytest.mark.monte_carlo
@pytest.mark.parametrize("name", ["seasons", "rain"])
def test_worker_processes_give_the_same(name):
    distributed = pytest.importorskip("distributed")
    data, fit = case(name)
    visible = planted.with_gaps(data[:100])

    def everything(values):
        return dask.compute(
            values.mstou.simulate(fit, seed=1),
            values.mstou.krige(fit),
            values.mstou.simulate(fit, given=values, seed=1),
            values.mstou.cross_validate(fit, leave_out="future"),
        )

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(n_workers=1, **options) as cluster, distributed.Client(cluster):
        found = everything(chunked(visible, 60))
    for lazy, eager in zip(found, everything(visible), strict=True):
        assert_same(lazy, eager)
