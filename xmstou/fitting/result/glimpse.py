"""A little of the data, kept so that a fit can show it beside a simulation."""

import numpy as np
import xarray as xr

from xmstou._types import Floats
from xmstou.fitting.standardise import Standardised
from xmstou.transforms import Scaling

LEVELS = np.concatenate([[1e-4, 1e-3], np.arange(1, 100) / 100, 1 - np.geomspace(7e-3, 1e-4, 12)])
_BUSY = 0.9  # the quantile of the frames' spatial variance at which a map is taken


def of_data(standardised: Standardised) -> xr.Dataset:
    """Return the glimpse of the data's sample."""
    values, where = standardised.sample
    found = of_values(
        values.reshape(-1, *values.shape[-4:])[0], standardised.transform.as_fitted.part(where)
    )
    picks = [(own.start or 0, own.step or 1) for own in where[1:]]
    return found.assign(glimpse_picks=(("glimpse_axis", "start_and_step"), picks))


def of_values(values: Floats, scaling: Scaling, frame: int | None = None) -> xr.Dataset:
    """Return a map, two series and the quantiles of values on (time, z, y, x).

    The map is a busy one. Where the mean changes with time, it is that of a given `frame`.
    """
    known = np.ma.masked_invalid(values[:, values.shape[1] // 2])
    flat = known.reshape(len(values), -1)
    if frame is None or scaling.mean.basis.shape[1] == 1:
        full = np.flatnonzero(flat.count(axis=1) >= 0.8 * flat.count(axis=1).max())
        variances = (flat[full] - flat.mean(axis=0) * (len(full) > 1)).var(axis=1)
        frame = int(full[np.argsort(variances)[int(_BUSY * (len(full) - 1))]])
    fullest = np.flatnonzero(flat.count(axis=0) >= 0.9 * flat.count(axis=0).max())
    return xr.Dataset(
        {
            "glimpse_frame": frame,
            "glimpse_map": (("glimpse_y", "glimpse_x"), known[frame].filled(np.nan)),
            "glimpse_place": ("glimpse_time", flat[:, fullest[len(fullest) // 2]].filled(np.nan)),
            "glimpse_mean": ("glimpse_time", flat.mean(axis=1).filled(np.nan)),
            "glimpse_quantiles": ("glimpse_level", np.nanquantile(values, LEVELS)),
        }
    )
