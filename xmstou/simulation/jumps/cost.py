"""Counts the work of a field of jumps before it starts, and finds out why the count is too high.

The unit is the step of `_work`: the painting of one run on a Cartesian grid. The counts are those
for the box around the points, and so are upper bounds where points are sparse.
"""

import functools
from typing import NamedTuple

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Floats
from xmstou.coordinates.domain.domain import Domain
from xmstou.model.components import AmbitField
from xmstou.simulation.jumps import cells, painters
from xmstou.simulation.jumps.tables import RATE, TIME

_STEPS_PER_DRAW = 12  # roughly, for a jump's random numbers and its two quantiles
_STEPS_PER_BALL = 4  # roughly, for its decay and its radius in one frame


class _DomainSize(NamedTuple):
    """All that the work depends on in a domain, in a form that can be the key of a cache."""

    lengths: tuple[float, ...]  # in scaled space; runs go along the first axis
    counts: tuple[int, ...]
    duration: float
    frames: int
    steps_per_run: int

    @classmethod
    def around(cls, domain: Domain, source: AmbitField) -> "_DomainSize":
        lengths, counts = domain.extent()
        return cls(
            lengths=tuple(np.array(lengths) / source.metric.scales),
            counts=tuple(counts),
            duration=float(np.ptp(domain.times)),
            frames=len(domain.times),
            steps_per_run=painters.of_domain(domain, source.metric).steps_per_run,
        )


def of_given(jumps: Floats, source: AmbitField, domain: Domain, lifetime: float) -> float:
    """Return the steps to paint these jumps. Each is taken at its size in its middle frame."""
    box = _DomainSize.around(domain, source)
    times = np.sort(domain.times)
    births = jumps[:, TIME]
    first_frames = np.searchsorted(times, births)
    stop_frames = np.searchsorted(times, births + lifetime / jumps[:, RATE])
    middle_frames = np.minimum((first_frames + stop_frames) // 2, len(times) - 1)
    widths = _widths(source, np.maximum(times[middle_frames] - births, 0.0))[:, None]
    per_ball = _steps_per_ball(box, widths, swept=np.array(box.lengths) + widths)
    return float((stop_frames - first_frames) @ per_ball + len(jumps))


@np.errstate(over="ignore", invalid="ignore")
def expected_jumps(source: AmbitField, domain: Domain, lifetime: float) -> float:
    """Return the expected number of jumps that reach the domain."""
    box = _DomainSize.around(domain, source)
    rates, intensities = _octaves(source)
    lives = lifetime / rates
    births_per_time = intensities * _swept(source, box, lives[:, None]).prod(axis=-1)
    return float(births_per_time @ _birth_window(box, lives))


def estimate(source: AmbitField, domain: Domain, lifetime: float) -> float:
    """Return the steps to draw and paint one field. Refuse scales that floats cannot resolve."""
    _check_precision(source, domain)
    return _estimate(source, _DomainSize.around(domain, source), lifetime)


@functools.lru_cache(maxsize=64)
@np.errstate(over="ignore", invalid="ignore")  # an infinite estimate is refused like any other
def _estimate(source: AmbitField, box: _DomainSize, lifetime: float) -> float:
    rates, intensities = _octaves(source)
    lives = lifetime / rates

    # Arrays lie on (octave, age, axis). The midpoint rule samples a jump's life at the first four
    # ages, and the last is the end of life.
    ages = np.outer(lives, [1 / 8, 3 / 8, 5 / 8, 7 / 8, 1])[..., None]
    swept = _swept(source, box, ages)
    births_per_time = intensities[:, None] * swept.prod(axis=-1)

    # Jumps are drawn a whole cell at a time. Where they are sparse, most of those miss the box.
    cell_sizes = cells.cell_sizes(source, lives, intensities / 2)  # two bands make an octave
    cell_durations, cell_widths = cell_sizes.T
    drawn_volumes = (swept[:, -1] + cell_widths[:, None]).prod(axis=-1)
    drawn = (intensities * drawn_volumes) @ _birth_window(box, lives + cell_durations)

    painting = births_per_time * _steps_per_ball(box, _widths(source, ages), swept)
    per_frame = painting[:, :-1].mean(axis=1) @ lives
    return float(box.frames * per_frame + _STEPS_PER_DRAW * drawn)


def _swept(source: AmbitField, box: _DomainSize, ages: Floats) -> Floats:
    """Return the sides of the region in which a jump must be born, to touch the box at an age.

    That region is the box itself, widened by the jump's ball and by its drift.
    """
    swept = np.array(box.lengths) + _widths(source, ages)
    fastest_drift = np.abs(source.velocity / source.metric.scales).max()
    return np.asarray(swept + fastest_drift * ages) if fastest_drift else swept


def _birth_window(box: _DomainSize, durations: Floats) -> Floats:
    """Return the total time in which a jump that lasts so long can be born, and see a frame."""
    return np.minimum(box.duration + durations, box.frames * durations)


@functools.lru_cache(maxsize=16)
def _octaves(source: AmbitField) -> tuple[Floats, Floats]:
    """Return the mean rate in each octave of rates, and its jumps per unit of scaled volume."""
    nodes, all_shares = source.kernel.shares
    kept = all_shares > 1e-12  # the other rates lie far below those that are lumped
    rates = nodes.rates[kept]
    shares = all_shares[kept]
    _, octaves = np.unique(np.floor(np.log2(rates)), return_inverse=True)
    mean_rates = np.bincount(octaves, shares * rates) / np.bincount(octaves, shares)
    masses = np.bincount(octaves, np.exp(nodes.log_weights[kept]))
    return mean_rates, masses * source.approximation.intensity * source.unit_volume


def _widths(source: AmbitField, ages: Floats) -> Floats:
    # The cap keeps the fourth power of a width finite.
    return 2 * np.minimum(source.kernel.ambit.radius(ages), 1e70)


def _steps_per_ball(box: _DomainSize, widths: Floats, swept: Floats) -> Floats:
    """Return the mean steps to paint a ball of each width.

    A ball paints one run in each row that it crosses, and none if it covers the whole grid.
    """
    swept = np.maximum(swept, TINY)  # zero for a single point and a ball of no width
    rows = (np.array(box.counts) * widths / swept)[..., 1:].prod(axis=-1)
    chance_of_covering = (np.maximum(widths - np.array(box.lengths), 0) / swept).prod(axis=-1)
    return np.asarray(_STEPS_PER_BALL + box.steps_per_run * rows * (1 - chance_of_covering))


def _typical_scales(source: AmbitField) -> tuple[float, float]:
    """Return the decay time of a typical jump, and about its radius in scaled space."""
    duration = 1 / source.kernel.rate.typical
    # An ambit set may stay empty at first, so its radius late in the jump's life counts too.
    radii = source.kernel.ambit.radius(np.array([duration, 10 * duration]))
    return duration, max(float(radii.mean()), TINY)


def likely_cause(source: AmbitField, domain: Domain) -> str:
    """Return the most likely reason for too much work, with its remedy.

    If a grid's steps are far longer than a jump's scales, neighbouring values are almost
    independent. That is seldom intended, so a wrong unit is suspected.
    """
    duration, radius = _typical_scales(source)
    box = _DomainSize.around(domain, source)
    steps = np.array(box.lengths) / np.maximum(np.array(box.counts) - 1, 1)
    reaches_per_step = steps.max() / radius
    if reaches_per_step > 3:
        return (
            f"A grid step is {reaches_per_step:.3g} times as wide as a typical jump reaches, so "
            "the units likely differ, say metres on the grid and kilometres in the model: set the "
            "model's space_unit and the coordinates' units."
        )
    lives_per_step = box.duration / max(box.frames - 1, 1) / duration
    if lives_per_step > 30:
        return (
            f"A time step is {lives_per_step:.3g} times as long as a typical jump lasts, so the "
            "units likely differ: check the model's time_unit."
        )
    return (
        "Very many jumps overlap at each point. Check the units of the intensity; lower it or "
        "relax the basis's accuracy; or raise tol."
    )


def _check_precision(source: AmbitField, domain: Domain) -> None:
    duration, radius = _typical_scales(source)
    scales = [duration, *(radius * source.metric.scales)]
    farthest = [np.abs(domain.times).max(), *domain.farthest()]
    for strip, distance, scale in zip(domain.strips, farthest, scales, strict=False):
        if distance > 1e12 * scale:  # floats have 16 digits
            raise ValueError(
                f"The {strip.role} coordinates reach {distance:.3g}, and the model's scale is only "
                f"{scale:.3g}: floats cannot resolve that. Check the units, or shift the origin."
            )
