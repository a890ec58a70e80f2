"""Estimates the cost of a field of jumps before it starts, and refuses what is out of hand."""

import functools
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates.domain.domain import (
    Domain,
    GlobeDomain,
    MeshDomain,
    PlaneDomain,
    PointsDomain,
)
from xmstou.model import RandomField, structure_of
from xmstou.simulation import budget
from xmstou.simulation.jumps import cells
from xmstou.simulation.jumps.tables import RATE, TIME

_STEPS_PER_DRAW, _STEPS_PER_BALL = 12, 4  # a step is the painting of one run
_STEPS_PER_RUN = {PlaneDomain: 1, GlobeDomain: 6, MeshDomain: 15, PointsDomain: 15}
_FARTHEST = 1e12  # in units of a typical jump's reach; floats have 16 digits
_AGES = (np.arange(4) + 0.5) / 4


class Work(NamedTuple):
    """The expected cost of one field."""

    jumps: float
    steps: float


class Extent(NamedTuple):
    """A grid's size and count of points along axes of scaled space; the first is that of runs."""

    lengths: Floats
    counts: Floats


def estimate(model: RandomField, domain: Domain, lifetime: float) -> Work:
    """Return the work for the box around the grid, which is an upper bound for sparse grids."""
    times = domain.strips[0].values
    extent = (*map(tuple, _extent(model, domain)), float(np.ptp(times)), len(times))
    return _estimate(model, lifetime, _STEPS_PER_RUN[type(domain)], *extent)


@functools.lru_cache(maxsize=64)
def _estimate(
    model: RandomField,
    lifetime: float,
    per_run: int,
    sides: tuple[float, ...],
    points: tuple[float, ...],
    span: float,
    frames: int,
) -> Work:
    rates, intensities = _rate_classes(model)
    lengths, counts = np.array(sides), np.array(points)
    lives = lifetime / rates
    with np.errstate(over="ignore", invalid="ignore"):
        ages = np.outer(lives, np.append(_AGES, 1.0))[..., None]
        widths = 2 * np.minimum(model.ambit.radius(ages), 1e70)
        swept = lengths + widths
        if model.advection:
            swept = (
                swept
                + np.abs(structure_of(model).velocity / structure_of(model).metric.scales).max()
                * ages
            )
        volumes = intensities[:, None] * swept.prod(axis=-1)
        jumps = volumes[:, -1] @ np.minimum(span + lives, frames * lives)
        # Jumps are drawn a cell at a time, and a cell of sparse jumps dwarfs their reach.
        sizes = cells.cell_sizes(model, lives, intensities / 2)
        spans = np.minimum(span + lives + sizes[:, 0], frames * (lives + sizes[:, 0]))
        drawn = intensities * (swept[:, -1] + sizes[:, 1:]).prod(axis=-1) @ spans
        per_ball = _steps_per_ball(per_run, widths, swept, lengths, counts)
        per_frame = (volumes * per_ball)[:, :-1].mean(axis=1) @ lives
    return Work(float(jumps), float(frames * per_frame + _STEPS_PER_DRAW * drawn))


@functools.lru_cache(maxsize=16)
def _rate_classes(model: RandomField) -> tuple[Floats, Floats]:
    """A rate for each octave, and the jumps there per unit of scaled space-time volume."""
    nodes, shares = structure_of(model).kernel.shares
    kept = shares > 1e-12
    octaves = np.unique(np.floor(np.log2(nodes.rates[kept])), return_inverse=True)[1]
    rates = np.bincount(octaves, (shares * nodes.rates)[kept]) / np.bincount(octaves, shares[kept])
    masses = np.bincount(octaves, np.exp(nodes.log_weights[kept]))
    return rates, masses * model.approximation.intensity * structure_of(model).metric.scales.prod()


def _extent(model: RandomField, domain: Domain) -> Extent:
    lengths, counts = domain.extent(model)
    return Extent(
        np.array(lengths) / structure_of(model).metric.scales, np.array(counts, dtype=float)
    )


def of_given(jumps: Floats, model: RandomField, domain: Domain, lifetime: float) -> Work:
    """Return the work of painting these jumps, each taken at its size half-way through the grid."""
    times, (lengths, counts) = np.sort(domain.strips[0].values), _extent(model, domain)
    births = jumps[:, TIME]
    first, stop = np.searchsorted(times, [births, births + lifetime / jumps[:, RATE]])
    ages = np.maximum(times[np.minimum((first + stop) // 2, len(times) - 1)] - births, 0.0)
    widths = 2 * np.minimum(model.ambit.radius(ages), 1e70)[:, None]
    balls = (stop - first) @ _steps_per_ball(
        _STEPS_PER_RUN[type(domain)], widths, lengths + widths, lengths, counts
    )
    return Work(len(jumps), float(balls + len(jumps)))


def _steps_per_ball(
    per_run: int, widths: Floats, swept: Floats, lengths: Floats, counts: Floats
) -> Floats:
    """A ball paints one run in each row that it crosses, and none if it covers the whole grid."""
    swept = np.maximum(swept, 1e-300)
    rows = (counts * widths / swept)[..., 1:].prod(axis=-1)
    partly = 1 - (np.maximum(widths - lengths, 0) / swept).prod(axis=-1)
    return np.asarray(_STEPS_PER_BALL + per_run * rows * partly)


def check(
    model: RandomField,
    domain: Domain,
    lifetime: float,
    fields: int,
    max_work: float | None,
    given: Floats | None = None,
) -> Work:
    """Return the work for one field, of drawn or else `given` jumps, or refuse the request."""
    if given is None:
        _check_precision(model, domain)
        work = estimate(model, domain, lifetime)
    else:
        work = of_given(given, model, domain, lifetime)

    def cause() -> str:
        remedy = (
            _likely_cause(model, domain)
            if given is None
            else "Paint fewer jumps, or a smaller grid."
        )
        return f"It has {work.jumps:.1e} jumps. {remedy}"

    budget.check(domain, work.steps, fields, max_work, cause)
    return work


def _typical_scales(model: RandomField) -> tuple[float, float]:
    """The decay time of a typical jump, and its radius by then in scaled space."""
    duration = 1 / structure_of(model).kernel.rate.typical
    return duration, max(
        float(model.ambit.radius(np.array([duration, 10 * duration])).mean()), 1e-300
    )


def _likely_cause(model: RandomField, domain: Domain) -> str:
    duration, radius = _typical_scales(model)
    lengths, counts = _extent(model, domain)
    times = domain.strips[0].values
    if (ratio := (lengths / np.maximum(counts - 1, 1)).max() / radius) > 3:
        return (
            f"A grid step is {ratio:.3g} times as wide as a typical jump reaches, so the units "
            "likely differ, say metres on the grid and kilometres in the model: set the model's "
            "space_unit and the coordinates' units."
        )
    if (ratio := np.ptp(times) / max(len(times) - 1, 1) / duration) > 30:
        return (
            f"A time step is {ratio:.3g} times as long as a typical jump lasts, so the units "
            "likely differ: check the model's time_unit."
        )
    return (
        "Very many jumps overlap at each point. Check the units of the intensity; lower it or "
        "relax the basis's accuracy; or raise tol."
    )


def _check_precision(model: RandomField, domain: Domain) -> None:
    duration, radius = _typical_scales(model)
    reaches = [duration, *(radius * structure_of(model).metric.scales)]
    farthest = [np.abs(domain.strips[0].values).max(), *domain.farthest(model)]
    for strip, far, reach in zip(domain.strips, farthest, reaches, strict=False):
        if far > _FARTHEST * reach:
            raise ValueError(
                f"The {strip.role} coordinates reach {far:.3g}, and the model's scale is only "
                f"{reach:.3g}: floats cannot resolve that. Check the units, or shift the origin."
            )
