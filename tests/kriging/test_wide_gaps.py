"""Wide gaps and the order of stations change neither the neighbours nor the amount of work."""

import numpy as np
import pytest

from tests import cases
from xmstou.coordinates.points import Points
from xmstou.kriging import Kriging, Search
from xmstou.kriging.finder import Finder
from xmstou.kriging.lag_table import LagTable

STILL = cases.model(2, nugget=0.3)
DRIFTING = cases.model(2, nugget=0.3, advection={"x": 0.5, "y": -1.0})


def points_at(positions, frames, even):
    return Points(
        times=0.5 * np.arange(frames),
        positions=positions,
        index=tuple(np.arange(size) for size in (frames, *positions.shape[:3])),
        even=(True, True, True, even),
    )


def grid(frames, rows, columns):
    y, x = 0.25 * np.indices((rows, columns))
    return points_at(np.stack([x, y], axis=-1)[None], frames, even=True)


def with_gap(kind):
    """Which values of 12 frames of 9 rows and 100 columns are known."""
    known = np.random.default_rng(0).random((12, 9, 100)) > 0.1
    if kind == "hole":
        known[1:, :, 20:60] = False
    elif kind == "outage":
        known[1:11] = False
    else:  # the sea is wider than the reach
        known[:, :, 10:] = False
    return known.reshape(12, -1)


@pytest.mark.parametrize("exclusion", ["nothing", "value", "place", "future", "later values"])
@pytest.mark.parametrize("gap", ["hole", "outage", "coast"])
@pytest.mark.parametrize("model", [STILL, DRIFTING], ids=["still", "drifting"])
def test_boxes_and_lists_give_the_same_neighbours_in_the_same_order(
    model, gap, exclusion, monkeypatch
):
    points = grid(12, 9, 100)
    search = Search.for_data(model, points, 10, scattered=False)
    finder = Finder(search, points, with_gap(gap), points, exclusion)
    random = np.random.default_rng(1)
    times = random.integers(12, size=100)
    places = random.integers(900, size=100)

    monkeypatch.setattr(Finder, "_lists_are_faster", lambda *_: False)
    from_boxes = finder.find(times, places)
    monkeypatch.setattr(Finder, "_lists_are_faster", lambda *_: True)
    from_lists = finder.find(times, places)
    for actual, expected in zip(from_boxes, from_lists, strict=True):
        np.testing.assert_array_equal(actual, expected)


def test_a_lasting_hole_lists_no_more_places_than_a_scattered_gap(monkeypatch):
    listed = []
    place_lists = Finder._place_lists

    def counting(*arguments):
        places, squares = place_lists(*arguments)
        listed.append(places.size)
        return places, squares

    monkeypatch.setattr(Finder, "_place_lists", counting)
    points = grid(12, 9, 100)
    search = Search.for_data(DRIFTING, points, 10, scattered=False)
    scattered = np.random.default_rng(2).random((12, 900)) > 0.1
    totals = []
    for known in (scattered, with_gap("hole")):
        listed.clear()
        neighbourhoods = Finder(search, points, known, points, "nothing").find(
            np.full(900, 7), np.arange(900)
        )
        assert (neighbourhoods.counts == 10).all()
        totals.append(sum(listed))
    assert totals[1] <= 1.5 * totals[0]


def test_the_order_of_stations_changes_neither_the_tables_nor_the_estimates(monkeypatch):
    sizes = []
    covariances = LagTable.covariances

    def counting(table, *arguments):
        sizes.append(table.keys.size)
        return covariances(table, *arguments)

    monkeypatch.setattr(LagTable, "covariances", counting)
    random = np.random.default_rng(3)
    positions = random.uniform(0, 10, (800, 2))
    values = random.normal(size=(1, 800))
    everywhere = np.ones(values.shape, bool)
    by_x = np.argsort(positions[:, 0])
    means = []
    totals = []
    for order in (by_x, np.arange(800)):
        sizes.clear()
        points = points_at(positions[order][None, None], frames=1, even=False)
        search = Search.for_data(STILL, points, 10, scattered=True)
        kriging = Kriging(STILL, search, points, everywhere, points, "value")
        means.append(kriging.predict(values[:, order], everywhere)[0])
        totals.append(sum(sizes))
    np.testing.assert_allclose(means[0], means[1][:, by_x], atol=1e-10)
    assert totals[1] <= 1.2 * totals[0]
