"""What the uncertainty of a fitted mean adds to the error of kriging."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from tests.fitting.test_maps import scattered

POINTS = 80  # so few that all of them can be the neighbours of each target


@pytest.fixture(scope="module")
def one_map():
    model = cases.gaussian_model(rate=xm.FixedRate(1.0), c=2.0, nugget=0.2)
    return 5 + scattered(model, POINTS)


@pytest.fixture(scope="module")
def fit_of_map(one_map):
    return one_map.mstou.fit(moments="vecchia", rate="fixed", nugget=True)


def positions(places):
    return np.column_stack([places["x"], places["y"]])


def test_a_map_is_kriged_as_by_ordinary_kriging(one_map, fit_of_map):
    # The targets lead away from the data, so the weight of the mean rises from about 0 to 1.
    targets = xr.DataArray(np.zeros(4), dims="station")
    targets = targets.assign_coords({name: ("station", [5.0, 10, 12, 100]) for name in "xy"})

    def covariance(first, second):
        distances = scipy.spatial.distance.cdist(positions(first), positions(second))
        return fit_of_map.model.covariance(distances, 0)

    system = np.pad(covariance(one_map, one_map), (0, 1), constant_values=1.0)
    system[-1, -1] = 0.0
    towards = np.vstack([covariance(one_map, targets), np.ones(targets.size)])
    weights = np.linalg.solve(system, towards)
    variances = fit_of_map.model.variance - np.vecdot(weights, towards, axis=0)

    kriged = one_map.mstou.krige(fit_of_map, onto=targets, neighbours=POINTS)
    np.testing.assert_allclose(kriged["estimate"], one_map.values @ weights[:-1], rtol=1e-3)
    np.testing.assert_allclose(kriged["error"] ** 2, variances, rtol=1e-3)


@pytest.mark.parametrize("mode", ["mask", "place"])
def test_the_kriged_mean_of_a_map_has_not_seen_what_is_left_out(one_map, fit_of_map, mode):
    is_hidden = one_map["x"] == one_map["x"].max()
    before, after = (
        values.mstou.cross_validate(fit_of_map, leave_out=is_hidden if mode == "mask" else mode)
        for values in (one_map, one_map + 10 * is_hidden)
    )
    for name in ("estimate", "error"):
        np.testing.assert_allclose(after[name][is_hidden], before[name][is_hidden], equal_nan=False)


@pytest.mark.filterwarnings("ignore:No target has a datum")
def test_between_two_levels_a_new_place_is_as_uncertain_as_on_them():
    grid = cases.grid(100, 4, 4, 2, step=1.0)
    model = cases.gaussian_model(3, waves=512, rate=xm.FixedRate(1.0))
    offsets = xr.DataArray(np.random.default_rng(0).normal(0, 5, (4, 4)), dims=("x", "y"))
    data = grid.mstou.simulate(model, seed=1) + offsets + 10 * grid["z"]
    fit = data.mstou.fit(mean=["place"], marginal="normal")

    # So late that the data say nothing of the field, and an estimate is the mean.
    targets = xm.grid(time=[1e6], x=[0.5, 1.5], y=[0.5, 1.5], z=[0.0, 0.5, 1.0])
    kriged = data.mstou.krige(fit, onto=targets)
    between = kriged.sel(z=0.5)
    on_levels = kriged.sel(z=[0.0, 1.0])
    np.testing.assert_allclose(between["estimate"], on_levels["estimate"].mean("z"))
    # Both levels miss the same offset of the place, so their errors do not average out.
    np.testing.assert_allclose(between["error"], on_levels["error"].mean("z"), rtol=0.01)
    assert (on_levels["error"] > 2 * data.std("time").mean()).all()
