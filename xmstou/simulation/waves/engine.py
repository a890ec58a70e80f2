"""Evaluates Gaussian fields as the sum of their waves, in the cheapest way that a domain allows."""

import dataclasses
import functools
import math
import threading
from typing import NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates.domain.domain import Domain
from xmstou.model.ambits.power import SelfSimilarAmbit
from xmstou.model.components import AmbitField
from xmstou.simulation.waves import precision, spectrum, sums
from xmstou.simulation.waves.axes import EvenAxis
from xmstou.simulation.waves.spectrum import Waves

# Costs are rough nanoseconds of one core, as in `sums`. Each piece repeats some of the work, so a
# field is cut once to share it between threads, and further only if it is long or large.
_COST_WORTH_SHARING = 3e7
_COST_PER_PIECE = 1e9  # so that Ctrl-C and the progress bar answer within a second or so
_POINTS_PER_PIECE = 2**21  # bounds the memory of a piece's spectrum
_NANOSECONDS_PER_STEP = 3.0  # the unit of `max_work`


class _Plan(NamedTuple):
    """One of the ways in `sums`: its cost, and the axes that go through an FFT, if any."""

    cost: float
    axes: list[EvenAxis]
    by_place: bool = False

    @property
    def is_on_lattice(self) -> bool:
        return bool(self.axes) and not self.by_place


@dataclasses.dataclass(frozen=True, eq=False)
class WaveEngine:
    """The spectral method: `Y = mean + Σ a cos(ω t + κ·x + φ)`, over the waves of all `sources`.

    The waves depend on the sources and the key alone, so they define one field on all of
    space-time. The error of its values is at most `tol` standard deviations.

    References
    ----------
    Shinozuka and Jan (1972), "Digital simulation of random processes and its applications",
    Journal of Sound and Vibration 25(1), 111-128.
    """

    sources: tuple[AmbitField, ...]
    tol: float

    def __post_init__(self) -> None:
        for source in self.sources:
            ambit = source.kernel.ambit
            if not (isinstance(ambit, SelfSimilarAmbit) and ambit.growth == 1):
                raise ValueError(
                    f"Waves serve only the cone, not {ambit!r}. Leave waves= out of the "
                    "basis, and jumps will simulate it."
                )

    def evaluate(
        self, key: np.uint64, domain: Domain, out: Floats, cancelled: threading.Event
    ) -> None:
        """Set the contiguous `out` on the domain with its margins. Stop early once `cancelled`."""
        plan = self._plan(domain)
        waves = spectrum.draw(self.sources, key)
        if any(domain.reverses_axes_of(source) for source in self.sources):
            in_time, along_x, along_y = waves.frequencies
            waves = waves._replace(frequencies=np.array([in_time, along_y, along_x]))
        if plan.is_on_lattice:
            _sum_on_lattice(waves, plan.axes, domain.lines, out, cancelled)
        else:
            self._sum_at_places(waves, plan, domain, out.reshape(len(out), -1), cancelled)
        if mean := sum(source.mean for source in self.sources):
            out += mean

    def _sum_at_places(
        self, waves: Waves, plan: _Plan, domain: Domain, out: Floats, cancelled: threading.Event
    ) -> None:
        times = domain.times
        places = domain.positions(self.sources[0].metric)
        first_time = plan.axes[0].origin if plan.by_place else times[0]
        waves = waves.moved_to(np.append(first_time, places[:, 0]))
        offsets = places - places[:, :1]
        if plan.by_place:
            sums.by_place(waves, plan.axes[0], offsets, out, cancelled)
        else:
            sums.by_product(waves, times - first_time, offsets, self._precision, out, cancelled)

    def steps(self, domain: Domain) -> float:
        """Return about the work of one field."""
        cuts = self.cuts(domain)
        first_piece = domain.part([slices[0] for slices in cuts])
        cost = self._plan(first_piece).cost * math.prod(map(len, cuts))
        return cost / _NANOSECONDS_PER_STEP

    def why_costly(self, domain: Domain) -> str:
        """Return the likely cause of too much work, and a remedy."""
        return "Off an evenly spaced plane, each place costs a sum over all waves: use fewer waves."

    def cuts(self, domain: Domain, other_steps_per_point: float = 0.0) -> list[list[slice]]:
        """Return the slices along each strip that cut the domain into pieces of bounded cost."""
        extents = list(domain.shape)
        affordable = _COST_WORTH_SHARING
        while True:
            plan = self._plan(domain.part([slice(extent) for extent in extents]))
            points = math.prod(extents)
            cost = plan.cost + points * other_steps_per_point * _NANOSECONDS_PER_STEP
            is_costly = cost > affordable and cost > self._least_cost_to_cut(domain)
            axis = _axis_to_cut(domain, extents, plan)
            if axis is None or not (is_costly or points > _POINTS_PER_PIECE):
                return domain.slices(extents)
            extents[axis] = math.ceil(extents[axis] / 2)
            affordable = _COST_PER_PIECE

    def _least_cost_to_cut(self, domain: Domain) -> float:
        smallest_piece = domain.part([slice(2)] * len(domain.strips))
        # A piece gains little from a cut unless it costs four times as much as the smallest.
        return 4 * self._plan(smallest_piece).cost

    @property
    def _precision(self) -> precision.Precision:
        return precision.of_tolerance(self.tol)

    def _plan(self, domain: Domain) -> _Plan:
        """Return the cheapest of the ways that the domain's even axes allow."""
        count = sum(spectrum.counts(self.sources))
        shape = domain.padded_shape
        places = math.prod(shape[1:])
        axes = self._even_axes(domain)

        plans = [_Plan(sums.cost_by_product(count, shape[0], places), axes=[])]
        for axis in axes:
            if axis.row == 0:
                plans.append(_Plan(sums.cost_by_place(count, axis, places), [axis], True))
        if len(domain.lines) == len(shape):
            # A short axis may be cheaper to loop over than to transform, so try the longest first.
            for taken in range(1, len(axes) + 1):
                chosen = sorted(axes[:taken], key=lambda axis: axis.row)
                transforms = math.prod(shape) // math.prod(len(axis.indices) for axis in chosen)
                plans.append(_Plan(sums.cost_on_lattice(count, chosen, transforms), chosen))
        return min(plans, key=lambda plan: plan.cost)

    def _even_axes(self, domain: Domain) -> list[EvenAxis]:
        """Return the axes that are evenly spaced to within the tolerance, longest first."""
        largest_moves = _largest_moves(self.sources, self.tol)
        axes = []
        for row, line in enumerate(domain.lines):
            if axis := EvenAxis.through(row, line, largest_moves[row], self._precision):
                axes.append(axis)
        return sorted(axes, key=lambda axis: -len(axis.indices))


def _sum_on_lattice(
    waves: Waves, axes: list[EvenAxis], lines: list[Floats], out: Floats, cancelled: threading.Event
) -> None:
    """Take one transform over the even `axes` for each point of the other axes."""
    origin = np.array([line[0] for line in lines])
    offsets = [line - line[0] for line in lines]
    for axis in axes:
        origin[axis.row] = axis.origin
        offsets[axis.row] = np.zeros(1)
    points = np.reshape(np.meshgrid(*offsets, indexing="ij"), (len(lines), -1))

    transformed = [axis.row for axis in axes]
    looped = [row for row in range(len(lines)) if row not in transformed]
    by_point = out.transpose(looped + transformed)
    fields = (by_point[index] for index in np.ndindex(by_point.shape[: len(looped)]))
    sums.on_lattice(waves.moved_to(origin), axes, points, fields, cancelled)


def _axis_to_cut(domain: Domain, extents: list[int], plan: _Plan) -> int | None:
    """Return the longest strip that has room for a cut; of equally long ones, the first."""
    lengths = {
        axis: float(extent)
        for axis, extent in enumerate(extents)
        if extent >= max(2, 12 * domain.strips[axis].margin)  # so margins add at most a third
    }
    if 0 in lengths and not plan.is_on_lattice:
        # Work that is done once for each place would be repeated for each stretch of time.
        lengths[0] *= 2.0**-12  # so time is cut only when the other axes are used up
    return max(lengths, key=lengths.__getitem__, default=None)


@functools.lru_cache(maxsize=16)
def _largest_moves(sources: tuple[AmbitField, ...], tol: float) -> list[float]:
    """Return how far a point may be moved along time and each space axis, in the model's units.

    A field is rough: over a short scaled lag, the mean square of its change is twice the lag times
    the mean rate, in units of its variance. The roughest source sets the limit along each axis.
    """
    by_source = []
    for source in sources:
        nodes, shares = source.kernel.shares
        mean_rate = float(shares @ nodes.rates)
        change = tol / 10  # the share that may be spent on moving points onto a lattice
        lag = change**2 / (2 * mean_rate * max(source.kernel.multiples))
        scales = source.metric.scales / (1 + abs(source.metric.shear))
        drift = float(np.abs(source.velocity / scales).sum())
        by_source.append([lag / (1 + drift), *(lag * scales)])
    return list(np.min(by_source, axis=0).tolist())
