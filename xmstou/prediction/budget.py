"""Refuses a prediction that memory cannot hold, or that would take hours, before it starts.

With `k` neighbours, a target takes the time `a k` for its search and its sums. Each system that
must be solved takes `b k² + c k³`, for its covariances and its Cholesky factor. The constants were
measured on one core; ``python -m tests.benchmarks.kriging_cost`` sets them beside a new run.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy

from xmstou import _checks, _memory
from xmstou.coordinates import LEVEL, TIME, Coordinates, align
from xmstou.kriging.covariances import latitude_bands, pair_covariance
from xmstou.kriging.search import nearest_frames
from xmstou.model import covariance_of
from xmstou.process import Process
from xmstou.simulation.simulate import work_of

_MOST_SECONDS = 2 * 3600  # of one core
_SECONDS_PER_NEIGHBOUR = 7e-8  # a: 3.6 µs for a target with 48, where all share their systems
_SECONDS_PER_SQUARE = 1e-8  # b: a system of 256 took 0.7 ms on a grid, and 1.4 ms at stations
_SECONDS_PER_CUBE = 3.5e-11  # c: a system of 1024 took 45 ms, and one of 2048 took 330 ms
_SECONDS_PER_SHIFT = 3.5e-8  # of a footprint: 1176 lags with 289 shifts each took 12 ms
_STEPS_PER_SECOND = 3e8  # the steps of a simulation, which `max_work` counts

# The peaks of traced memory were 210 bytes a target for 2 fields in one block, and 597 for 22.
_WORKING_BYTES = 170
_WORKING_BYTES_PER_FIELD = 12
_COPIES_OF_MEMBERS = 4  # the free field, its correction, their sum, and the result
_LEAST_BLOCK = 2**21  # targets, as `blocks` cuts those that have no chunks,
_SHORTEST_BLOCK = 64  # and frames
_FRAMES_REACHED = 16  # the least that a search reaches
_NEIGHBOURS_PER_BATCH = 2**19  # only the targets of one batch of `kriging` share their systems

_SAMPLED_VALUES = 2**18  # they tell the share of gaps to 0.1%, in milliseconds
_SAMPLED_TARGETS = 256  # their lags tell whether a footprint's table serves
_FEW_MEMBERS = 100  # `simulation` allows a small field half a minute, so these take under an hour


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """What a verb is about to do.

    Attributes
    ----------
    process : Process
        What is predicted.
    values : array
        The data's values, in any layout.
    data, targets : Coordinates
        They are one object where values are predicted at the data's own points.
    neighbours : int
        How many each target gets.
    fields : int
        How many results each target gets. They are members if the job `is_ensemble`.
    mask : array, optional
        Where values are left out.
    fills_gaps : bool
        Whether only the data's missing values are predicted.
    """

    process: Process
    values: Any
    data: Coordinates
    targets: Coordinates
    neighbours: int
    fields: int
    is_ensemble: bool = False
    mask: Any = None
    fills_gaps: bool = False

    @property
    def count(self) -> int:
        """The neighbours that a target can have."""
        return min(self.neighbours, math.prod(self.data.shape))

    @property
    def size(self) -> int:
        """The number of targets, in all of the data's replicates."""
        replicates = math.prod(self.data.sizes[dim] for dim in self.data.replicates)
        return replicates * math.prod(self.targets.shape)


def check(job: Job, max_work: float | None = None) -> None:
    """Refuse a job that is out of hand. A lazy one only has to fit in memory task by task."""
    places = math.prod(job.targets.shape[LEVEL:])
    _memory.check(
        f"The positions of {places:,} places",
        8.0 * len(job.targets.space_axes) * places,
        "Use a coarser grid, or predict one region at a time.",
    )
    if any(hasattr(array, "dask") for array in (job.values, job.mask)) or job.targets.chunks:
        _check_task(job)
        return
    _check_result(job)
    limit = float(_MOST_SECONDS)
    if max_work is not None:
        limit = max(limit, _checks.real("max_work", max_work) / _STEPS_PER_SECOND)
    _check_kriging_time(job, limit)
    if job.is_ensemble and job.fields > _FEW_MEMBERS:
        _check_members_time(job, limit)


def seconds_per_system(count: int) -> float:
    """Return the time in which one core sets up and solves a system of so many neighbours."""
    return _SECONDS_PER_SQUARE * count**2 + _SECONDS_PER_CUBE * count**3


def _block_size(targets: Coordinates) -> int:
    """Return the number of targets in the largest block."""
    if targets.chunks is not None:
        return math.prod(max(targets.chunks.get(dim, (1,))) for dim in targets.dims)
    places = math.prod(targets.shape[LEVEL:])
    return places * min(targets.shape[TIME], max(_LEAST_BLOCK // places, _SHORTEST_BLOCK))


def _check_task(job: Job) -> None:
    size = _block_size(job.targets)
    fields = 1 if job.is_ensemble else job.fields  # members can be tasks of their own
    _memory.check(
        f"One task, of {size:,} targets,",
        size * (_WORKING_BYTES + (_WORKING_BYTES_PER_FIELD + 8.0) * fields),
        "Give the targets smaller chunks.",
    )


def _check_result(job: Job) -> None:
    values = job.size * job.fields
    remedy = "Chunk the data or targets, so that the result is lazy."
    if job.is_ensemble:
        # Each member is drawn at the data too.
        frames = min(job.data.shape[TIME], 1 if job.process.has_atoms else _FRAMES_REACHED)
        at_data = frames * math.prod(job.data.shape[LEVEL:]) * job.fields
        values = _COPIES_OF_MEMBERS * (values + at_data)
        remedy = "Use fewer members, or chunk the data or targets, so that the result is lazy."
    working = _block_size(job.targets) * (_WORKING_BYTES + _WORKING_BYTES_PER_FIELD * job.fields)
    _memory.check(f"The result, at {job.size:,} targets,", 8.0 * values + working, remedy)


def _check_kriging_time(job: Job, limit: float) -> None:
    count = job.count
    shifts = covariance_of(job.process.model).shifts if job.process.model.footprint else 0
    at_worst = seconds_per_system(count) + _SECONDS_PER_SHIFT * shifts * count**2
    if job.size * (_SECONDS_PER_NEIGHBOUR * count + at_worst) <= limit:
        return

    missing = _share(job.values, np.isnan)
    wanted = missing if job.fills_gaps else 1.0
    if job.mask is not None:
        wanted = _share(job.mask, np.asarray)
        missing += wanted
    targets = job.size * wanted
    systems = targets * _share_with_own_system(job, missing)
    seconds = _SECONDS_PER_NEIGHBOUR * count * targets + systems * seconds_per_system(count)
    what = f"Kriging some {targets:,.0f} targets from {count} neighbours each"
    if seconds > limit:
        _refuse(job, what, seconds, "Use fewer neighbours or fewer targets.")

    lags = systems * count  # between targets and their neighbours
    if job.data.stations is not None:  # whose lags to each other do not repeat as a grid's do
        lags += count * min(systems * count / 2, math.prod(job.data.shape))
    seconds += _SECONDS_PER_SHIFT * shifts * lags
    if seconds > limit and _is_off_lattice(job):
        remedy = (
            f"The lags are off the footprint's lattice, so each is averaged over {shifts:,} "
            "shifts. Use fewer neighbours, targets on that lattice, or a model without a footprint."
        )
        _refuse(job, what, seconds, remedy)


def _check_members_time(job: Job, limit: float) -> None:
    steps = job.fields * work_of(job.targets, job.process.model)
    seconds = steps / _STEPS_PER_SECOND
    if seconds > limit:
        _refuse(job, f"Drawing {job.fields:,} members", seconds, "Use fewer members.")


def _refuse(job: Job, what: str, seconds: float, remedy: str) -> None:
    anyway = "chunk the data or targets, and compute the lazy result"
    if job.is_ensemble:
        anyway += f"; or give simulate max_work={2 * seconds * _STEPS_PER_SECOND:.0e}"
    raise ValueError(
        f"{what} would take one core about {seconds / 3600:,.0f} hours. {remedy} "
        f"To go ahead anyway, {anyway}."
    )


def _share(values: Any, test: Any) -> float:
    """Return the share of an array's entries that pass a test; of a large one, from a sample."""
    if values.size > _SAMPLED_VALUES:
        sample = np.random.default_rng(0).integers(values.size, size=_SAMPLED_VALUES)
        values = values[np.unravel_index(sample, values.shape)]
    return float(test(values.astype(float)).mean())


def _share_with_own_system(job: Job, missing: float) -> float:
    """Return roughly the share of the targets whose pattern of neighbours is a new one."""
    if job.process.has_atoms:
        return 1.0
    beside_gaps = job.count * missing
    # A batch has a pattern for each way in which the edges of two axes cut a neighbourhood.
    at_edges = job.count ** (2 / 3) * job.count / _NEIGHBOURS_PER_BATCH
    is_scattered = job.data.stations is not None or job.targets.stations is not None
    at_new_places = 1 / job.targets.shape[TIME] if is_scattered else 0.0
    return float(min(beside_gaps + at_edges + at_new_places, 1.0))


def _is_off_lattice(job: Job) -> bool:
    """Tell from a sample of lags whether the footprint's covariance has no table for them."""
    model = job.process.model
    data, targets = align.as_points(job.data.in_order(), job.targets, model)
    random = np.random.default_rng(0)
    ends = random.choice(targets.places[~np.isnan(targets.places[:, 0])], _SAMPLED_TARGETS)
    times = random.choice(targets.times[~np.isnan(targets.times)], _SAMPLED_TARGETS)

    places = data.places[~np.isnan(data.places[:, 0])]
    rank = min(math.isqrt(job.count) + 1, len(places))  # the others are in other frames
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
