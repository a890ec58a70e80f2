import os
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.coordinates.cf import wild
from xmstou.coordinates.cf.values import measurements

FIRST_LAGS = {  # in time, and along the last dimension
    "radolan_rain": (15, "min", 4, "km"),
    "openmrg_radar_5min": (5, "min", 2000, "m"),
    "cobe2_sst_natlantic_monthly": (1, "month", 77, "km"),
    "era5_t2m_uk_hourly": (1, "h", 16.3, "km"),
    "esacci_chl_oahu_monthly": (1, "month", 4.3, "km"),
    "chi200_hovmoeller": (1, "d", 313, "km"),
    "ncar_trefht_gaussian_noleap": (1, "year", 200, "km"),
    "ncep_r2_4d_6hourly": (6, "h", 245, "km"),
    "stageiv_precip_curvilinear": (1, "h", 4, "km"),
    "chirps_iri_txy": (12, "month", 26, "km"),
}
FINDINGS = {
    "radolan_rain": [],
    "openmrg_radar_5min": [],
    "cobe2_sst_natlantic_monthly": ["yearly cycle", "trend along 'lat'", "poor"],
    "era5_t2m_uk_hourly": ["daily cycle", "poor"],
    "esacci_chl_oahu_monthly": ["poor"],
    "chi200_hovmoeller": ["no latitude", "poor"],
    "ncar_trefht_gaussian_noleap": ["poor", "scale along time"],
    "ncep_r2_4d_6hourly": ["poor", "scale along time and lat and lon"],
    "stageiv_precip_curvilinear": ["poor"],
    "chirps_iri_txy": ["poor"],
}


def fit_and_findings(data):
    """The plain fit, and the kind of each of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xm.XmstouWarning)
        fit = data.mstou.fit()
    kinds = r"\w+ cycle|trend along \S+|poor|scale along \w+( and \w+)*|no latitude|$"
    return fit, [re.search(kinds, str(warning.message))[0] for warning in caught]


@pytest.mark.filterwarnings("ignore:The data have longitudes but no latitude")
@pytest.mark.parametrize("name", cases.REAL_FILES)
def test_each_file_is_measured_fitted_and_simulated(name):
    data = cases.real(name)
    lag, time_unit, distance, space_unit = FIRST_LAGS[name]
    in_time = data.mstou.temporal_variogram(steps=[1])["lag"]
    in_space = data.mstou.spatial_variogram(along=data.dims[-1], steps=[1])["lag"]
    assert (in_time.item(), in_time.attrs["units"]) == (lag, time_unit)
    assert (in_space.item(), in_space.attrs["units"]) == (
        pytest.approx(distance, rel=0.1),
        space_unit,
    )
    assert (data.mstou.spatial_variogram(bins=np.array([0, 2, 4]) * distance) > 0).all()
    fit, findings = fit_and_findings(data)
    assert findings == FINDINGS[name]
    field = data.mstou.simulate(fit.model, seed=1)
    assert fit.converged
    assert field.coords.identical(data.coords)
    # Some of these fields hold only a few independent values, with heavy tails, so one of them
    # shows only the order of the variance. A NaN fails too.
    assert 0.1 < field.values.var() / data.var() < 10


@pytest.mark.parametrize("name", cases.CYCLES)
def test_the_extended_model_matches_real_products(name):
    data = cases.without_cycle(name)
    fit = data.mstou.fit(nugget=True, anisotropy=True, footprint=True)
    assert fit.misfit <= 0.1
    assert 0.5 < fit.model.variance / data.var() < 2


def test_rain_fits_and_stays_non_negative():
    rain = cases.real("radolan_rain")
    fit = rain.mstou.fit()
    assert fit.misfit < 0.1
    assert fit.model.mean == pytest.approx(float(rain.mean()), rel=1e-5)
    assert rain.mstou.simulate(fit.model, seed=1).min() >= 0


@pytest.mark.parametrize(
    ("name", "finding"),
    [("era5_t2m_uk_hourly", "daily"), ("cobe2_sst_natlantic_monthly", "yearly")],
)
def test_real_cycles_are_found_and_the_remedy_works(name, finding):
    assert f"{finding} cycle" in fit_and_findings(cases.real(name))[1]
    assert f"{finding} cycle" not in fit_and_findings(cases.without_cycle(name))[1]


@pytest.mark.parametrize(
    ("name", "variable"), [("nile_minima", "level"), ("nh_temperature", "anomaly")]
)
def test_the_classic_records_have_long_memory(name, variable):
    result = cases.real(name, variable).mstou.hurst()
    assert result["verdict"] == "long"
    if name == "nile_minima":  # by exact likelihood, in McLeod, Yu and Krougly (2007)
        assert result["lower"] < 0.831 < result["upper"]
        # Fractional noise of n values has the least error √(6 / n) / π. Not knowing the short
        # memory as well may treble it.
        least_width = 2 * 1.96 * np.sqrt(6 / 663) / np.pi
        assert least_width < result["upper"] - result["lower"] < 3 * least_width


def test_no_real_value_is_wild_in_a_whole_file_or_in_a_chunk():
    if not (folder := os.environ.get("XMSTOU_TEST_DATA")):
        pytest.skip("XMSTOU_TEST_DATA is not set")
    alarms = {}
    for path in sorted(Path(folder).glob("*.nc")):
        dataset = xr.load_dataset(path, decode_times=False, decode_timedelta=False)
        for name in dataset.variables:
            if dataset[name].dtype.kind not in "iuf" or name in dataset.dims:
                continue
            values = np.atleast_1d(measurements(dataset[name]).values)
            parts = [values]
            for axis, size in enumerate(values.shape):
                parts += np.array_split(values, min(size, 20), axis) if values.size > 2000 else []
            found = [wild.find(part, wild.tails(part), wild.OF_DATA) for part in parts]
            alarms[path.stem, name] = sum(map(len, found))
    assert {("danube_daily", "flow"), ("philadelphia_rain_hourly", "rain")} <= set(alarms)
    assert not {variable: count for variable, count in alarms.items() if count}


@pytest.mark.parametrize(
    ("name", "variable", "typo"),
    [
        ("noaa_daily_1990-1993", "tmax", 850),
        ("irish_wind", "wind", 850),
        ("era5_t2m_uk_hourly", "t2m", 0),
    ],
)
def test_a_typo_in_a_real_file_is_named(name, variable, typo):
    data = cases.real(name, variable)
    data[5, 5] = typo
    with pytest.warns(xm.XmstouWarning, match=f"hold {typo} at .* far beyond"):
        data.mstou.temporal_variogram(steps=[1])
