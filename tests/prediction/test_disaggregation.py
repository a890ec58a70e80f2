"""The verb `disaggregate`, against xarray's own means and sums."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm
from tests import cases
from tests.series_with_memory import autoregression

HOURS = pd.date_range("2001-01-01", periods=24 * 30, freq="h")
SERIES = cases.model(1, time_unit="h")


def close(first, second, atol=1e-9):
    np.testing.assert_allclose(first, second.broadcast_like(first), rtol=0, atol=atol)


def line(times=HOURS, model=SERIES):
    return xm.grid(time=times, x=np.arange(4.0)).mstou.simulate(model, seed=0)


@pytest.fixture(scope="module")
def rain():
    return cases.real("radolan_rain")[96:288, 8:32, 12:36].fillna(0).astype(float).load()


@pytest.fixture(scope="module")
def fit(rain):
    with xm._checks.muted():
        return rain.mstou.fit(marginal="empirical", progress=False)


@pytest.mark.parametrize("window", [{"time": 4}, {"y": 4, "x": 3}, {"time": 3, "y": 2, "x": 4}])
def test_rain_keeps_its_means_and_its_dry_blocks(rain, fit, window):
    coarse = rain.coarsen(window).mean()
    drawn = coarse.mstou.disaggregate(fit, onto=rain, members=2, seed=1)
    assert drawn.dims == ("member", *rain.dims)
    assert drawn.attrs["units"] == rain.attrs["units"]
    close(drawn.coarsen(window).mean(), coarse, 1e-5)  # the labels of space are slightly uneven
    assert drawn.min() == 0
    assert ((drawn.coarsen(window).max() > 0) == (coarse > 0)).all()
    assert (drawn.coarsen(window).min() == 0).where(coarse > 0).mean() > 0.2
    assert not drawn[0].equals(drawn[1])


def test_totals_and_other_units(rain, fit):
    means = rain.coarsen(time=4).mean()
    expected = means.mstou.disaggregate(fit, onto=rain, seed=1)

    def drawn(values, unit, how):
        data = values.drop_attrs(deep=False).assign_attrs(units=unit)
        return data.mstou.disaggregate(fit, onto=rain, how=how, seed=1)

    close(drawn(4 * means, rain.units, "sum"), expected)
    from_depths = drawn(means / 10, "cm", "sum")
    close(from_depths, expected)
    assert from_depths.units == rain.units
    close(drawn(24 * means, "mm/d", "mean") / 24, expected)
    with pytest.raises(ValueError, match="is a mean"):
        drawn(24 * means, "mm/d", "sum")
    with pytest.raises(ValueError, match="The data are in 'mm'"):
        drawn(means, "mm", "mean")
    with pytest.warns(xm.XmstouWarning, match="are totals"):
        means.assign_attrs(cell_methods="time: sum").mstou.disaggregate(fit, onto=rain)


def test_a_sum_in_time_and_space_must_say_what_it_adds():
    fine = cases.grid(12, 12).mstou.simulate(cases.model(), seed=0)
    coarse = fine.coarsen(time=3, x=4).sum()
    with pytest.raises(ValueError, match="say what"):
        coarse.mstou.disaggregate(cases.model(), onto=fine, how="sum")
    drawn = coarse.mstou.disaggregate(cases.model(), onto=fine, how="sum over time and space")
    close(drawn.coarsen(time=3, x=4).sum(), coarse)
    drawn = coarse.mstou.disaggregate(cases.model(), onto=fine, how="sum over time")
    close(drawn.coarsen(time=3).sum().coarsen(x=4).mean(), coarse)


@pytest.mark.parametrize(
    ("step", "first", "periods", "reduce"),
    [
        ("h", 0, 96, lambda each: each.resample(time="D")),
        ("h", 0, 96, lambda each: each.resample(time="6h")),
        ("h", 0, 96, lambda each: each.resample(time="6h", label="right")),
        ("h", 0, 96, lambda each: each.coarsen(time=6)),
        ("h", 0, 96, lambda each: each.coarsen(time=24)),
        ("h", 9, 81, lambda each: each.resample(time="24h", offset="9h")),
        ("h", 1, 97, lambda each: each.resample(time="3h", closed="right", label="right")),
        ("h", 1, 97, lambda each: each.resample(time="24h", closed="right")),
        ("D", 0, 28, lambda each: each.resample(time="W")),
        ("D", 0, 120, lambda each: each.resample(time="MS")),
        ("D", 0, 120, lambda each: each.resample(time="ME")),
        ("D", 0, 730, lambda each: each.resample(time="6MS")),
    ],
)
def test_periods_as_xarray_labels_them(step, first, periods, reduce):
    model = cases.model(1, time_unit="h" if step == "h" else "d")
    fine = line(pd.date_range("2001-01-01", periods=periods, freq=step), model)
    fine = fine[first:]
    drawn = reduce(fine).mean().mstou.disaggregate(model, onto=fine, seed=1)
    close(reduce(drawn).mean(), reduce(fine).mean())


def test_months_weigh_by_their_days_in_any_calendar():
    model = cases.model(1, time_unit="year")
    fine = line(xr.date_range("2001", periods=36, freq="MS", calendar="noleap"), model)
    years = fine.resample(time="YS").mean()
    drawn = years.mstou.disaggregate(model, onto=fine, seed=1)
    close((drawn * drawn.time.dt.days_in_month).resample(time="YS").sum() / 365, years)


@pytest.mark.parametrize(("start", "hours"), [("2001-03-23", 119), ("2001-10-26", 121)])
@pytest.mark.filterwarnings("ignore:DatetimeIndex.values")
def test_days_on_which_the_clocks_change(start, hours):
    times = pd.date_range(start, periods=hours, freq="h", tz="Europe/Berlin")
    fine = line(HOURS[:hours]).assign_coords(time=times)
    days = fine.to_pandas().resample("D").mean()
    coarse = xr.DataArray(days, dims=["time", "x"])
    drawn = coarse.mstou.disaggregate(SERIES, onto=fine, seed=1)
    np.testing.assert_allclose(drawn.to_pandas().resample("D").mean(), days)


def test_cells_that_do_not_line_up():
    coarse = xm.grid(time=[0.0, 1.0], x=np.arange(0.5, 6)).mstou.simulate(cases.model(), seed=0)
    onto = xm.grid(time=[0.0, 1.0], x=np.arange(0.13, 7, 0.3))
    drawn = coarse.mstou.disaggregate(cases.model(), onto=onto, seed=1)
    np.testing.assert_allclose(drawn.groupby_bins("x", np.arange(7)).mean(), coarse)


def test_stated_bounds_decide():
    fine = line(HOURS[:48])
    edges = HOURS[[0, 5, 30, 48]]
    means = [fine[start:stop].mean("time") for start, stop in [(0, 5), (5, 30), (30, 48)]]
    coarse = xr.concat(means, "time").assign_coords(
        time=("time", edges[1:], {"bounds": "spans"}),
        spans=("time", pd.IntervalIndex.from_breaks(edges)),
    )
    drawn = coarse.mstou.disaggregate(SERIES, onto=fine, seed=1)
    close(drawn[5:30].mean("time"), means[1])


def test_the_globe_weighs_by_area_and_closes():
    model = cases.globe_model(c=3000.0)
    fine = xm.grid(time=[0.0, 1.0], lat=np.arange(85.0, -90, -10), lon=np.arange(-175.0, 180, 10))
    coarse = xm.grid(time=[0.0, 1.0], lat=np.arange(-75.0, 90, 30), lon=np.arange(0.0, 360, 40))
    coarse = coarse.copy(data=np.random.default_rng(0).normal(size=coarse.shape))
    drawn = coarse.mstou.disaggregate(model, onto=fine, seed=1)
    for lon, columns in [(0, [-15, -5, 5, 15]), (200, [-175, -165, -155, -145])]:
        block = drawn.sel(lat=[65, 75, 85], lon=columns)
        mean = block.weighted(np.cos(np.deg2rad(block.lat))).mean(["lat", "lon"])
        close(mean, coarse.sel(lat=75, lon=lon))
    lazy = coarse.mstou.disaggregate(model, onto=fine.chunk(lon=5), seed=1)
    close(lazy, drawn)


def test_stations_in_time():
    fine = cases.stations(24, 5).mstou.simulate(cases.model(2), seed=0)
    coarse = fine.coarsen(time=4).mean()
    drawn = coarse.mstou.disaggregate(cases.model(2), onto=fine[:, [3, 1]], seed=1)
    close(drawn.coarsen(time=4).mean(), coarse[:, [3, 1]])
    with pytest.raises(ValueError, match="only in time"):
        coarse.mstou.disaggregate(cases.model(2), onto=cases.stations(24, 5, seed=1))


def test_missing_blocks_are_drawn_freely():
    fine = line()
    days = fine.resample(time="D").mean()
    days[10:25] = np.nan
    drawn = days.drop_isel(time=3).mstou.disaggregate(SERIES, onto=fine, seed=1)
    free = fine.mstou.simulate(SERIES, seed=1)
    close(drawn[24 * 11 : 24 * 24], free[24 * 11 : 24 * 24])
    close(drawn.resample(time="D").mean()[4:10], days[4:10])
    assert drawn.notnull().all()


@pytest.mark.parametrize("kept", [np.arange(1, 96), np.delete(np.arange(96), 5)])
def test_a_block_that_is_covered_in_part_is_not_used(kept):
    fine = line(HOURS[:96])
    days = fine.resample(time="D").mean()
    days[0] = 1e6
    with pytest.warns(xm.XmstouWarning, match="covers 1 of"):
        drawn = days.mstou.disaggregate(SERIES, onto=fine[kept], seed=1)
    assert drawn.max() < 1e3
    close(drawn.resample(time="D").mean()[1:], days[1:])


def test_a_guess_at_the_periods_is_stated():
    fine = line(HOURS[:96])
    coarse = fine.resample(time="6h").mean()
    with pytest.warns(xm.XmstouWarning, match="at the start of"):
        drawn = coarse.mstou.disaggregate(SERIES, onto=fine[12:48], seed=1)
    close(drawn.resample(time="6h").mean(), coarse[2:8])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda fine: fine[:12], {}, "none of the data's"),
        (lambda fine: fine[:1], {}, "A single 'time'"),
        (lambda fine: fine[::48], {}, "Average the data first"),
        (lambda fine: fine, {"how": "max"}, "how must be"),
        (lambda fine: fine.expand_dims(run=2), {}, "neither time nor space"),
    ],
)
def test_refusals(change, options, message):
    fine = line(HOURS[:240])
    with pytest.raises(ValueError, match=message):
        fine.resample(time="D").mean().mstou.disaggregate(SERIES, onto=change(fine), **options)


def test_no_seams():
    """Steps across the blocks' edges are as large as those within, unlike with plain shifts."""
    model = cases.model(1, beta=30.0, intensity=0.001, time_unit="h")
    fine = line(model=model)
    drawn = fine.resample(time="12h").mean().mstou.disaggregate(model, onto=fine, members=8, seed=1)
    squares = drawn.diff("time") ** 2
    is_edge = squares.time.dt.hour % 12 == 0
    assert 0.8 < squares.where(is_edge).mean() / squares.where(~is_edge).mean() < 1.25


def test_lazy_and_the_same_in_any_chunks():
    fine = cases.grid(90, 40).mstou.simulate(cases.model(), seed=0)
    coarse = fine.coarsen(time=3, x=2).mean()
    options = {"members": 2, "seed": 1}
    expected = coarse.mstou.disaggregate(cases.model(), onto=fine, **options)
    for data, onto in [(coarse.chunk(time=7), fine), (coarse, fine.chunk(time=17, x=13))]:
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It was computed.")):
            drawn = data.mstou.disaggregate(cases.model(), onto=onto, **options)
        assert drawn.chunks
        close(drawn.compute(), expected, 1e-12)
    assert drawn.chunksizes["time"] == onto.chunksizes["time"]


def test_bounds_hold_up_to_the_bounds_themselves():
    normal = line(model=cases.gaussian_model(1, waves=256, time_unit="h"))
    cloud = (50 + 50 * normal).clip(0, 100).drop_attrs(deep=False)
    with xm._checks.muted():
        fit = cloud.mstou.fit(marginal="empirical", progress=False)
    days = cloud.resample(time="D").mean()
    days[:4, 0] = [100, 0, 99.9, 0.1]
    drawn = days.mstou.disaggregate(fit, onto=cloud, seed=1)
    close(drawn.resample(time="D").mean(), days)
    assert (drawn.min(), drawn.max()) == (0, 100)
    assert (drawn[:24, 0] == 100).all()


def test_a_mean_beyond_all_that_was_fitted_is_kept(rain, fit):
    coarse = rain.coarsen(time=4).mean()
    coarse[5, 5, 5] = 1e6
    close(coarse.mstou.disaggregate(fit, onto=rain, seed=1).coarsen(time=4).mean(), coarse, 1e-8)


def test_several_variables_keep_their_means_and_their_order():
    model = cases.gaussian_model(1, waves=256, time_unit="h")
    first, second = xm.grid(time=HOURS, x=np.arange(4.0)).mstou.simulate(model, members=2, seed=0)
    fine = xr.Dataset({"low": first.drop_vars("member")})
    fine["high"] = fine["low"] + abs(second.drop_vars("member"))
    fine = fine.map(lambda each: each.drop_attrs(deep=False).assign_attrs(units="degC"))
    with xm._checks.muted():
        fit = fine.mstou.fit(progress=False)
    days = fine.resample(time="D").mean()
    days["low"][3] = days["high"][5] = np.nan
    data = days.assign(high=(24 * days["high"]).assign_attrs(units="degC"))
    options = {"how": {"low": "mean", "high": "sum"}, "members": 2, "seed": 1}
    drawn = data.mstou.disaggregate(fit, onto=fine, **options)
    assert (drawn["low"] <= drawn["high"]).all()
    lazy = data.mstou.disaggregate(fit, onto=fine.chunk(time=300), **options)
    for name, means in days.items():
        close(drawn[name].resample(time="D").mean().where(means.notnull()), means)
        close(lazy[name], drawn[name], 0.05)


def test_showers_do_not_gather_in_the_middle_of_their_blocks():
    times = pd.date_range("2001", periods=24 * 2000, freq="h")
    z = autoregression(np.random.default_rng(0), 1, len(times), 0.85)[0]
    rain = xr.DataArray((z - 1.3).clip(0) ** 2, {"time": times})
    with xm._checks.muted():
        fit = rain.mstou.fit(marginal="empirical", progress=False)
    drawn = rain.resample(time="1D").mean().mstou.disaggregate(fit, onto=rain, members=4, seed=1)
    is_day = abs(drawn["time"].dt.hour - 11.5) < 6
    assert drawn.where(is_day).mean() / drawn.where(~is_day).mean() == pytest.approx(1, abs=0.2)
