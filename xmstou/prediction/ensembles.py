"""Fields in the data's scale: free ones, and those that pass through observations.

A conditional field is a free one plus the kriged difference between the data and that free field::

    Z_c(t) = Z(t) + Σ w_i(t) (z_i - Z(s_i))

with `z_i` the data at the points `s_i`, and `w_i(t)` their kriging weights for the target `t`.
That is exact for a Gaussian field, and right in mean and covariance for any other. With local
errors, its departure from the kriged field is scaled as the kriging error is.

References
----------
Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, second edition, Wiley,
section 7.3.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from xmstou import _memory, _parallel, simulation
from xmstou._types import Array, Floats
from xmstou.coordinates import LEVEL, SLOTS, Coordinates, Observations, numbering, slots
from xmstou.kriging import Reach
from xmstou.model import RandomField
from xmstou.prediction import blocks, censoring, isolation
from xmstou.prediction.excerpt import EVERYWHERE, Excerpt
from xmstou.prediction.setting import Setting, are_stations
from xmstou.prediction.tiling import Tiling
from xmstou.process import Process
from xmstou.simulation import Field, Options, seeds


def free(process: Process, targets: Coordinates, options: Options) -> Field:
    """Return the field that a process and a seed name."""
    if process.transform is None:
        return simulation.simulate(targets, process.model, options)
    scaling = process.scaling(targets)
    field = simulation.simulate(targets, process.model, options)
    restored = scaling.restore(targets.arrange(field.values, field.dims))
    return field._replace(values=slots.from_slots(restored, field.dims, targets.dims))


def conditional(
    process: Process,
    data: Observations,
    targets: Coordinates,
    options: Options,
    *,
    neighbours: int,
    excerpt: Excerpt,
    centred: bool = False,
) -> Field:
    """Return fields that pass through the data. Neither the data nor the targets have replicates.

    The data are the frames of the `excerpt`. `centred` moves the free members so that their mean is
    exactly the model's.
    """
    seed = seeds.as_int(options.seed)  # one field is drawn twice: at the targets and at the data
    options = options._replace(seed=seed)
    setting = excerpt.setting(process, data.coordinates, targets, neighbours)
    data_coordinates, numbered_targets = numbering.numbered_alike(data.coordinates, targets)
    lazy = blocks.is_lazy(data, targets)
    if lazy:
        block_sizes = dict(zip(targets.dims, blocks.chunks_of(setting, targets), strict=True))
        numbered_targets = numbered_targets.with_chunks(targets.chunks or block_sizes)

    field = _stationary(process.model, numbered_targets, options, centred)
    free_at_targets = targets.arrange(field.values, field.dims)
    free_at = functools.partial(_free_members, process.model, options, centred)
    (values,) = _by_member(data.values)
    values = excerpt.in_window(values, data.coordinates)
    isolation.warn_if_isolated(setting, values)
    if setting.has_atoms:
        # Reading may have mended some positions.
        whole = dataclasses.replace(excerpt.whole, geometry=data.coordinates.geometry)
        whole, _ = numbering.numbered_alike(whole, targets)
        excerpt = excerpt._replace(whole=whole)
        setting, values, at_data = _censored(setting, excerpt, values, free_at, seed, lazy)
    else:
        chunks = (data.coordinates.chunks or {}) if lazy else None
        at_data = excerpt.in_window(free_at(data_coordinates.with_chunks(chunks)), data.coordinates)
    shared, corrections = _corrections(setting, targets, values, at_data, lazy)
    observed = shared[:1]
    members = _by_member(free_at_targets) + corrections
    if setting.widens_members:
        _, kriged, factors = shared
        members = kriged + factors * (members - kriged)
    restored = setting.target_scaling.restore(members)
    # The way through the transform and back would round the data, and lose any beyond its range.
    exact = np.where(np.isnan(observed), restored, observed).astype(field.values.dtype)
    exact = exact.reshape(free_at_targets.shape)
    return field._replace(values=slots.from_slots(exact, field.dims, targets.dims))


def _stationary(model: RandomField, at: Coordinates, options: Options, centred: bool) -> Field:
    field = simulation.simulate(at, model, options)
    if not centred:
        return field
    # Widened again by this factor, each Gaussian member keeps its distribution.
    members = len(field.values)
    widening = (members / (members - 1)) ** 0.5
    values = model.mean + (field.values - field.values.mean(axis=0)) * widening
    return field._replace(values=values.astype(field.values.dtype))


def _free_members(model: RandomField, options: Options, centred: bool, at: Coordinates) -> Any:
    """The stationary field on (member, four slots). It is lazy if the coordinates are chunked."""
    field = _stationary(model, at, options, centred)
    return _by_member(at.arrange(field.values, field.dims))


def _censored(
    setting: Setting,
    excerpt: Excerpt,
    values: Any,
    free_at: Callable[[Coordinates], Any],
    seed: int,
    lazy: bool,
) -> tuple[Setting, Any, Any]:
    """Draw the censored values that the targets can use.

    Returns the setting of that part of the data, its values, and each member's differences.
    """
    whole = excerpt.whole
    tiling = Tiling.for_data(whole.shape, setting.search, are_stations(whole))
    if tiling.is_single and not lazy:
        free_at_data = free_at(whole.with_chunks(None))
        return setting, values, censoring.differences(setting, values, free_at_data, seed)

    # Waves are summed only to within `tol`, and the sampler would magnify the difference. So the
    # data fix the free field's chunks too.
    free_at_data = free_at(whole.with_chunks(tiling.chunks_for(whole)))[:, excerpt.window]
    frames, differences = censoring.differences_by_tile(setting, tiling, values, free_at_data, seed)
    setting = setting.part((frames, *EVERYWHERE[LEVEL:]), EVERYWHERE)
    values = values[frames]
    if lazy:
        return setting, values, differences

    reached = Reach(setting.search, setting.data).from_targets(setting.targets)
    differences = slots.selected(differences, reached)
    remedy = "Chunk the grid, so that the result is lazy."
    _memory.check("The members at the data within reach", differences.nbytes, remedy)
    (differences,) = _parallel.compute(differences)
    return setting.part(reached, EVERYWHERE), slots.selected(values, reached), differences


def _by_member(values: Any) -> Any:
    """Values on (member, four slots). All other axes have one entry."""
    return values.reshape(-1, *values.shape[-len(SLOTS) :])


def _corrections(
    setting: Setting, targets: Coordinates, values: Any, members: Any, lazy: bool
) -> tuple[Any, Any]:
    """What all members share, and each member's kriged difference.

    The former is the data where they are targets. With local errors it also has the kriged field,
    and the factor on the members' departures from that.
    """
    shared = _count_shared(setting)
    # The members of a group share the search and the weights.
    size = blocks.fields_per_task(setting, targets) if lazy else len(members)
    by_group = []
    for first in range(0, len(members), size):
        group = members[first : first + size]
        fields = np.concatenate([values[None], group])
        results = blocks.over_targets(
            _correct_block, setting, targets, fields, fields=shared + len(group), lazy=lazy
        )
        by_group.append(results)
    if len(by_group) == 1:  # joining would copy them
        return by_group[0][:shared], by_group[0][shared:]
    return by_group[0][:shared], np.concatenate([results[shared:] for results in by_group])


def _count_shared(setting: Setting) -> int:
    return 3 if setting.widens_members else 1


def _correct_block(setting: Setting, fields: Array, threaded: bool) -> Floats:
    """`fields` holds the data, and then each member's free field, or with atoms its differences."""
    values = fields[0]
    latent = setting.latent(values)
    differences = censoring.members_last(fields[1:])
    if not setting.has_atoms:
        differences = latent.values[..., None] - (differences - setting.model.mean)
    kriging = setting.kriging(latent)
    observed = setting.observed_at_targets(kriging, values)
    shared = _count_shared(setting)
    results = np.zeros((shared + len(fields) - 1, *observed.shape))
    results[0] = observed
    wanted = np.isnan(observed)
    if setting.widens_members:
        kriged, results[2] = kriging.sums_and_spread(
            differences,
            wanted,
            latent.values,
            setting.errors,
            out=results[shared:],
            threaded=threaded,
        )
        results[1] = kriged + setting.model.mean
    else:
        kriging.weighted_sums(differences, wanted, out=results[shared:], threaded=threaded)
    return results
