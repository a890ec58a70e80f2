"""Covariates that differ between pooled members or scenarios."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm

pytestmark = pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")

AXES = {"scenario": ["low", "high"], "time": pd.date_range("2015", periods=50, freq="YS")}
WARMING = xr.DataArray(np.outer([1, 4], np.linspace(0, 1, 50)), AXES, attrs={"units": "K"})
PATTERN = xr.DataArray(np.linspace(0.5, 2, 8), {"x": np.arange(8.0)})
GIVEN = {"warming": WARMING}


def runs(effect=WARMING * PATTERN, seed=0):
    """Three members of each scenario, with gaps, and with the scenarios in the middle."""
    random = np.random.default_rng(seed)
    noise = random.normal(size=(3, 50, 2, 9))
    noise = 0.2 * (noise[..., 1:] + noise[..., :-1])
    noise[random.random(noise.shape) < 0.1] = np.nan
    return xr.DataArray(noise, dims=["member", "time", "scenario", "x"]) + effect


def least_squares(data, covariate):
    values, column = (each.values.ravel() for each in xr.broadcast(data, covariate))
    return np.polyfit(column[~np.isnan(values)], values[~np.isnan(values)], 1)[0]


@pytest.fixture(scope="module")
def fit():
    return runs().mstou.fit(mean=["place", "warming"], marginal="normal", covariates=GIVEN)


def test_each_place_has_the_slope_of_the_stacked_scenarios(fit):
    expected = [least_squares(runs().isel(x=x), WARMING) for x in range(8)]
    np.testing.assert_allclose(fit.coefficients["warming"][0], expected, rtol=1e-9)


@pytest.mark.parametrize("covariate", [WARMING, WARMING.mean("time"), WARMING[::-1]])
def test_chunked_scenarios_share_their_pooled_slope(covariate):
    data = runs(2 * covariate.sel(scenario=AXES["scenario"])).assign_coords(x=PATTERN.x, **AXES)
    lazy = data.chunk(scenario=1, time=30)
    fit = lazy.mstou.fit(mean=["warming"], marginal="normal", covariates={"warming": covariate})
    expected = least_squares(data, covariate.sel(scenario=AXES["scenario"]))
    assert fit.coefficients["warming"].values[0] == pytest.approx(expected)


def test_an_automatic_fit_keeps_a_covariate_whose_mean_over_the_scenarios_is_constant():
    opposite = WARMING.copy(data=np.outer([-1, 1], np.linspace(0, 2, 50)))
    data = runs(opposite * PATTERN).assign_coords(warming=opposite)
    table = data.mstou.fit(auto=True, components=1, covariates={"warming": opposite}).coefficients
    assert list(table) == ["warming"]
    np.testing.assert_allclose(table["warming"][0], PATTERN, atol=0.06)


@pytest.mark.parametrize("chunks", [None, {"scenario": 1, "x": 3, "time": 20}])
@pytest.mark.parametrize("shift", [0.0, 0.25])
def test_each_scenario_is_simulated_with_its_own_covariate(fit, tmp_path, chunks, shift):
    fit.to_netcdf(tmp_path / "fit.nc")
    fit = xm.open_fit(tmp_path / "fit.nc")
    template = runs().isel(member=0, scenario=[1, 0], time=slice(5, 40))
    template = template.assign_coords(x=template.x + shift)
    template = template.chunk(chunks) if chunks else template
    field = template.mstou.simulate(fit, seed=1, members=2, covariates=GIVEN)
    assert bool(field.chunks) == bool(chunks)
    for name in AXES["scenario"]:
        for_all = {"warming": WARMING.sel(scenario=name, drop=True)}
        expected = template.mstou.simulate(fit, seed=1, members=2, covariates=for_all)
        xr.testing.assert_allclose(field.sel(scenario=name), expected.sel(scenario=name))


def test_each_scenario_has_its_own_field_of_a_covariate():
    forcing = runs(seed=1).isel(member=0).fillna(0.0)
    given = {"forcing": forcing.chunk(scenario=1)}
    data = runs(3 * forcing)
    fit = data.mstou.fit(mean=["forcing"], marginal="normal", covariates=given)
    assert fit.coefficients["forcing"].values[0] == pytest.approx(3, abs=0.03)
    template = data.isel(time=slice(30)).chunk(scenario=1, member=2)
    field = template.mstou.simulate(fit, seed=1, covariates=given)
    assert (field - 3 * forcing).std() == pytest.approx(0.2 * 2**0.5, rel=0.1)
    assert fit.anomalies(field, covariates=given).std() == pytest.approx(1, rel=0.1)


def test_each_scenario_has_its_own_class():
    given = {"policy": xr.DataArray(["none", "cuts"], {"scenario": ["high", "low"]})}
    data = runs(2 * (WARMING.scenario == "high") + 0 * WARMING * PATTERN)
    fit = data.mstou.fit(mean=["policy"], marginal="normal", covariates=given)
    assert fit.coefficients["policy=none"].values[0] == pytest.approx(2, abs=0.05)
    means = data.mstou.simulate(fit, seed=1, covariates=given).mean(["member", "time", "x"])
    np.testing.assert_allclose(means, [0, 2], atol=0.1)


def test_the_scale_and_an_atom_follow_each_scenario():
    latent = runs(0 * PATTERN * WARMING) * (1 + WARMING / 2) + 0.1 * WARMING
    terms = {"mean": ["warming"], "scale": ["warming"], "covariates": GIVEN}
    fit = latent.mstou.fit(marginal="normal", **terms)
    estimate, error = fit.coefficients["scale_warming"].values
    assert abs(estimate - 0.1 * 2**0.5) < 3 * error < estimate
    rain = latent.clip(0)
    fit = rain.mstou.fit(marginal="local", components=2, **terms)
    # The share of wet values differs by 0.045 between triples of members, so many are drawn.
    many = rain.isel(member=0).mstou.simulate(fit, seed=1, members=60, covariates=GIVEN)
    wet = (many > 0).mean(["member", "time", "x"])
    observed = (rain > 0).where(rain.notnull()).mean(["member", "time", "x"])
    np.testing.assert_allclose(wet, observed, atol=0.06)


def test_the_bootstrap_repeats_the_fit(fit):
    assert 0 < fit.goodness_of_fit(replicates=2)["pvalue"] <= 1


@pytest.mark.parametrize("verb", ["krige", "cross_validate"])
def test_a_prediction_takes_one_scenario_at_a_time(fit, verb):
    with pytest.raises(ValueError, match=r"'warming' differs along \['scenario'\]"):
        getattr(runs().mstou, verb)(fit, covariates=GIVEN)
    high = runs().sel(scenario="high", member=0)
    assert getattr(high.mstou, verb)(fit, covariates={"warming": WARMING.sel(scenario="high")})


def test_a_scenario_without_its_covariate_is_refused(fit):
    with pytest.raises(ValueError, match="entries along 'scenario' do not match"):
        runs().assign_coords(scenario=["low", "middle"]).mstou.simulate(fit, covariates=GIVEN)
    with pytest.raises(ValueError, match="It has the dimension 'scenario'"):
        runs().isel(scenario=0).mstou.simulate(fit, covariates=GIVEN)
