import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases, disguises, gaussian, series_with_memory


def quiet_fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.XmstouWarning)
        return data.mstou.fit(**options)


@pytest.mark.filterwarnings("ignore:The fitted alpha", "ignore:The slow variation")
@pytest.mark.parametrize("name", list(disguises.DISGUISES)[:-1])
def test_short_memory_in_disguise_is_not_called_long(name):
    for seed in range(2):
        verdict = quiet_fit(disguises.field(name, seed)).memory()
        assert verdict == "short" or (verdict == "undecided" and "cycle" in name)


@pytest.mark.filterwarnings("ignore:The fitted alpha", "ignore:The slow variation")
def test_two_short_memories_are_seldom_taken_for_a_long_one():
    fits = [quiet_fit(disguises.field("two coefficients", seed)) for seed in range(8)]
    assert [fit.memory() for fit in fits].count("long") <= 2


def test_a_misleading_alpha_is_named_by_both_methods_and_the_summary():
    fit = quiet_fit(disguises.field("20% noise", 0))
    assert fit.model.long_memory
    for method in ("asymptotic", "bootstrap"):
        with pytest.warns(xm.XmstouWarning, match="implies long memory.*disagree"):
            assert fit.memory(0.6, method=method, replicates=4) == "short"
    assert "implies long memory" in " ".join(fit.summary().split())


@pytest.mark.monte_carlo
@pytest.mark.filterwarnings("ignore:The fitted alpha", "ignore:The slow variation")
@pytest.mark.parametrize(("k", "verdict"), [(0.4, "long"), (2.5, "short")])
def test_gaussian_fields_get_their_verdict_and_hurst_exponent(k, verdict):
    fields = gaussian.fields(
        cases.model(1, 2 + k).covariance, cases.grid(3000, 60, step=1.0), 40, 0
    )
    fits = [quiet_fit(field) for field in fields]
    assert [fit.memory() for fit in fits].count(verdict) >= 32
    truth = max(1 - k / 2, 0.5)
    estimates, lower, upper = np.array([fit.hurst() for fit in fits]).T
    assert ((lower <= truth) & (truth <= upper)).sum() >= 32
    assert np.median(upper - lower) < 0.3  # or it could not tell these two exponents apart
    assert np.median(estimates) == pytest.approx(truth, abs=0.05)
    assert f"{estimates[0]:.2f}, with a 95% interval from {lower[0]:.2f}" in fits[0].summary()


@pytest.mark.filterwarnings("ignore:The slow variation")
@pytest.mark.parametrize("frames", [8, 30, 60])
def test_a_brief_record_is_undecided(frames):
    fit = quiet_fit(cases.grid(frames, 60).mstou.simulate(cases.study_model(3.0), seed=1))
    assert fit.memory() == "undecided"
    assert "undecided" in fit.summary()


def test_chunks_and_gaps_leave_the_verdict():
    data = disguises.field("plain", 1)
    holes = data.where(np.random.default_rng(0).random(data.shape) > 0.2).drop_isel(
        time=range(99, 150)
    )
    whole = quiet_fit(holes, nugget=True)
    chunked = quiet_fit(holes.chunk(time=70, x=9), nugget=True)
    assert whole.memory() == chunked.memory() == "short"
    np.testing.assert_allclose(whole.hurst(), chunked.hurst())


def test_a_step_is_named_and_the_verdict_is_stored_whole(tmp_path):
    series = series_with_memory.autoregression(np.random.default_rng(0), 1, 2000, 0.3)
    data = series_with_memory.labelled(series + 2 * (np.arange(2000) > 700)).squeeze()
    fit = quiet_fit(data, marginal="normal")
    fit.to_netcdf(tmp_path / "fit.nc")
    stored = xm.open_fit(tmp_path / "fit.nc")
    assert stored.summary() == fit.summary()
    assert "a step in the mean" in " ".join(fit.summary().split())
    with pytest.warns(xm.XmstouWarning, match="a step in the mean"):
        assert stored.memory() != "long"


def test_a_year_that_left_the_mean_is_twelve_months_long():
    random = np.random.default_rng(0)
    year = np.cos(2 * np.pi * np.arange(240) / 12)[:, None]
    data = cases.grid(240, 20).copy(data=3 * year + random.standard_normal((240, 20)))
    data = data.assign_coords(time=xr.date_range("2000", periods=240, freq="MS"))
    months = data.drop_isel(time=range(50, 55))
    assert "6 cycles, the longest of 12 steps" in " ".join(
        quiet_fit(months, mean=["year"]).summary().split()
    )


def test_a_fit_in_format_1_says_what_its_verdict_rests_on(tmp_path):
    old = xm.open_fit(Path(__file__).parents[1] / "data/stored/fit_format_1.nc")
    old.to_netcdf(tmp_path / "again.nc")
    assert xr.load_dataset(tmp_path / "again.nc").attrs["mstou_fit_format"] > 1
    for fit in (old, xm.open_fit(tmp_path / "again.nc")):
        ends = fit.conf_int(method="asymptotic").loc["alpha"] - fit.model.ndim - 2
        with pytest.warns(xm.XmstouWarning, match="rests on alpha"):
            verdict = fit.memory(method="asymptotic")
        assert verdict == (
            "long" if ends.max() <= 0 else "short" if ends.min() > 0 else "undecided"
        )
