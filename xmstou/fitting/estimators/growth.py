"""The steps by which a model grows, and the first guesses from which each step is fitted.

A step adds noise, a footprint or a cone, or it gives one cone Gamma rates, an ellipse or a drift.
The guesses are round. Each need only lie near the right local minimum.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import TIME
from xmstou.fitting.estimators import starts
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.options import Options
from xmstou.memory.evidence import LONG, SHORT, WANDERS, Evidence
from xmstou.model.components import (
    Components,
    GammaCone,
    ModelAxes,
    Nugget,
    SiteNoise,
    cones_of,
    leader_of,
    noise_of,
)
from xmstou.model.components.gamma_cone import FIXED_RATE, LONG_MEMORY

_SCALES_TRIED = 4  # of a new cone in time and in space, from a step to the data's extent


class Step(NamedTuple):
    """What a model gains, and the index of the cone that gains it; None for the whole model."""

    feature: str
    cone: int | None = None


class Scope(NamedTuple):
    """The least and the most that a model may have.

    Attributes
    ----------
    plainest, fullest : GammaCone
        Cones with the features that each cone must have, and with all that one may have.
    options : Options
        Those of the fullest model.
    long_memory : tuple of float or None
        The range in which one cone's memory index must lie, if the data have long memory.
    """

    plainest: GammaCone
    fullest: GammaCone
    options: Options
    long_memory: tuple[float, float] | None

    @classmethod
    def between(
        cls, first: Components, last: Components, options: Options, spectrum: Evidence | None
    ) -> Self:
        """Return the scope between two models of one cone, within the evidence on memory.

        Unless the `options` say which rates the cones have, a model's memory then agrees with the
        fit's verdict. The memory index of the Hurst exponent `H` is `1 / (3 - 2 H)`.
        """
        plainest = leader_of(first)
        least, most = plainest.memory_range
        long_memory = None
        if options.leaves_rates_open:
            plainest = plainest.replace(memory=0.0, memory_range=FIXED_RATE)
        if options.leaves_rates_open and spectrum is not None:
            hurst = spectrum.judge(level=0.95)
            ends = np.minimum([hurst.lower.item(), hurst.upper.item()], 1)  # as in any model
            lower, upper = np.minimum(1 / (3 - 2 * ends), most).tolist()
            most = LONG_MEMORY if hurst.verdict.item() == SHORT else max(upper, LONG_MEMORY)
            if hurst.verdict.item() in (LONG, WANDERS):
                long_memory = lower, upper
        fullest = leader_of(last).replace(memory_range=(least, most))
        return cls(plainest, fullest, options, long_memory)


def steps_from(
    model: Components, scope: Scope, moments: EmpiricalMoments
) -> dict[Step, list[Components]]:
    """Return first guesses for each step that a model can still take."""
    widest = scope.fullest
    guesses = {}
    present = {parameter.option for noise in noise_of(model) for parameter in noise.parameters}
    if scope.options.nugget and "nugget" not in present:
        guesses[Step("nugget")] = _with_nugget(model, moments)
    if scope.options.site_noise and "site_noise" not in present:
        variance = 0.1 * moments.semivariance.min()
        rates = (1 / _durations(moments)).tolist()
        guesses[Step("site_noise")] = [(*model, SiteNoise(variance, rate)) for rate in rates]
    if leader_of(model).axes.widths != widest.axes.widths:
        guesses[Step("footprint")] = with_footprint(
            model, widest.axes, scope.options.nugget, moments
        )
    if len(cones_of(model)) < scope.options.components:
        guesses[Step("components")] = list(with_new_cone(model, scope.plainest, moments))

    for index, cone in enumerate(cones_of(model)):
        variants = {}
        if cone.memory_range == FIXED_RATE != widest.memory_range:
            variants["gamma"] = [cone.replace(memory_range=widest.memory_range, memory=0.15)]
        if cone.axes.speeds != widest.axes.speeds:
            variants["anisotropy"] = _stretched(cone, widest.axes)
        if cone.axes.drifts != widest.axes.drifts:
            variants["advection"] = _in_motion(cone, widest.axes)
        for feature, cones in variants.items():
            guesses[Step(feature, index)] = [_with_cone(model, index, each) for each in cones]
    return guesses


def with_long_memory(model: Components, scope: Scope) -> list[Components]:
    """Return the model with each cone in turn given long memory; none unless the data have it."""
    if scope.long_memory is None:
        return []
    least, _ = scope.long_memory
    return [
        # The rate is doubled, since the slow jumps would else lengthen the cone's scales.
        _with_cone(
            model,
            index,
            cone.replace(memory=least, memory_range=scope.long_memory, rate=2 * cone.rate),
        )
        for index, cone in enumerate(cones_of(model))
    ]


def _with_cone(model: Components, index: int, cone: GammaCone) -> Components:
    return *model[:index], cone, *model[index + 1 :]


def _with_nugget(model: Components, moments: EmpiricalMoments) -> list[Components]:
    smallest = moments.semivariance.min()  # all noise together cannot exceed this
    nuggets = [Nugget(share * smallest) for share in (1e-5, 1e-3, 0.03, 0.3)]
    return [(*cones_of(model), nugget, *noise_of(model)) for nugget in nuggets]


def with_footprint(
    model: Components, widest: ModelAxes, nugget: bool, moments: EmpiricalMoments
) -> list[Components]:
    """Return the model under footprints of several widths. It may have a `nugget`."""
    unsmoothed = [model]
    if "footprint_length" in widest.widths:
        _, spacing, *_ = moments.step_lengths.tolist()
        choices = [0.3 * spacing, spacing, 3 * spacing]
        # Even a little noise decides how far a smooth map can be trusted, so it is guessed anew.
        if nugget:
            known = [noise for noise in noise_of(model) if not noise.parameters]
            unsmoothed = _with_nugget((*cones_of(model), *known), moments)
    else:
        choices = [0.25, starts.NARROW_FOOTPRINT, 1.5]  # steps, from hardly any to several
    guesses = []
    for widths in itertools.product(choices, repeat=len(widest.widths)):
        by_name = dict(zip(widest.widths, widths, strict=True))
        cones = [
            cone.replace(axes=cone.axes._replace(widths=widest.widths), **by_name)
            for cone in cones_of(model)
        ]
        guesses += [(*cones, *noise_of(each)) for each in unsmoothed]
    return guesses


def _stretched(cone: GammaCone, widest: ModelAxes) -> list[GammaCone]:
    """Return the cone drawn out along each axis, and along each diagonal if it may turn."""
    cone = cone.replace(axes=cone.axes._replace(speeds=widest.speeds))
    stretched = []
    for name in widest.distinct_speeds:
        factors = [1.3 if each == name else 1 / 1.3 if each else 1.0 for each in widest.speeds]
        stretched.append(cone.replace(speeds=tuple(np.multiply(factors, cone.speeds).tolist())))
    angles = (-45.0, 45.0) if widest.has_angle else ()
    return [*stretched, *(stretched[0].replace(angle=angle) for angle in angles)]


def _in_motion(cone: GammaCone, widest: ModelAxes) -> list[GammaCone]:
    """Return the cone drifting along each axis and diagonal, slower and faster than it grows."""
    cone = cone.replace(axes=cone.axes._replace(drifts=widest.drifts))
    directions = itertools.product(*((-1, 0, 1) if name else (0,) for name in widest.drifts))
    return [
        cone.replace(velocity=tuple((factor * np.multiply(direction, cone.speeds)).tolist()))
        for direction in filter(any, directions)
        for factor in (0.3, 1.2)
    ]


def _durations(moments: EmpiricalMoments) -> Floats:
    return np.geomspace(moments.step_lengths[TIME], moments.spans[TIME] / 8, _SCALES_TRIED)


def with_new_cone(
    model: Components, plainest: GammaCone, moments: EmpiricalMoments
) -> Iterator[Components]:
    """Yield the model with one more cone, at scales that cover the data's lags."""
    leader = leader_of(model)
    valid_along = leader.axes.valid_along
    durations = [1 / leader.rate] if valid_along == "space" else _durations(moments).tolist()
    widenings = [1.0]
    if valid_along != "time":
        axis = 1 + int(np.flatnonzero(moments.step_lengths[1:])[0])  # the data's first of space
        reaches = np.geomspace(moments.step_lengths[axis], moments.spans[axis], _SCALES_TRIED)
        widenings = (reaches / leader.scales[axis]).tolist()

    # Each cone serves one range of scales, so Gamma rates start with a short memory (k = 4).
    memory = 0.0 if plainest.memory_range == FIXED_RATE else 0.2
    alike = leader.replace(memory=memory, memory_range=plainest.memory_range, mean=0.0)
    plain = alike.replace(
        axes=plainest.axes._replace(widths=leader.axes.widths), velocity=(0.0, 0.0, 0.0)
    )
    if plain.axes.speeds != leader.axes.speeds:
        plain = plain.replace(angle=0.0, speeds=plainest.speeds)
        plain = plain.widened(leader.scales[axis] / plain.scales[axis])

    total = sum(cone.sill for cone in cones_of(model))
    for cone in dict.fromkeys([plain, alike]):
        for duration, widening in itertools.product(durations, widenings):
            factor = 1.0 if valid_along == "time" else widening / (duration * leader.rate)
            new = cone.widened(factor).replace(rate=1 / duration)
            for share in (0.02, 0.2):
                others = [each.replace(sill=each.sill * (1 - share)) for each in cones_of(model)]
                yield *others, new.replace(sill=share * total), *noise_of(model)
