"""`Fit.coefficients`, and `simulate(trend_at=)`."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from xmstou.coordinates import Observations, read
from xmstou.fitting.options import Options
from xmstou.fitting.result import coefficients
from xmstou.fitting.standardise import standardise

pytestmark = pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")

X = xr.DataArray(np.arange(12.0)[::-1], dims="x", attrs={"units": "km"})
YEARS = xr.date_range("1951", periods=60, freq="YS", calendar="noleap", use_cftime=True)


def noise(seed, frames=60, places=12):
    """A field with the correlation 0.5 between neighbours in time and in space."""
    values = np.random.default_rng(seed).normal(size=(frames + 20, places + 20))
    for axis in (0, 1):
        values = scipy.signal.lfilter([0.75**0.5], [1, -0.5], values, axis)
    return values[20:, 20:]


def warming(time=YEARS):
    values = np.outer(np.arange(60), 0.01 * X) + noise(0) * np.linspace(0.1, 0.3, 60)[:, None]
    return xr.DataArray(values, {"time": time, "x": X}, attrs={"units": "K"})


@pytest.fixture(scope="module")
def fit():
    return warming().mstou.fit(mean=["place", "trend"], scale=["trend"], marginal="normal")


def test_each_place_has_its_least_squares_trend_per_year(fit):
    trend = fit.coefficients["trend"]
    expected = np.polyfit(np.arange(60), warming().values, 1)[0]
    np.testing.assert_allclose(trend.sel(statistic="estimate"), expected, atol=1e-12)
    assert trend["x"].identical(warming()["x"])
    assert (trend.attrs["units"], trend.attrs["acts_on"]) == ("K year-1", "values")
    estimate, error = fit.coefficients["scale_trend"].values
    assert abs(estimate - 0.2 / 59) < 2 * error < estimate


def test_a_reopened_fit_has_the_same_coefficients(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(xm.open_fit(tmp_path / "fit.nc").coefficients, fit.coefficients)


def test_an_older_file_has_slopes_without_errors():
    table = xm.open_fit(Path(__file__).parents[1] / "data/stored/fit_merged.nc").coefficients
    estimate, error = table["sqrt(radar)"].values
    assert estimate > 0
    assert np.isnan(error)
    assert table["sqrt(radar)"].attrs["acts_on"] == "normal scores"


def test_slopes_of_all_kinds_are_per_unit_of_their_covariate():
    random = np.random.default_rng(1)
    data = warming().copy(data=noise(1))
    covariates = {
        "index": data.isel(x=0, drop=True).copy(data=random.normal(size=60)),
        "height": data.isel(time=0, drop=True).copy(data=random.normal(size=12) * 100),
        "radar": data.copy(data=random.normal(size=data.shape) * 5),
    }
    truth = {"index": 2.0, "height": -0.05, "radar": 1.0}
    for name, unit in zip(truth, ["hPa", "m", "mm/h"], strict=True):
        covariates[name].attrs["units"] = unit
        data += truth[name] * covariates[name].data.reshape(
            [size if dim in covariates[name].dims else 1 for dim, size in data.sizes.items()]
        )
    table = data.mstou.fit(mean=list(truth), covariates=covariates, marginal="normal").coefficients
    assert [table[name].attrs["units"] for name in truth] == ["K hPa-1", "K m-1", "K (mm/h)-1"]
    for name, slope in truth.items():
        estimate, error = table[name].values
        assert abs(estimate - slope) < 3 * error < 0.3 * abs(slope)


def coverage(mean, scale, frames=60, places=12, count=60):
    """The share of fields without any effects in which each slope is within two errors of 0."""
    covered = {}
    for seed in range(count):
        other = noise(seed + count, frames, places)
        coords = {
            "time": np.arange(float(frames)),
            "x": np.arange(float(places)),
            "index": ("time", other[:, 0]),
            "height": ("x", other[0]),
            "radar": (("time", "x"), noise(seed + 2 * count, frames, places)),
        }
        data = xr.DataArray(noise(seed, frames, places), coords, ["time", "x"])
        observations = Observations.from_array(data, read(data, None), use="fit")
        options = Options(mean=mean, scale=scale, marginal="normal")
        transform = standardise(observations, observations.coordinates, options, set()).transform
        for part in ("mean", "scale"):
            for term, (slope, error) in coefficients._standardised(getattr(transform, part)):
                covered.setdefault((part, term.name), []).append(np.abs(slope) < 2 * error)
    return {name: float(np.mean(each)) for name, each in covered.items()}


@pytest.mark.parametrize(
    ("mean", "scale"),
    [(["trend", "index", "height", "radar"], ["trend"]), (["place", "trend"], ["place", "index"])],
)
def test_the_errors_allow_for_correlation(mean, scale):
    # Errors for independent values would cover half of the pooled trends, and 3 in 4 by place.
    assert min(coverage(mean, scale).values()) > 0.85


def test_a_slope_of_logarithms_says_so():
    levels = np.linspace(0, 6, 12) + 0.02 * np.arange(60)[:, None]
    data = warming().copy(data=np.exp(levels + 0.5 * noise(2)))
    trend = data.mstou.fit(mean=["place", "trend"], marginal="empirical").coefficients["trend"]
    assert trend.attrs["acts_on"] != "values"
    assert trend.attrs["units"] == "year-1"


def test_a_fit_without_slopes_has_no_coefficients():
    assert not warming().mstou.fit().coefficients


@pytest.mark.parametrize(
    "date", ["2000", "2000-01-01T00:00", 2000, np.datetime64("2000"), datetime.date(2000, 1, 1)]
)
def test_a_held_trend_gives_every_time_the_mean_and_scale_of_that_date(fit, date):
    years = xr.date_range("2500", periods=8, freq="YS", calendar="360_day", use_cftime=True)
    template = warming().isel(time=slice(8)).assign_coords(time=years)
    anomalies = fit.anomalies(template.mstou.simulate(fit, seed=1))
    with pytest.warns(xm.XmstouWarning, match="trend_at="):
        template.mstou.simulate(fit, seed=1)
    held = template.chunk(time=3).mstou.simulate(fit, seed=1, trend_at=date).compute()
    for frame in range(8):
        as_then = held.isel(time=[frame]).assign_coords(time=YEARS[49:50])
        np.testing.assert_allclose(fit.anomalies(as_then)[0], anomalies[frame], atol=0.01)


@pytest.mark.filterwarnings("error::xmstou.XmstouWarning")
def test_a_held_trend_is_not_extrapolated(fit):
    years = xr.date_range("2500", periods=60, freq="YS", calendar="noleap", use_cftime=True)
    assert warming(years).mstou.simulate(fit, seed=1, trend_at="1980").max() < 5


@pytest.mark.parametrize(
    "times",
    [
        xr.DataArray(np.arange(60.0), dims="time"),
        xr.DataArray(np.arange(60.0), dims="time", attrs={"units": "hours"}),
        xr.DataArray(pd.to_timedelta(np.arange(60), "h"), dims="time"),
    ],
)
def test_times_without_dates(times):
    data = warming(times)
    fit = data.mstou.fit(mean=["trend"], marginal="normal")
    slope = np.polyfit(np.arange(60), data.mean("x"), 1)[0]
    assert fit.coefficients["trend"].values[0] == pytest.approx(slope)
    held = data.mstou.simulate(fit, seed=1, trend_at=times[10])
    change = data.mstou.simulate(fit, seed=1) - held
    np.testing.assert_allclose(change.mean("x"), slope * (np.arange(60) - 10), atol=1e-9)
    for bad in ("2000-01-01", np.datetime64("2000-01-01"), np.nan, [1, 2], True):
        with pytest.raises(ValueError, match="trend_at must be one time like those of 'time'"):
            data.mstou.simulate(fit, trend_at=bad)


@pytest.mark.parametrize("bad", ["soon", "2001-02-29", "2000-13", 1.5, np.datetime64("NaT"), YEARS])
def test_a_bad_date_is_refused(fit, bad):
    with pytest.raises(ValueError, match="trend_at must be one date of the noleap calendar"):
        warming().mstou.simulate(fit, trend_at=bad)


def test_a_trend_is_held_only_in_a_free_field_of_a_fit_with_one(fit):
    with pytest.raises(ValueError, match="no trend to hold"):
        warming().mstou.simulate(fit.model, trend_at="2000")
    with pytest.raises(ValueError, match="Leave out trend_at="):
        warming().mstou.simulate(fit, given=warming(), trend_at="2000")
