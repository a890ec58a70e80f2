"""Fields in the data's scale: free ones, and conditional ones that pass through observations.

A conditional field is a free one plus the kriged difference between the data and that free field::

    Z_c(t) = Z(t) + Σ w_i(t) (z_i - Z(s_i))

with `z_i` the data at the points `s_i`, and `w_i(t)` their kriging weights for the target `t`.
This is exact for a Gaussian field, and has the right mean and covariance for any other. If the
fit's `ErrorModel` changes the kriging error, the members' spread changes by the same ratio.

Where a datum is censored, as a dry hour is, `z_i` is unknown. `censoring` then draws it first,
separately for each member. Where a datum has a stated error, `Z(s_i)` includes a draw of it.

The functions take a process for each variable, with its data and its targets. Those differ between
the variables only in their values and covariates.

References
----------
Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, second edition, Wiley,
section 7.3.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmstou import _checks, _parallel, simulation
from xmstou._types import Array, Floats
from xmstou.coordinates import LEVEL, SLOTS, Coordinates, Observations, numbering, slots
from xmstou.kriging import ErrorModel, Reach
from xmstou.prediction import (
    blocks,
    budget,
    censoring,
    isolation,
    large_scale,
    observation_noise,
    orders,
)
from xmstou.prediction.excerpt import Excerpt
from xmstou.prediction.rests import Rests
from xmstou.prediction.setting import Setting, are_stations
from xmstou.prediction.tiling import Tiling
from xmstou.process import Process
from xmstou.simulation import Field, SimulationOptions, seeds
from xmstou.transforms.scaling import EVERYWHERE, Scaling, TiledScaling

# A block's results begin with three fields that all members share: the observed values, the ratio
# of the stated error to the kriging error, and with atoms the variance. The corrections follow.
_SHARED_FIELDS = 3
_NEIGHBOURS_TO_COMPLETE = 20  # as many as the sampler of censored values has


def free(
    processes: Sequence[Process], targets: Sequence[Coordinates], options: SimulationOptions
) -> list[Field]:
    """Return each variable's unconditional field, for the seed in the options."""
    first, at = processes[0], targets[0]
    if first.transform is None and first.conversion is None:
        return [simulation.simulate(at, first.model, options)]
    field, by_variable, scalings = standardised(processes, targets, options)
    restored = [each.restore(values) for each, values in zip(scalings, by_variable, strict=True)]
    restored = orders.kept(restored, processes)
    return [field._replace(values=slots.from_slots(each, field.dims, at.dims)) for each in restored]


def standardised(
    processes: Sequence[Process], targets: Sequence[Coordinates], options: SimulationOptions
) -> tuple[Field, list[Any], list[Scaling | TiledScaling]]:
    """Return a field for its labels, and each variable's free `Z` with its scaling.

    `Z` lies on (replicates..., four slots).
    """
    first, at = processes[0], targets[0]
    scalings = [each.tiled_scaling(own) for each, own in zip(processes, targets, strict=True)]
    if first.patterns or first.mixing or first.amounts:
        options = options._replace(seed=seeds.as_int(options.seed))  # all parts need the same
        scalings = [each if at.chunks else each.part(EVERYWHERE) for each in scalings]
    rests = Rests(processes, options)
    field, by_variable = rests.at(at, scalings)
    if first.patterns is not None:
        others = [dim for dim in field.dims if dim not in at.dims]
        sizes = dict(zip(others, by_variable[0].shape, strict=False))
        keys = simulation.pattern_keys(seeds.as_int(options.seed), sizes)
        by_variable = large_scale.free(by_variable, scalings, first.patterns, at, keys)
    for own, (process, z) in enumerate(zip(processes, by_variable, strict=True)):
        if process.amounts:
            spread = 1.0 if process.patterns or process.mixing else process.model.variance**0.5
            by_variable[own] = rests.with_amounts(
                own, at, scalings[own], z, z - process.mean, spread
            )
    return field, by_variable, scalings


def conditional(
    processes: Sequence[Process],
    data: Sequence[Observations],
    targets: Sequence[Coordinates],
    options: SimulationOptions,
    *,
    neighbours: int,
    excerpt: Excerpt,
    centred: bool = False,
) -> list[Field]:
    """Return fields that pass through the data. Neither the data nor the targets have replicates.

    `data` holds only the frames that the `excerpt` selected. If `centred`, the free members are
    shifted so that their mean is exactly the model's.
    """
    read, at = data[0].coordinates, targets[0]
    setting = excerpt.setting(processes, data, at, neighbours)
    scalings = [each.tiled_scaling(own) for each, own in zip(processes, targets, strict=True)]
    # The same free field is evaluated at the targets and at the data, so it needs a fixed seed,
    # and one filter for its footprint.
    seed = seeds.as_int(options.seed)
    rests = Rests(processes, options._replace(seed=seed), centred, filtered_as=(excerpt.whole, at))
    # A sensor must have one number in the data and in the targets, so that its noise is the same.
    numbered_data, numbered_targets = numbering.numbered_alike(read, at)
    values = blocks.joined([slots.by_replicate(each.values) for each in data])
    lazy = blocks.is_lazy(values, at)
    if lazy:
        block_sizes = dict(zip(at.dims, blocks.chunks_of(setting, at), strict=True))
        numbered_targets = numbered_targets.with_chunks(at.chunks or block_sizes)
    else:
        is_tiled = setting.has_atoms and not _tiling(setting, excerpt).is_single
        budget.check_members(setting, options.members or 1, is_tiled)

    values = excerpt.in_window(values, read)
    isolation.warn_if_isolated(setting, values)
    has_maps = processes[0].patterns or processes[0].mixing
    if has_maps:
        scalings = [each if lazy else each.part(EVERYWHERE) for each in scalings]
        keys = list(simulation.pattern_keys(seed, {"member": options.members or 1}))
        setting = large_scale.with_amplitudes(
            setting, processes, read, values, at, keys=keys, centred=centred
        )

    # 1. Draw the free members at the targets.
    field, free_at_targets = rests.at(numbered_targets, scalings)

    # 2. Draw them at the data. Without atoms, `at_data` holds the free members, and each block of
    # step 3 subtracts them from the data. With atoms, it holds those differences already.
    if setting.has_atoms:
        # Reading the data may have corrected some positions, so those are the ones to use.
        whole = dataclasses.replace(excerpt.whole, geometry=read.geometry)
        whole, _ = numbering.numbered_alike(whole, at)
        excerpt = excerpt._replace(whole=whole)
        setting, values, at_data = _draw_censored(setting, excerpt, values, rests, lazy)
    else:
        numbered_data = numbered_data.with_chunks((read.chunks or {}) if lazy else None)
        in_window = functools.partial(excerpt.in_window, read=read)
        at_data = _free_at_data(setting, values, rests, numbered_data, in_window)

    conditioned, observed = [], []
    for own, (scaling, rest) in enumerate(zip(scalings, free_at_targets, strict=True)):
        # 3. Krige the differences, and correct the free members by them. The ratio is 1 unless the
        # `ErrorModel` changes the spread.
        given, ratio, variance, corrections = _corrections(
            setting.for_variable(own), at, values, at_data, lazy, scaling if has_maps else None
        )
        drawn = large_scale.with_errors(slots.by_replicate(rest), scaling, setting)
        members = large_scale.whole(ratio * drawn + corrections[: len(drawn)], scaling, setting)
        if processes[own].amounts:
            # The further corrections are the kriged free members, so this is each one's own error.
            error = drawn - processes[own].mean - corrections[len(drawn) :]
            in_z = [large_scale.weighted(each, scaling, setting) for each in (error, variance**0.5)]
            members = rests.with_amounts(own, numbered_targets, scaling, members, *in_z)

        # 4. Transform to the data's scale. Targets that are data get their values as they were
        # given, since the transform and its inverse would round them, or clip them to its range.
        restored = np.where(np.isnan(given), scaling.restore(members), given)
        conditioned.append(restored.astype(field.values.dtype).reshape(rest.shape))
        observed.append(given[0])
    kept = orders.kept(conditioned, processes, lambda number: ~np.isnan(observed[number]))
    return [field._replace(values=slots.from_slots(each, field.dims, at.dims)) for each in kept]


def completed(
    process: Process, scaling: Scaling, data: Observations, has_gaps: bool, first_seed: int = 0
) -> Any:
    """Return `Z` on (replicate, four slots), with one draw of its censored and missing values.

    `scaling` takes the place of the process's transform. The replicates' seeds count up from the
    first.
    """
    whole = data.coordinates.without_replicates()
    whole, _ = numbering.numbered_alike(whole, whole)
    targets = dataclasses.replace(whole, order=None, time_unit=None)
    processes = [Process(process.kriging_model)]
    with _checks.muted():  # the fit has warned of these coordinates already
        shared = Setting.from_coordinates(processes, [whole], targets, _NEIGHBOURS_TO_COMPLETE)
    fields = []
    for replicate, index in enumerate(np.ndindex(data.values.shape[: -len(SLOTS)])):
        values = data.values[index][None]
        setting = shared.with_scalings([scaling.part((*index, *EVERYWHERE))])
        seed = first_seed + replicate
        rests = Rests(processes, SimulationOptions(seed, max_work=math.inf, progress=False))
        _, (free_at_targets,) = rests.at(targets, setting.scalings)
        free_at_targets = slots.by_replicate(free_at_targets)
        at_data = slots.reordered(free_at_targets, whole.index)[None]
        field = setting.variable.scaling.anomalies(values)
        if setting.has_atoms:
            excerpt = Excerpt.from_all_frames(whole)
            *_, differences = _draw_censored(setting, excerpt, values, rests, data.is_lazy)
            (field,) = at_data + differences
            at_data = differences
        if has_gaps:
            *_, corrections = _corrections(setting, targets, values, at_data, data.is_lazy)
            filled = slots.reordered(free_at_targets + corrections, whole.index)
            field = np.where(np.isnan(values), filled, field)
        fields.append(field)
    return np.concatenate(fields)


def _free_at_data(
    setting: Setting, values: Any, rests: Rests, at: Coordinates, in_window: Callable[[Any], Any]
) -> Any:
    """The free members on (member, variable, four slots). They are lazy if `at` is chunked."""
    _, by_variable = rests.at(
        at, setting.scalings, lambda each: in_window(slots.by_replicate(each))
    )
    pairs = zip(by_variable, setting.scalings, strict=True)
    members = blocks.stacked(*(large_scale.with_errors(*pair, setting) for pair in pairs))
    return observation_noise.added_to(members, values, setting, rests)


def _tiling(setting: Setting, excerpt: Excerpt) -> Tiling:
    """The tiles in which censored data are drawn."""
    return Tiling.for_data(excerpt.whole.shape, setting.search, are_stations(excerpt.whole))


def _draw_censored(
    setting: Setting, excerpt: Excerpt, values: Any, rests: Rests, lazy: bool
) -> tuple[Setting, Any, Any]:
    """Draw the censored values within the targets' reach.

    The draw may cover only a part of the data. Return that part's setting, its values, and its
    differences: for each member, the field `Z` underneath the data minus the free field. If
    amounts vary on their own, the free fields follow as further members, less their mean.
    """
    whole = excerpt.whole
    seed = seeds.as_int(rests.options.seed)
    tiling = _tiling(setting, excerpt)
    if tiling.is_single and not lazy:
        free_at_data = _free_at_data(
            setting, values, rests, whole.with_chunks(None), lambda each: each
        )
        keys = censoring.random_keys(seed, range(len(free_at_data)))
        differences = censoring.differences(
            setting, values, free_at_data, keys, values.shape[1:], threaded=True
        )
        return setting, values, _with_free(differences, free_at_data, rests)

    # A free field differs between chunkings by up to `tol`, and the sampler would magnify that
    # difference. So its chunks follow the tiles, which depend on the data alone.
    in_tiles = whole.with_chunks(tiling.chunks_for(whole))
    free_at_data = _free_at_data(
        setting, values, rests, in_tiles, lambda each: each[:, excerpt.window]
    )
    frames, differences = censoring.differences_by_tile(setting, tiling, values, free_at_data, seed)
    setting = setting.part((frames, *EVERYWHERE[LEVEL:]), EVERYWHERE)
    values = values[:, frames]
    differences = _with_free(differences, free_at_data[:, :, frames], rests)
    if lazy:
        return setting, values, differences

    reached = Reach(setting.search, setting.data).from_targets(setting.targets)
    differences = slots.selected(differences, reached)
    (differences,) = _parallel.compute(differences)
    return setting.part(reached, EVERYWHERE), slots.selected(values, reached), differences


def _with_free(differences: Any, free: Any, rests: Rests) -> Any:
    if not any(each.amounts for each in rests.processes):
        return differences
    means = np.array([each.mean for each in rests.processes])
    return np.concatenate([differences, free - means.reshape(-1, *[1] * len(SLOTS))])


def _corrections(
    setting: Setting,
    targets: Coordinates,
    values: Any,
    at_data: Any,
    lazy: bool,
    scaling: Scaling | TiledScaling | None = None,
) -> tuple[Any, ...]:
    """Return the observed values, the ratio of the errors, the variance, and the corrections.

    All lie on (1 or member, four slots). The observed values are NaN at targets that are not data,
    and `Kriging.condition` defines the others. The targets' `scaling` is needed with patterns,
    and in a joint fit.
    """
    # The members of a group share one search and one set of weights.
    group_size = blocks.fields_per_task(setting, targets) if lazy else len(at_data)
    corrections = []
    for first in range(0, len(at_data), group_size):
        group = at_data[first : first + group_size]
        fields = np.concatenate([values, group.reshape(-1, *values.shape[1:])])
        results = blocks.over_targets(
            _correct_block,
            setting,
            targets,
            fields,
            fields=_SHARED_FIELDS + len(group),
            lazy=lazy,
            scaling=scaling,
        )
        if not first:  # these are the same for every group
            shared = [results[number : number + 1] for number in range(_SHARED_FIELDS)]
        corrections.append(results[_SHARED_FIELDS:])
    return *shared, blocks.joined(corrections)


def _correct_block(
    setting: Setting, fields: Array, threaded: bool, scaling: Scaling | None = None
) -> Floats:
    """Return one block's part of the `_corrections`.

    The first `fields` are the data's variables. They repeat for each member, with its free field at
    the data, or with atoms its differences from the data.
    """
    fields = fields.reshape(-1, len(setting.variables), *fields.shape[1:])
    latent = setting.latent(fields[0])
    if setting.has_atoms:
        differences = censoring.members_last(fields[1:])
    else:
        differences = latent.z[..., None] - censoring.anomalies_of(fields[1:], setting)
    kriging = setting.kriging(latent, scaling)
    observed = setting.observed_at_targets(kriging, setting.exact(fields[0, setting.own]))
    results = np.zeros((_SHARED_FIELDS + differences.shape[2], *observed.shape))
    results[0] = observed
    errors = large_scale.error_model(setting, scaling)
    results[1] = kriging.condition(
        latent.z,
        differences,
        wanted=np.isnan(observed),
        out=results[_SHARED_FIELDS:],
        mean=setting.variable.mean,
        variances=results[2] if setting.has_atoms else None,
        errors=ErrorModel(of_patterns=errors.of_patterns) if setting.has_atoms else errors,
        threaded=threaded,
    )
    return results
