"""The mean at a place that was not fitted, and its error, against kriging by brute force."""

import itertools

import numpy as np
import pytest
import scipy

import xmstou as xm
from tests import cases
from tests.transforms import saved

MODEL = cases.gaussian_model(2, waves=512, rate=xm.FixedRate(1.0))
STATIONS = 15  # so few that every station is a neighbour of every place
NUGGET_SHARES = (1e-6, 0.1, 0.25, 0.5, 0.75, 1.0)  # those that the library chooses from


def with_height(array):
    return array.assign_coords(height=np.cos(2 * array["x"] * array["y"]))


def points_of(array):
    return np.column_stack([array["x"], array["y"]])


def design_of(array):
    return np.column_stack([np.ones(array.sizes["station"]), array["height"]])


def interpolate(known, levels, new, reach, nugget):
    """A regression on the height plus the kriged rest, and the share of the sill that is left."""
    points, design = known
    new_points, new_design = new
    slopes = np.linalg.lstsq(design, levels)[0]
    within = (1 - nugget) * np.exp(-scipy.spatial.distance.cdist(points, points) / reach)
    np.fill_diagonal(within, 1.0)
    towards = (1 - nugget) * np.exp(-scipy.spatial.distance.cdist(points, new_points) / reach)
    weights = np.linalg.solve(within, towards)
    estimate = new_design @ slopes + (levels - design @ slopes) @ weights
    return estimate, 1 - (weights * towards).sum(axis=0)


def leave_each_out(known, levels, reach, nugget):
    points, design = known
    results = []
    for alone in np.eye(len(levels), dtype=bool):
        others = (points[~alone], design[~alone])
        left_out = (points[alone], design[alone])
        results.append(interpolate(others, levels[~alone], left_out, reach, nugget))
    return np.concatenate(results, axis=1)


def best_covariance(known, levels):
    """The range and the nugget that predict left-out levels best, and the sill of their errors."""
    points = known[0]
    spacing = np.median(np.sort(scipy.spatial.distance.cdist(points, points))[:, 1])
    extent = np.linalg.norm(np.ptp(points, axis=0))
    trials = []
    for reach, nugget in itertools.product(np.geomspace(spacing, 2 * extent, 7), NUGGET_SHARES):
        estimate, share = leave_each_out(known, levels, reach, nugget)
        squared_error = np.mean((estimate - levels) ** 2)
        trials.append((squared_error, reach, nugget, squared_error / share.mean()))
    return min(trials)[1:]


@pytest.fixture(scope="module")
def data():
    """Stations whose levels are a slope, an effect of the height, and noise."""
    field = with_height(cases.stations(400, STATIONS, side=5)).mstou.simulate(MODEL, seed=1)
    noise = np.random.default_rng(0).normal(0, 4, STATIONS)
    return 3 * field + 4 * field["x"] + 5 * field["height"] + noise


@pytest.fixture(scope="module")
def fit(data):
    return data.mstou.fit(mean=["place", "height"], marginal="normal")


@pytest.mark.filterwarnings("ignore:No target has a datum")
@pytest.mark.parametrize("where", ["anywhere", "just beside the stations"])
def test_a_new_place_gets_the_kriged_level_and_its_variance(data, fit, where):
    onto = with_height(cases.stations(1, 6, side=5, seed=1))
    if where == "just beside the stations":
        onto = data[:1].assign_coords(x=data["x"] + 1e-4)
    onto = onto.assign_coords(time=[1e6])  # so late that the data say nothing of the field
    known = (points_of(data), design_of(data))
    levels = data.mean("time").values
    reach, nugget, sill = best_covariance(known, levels)
    level, share = interpolate(known, levels, (points_of(onto), design_of(onto)), reach, nugget)
    scale = saved.levels(fit, "scale")

    kriged = data.mstou.krige(fit, onto=onto).isel(time=0)
    np.testing.assert_allclose(kriged["estimate"], level + scale * fit.model.mean, atol=1e-6)
    variance = scale**2 * fit.model.variance + sill * share
    np.testing.assert_allclose(kriged["error"] ** 2, variance, rtol=1e-6)


def test_a_left_out_place_gets_the_level_of_the_others_and_its_variance(data, fit):
    known = (points_of(data), design_of(data))
    levels = data.mean("time").values
    reach, nugget, sill = best_covariance(known, levels)
    level, share = leave_each_out(known, levels, reach, nugget)
    scale = saved.levels(fit, "scale")

    later = data[:3].assign_coords(time=data["time"][:3] + 1000)  # the fit has not seen these
    underneath = fit.anomalies(later).mstou.cross_validate(fit.model, leave_out="place")
    scores = later.mstou.cross_validate(fit, leave_out="place")
    estimate = level + scale * underneath["estimate"].values
    np.testing.assert_allclose(scores["estimate"], estimate, atol=1e-6)
    variance = (scale * underneath["error"].values) ** 2 + sill * share
    np.testing.assert_allclose(scores["error"] ** 2, variance, rtol=1e-6)
