"""Real data that ship with the package."""

from importlib import resources

import xarray as xr

from xmstou import _checks, _netcdf

__all__ = ["open_dataset"]


def open_dataset(name: str) -> xr.Dataset:
    """Load a sample data set. Nothing is downloaded.

    Parameters
    ----------
    name : {"radolan_rain"}
        Eleven days of radar rainfall over Germany, ``rain`` in mm/h, averaged to 15 minutes and
        4 km. The RADOLAN data are by Deutscher Wetterdienst, as published in pycomlink under the
        BSD 3-clause licence.

    Returns
    -------
    xarray.Dataset
        The data, in memory.

    Examples
    --------
    >>> xm.tutorial.open_dataset("radolan_rain")["rain"].shape
    (1056, 47, 57)
    """
    _checks.one_of("name", name, ["radolan_rain"])
    with resources.as_file(resources.files("xmstou") / "data" / f"{name}.nc") as path:
        return _netcdf.load(path)
