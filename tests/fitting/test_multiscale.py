"""The moments of sums, against loops and against the mean over many fields."""

import warnings
from unittest import mock

import numpy as np
import pytest

import xmstou as xm
from tests import cases
from tests.fitting.problems import problem_of
from xmstou.fitting.estimators.multiscale import MultiscaleScore
from xmstou.fitting.estimators.stencil_errors import StencilSystems
from xmstou.fitting.estimators.sums import SumEstimator
from xmstou.fitting.moments import long_lags, periods, stencils, summaries
from xmstou.fitting.options import Options
from xmstou.model.components import leader_of
from xmstou.series.regression import Design
from xmstou.transforms import censoring

FRAMES = 96
RATE, SPEED = 0.15, 0.6


def measured(data, design=None):
    return problem_of(data, Options(components=2), design)


def true_model(problem, speed):
    speeds = tuple(speed if name else 1.0 for name in problem.axes.speeds)
    return (leader_of(problem.rough).replace(memory=0.0, rate=RATE, speeds=speeds, sill=1.0),)


def draws(template, count, ndim, speed=SPEED, **units):
    """Gaussian fields from the Cholesky factor of the model's covariance."""
    model = xm.MSTOU(ndim, xm.FixedRate(RATE), xm.Cone(speed), xm.GaussianBasis(0, 1), **units)
    flat = template.stack(point=template.dims)
    times = flat["time"].values
    if "lon" in flat.coords:
        lon, lat = np.radians(flat["lon"].values), np.radians(flat["lat"].values)
        places = 6371 * np.array(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
    else:
        places = np.array([flat[name].values for name in ("x", "y") if name in flat.coords])
    distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=0)
    factor = np.linalg.cholesky(model.correlation(distances, times[:, None] - times))
    noise = np.random.default_rng(0).standard_normal((count, len(times)))
    return (noise @ factor.T).reshape(count, *template.shape)


GLOBE = xm.grid(time=np.arange(96.0), lat=np.arange(30.0, 50, 5), lon=np.arange(0.0, 25, 5))
SETTINGS = {
    "plane": (cases.grid(FRAMES, 6, 4, step=1.0), 2, {}),
    "stations": (cases.stations(FRAMES, 14, step=1.0), 2, {}),
    "globe": (GLOBE, 3, {"speed": 200.0, "space_unit": "km"}),
}


@pytest.mark.monte_carlo
@pytest.mark.parametrize("mean", ["none", "shared", "by place"])
@pytest.mark.parametrize("name", SETTINGS)
def test_long_moments_have_the_expectation_that_the_fit_gives_them(name, mean):
    template, ndim, units = SETTINGS[name]
    fields = draws(template, 120, ndim, **units)
    hidden = np.random.default_rng(1).random(template.shape) < (0.3 if mean == "none" else 0.0)
    design = None
    if mean != "none":
        time = np.arange(FRAMES) / FRAMES
        basis = np.column_stack([np.ones(FRAMES), time, np.cos(6 * np.pi * time)])
        design = Design(basis, np.empty((1, 1, 1, 0)), by_place=mean == "by place")
        series = fields.reshape(len(fields), FRAMES, -1)
        fitted = series if design.by_place else series.mean(axis=2, keepdims=True)
        fields = (series - basis @ np.linalg.pinv(basis) @ fitted).reshape(fields.shape)

    ratios = []
    for values in fields:
        problem = measured(template.copy(data=np.where(hidden, np.nan, values)), design)
        moments = long_lags.measure(problem.moments, design, signed=False)
        ratios.append([moment.totals.sum() / moment.counts.sum() for moment in moments])
    model = true_model(problem, units.get("speed", SPEED))
    ratios /= MultiscaleScore(problem).expect(model)[: len(moments)]

    assert len(moments) >= 9  # five lengths at the places, and four for their mean
    errors = ratios.std(axis=0) / np.sqrt(len(ratios))
    # The pairs of places are a sample of 32, which is right to a few percent.
    assert (np.abs(ratios.mean(axis=0) - 1) < 4 * errors + 0.04).all()


def test_moments_reach_a_quarter_of_the_record_and_half_the_domain():
    values = np.random.default_rng(0).standard_normal((400, 200)).cumsum(axis=0).cumsum(axis=1)
    moments = measured(cases.grid(400, 200, step=1.0).copy(data=values)).moments
    semivariances = [
        m.totals.sum() / m.counts.sum() for m in long_lags.measure(moments, None, False)
    ]

    means = np.lib.stride_tricks.sliding_window_view(values, 100, axis=0).mean(axis=-1)
    contrasts = (means[100:] - means[:-100])[::25]
    half_way = np.mean((values[:, 100:] - values[:, :-100]) ** 2) / 2
    for expected in (np.mean(contrasts**2) / 2, np.mean(contrasts.mean(axis=1) ** 2) / 2, half_way):
        assert np.isclose(semivariances, expected).any()


def test_stencils_sum_the_products_of_all_whole_ones():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((60, 9, 8)) < 0.02, np.nan, rng.standard_normal((60, 9, 8)))
    data = cases.grid(60, 8, 9, step=1.0).transpose("time", "y", "x").copy(data=values)
    ahead, *_ = stencils.measure(measured(data).moments)
    offsets = ahead.lags[-1][:, [0, 2, 3]].astype(int)

    products = np.zeros(ahead.products.shape)
    for target in np.ndindex(values.shape):
        points = target + offsets
        if (points >= 0).all() and (points < values.shape).all():
            stencil = values[tuple(points.T)]
            if not np.isnan(stencil).any():
                differences = stencil[1:] - stencil[0]
                products[target[0] * periods.COUNT // 60] += np.outer(differences, differences)
    assert ahead.starts_with_persistence
    assert len(offsets) == 27
    np.testing.assert_allclose(ahead.products, products)


def test_stencil_residuals_are_the_excess_of_the_log_score():
    template = cases.stations(FRAMES * 4, 6, step=1.0)
    values = np.random.default_rng(0).standard_normal(template.shape).cumsum(axis=0)
    measured_stencils = stencils.measure(measured(template.copy(data=values)).moments)
    systems = StencilSystems(measured_stencils)

    def variogram(lags):
        return np.linalg.norm(lags, axis=-1) ** 0.8

    predictors = systems.predictors(variogram(systems.nodes.offsets))
    factors = systems.factors(np.ones(periods.COUNT), systems.counts.sum(axis=1))
    squares = (systems.residuals(predictors, factors) ** 2).sum(axis=1)
    assert len({len(stencil.lags) for stencil in measured_stencils}) > 1
    for stencil, total in zip(measured_stencils, squares, strict=True):
        # Ordinary kriging, with a Lagrange multiplier.
        gamma = variogram(stencil.lags)
        system = np.pad(gamma[:-1, :-1], (0, 1), constant_values=1.0)
        system[-1, -1] = 0.0
        towards = np.append(gamma[-1, :-1], 1.0)
        weights = np.linalg.solve(system, towards)
        contrast = np.append(-weights[1:-1], 1.0)
        empirical = stencil.products.sum(axis=0) / stencil.counts.sum()
        stated = weights @ towards
        least = 1 / np.linalg.inv(empirical)[-1, -1]
        excess = np.log(stated / least) + contrast @ empirical @ contrast / stated - 1
        assert total == pytest.approx(2 * excess, rel=1e-4)


def test_boxes_of_large_data_are_bounded_and_spread():
    shape = (3, 5000, 1, 900, 700)
    indices = summaries._box_indices(shape, has_stations=False)
    sizes = [np.broadcast_to(0, shape)[index].size for index in indices]
    assert sum(sizes) <= 2**22
    assert len(set(sizes)) == 1  # none is cut off by an edge
    first_frames = np.array([index[1].start for index in indices])
    assert set(periods.of_indices(first_frames, 5000)) == set(range(periods.COUNT))
    assert len({index[0] for index in indices}) == 3


@pytest.mark.parametrize("thresholds", [(1.0, np.inf), (-0.5, 1.2)])
def test_the_link_of_occurrence_is_that_of_censored_normals(thresholds):
    first, other = np.random.default_rng(0).standard_normal((2, 400_000))
    link = censoring.link(np.array([thresholds]), of_occurrence=True)
    low, high = thresholds
    for correlation in (0.0, 0.6, 0.95):
        second = correlation * first + np.sqrt(1 - correlation**2) * other
        pair = np.array([first, second])
        sides = censoring.occurrence(1.0 * (pair > high) - (pair < low), low, high)
        assert sides.mean() == pytest.approx(0, abs=0.005)
        expected = np.mean(np.diff(sides, axis=0) ** 2) / 2
        assert link(np.array([1 - correlation]))[0] == pytest.approx(expected, rel=0.03)


def test_stencils_from_boxes_of_stormy_data_have_the_level_of_all_the_data(monkeypatch):
    monkeypatch.setattr(summaries, "_BOX_VALUES", 2**14)
    random = np.random.default_rng(0)
    template = cases.grid(2000, 12, 12)
    storms = np.exp(2 * random.normal(size=20)).repeat(100)[:, None, None]
    data = template.copy(data=storms * random.normal(size=template.shape))
    variance = float(data.var())
    for stencil in stencils.measure(measured(data).moments):
        # For white noise, every difference has twice the variance.
        mean_square = stencil.products[:, -1, -1].sum() / stencil.counts.sum()
        assert mean_square == pytest.approx(2 * variance, rel=0.2)


def test_rain_that_drifts_fast_gives_no_moment_a_negative_expectation():
    rain = xm.tutorial.open_dataset("radolan_rain")["rain"].fillna(0)[400:496]
    options = dict.fromkeys(["nugget", "anisotropy", "advection", "footprint"], True)
    spy = mock.patch.object(SumEstimator, "solve", autospec=True, side_effect=SumEstimator.solve)
    with spy as solve, warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.XmstouWarning)
        rain.mstou.fit(components=2, marginal="empirical", **options)
    estimator, _ = solve.call_args.args
    first = estimator.first_model(estimator.options)
    # A moment that is off by a factor of 100 would give about 100.
    assert np.abs(estimator.multiscale_score.residuals(first)).max() < 100
