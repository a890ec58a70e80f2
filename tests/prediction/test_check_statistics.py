"""The statistics of `check` agree with theory, or with pandas and NumPy."""

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

from tests import cases
from xmstou.prediction import checking, statistics
from xmstou.process import Process

PROCESS = Process(cases.gaussian_model(1, 2**12, time_unit="d"))
DAYS = pd.date_range("2000-12-01", "2020-11-30")
SEASON = DAYS.month % 12 // 3


def computed(values):
    data = xr.DataArray(values, {"time": DAYS, "x": np.arange(values.shape[1], dtype=float)})
    layout = checking.layout_of(
        PROCESS, PROCESS.read(data, None, None), np.ones(data["x"].size, bool)
    )
    return statistics.of_series(values, layout, statistics.spread_of(values, layout)), layout


def normals(places):
    return np.random.default_rng(0).normal(size=(len(DAYS), places))


def with_seesaws(places):
    x = np.linspace(0, np.pi, places)
    patterns = np.array([3 * np.cos(x), 2 * np.cos(2 * x), np.cos(3 * x)])
    return normals(places) + np.random.default_rng(1).normal(size=(len(DAYS), 3)) @ patterns


def anomalies(values, layout):
    frame = pd.DataFrame(values)
    return frame - frame.groupby(layout.classes).transform("mean")


def test_quarters_follow_the_calendar():
    quarters = computed(normals(1))[1].quarters
    of_calendar = (12 * DAYS.year + DAYS.month) // 3
    is_mid_month = (DAYS.day > 3) & (DAYS.day < 25)
    assert np.ptp((quarters - of_calendar)[is_mid_month]) == 0
    np.testing.assert_array_equal(quarters[is_mid_month] % 4, SEASON[is_mid_month])


@pytest.mark.parametrize("places", [30, 200])
def test_patterns_are_those_of_the_whole_correlation_matrix(places):
    values = with_seesaws(places)
    found, layout = computed(values)
    variances, vectors = (part[..., :-4:-1] for part in np.linalg.eigh(np.corrcoef(values.T)))
    np.testing.assert_allclose(found["shares of the patterns"].ravel(), variances / places, 0.05)
    correlations = (vectors * variances @ vectors.T)[layout.centres[:16]]
    np.testing.assert_allclose(found["leading patterns"][:, 0], correlations, atol=0.03)


def test_places_that_repeat_each_other_have_one_pattern():
    found = computed(np.tile(normals(1), 10))[0]
    np.testing.assert_allclose(found["shares of the patterns"].ravel(), [1, 0, 0], atol=1e-9)


def test_distant_correlations_are_those_of_each_season():
    values = normals(5)
    values[:, 4] -= np.where(SEASON == 2, values[:, 0], 0)
    found = computed(values)[0]["distant correlations"][0]
    np.testing.assert_allclose(found[:, 4], [0, 0, -(0.5**0.5), 0], atol=0.07)
    assert np.isnan(found[:, :2]).all()


def test_a_regions_mean_has_the_variance_of_its_independent_places():
    found = computed(normals(6) * [1, 1, 1, 2, 2, 2])[0]["variance of regional means"]
    np.testing.assert_allclose(found.ravel(), np.repeat([1 / 3, 4 / 3], 3), rtol=0.05)


def test_autocorrelations_are_those_of_pandas_despite_gaps():
    values = scipy.signal.lfilter([1], [1, -0.9], normals(1), axis=0)
    values[np.random.default_rng(1).random(values.shape) < 0.3] = np.nan
    found, layout = computed(values)
    expected = [anomalies(values, layout)[0].autocorr(lag) for lag in (2, 4, 8, 16, 32)]
    # pandas takes the variance from the pairs alone.
    np.testing.assert_allclose(found["autocorrelation"].ravel(), expected, atol=0.02)


def test_totals_are_those_of_pandas():
    values = np.exp(normals(2))
    found, layout = computed(values)
    frame = anomalies(values, layout)
    totals = frame.groupby(layout.quarters).sum()
    spread = totals.groupby(totals.index % 4).std(ddof=0)
    np.testing.assert_allclose(found["spread of seasonal totals"][0], spread)
    sums = [frame.rolling(steps, min_periods=1).sum() for steps in (1, 6, 24)]
    maxima = np.array([each.groupby(layout.quarters).max().mean() for each in sums])
    np.testing.assert_allclose(found["yearly maxima of totals"][:, 0], maxima[1:] / maxima[0])


def test_joint_extremes_count_the_places_that_peak_together():
    values = with_seesaws(9)
    found, layout = computed(values)
    for season, frame in anomalies(values, layout).groupby(layout.seasons):
        is_extreme = frame > frame.quantile(0.95, interpolation="nearest")
        expected = [is_extreme[is_extreme[place]].sum(axis=1).mean() for place in frame]
        np.testing.assert_allclose(found["joint extremes"][0, season], expected)
