"""All that a fit found, as typed values: a process, the estimates, and the diagnostics."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

import pandas as pd
import xarray as xr

from xmstou.fitting.options import Options
from xmstou.fitting.result.glimpse import Glimpse
from xmstou.fitting.result.lag_profile import LagProfile
from xmstou.memory.evidence import Evidence
from xmstou.model import MSTOU
from xmstou.process import Process


class StationCounts(NamedTuple):
    """How many stations there are, and how many of them are unusual."""

    in_all: int
    without_position: int
    without_data: int
    colocated: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class DataSummary:
    """What was fitted. The moments are those of the anomalies, if there is a transform.

    `skewness` and the excess `kurtosis` are None for a fit from a file of format 1. `pooled` names
    the dimensions of replicates, and `stretch` is the largest error of a region's plane.
    """

    name: str
    count: int
    variance: float
    skewness: float | None
    kurtosis: float | None
    pooled: Sequence[str]
    stations: StationCounts | None
    stretch: float | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Call:
    """How the fit was asked for. `options` include what `auto` chose, and `choices` say why."""

    options: Options
    auto: bool
    time_unit: str | None
    choices: Sequence[str]
    offered: Sequence[str] = ()  # the names in `covariates`


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How the estimation went.

    Attributes
    ----------
    on_bounds, unidentified : sequence of str
        The parameters that sit on a bound, and those that the data cannot show.
    limits : sequence of str
        A phrase for each limit that holds the model back.
    equal_weights : bool
        Whether the second step kept the weights of the first.
    misfit, fixed_rate_misfit : float
        The rms error of the log-variogram: of the model, and of the best one with a fixed rate.
    statistic, gain : float
        The lack of fit, and how much Gamma rates lower the objective below a fixed rate's.
    over_persistence : float
        The rms error one step ahead over that of persistence; NaN if it was not measured.
    basis : str
        A sentence on the Lévy basis that was chosen.
    """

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class MemoryFindings:
    """What the joint fit and the series themselves say of the memory.

    Attributes
    ----------
    order : float
        The value that alpha must exceed, so that `k = alpha - order`.
    index, index_error : float
        The joint fit's `1 / (k + 1)`, before any rounding to a fixed rate, and its error.
    has_own_estimate : bool
        False for a fit from a file of format 1, which has only the joint fit's.
    evidence : Evidence, LagProfile or None
        What the spectrum says, or in a file of format 2 the long lags; None if the record was too
        short.
    """

    order: float
    index: float
    index_error: float
    has_own_estimate: bool
    evidence: Evidence | LagProfile | None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Standardisation:
    """What the fitting of a transform met, and a little of the data to draw beside it.

    `strays` counts values beyond an atom, and `cycles` are the angular frequencies, per step, that
    the mean takes out.
    """

    constant_places: int
    sparse_places: int
    strays: int
    cycles: Sequence[float]
    glimpse: Glimpse


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """A fit. Simulation and prediction are given its `process` alone.

    `observed` tells where the data had values, on a clean grid that replicates are drawn on.
    """

    process: Process
    params: pd.Series
    errors: pd.Series
    fixed_rate_model: MSTOU | None
    variograms: xr.Dataset
    observed: xr.DataArray
    call: Call
    data: DataSummary
    diagnostics: Diagnostics
    memory: MemoryFindings
    standardisation: Standardisation | None

    @property
    def model(self) -> MSTOU:
        """The stationary field."""
        return cast(MSTOU, self.process.model)

    @property
    def options(self) -> Options:
        """The options that define the estimator."""
        return self.call.options

    @property
    def field_unit(self) -> str:
        """The unit of the stationary field: the data's, or none if they were standardised."""
        return "" if self.process.transform else self.process.unit
