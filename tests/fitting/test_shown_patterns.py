"""What a fit shows of its large-scale patterns: the table, the summary, warnings and the plot."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from xmstou.fitting.result import patterns

PERIOD = 20  # months
MONTHS = xr.date_range("1900", periods=2400, freq="MS", calendar="360_day")  # even steps


def oscillation():
    """A series with the variance 1 and the correlation `0.93**lag cos(2π lag / PERIOD)`."""
    noise = np.random.default_rng(1).normal(size=(2, len(MONTHS)))
    pole = 0.93 * np.exp(2j * np.pi / PERIOD)
    series = scipy.signal.lfilter([1], [1, -pole], noise[0] + 1j * noise[1]).real
    return xr.DataArray(series / series.std(), {"time": MONTHS})


def with_noise(signal):
    return signal + np.random.default_rng(2).normal(size=signal.shape)


@pytest.fixture(scope="module")
def data():
    """A strong pole and a weak one, in white noise, on a descending axis and with a masked cell."""
    grid = xm.grid(y=np.arange(4.0)[::-1], x=np.arange(5.0))
    loadings = (2.0 - grid["y"]) * (1 + grid["x"] / 8)
    field = with_noise(oscillation() * loadings).transpose("x", "time", "y")
    return field.where((grid["x"] != 1) | (grid["y"] != 0))


@pytest.fixture(scope="module")
def fit(data):
    """Its rest is white noise, of which a fit without patterns would warn."""
    return data.mstou.fit(patterns=2)


@pytest.fixture(scope="module")
def seasonal():
    """Stations, of which three join the pattern only around April."""
    stations = xm.grid(time=MONTHS, x=np.arange(8.0)).rename(x="name").drop_vars("name")
    names = list("hgfedcba")
    stations = stations.assign_coords(
        name=names,
        period=("name", np.arange(8)),
        x=("name", np.arange(8.0) ** 1.3),
        y=("name", np.arange(8.0) % 3),
    )
    in_april = 1 + np.cos(2 * np.pi * (stations["time"].dt.month - 4) / 12)
    loadings = xr.where(stations["name"].isin(names[:3]), in_april, 2.0)
    data = with_noise(oscillation() * loadings)
    return data, data.mstou.fit(patterns=1, seasonal=True)


def test_a_map_is_the_correlation_with_the_true_amplitude(data, fit):
    first = fit.patterns.sel(pattern=1)
    expected = xr.corr(data, oscillation(), "time")
    xr.testing.assert_allclose(first["correlation"].drop_vars("pattern"), expected, atol=0.08)
    # Each of two patterns leaves the third eigenvalue to the rest.
    eigenvalues = np.linalg.eigvalsh(np.corrcoef(data.stack(place=["x", "y"]).dropna("place").T))
    shares = (eigenvalues[[-1, -2]] - eigenvalues[-3]) / len(eigenvalues)
    np.testing.assert_allclose(fit.patterns["variance_share"], shares, atol=0.002)
    total = (fit.patterns["correlation"] ** 2).sum("pattern") + first["rest_weight"] ** 2
    np.testing.assert_allclose(total.fillna(1), 1, atol=1e-6)


def test_only_an_oscillation_has_a_period(fit):
    found = fit.patterns
    assert found["period"].attrs["units"] == "month"
    np.testing.assert_allclose(found["period"], [PERIOD, np.nan], rtol=0.2)
    assert found["time_scale"][0] == pytest.approx(3.4, rel=0.2)  # 0.93**3.4 cos(1.07) is 1/e


def test_the_patterns_survive_saving(fit, seasonal, tmp_path):
    for each in (fit, seasonal[1]):
        each.to_netcdf(tmp_path / "fit.nc")
        xr.testing.assert_identical(xm.open_fit(tmp_path / "fit.nc").patterns, each.patterns)


def test_a_fit_without_patterns_has_an_empty_table(data, fit):
    with pytest.warns(xm.XmstouWarning):
        empty = data[:, :200].mstou.fit().patterns
    assert empty.sizes == {"pattern": 0}
    assert set(empty) == set(fit.patterns)


def test_seasonal_maps_lie_on_the_right_months_and_stations(seasonal):
    maps = seasonal[1].patterns["correlation"].sel(pattern=1)
    joining = maps.sel(name=["h", "g", "f"]).mean("name")
    assert joining.idxmin("month") == 10
    assert joining.sel(month=8) == pytest.approx(joining.sel(month=12).item(), abs=0.08)
    assert np.ptp(maps.sel(name="a").values) < np.ptp(joining.values) / 3


def test_the_summary_says_what_is_of_the_rest(fit):
    words = " ".join(fit.summary().split())
    assert "2 large-scale patterns hold" in words
    assert "Pattern 1 oscillates" in words
    assert "misfit for the rest" in words
    assert "persistence" not in words
    assert "warning" not in words


def test_data_that_are_themselves_too_coarse_still_get_a_warning(data):
    with pytest.warns(xm.XmstouWarning, match="far below the grid step"):
        with_noise(0 * data[:, :300]).mstou.fit(patterns=1)


def test_the_plots_field_is_the_one_that_simulate_gives(seasonal):
    data, fit = seasonal
    rest = data.mstou.simulate(fit.model, seed=3).values[:, None, None]
    shown = patterns.added(rest, fit._record.process.patterns, (slice(None),) * 3, seed=3)
    expected = fit.anomalies(data.mstou.simulate(fit, seed=3))
    np.testing.assert_allclose(shown[:, 0, 0], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
def test_the_plot_shows_the_patterns_of_any_layout(data, fit, seasonal):
    line = data.isel(x=0, drop=True).rename(y="x").mstou.fit(patterns=4)
    series = oscillation().mstou.fit(patterns=1)
    for each, count in [(fit, 2), (seasonal[1], 1), (line, 3), (series, 1)]:
        by_title = {ax.get_title(): ax for ax in each.plot(replicates=0)}
        assert sum(title.startswith("pattern") for title in by_title) == count
        plt.close("all")


def test_the_plots_series_has_the_patterns_persistence(seasonal):
    by_title = {ax.get_title(): ax for ax in seasonal[1].plot(replicates=0)}
    series = [line.get_ydata() for line in by_title["at one place"].lines]
    observed, simulated = (np.corrcoef(each[1:], each[:-1])[0, 1] for each in series)
    assert simulated == pytest.approx(observed, abs=0.1)
    plt.close("all")
