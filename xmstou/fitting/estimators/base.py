"""What the rest of a fit may ask of an estimator."""

import abc
import functools
from collections.abc import Mapping
from typing import ClassVar

from xmstou.coordinates import Coordinates
from xmstou.fitting.estimators import limits
from xmstou.fitting.estimators import problem as problems
from xmstou.fitting.estimators.multiscale import MultiscaleScore
from xmstou.fitting.estimators.outcome import Outcome
from xmstou.fitting.estimators.problem import Problem
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.options import Options
from xmstou.fitting.standardise import Anomalies
from xmstou.model.components import Components


class Estimator(abc.ABC):
    """A method of estimating a model from some anomalies.

    An instance holds the data. The class variables and the static methods describe the method
    without any data, so that they also serve a fit that was read from a file.

    Parameters
    ----------
    anomalies : Anomalies
    moments : EmpiricalMoments
        Those of the anomalies, at the lags of all options that may still be chosen.
    options : Options
    """

    tests_fixed_rate: ClassVar[bool] = False  # whether it weighs Gamma rates against a fixed one
    has_jackknife: ClassVar[bool] = False  # whether its errors are good enough to skip a bootstrap
    fits_kriging_nugget: ClassVar[bool] = False  # whether it has seen errors of prediction
    misfit_remark: ClassVar[str] = ""  # follows the misfit in a summary
    remedy: ClassVar[str] = ""  # for a poor fit, if the method itself is the likely cause

    def __init__(self, anomalies: Anomalies, moments: EmpiricalMoments, options: Options) -> None:
        self.anomalies = anomalies
        self.moments = moments
        self.options = options

    @classmethod
    def check(cls, coordinates: Coordinates, options: Options) -> None:
        """Refuse a fit that these coordinates cannot support, before any data are read."""
        problems.count_parameters(coordinates, options)

    @abc.abstractmethod
    def solve(self, start: Components | None = None) -> Outcome:
        """Return the estimate, with all that a fit reports of it. A `start` lies near it."""

    @abc.abstractmethod
    def refit(self, params: Mapping[str, float], compares: bool) -> Outcome:
        """Return the estimate for a bootstrap replicate of the model with these `params`.

        An estimator that `tests_fixed_rate` may skip that test if `compares` is false.
        """

    @staticmethod
    @abc.abstractmethod
    def describe(lags: int, equal_weights: bool, iterated: bool) -> str:
        """Return the method in words. `iterated` is False for a fit from a file of format 1."""

    @staticmethod
    @abc.abstractmethod
    def tolerated_misfit(outcome: Outcome, predicts_well: bool) -> float:
        """Return the misfit of the variogram above which a fit is called poor."""

    @staticmethod
    def binding_limits(outcome: Outcome) -> list[str]:
        """Return a phrase for each limit that holds the reported model back."""
        return limits.binding(outcome.problem, outcome.reported.model, outcome.equal_weights)

    def problem(self, options: Options) -> Problem:
        """Return the problem on just those moments that a fit with these options measures."""
        return problems.pose(self.moments.only_for(options), options, self.anomalies)

    @functools.cached_property
    def multiscale_score(self) -> MultiscaleScore:
        """The score by which sums are fitted, and by which any model's predictions are judged."""
        return MultiscaleScore(self.problem(self.options))
