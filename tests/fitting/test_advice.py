"""Advice names nothing that the call has, and an error gives the true cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xmstou as xm

RANDOM = np.random.default_rng(0)
COORDS = {"time": pd.date_range("2000", periods=120, freq="h"), "x": np.arange(24.0)}
# Far smoother than any cone, so that every fit is poor.
SMOOTH = xr.DataArray(gaussian_filter(RANDOM.normal(size=(120, 24)), 2), COORDS)
SMOOTH = SMOOTH / SMOOTH.std()
DAY = np.sin(2 * np.pi * SMOOTH["time"].dt.hour / 24)


def said_by(data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = data.mstou.fit(**options)
    return fit, " ".join(str(each.message) for each in caught)


def test_a_cycle_that_its_term_leaves_needs_the_places():
    data = SMOOTH + 3 * DAY * np.sign(SMOOTH["x"] - 11.5)
    assert "Pass auto=True, or 'day' in mean=" in said_by(data)[1]
    _, said = said_by(data, mean=["day"])
    assert "Pass 'place' in mean=" in said
    assert "'day' in mean=" not in said
    assert "daily cycle" not in said_by(data, mean=["day", "place"])[1]


def test_a_trend_is_named_once_and_hides_no_cycle():
    rise = xr.DataArray(np.linspace(0, 10, 120), dims="time")
    _, said = said_by(SMOOTH + 8 * DAY + rise, mean=["place"])
    assert "have a trend that mean= leaves out" in said
    assert "trend along 'time'" not in said
    assert "daily cycle" in said


def test_two_values_are_named_once():
    assert said_by(1.0 * (SMOOTH > 0), marginal="normal")[1].count("only two values") == 1


def test_a_poor_fit_is_advised_only_what_it_lacks_and_can_have():
    assert "footprint=True" in said_by(SMOOTH)[1]
    _, said = said_by(SMOOTH, power=1.5, nugget=True)  # a footprint needs a cone
    assert "The fit is poor" in said
    assert not any(name in said for name in ("footprint", "nugget", "anisotropy", "fixed="))


def test_a_mixture_is_not_blamed_on_a_fixed_pattern():
    both = xr.concat([SMOOTH, 50 + 9 * SMOOTH[::-1].assign_coords(COORDS)], "quantity")
    _, said = said_by(both, mean=["place"])
    assert "'quantity' differ" in said
    assert "'place' in mean=" not in said


@pytest.mark.parametrize(("marginal", "is_advised"), [("normal", True), ("local", False)])
def test_a_check_advises_a_marginal_only_once(marginal, is_advised, tmp_path):
    said_by(SMOOTH, marginal=marginal)[0].to_netcdf(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="ignore", category=xm.XmstouWarning):
        report = (SMOOTH + 100).mstou.check(xm.open_fit(tmp_path / "fit.nc"), members=5, seed=1)
    remark = report["remark"].sel(statistic="mean").item()
    assert "season" in remark
    assert ("marginal='local'" in remark) == is_advised


@pytest.mark.parametrize("auto", [False, True])
def test_a_lone_wet_gauge_is_not_called_constant(auto):
    x, y = np.random.default_rng(1).uniform(0, 50, (2, 70))
    x[0] = y[0] = -20  # so that no short lag has it
    rain = xr.DataArray(np.eye(70)[0], {"x": ("site", x), "y": ("site", y)}, "site")
    with pytest.raises(ValueError, match="Most values are the same"):
        rain.mstou.fit(auto=auto)


def test_a_lone_wet_cell_that_a_diagonal_misses_is_named():
    rain = np.zeros((60, 10, 10))
    rain[20, 3, 3] = 0.4
    with pytest.raises(ValueError, match="Most values are the same"):
        xr.DataArray(rain, dims=("time", "y", "x")).mstou.fit(auto=True)


def test_a_dry_sample_does_not_make_all_the_data_constant():
    rain = np.zeros((1100, 64, 64), "f4")
    rain[20, 3, 3] = 0.4
    with pytest.raises(ValueError, match="at an even sample of the places"):
        xr.DataArray(rain, dims=("time", "y", "x")).mstou.fit(marginal="empirical")


def test_copies_are_not_called_constant():
    with pytest.raises(ValueError, match="repeat exactly at some lag along time"):
        SMOOTH.copy(data=np.tile(RANDOM.normal(size=(2, 24)), (60, 1))).mstou.fit()
