"""Whether automatic fits have an ocean basin's large-scale patterns.

Each place loses its monthly means and its linear trend. The first two thirds of the record are
fitted, and the last third is the test. Places are weighted by their area.

It needs XMSTOU_TEST_DATA. Usage: teleconnections [pacific | atlantic]...
"""

import sys
import warnings

import numpy as np
import xarray as xr

import xmstou  # noqa: F401
from tests import cases
from tests.benchmarks.tables import publish

MEMBERS = 12
BANDS = 3
EOFS = 25
OBSERVED_SHARE = 0.04
LEADS = (1, 3, 6)
HISTORY = 12
START_EVERY = 4
# The range of 39 members holds a fortieth draw 38 times in 40, so it is a 95% interval.
FORECAST_MEMBERS = 39

BASINS = {
    "Pacific": lambda: cases.real("pacific_sst_anomalies", "sst"),
    "Atlantic": lambda: cases.real("cobe2_sst_natlantic_monthly")[:, ::2, ::3],
}


def automatic_fit(data):
    """The automatic fit, and the cell that describes it."""
    fit = data.mstou.fit(auto=True, progress=False)
    found = fit.patterns
    return fit, {"patterns": f"{found.sizes['pattern']}{', seasonal' * ('month' in found.dims)}"}


def worst_factor(ratios):
    return np.exp(np.abs(np.log(ratios)).max())


def anomalies_of(data):
    months = data.astype(float).groupby("time.month")
    anomalies = (months - months.mean()).drop_vars("month")
    return anomalies - xr.polyval(data["time"], anomalies.polyfit("time", 1).polyfit_coefficients)


class Basin:
    """A record in two parts. Plain arrays have the places at sea along their last axis."""

    def __init__(self, data):
        self.record = anomalies_of(data)
        self.cut = data.sizes["time"] * 2 // 3
        self.training = self.record[: self.cut]
        self.test = self.record[self.cut :]
        self.is_sea = self.record.notnull().all("time")
        self.latitudes = self.at_sea(data["lat"].broadcast_like(self.is_sea))
        self.areas = np.cos(np.radians(self.latitudes))

    def at_sea(self, field):
        return field.transpose(..., "lat", "lon").values[..., self.is_sea.values]

    def mean(self, values):
        return np.average(values, axis=-1, weights=self.areas).mean()

    def rms(self, errors):
        return np.sqrt(self.mean(errors**2))

    def eofs(self):
        """The training data's leading amplitudes, and their maps in the data's unit."""
        values = self.at_sea(self.training)
        left, singular, right = np.linalg.svd(values * self.areas**0.5, full_matrices=False)
        return left[:, :EOFS] * singular[:EOFS], right[:EOFS] / self.areas**0.5


def correlation_error(basin, records):
    """The RMS error of the records' mean correlations, over all pairs, against the test's."""
    correlations = np.mean([np.corrcoef(values.T) for values in records], axis=0)
    errors = correlations - np.corrcoef(basin.at_sea(basin.test).T)
    weights = np.triu(np.outer(basin.areas, basin.areas), 1)
    return np.sqrt(np.average(errors**2, weights=weights))


def regional_variances(basin, field):
    """The variance of the mean of the whole area, and of each band of latitude."""
    bands = np.array_split(np.unique(basin.latitudes), BANDS)
    weights = [basin.areas, *(basin.areas * np.isin(basin.latitudes, band) for band in bands)]
    means = [np.average(basin.at_sea(field), axis=-1, weights=region) for region in weights]
    return np.array([series.var(axis=-1).mean() for series in means])


def roughness(field):
    """The variance of the difference between each pair of adjacent cells."""
    variances = [field.diff(dim).var("time", skipna=False) for dim in ("lat", "lon")]
    return np.concatenate([pairs.stack(pair=("lat", "lon")) for pairs in variances], axis=-1)


def ensemble(basin, fit):
    members = basin.training.mstou.simulate(fit, members=MEMBERS, seed=1, progress=False)
    ours = correlation_error(basin, basin.at_sea(members))
    theirs = correlation_error(basin, [basin.at_sea(basin.training)])
    variances = regional_variances(basin, members) / regional_variances(basin, basin.training)
    rougher = roughness(members).mean(axis=0) / roughness(basin.training)
    return {
        "error of the correlations": f"{ours:.3f}",
        "over that of the training data": f"{ours / theirs:.2f}",
        "variance of the whole area and the bands, over the data's": ", ".join(
            f"{ratio:.2f}" for ratio in variances
        ),
        "worst factor on those variances": f"{worst_factor(variances):.2f}",
        "roughness over the data's, median": f"{np.nanmedian(rougher):.2f}",
    }


def filled_by_eofs(basin, is_observed):
    """The conditional mean, if the test is a sum of EOFs and each place's independent noise."""
    amplitudes, maps = basin.eofs()
    noise = (basin.at_sea(basin.training) - amplitudes @ maps).var(axis=0)
    covariance = (maps.T * amplitudes.var(axis=0)) @ maps + np.diag(noise)
    to_all = covariance[is_observed]
    weights = np.linalg.solve(to_all[:, is_observed], to_all)
    return basin.at_sea(basin.test)[:, is_observed] @ weights


def filling(basin, fit):
    """Krige the test from a few fixed places, and score all the others."""
    places = basin.areas.size
    is_observed = np.random.default_rng(1).permutation(places) < OBSERVED_SHARE * places
    mask = basin.is_sea.copy()
    mask.values[basin.is_sea.values] = is_observed
    kriged = basin.test.where(mask).mstou.krige(fit, quantiles=[0.025, 0.975], progress=False)
    truth = basin.at_sea(basin.test)
    ours = basin.rms((basin.at_sea(kriged["estimate"]) - truth) * ~is_observed)
    theirs = basin.rms((filled_by_eofs(basin, is_observed) - truth) * ~is_observed)
    lower, upper = basin.at_sea(kriged["quantiles"])
    is_covered = (lower <= truth) & (truth <= upper)
    coverage = basin.mean(is_covered & ~is_observed) / basin.mean(~is_observed)
    return {
        "filling: RMSE over climatology's": f"{ours / basin.rms(truth * ~is_observed):.3f}",
        "filling: RMSE over that of EOFs": f"{ours / theirs:.3f}",
        "filling: 95% intervals cover": f"{coverage:.1%}",
    }


def damped_persistence(basin, latest, lead):
    """Each place's AR(1)."""
    values = basin.at_sea(basin.training)
    damping = (values[1:] * values[:-1]).sum(axis=0) / (values[:-1] ** 2).sum(axis=0)
    return latest * damping**lead


def linear_inverse_model(basin, latest, lead):
    """A VAR(1) of the EOFs' amplitudes."""
    amplitudes, maps = basin.eofs()
    propagator, *_ = np.linalg.lstsq(amplitudes[:-1], amplitudes[1:])
    initial = (latest * basin.areas) @ maps.T
    return initial @ np.linalg.matrix_power(propagator, lead) @ maps


def forecasts(basin, fit):
    values = basin.at_sea(basin.record)
    starts = np.arange(basin.cut, len(values) - max(LEADS) + 1, START_EVERY)
    ensembles = [
        basin.record[start - HISTORY : start].mstou.forecast(
            fit, steps=max(LEADS), members=FORECAST_MEMBERS, seed=int(start), progress=False
        )
        for start in starts
    ]
    ensembles = np.array([basin.at_sea(members) for members in ensembles])
    cells = {}
    for lead in LEADS:
        members, truth = ensembles[:, :, lead - 1], values[starts + lead - 1]
        ours = basin.rms(members.mean(axis=1) - truth)
        theirs = min(
            basin.rms(rival(basin, values[starts - 1], lead) - truth)
            for rival in (damped_persistence, linear_inverse_model)
        )
        is_covered = (members.min(axis=1) <= truth) & (truth <= members.max(axis=1))
        cells |= {
            f"month {lead}: RMSE over climatology's": f"{ours / basin.rms(truth):.3f}",
            f"month {lead}: RMSE over the better rival's": f"{ours / theirs:.3f}",
            f"month {lead}: 95% intervals cover": f"{basin.mean(is_covered):.1%}",
        }
    return cells


def study(name):
    basin = Basin(BASINS[name]())
    fit, cells = automatic_fit(basin.training)
    cells |= ensemble(basin, fit) | filling(basin, fit)
    if name == "Pacific":
        cells |= forecasts(basin, fit)
    return {label: {name: cell} for label, cell in cells.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = [word.capitalize() for word in sys.argv[1:]] or list(BASINS)
    if not set(names) <= set(BASINS):
        sys.exit(__doc__)
    for name in names:
        publish("teleconnections", "measure", study(name))
