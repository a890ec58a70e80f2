"""The patterns' part in simulation and prediction.

A prediction first estimates the amplitudes `â` from the whole of each frame. It then kriges the
rest `(z - P â) / w` from local neighbours, as it would a field without patterns. Each member
adds a draw `e` of the amplitudes' error to its free field, which becomes `R + P e / w`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from xmstou import _parallel
from xmstou._floats import TINY
from xmstou._types import Array, Floats
from xmstou.coordinates import LEVEL, SLOTS, Coordinates
from xmstou.kriging import ErrorModel
from xmstou.kriging.systems import SolvedTargets
from xmstou.patterns import Amplitudes, Patterns, amplitudes, blockwise, frames
from xmstou.patterns.seasonal import SeasonalDynamics
from xmstou.prediction import blocks
from xmstou.prediction.setting import Setting, Variable
from xmstou.process import Process
from xmstou.transforms.interpolation import ExponentialCorrelation
from xmstou.transforms.loadings import Loadings
from xmstou.transforms.scaling import EVERYWHERE, Scaling, TiledScaling, Where, slabs

Estimates = tuple[Amplitudes, Amplitudes]  # at the data's times, and at those of the targets


def with_amplitudes(
    setting: Setting,
    processes: Sequence[Process],
    data: Coordinates,
    values: Any,
    targets: Coordinates,
    *,
    keys: Sequence[np.uint64] = (),
    centred: bool = False,
) -> Setting:
    """Return the setting with the amplitudes of any patterns, given values on (variable, slots).

    The amplitudes of lazy values are `Delayed`. Each of the `keys` draws a member's error.
    """
    patterns = processes[0].patterns  # all variables have the same amplitudes
    if patterns is None:
        return setting
    scalings = setting.scalings
    assert scalings[0].loadings is not None
    network = frames.Network.from_positions(data.positions(patterns.places.unit), data.shape[LEVEL])
    in_space = [each.patterns.rest_in_space for each in processes if each.patterns]
    estimate = functools.partial(
        _estimates,
        dynamics=patterns.dynamics_at(data),
        rest_in_time=patterns.rest_in_time,
        frame_steps=scalings[0].loadings.steps,
        target_steps=patterns.steps_of(targets),
        keys=keys,
        centred=centred,
        is_ahead=setting.exclusion == "future",
    )
    if not hasattr(values, "dask"):
        calls = [
            functools.partial(_observed, values[:, run], run, setting.variables, network, in_space)
            for run, *_ in slabs(values.shape[1:])
        ]
        return dataclasses.replace(setting, amplitudes=estimate(_parallel.on_threads(calls)))
    import dask

    from xmstou import _blocks

    values = values.rechunk((-1, "auto", -1, -1, -1))
    shared = [_blocks.shared(each) for each in (setting.variables, network, in_space)]
    runs = zip(values.to_delayed().ravel(), blocks.slices(values.chunks[1]), strict=True)
    by_run = [dask.delayed(_observed)(run, at, *shared) for run, at in runs]
    return dataclasses.replace(setting, amplitudes=dask.delayed(estimate)(by_run))


@_parallel.serial_blas()
def _observed(
    values: Array,
    run: slice,
    variables: Sequence[Variable],
    network: frames.Network,
    in_space: Sequence[ExponentialCorrelation],
) -> Floats:
    parts = [each.part((run, *EVERYWHERE[LEVEL:])) for each in variables]
    errors = [each.standard_errors for each in parts]
    return frames.observe(values, [each.scaling for each in parts], network, in_space, errors)


@_parallel.serial_blas()
def _estimates(
    by_run: list[Floats],
    *,
    dynamics: SeasonalDynamics,
    rest_in_time: float,
    frame_steps: Floats,
    target_steps: Floats,
    keys: Sequence[np.uint64],
    centred: bool,
    is_ahead: bool,
) -> Estimates:
    observed = np.concatenate(by_run)
    estimate = functools.partial(amplitudes.estimate, dynamics, rest_in_time, observed, frame_steps)
    if is_ahead:  # a datum's amplitudes may come from its own frame, but a target's may not
        return estimate(frame_steps, lead=0.0), estimate(target_steps, lead=1e-6)
    estimated = estimate(np.append(frame_steps, target_steps), keys=keys)
    if centred:
        widening = (len(keys) / (len(keys) - 1)) ** 0.5
        errors = (estimated.errors - estimated.errors.mean(axis=0)) * widening
        estimated = estimated._replace(errors=errors)
    return estimated, estimated


def free(
    rests: Sequence[Any],
    scalings: Sequence[Scaling | TiledScaling],
    patterns: Patterns,
    at: Coordinates,
    keys: Array,
) -> list[Any]:
    """Return each variable's `Z`, given its free rest. A replicate's key draws its amplitudes."""
    draw = functools.partial(_draw, patterns.dynamics_at(at), keys, patterns.steps_of(at))
    if hasattr(rests[0], "dask"):
        from xmstou import _blocks

        # All variables and all tiles of places share each draw.
        in_time = rests[0].chunks[: keys.ndim + 1]
        drawn = _blocks.shared_by_blocks(draw, (*in_time, *[(1,)] * len(SLOTS[LEVEL:])))
    else:
        drawn = draw(tuple(map(slice, rests[0].shape)))
    pairs = zip(rests, scalings, strict=True)
    return [blockwise.combined(Loadings.whole, *pair, _drawn, drawn) for pair in pairs]


def with_errors(members: Any, scaling: Scaling | TiledScaling, setting: Setting) -> Any:
    """Add each member's error of any patterns to its free rest, on (member, four slots)."""
    if setting.amplitudes is None:
        return members
    return blockwise.combined(Loadings.added_to_rest, members, scaling, _errors, setting.amplitudes)


def whole(members: Any, scaling: Scaling | TiledScaling, setting: Setting) -> Any:
    """Return `Z`, given the predicted rest on (any members, four slots)."""
    if setting.amplitudes is None:
        return members
    return blockwise.combined(Loadings.whole, members, scaling, _means, setting.amplitudes)


def weighted(rest: Any, scaling: Scaling | TiledScaling, setting: Setting) -> Any:
    """Return a departure of the rest, on (any members, four slots), as one of `Z`."""
    return rest if setting.amplitudes is None else blockwise.applied(_weighted, scaling, rest)


def _weighted(scaling: Scaling, rest: Array) -> Floats:
    assert scaling.loadings is not None
    return np.asarray(rest * scaling.loadings.weights())


def error_model(setting: Setting, at_targets: Scaling | None) -> ErrorModel:
    """Return a block's error model, with the term of any patterns."""
    if at_targets is None or at_targets.loadings is None:
        return setting.variable.errors
    of_patterns = functools.partial(_error_variances, setting, at_targets.loadings)
    return setting.variable.errors._replace(of_patterns=of_patterns)


def _error_variances(setting: Setting, at_targets: Loadings, solved: SolvedTargets) -> Floats:
    """Return the variance that the amplitudes' error `e` adds to that of the kriged rest.

    With `Q = P / w` and the kriging weights `λ`, that error is `Q e - Σ λ[i] Q[i] e[i]`. So kriging
    the rest makes up for what the neighbours share of it. Let `r` be the variance of `e` in a
    neighbour's frame, over that at the target's time. The share `c` of the smaller error persists
    in the larger, so that `e[i]` is `c min(r, 1) e` plus an independent remainder.
    """
    from xmstou.patterns.kernels import weigh_errors

    at_data = setting.stacked([each.loadings for each in setting.scalings])
    of_data, of_targets = setting.amplitudes
    near = solved.neighbourhoods
    steps = at_targets.steps[near.target_times]
    covariances = of_targets.covariances[of_targets.rows(steps)]
    by_frame = of_data.covariances.trace(axis1=1, axis2=2)[of_data.rows(at_data.steps)]
    ratios = by_frame[near.frames] / covariances.trace(axis1=1, axis2=2)[:, None]
    lags = np.abs(np.nan_to_num(at_data.steps)[near.frames] - np.nan_to_num(steps)[:, None])

    seasons = at_targets.seasons[near.target_times]
    both = np.zeros((len(steps), 2, covariances.shape[-1]))
    both[:, 0] = at_targets.relative(near.target_places, seasons)
    weigh_errors(
        table=at_data.by_place,
        seasons=at_data.nearest(seasons),
        places=near.places,
        weights=solved.weights[solved.patterns],
        ratios=ratios,
        persisting=np.exp(lags * np.log(max(of_targets.persistence, TINY))),
        out=both,
    )
    return np.asarray(np.sum((both @ covariances) * both, axis=(1, 2)))


def _draw(
    dynamics: SeasonalDynamics, keys: Array, steps: Floats, block: Where
) -> dict[tuple[int, ...], Floats]:
    """The amplitudes at a block's times, for each of its replicates."""
    numbers = [range(size)[along] for size, along in zip(keys.shape, block, strict=False)]
    steps = steps[block[keys.ndim]]
    return {index: dynamics.draw(keys[index], steps) for index in itertools.product(*numbers)}


def _drawn(by_replicate: dict[Any, Floats], replicate: tuple[int, ...], steps: Floats) -> Floats:
    return by_replicate[replicate]


def _errors(estimates: Estimates, member: tuple[int, ...], steps: Floats) -> Floats:
    _, estimated = estimates
    return np.asarray(estimated.errors[member][estimated.rows(steps)])


def _means(estimates: Estimates, member: tuple[int, ...], steps: Floats) -> Floats:
    _, estimated = estimates
    return estimated.means[estimated.rows(steps)]
