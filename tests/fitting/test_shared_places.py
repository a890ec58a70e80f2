"""Fits learn the noise from sensors that share a place."""

import dataclasses

import numpy as np
import pytest

from tests import cases
from xmstou.coordinates import Observations, read
from xmstou.fitting.moments import sensors

pytestmark = pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")  # of the sparse network

NUGGET = 0.4
MODEL = dataclasses.replace(cases.gaussian_model(waves=2**8), nugget=NUGGET)


@pytest.fixture(scope="module")
def data():
    places = cases.stations(600, 6, side=3)[:, [0, 1, 2, 3, 4, 5, 0, 2]]
    return places.assign_coords(station=list("abcdefgh")).mstou.simulate(MODEL, seed=1)


def sums_of(data):
    return sensors.pair_sums(Observations.from_array(data, read(data, None)))


def test_the_bound_lies_just_below_half_the_mean_squared_difference(data):
    gappy = data.where(np.random.default_rng(0).random(data.shape) > 0.2)
    semivariance = np.nanmean((gappy.values[:, [0, 2]] - gappy.values[:, [6, 7]]) ** 2) / 2
    # Some 770 pairs have the relative error 0.05, and the bound is 1.64 errors lower.
    assert sensors.least_noise(sums_of(gappy)) == pytest.approx(0.92 * semivariance, rel=0.01)
    assert sums_of(data[:, :6]) is None


@pytest.mark.parametrize("options", [{"nugget": True}, {"auto": True, "components": 1}])
def test_the_nugget_is_found(data, options):
    fit = data.mstou.fit(marginal="none", **options)
    assert fit.params["nugget"] == pytest.approx(NUGGET, rel=0.15)


def test_lazy_data_give_the_same_fit(data):
    lazy = data.chunk(time=200, station=3).mstou.fit(nugget=True)
    whole = data.mstou.fit(nugget=True)
    assert lazy.params["nugget"] == pytest.approx(whole.params["nugget"], rel=1e-3)


def test_a_difference_in_level_is_not_forced_into_the_nugget(data):
    fit = (data + 5 * (data["station"] == "g")).mstou.fit(nugget=True)
    assert fit.params["nugget"] < data.var()  # 1.4, where the pairs' semivariance is over 6
    assert "share a place" not in str(fit.summary())


def test_a_copy_of_a_series_proves_no_noise(data):
    copied = data.copy(data=data.values[:, [0, 1, 2, 3, 4, 5, 0, 2]])
    assert "share a place" not in str(copied.mstou.fit(nugget=True).summary())
