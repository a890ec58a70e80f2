"""The process time that it takes to build lazy results of 10,000 chunks."""

import time

import dask.array
import numpy as np
import xarray as xr

import xmstou as xm

MODEL = xm.MSTOU(
    2,
    xm.GammaRate(7, 12),
    xm.Cone(2),
    xm.GaussianBasis(0, 1, waves=256),
    time_unit="d",
    space_unit="km",
)
# The shape of the data and of a chunk, on (time, y, x).
LAYOUTS = {
    "in time": ((40_000, 4, 4), (4, 4, 4)),
    "in time and space, small": ((400, 160, 160), (4, 16, 16)),
    "in time and space, large": ((3200, 1000, 1000), (32, 100, 100)),
}
VERBS = {
    "krige": lambda data: data.mstou.krige(MODEL),
    "cross_validate": lambda data: data.mstou.cross_validate(MODEL),
    "simulate": lambda data: data.mstou.simulate(MODEL, given=data, seed=1),
    "forecast": lambda data: data.mstou.forecast(MODEL, steps=4, seed=1, motion=False),
}


def lazy_data(shape, chunks):
    frames, rows, columns = shape
    coords = {
        "time": xr.date_range("2000", periods=frames),
        "y": ("y", np.arange(float(rows)), {"units": "km"}),
        "x": ("x", np.arange(float(columns)), {"units": "km"}),
    }
    return xr.DataArray(dask.array.zeros(shape, chunks=chunks), coords, ("time", "y", "x"))


if __name__ == "__main__":
    for name, verb in VERBS.items():
        verb(lazy_data((8, 4, 4), 4))  # for the imports
        for layout, (shape, chunks) in LAYOUTS.items():
            data = lazy_data(shape, chunks)
            start = time.process_time()
            verb(data)
            print(f"{name:15} {layout:25} {time.process_time() - start:5.2f} s", flush=True)
