"""Chooses the model's extensions by forward selection: each only where the data show a need."""

import dataclasses
import math
from typing import NamedTuple

import scipy

from xmstou import _parallel
from xmstou.coordinates import Coordinates
from xmstou.fitting.gmm import log_variogram
from xmstou.fitting.gmm import problem as problems
from xmstou.fitting.gmm.optimiser import Solution
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.gmm.weights import MomentCovariance
from xmstou.fitting.moments.candidate import Candidate
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.expected import Preparation
from xmstou.fitting.options import EXTENSIONS, Options

# An extension must remove this share of the squared misfit, and an error of at least this size.
# Less would not show in a plot of the variogram, however significant a large sample makes it.
_LEAST_SHARE, _LEAST_ERROR = 0.15, 0.01
_LEVEL = 1e-3
_FEWEST_FOR_DIRECTIONS = 8  # stations
_PREFIXES = {"site_noise": ("site_",), "anisotropy": ("c_x", "c_y", "c_l", "angle")}


class _Trial(NamedTuple):
    problem: Problem
    solution: Solution

    @property
    def error(self) -> float:
        return math.sqrt(self.solution.objective / len(self.problem.moments.logarithms))


def candidates(
    coordinates: Coordinates, options: Options, open_to_choice: set[str]
) -> tuple[Options, list[str]]:
    """Return the options with those that `fixed` and `bounds` imply, and the others to try."""
    possible = []
    for name in (name for name in EXTENSIONS if name in open_to_choice):
        named = (*options.fixed, *options.bounds)
        if any(parameter.startswith(_PREFIXES.get(name, name)) for parameter in named):
            options = _with(options, [name])
        elif _is_possible(coordinates, options, name):
            possible.append(name)
    return options, possible


def _is_possible(coordinates: Coordinates, options: Options, name: str) -> bool:
    few = coordinates.role(3) == "station" and coordinates.shape[3] < _FEWEST_FOR_DIRECTIONS
    if few and name in ("anisotropy", "advection", "site_noise"):
        return False
    try:
        wider = dataclasses.replace(_with(options, [name]), fixed={}, bounds={})
        plain = dataclasses.replace(options, fixed={}, bounds={})
        return problems.check(coordinates, wider) > problems.check(coordinates, plain)
    except ValueError:
        return False


def widest(options: Options, possible: list[str]) -> Options:
    """Return the options whose moments serve all the others."""
    return _with(options, possible)


@_parallel.serial_blas()
def choose(
    moments: EmpiricalMoments, options: Options, possible: list[str], preparation: Preparation
) -> tuple[Options, list[str]]:
    """Return the options, and the evidence for each one that was added.

    All are tried by least squares on the same moments. The best is kept if it helps enough, and if
    sampling error cannot explain that: the J test rejects the model without it, or J falls by more
    than chance allows.
    """

    def tried(added: list[str], start: Candidate | None) -> _Trial:
        problem = problems.of_moments(moments, _with(options, added), preparation)
        problem = dataclasses.replace(problem, start=start)
        free = problem.parameters(options.rate == "fixed")
        return _Trial(problem, log_variogram.first_step(problem, free, added))

    current, left, reasons = tried([], None), list(possible), []
    while left:
        room = len(moments.offsets) - len(current.solution.x)
        trials = {name: tried([name], current.solution.model) for name in left if room > 4}
        ranked = sorted(trials, key=lambda name: trials[name].error)
        if (name := next((n for n in ranked if _helps(current, trials[n])), None)) is None:
            break
        reasons.append(
            f"{name}: it lowers the misfit from {current.error:.1%} to {trials[name].error:.1%}"
        )
        options, current = _with(options, [name]), trials[name]
        left.remove(name)
    if left:
        reasons.append(f"no {', no '.join(left)}: the data show no need")
    return options, reasons


def _with(options: Options, names: list[str]) -> Options:
    return dataclasses.replace(options, **dict.fromkeys(names, True))  # type: ignore[arg-type]


def _helps(current: _Trial, wider: _Trial) -> bool:
    gain = current.error**2 - wider.error**2
    if gain < max(_LEAST_SHARE * current.error**2, _LEAST_ERROR**2):
        return False
    whiten = MomentCovariance.under(current.problem, current.solution.model).whitening()
    (before, rejected), (after, _) = (
        log_variogram.lack_of_fit(*t, whiten) for t in (current, wider)
    )
    added = len(wider.solution.x) - len(current.solution.x)
    return rejected or bool(before - after > scipy.special.chdtri(added, _LEVEL))
