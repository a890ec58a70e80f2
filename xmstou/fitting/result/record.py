"""All that a fit found, as typed values: a process, the estimates, and the facts about them."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

import pandas as pd
import xarray as xr

from xmstou.fitting.inference import bootstrap, intervals
from xmstou.fitting.options import Options
from xmstou.fitting.result.excerpt import DataExcerpt
from xmstou.memory.evidence import Evidence
from xmstou.model import MSTOU
from xmstou.model.access import with_more_nugget
from xmstou.model.components.gamma_cone import LONG_MEMORY
from xmstou.process import Process
from xmstou.simulation import seeds
from xmstou.transforms.laws import Law


@dataclasses.dataclass(frozen=True, kw_only=True)
class Call:
    """How the fit was asked for. `options` include what `auto` chose, and `choices` say why."""

    options: Options
    auto: bool
    time_unit: str | None
    choices: Sequence[str]
    offered: Sequence[str] = ()  # the names in `covariates`

    @property
    def arguments(self) -> tuple[str, ...]:
        """What the call has, or `auto` chose for it, in the words in which messages advise it."""
        options = self.options
        switches = [*options.extensions, *(["auto"] if self.auto else [])]
        return (
            *(f"{name}=True" for name in switches),
            *(f"{term!r} in mean=" for term in options.mean),
            *(f"{term!r} in scale=" for term in options.scale),
            *(f"components={count}" for count in range(1, options.components + 1)),
            *(["patterns="] if options.patterns else []),
            *(["seasonal=True"] if options.seasonal else []),
            f"marginal={options.marginal!r}",
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Facts:
    """Plain numbers and phrases about a fit. Their names are stored in files, as `mstou_facts`.

    A fact whose default is None is left out of the file if the fit does not have it.

    Attributes
    ----------
    name, count, variance, skewness, kurtosis
        Of the data, or of their anomalies if there is a transform. The kurtosis is the excess.
    pooled
        The dimensions that hold replicates.
    stations
        For a network, the summary's phrase for each kind of station, and how many there are.
    stretch
        If the data were projected on a plane, the largest factor by which it distorts a length.
    on_bounds, unidentified
        The parameters that sit on a bound, and those that the data cannot show.
    limits
        A phrase for each built-in limit that constrains the estimate.
    equal_weights
        Whether the second step of GMM kept the equal weights of the first.
    misfit, fixed_rate_misfit
        The rms error of the log-variogram: of the model, and of the best one with a fixed rate.
    statistic, gain
        The lack of fit, and how much Gamma rates lower the objective below a fixed rate's.
    over_persistence
        The rms error one step ahead over that of persistence; NaN if it was not measured.
    basis
        A sentence on the Lévy basis that was chosen.
    order
        The value that alpha must exceed. The correlation falls as `lag**-k`, `k = alpha - order`.
    memory, memory_error
        The memory index `1 / (k + 1)`, before any rounding to a fixed rate, and its error.
    constant_places, sparse_places, values_beyond_atoms
        What the transform counted: places that never vary, places with too few values, and values
        on the wrong side of an atom, such as negative rain.
    cycles
        The angular frequencies, per step, of the harmonics in the transform's mean.
    long_lags
        The evidence on memory in a file of format 2. Only `older_formats` reads it.
    """

    name: str
    count: int
    variance: float
    skewness: float | None = None
    kurtosis: float | None = None
    pooled: Sequence[str]
    stations: Mapping[str, int] | None
    stretch: float | None

    converged: bool
    on_bounds: Sequence[str]
    unidentified: Sequence[str]
    limits: Sequence[str]
    equal_weights: bool
    misfit: float
    fixed_rate_misfit: float
    statistic: float
    gain: float
    model_variance: float
    over_persistence: float
    basis: str
    warnings: Sequence[str]
    order: float
    memory: float
    memory_error: float

    constant_places: int | None = None
    sparse_places: int | None = None
    values_beyond_atoms: int | None = None
    cycles: Sequence[float] | None = None
    long_lags: Mapping[str, Any] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """The contents of a `Fit`. Simulation and prediction are given only its `process`.

    Attributes
    ----------
    observed
        Where the data had values. Bootstrap replicates are drawn on its grid.
    spectrum
        What the data's spectrum says of their memory; None if the record was too short.
    excerpt
        Some of the data, for `Fit.plot`. Only a fit with a transform has one.
    is_format_1
        Whether the fit was first saved in format 1, and so has no evidence on memory but alpha.
    """

    process: Process
    params: pd.Series
    errors: pd.Series
    fixed_rate_model: MSTOU | None
    variograms: xr.Dataset
    observed: xr.DataArray
    call: Call
    facts: Facts
    spectrum: Evidence | None
    excerpt: DataExcerpt | None
    is_format_1: bool = False

    @property
    def model(self) -> MSTOU:
        """The stationary field."""
        return cast(MSTOU, self.process.model)

    @property
    def as_observed(self) -> Process:
        """The process of the data that were fitted: the field's, with any known noise."""
        if not self.options.known_noise:
            return self.process
        return self.process.with_model(with_more_nugget(self.model, self.options.known_noise))

    @property
    def options(self) -> Options:
        """The options that define the estimator."""
        return self.call.options

    @property
    def field_unit(self) -> str:
        """The unit of the stationary field: the data's, or none if they were standardised."""
        return "" if self.process.transform else self.process.unit

    @property
    def step(self) -> float:
        """The mean time step in the model's unit; 0 for one map."""
        if self.observed.sizes.get("time", 1) == 1:
            return 0.0
        return float(self.observed["time"].diff("time").mean())

    def intervals(self, level: float, refits: pd.DataFrame | None) -> pd.DataFrame:
        """Return each parameter's interval: the percentiles of `refits`, or else a normal one."""
        if refits is not None:
            return intervals.percentile(self.params, refits, level)
        return intervals.asymptotic(
            self.params,
            self.errors,
            level,
            order=self.facts.order,
            memory_index=self.facts.memory,
            memory_error=self.facts.memory_error,
        )

    def experiment(self, seed: seeds.Seed, stou: bool = False) -> bootstrap.Experiment:
        """Return the bootstrap of this fit.

        With `stou`, replicates come from the best model with a fixed rate, and are fitted both with
        a fixed rate and with Gamma rates.
        """
        model = self.fixed_rate_model if stou and self.fixed_rate_model is not None else self.model
        facts = self.facts
        if facts.skewness is not None and facts.kurtosis is not None:
            points = self.observed.size // self.observed.sizes.get("replicate", 1)
            model = bootstrap.with_waves_if_gaussian(model, facts.skewness, facts.kurtosis, points)
        process = self.process.with_model(model)
        if process.patterns is not None and process.transform is not None:
            # Only the rest is drawn again. It has no atoms, but its mean was taken out too.
            normal = dataclasses.replace(process.transform, law=Law(), shapes=None)
            process = Process(model, normal)
        return bootstrap.Experiment(
            process=process,
            observed=self.observed,
            options=dataclasses.replace(self.options, local_errors=False),
            seed=seeds.as_int(seed),
            start={str(name): value for name, value in self.params.items()},
            compares=stou,
        )


class JointRecord(NamedTuple):
    """The contents of a `JointFit`. Each sequence has an entry for each variable.

    Attributes
    ----------
    alone, together
        The record of the variable's own fit, and that of its part in the joint one.
    correlations
        For each other variable, the correlation of their anomalies at one point: in all of the
        record, and at its least and its greatest in a quarter of the year.
    overlaps
        For each other variable, the number of points at which both are observed.
    """

    names: Sequence[Hashable]
    alone: Sequence[Record]
    together: Sequence[Record]
    correlations: Sequence[Sequence[Sequence[float]]]
    overlaps: Sequence[Sequence[int]]


class Verdict(NamedTuple):
    """A verdict on memory and the Hurst exponent, with their grounds and any caveat in words."""

    word: str = "undecided"
    estimate: float = math.nan
    lower: float = 0.5
    upper: float = 1.0
    grounds: str = ""
    caveat: str = ""

    @classmethod
    def from_index(cls, estimate: float, lower: float, upper: float) -> Self:
        """Return the verdict from the memory index `1 / (k + 1)` and its interval.

        The Hurst exponent is `1 - k / 2` under long memory, and else 1/2.
        """
        word = "short" if upper < LONG_MEMORY else "undecided"
        hurst, low, high = (1.5 - 0.5 / max(each, LONG_MEMORY) for each in (estimate, lower, upper))
        return cls("long" if lower >= LONG_MEMORY else word, hurst, low, high)
