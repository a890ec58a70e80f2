"""Fits of several cones, as users see them."""

import dataclasses
import re
import warnings

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases

FAST = cases.gaussian_model(2, rate=xm.FixedRate(0.7), c=1.5)
SLOW = cases.gaussian_model(2, rate=xm.FixedRate(0.03), c=0.3)
TRUTH = {"rate": 0.7, "c": 1.5, "rate_2": 0.03, "c_2": 0.3}
GRID = cases.grid(600, 24, 24, step=1.0)


@pytest.fixture(scope="module")
def two_cones():
    return GRID.mstou.simulate(FAST + SLOW, seed=1)


@pytest.fixture(scope="module")
def automatic(two_cones):
    return two_cones.mstou.fit(auto=True)


@pytest.fixture(scope="module")
def small(two_cones):
    return two_cones[:200, :12, :12]


@pytest.mark.parametrize("template", [GRID, cases.stations(1500, 30, side=20.0, step=1.0)])
def test_two_cones_are_recovered_within_their_intervals(template):
    data = template.mstou.simulate(FAST + SLOW, seed=2)
    fit = data.mstou.fit(components=2, rate="fixed", marginal="normal")
    intervals = fit.conf_int(0.99, method="asymptotic")
    for name, value in TRUTH.items():
        assert intervals.loc[name, "lower"] < value < intervals.loc[name, "upper"]
        assert fit.params[name] == pytest.approx(value, rel=0.5)
        # An interval need not be wider than that tolerance, from a half to one and a half times.
        assert intervals.loc[name, "upper"] < 3 * intervals.loc[name, "lower"]
    assert fit.model.rate.typical == pytest.approx(fit.params["rate"])


def test_auto_finds_the_second_cone_and_its_covariance(automatic, two_cones):
    assert len(automatic.model.components) == 2
    scale = two_cones.var().item() / automatic.model.variance
    for lag in (1, 4, 16, 64):
        for arguments in ({"time_lag": lag}, {"distance": {"x": lag / 4 + 1}}):
            expected = (FAST + SLOW).variogram(**arguments)
            assert scale * automatic.model.variogram(**arguments) == pytest.approx(
                expected, rel=0.1
            )


@pytest.mark.monte_carlo
def test_auto_keeps_one_true_cone():
    model = cases.gaussian_model(1, alpha=3.5, beta=3.0)
    fields = [cases.grid(400, 60, step=1.0).mstou.simulate(model, seed=seed) for seed in range(10)]
    fits = [field.mstou.fit(auto=True) for field in fields]
    assert sum(len(fit.model.components) == 1 for fit in fits) >= 9
    assert sum(fit._record.options.local_errors for fit in fits) <= 1
    assert "persistence" in fits[0].summary()


def test_the_chosen_options_repeat_a_sum(automatic, two_cones):
    options = automatic._record.options
    assert options.components == 2
    # Both true cones have a fixed rate, so neither may have been given Gamma rates.
    arguments = dataclasses.asdict(options) | {"rate": "fixed"}
    assert not arguments.pop("known_noise")  # it follows from observation_error=
    repeated = two_cones.mstou.fit(**arguments)
    np.testing.assert_allclose(repeated.params, automatic.params, rtol=1e-3, atol=1e-6)


def test_the_summary_names_each_cone(automatic):
    text = re.sub(r"\s+", " ", automatic.summary())
    shares = re.findall(r"component \d (\d+)% of the variance: lasts ([\d.]+) ", text)
    assert [float(time) for _, time in shares] == pytest.approx([1 / 0.7, 1 / 0.03], rel=0.5)
    assert [int(share) for share, _ in shares] == pytest.approx([50, 50], abs=12)


def test_the_error_beside_persistence_is_that_of_forecasts(automatic, two_cones):
    said = int(re.search(r"the error is (\d+)% below", automatic.summary())[1])
    errors = two_cones.mstou.cross_validate(FAST + SLOW, leave_out="future")["estimate"] - two_cones
    ratio = np.sqrt((errors[1:] ** 2).mean() / (two_cones.diff("time") ** 2).mean())
    # The summary's stencil has about half as many neighbours, and so gains a little less.
    assert 0.85 < said / (100 * (1 - ratio)) < 1.02


def test_correlation_scales_are_those_that_the_data_show(automatic, two_cones):
    smooth = scipy.ndimage.gaussian_filter(GRID.mstou.simulate(FAST, seed=1), (0, 1.2, 1.2))
    smooth = GRID.copy(data=smooth)[:, 3:-3, 3:-3]
    for data, fit in [
        (two_cones, automatic),
        (smooth, smooth.mstou.fit(footprint=True, marginal="normal")),
    ]:
        for dim, said in zip(("time", "x"), fit.correlation_scales, strict=False):
            lags = np.arange(0, 17)
            correlations = [xr.corr(data, data.shift({dim: lag})).item() for lag in lags]
            seen = np.interp(-np.exp(-1), np.negative(correlations), lags)
            assert said == pytest.approx(seen, rel=0.3)


def test_a_sum_is_the_same_from_chunks_in_other_units_and_from_its_file(small, tmp_path):
    fit = small.mstou.fit(components=2, local_errors=True)
    lazy = small.chunk(time=70, x=5).mstou.fit(components=2, local_errors=True)
    np.testing.assert_allclose(lazy.variograms["fitted"], fit.variograms["fitted"], rtol=1e-3)
    scaled = (1000 * small).assign_coords(x=small["x"] * 1e3, y=small["y"] * 1e3)
    other = scaled.mstou.fit(components=2)
    np.testing.assert_allclose(
        other.variograms["fitted"] / 1e6, fit.variograms["fitted"], rtol=1e-2
    )

    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xm.open_fit(tmp_path / "fit.nc")
    assert opened.model == fit.model
    assert opened.summary() == fit.summary()


def test_a_sum_answers_all_that_a_plain_fit_does(small):
    fit = small.mstou.fit(components=2, rate="fixed", marginal="normal")
    intervals = fit.conf_int(0.8, replicates=9)
    assert intervals.loc["rate_2", "upper"] < intervals.loc["rate", "lower"]
    assert fit.conf_int().equals(fit.conf_int(method="asymptotic"))
    widths = [np.ptp(each.loc["rate"]) for each in (intervals, fit.conf_int(0.8))]
    # The range of nine replicates and a jackknife of ten periods are each uncertain by a quarter.
    assert 1 / 3 < widths[0] / widths[1] < 3
    # The model is right, so some replicate fits as badly, and the p-value is not the least.
    assert fit.goodness_of_fit(replicates=9)["pvalue"] > 1 / 10
    with_gamma_rates = small.mstou.fit(components=2)
    assert with_gamma_rates.compare_with_stou(replicates=3)["pvalue"] == 1 / 4  # the least
    assert with_gamma_rates.memory() == small.mstou.hurst(pool=True)["verdict"]


def test_constraints_name_a_cone_by_its_number(small):
    fit = small.mstou.fit(components=2, fixed={"c_2": 0.3}, bounds={"alpha": (5, 6)})
    assert fit.model.components[1].ambit.c == pytest.approx(0.3)
    assert 5 <= fit.model.rate.alpha <= 6
    assert len(small.mstou.fit(auto=True, fixed={"alpha_2": 9.0}).model.components) == 2


def test_a_series_and_a_map_take_sums():
    series = cases.grid(20_000, 1, 1, step=1.0).mstou.simulate(FAST + SLOW, seed=1).squeeze()
    fit = series.mstou.fit(components=2, rate="fixed")
    assert list(fit.params[["rate", "rate_2"]]) == pytest.approx([0.7, 0.03], rel=0.3)
    assert "c_2" not in fit.params

    one_map = cases.grid(1, 200, 200, step=1.0).mstou.simulate(FAST + SLOW, seed=1).squeeze()
    fit = one_map.mstou.fit(components=2, rate="fixed")
    for distance in (1, 5, 25):
        expected = (FAST + SLOW).variogram(distance)
        assert fit.model.variogram(distance) == pytest.approx(expected, rel=0.1)


def test_a_sum_of_jumps_keeps_the_mean_and_the_variance():
    jumps = dataclasses.replace(
        FAST, basis=xm.CompoundPoisson(0.05, scipy.stats.gamma(3, scale=0.7))
    )
    data = GRID[:300].mstou.simulate(jumps + SLOW, seed=1)
    model = data.mstou.fit(components=2).model
    assert model.mean == pytest.approx(data.mean().item())
    assert model.variance == pytest.approx(data.var().item(), rel=0.15)
    assert model.cumulant(3) / model.variance**1.5 == pytest.approx(
        scipy.stats.skew(data, axis=None), rel=0.05
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"components": 0}, "components"),
        ({"components": 9}, "at most 4"),
        ({"components": 2, "power": 0.5}, "Leave out power"),
        ({"local_errors": True, "moments": "raw"}, "Leave out power"),
        ({"fixed": {"c_2": 1.0}}, "components"),
    ],
)
def test_bad_requests_are_refused(small, arguments, message):
    with pytest.raises(ValueError, match=message):
        small.mstou.fit(**arguments)


def test_no_cone_of_a_sum_becomes_a_needle():
    stripes = cases.gaussian_model(2, rate=xm.FixedRate(0.1), c={"x": 100.0, "y": 0.3})
    fine = cases.gaussian_model(2, rate=xm.FixedRate(0.7), c=1.5)
    data = GRID[:200].mstou.simulate(fine + fine + fine + stripes, seed=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.XmstouWarning)
        fit = data.mstou.fit(components=2, anisotropy=True, rate="fixed", marginal="normal")
    assert "elongation is held" in fit.summary()
