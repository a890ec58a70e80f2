"""Estimates the cost of a field of jumps before it starts, and finds out why it is too high.

A step of work is the painting of one run on a Cartesian grid.
"""

import functools
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates.domain.domain import Domain
from xmstou.simulation import budget
from xmstou.simulation.jumps import cells, painters
from xmstou.simulation.jumps.tables import RATE, TIME
from xmstou.simulation.source import Source

_STEPS_PER_DRAW = 12  # roughly, for a jump's random numbers and its two quantiles
_STEPS_PER_BALL = 4  # roughly, for its decay and its radius in one frame
_AGES = (np.arange(4) + 0.5) / 4  # the midpoint rule over a jump's life
_WIDEST = 1e70  # a cap on radii, whose fourth power is still a float
_NEGLIGIBLE_SHARE = 1e-12  # of the variance; such rates are far below those that are lumped
_FARTHEST = 1e12  # in units of a typical jump's reach; floats have 16 digits

# With coarser steps than these, neighbours are all but independent, which is seldom meant.
_SUSPECT_REACHES_PER_STEP = 3
_SUSPECT_LIVES_PER_STEP = 30


class Estimate(NamedTuple):
    """The expected number of jumps in one field, and the steps of work that they take."""

    jumps: float
    steps: float


class _Box(NamedTuple):
    """All that the cost depends on in a domain, in a form that can key a cache."""

    lengths: tuple[float, ...]  # in scaled space; runs go along the first axis
    counts: tuple[int, ...]
    duration: float
    frames: int
    steps_per_run: int

    @classmethod
    def around(cls, domain: Domain, source: Source) -> "_Box":
        extent = domain.extent()
        return cls(
            lengths=tuple(np.array(extent.lengths) / source.metric.scales),
            counts=tuple(extent.counts),
            duration=float(np.ptp(domain.times)),
            frames=len(domain.times),
            steps_per_run=painters.of_domain(domain, source.metric).steps_per_run,
        )


def of_drawn(source: Source, domain: Domain, lifetime: float) -> budget.Work:
    """Return the work of drawing and painting one field, if floats can resolve its scales."""
    _check_precision(source, domain)
    jumps, steps = estimate(source, domain, lifetime)
    return budget.Work(steps, lambda: f"It has {jumps:.1e} jumps. {_likely_cause(source, domain)}")


def of_given(jumps: Floats, source: Source, domain: Domain, lifetime: float) -> budget.Work:
    """Return the work of painting these jumps, each taken at its size in its middle frame."""
    box = _Box.around(domain, source)
    times = np.sort(domain.times)
    births = jumps[:, TIME]
    first_frames = np.searchsorted(times, births)
    stop_frames = np.searchsorted(times, births + lifetime / jumps[:, RATE])
    middle_frames = np.minimum((first_frames + stop_frames) // 2, len(times) - 1)
    widths = _widths(source, np.maximum(times[middle_frames] - births, 0.0))[:, None]
    per_ball = _steps_per_ball(box, widths, swept=np.array(box.lengths) + widths)
    steps = float((stop_frames - first_frames) @ per_ball + len(jumps))
    cause = f"It has {len(jumps):.1e} jumps. Paint fewer jumps, or a smaller grid."
    return budget.Work(steps, lambda: cause)


def estimate(source: Source, domain: Domain, lifetime: float) -> Estimate:
    """Return the cost for the box around the grid, which is an upper bound for sparse grids."""
    return _estimate(source, _Box.around(domain, source), lifetime)


@functools.lru_cache(maxsize=64)
@np.errstate(over="ignore", invalid="ignore")  # an infinite estimate is refused like any other
def _estimate(source: Source, box: _Box, lifetime: float) -> Estimate:
    rates, intensities = _octaves(source)
    lives = lifetime / rates

    # Arrays lie on (octave, age, axis). The ages are those of `_AGES`, and last the end of life.
    ages = np.outer(lives, np.append(_AGES, 1.0))[..., None]
    widths = _widths(source, ages)
    # A ball touches the box if it was born in the box, widened by the ball and by its drift.
    fastest_drift = np.abs(source.structure.velocity / source.metric.scales).max()
    swept = np.array(box.lengths) + widths
    if fastest_drift:
        swept = swept + fastest_drift * ages
    births_per_time = intensities[:, None] * swept.prod(axis=-1)

    def birth_window(durations: Floats) -> Floats:
        """The time in which something that lasts so long must start, to be seen in a frame."""
        return np.minimum(box.duration + durations, box.frames * durations)

    jumps = births_per_time[:, -1] @ birth_window(lives)

    # Jumps are drawn a cell at a time, and a cell of sparse jumps dwarfs their reach.
    cell_sizes = cells.cell_sizes(source, lives, intensities / 2)  # two bands make an octave
    cell_durations, cell_widths = cell_sizes.T
    drawn_volumes = (swept[:, -1] + cell_widths[:, None]).prod(axis=-1)
    drawn = (intensities * drawn_volumes) @ birth_window(lives + cell_durations)

    painting = births_per_time * _steps_per_ball(box, widths, swept)
    per_frame = painting[:, :-1].mean(axis=1) @ lives
    return Estimate(float(jumps), float(box.frames * per_frame + _STEPS_PER_DRAW * drawn))


@functools.lru_cache(maxsize=16)
def _octaves(source: Source) -> tuple[Floats, Floats]:
    """Return a rate for each octave, and the jumps there per unit of scaled space-time volume."""
    nodes, all_shares = source.kernel.shares
    kept = all_shares > _NEGLIGIBLE_SHARE
    rates = nodes.rates[kept]
    shares = all_shares[kept]
    _, octaves = np.unique(np.floor(np.log2(rates)), return_inverse=True)
    mean_rates = np.bincount(octaves, shares * rates) / np.bincount(octaves, shares)
    masses = np.bincount(octaves, np.exp(nodes.log_weights[kept]))
    return mean_rates, masses * source.approximation.intensity * source.metric.scales.prod()


def _widths(source: Source, ages: Floats) -> Floats:
    return 2 * np.minimum(source.ambit.radius(ages), _WIDEST)


def _steps_per_ball(box: _Box, widths: Floats, swept: Floats) -> Floats:
    """A ball paints one run in each row that it crosses, and none if it covers the whole grid."""
    swept = np.maximum(swept, 1e-300)  # a single point and a ball of no width
    rows = (np.array(box.counts) * widths / swept)[..., 1:].prod(axis=-1)
    chance_of_covering = (np.maximum(widths - np.array(box.lengths), 0) / swept).prod(axis=-1)
    return np.asarray(_STEPS_PER_BALL + box.steps_per_run * rows * (1 - chance_of_covering))


def _typical_scales(source: Source) -> tuple[float, float]:
    """Return the decay time of a typical jump, and about its radius in scaled space."""
    duration = 1 / source.kernel.rate.typical
    # An ambit may open late, so its radius towards the end of the jump's life counts too.
    radii = source.ambit.radius(np.array([duration, 10 * duration]))
    return duration, max(float(radii.mean()), 1e-300)


def _likely_cause(source: Source, domain: Domain) -> str:
    duration, radius = _typical_scales(source)
    box = _Box.around(domain, source)
    steps = np.array(box.lengths) / np.maximum(np.array(box.counts) - 1, 1)
    reaches_per_step = steps.max() / radius
    if reaches_per_step > _SUSPECT_REACHES_PER_STEP:
        return (
            f"A grid step is {reaches_per_step:.3g} times as wide as a typical jump reaches, so "
            "the units likely differ, say metres on the grid and kilometres in the model: set the "
            "model's space_unit and the coordinates' units."
        )
    lives_per_step = box.duration / max(box.frames - 1, 1) / duration
    if lives_per_step > _SUSPECT_LIVES_PER_STEP:
        return (
            f"A time step is {lives_per_step:.3g} times as long as a typical jump lasts, so the "
            "units likely differ: check the model's time_unit."
        )
    return (
        "Very many jumps overlap at each point. Check the units of the intensity; lower it or "
        "relax the basis's accuracy; or raise tol."
    )


def _check_precision(source: Source, domain: Domain) -> None:
    duration, radius = _typical_scales(source)
    scales = [duration, *(radius * source.metric.scales)]
    farthest = [np.abs(domain.times).max(), *domain.farthest()]
    for strip, distance, scale in zip(domain.strips, farthest, scales, strict=False):
        if distance > _FARTHEST * scale:
            raise ValueError(
                f"The {strip.role} coordinates reach {distance:.3g}, and the model's scale is only "
                f"{scale:.3g}: floats cannot resolve that. Check the units, or shift the origin."
            )
