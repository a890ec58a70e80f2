"""The result of a fit, and the questions that it can answer."""

from __future__ import annotations

import os
from typing import Any, Literal

import pandas as pd
import xarray as xr

from xmstou import _checks, _html
from xmstou.fitting.inference import bootstrap, intervals
from xmstou.fitting.result import plot, report, storage, verdict
from xmstou.model import MSTOU
from xmstou.simulation import seeds

Method = Literal["bootstrap", "asymptotic"]


class Fit:
    """A fitted model, with its uncertainty. `fit` and `open_fit` make one.

    The methods that bootstrap share their replicates, so only the first call takes time.
    """

    def __init__(self, found: storage.Record) -> None:
        self._record = found
        self._refits: dict[tuple[bool, int, int], bootstrap.Refits] = {}

    @property
    def params(self) -> pd.Series:
        """The estimates, in the units that `summary` shows.

        At the fixed-rate limit ``alpha`` and ``beta`` are infinite, and ``rate`` is added.
        """
        return self._record.params.copy()

    @property
    def standard_errors(self) -> pd.Series:
        """The sandwich errors of the estimates; NaN for raw moments."""
        return self._record.errors.copy()

    @property
    def model(self) -> MSTOU:
        """The fitted model, with a basis that follows the data's skewness and kurtosis."""
        return self._record.model

    @property
    def converged(self) -> bool:
        """Whether the optimiser met its tolerance."""
        return bool(self._record.facts["converged"])

    @property
    def on_bounds(self) -> tuple[str, ...]:
        """The parameters that sit on a bound."""
        return tuple(self._record.facts["on_bounds"])

    @property
    def misfit(self) -> float:
        """The root mean square of log(model / empirical variogram) over the fitted lags."""
        return float(self._record.facts["misfit"])

    @property
    def correlation_scales(self) -> pd.Series:
        """The ``time`` and ``length`` at which the fitted correlation falls to 1/e.

        They are in the model's units, before any footprint and nugget, and moving with any
        advection. A speed for each axis gives ``length_x`` and so on.
        """
        return pd.Series(verdict.correlation_scales(self.model))

    @property
    def variograms(self) -> xr.Dataset:
        """The ``empirical`` and ``fitted`` semivariance at each fitted lag, on ``moment``."""
        return self._record.variograms.copy(deep=True)

    def summary(self) -> str:
        """Return the estimates with their units, the verdict on memory, the basis and warnings."""
        return report.text(self._record)

    def conf_int(
        self,
        level: float = 0.95,
        *,
        seed: seeds.Seed = 0,
        replicates: int = 199,
        method: Method = "bootstrap",
        progress: bool = True,
    ) -> pd.DataFrame:
        """Return a confidence interval for each parameter.

        Parameters
        ----------
        level : float, optional
            The intended coverage.
        seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
            Of the replicates.
        replicates : int, optional
            How often the fitted model is simulated on the data's grid and mask, and fitted again.
            They run on the current Dask scheduler. A 95% interval needs 39 or more.
        method : {"bootstrap", "asymptotic"}, optional
            Percentiles of the replicates, or normal intervals from `standard_errors`, which cost
            nothing and serve data too large to bootstrap.
        progress : bool, optional
            Show a bar when the work takes more than two seconds.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, in the units of `params`.
        """
        found, refits = (
            self._record,
            self._replicates_for(level, seed, replicates, method, progress),
        )
        if refits is not None:
            return intervals.percentile(found.params, refits, level)
        table = intervals.asymptotic(found.params, found.errors, found.facts, level)
        for name, (low, high) in found.options.bounds.items():
            table.loc[name] = table.loc[name].clip(low, high)
        return table

    def memory(
        self,
        level: float = 0.95,
        *,
        seed: seeds.Seed = 0,
        replicates: int = 199,
        method: Method = "bootstrap",
        progress: bool = True,
    ) -> str:
        """Return "long", "short", or "undecided" if the record is too short to tell.

        The verdict rests on the temporal variogram out to a quarter of the record, and allows for
        noise, a fixed pattern, a trend and cycles. Memory is long if the whole interval for its
        index lies where the correlation's sum over time diverges, and short if none of it does.
        If the fitted ``alpha`` disagrees, a warning says so. The arguments are those of `conf_int`.
        """
        return self._verdict(level, seed, replicates, method, progress).word

    def hurst(
        self,
        level: float = 0.95,
        *,
        seed: seeds.Seed = 0,
        replicates: int = 199,
        method: Method = "bootstrap",
        progress: bool = True,
    ) -> pd.Series:
        """Return the Hurst exponent behind `memory`, whose arguments it takes.

        Returns
        -------
        pandas.Series
            ``estimate``, ``lower`` and ``upper``. Under long memory the exponent is ``1 - k / 2``,
            where the correlation falls as ``lag**-k``. Under short memory it is 0.5. The estimate
            is NaN if the record is too short for any.
        """
        return self._verdict(level, seed, replicates, method, progress).hurst

    def goodness_of_fit(
        self, *, seed: seeds.Seed = 0, replicates: int = 199, progress: bool = True
    ) -> pd.Series:
        """Test whether the fitted model could have made the data's moments.

        Returns
        -------
        pandas.Series
            The GMM ``statistic``, and as ``pvalue`` the share of replicates that fit as badly.
            Large real data sets reject any model; `misfit` tells whether that matters.
        """
        return self._test("statistic", self._refit(seed, replicates, progress))

    def compare_with_stou(
        self, *, seed: seeds.Seed = 0, replicates: int = 199, progress: bool = True
    ) -> pd.Series:
        """Test whether one fixed rate, the STOU model, would do as well as Gamma rates.

        Returns
        -------
        pandas.Series
            As ``statistic`` the gain in the GMM objective from Gamma rates; as ``pvalue`` the share
            of STOU replicates that gain as much; and ``misfit`` beside ``stou_misfit``.
        """
        found = self._record
        if found.fixed_rate_model is None or found.options.rate == "fixed":
            raise ValueError("The comparison needs a fit with Gamma rates and free alpha and beta.")
        test = self._test("gain", self._refit(seed, replicates, progress, stou=True))
        test["misfit"], test["stou_misfit"] = self.misfit, found.facts["fixed_rate_misfit"]
        return test

    def plot(
        self,
        *,
        ax: Any = None,
        seed: seeds.Seed = 0,
        replicates: int | None = None,
        progress: bool = True,
    ) -> Any:
        """Draw the empirical and fitted variograms, with a 90% band of simulated ones.

        Parameters
        ----------
        ax : matplotlib Axes, or a pair of them, optional
            A pair takes time and space. A single one takes both, against grid steps.
        replicates : int, optional
            For the band; 0 leaves it out. By default up to 99, fewer for costly models.
        seed, progress
            As for `conf_int`.

        Returns
        -------
        Axes or array of Axes
        """
        panels = plot.panels(ax)
        count = plot.band_size(self._record) if replicates is None else replicates
        band = None
        if _checks.integer("replicates", count, 0):
            band = bootstrap.semivariances(self._experiment(seed), count, progress)
        plot.draw(self._record, band, panels)
        return panels if ax is None else ax

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save the fit, for `open_fit`. If writing fails, a file already at `path` stays whole."""
        storage.save(self._record, path)

    def _replicates_for(
        self, level: float, seed: seeds.Seed, count: int, method: Method, progress: bool
    ) -> pd.DataFrame | None:
        """Check the arguments of an interval, and return the refits if it needs them."""
        _checks.fraction("level", level)
        _checks.one_of("method", method, ("bootstrap", "asymptotic"))
        if method == "asymptotic":
            return None
        _checks.integer(f"For level={level:g}, replicates", count, round(1 / (1 - level)) - 1)
        return self._refit(seed, count, progress)

    def _verdict(
        self, level: float, seed: seeds.Seed, count: int, method: Method, progress: bool
    ) -> verdict.Verdict:
        refits = self._replicates_for(level, seed, count, method, progress)
        found = verdict.of_record(self._record, level, refits)
        if found.caveat:
            _checks.warn(found.caveat)
        return found

    def _experiment(self, seed: seeds.Seed, stou: bool = False) -> bootstrap.Experiment:
        found = self._record
        model = found.to_simulate(stou)
        start = dict(zip(found.params.index, found.params, strict=True))
        return bootstrap.Experiment(
            model, found.observed, found.options, seeds.as_int(seed), start, stou
        )

    def _refit(
        self, seed: seeds.Seed, count: int, progress: bool, stou: bool = False
    ) -> pd.DataFrame:
        """The replicates of the fitted model; or of the best STOU model, fitted both ways."""
        experiment = self._experiment(seed, stou)
        key = stou, experiment.seed, _checks.integer("replicates", count, 1)
        if key not in self._refits:
            self._refits[key] = bootstrap.refits(experiment, count, progress)
        self._refits[key].warn_of_losses()
        return self._refits[key].table

    def _test(self, name: str, refits: pd.DataFrame) -> pd.Series:
        statistic = self._record.facts[name]
        pvalue = (1 + (refits[name] >= statistic).sum()) / (1 + len(refits))
        return pd.Series({"statistic": statistic, "pvalue": pvalue})

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return _html.table(report.title(self._record), report.rows(self._record))


def open_fit(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.to_netcdf` saved.

    Parameters
    ----------
    path : str or path
        A local file. It holds data only; nothing in it is run.

    Returns
    -------
    Fit
        It can do all that the saved one could, the bootstrap included.
    """
    return Fit(storage.load(path))
