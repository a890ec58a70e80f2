"""Chooses the model's extensions by forward selection: each only where the data show a need."""

import dataclasses
import math
from typing import NamedTuple

import scipy

from xmstou import _parallel
from xmstou.coordinates import Coordinates
from xmstou.fitting import maps
from xmstou.fitting.gmm import log_variogram
from xmstou.fitting.gmm import problem as problems
from xmstou.fitting.gmm.optimiser import Solution
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.gmm.weights import MomentCovariance
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.trial import Trial
from xmstou.fitting.options import EXTENSIONS, Options
from xmstou.model import find_parameter
from xmstou.series.regression import Design
from xmstou.transforms.censoring import Link

# An extension must remove this share of the squared misfit, and an error of at least this size.
# Less would not show in a plot of the variogram, however significant a large sample makes it.
_LEAST_SHARE = 0.15
_LEAST_ERROR = 0.01
_LEVEL = 1e-3  # low, because up to 15 comparisons are made
_FEWEST_SPARE_LAGS = 5  # beyond the parameters so far; an extension may bring three more
# These are told from the cone by how pairs of stations differ, and fewer have too few pairs.
_NEED_A_NETWORK = ("anisotropy", "advection", "site_noise")
_FEWEST_STATIONS = 8


class _Attempt(NamedTuple):
    """The least-squares fit with one set of extensions."""

    problem: Problem
    solution: Solution

    @property
    def error(self) -> float:
        """The root mean square error of the log-moments."""
        return math.sqrt(self.solution.objective / len(self.problem.moments.logarithms))

    @property
    def parameter_count(self) -> int:
        return len(self.solution.x)


def with_estimator(
    coordinates: Coordinates, options: Options, left_out: set[str]
) -> tuple[Options, set[str]]:
    """Return the options with the estimator that suits the data, and those that are still open."""
    of_stencils = {"components", "local_errors"}
    if not options.admits_stencils:
        return options, left_out - of_stencils
    if "moments" in left_out and maps.is_scattered_map(coordinates) and not options.uses_stencils:
        return dataclasses.replace(options, moments="vecchia"), left_out - of_stencils
    return options, left_out - {"components"} if options.is_sum else left_out


def candidates(
    coordinates: Coordinates, options: Options, to_choose: set[str]
) -> tuple[Options, list[str]]:
    """Return the options with those that `fixed` and `bounds` imply, and the others to try."""
    constrained = [find_parameter(name) for name in options.constrained]
    implied = {parameter.option for parameter in constrained if parameter is not None}
    possible = []
    for extension in EXTENSIONS:
        if extension not in to_choose:
            continue
        if extension in implied:
            options = options.with_extensions([extension])
        elif _is_possible(coordinates, options, extension):
            possible.append(extension)
    return options, possible


def _is_possible(coordinates: Coordinates, options: Options, extension: str) -> bool:
    """Tell whether data on these coordinates could show an extension."""
    stations = coordinates.stations
    if extension in _NEED_A_NETWORK and stations is not None and stations.count < _FEWEST_STATIONS:
        return False
    plain = dataclasses.replace(options, fixed={}, bounds={})
    try:
        wider = plain.with_extensions([extension])
        return problems.check(coordinates, wider) > problems.check(coordinates, plain)
    except ValueError:
        return False


@_parallel.serial_blas()
def choose(
    moments: EmpiricalMoments,
    options: Options,
    possible: list[str],
    mean_design: Design | None,
    link: Link | None,
) -> tuple[Options, list[str]]:
    """Return the options with the extensions that help, and the evidence for each.

    In each round all that are left are tried, by least squares on the same moments. Of those that
    help, the one with the least error is added.
    """

    def attempt(base: Options, added: list[str], start: Trial | None) -> _Attempt:
        problem = problems.from_moments(moments, base.with_extensions(added), mean_design, link)
        problem = dataclasses.replace(problem, start=start)
        parameters = problem.parameters(base.fixed_rate)
        return _Attempt(problem, log_variogram.first_step(problem, parameters, added))

    current = attempt(options, added=[], start=None)
    left = list(possible)
    reasons = []
    while left and len(moments.offsets) - current.parameter_count >= _FEWEST_SPARE_LAGS:
        wider = {name: attempt(options, [name], current.solution.model) for name in left}
        chosen = _best_that_helps(current, wider)
        if chosen is None:
            break
        share = 1 - (wider[chosen].error / current.error) ** 2
        reasons.append(f"{chosen}: it removes {share:.0%} of the variogram's squared error")
        options = options.with_extensions([chosen])
        current = wider[chosen]
        left.remove(chosen)
    if left:
        reasons.append(f"no {', no '.join(left)}: the data show no need")
    return options, reasons


def _best_that_helps(current: _Attempt, wider: dict[str, _Attempt]) -> str | None:
    for name in sorted(wider, key=lambda name: wider[name].error):
        if _helps(current, wider[name]):
            return name
    return None


def _helps(current: _Attempt, wider: _Attempt) -> bool:
    """Tell whether the gain is large enough to matter, and more than sampling error.

    It is more if Hansen's J rejects the current model, or if J falls by more than chi-square
    allows, with a degree of freedom for each new parameter. Both take the current model's weights.

    References
    ----------
    Newey, W. K. and West, K. D. (1987). Hypothesis testing with efficient method of moments
    estimation. International Economic Review, 28, 777-787.
    """
    gain = current.error**2 - wider.error**2
    if gain < max(_LEAST_SHARE * current.error**2, _LEAST_ERROR**2):
        return False
    whitening = MomentCovariance.under(current.problem, current.solution.model).whitening()
    before = log_variogram.lack_of_fit(current.problem, current.solution, whitening)
    if before.rejected:
        return True
    after = log_variogram.lack_of_fit(wider.problem, wider.solution, whitening)
    critical = scipy.special.chdtri(wider.parameter_count - current.parameter_count, _LEVEL)
    return bool(before.statistic - after.statistic > critical)
