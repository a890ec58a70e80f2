"""Calls in several threads at once, as in Dask tasks."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from xmstou import _checks
from xmstou.coordinates import read
from xmstou.model import udunits
from xmstou.prediction import statistics
from xmstou.variograms import estimators

FILES_IN_THREADS = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, xarray as xr, xmstou as xm

data = xr.DataArray(np.random.default_rng(0).normal(size=(100, 9)).cumsum(0), dims=("time", "x"))
fit = data.mstou.fit()
data.to_netcdf("data.nc")
on_disk = xr.open_dataarray("data.nc", cache=False)

def work(number):
    if number % 2:  # a user's own task, which reads chunks through xarray
        return all(on_disk[row].equals(data[row]) for row in range(100))
    fit.to_netcdf(f"{number}.nc")
    return xm.open_fit(f"{number}.nc").model == fit.model

with ThreadPoolExecutor(4) as pool:
    assert all(pool.map(work, range(24)))
"""


def test_fits_are_saved_and_opened_while_others_read(tmp_path):
    # A crash in netCDF-C would end the whole run, so this has a process of its own.
    subprocess.run([sys.executable, "-c", FILES_IN_THREADS], cwd=tmp_path, check=True, timeout=300)


def test_muting_binds_one_thread_and_ends():
    with _checks.muted(), ThreadPoolExecutor(1) as pool:
        _checks.warn("here")
        with pytest.raises(xm.XmstouWarning, match="there"):
            pool.submit(_checks.warn, "there").result()
    with pytest.warns(xm.XmstouWarning, match="after"):
        _checks.warn("after")


def test_the_first_units_may_be_read_in_many_threads():
    udunits._registry.cache_clear()
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda n: udunits.ratio.__wrapped__(f"{n} km", "m"), range(1, 9))
    assert list(found) == [1000.0 * n for n in range(1, 9)]


@pytest.fixture
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.mark.usefixtures("no_warning")
def test_a_place_without_values_needs_no_filter():
    series = np.random.default_rng(0).normal(size=(60, 3))
    series[:, 0] = series[::7, 1] = np.nan
    frames = np.zeros(60, int)
    layout = statistics.RecordLayout(frames, frames, nearest=np.array([1, 2, 1]), atom=None)
    spread = statistics.spread_of(series, layout)
    np.testing.assert_allclose(spread[0], [np.nan, *np.nanstd(series[:, 1:], axis=0)])
    assert np.isnan(statistics.of_series(series, layout, spread)["highest value"][0, 0, 0])
    found = estimators.autocorrelation(np.ones((3, 1)), series.T.reshape(3, 60, 1, 1, 1))
    np.testing.assert_allclose(found[:, 0], 1 - 1 / spread[0] ** 2)


@pytest.mark.usefixtures("no_warning")
@pytest.mark.parametrize(("epoch", "days"), [("1-1-1", -719164), ("2370-01-01", 146097)])
def test_a_distant_epoch_needs_no_filter(epoch, days):
    time = ("time", [0.0, 1.0], {"units": f"days since {epoch}"})
    assert read(xr.DataArray([0.0, 0.0], {"time": time})).time.values[0] == days
