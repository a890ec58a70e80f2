"""The spectra that a record may have, and how likely each is before any data are seen.

With `x = 4 sin²(ω / 2)`, each candidate is::

    f(ω) = base(ω; d, T) |1 - θ e^{iω}|² / |1 - φ₁ e^{iω} - φ₂ e^{2iω}|² + noise

The base carries the memory: near zero it rises as `ω**(-2 d)`, and `H = d + 1/2`.

- Fractional differencing, `x**-d`, gives the ARFIMA(p, d, q) models. At `d = 0` they include
  AR(1) with noise, and the sum of two AR(1).
- Fractional Gaussian noise has `x Σ_j |ω + 2πj|**(-2d - 2)`.
- Gamma rates, the library's own model, have the correlation `(1 + τ / β)**-k`, with `k = 1 - 2d`
  and `β = (k + 1) T`. A negative `d` is only an index of the values `k > 1`, where `H = 1/2`.
- A tempered power law, `(x + 1 / T²)**-(d + 1/2)`, levels off within the record, as turbulence and
  rain do. It has short memory for any `d`, which only sets the slope at higher frequencies.
- The running sum of either of the first two has their spectrum over `x`, and `H = d + 3/2`. That
  gives the integrated ARFIMA models and fractional Brownian motion. At `d = 0` it is a random walk.

References
----------
Hosking, J. R. M. (1981). Fractional differencing. Biometrika, 68, 165-176.

Beran, J. (1994). Statistics for Long-Memory Processes. Chapman and Hall.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Bools, Floats, Ints
from xmstou.memory import spectrum

TIME_SCALE, NOISE, AR_1, AR_2, MA = range(5)
PARAMETERS = 5
TIME_SCALE_STEP = 0.125  # of the table, in logs; linear interpolation is then right to 0.2%

_DIFFERENCED, _FRACTIONAL, _GAMMA, _TEMPERED, _INTEGRATED, _BROWNIAN = range(6)


class _Family(NamedTuple):
    """One form of spectrum. With a value of `d`, it is a candidate."""

    base: int
    free: tuple[int, ...] = ()  # the parameters that are fitted
    parent: int = -1  # an earlier family that is a special case of it, whose fit is a start


_FAMILIES = (
    _Family(_DIFFERENCED),
    _Family(_FRACTIONAL),
    _Family(_DIFFERENCED, (AR_1,), parent=0),
    _Family(_FRACTIONAL, (NOISE,), parent=1),
    _Family(_GAMMA, (TIME_SCALE,)),
    _Family(_DIFFERENCED, (AR_1, MA), parent=2),
    _Family(_DIFFERENCED, (AR_1, AR_2), parent=2),
    _Family(_GAMMA, (TIME_SCALE, NOISE), parent=4),
    _Family(_DIFFERENCED, (AR_1, AR_2, MA), parent=5),
    _Family(_TEMPERED, (TIME_SCALE, AR_1)),
    _Family(_BROWNIAN),
    _Family(_BROWNIAN, (NOISE,), parent=10),
    _Family(_INTEGRATED, (AR_1,)),
    _Family(_INTEGRATED, (AR_1, NOISE), parent=12),
)

# Long memory has to be shown, so it gets less than half of the prior.
_PRIOR_OF_LONG = 0.4
_PRIOR_OF_NEGATIVE = 0.1  # a negative d is rare in nature, and mostly comes from differencing
# The prior of Gamma rates and of tempered power laws, relative to that of each other family. Over a
# few decades of frequency they can imitate any memory, so with a full prior they would leave every
# single series undecided. The many series of a field can overcome this handicap.
_PRIOR_OF_LOOK_ALIKES = 0.1
# An AR(1) with measurement noise is the commonest short memory, and the easiest to mistake for long
# memory, so its prior is raised. In short records, a larger factor would lose several true verdicts
# for each false one that it prevents.
_NOISY_AUTOREGRESSION = 3.0
# Running sums are rarer than stationary series. Most add up a short memory, as a store does.
_PRIOR_OF_WALKS = 0.3
_PRIOR_OF_OTHER_SUMS = 0.1

_SHORTEST_TIME_SCALE = 0.25  # in steps; below it, Gamma rates are white noise whatever their k

# The values from which each parameter's search starts at d = 0.
_STARTS = {
    TIME_SCALE: (1.0, 4.0),
    NOISE: (-3.0, 0.0),
    AR_1: (0.5, 2.5),
    AR_2: (-0.4,),
    MA: (0.0, 1.5),
}


class Candidates(NamedTuple):
    """Families of spectra on a grid of `d`, as plain arrays."""

    d: Floats  # ascending: the middles of even steps from -1/2 to 1/2, and zero among them
    x: Floats  # at each cell of frequency
    bases: Floats  # on (base, d, time scale, cell), each with the variance 1
    base_of: Ints  # for each family
    parent_of: Ints
    is_free: Bools  # on (family, parameter)
    starts: Floats  # on (family, start, parameter); NaN where a family has fewer
    lowest: Floats  # for each parameter
    highest: Floats
    log_prior: Floats  # on (family, d), up to a constant
    memory: Floats  # on (family, d): H - 1/2
    has_gamma_rates: Bools  # for each family


def least_error(values: Floats) -> Floats:
    """Return the standard error of `d` if nothing else is unknown, `√6 / (π √n)`."""
    return np.asarray(math.sqrt(6) / (math.pi * np.sqrt(values)))


def steps_for(values: int) -> int:
    """Return how many steps of `d` on each side of zero suit this number of values.

    A step of twice the least error is fine enough to integrate over `d`. More than 50 steps would
    be lost in the error of the tabulated spectra.
    """
    return int(np.clip(0.25 / least_error(np.array(values)), 10, 50))


@functools.lru_cache(maxsize=4)
def for_record(frames: int, steps: int) -> Candidates:
    """Return the candidates for so many frames, with so many `steps` on each side of zero."""
    bands = spectrum.bands_for(frames)
    positive = (np.arange(steps) + 0.5) / (2 * steps)
    d = np.concatenate([-positive[::-1], [0.0], positive])
    x = spectrum.gain_of_increments(bands.cells)
    log_time_scales = np.arange(math.log(_SHORTEST_TIME_SCALE), math.log(frames), TIME_SCALE_STEP)

    bases = np.empty((6, len(d), len(log_time_scales), len(x)))
    bases[_DIFFERENCED] = x ** -d[:, None, None]
    turns = bands.cells / math.tau
    exponent = 2 * d[:, None, None] + 2
    aliases = scipy.special.zeta(exponent, turns) + scipy.special.zeta(exponent, 1 - turns)
    bases[_FRACTIONAL] = x * aliases
    bases[[_INTEGRATED, _BROWNIAN]] = bases[[_DIFFERENCED, _FRACTIONAL]] / x
    bases[_GAMMA] = _of_gamma_rates(d, log_time_scales, x)
    # A tempered spectrum must be flat over at least 25 Fourier frequencies, which give its level to
    # 20%. One that flattens only below them cannot be told from long memory, and would leave every
    # record undecided.
    slowest = frames / (math.tau * 25)
    tempering = np.geomspace(_SHORTEST_TIME_SCALE, slowest, len(log_time_scales))[:, None]
    bases[_TEMPERED] = (x + tempering**-2) ** -(d[:, None, None] + 0.5)
    bases /= (bases @ bands.shares)[..., None]
    # A running sum has no variance, so it is scaled by what it has within the record.
    within = bands.shares * (turns * frames >= 1)
    bases[_INTEGRATED:] /= (bases[_INTEGRATED:] @ within)[..., None]

    # The lower and upper bound of each parameter, on the scales that `kernels` describes.
    bounds = np.empty((2, PARAMETERS))
    bounds[:, TIME_SCALE] = 0.0, (len(log_time_scales) - 2) * TIME_SCALE_STEP
    # Noise is at most four fifths of the variance, because more could hide any memory.
    bounds[:, NOISE] = -math.inf, math.log(4)
    # Roots stay 1e-5 from the unit circle, which is closer than any record could show.
    bounds[:, [AR_1, AR_2, MA]] = [[-6.0], [6.0]]
    return Candidates(
        d=d,
        x=x,
        bases=bases,
        base_of=np.array([family.base for family in _FAMILIES]),
        parent_of=np.array([family.parent for family in _FAMILIES]),
        is_free=np.array([np.isin(range(PARAMETERS), family.free) for family in _FAMILIES]),
        starts=_starts(),
        lowest=bounds[0],
        highest=bounds[1],
        log_prior=scipy.special.xlogy(1, [_prior(family, d) for family in _FAMILIES]),
        memory=np.array([_memory(family, d) for family in _FAMILIES]),
        has_gamma_rates=np.array([family.base == _GAMMA for family in _FAMILIES]),
    )


# Each question has its own burden of proof. A leaning gives its factors on the prior, given `d`.
Leaning = Callable[[Floats], Floats]


def to_noise(d: Floats) -> Floats:
    """Expect fractional noise to have white noise on it, which hides a part of its memory.

    The BIC takes the noise's share for well determined, and it is not. With this factor, intervals
    keep their level under as much noise as signal.
    """
    is_noisy = [family[:2] == (_FRACTIONAL, (NOISE,)) for family in _FAMILIES]
    return np.where(is_noisy, 6.0, 1.0)[:, None] * np.ones(len(d))


def to_long_memory(d: Floats) -> Floats:
    """Reverse the odds on long memory behind an autoregression, since a slope has to be shown."""
    factors = np.ones((len(_FAMILIES), len(d)))
    for row, family in zip(factors, _FAMILIES, strict=True):
        if family.base == _DIFFERENCED and family.free:
            row[d > 0] = (1 / _PRIOR_OF_LONG - 1) ** 2
        if family.free == (AR_1, MA):
            row[d == 0] /= _NOISY_AUTOREGRESSION
    return factors


def to_independence(d: Floats) -> Floats:
    """Also favour white noise, since extremes seldom have any memory."""
    is_white = np.outer(
        [family.base <= _FRACTIONAL and not family.free for family in _FAMILIES], d == 0
    )
    return np.where(is_white, 5.0, to_long_memory(d))


def _memory(family: _Family, d: Floats) -> Floats:
    if family.base == _TEMPERED:
        return np.zeros(len(d))
    if family.base in (_INTEGRATED, _BROWNIAN):
        return d + 1
    return np.maximum(d, 0) if family.base == _GAMMA else d


def _prior(family: _Family, d: Floats) -> Floats:
    steps = len(d) // 2
    prior = np.full(len(d), _PRIOR_OF_LONG / steps)
    if family.base == _TEMPERED:
        prior[:] = _PRIOR_OF_LOOK_ALIKES * (1 - _PRIOR_OF_LONG) / len(d)
    elif family.base in (_INTEGRATED, _BROWNIAN):
        prior = np.where(d == 0, _PRIOR_OF_WALKS, _PRIOR_OF_OTHER_SUMS / (2 * steps))
    elif family.base == _GAMMA:  # no k is more likely than its neighbours
        prior[d <= 0] = (1 - _PRIOR_OF_LONG) / (steps + 1)
        prior *= _PRIOR_OF_LOOK_ALIKES
    else:
        # Beside an autoregression, a negative d would only serve to soften its slope.
        prior[d < 0] = 0.0 if family.free else _PRIOR_OF_NEGATIVE / steps
        prior[d == 0] = 1 - _PRIOR_OF_LONG - prior[d < 0].sum()
    if family.free == (AR_1, MA):
        prior[d == 0] *= _NOISY_AUTOREGRESSION
    return prior


def _of_gamma_rates(d: Floats, log_time_scales: Floats, x: Floats) -> Floats:
    """Spectra on (d, time scale, cell): those of AR(1), averaged over a Gamma law of rates."""
    # The nodes of the integral over the rates. The narrowest Gamma law has a width of 0.35 in logs.
    rates = np.exp(np.arange(-18.0, 5.0, 0.25))
    coefficients = np.exp(-rates)[:, None]
    complements = -np.expm1(-rates)[:, None]
    of_one_rate = complements * (1 + coefficients) / (complements**2 + coefficients * x)
    # The largest k is 8, beyond which Gamma rates are as good as an AR(1).
    k = np.where(d > 0, 1 - 2 * d, 8.0 ** (-2 * d))[:, None, None]
    scaled_rates = (k + 1) * np.exp(log_time_scales)[:, None] * rates
    return np.asarray(np.exp(k * np.log(scaled_rates) - scaled_rates) @ of_one_rate)


def _starts() -> Floats:
    """Each combination of `_STARTS` for a family's free parameters. The others have no effect."""
    idle = np.zeros(PARAMETERS)
    idle[NOISE] = -np.inf
    most = max(math.prod(len(_STARTS[free]) for free in family.free) for family in _FAMILIES)
    starts = np.full((len(_FAMILIES), most, PARAMETERS), np.nan)
    for number, family in enumerate(_FAMILIES):
        for row, values in enumerate(itertools.product(*(_STARTS[free] for free in family.free))):
            starts[number, row] = idle
            starts[number, row, list(family.free)] = values
    return starts
