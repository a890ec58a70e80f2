"""The amplitudes of the patterns, as a vector Ornstein-Uhlenbeck process with memory.

The state `x` holds running means of the amplitudes over several lengths `L`, of which the first is
1 and so gives the amplitudes themselves. In each step::

    a = B x + G ε        and then, for each length,        x_L ← x_L + (a - x_L) / L

with independent standard normal `ε`. The covariance of `a` is a sum of damped exponentials, as that
of a superposition of Ornstein-Uhlenbeck processes is. Terms between different amplitudes let
patterns oscillate and travel, and the long means give them long memory, up to the longest length.

References
----------
Penland and Sardeshmukh (1995), The optimal growth of tropical sea surface temperature anomalies,
Journal of Climate 8, 1999-2024.

Corsi (2009), A simple approximate long-memory model of realized volatility, Journal of Financial
Econometrics 7, 174-196.
"""

import dataclasses
import functools
import math

import numpy as np
import scipy

from xmstou._types import Floats, Ints

# Each run of so many steps has a generator of its own. It is part of the random stream.
_STEPS_PER_RUN = 1024
_DECAY_TIMES = 14  # after so many, less than a millionth of a state is left


def symmetric_power(matrices: Floats, power: float) -> Floats:
    """Return a power of positive semidefinite matrices, within the range of each."""
    values, vectors = np.linalg.eigh(matrices)
    is_positive = values > 1e-12 * values[..., -1:]  # smaller ones are rounding errors
    powers = np.where(is_positive, values, 1.0) ** power * is_positive
    return np.asarray((vectors * powers[..., None, :]) @ vectors.mT)


@dataclasses.dataclass(frozen=True, eq=False)
class Dynamics:
    """`B` on (pattern, state entry), the lengths in steps, and `G` on (pattern, pattern).

    All methods give the amplitudes in units in which their covariance is the identity.
    """

    coefficients: Floats
    lengths: Floats
    innovations: Floats

    @classmethod
    def independent(cls, count: int, correlation: float) -> "Dynamics":
        """Return independent processes with this correlation over one step."""
        return cls(correlation * np.eye(count), np.ones(1), np.eye(count))

    @property
    def count(self) -> int:
        """The number of patterns."""
        return len(self.coefficients)

    @functools.cached_property
    def decay_time(self) -> float:
        """The steps in which the slowest mode falls to 1/e; infinite if one does not fall."""
        radius = max(np.abs(np.linalg.eigvals(self._transition)).max(), 0.1)
        return -1 / math.log(radius) if radius < 1 else math.inf

    def covariances(self, lags: Floats) -> Floats:
        """Return `E[a(t + lag) a(t)']` on (the lags' axes..., pattern, pattern).

        Between whole steps it is interpolated linearly, which keeps it positive definite.
        """
        earlier, shares = np.divmod(np.minimum(np.abs(lags), self._reach), 1)
        whole, which = np.unique([earlier, earlier + 1], return_inverse=True)
        before, after = self._at_whole_lags(whole.astype(int))[which.reshape(2, *lags.shape)]
        forward = before + shares[..., None, None] * (after - before)
        return np.asarray(np.where(lags[..., None, None] < 0, forward.mT, forward))

    def draw(self, key: np.uint64, steps: Floats) -> Floats:
        """Return one realisation on (time, pattern). It is the same whatever the other `steps`.

        Between whole steps it is `x + s Δx + (s (1 - s))^(1/2) Δy`, where `y` is a second
        realisation. That has the same covariances for any share `s`, so times that are stamped
        later in their step are no smoother. `s` is flat near whole steps, as months are unequal.
        """
        earlier, fractions = np.divmod(np.nan_to_num(steps), 1)
        whole, which = np.unique([earlier, earlier + 1], return_inverse=True)
        ends = which.reshape(2, -1)
        before, after = self._at_whole_steps(key, whole.astype(int))[ends]
        if not fractions.any():
            return np.asarray(before)
        shares = np.sin(fractions[:, None] * math.pi / 2) ** 2
        (changes,) = np.diff(self._at_whole_steps(~key, whole.astype(int))[ends], axis=0)
        bridges = np.sqrt(shares * (1 - shares)) * changes
        return np.asarray(before + shares * (after - before) + bridges)

    @property
    def _reach(self) -> int:
        return math.ceil(_DECAY_TIMES * self.decay_time)

    @property
    def _gains(self) -> Floats:
        """How much of each new amplitude enters the state, on (state entry, pattern)."""
        return np.kron(1 / self.lengths[:, None], np.eye(self.count)).astype(float)

    @functools.cached_property
    def _shared(self) -> int:
        """The entries of the state up to the last length through which other amplitudes enter."""
        _, entries = np.nonzero(self.coefficients * (self._gains.T == 0))
        return self.count * (int(entries.max(initial=-1)) // self.count + 1)

    @functools.cached_property
    def _transition(self) -> Floats:
        return np.asarray(np.diag(1 - self._gains.sum(axis=1)) + self._gains @ self.coefficients)

    @functools.cached_property
    def _state_covariance(self) -> Floats:
        noise = self._gains @ self.innovations
        return np.asarray(scipy.linalg.solve_discrete_lyapunov(self._transition, noise @ noise.T))

    @functools.cached_property
    def _whitening(self) -> Floats:
        return symmetric_power(self._state_covariance[: self.count, : self.count], -0.5)

    def _at_whole_lags(self, lags: Ints) -> Floats:
        """The covariances at ascending lags."""
        with_state = self._state_covariance[:, : self.count] @ self._whitening
        covariances = []
        for gap in np.diff(lags, prepend=0).tolist():
            with_state = np.linalg.matrix_power(self._transition, gap) @ with_state
            covariances.append(self._whitening @ with_state[: self.count])
        return np.array(covariances)

    def _at_whole_steps(self, key: np.uint64, steps: Ints) -> Floats:
        """A realisation at ascending steps. The recursion starts so early that it forgets how."""
        from xmstou.patterns.kernels import advance

        runs, within = np.divmod(steps, _STEPS_PER_RUN)
        wanted, firsts = np.unique(runs, return_index=True)
        state = np.zeros(self.coefficients.shape[1])
        amplitudes = []
        latest = wanted[0] - self._reach
        for run, entries in zip(wanted.tolist(), np.split(within, firsts[1:]), strict=True):
            earliest = run - math.ceil(self._reach / _STEPS_PER_RUN)
            for number in range(max(earliest, latest + 1), run + 1):
                generator = np.random.default_rng([int(key), number % 2**64])
                series = generator.normal(size=(_STEPS_PER_RUN, self.count)) @ self.innovations.T
                advance(self.coefficients, self._shared, 1 / self.lengths, state, series)
            amplitudes.append(series[entries])
            latest = run
        return np.asarray(np.concatenate(amplitudes) @ self._whitening)
