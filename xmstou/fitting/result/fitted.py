"""The result of a fit, and the questions that it can answer."""

from __future__ import annotations

import dataclasses
import os
from typing import Any, Literal, TypeVar

import pandas as pd
import xarray as xr

from xmstou import _checks, _html
from xmstou.coordinates import Overrides, labelling, slots
from xmstou.coordinates.cf import circular, screening
from xmstou.coordinates.cf.values import measurements
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting.estimators.dispatch import estimator_for
from xmstou.fitting.inference import bootstrap
from xmstou.fitting.result import coefficients, patterns, plot, report, scales, storage, verdict
from xmstou.fitting.result.record import Record, Verdict
from xmstou.model import MSTOU, RandomField
from xmstou.process import Process
from xmstou.simulation import seeds

Method = Literal["bootstrap", "asymptotic"]
Table = TypeVar("Table", pd.Series, pd.DataFrame)


class Fit:
    """A fitted model, with its uncertainty. `fit` and `open_fit` make one.

    The methods that bootstrap share their replicates, so only the first call takes time. With
    `patterns`, the parameters, the `misfit` and the tests of the model concern only the rest.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self._refits: dict[tuple[bool, int, int], bootstrap.Refits] = {}

    @property
    def params(self) -> pd.Series:
        """The estimates, in the ``time_unit`` and ``space_unit`` of `model`.

        At the fixed-rate limit ``alpha`` and ``beta`` are infinite, and ``rate`` is added. What
        one series or one map cannot show is left out.
        """
        return self._identified(self._record.params)

    @property
    def standard_errors(self) -> pd.Series:
        """The sandwich errors of the estimates; NaN for raw moments."""
        return self._identified(self._record.errors)

    @property
    def coefficients(self) -> xr.Dataset:
        """The slopes of the trend and of the covariates, with their standard errors.

        Each slope is a variable with the name of its term, such as ``trend``; those of the scale
        begin with ``scale_``. Its dimension ``statistic`` has the ``estimate`` and the
        ``standard_error``, which allows for correlation in time and space. If each place has its
        own slope, the variable also has the data's dimensions of space.

        Slopes are in the data's unit per unit of the covariate, and a trend on dates is per year.
        But if the attribute ``acts_on`` is "logarithms" or "normal scores", they change those.
        """
        return coefficients.table(self._record)

    @property
    def patterns(self) -> xr.Dataset:
        """The large-scale patterns, on ``pattern`` from the largest down. There may be none.

        ``correlation`` maps each place's correlation with a pattern's amplitude, and
        ``rest_weight`` that with the *rest*, which the patterns leave. Their squares add up to 1.
        Seasonal ones also lie on ``month``. ``variance_share`` is the mean square of a map, by
        area. ``time_scale`` is the lag at which an amplitude's correlation falls to 1/e, and
        ``period`` is NaN unless it clearly oscillates. Both are in the model's ``time_unit``.
        """
        return patterns.table(self._record)

    @property
    def model(self) -> MSTOU:
        """The stationary field. With a mean, a scale or a marginal, it is in standardised units.

        With `patterns` it is only their rest, so pass the fit itself to simulate or to predict.
        """
        return self._record.model

    @property
    def converged(self) -> bool:
        """Whether the optimiser met its tolerance."""
        return bool(self._record.facts.converged)

    @property
    def on_bounds(self) -> tuple[str, ...]:
        """The parameters that sit on a bound."""
        return tuple(self._record.facts.on_bounds)

    @property
    def misfit(self) -> float:
        """The root mean square of log(model / empirical variogram) over the fitted lags."""
        return float(self._record.facts.misfit)

    @property
    def correlation_scales(self) -> pd.Series:
        """The ``time`` and ``length`` at which the fitted correlation falls to 1/e.

        They are those of the whole field as the data would show it: at a fixed place, with all its
        components, its footprint and its noise. They are in the model's units. A speed for each
        axis gives ``length_x`` and so on. ``length_lat`` holds at the equator, and the length
        northward tends to ``length_lon`` at the poles. With `patterns`, all are the rest's.
        """
        return pd.Series(scales.correlation_scales(self.model))

    @property
    def variograms(self) -> xr.Dataset:
        """The ``empirical`` and ``fitted`` semivariance at each fitted lag, on ``moment``.

        With `patterns`, both are those of the rest.
        """
        return self._record.variograms.copy(deep=True)

    def summary(self) -> str:
        """Return the fit in words: the data, the model, its memory and skill, and any warnings.

        A fit of one cone without `auto` also lists `params` and `standard_errors`, with units.
        """
        return report.text(self._record)

    def anomalies(
        self, data: xr.DataArray, *, covariates: Covariates = None, axes: Overrides = None
    ) -> xr.DataArray:
        """Return data in the standardised units of `model`. Any `patterns` stay in them.

        Parameters
        ----------
        data : xarray.DataArray
            Values at any times and places, in any unit that converts to the fit's. If it is
            chunked, the result is lazy.
        covariates : mapping of DataArray, optional
            Those that `fit` was given.
        axes : mapping, optional
            Which coordinate plays which role, where the labels do not tell.

        Returns
        -------
        xarray.DataArray
            A value at an atom, such as dry weather, gets the field's mean beyond that threshold.
            Places that never varied are NaN.
        """
        process = self._record.process
        coordinates = process.georeference.read(data, axes)
        coordinates = process.with_covariates(
            coordinates, data, axes, covariates, by_replicate=True
        )
        process = process.for_unit_of(data)
        labels = screening.labels_of(data.coords.variables, data.sizes, data.dims)
        values = screening.screened(measurements(data).data, labels, use="prediction")
        circular.warn_of_wrapping(data, values)
        values = coordinates.arrange(values, data.dims)
        anomalies = process.scaling(coordinates).anomalies(values)
        anomalies = slots.from_slots(anomalies, data.dims, coordinates.dims)
        return labelling.like(data, anomalies, labelling.units_attribute(process.field_unit))

    def conf_int(
        self,
        level: float = 0.95,
        *,
        seed: seeds.Seed = 0,
        replicates: int | None = None,
        method: Method | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Return a confidence interval for each parameter. It takes any `patterns` as known.

        Parameters
        ----------
        level : float, optional
            The intended coverage.
        seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
            The seed of the replicates.
        replicates : int, optional
            How often the fitted model is simulated on the data's grid and mask, and fitted again.
            The default is 199, and a 95% interval needs 39. They run on the current Dask scheduler.
        method : {"bootstrap", "asymptotic"}, optional
            "bootstrap" gives percentiles of the replicates. "asymptotic" gives normal intervals
            from `standard_errors`, which cost nothing and serve data too large to bootstrap. The
            default is "bootstrap". But a sum of cones has its errors from a jackknife, so its
            default is "asymptotic" unless `replicates` is given.
        progress : bool, optional
            Show a bar when the work takes more than two seconds.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, in the units of `params`.
        """
        if method is None:
            has_jackknife = estimator_for(self._record.options).has_jackknife and replicates is None
            method = "asymptotic" if has_jackknife else "bootstrap"
        count = 199 if replicates is None else replicates
        _check_interval(level, count, method)
        if method == "bootstrap":
            refits = self._refit(seed, count, progress)
            return self._identified(self._record.intervals(level, refits))
        table = self._record.intervals(level, refits=None)
        for name, (low, high) in self._record.options.bounds.items():
            table.loc[name] = table.loc[name].clip(low, high)
        return self._identified(table)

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

        The verdict is that of `xmstou.hurst` for the fit's anomalies, pooled over the places. It
        answers at once. A warning says so if a step, a curved trend or a slow cycle explains what
        looks like long memory, or if the fitted ``alpha`` disagrees.

        `level` is the confidence that a verdict needs. The other arguments are those of `conf_int`,
        and matter only for a fit from a file of format 1, whose verdict rests on ``alpha``.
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
            where the correlation falls as ``lag**-k``. Under short memory it is 0.5, or less if
            the series is antipersistent. The estimate is NaN if the record is too short for any.
        """
        found = self._verdict(level, seed, replicates, method, progress)
        return pd.Series({"estimate": found.estimate, "lower": found.lower, "upper": found.upper})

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
        refits = self._refit(seed, replicates, progress)
        return _monte_carlo_test(self._record.facts.statistic, refits["statistic"])

    def compare_with_stou(
        self, *, seed: seeds.Seed = 0, replicates: int = 199, progress: bool = True
    ) -> pd.Series:
        """Test whether one fixed rate, the STOU model, would do as well as Gamma rates.

        For a sum or an automatic fit, the test is that of a single cone with the same options,
        fitted to the variogram alone. ``misfit`` is still that of the whole fit.

        Returns
        -------
        pandas.Series
            As ``statistic`` the gain in the GMM objective from Gamma rates; as ``pvalue`` the share
            of STOU replicates that gain as much; and ``misfit`` beside ``stou_misfit``.
        """
        record = self._record
        if record.fixed_rate_model is None or record.options.rate == "fixed":
            raise ValueError("The comparison needs a fit with Gamma rates and free alpha and beta.")
        refits = self._refit(seed, replicates, progress, stou=True)
        test = _monte_carlo_test(record.facts.gain, refits["gain"])
        test["misfit"] = self.misfit
        test["stou_misfit"] = record.facts.fixed_rate_misfit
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

        A fit with a mean, a scale or a marginal also shows the data beside one simulation: a map,
        a series and the distribution. Any leading `patterns` follow; the variograms are the rest's.

        Parameters
        ----------
        ax : matplotlib Axes, or a pair of them, optional
            Where to draw the variograms; the other panels are then left out. A pair shows time and
            space apart. A single Axes shows both, against grid steps.
        replicates : int, optional
            The number of simulations for the band; 0 leaves it out. The default is up to 99, and
            fewer for costly models.
        seed : int, numpy.random.Generator or numpy.random.SeedSequence, optional
            The seed of the simulations.
        progress : bool, optional
            Show a bar when they take more than two seconds.

        Returns
        -------
        Axes or array of Axes
        """
        return plot.show(self._record, ax, seeds.as_int(seed), replicates, progress)

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save the fit, for `open_fit`. If writing fails, a file already at `path` stays whole."""
        storage.save(self._record, path)

    def _identified(self, table: Table) -> Table:
        return table.drop(list(self._record.facts.unidentified), errors="ignore")

    def _verdict(
        self, level: float, seed: seeds.Seed, count: int, method: Method, progress: bool
    ) -> Verdict:
        _check_interval(level, count, method)
        needs_refits = self._record.is_format_1 and method == "bootstrap"
        refits = self._refit(seed, count, progress) if needs_refits else None
        judgement = verdict.of_record(self._record, level, refits)
        if judgement.caveat:
            _checks.warn(judgement.caveat)
        return judgement

    def _refit(
        self, seed: seeds.Seed, count: int, progress: bool, stou: bool = False
    ) -> pd.DataFrame:
        """The estimates from the replicates of `Record.experiment`, which are computed once."""
        experiment = self._record.experiment(seed, stou)
        key = stou, experiment.seed, _checks.integer("replicates", count, 1)
        if key not in self._refits:
            self._refits[key] = bootstrap.refits(experiment, count, progress)
        self._refits[key].warn_of_losses()
        return self._refits[key].table

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return _html.table(report.title(self._record), report.rows(self._record))


def _check_interval(level: float, replicates: int, method: Method) -> None:
    _checks.fraction("level", level)
    _checks.one_of("method", method, ("bootstrap", "asymptotic"))
    if method == "bootstrap":
        _checks.integer(f"For level={level:g}, replicates", replicates, round(1 / (1 - level)) - 1)


def _monte_carlo_test(statistic: float, replicates: pd.Series) -> pd.Series:
    """The data count as one more replicate, so that the test is valid for any number of them."""
    pvalue = (1 + (replicates >= statistic).sum()) / (1 + len(replicates))
    return pd.Series({"statistic": statistic, "pvalue": pvalue})


def process_of(source: Fit | RandomField) -> Process:
    """Return a fit or a model as simulation and prediction see it."""
    if isinstance(source, Fit):
        record = source._record
        return dataclasses.replace(record.process, arguments=record.call.arguments)
    if not isinstance(source, RandomField):
        raise TypeError(
            f"model must be a fit, an xmstou.MSTOU or an xmstou.CAR, not {type(source).__name__}."
        )
    return Process(source)
