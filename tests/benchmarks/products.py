"""Fits and ensembles for five real products. It needs XMSTOU_TEST_DATA."""

import time

import numpy as np
import scipy.stats

from tests import cases

MEMBERS = 20


def variograms(field, table):
    """The semivariances at the fitted lags that lie along an axis, averaged over any members."""
    found = []
    for along, rows in table.where(table["along"] != "oblique", drop=True).groupby("along"):
        steps = rows["steps"].sum("direction").values
        if along == "time":
            variogram = field.mstou.temporal_variogram(steps=steps)
        else:
            variogram = field.mstou.spatial_variogram(along=along, steps=steps)
        found.append(variogram.mean(variogram.dims[:-1]))
    return np.concatenate(found)


def shape_of(values):
    values = values[np.isfinite(values)].astype(float)
    return f"{scipy.stats.skew(values):.2g}, {scipy.stats.kurtosis(values):.3g}"


if __name__ == "__main__":
    print(
        "| file | plain | extended | variance | ensemble | a member | data's shape | ensemble's |"
    )
    for name, cycle in cases.CYCLES.items():
        data = cases.without_cycle(name)
        fit = data.mstou.fit(nugget=True, anisotropy=True, footprint=True, advection=cycle is None)
        start = time.perf_counter()
        ensemble = data.mstou.simulate(
            fit.model, seed=1, members=MEMBERS, dtype="f4", progress=False
        )
        seconds = (time.perf_counter() - start) / MEMBERS
        ensemble = ensemble.where(data.notnull())
        errors = np.log(variograms(ensemble, fit.variograms) / variograms(data, fit.variograms))
        print(
            f"| {name} | {data.mstou.fit().misfit:.0%} | {fit.misfit:.1%} "
            f"| {fit.model.variance / float(data.var()):.2f} | {np.sqrt(np.mean(errors**2)):.0%} "
            f"| {seconds:.1f} s | {shape_of(data.values)} | {shape_of(ensemble.values)} |",
            flush=True,
        )
