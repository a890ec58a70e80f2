"""Fields in the data's scale: free ones, and conditional ones that pass through observations.

A conditional field is a free one plus the kriged difference between the data and that free field::

    Z_c(t) = Z(t) + Σ w_i(t) (z_i - Z(s_i))

with `z_i` the data at the points `s_i`, and `w_i(t)` their kriging weights for the target `t`.
This is exact for a Gaussian field, and has the right mean and covariance for any other. If the
fit's `ErrorModel` changes the kriging error, the members' spread changes by the same ratio.

Where a datum is censored, as a dry hour is, `z_i` is unknown. `censoring` then draws it first,
separately for each member.

References
----------
Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, second edition, Wiley,
section 7.3.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xmstou import _checks, _parallel, simulation
from xmstou._types import Array, Floats
from xmstou.coordinates import LEVEL, SLOTS, Coordinates, Observations, numbering, slots
from xmstou.coordinates.domain.placement import shared_filter_widths
from xmstou.kriging import ErrorModel, Reach
from xmstou.model import RandomField
from xmstou.prediction import blocks, budget, censoring, isolation, large_scale
from xmstou.prediction.excerpt import Excerpt
from xmstou.prediction.setting import Setting, are_stations
from xmstou.prediction.tiling import Tiling
from xmstou.process import Process
from xmstou.simulation import Field, SimulationOptions, seeds
from xmstou.transforms.scaling import EVERYWHERE, Scaling, TiledScaling

# A block's results begin with two fields that all members share: the observed values, and the ratio
# of the stated error to the kriging error. Each member's correction follows.
_SHARED_FIELDS = 2
_NEIGHBOURS_TO_COMPLETE = 20  # as many as the sampler of censored values has


def free(process: Process, targets: Coordinates, options: SimulationOptions) -> Field:
    """Return the unconditional field of a process, for the seed in the options."""
    if process.transform is None:
        return simulation.simulate(targets, process.model, options)
    scaling = process.tiled_scaling(targets)
    if process.patterns is not None:  # their amplitudes need the seed too
        options = options._replace(seed=seeds.as_int(options.seed))
    field = simulation.simulate(targets, process.model, options)
    values = targets.arrange(field.values, field.dims)
    if process.patterns is not None:
        scaling = scaling if targets.chunks else scaling.part(EVERYWHERE)
        others = [dim for dim in field.dims if dim not in targets.dims]
        sizes = dict(zip(others, values.shape, strict=False))
        keys = simulation.pattern_keys(seeds.as_int(options.seed), sizes)
        values = large_scale.free(values, scaling, process.patterns.dynamics_at(targets), keys)
    restored = scaling.restore(values)
    return field._replace(values=slots.from_slots(restored, field.dims, targets.dims))


def conditional(
    process: Process,
    data: Observations,
    targets: Coordinates,
    options: SimulationOptions,
    *,
    neighbours: int,
    excerpt: Excerpt,
    centred: bool = False,
) -> Field:
    """Return fields that pass through the data. Neither the data nor the targets have replicates.

    `data` holds only the frames that the `excerpt` selected. If `centred`, the free members are
    shifted so that their mean is exactly the model's.
    """
    # The same free field is evaluated at the targets and at the data, so it needs a fixed seed,
    # and one filter for its footprint.
    seed = seeds.as_int(options.seed)
    setting = excerpt.setting(process, data.coordinates, targets, neighbours)
    scaling = process.tiled_scaling(targets)
    filter_widths = shared_filter_widths(process.model, excerpt.whole, targets)
    options = options._replace(seed=seed, filter_widths=filter_widths)
    # A sensor must have one number in the data and in the targets, so that its noise is the same.
    data_coordinates, numbered_targets = numbering.numbered_alike(data.coordinates, targets)
    lazy = blocks.is_lazy(data, targets)
    if lazy:
        block_sizes = dict(zip(targets.dims, blocks.chunks_of(setting, targets), strict=True))
        numbered_targets = numbered_targets.with_chunks(targets.chunks or block_sizes)
    else:
        is_tiled = setting.has_atoms and not _tiling(setting, excerpt).is_single
        budget.check_members(setting, options.members or 1, is_tiled)

    (values,) = slots.by_replicate(data.values)
    values = excerpt.in_window(values, data.coordinates)
    isolation.warn_if_isolated(setting, values)
    if process.patterns is not None:
        scaling = scaling if lazy else scaling.part(EVERYWHERE)
        keys = list(simulation.pattern_keys(seed, {"member": options.members or 1}))
        setting = large_scale.with_amplitudes(
            setting, process, data.coordinates, values, targets, keys=keys, centred=centred
        )

    # 1. Draw the free members at the targets.
    field = _stationary(process.model, numbered_targets, options, centred)
    arranged = targets.arrange(field.values, field.dims)
    free_at_targets = large_scale.with_errors(slots.by_replicate(arranged), scaling, setting)

    # 2. Draw them at the data. Without atoms, `at_data` holds the free members, and each block of
    # step 3 subtracts them from the data. With atoms, it holds those differences already.
    free_at = functools.partial(_free_members, process.model, options, centred)
    if setting.has_atoms:
        # Reading the data may have corrected some positions, so those are the ones to use.
        whole = dataclasses.replace(excerpt.whole, geometry=data.coordinates.geometry)
        whole, _ = numbering.numbered_alike(whole, targets)
        excerpt = excerpt._replace(whole=whole)
        setting, values, at_data = _draw_censored(setting, excerpt, values, free_at, seed, lazy)
    else:
        chunks = (data.coordinates.chunks or {}) if lazy else None
        at_data = excerpt.in_window(free_at(data_coordinates.with_chunks(chunks)), data.coordinates)
        at_data = large_scale.with_errors(at_data, setting.data_scaling, setting)

    # 3. Krige the differences, and correct the free members by them. The ratio is 1 unless the
    # `ErrorModel` changes the spread.
    at_targets = scaling if process.patterns else None
    observed, ratio, corrections = _corrections(setting, targets, values, at_data, lazy, at_targets)
    members = large_scale.whole(ratio * free_at_targets + corrections, scaling, setting)

    # 4. Transform to the data's scale. Targets that are data get their values as they were given,
    # since the transform and its inverse would round them, and clip any beyond its range.
    restored = scaling.restore(members)
    conditioned = np.where(np.isnan(observed), restored, observed).astype(field.values.dtype)
    conditioned = conditioned.reshape(arranged.shape)
    return field._replace(values=slots.from_slots(conditioned, field.dims, targets.dims))


def completed(process: Process, scaling: Scaling, data: Observations, has_gaps: bool) -> Any:
    """Return `Z` on (replicate, four slots), with one draw of its censored and missing values.

    `scaling` takes the place of the process's transform. The draw is always the same.
    """
    whole = data.coordinates.without_replicates()
    whole, _ = numbering.numbered_alike(whole, whole)
    targets = dataclasses.replace(whole, order=None, time_unit=None)
    process = Process(process.kriging_model)
    with _checks.muted():  # the fit has warned of these coordinates already
        shared = Setting.from_coordinates(process, whole, targets, _NEIGHBOURS_TO_COMPLETE)
    fields = []
    for seed, index in enumerate(np.ndindex(data.values.shape[: -len(SLOTS)])):
        values = data.values[index]
        setting = dataclasses.replace(shared, data_scaling=scaling.part((*index, *EVERYWHERE)))
        options = SimulationOptions(seed=seed, max_work=math.inf, progress=False)
        free_at = functools.partial(_free_members, process.model, options, False)
        free_at_targets = free_at(targets)
        at_data = slots.reordered(free_at_targets, whole.index)
        field = setting.data_scaling.anomalies(values)[None]
        if setting.has_atoms:
            excerpt = Excerpt.from_all_frames(whole)
            *_, differences = _draw_censored(setting, excerpt, values, free_at, seed, data.is_lazy)
            field = at_data + differences
            at_data = differences
        if has_gaps:
            *_, corrections = _corrections(setting, targets, values, at_data, data.is_lazy)
            filled = slots.reordered(free_at_targets + corrections, whole.index)
            field = np.where(np.isnan(values), filled, field)
        fields.append(field)
    return np.concatenate(fields)


def _stationary(
    model: RandomField, at: Coordinates, options: SimulationOptions, centred: bool
) -> Field:
    """The stationary field at some coordinates, before any transform."""
    field = simulation.simulate(at, model, options)
    if not centred:
        return field
    # Removing the ensemble's mean lowers each member's variance, and this factor restores it.
    members = len(field.values)
    widening = (members / (members - 1)) ** 0.5
    values = model.mean + (field.values - field.values.mean(axis=0)) * widening
    return field._replace(values=values.astype(field.values.dtype))


def _free_members(
    model: RandomField, options: SimulationOptions, centred: bool, at: Coordinates
) -> Any:
    """The stationary field on (member, four slots). It is lazy if the coordinates are chunked."""
    field = _stationary(model, at, options, centred)
    return slots.by_replicate(at.arrange(field.values, field.dims))


def _tiling(setting: Setting, excerpt: Excerpt) -> Tiling:
    """The tiles in which censored data are drawn."""
    return Tiling.for_data(excerpt.whole.shape, setting.search, are_stations(excerpt.whole))


def _draw_censored(
    setting: Setting,
    excerpt: Excerpt,
    values: Any,
    free_at: Callable[[Coordinates], Any],
    seed: int,
    lazy: bool,
) -> tuple[Setting, Any, Any]:
    """Draw the censored values within the targets' reach.

    The draw may cover only a part of the data. Return that part's setting, its values, and its
    differences: for each member, the field `Z` underneath the data minus the free field.
    """
    whole = excerpt.whole
    tiling = _tiling(setting, excerpt)
    if tiling.is_single and not lazy:
        free_at_data = free_at(whole.with_chunks(None))
        free_at_data = large_scale.with_errors(free_at_data, setting.data_scaling, setting)
        keys = censoring.random_keys(seed, range(len(free_at_data)))
        differences = censoring.differences(
            setting, values, free_at_data, keys, values.shape, threaded=True
        )
        return setting, values, differences

    # A free field differs between chunkings by up to `tol`, and the sampler would magnify that
    # difference. So its chunks follow the tiles, which depend on the data alone.
    free_at_data = free_at(whole.with_chunks(tiling.chunks_for(whole)))[:, excerpt.window]
    free_at_data = large_scale.with_errors(free_at_data, setting.data_scaling, setting)
    frames, differences = censoring.differences_by_tile(setting, tiling, values, free_at_data, seed)
    setting = setting.part((frames, *EVERYWHERE[LEVEL:]), EVERYWHERE)
    values = values[frames]
    if lazy:
        return setting, values, differences

    reached = Reach(setting.search, setting.data).from_targets(setting.targets)
    differences = slots.selected(differences, reached)
    (differences,) = _parallel.compute(differences)
    return setting.part(reached, EVERYWHERE), slots.selected(values, reached), differences


def _corrections(
    setting: Setting,
    targets: Coordinates,
    values: Any,
    at_data: Any,
    lazy: bool,
    scaling: Scaling | TiledScaling | None = None,
) -> tuple[Any, Any, Any]:
    """Return the observed values, the ratio of the errors, and the members' corrections.

    All lie on (1 or member, four slots). The observed values are NaN at targets that are not data,
    and `Kriging.condition` defines the other two. The targets' `scaling` is needed with patterns.
    """
    # The members of a group share one search and one set of weights.
    group_size = blocks.fields_per_task(setting, targets) if lazy else len(at_data)
    corrections = []
    for first in range(0, len(at_data), group_size):
        group = at_data[first : first + group_size]
        fields = np.concatenate([values[None], group])
        results = blocks.over_targets(
            _correct_block,
            setting,
            targets,
            fields,
            fields=_SHARED_FIELDS + len(group),
            lazy=lazy,
            scaling=scaling,
        )
        if not first:  # these two are the same for every group
            observed, ratio = results[:1], results[1:_SHARED_FIELDS]
        corrections.append(results[_SHARED_FIELDS:])
    if len(corrections) == 1:  # joining a single group would only copy it
        return observed, ratio, corrections[0]
    return observed, ratio, np.concatenate(corrections)


def _correct_block(
    setting: Setting, fields: Array, threaded: bool, scaling: Scaling | None = None
) -> Floats:
    """Return one block's part of the `_corrections`.

    The first of the `fields` is the data. The others are the free members at the data, or with
    atoms their differences from the data.
    """
    values = fields[0]
    latent = setting.latent(values)
    differences = censoring.members_last(fields[1:])
    if not setting.has_atoms:
        differences = latent.z[..., None] - (differences - setting.model.mean)
    kriging = setting.kriging(latent)
    observed = setting.observed_at_targets(kriging, values)
    results = np.zeros((_SHARED_FIELDS + differences.shape[2], *observed.shape))
    results[0] = observed
    results[1] = kriging.condition(
        latent.z,
        differences,
        wanted=np.isnan(observed),
        out=results[_SHARED_FIELDS:],
        errors=ErrorModel() if setting.has_atoms else large_scale.error_model(setting, scaling),
        threaded=threaded,
    )
    return results
