"""Models, grids and real files that many tests and benchmarks use."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr

import xmstou as xm
from xmstou.coordinates.georeference import Georeference
from xmstou.coordinates.points import Points
from xmstou.kriging import Search
from xmstou.kriging.coupling import JointFinder
from xmstou.kriging.covariances import by_covariances, latitude_bands

REAL_FILES = {
    "radolan_rain": "rain",
    "openmrg_radar_5min": "R",
    "cobe2_sst_natlantic_monthly": "sst",
    "era5_t2m_uk_hourly": "t2m",
    "esacci_chl_oahu_monthly": "chlor_a",
    "chi200_hovmoeller": "CHI",
    "ncar_trefht_gaussian_noleap": "TREFHT",
    "ncep_r2_4d_6hourly": "TMP_2_ISBL",
    "stageiv_precip_curvilinear": "Total_precipitation_surface_1_Hour_Accumulation",
    "chirps_iri_txy": "prcp",
}
STATION_FILES = {
    "irish_wind": "wind",
    "de_pm10_2005": "pm10",
    "openmrg_gauges_5min": "R",
    "openrainer_gauges_8d": "rainfall_amount",
    "ahccd_1950-2013": "tasmax",
}
CYCLES = {
    "radolan_rain": None,
    "openmrg_radar_5min": None,
    "esacci_chl_oahu_monthly": "time.month",
    "era5_t2m_uk_hourly": "time.hour",
    "cobe2_sst_natlantic_monthly": "time.month",
}


def model(ndim=1, alpha=None, beta=1.0, c=1.0, intensity=1.0, jumps=None, **changes):
    parts = {
        "rate": xm.GammaRate(alpha or ndim + 2.5, beta),
        "ambit": xm.Cone(c),
        "basis": xm.CompoundPoisson(intensity, jumps or scipy.stats.gamma(3)),
    }
    return xm.MSTOU(ndim, **(parts | changes))


def gaussian_model(ndim=2, waves=2**14, **changes):
    """A field of waves with the mean 0 and the variance 1, before any noise."""
    variance = model(
        ndim,
        **changes | {"nugget": 0.0, "site_noise": None, "footprint": None},
        basis=xm.GaussianBasis(0, 1),
    ).variance
    return model(ndim, **changes, basis=xm.GaussianBasis(0, 1 / variance, waves=waves))


def study_model(alpha):
    """The model of the paper's simulation study."""
    return model(1, alpha, intensity=0.2, jumps=scipy.stats.norm(0, 15**0.5))


def globe_model(c=800.0, jumps_per_cone=1.0, **changes):
    speeds = [c["lon"], c["lon"], c["lat"], c.get("z", 1)] if isinstance(c, dict) else [c] * 3
    ndim = 4 if isinstance(c, dict) and "z" in c else 3
    intensity = jumps_per_cone * 10 / np.prod(speeds)
    return model(ndim, c=c, intensity=intensity, space_unit="km", **changes)


def grid(*shape, step=0.5, **options):
    names = ("time", "x", "y", "z")
    return xm.grid(
        **{n: step * np.arange(size) for n, size in zip(names, shape, strict=False)}, **options
    )


def stations(frames, count, side=10.0, step=0.5, seed=0):
    """Places that are scattered over a square of the plane."""
    x, y = np.random.default_rng(seed).uniform(0, side, (2, count))
    coords = {"time": step * np.arange(frames), "x": ("station", x), "y": ("station", y)}
    return xr.DataArray(np.zeros((frames, count)), coords, ("time", "station"))


def mesh(frames, rows, columns, step=1.0):
    """A turned and bent grid that has only maps of longitude and latitude, across the date line."""
    j, i = np.mgrid[:rows, :columns] * step
    lon, lat = 175 + i + 0.3 * j, 40 + 0.8 * j - 0.2 * i + 0.002 * i * j
    coords = {"time": np.arange(frames) / 2, "lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    return xr.DataArray(np.zeros((frames, rows, columns)), coords, ("time", "j", "i"))


def real(name, variable=None):
    if name == "radolan_rain":
        return xm.tutorial.open_dataset(name)["rain"]
    if not (folder := os.environ.get("XMSTOU_TEST_DATA")):
        pytest.skip("XMSTOU_TEST_DATA is not set")
    dataset = xr.load_dataset(Path(folder) / f"{name}.nc", decode_times=name != "chirps_iri_txy")
    return dataset[variable or (REAL_FILES | STATION_FILES)[name]]


def without_cycle(name):
    data, cycle = real(name), CYCLES[name]
    return data.groupby(cycle) - data.groupby(cycle).mean() if cycle else data


def follow_remedy(message, data):
    """Run the line of code with which an error or a warning ends."""
    line = re.search(r"data\.(where|assign_coords|drop_isel)\(.*$", str(message))[0]
    return eval(line, {"data": data, "pandas": pd, "xr": xr})


def kriging_matrix(model, template):
    """The covariances among a template's points, by which its last place would be kriged."""
    coordinates = Georeference().read(template, None).in_order()
    points = Points.from_coordinates(coordinates, model)
    search = Search.for_data(model, points, 48, scattered=points.is_scattered)
    known = ~np.isnan(points.times[:, None] + points.places[:, 0])
    finder = JointFinder(search, points, known, points, "nothing", None)
    neighbourhoods = finder.find(np.array([0]), np.array([len(points.places) - 1]))
    band = int(latitude_bands(model, points.places)[-1])
    (((covariance,), _),) = by_covariances([model], band, finder, neighbourhoods)
    times = points.times.repeat(len(points.places))
    places = np.tile(points.places, (len(points.times), 1))
    first, second = np.indices((len(times),) * 2).reshape(2, -1)
    values = covariance(times[second] - times[first], places[first], places[second])
    return values.reshape(len(times), -1)
