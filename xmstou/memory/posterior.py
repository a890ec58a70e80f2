"""Weighs the candidate spectra by how well they explain a periodogram.

Each candidate is fitted by Whittle's likelihood, and gets the weight `prior exp(-BIC / 2)`. The
Bayesian information criterion is its deviance, plus `log n` for each parameter that was fitted.

References
----------
Whittle, P. (1953). Estimation and information in stationary time series. Arkiv för Matematik, 2,
423-434.

Hoeting, J. A., Madigan, D., Raftery, A. E. and Volinsky, C. T. (1999). Bayesian model averaging: a
tutorial. Statistical Science, 14, 382-417.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from xmstou._types import Bools, Floats
from xmstou.memory import candidates as candidate_spectra
from xmstou.memory import spectrum
from xmstou.memory.candidates import Candidates, Leaning
from xmstou.memory.detrending import Residuals
from xmstou.memory.spectrum import Spectrum

if TYPE_CHECKING:
    from xmstou.memory.kernels import CandidateFits

# No candidate is exactly right, so each band is allowed a relative error of the model. Otherwise
# the many high frequencies would bias `d`, to make up for a small misfit among them. The first
# value is the error of treating a spectrum as constant within a cell. Each further one is tried
# only if no candidate fits.
_MODEL_ERRORS = (0.01, 0.05, 0.15, 0.45)

WANDERING = 0.5  # the least `d` of a series that has no mean to return to
# Periods above a quarter of the record have one band each, too few to show a flat spectrum.
LEVELS_OFF_WITHIN = 4


class Posterior(NamedTuple):
    """The candidates' weights, and what follows from each."""

    candidates: Candidates
    weights: Floats  # on (group, family, d); they add up to 1 in each group
    memory: Floats  # likewise: H - 1/2
    has_rival: Bools  # whether short memory fits clearly better than the best candidate
    slope_variance: Floats  # on (group, family, d), for series of variance 1
    best_spectrum: Floats  # on (group, cell)
    freedom: Floats  # the degrees of freedom of each group's variance

    @classmethod
    def from_residuals(cls, residuals: Residuals, slope_gains: Floats | float = 0.0) -> Posterior:
        """Fit and weigh the candidates. A spectrum times `slope_gains` is a slope's variance."""
        measured = Spectrum.from_residuals(residuals)
        _, places, frames = residuals.values.shape
        steps = candidate_spectra.steps_for(frames * places)
        candidates = candidate_spectra.for_record(frames, steps)
        # Two more filters pick the spectrum at one cycle in each group's span, and at four.
        cycles = np.outer(math.tau / residuals.spans, [1, LEVELS_OFF_WITHIN])
        cells = np.searchsorted(spectrum.bands_for(frames).cells[:-1], cycles)
        gains = np.eye(len(candidates.x))[cells[:, [0, 1, 1]]]
        gains[:, -1] = slope_gains
        fits, freedom = _fitted(measured, gains, candidates)
        slowest, faster, slope_variance = np.moveaxis(fits.filtered, -1, 0)
        rises = np.log(slowest / faster) / np.diff(np.log(candidates.x[cells]))[..., None]

        penalties = np.outer(np.log(freedom), candidates.is_free.sum(axis=1))
        log_weights = candidates.log_prior - (fits.deviance + penalties[..., None]) / 2
        weights = scipy.special.softmax(log_weights, axis=(1, 2))
        memory, may_be_short = _memory_as_shown(rises, weights, candidates.memory)
        return cls(
            candidates=candidates,
            weights=weights,
            memory=memory,
            has_rival=_has_rival(fits.deviance, weights, memory == 0, candidates) | may_be_short,
            slope_variance=slope_variance,
            best_spectrum=fits.best_spectrum,
            freedom=freedom,
        )

    def weights_leaning(self, leaning: Leaning) -> Floats:
        """Return the weights under another prior."""
        weights = self.weights * leaning(self.candidates.d)
        return np.asarray(weights / weights.sum(axis=(1, 2), keepdims=True))


def _memory_as_shown(rises: Floats, weights: Floats, memory: Floats) -> tuple[Floats, Bools]:
    """Return each candidate's `H - 1/2` within the record, and whether a short memory may remain.

    `rises` are the exponents `d` of the fitted spectra at the longest periods. A running sum under
    strong noise does not wander there, and counts with that exponent. So does a stationary
    candidate that wanders there only because it imitates a more probable running sum. Such a one is
    no evidence of long memory, unless the series surely wanders.
    """

    def chance(is_so: Bools) -> Floats:
        return np.asarray((weights * is_so).sum(axis=(1, 2)))

    is_sum, wanders = memory > WANDERING, rises > WANDERING
    imitates = wanders & ~is_sum & (chance(is_sum & wanders) > 0.5)[:, None, None]
    as_shown = np.where(imitates | (is_sum & ~wanders), rises.clip(0, 1.5), memory)
    return as_shown, np.minimum(chance(imitates & (memory == 0)), chance(~wanders)) > 0.025


def _has_rival(deviance: Floats, weights: Floats, is_short: Bools, candidates: Candidates) -> Bools:
    """Test each family's short memory against the most probable candidate, by likelihood ratio.

    In a large sample the BIC prefers a simple candidate even if it clearly misfits. Without this
    test, a sum of two processes with short memory would then pass for long memory.
    """
    groups = len(weights)
    best = weights.reshape(groups, -1).argmax(axis=1)
    of_best = deviance.reshape(groups, -1)[np.arange(groups), best]
    parameters = candidates.is_free.sum(axis=1)
    # `d` is a parameter too, wherever it is free.
    of_short = parameters + ((candidates.memory == 0).sum(axis=1) > 1)
    further = of_short - (parameters[best // len(candidates.d), None] + 1)
    gains = of_best[:, None] - np.where(is_short, deviance, np.inf).min(axis=2)
    # A level of 5% will do, because a rival with short memory only withholds a verdict.
    return np.asarray((gains > scipy.special.chdtri(np.maximum(further, 1), 0.05)).any(1))


def _fitted(
    measured: Spectrum, gains: Floats, candidates: Candidates
) -> tuple[CandidateFits, Floats]:
    """The fits with the least model error that suffices, and the degrees of freedom they had."""
    from xmstou.memory import kernels

    groups, bands = measured.power.shape
    # A band with a smaller share of the largest power holds only rounding errors.
    power = np.maximum(measured.power, 1e-14 * measured.power.max(axis=1, keepdims=True))
    fits = kernels.CandidateFits.blank(groups, candidates, gains.shape[1])
    work = kernels.ScoringBuffers.sized(candidates, bands)
    total_freedom = np.empty(groups)
    pending = np.arange(groups)
    for error in _MODEL_ERRORS:
        freedom = measured.freedom[pending] / (1 + error**2 * measured.freedom[pending])
        attempt = kernels.CandidateFits.blank(len(pending), candidates, gains.shape[1])
        mixing = np.ascontiguousarray(measured.mixing[pending])
        tolerant = Spectrum(power[pending], freedom, mixing)
        kernels.fit_all(tolerant, gains[pending], candidates, work, attempt)
        for whole, part in zip(fits, attempt, strict=True):
            whole[pending] = part
        total_freedom[pending] = 2 * freedom.sum(axis=1)  # a cosine and a sine

        pending = pending[attempt.deviance.min(axis=(1, 2)) > _largest_deviance(freedom)]
        if not pending.size:
            break
    return fits, total_freedom


def _largest_deviance(freedom: Floats) -> Floats:
    """Return the largest deviance that chance explains.

    The deviance of one band has the mean `2 ν (log ν - ψ(ν))`, which is about 1.
    """
    used = freedom > 0
    nu = np.where(used, freedom, 1.0)
    expected = (2 * nu * (np.log(nu) - scipy.special.digamma(nu)) * used).sum(axis=1)
    # The scale and `d` are fitted in every family. The test is at the strict level of 1%, because
    # each misfit leads to a larger model error, which costs precision.
    return np.asarray(scipy.special.chdtri(np.maximum(expected - 2, 1), 0.01))
