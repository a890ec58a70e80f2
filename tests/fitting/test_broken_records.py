"""The expected moments of records with long gaps, against the exact mean of a quadratic form."""

import numpy as np
import pytest

import xmstou as xm
from tests import cases
from tests.fitting.problems import problem_of
from xmstou.fitting.estimators.multiscale import MultiscaleScore
from xmstou.fitting.moments import long_lags
from xmstou.fitting.options import Options
from xmstou.model.components import leader_of
from xmstou.series.regression import Design

FRAMES, STATIONS, YEAR = 240, 4, 48
RATE, SPEED = 0.5, 3.0
TIME = np.arange(FRAMES)[:, None]
GAPS = {
    "none": TIME < 0,
    "a year": TIME // YEAR == 2,
    "every winter": TIME % YEAR < YEAR // 4,
    "late stations": YEAR * np.array([0, 0, 1, 2]) > TIME,
}


def removal_matrix(basis, is_known, by_place):
    """The matrix that turns values on (time, station) into their least-squares residuals."""
    places = np.eye(STATIONS) if by_place else np.ones((STATIONS, 1))
    terms = np.kron(basis, places) * is_known.reshape(-1, 1)
    return np.eye(is_known.size) - terms @ np.linalg.pinv(terms)


def contrasts_of(is_known, length):
    """The weights of the valid differences of adjacent means, on (contrast, time and station)."""
    for start in range(0, FRAMES - 2 * length + 1, length // 4):
        for station in range(STATIONS):
            halves = is_known[start : start + 2 * length, station].reshape(2, length)
            counts = halves.sum(axis=1, keepdims=True)
            if counts.min() >= length / 2:
                weights = np.zeros(is_known.shape)
                weights[start : start + 2 * length, station] = (
                    halves / counts * [[-1], [1]]
                ).ravel()
                yield weights.ravel()


@pytest.mark.parametrize("by_place", [False, True])
@pytest.mark.parametrize("gap", GAPS)
def test_running_means_allow_for_a_cycle_that_was_fitted_around_gaps(gap, by_place):
    template = cases.stations(FRAMES, STATIONS, step=1.0).transpose("time", ...)
    is_known = ~np.broadcast_to(GAPS[gap], template.shape)
    phase = 2 * np.pi * TIME / YEAR
    basis = np.hstack([np.ones((FRAMES, 1)), np.cos(phase), np.sin(phase)])
    design = Design(basis, np.empty((1, 1, 1, 0)), by_place)
    values = np.where(is_known, np.random.default_rng(0).normal(size=template.shape), np.nan)
    problem = problem_of(template.copy(data=values), Options(components=2), design)
    cone = leader_of(problem.rough)
    model = (cone.replace(memory=0.0, rate=RATE, speeds=(SPEED, SPEED, 1.0), sill=1.0),)
    count = len(long_lags.measure(problem.moments, design, signed=False))
    expected = MultiscaleScore(problem).expect(model)[:count]

    truth = xm.MSTOU(2, xm.FixedRate(RATE), xm.Cone(SPEED), xm.GaussianBasis(0, 1))
    places = np.tile(template["x"].values + 1j * template["y"].values, FRAMES)
    times = np.repeat(TIME, STATIONS)
    covariance = truth.correlation(abs(places[:, None] - places), times[:, None] - times)
    removal = removal_matrix(basis, is_known, by_place)
    covariance = removal @ covariance @ removal.T
    # Each length has a moment at the places, and then one of their mean.
    for length, at_places in {60: expected[-2], 15: expected[-6]}.items():
        weights = np.array(list(contrasts_of(is_known, length)))
        exact = np.vecdot(weights @ covariance, weights).mean() / 2
        # The fit takes the patterns of gaps from 32 contrasts, which is right to a few percent.
        assert at_places == pytest.approx(exact, rel=0.05)
