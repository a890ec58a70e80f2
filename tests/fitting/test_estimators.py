"""The estimates: against the paper's formulas, the true parameters, and constraints."""

import collections

import dask.array
import numpy as np
import pytest
import scipy

import xmstou as xm
from tests import cases
from tests.reference import assert_mean_is

# A field like those of the paper's simulation study, with alpha 4, beta 1 and c 1.
FIELD = cases.grid(201, 201).mstou.simulate(cases.study_model(4.0), seed=1)
SHAPE = ["alpha", "beta", "c"]


def papers_estimator(values):
    """Both GMM steps from the paper's formulas, with a moment vector for every anchor."""
    n = len(values) - 3
    here = values[:n, :n]
    shifted = [values[:n, h : n + h] for h in (1, 2, 3)] + [
        values[h : n + h, :n] for h in (1, 2, 3)
    ]
    observed = np.array([here, here**2, *(here * other for other in shifted)]).reshape(8, -1)

    def expected(theta):
        alpha, beta, c, mean, variance = theta
        volume = 2 * c * beta**2 / ((alpha - 1) * (alpha - 2))
        lags = 0.5 * np.array([0, 1 / c, 2 / c, 3 / c, 1, 2, 3])
        second = variance * volume / 4 * (1 + lags / beta) ** (2 - alpha) + (mean * volume) ** 2
        return np.append(mean * volume, second)

    theta = np.array([4.0, 1, 1, 0, 3])
    root = np.eye(8)
    for _ in range(2):
        theta = scipy.optimize.least_squares(
            lambda t, root=root: root @ (np.nanmean(observed, 1) - expected(t)),
            theta,
            xtol=1e-14,
            ftol=1e-14,
            gtol=1e-14,
        ).x
        errors = observed - expected(theta)[:, None]
        scaled = np.nan_to_num(errors) / np.isfinite(errors).sum(1, keepdims=True)
        root = np.linalg.inv(np.linalg.cholesky(scaled @ scaled.T))
    return theta


@pytest.mark.parametrize("missing", [0, 0.2])
def test_raw_moments_are_the_papers_estimator(missing):
    data = FIELD.where(np.random.default_rng(0).random(FIELD.shape) >= missing)
    bounds = {
        "alpha": (2, 35),
        "beta": (0, 35),
        "c": (0, 5),
        "basis_mean": (-2.5, 2.5),
        "basis_variance": (0, 15),
    }
    expected = papers_estimator(data.values)
    for options in ({}, {"bounds": bounds}):
        fit = data.mstou.fit(moments="raw", steps=[1, 2, 3], **options)
        np.testing.assert_allclose(fit.params, expected, rtol=2e-4)


@pytest.mark.parametrize("moments", ["variogram", "raw"])
def test_chunked_data_are_read_once_and_fit_alike(moments, keep_chunks):
    reads = collections.Counter()

    def counted(block, block_id=None):
        reads[block_id] += 1
        return block

    blocks = dask.array.from_array(FIELD.values, (50, 100))
    lazy = FIELD.copy(data=blocks.map_blocks(counted, meta=np.empty((0, 0))))
    np.testing.assert_allclose(
        lazy.mstou.fit(moments=moments).params, FIELD.mstou.fit(moments=moments).params, rtol=1e-4
    )
    assert list(reads.values()) == [1] * 15


def test_units_do_not_matter():
    plain = FIELD.mstou.fit().params
    other = (
        (1e6 * FIELD + 273.15e6)
        .assign_coords(x=FIELD["x"] * 1000, time=FIELD["time"] / 60)
        .mstou.fit()
        .params
    )
    names = [*SHAPE, "basis_variance"]
    np.testing.assert_allclose(
        other[names], plain[names] * [1, 1 / 60, 60_000, 1e12 * 0.06], rtol=1e-4
    )


def dense(ndim, alpha, **changes):
    return cases.model(ndim, alpha, beta=3.0, jumps=scipy.stats.norm(), **changes)


# Coordinates on which a lag's length varies: by latitude, by level, and from time to time.
GLOBE = xm.grid(time=np.arange(150.0), lon=np.arange(0, 360, 6), lat=np.arange(-87, 90, 6))
LEVELS = xm.grid(  # uneven in z
    time=np.arange(100.0), lon=np.arange(16), lat=np.arange(40, 54), z=[0, 1, 2, 4, 7, 11, 16]
)
# Random times, half a unit apart on average.
UNEVEN = xm.grid(time=np.sort(np.random.default_rng(0).uniform(0, 300, 600)), x=np.arange(400) / 2)
RECOVERED = {  # the template, the model, the options of the fit, and the true parameters
    "line": (
        cases.grid(700, 700),
        dense(1, 3.5),
        {},
        {"alpha": 3.5, "beta": 3, "c": 1, "basis_variance": 1},
    ),
    "uneven times": (UNEVEN, dense(1, 4.5), {}, {"alpha": 4.5, "beta": 3, "c": 1}),
    "plane": (
        cases.grid(150, 90, 90),
        dense(2, 5),
        {},
        {"alpha": 5, "beta": 3, "c": 1, "basis_variance": 1},
    ),
    "volume": (cases.grid(60, 28, 28, 28), dense(3, 7, intensity=0.3), {}, {"alpha": 7, "c": 1}),
    "power": (
        cases.grid(500, 300),
        dense(1, 3.5, ambit=xm.PowerAmbit(2, 0.5)),
        {"power": 0.5},
        {"alpha": 3.5, "c": 2},
    ),
    "fixed rate": (
        cases.grid(300, 300),
        dense(1, 3, rate=xm.FixedRate(0.7)),
        {"rate": "fixed"},
        {"rate": 0.7, "c": 1},
    ),
    "nugget": (
        cases.grid(400, 400),
        dense(1, 4.5, nugget=0.2),
        {"nugget": True},
        {"nugget": 0.2, "c": 1},
    ),
    "footprint": (
        cases.grid(150, 70, 70),
        dense(2, 6, footprint=xm.Footprint(1.2, 0.7)),
        {"footprint": True},
        {"footprint_space": 1.2, "footprint_time": 0.7, "c": 1},
    ),
    "anisotropy": (
        cases.grid(120, 80, 80),
        dense(2, 6, ambit=xm.Cone({"x": 2, "y": 1}, angle=25)),
        {"anisotropy": True},
        {"c_x": 2, "c_y": 1, "angle": 25},
    ),
    "advection": (
        cases.grid(120, 80, 80),
        dense(2, 6, advection={"x": 1.5, "y": -0.4}),
        {"advection": True},
        {"advection_x": 1.5, "advection_y": -0.4, "c": 1},
    ),
    "globe": (
        GLOBE,
        cases.globe_model({"lon": 900, "lat": 500}, 0.02, alpha=7, beta=4),
        {"anisotropy": True},
        {"c_lon": 900, "c_lat": 500},
    ),
    "mesh": (
        cases.mesh(100, 24, 26),
        cases.globe_model(300.0, 0.1, alpha=7, beta=3),
        {},
        {"c": 300},
    ),
    "levels": (
        LEVELS,
        cases.globe_model({"lon": 150, "lat": 150, "z": 3}, 0.02, alpha=9, beta=3),
        {},
        {"c": 150, "c_z": 3},
    ),
}


@pytest.mark.monte_carlo
@pytest.mark.parametrize("name", RECOVERED)
def test_parameters_come_back(name):
    template, model, options, truth = RECOVERED[name]
    fits = [template.mstou.simulate(model, seed=seed).mstou.fit(**options) for seed in range(8)]
    ratios = np.array([fit.params[list(truth)] / list(truth.values()) for fit in fits])
    assert all(fit.converged for fit in fits)
    assert_mean_is(np.log(ratios), 0, sigmas=5)
    assert np.median(np.abs(np.log(ratios)), axis=0).max() < 0.2


def test_the_fitted_model_has_the_fitted_variogram():
    model = dense(
        2, 5, ambit=xm.Cone({"x": 2, "y": 1}, angle=25), footprint=xm.Footprint(1, 0.6), nugget=0.1
    )
    fit = (
        cases.grid(60, 40, 40)
        .mstou.simulate(model, seed=1)
        .mstou.fit(anisotropy=True, footprint=True, nugget=True)
    )
    time, _, y, x = 0.5 * fit.variograms["steps"].values.T
    np.testing.assert_allclose(
        fit.model.variogram({"x": x, "y": y}, time), fit.variograms["fitted"], rtol=5e-3
    )


def test_exponential_memory_gives_a_fixed_rate():
    model = cases.model(rate=xm.FixedRate(1.0))
    fits = [cases.grid(201, 201).mstou.simulate(model, seed=seed).mstou.fit() for seed in range(12)]
    clean = [fit for fit in fits if np.isinf(fit.params[["alpha", "beta"]]).all()]
    assert len(clean) >= 10
    assert all(isinstance(fit.model.rate, xm.FixedRate) for fit in clean)
    assert_mean_is([fit.params["rate"] for fit in clean], 1.0)


@pytest.mark.parametrize(
    "fixed",
    [
        {"alpha": 3.3},
        {"beta": 1.0, "c": 1.0},
        {"basis_variance": 3.0, "basis_mean": 0.0},
        {"alpha": 4.0, "beta": 1.0, "c": 1.0, "basis_variance": 3.0},
    ],
)
def test_fixed_values_and_bounds_hold(fixed):
    fit = FIELD.mstou.fit(fixed=fixed)
    assert fit.params[list(fixed)].to_dict() == fixed
    assert fit.params["c"] == pytest.approx(1, abs=0.1)
    assert fit.model.basis.variance == pytest.approx(fit.params["basis_variance"])


def test_a_binding_bound_is_reported():
    fit = FIELD.mstou.fit(bounds={"c": (1.1, 5)})
    assert fit.on_bounds == ("c",)
    assert fit.params["c"] == pytest.approx(1.1)


def test_replicates_are_pooled():
    members = cases.grid(40, 40).mstou.simulate(cases.study_model(3.0), seed=1, members=100)
    fit = members.mstou.fit()
    assert "pooled over member" in fit.summary()
    assert (np.abs(fit.params[SHAPE] - [3, 1, 1]) < 4 * fit.standard_errors[SHAPE]).all()
    # A quarter of the members have twice the error. One that is estimated may be a third off.
    ratios = members[:25].mstou.fit().standard_errors / fit.standard_errors
    np.testing.assert_allclose(ratios[SHAPE], 2, rtol=0.35)
    assert (4 * fit.standard_errors[SHAPE] < fit.params[SHAPE] / 2).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FIELD * 0 + 2, {}, r"constant \(all 2\)"),
        (FIELD * np.nan, {}, "all NaN"),
        (FIELD.where(FIELD < 5, np.inf), {}, "infinite"),
        (FIELD[:3], {}, "too small"),
        (FIELD[0, :14], {}, "too small"),
        (FIELD[0] + 0 * FIELD, {}, "constant along time"),
        (FIELD, {"fixed": {"gamma": 1}}, "not a parameter"),
        (FIELD, {"fixed": {"nugget": 1}}, "need their option"),
        (FIELD, {"fixed": {"alpha": 2}}, "alpha must be above 2"),
        (FIELD, {"bounds": {"c": (2, 1)}}, "low < high"),
        (FIELD, {"steps": [1]}, "cannot settle"),
        (FIELD, {"nugget": 0.3}, "use fixed="),
        (GLOBE, {"advection": True}, "plane only"),
    ],
)
def test_unusable_input_names_its_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        data.mstou.fit(**options)


@pytest.mark.parametrize("moments", ["variogram", "raw"])
@pytest.mark.parametrize("binding", [{}, {"c": (1.1, None)}])
def test_bounds_that_do_not_bind_change_nothing(moments, binding):
    slack = {"alpha": (2, 35), "beta": (0.01, 35), "basis_mean": (-9, 9), "basis_variance": (0, 99)}
    plain = FIELD.mstou.fit(moments=moments, bounds=binding)
    bounded = FIELD.mstou.fit(moments=moments, bounds=slack | binding)
    assert bounded.params.equals(plain.params)
    assert bounded.on_bounds == tuple(binding)


def test_a_bound_on_the_mean_is_reported():
    with pytest.warns(xm.XmstouWarning, match="mean is not the data's"):
        fit = FIELD.mstou.fit(bounds={"basis_mean": (1, 2)})
    assert fit.on_bounds == ("basis_mean",)
    assert fit.params["basis_mean"] == 1
    assert fit.model.basis.cumulant(1) == pytest.approx(1)
    assert fit.conf_int(method="asymptotic")["lower"]["basis_mean"] == 1


def test_the_simulators_costs_do_not_decide_the_model(monkeypatch):
    noise = cases.grid(60, 30, 30).copy(data=np.random.default_rng(0).normal(size=(60, 30, 30)))
    data = noise.rolling(time=2, x=2, y=2).mean().dropna("time", how="all")
    before = data.mstou.fit().model
    monkeypatch.delattr("xmstou.simulation.jumps.cost.estimate")
    assert data.mstou.fit().model == before
