"""Refuses a prediction before it starts, if it cannot fit in memory or is plainly out of hand.

The work of kriging is counted by its linear systems, in the steps of `_work`. A system of `k`
neighbours takes `k²` steps to fill, and `k³ / 100` for its Cholesky factor. Targets whose
neighbours lie in the same pattern share one system.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike

from xmstou import _memory, _work
from xmstou.coordinates import LEVEL, TIME, Coordinates, align
from xmstou.kriging import Reach
from xmstou.kriging.covariances import latitude_bands, pair_covariance
from xmstou.kriging.kriging import NEIGHBOURS_PER_BATCH
from xmstou.kriging.search import FEWEST_FRAMES_IN_REACH, nearest_frames
from xmstou.model import covariance_of
from xmstou.prediction import blocks, large_grids
from xmstou.prediction.setting import Setting
from xmstou.process import Process
from xmstou.simulation.simulate import work_of

_MOST_STEPS = 2.5e12  # some hours of one core

# The peaks of traced memory were 210 bytes a target for 2 fields in one block, and 597 for 22.
_WORKING_BYTES = 170
_WORKING_BYTES_PER_FIELD = 12

# Conditioning holds four arrays of doubles at the targets: the free field, its correction, their
# sum and the result. At the data it holds the free field, and three steps towards its differences.
BYTES_PER_CONDITIONED_VALUE = 4 * 8.0

# Listing the targets' positions peaked at 73 bytes a place on two axes, and at 105 on three.
_BYTES_PER_POSITION = 36.0  # on each axis
# Interpolating two terms peaked at 139 bytes a place. Each term's coefficients are held twice.
_BYTES_PER_PLACE = 100.0
_BYTES_PER_TERM = 16.0
_BYTES_PER_LOADING = 32.0  # interpolating patterns peaked at 33 to 35 bytes for each

_FEWER_MEMBERS = "Use fewer members, or chunk the data or targets, so that the result is lazy."

_SAMPLED_VALUES = 2**18  # enough to tell the share of gaps to 0.1%, in milliseconds
_SAMPLED_TARGETS = 256  # enough to tell whether a footprint's table covers their lags


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """The size of a prediction that is about to start.

    Attributes
    ----------
    process : Process
        What is predicted.
    values : array
        The data's values, in any layout.
    data, targets : Coordinates
        Both are the same object if values are predicted at the data's own points.
    neighbours : int
        How many data each target is predicted from.
    fields : int
        How many results each target gets. They are members if the job `is_ensemble`.
    variables : int
        How many variables are predicted together. The process and the values are the first's.
    mask : array, optional
        True where cross-validation leaves values out.
    fills_gaps : bool
        Whether only the data's missing values are predicted.
    """

    process: Process
    values: Any
    data: Coordinates
    targets: Coordinates
    neighbours: int
    fields: int
    variables: int = 1
    is_ensemble: bool = False
    mask: Any = None
    fills_gaps: bool = False

    @property
    def count(self) -> int:
        """The neighbours that a target can have."""
        own = min(self.neighbours, math.prod(self.data.shape))
        return own + min(self.neighbours, own * (self.variables - 1))

    @property
    def size(self) -> int:
        """The number of targets, in all of the data's replicates and variables."""
        replicates = math.prod(self.data.sizes[dim] for dim in self.data.replicates)
        return self.variables * replicates * math.prod(self.targets.shape)


def check(job: Job, max_work: float | None = None) -> None:
    """Refuse a job that is out of hand. A lazy one only has to fit in memory task by task."""
    places = math.prod(job.targets.shape[LEVEL:])
    if not large_grids.is_large(job.targets, job.data, job.process.model):
        _memory.check(
            f"The positions of {places:,} places",
            _BYTES_PER_POSITION * job.process.model.ndim * places,
            "Use a coarser grid, or predict one region at a time.",
        )
    if any(hasattr(array, "dask") for array in (job.values, job.mask)) or job.targets.chunks:
        _check_task(job)
        return
    _check_result(job)
    limit = _MOST_STEPS if max_work is None else max(_MOST_STEPS, _work.checked_limit(max_work))
    _check_kriging(job, limit)
    # Up to 100 members, the limit that `simulation` sets on each field is enough.
    if job.is_ensemble and job.fields > 100:
        steps = job.fields * work_of(job.targets, job.process.model)
        _check_work(job, f"Drawing {job.fields:,} members", steps, limit, "Use fewer members.")


def check_members(setting: Setting, members: int, is_tiled: bool) -> None:
    """Refuse an ensemble in memory that is too large, now that the data within reach are known.

    If the data are drawn tile by tile, only the one array of their differences is held.
    """
    at_data = BYTES_PER_CONDITIONED_VALUE * math.prod(setting.data.shape)
    if is_tiled:
        reached = Reach(setting.search, setting.data).from_targets(setting.targets)
        at_data = 8.0 * math.prod(setting.data.part(reached).shape)
    at_targets = BYTES_PER_CONDITIONED_VALUE * math.prod(setting.targets.shape)
    _memory.check(
        "The members at the data within reach",
        members * len(setting.variables) * max(at_data, at_targets + at_data / 4),
        _FEWER_MEMBERS,
    )


def check_free(process: Process, targets: Coordinates, members: int, dtype: DTypeLike) -> None:
    """Refuse a free field if memory cannot hold it, or one of its chunks, in the data's scale."""
    if process.transform is None:
        return  # then `simulation` counts all that is needed
    if targets.chunks is None:
        what = "The field"
        size = members * math.prod(targets.sizes.values())
        remedy = "Chunk the grid, so that the result is lazy."
    else:
        size = math.prod(map(max, targets.chunks.values()))
        what = f"One task, of {size:,} targets,"
        remedy = "Give the grid smaller chunks."
    both_scales = 2.0 * np.dtype(dtype).itemsize * size
    _memory.check(what, both_scales + _scaling_bytes(process, targets), remedy)


def _scaling_bytes(process: Process, targets: Coordinates) -> float:
    """Return the memory that interpolating a transform and patterns takes in the largest tile."""
    transform = process.transform
    loadings = process.patterns.table[0, 0, 0].size if process.patterns else 0
    if transform is None or not (transform.differs_by_place or loadings):
        return 0.0
    chunks = targets.chunks or {}
    sizes = zip(targets.dims[LEVEL:], targets.shape[LEVEL:], strict=True)
    places = math.prod(max(chunks.get(dim, (size,))) for dim, size in sizes)
    terms = sum(each.as_fitted.basis.shape[1] for each in (transform.mean, transform.scale))
    return places * (_BYTES_PER_PLACE + _BYTES_PER_TERM * terms + _BYTES_PER_LOADING * loadings)


def _block_size(targets: Coordinates) -> int:
    """Return the number of targets in the largest block."""
    if targets.chunks is not None:
        return math.prod(max(targets.chunks.get(dim, (1,))) for dim in targets.dims)
    places = math.prod(targets.shape[LEVEL:])
    frames = blocks.frames_per_block(places, FEWEST_FRAMES_IN_REACH)
    return places * min(targets.shape[TIME], frames)


def _check_task(job: Job) -> None:
    size = _block_size(job.targets)
    fields = 1 if job.is_ensemble else job.fields  # members can be tasks of their own
    working = size * (_WORKING_BYTES + (_WORKING_BYTES_PER_FIELD + 8.0) * fields)
    _memory.check(
        f"One task, of {size:,} targets,",
        max(working, _scaling_bytes(job.process, job.targets)),
        "Give the targets smaller chunks.",
    )


def _check_result(job: Job) -> None:
    result = 8.0 * job.size * job.fields
    remedy = "Chunk the data or targets, so that the result is lazy."
    if job.is_ensemble:
        result = BYTES_PER_CONDITIONED_VALUE * job.size * job.fields
        remedy = _FEWER_MEMBERS
    working = _block_size(job.targets) * (_WORKING_BYTES + _WORKING_BYTES_PER_FIELD * job.fields)
    peak = result + max(working, _scaling_bytes(job.process, job.targets))
    _memory.check(f"The result, at {job.size:,} targets,", peak, remedy)


def _check_kriging(job: Job, limit: float) -> None:
    count = job.count
    per_system = count**2 + count**3 / 100
    shifts = covariance_of(job.process.model).shifts if job.process.model.footprint else 0
    # Unless the footprint's table covers a lag, each shift costs a covariance, or ten steps.
    per_lag = 10 * shifts
    if job.size * (per_system + per_lag * count**2) <= limit:
        return  # even if no system is shared, so the data need not be read

    systems = _system_count(job)
    steps = systems * per_system
    what = f"Solving some {systems:,.0f} kriging systems of {count} neighbours each"
    _check_work(job, what, steps, limit, "Use fewer neighbours or fewer targets.")

    lags = systems * count  # between targets and their neighbours
    if job.data.stations is not None:  # lags between stations do not repeat as those of a grid do
        lags += count * min(systems * count / 2, math.prod(job.data.shape))
    steps += per_lag * lags
    if steps > limit and _is_off_lattice(job):
        remedy = (
            f"The lags are off the footprint's lattice, so each is averaged over {shifts:,} "
            "shifts. Use fewer neighbours, targets on that lattice, or a model without a footprint."
        )
        _check_work(job, what, steps, limit, remedy)


def _check_work(job: Job, what: str, steps: float, limit: float, remedy: str) -> None:
    anyway = "chunk the data or targets, and compute the lazy result"
    if job.is_ensemble:
        anyway += f"; or give simulate max_work={2 * steps:.0e}"
    _work.check(what, steps, limit, lambda: f"{remedy} To go ahead anyway, {anyway}.")


def _system_count(job: Job) -> float:
    """Return roughly how many different patterns of neighbours the targets have."""
    missing = _share(job.values, np.isnan)
    predicted = missing if job.fills_gaps else 1.0
    if job.mask is not None:
        predicted = _share(job.mask, np.asarray)
        missing += predicted
    if job.process.has_atoms or job.variables > 1:
        return job.size * predicted

    # Each of these is the share of the targets that need a system of their own for one reason.
    beside_gaps = job.count * missing
    # The edges of two axes can cut a neighbourhood in k**(2/3) ways, and each batch meets them all.
    # Only the targets of one batch share their systems.
    at_edges = job.count ** (2 / 3) * job.count / NEIGHBOURS_PER_BATCH
    is_scattered = job.data.stations is not None or job.targets.stations is not None
    at_new_places = 1 / job.targets.shape[TIME] if is_scattered else 0.0
    return job.size * predicted * float(min(beside_gaps + at_edges + at_new_places, 1.0))


def _share(values: Any, test: Callable[[Any], Any]) -> float:
    """Return the share of an array's entries that pass a test; of a large one, from a sample."""
    if values.size > _SAMPLED_VALUES:
        sample = np.random.default_rng(0).integers(values.size, size=_SAMPLED_VALUES)
        values = values[np.unravel_index(sample, values.shape)]
    return float(test(values.astype(float)).mean())


def _is_off_lattice(job: Job) -> bool:
    """Tell from a sample of lags whether the footprint's covariance has no table for them."""
    model = job.process.model
    data, targets = align.as_points(job.data.in_order(), job.targets, model)
    random = np.random.default_rng(0)
    ends = random.choice(targets.places[~np.isnan(targets.places[:, 0])], _SAMPLED_TARGETS)
    times = random.choice(targets.times[~np.isnan(targets.times)], _SAMPLED_TARGETS)

    places = data.places[~np.isnan(data.places[:, 0])]
    rank = min(math.isqrt(job.count) + 1, len(places))  # of a typical neighbour within one frame
    _, nearest = scipy.spatial.KDTree(places, balanced_tree=False).query(ends, [rank])
    clock = data.times[~np.isnan(data.times)]
    earlier = np.maximum(nearest_frames(clock, times) - 1, 0)
    time_step = float(np.median(np.diff(clock))) if len(clock) > 1 else 1.0
    band = int(latitude_bands(model, ends[:1])[0])
    covariance = pair_covariance(model, band, time_step, all(data.even))
    lags = np.vstack([times - clock[earlier], (ends - places[nearest[:, 0]]).T])
    if covariance.on_tangent_plane:
        # Only the table's extent matters, and a chord may run east or north.
        chords = np.linalg.norm(lags[1:4], axis=0)
        lags = np.vstack([lags[0], chords, chords, lags[4:]])
    return not covariance.covariance.is_tabulated(lags, covariance.interpolate)
