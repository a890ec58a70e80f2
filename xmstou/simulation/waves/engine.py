"""Evaluates a Gaussian field as the sum of its waves, in the cheapest way that a domain allows."""

import dataclasses
import functools
import math
import threading
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates.domain.domain import Domain
from xmstou.model import RandomField, structure_of
from xmstou.model.ambits.power import SelfSimilarAmbit
from xmstou.simulation.waves import precision, spectrum, sums
from xmstou.simulation.waves.rulers import Ruler

_POINTS_PER_PIECE = 2**21
_COST_PER_PIECE = 1e9  # nanoseconds
_COST_WORTH_SHARING = 3e7
_NANOSECONDS_PER_STEP = 3.0  # the unit of `max_work`


class _Plan(NamedTuple):
    """The axes that go through an FFT, and the cost. Without any, the sum is a matrix product."""

    cost: float
    rulers: list[Ruler]
    by_place: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class WaveEngine:
    """The spectral method: `Y = mean + Σ a cos(ω t + κ·x + φ)` over `count` waves.

    The waves depend on the model and the key alone, so they name one field on all of space-time.
    Its values are right to `tol` standard deviations.
    """

    model: RandomField
    seed: int
    count: int
    tol: float
    is_heavy = False

    def __post_init__(self) -> None:
        if not (isinstance(self.model.ambit, SelfSimilarAmbit) and self.model.ambit.growth == 1):
            raise ValueError(
                f"Waves serve only the cone, not {self.model.ambit!r}. Leave waves= out of the "
                "basis, and jumps will simulate it."
            )

    def evaluate(
        self, key: np.uint64, domain: Domain, out: Floats, cancelled: threading.Event | None
    ) -> None:
        """Set the contiguous `out` on the domain with its margins. Stop early once `cancelled`."""
        plan, stop = self._plan(domain), cancelled or threading.Event()
        waves, lines = spectrum.draw(self.model, self.count, key), domain.lines
        if plan.rulers and not plan.by_place:
            even = {ruler.axis: ruler.origin for ruler in plan.rulers}
            others = [axis for axis in range(len(lines)) if axis not in even]
            origin = np.array([even.get(axis, line[0]) for axis, line in enumerate(lines)])
            offsets = [np.zeros(1) if a in even else line - line[0] for a, line in enumerate(lines)]
            points = np.reshape(np.meshgrid(*offsets, indexing="ij"), (len(lines), -1))
            view = out.transpose(*others, *even)
            targets = (view[index] for index in np.ndindex(view.shape[: len(others)]))
            sums.on_lattice(waves.moved_to(origin), plan.rulers, points, targets, stop)
        else:
            times, places = domain.strips[0].values, domain.positions(self.model)
            origin = np.append(plan.rulers[0].origin if plan.rulers else times[0], places[:, 0])
            waves, places = waves.moved_to(origin), places - places[:, :1]
            flat = out.reshape(len(times), -1)
            if plan.rulers:
                sums.by_place(waves, plan.rulers[0], places, flat, stop)
            else:
                sums.by_product(waves, times - times[0], places, self._precision, flat, stop)
        if mean := self.model.basis.cumulant(1):
            out += mean * structure_of(self.model).volume(1)

    def steps(self, domain: Domain) -> float:
        """Return about the work of one field."""
        cuts = self.cuts(domain)
        first = self._plan(domain.part([slices[0] for slices in cuts]))
        return first.cost * math.prod(map(len, cuts)) / _NANOSECONDS_PER_STEP

    def cuts(self, domain: Domain, pieces: int = 1) -> list[list[slice]]:
        """Return slices along each strip. They ignore `pieces`, as cuts change the last bits."""
        extents, shared = list(domain.shape), False
        while True:
            plan = self._plan(domain.part([slice(extent) for extent in extents]))
            # Work that is done once for each place must not be repeated for each stretch of time.
            in_time = 1.0 if plan.rulers and not plan.by_place else 2.0**-12
            room = [
                (extent * (1.0 if axis else in_time), -axis)
                for axis, (extent, strip) in enumerate(zip(extents, domain.strips, strict=True))
                if extent >= max(2, 12 * strip.margin)
            ]
            divisible = plan.cost > 4 * self._plan(domain.part([slice(2)] * len(extents))).cost
            costly = divisible and plan.cost > (_COST_PER_PIECE if shared else _COST_WORTH_SHARING)
            if not room or not (costly or math.prod(extents) > _POINTS_PER_PIECE):
                break
            axis, shared = -max(room)[1], True
            extents[axis] = -(-extents[axis] // 2)
        return [
            [slice(start, start + extent) for start in range(0, size, extent)]
            for size, extent in zip(domain.shape, extents, strict=True)
        ]

    @property
    def _precision(self) -> precision.Precision:
        return precision.of_tolerance(self.tol)

    def _plan(self, domain: Domain) -> _Plan:
        frames, *space = shape = domain.padded_shape
        found = (
            Ruler.through(axis, line, allowance, self._precision)
            for axis, (line, allowance) in enumerate(
                zip(domain.lines, _allowances(self.model, self.tol), strict=False)
            )
        )
        rulers = sorted(filter(None, found), key=lambda ruler: -len(ruler.marks))
        plans = [_Plan(sums.cost_by_product(self.count, frames, math.prod(space)), [])]
        plans += [
            _Plan(sums.cost_by_place(self.count, ruler, math.prod(space)), [ruler], True)
            for ruler in rulers
            if ruler.axis == 0
        ]
        for count in range(1, len(rulers) + 1) if len(domain.lines) == len(shape) else ():
            even = sorted(rulers[:count], key=lambda ruler: ruler.axis)
            points = math.prod(shape) // math.prod(len(ruler.marks) for ruler in even)
            plans.append(_Plan(sums.cost_on_lattice(self.count, even, points), even))
        return min(plans, key=lambda plan: plan.cost)


@functools.lru_cache(maxsize=16)
def _allowances(model: RandomField, tol: float) -> list[float]:
    """How far a point may be moved along each axis, while its value changes by under `tol` / 10.

    The field is rough: over a short lag its variogram rises in proportion to the lag.
    """
    structure = structure_of(model)
    nodes, shares = structure.kernel.shares
    lag = (tol / 10) ** 2 / (2 * float(shares @ nodes.rates) * max(structure.kernel.multiples))
    scales = structure.metric.scales / (1 + abs(structure.metric.shear))
    return [lag / (1 + float(np.abs(structure.velocity / scales).sum())), *(lag * scales)]
