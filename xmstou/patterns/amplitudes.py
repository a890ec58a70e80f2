"""Estimates the patterns' amplitudes from data, by kriging them in time.

`frames` reduces each frame to `u = J^(1/2) a + η`. The amplitudes at any time are then kriged from
the nearest such frames, with the covariance of their `Dynamics`. The noise `η` comes from the rest,
and so is as persistent as that.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.patterns.dynamics import Dynamics
from xmstou.patterns.seasonal import SeasonalDynamics
from xmstou.simulation import seeds

# Frames are used only if they lie within so many of a time's position in the record. A part of the
# record therefore gives the same estimate, if it has this margin.
FRAMES_IN_REACH = 64
_UNKNOWNS = 128  # of one system; fewer patterns can afford more frames
_SYSTEMS_AT_ONCE = 64  # their matrices take 8 MB


class Amplitudes(NamedTuple):
    """The amplitudes at ascending `steps`, given some data.

    `means` lie on (step, pattern), and the `covariances` of their errors on (step, pattern,
    pattern). For an ensemble, `errors` holds a draw of those on (member, step, pattern).
    `persistence` is the typical correlation of the errors over one step.
    """

    steps: Floats
    means: Floats
    covariances: Floats
    errors: Floats
    persistence: float

    def rows(self, steps: Floats) -> Ints:
        """Return where some of the steps are. A gap in time gets the last."""
        return np.searchsorted(self.steps, steps).clip(max=len(self.steps) - 1)


def estimate(
    dynamics: SeasonalDynamics,
    rest_in_time: float,
    observed: Floats,
    frame_steps: Floats,
    wanted: Floats,
    *,
    keys: Any = (),
    lead: float | None = None,
) -> Amplitudes:
    """Return the amplitudes at the `wanted` steps, from what `frames.observe` found.

    Each of the `keys` draws one member's error. With a `lead`, only those frames are used that lie
    at least so many steps before a time.
    """
    steps = np.unique(wanted[~np.isnan(wanted)])
    count = observed.shape[1]
    used = np.flatnonzero(observed.any(axis=(1, 2)))
    roots = observed[..., :-1]

    # A member's error is that of estimating its own amplitudes from data like the real ones.
    noise = Dynamics.independent(count, rest_in_time)
    truths = np.zeros((len(steps), count, 1 + len(keys)))
    data = np.repeat(observed[..., -1:], 1 + len(keys), axis=-1)
    for member, key in enumerate(keys, start=1):
        drawn = dynamics.draw(key, np.append(steps, frame_steps))
        truths[..., member] = drawn[: len(steps)]
        data[..., member] = np.vecdot(roots, drawn[len(steps) :, None])
        data[..., member] += noise.draw(seeds.branch(key, seeds.Purpose.PATTERNS, 1), frame_steps)

    estimates = np.zeros(truths.shape)
    covariances = np.tile(np.eye(count), (len(steps), 1, 1))
    for of_season, batch in _batches(dynamics, steps) if used.size else ():
        frames, is_near = _nearest_frames(frame_steps, used, steps[batch], count, lead)
        # A frame that is left out sees no amplitudes, and has noise that no other shares.
        near_roots = roots[frames] * is_near[..., None, None]
        lags = frame_steps[frames][:, :, None] - frame_steps[frames][:, None]
        of_noise = rest_in_time ** np.abs(lags) * (is_near[:, None] & is_near[..., None])
        of_noise[:, *np.diag_indices(frames.shape[1])] = 1.0
        within = near_roots[:, :, None] @ of_season.covariances(lags) @ near_roots[:, None]
        within += of_noise[..., None, None] * np.eye(count)
        towards = near_roots @ of_season.covariances(frame_steps[frames] - steps[batch, None])

        shape = len(frames), frames.shape[1] * count, -1
        towards = towards.reshape(shape)
        weights = np.linalg.solve(within.swapaxes(2, 3).reshape(shape), towards).mT
        estimates[batch] = weights @ data[frames].reshape(shape)
        covariances[batch] -= weights @ towards
    errors = np.moveaxis((truths - estimates)[..., 1:], -1, 0)
    # An error is partly the amplitudes themselves, and partly the noise that the rest adds.
    of_amplitudes = dynamics.by_season[0].covariances(np.ones(1))[0].diagonal().mean()
    persistence = max(float(of_amplitudes), rest_in_time)
    return Amplitudes(steps, estimates[..., 0], covariances, errors, persistence)


def _batches(dynamics: SeasonalDynamics, steps: Floats) -> Iterator[tuple[Dynamics, Ints]]:
    """Yield some of the steps at a time, with the dynamics of their season."""
    seasons = dynamics.nearest(steps)
    for season, of_season in enumerate(dynamics.by_season):
        rows = np.flatnonzero(seasons == season)
        for start in range(0, len(rows), _SYSTEMS_AT_ONCE):
            yield of_season, rows[start : start + _SYSTEMS_AT_ONCE]


def _nearest_frames(
    frame_steps: Floats, used: Ints, steps: Floats, count: int, lead: float | None
) -> tuple[Ints, Any]:
    """The `used` frames around each of the steps, on (step, frame), and which are within reach."""
    size = min(int(np.clip(_UNKNOWNS // count, 4, 32)), len(used))
    following = np.searchsorted(frame_steps[used], steps - (lead or 0.0), side="right")
    is_timed = ~np.isnan(frame_steps)
    positions = np.interp(steps, frame_steps[is_timed], np.flatnonzero(is_timed))
    starts = np.searchsorted(used, positions - FRAMES_IN_REACH)
    stops = np.searchsorted(used, positions + FRAMES_IN_REACH, side="right")
    stops = stops if lead is None else following
    # Where one side has too few frames within reach, the other gives more.
    firsts = np.maximum(np.minimum(following - (size + 1) // 2, stops - size), starts)
    ranks = firsts[:, None] + np.arange(size)
    return used[ranks.clip(max=len(used) - 1)], ranks < stops[:, None]
