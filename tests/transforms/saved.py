"""What a fit has estimated, read from its NetCDF file."""

import tempfile
from pathlib import Path

import xarray as xr


def variables(fit):
    """The variables of the saved fit."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.nc"
        fit.to_netcdf(path)
        return xr.load_dataset(path)


def levels(fit, surface):
    """The constant term of the "mean" or the "scale", at each place."""
    return variables(fit)[f"{surface}_coefficients"].values[..., 0].ravel()
