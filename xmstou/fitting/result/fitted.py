"""The result of a fit, and the questions that it can answer."""

from __future__ import annotations

import os
from typing import Any, Literal

import pandas as pd
import xarray as xr

from xmstou import _checks, _html
from xmstou.fitting.inference import bootstrap, intervals
from xmstou.fitting.result import plot, report, storage
from xmstou.model import MSTOU
from xmstou.simulation import seeds

Method = Literal["bootstrap", "asymptotic"]


class Fit:
    """A fitted model, with its uncertainty. `fit` and `open_fit` make one.

    The methods that bootstrap share their replicates, so only the first call takes time.
    """

    def __init__(self, found: storage.Record) -> None:
        self._record = found
        self._refits: dict[tuple[MSTOU, int, int], pd.DataFrame] = {}

    @property
    def params(self) -> pd.Series:
        """The estimates, in the units that `summary` shows.

        At the fixed-rate limit ``alpha`` and ``beta`` are infinite, and ``rate`` is added.
        """
        return self._record.params.copy()

    @property
    def standard_errors(self) -> pd.Series:
        """Errors from the scatter between blocks of the data; NaN for raw moments."""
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
            They run on the current Dask scheduler.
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
        level, found = _checks.fraction("level", level), self._record
        _checks.one_of("method", method, ("bootstrap", "asymptotic"))
        if method == "asymptotic":
            return intervals.asymptotic(found.params, found.errors, found.facts, level)
        _checks.integer(f"For level={level:g}, replicates", replicates, round(1 / (1 - level)) - 1)
        return intervals.percentile(
            found.params, self._refit(self.model, seed, replicates, progress), level
        )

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

        The verdict is where the interval for ``alpha`` lies. The arguments are those of `conf_int`.
        """
        found = self.conf_int(
            level, seed=seed, replicates=replicates, method=method, progress=progress
        )
        return intervals.verdict(found, self._record.facts["order"])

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
        return self._test("statistic", self._refit(self.model, seed, replicates, progress))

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
        test = self._test("gain", self._refit(found.fixed_rate_model, seed, replicates, progress))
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
            band = bootstrap.semivariances(self._experiment(self.model, seed), count, progress)
        plot.draw(self._record, band, panels)
        return panels if ax is None else ax

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save the fit, for `open_fit`. If writing fails, a file already at `path` stays whole."""
        storage.save(self._record, path)

    def _experiment(self, model: MSTOU, seed: seeds.Seed) -> bootstrap.Experiment:
        return bootstrap.Experiment(
            model, self._record.observed, self._record.options, seeds.as_int(seed)
        )

    def _refit(self, model: MSTOU, seed: seeds.Seed, count: int, progress: bool) -> pd.DataFrame:
        experiment = self._experiment(model, seed)
        if (
            key := (model, experiment.seed, _checks.integer("replicates", count, 1))
        ) not in self._refits:
            self._refits[key] = bootstrap.refits(experiment, count, progress)
        return self._refits[key]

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
