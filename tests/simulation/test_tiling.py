"""A model and a seed name one field, however it is cut up."""

import pickle

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xmstou as xm
from tests import cases

GLOBE = xm.grid(time=np.arange(4.0), lon=np.arange(0, 360, 24), lat=np.arange(-90, 91, 18))
SMOOTH = xm.Footprint(1.0, 0.6)
CASES = [
    (cases.grid(40, 30), cases.model(1, 2.05)),
    (cases.grid(12, 9, 11), cases.model(2, 3.3, nugget=0.2)),
    (cases.grid(5, 6, 4, 17), cases.model(3, intensity=0.3)),
    (
        cases.grid(8, 12, 10),
        cases.model(2, ambit=xm.Cone({"x": 2, "y": 1}, angle=20), advection={"x": 3}),
    ),
    (cases.grid(20, 25), cases.model(basis=xm.GammaBasis(1, 1), ambit=xm.PowerAmbit(1, 0.7))),
    (cases.grid(20, 25), xm.CAR(1, [3, 2], xm.Cone(1), xm.GaussianBasis(0, 1))),
    (GLOBE, cases.globe_model(2500.0, 0.1, nugget=0.1)),
    (cases.mesh(4, 9, 12), cases.globe_model(200.0, 0.1, nugget=0.1)),
]
SMOOTHED = [
    (cases.grid(12, 9, 11), cases.model(2, footprint=SMOOTH, nugget=0.2)),
    (GLOBE, cases.globe_model(2500.0, 0.1, footprint=SMOOTH)),
    (cases.mesh(4, 9, 12), cases.globe_model(200.0, 0.1, footprint=SMOOTH, nugget=0.1)),
]
SEEDS = st.integers(0, 2**70)


@given(st.sampled_from(CASES + SMOOTHED), SEEDS, st.sampled_from(["sync", "threads"]), st.data())
def test_chunks_order_and_scheduler_change_no_bit(case, seed, scheduler, data):
    template, model = case
    chunks = {
        dim: data.draw(st.integers(size // 3 + 1, size)) for dim, size in template.sizes.items()
    }
    turned = template.chunk(chunks).transpose(*data.draw(st.permutations(template.dims)))
    tiled = turned.mstou.simulate(model, seed=seed)
    assert tiled.chunks == turned.chunks
    whole = template.mstou.simulate(model, seed=seed)
    assert tiled.compute(scheduler=scheduler).equals(whole.transpose(*turned.dims))


@given(st.sampled_from(CASES), SEEDS, st.data())
def test_any_selection_of_points_has_the_same_values(case, seed, data):
    template, model = case
    picks = {
        dim: data.draw(st.lists(st.integers(0, size - 1), min_size=2, unique=True))
        for dim, size in template.sizes.items()
    }
    whole = template.mstou.simulate(model, seed=seed)
    assert template.isel(picks).mstou.simulate(model, seed=seed).equals(whole.isel(picks))


@pytest.mark.parametrize(
    "where", [{"time": slice(6, None)}, {"x": slice(None, None, 2)}, {"y": 3}, {"time": 2}]
)
def test_later_windows_thinning_and_scalar_coordinates(where):
    template, model = CASES[1]
    whole = template.mstou.simulate(model, seed=1)
    assert template.isel(where).mstou.simulate(model, seed=1).equals(whole.isel(where))


def test_threads_and_batches_change_no_bit(monkeypatch):
    template = cases.grid(60, 70, 40)
    model = cases.model(2, footprint=SMOOTH)
    whole = template.chunk(-1).mstou.simulate(model, seed=1).compute()
    monkeypatch.setattr("xmstou.simulation.jumps.batches.JUMPS_PER_BATCH", 500)
    monkeypatch.setattr("xmstou.simulation.jumps.cuts._POINTS_PER_FRAME", 900)
    for workers in (1, 3):
        with dask.config.set(num_workers=workers):
            assert template.mstou.simulate(model, seed=1).equals(whole)


def test_members_are_independent_of_their_number():
    template, model = CASES[0]
    few = template.chunk(time=15).mstou.simulate(model, seed=1, members=2)
    many = template.chunk(time=15).mstou.simulate(model, seed=1, members=5)
    assert few.dims == ("member", "time", "x")
    assert few.equals(many[:2])
    assert few[0].drop_vars("member").equals(template.mstou.simulate(model, seed=1))
    assert np.unique(many[:, 0, 0]).size == 5


def test_a_graph_holds_one_small_independent_task_a_tile(nothing_computes, monkeypatch):
    monkeypatch.delattr("xmstou.simulation.jumps.batches.drawn")
    with nothing_computes():
        field = cases.grid(400, 30, 30, chunks={"time": 10}).mstou.simulate(cases.model(2))
    tasks = dict(field.data.dask)
    assert len(tasks) == 40
    assert not any(task.dependencies for task in tasks.values())
    assert max(len(pickle.dumps(task)) for task in tasks.values()) < 2000 + 8 * 70


@pytest.mark.parametrize("pole", [np.float32(89.99999), 89.99999237060547, 90 - 2e-11])
def test_a_latitude_that_misses_a_pole_by_rounding_is_the_pole(pole):
    model = xm.MSTOU(3, xm.FixedRate(1), xm.Cone(900), xm.GaussianBasis(0, 1e-9), nugget=1.0)
    rounded, exact = (
        xm.grid(time=[0, 1], lon=[0, 120, 240], lat=np.array([-lat, 0, lat], type(lat)))
        for lat in (pole, 90.0)
    )
    fields = [grid.mstou.simulate(model, seed=1) for grid in (rounded, exact)]
    np.testing.assert_array_equal(*fields)


def test_the_globe_has_no_seam_and_one_value_at_each_pole():
    for model in (CASES[6][1], SMOOTHED[1][1]):
        field = GLOBE.mstou.simulate(model, seed=1)
        assert (field.sel(lat=[-90, 90]) == field.sel(lat=[-90, 90], lon=0)).all()
        for lon in ((GLOBE["lon"] + 180) % 360 - 180, GLOBE["lon"] + 360):
            np.testing.assert_array_equal(
                GLOBE.assign_coords(lon=lon).mstou.simulate(model, seed=1), field
            )
        closed = xm.grid(time=GLOBE["time"], lon=np.arange(0, 361, 24), lat=GLOBE["lat"])
        repeated = closed.mstou.simulate(model, seed=1)
        np.testing.assert_array_equal(repeated, field.isel(lon=[*range(15), 0]))
