"""Lazy graphs in proportion to their chunks, and censored values drawn in tiles."""

import dask.array
import numpy as np
import pytest

import xmstou as xm
from xmstou import _blocks
from xmstou.kriging import Kriging, search
from xmstou.prediction import blocks, censoring, tiling

MODEL = xm.MSTOU(2, xm.GammaRate(7, 12), xm.Cone(2), xm.GaussianBasis(0, 1, waves=256))


def field(frames, side):
    axis = np.arange(float(side))
    grid = xm.grid(time=np.arange(float(frames)), y=axis, x=axis)
    return grid.mstou.simulate(MODEL, seed=1) / MODEL.variance**0.5


def holed(data):
    return data.where(np.random.default_rng(0).random(data.shape) > 0.2)


def calls_of(monkeypatch, owner, name):
    calls = []
    function = getattr(owner, name)

    def counted(*arguments, **keywords):
        calls.append(arguments)
        return function(*arguments, **keywords)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.fixture(scope="module")
def fit():
    return field(200, 8).clip(min=0).mstou.fit(marginal="empirical")


@pytest.fixture
def small_tiles(monkeypatch):
    """Tiles of 32 frames and at most 30 by 30 places, and a reach of 8 steps."""
    monkeypatch.setattr(search, "_VALUES_IN_REACH", 1)
    monkeypatch.setattr(search, "_STEPS_IN_REACH", 8)
    monkeypatch.setattr(tiling, "_VALUES_PER_TILE", 2 * 30 * 30)


def test_tasks_and_their_links_grow_as_the_chunks_do():
    def links_per_chunk(frames):
        data = field(frames, 2).chunk(time=2)
        graph = data.mstou.krige(MODEL)["estimate"].data.dask
        return sum(map(len, graph.get_all_dependencies().values())) / data.data.npartitions

    assert links_per_chunk(600) < 20  # a block reaches 258 chunks


def test_merged_chunks_give_each_halo_its_own_entries():
    values = np.arange(120.0 * 3).reshape(120, 3)

    def reach(where):
        return slice(max(where[0].start - 30, 0), where[0].stop + 30), np.array([0, 2])

    halo = _blocks.Halo(dask.array.from_array(values, 1), reach)
    sums = _blocks.map_blocks(
        lambda halo: halo.values.sum(keepdims=True), halo, chunks=((1,) * 120, (1,)), dtype=float
    )
    expected = [values[max(i - 30, 0) : i + 31, ::2].sum() for i in range(120)]
    np.testing.assert_array_equal(sums.compute()[:, 0], expected)


def test_lazy_calls_read_nothing(fit):
    def unreadable(block):
        raise AssertionError("The data were read.")

    data = field(40, 4).chunk(time=8)
    data = data.copy(data=data.data.map_blocks(unreadable, meta=np.empty((0, 0, 0))))
    results = [
        data.mstou.krige(fit)["estimate"],
        data.mstou.cross_validate(fit)["rmse"],
        data.mstou.simulate(fit, given=data, seed=1),
        data.mstou.forecast(MODEL, motion=False, seed=1),
    ]
    for result in results:
        with pytest.raises(AssertionError, match="were read"):
            result.compute()


@pytest.mark.parametrize(("values_per_task", "searches"), [(2**24, 2), (3 * (96 + 192), 4)])
def test_lazy_members_share_the_weights_as_far_as_memory_allows(
    monkeypatch, values_per_task, searches
):
    data = holed(field(12, 4))
    expected = data.mstou.simulate(MODEL, given=data, members=5, seed=1)
    monkeypatch.setattr(blocks, "_VALUES_PER_TASK", values_per_task)
    calls = calls_of(monkeypatch, Kriging, "condition")
    lazy = data.chunk(time=6).mstou.simulate(MODEL, given=data, members=5, seed=1).compute()
    assert len(calls) == searches
    np.testing.assert_allclose(lazy, expected, atol=0.01 * MODEL.variance**0.5)


def test_a_window_is_the_same_field_where_the_step_of_the_data_changes(small_tiles):
    times = np.concatenate([np.arange(150.0), 150 + 2.5 * np.arange(60) ** 1.1])
    data = holed(
        xm.grid(time=times, y=np.arange(4.0), x=np.arange(4.0)).mstou.simulate(MODEL, seed=2)
    )
    whole = data.mstou.simulate(MODEL, given=data, neighbours=6, seed=1)
    window = data[190:195].mstou.simulate(MODEL, given=data, neighbours=6, seed=1)
    np.testing.assert_allclose(window, whole[190:195], atol=0.01 * MODEL.variance**0.5)


@pytest.mark.parametrize(
    ("frames", "side", "window"),
    [(130, 5, np.s_[62:70]), (2, 64, np.s_[:, 18:26, 38:50])],
    ids=["in time", "in space"],
)
def test_any_window_and_any_chunks_give_the_same_rain(fit, small_tiles, frames, side, window):
    data = holed(field(frames, side).clip(min=0))

    def conditioned(targets, given):
        return targets.mstou.simulate(fit, given=given, neighbours=12, members=2, seed=1)

    expected = conditioned(data, data)[(slice(None), *np.index_exp[window])]
    np.testing.assert_allclose(conditioned(data[window], data), expected, atol=0.01)
    lazy = conditioned(data[window].chunk(x=3), data.chunk(time=7, y=9))
    np.testing.assert_allclose(lazy, expected, atol=0.01)


@pytest.mark.filterwarnings("ignore:No target has a datum")
def test_a_window_within_a_gap_of_unsorted_times_is_the_same_rain(fit, small_tiles):
    complete = field(220, 3).clip(min=0)
    kept = np.random.default_rng(0).permutation(np.r_[0:40, 180:220])
    whole = complete.mstou.simulate(fit, given=complete[kept], seed=1)
    for window in (slice(105, 110), slice(170, 185)):
        part = complete[window].mstou.simulate(fit, given=complete[kept], seed=1)
        np.testing.assert_allclose(part, whole[window], atol=0.01)


def test_only_the_tiles_within_reach_are_drawn(fit, small_tiles, monkeypatch):
    monkeypatch.setattr(tiling, "_VALUES_PER_TILE", 32 * 16 * 16)
    axis = np.arange(96.0)
    data = xm.grid(time=np.arange(128.0), y=axis, x=axis)
    data = data.copy(data=np.ones(data.shape))
    calls = calls_of(monkeypatch, censoring, "_draw_tile")
    data[:2, :3, :3].mstou.simulate(fit, given=data, neighbours=12, seed=1)
    assert len(calls) == 1  # of 144


@pytest.mark.parametrize(("frames", "side"), [(96, 10), (2, 60)], ids=["in time", "in space"])
def test_tiles_draw_what_one_tile_would(fit, small_tiles, monkeypatch, frames, side):
    data = field(frames, side).clip(min=0)
    between = data.assign_coords(x=data["x"] + 0.5)
    tiled = between.mstou.simulate(fit, given=data, neighbours=20, seed=1)
    monkeypatch.setattr(tiling, "_even_edges", lambda size, longest, overlap: (0, size))
    single = between.mstou.simulate(fit, given=data, neighbours=20, seed=1)
    other_seed = between.mstou.simulate(fit, given=data, neighbours=20, seed=2)
    assert ((tiled - single) ** 2).mean() < 0.01 * ((other_seed - single) ** 2).mean()
