"""The free stationary field of each variable, which in a joint fit is a mixture of factors."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xmstou import simulation
from xmstou._types import Array, Floats
from xmstou.coordinates import Coordinates
from xmstou.coordinates.domain.placement import shared_filter_widths
from xmstou.patterns import blockwise
from xmstou.process import Process
from xmstou.simulation import Field, SimulationOptions, seeds
from xmstou.transforms.scaling import Scaling, TiledScaling


class Rests(NamedTuple):
    """One realisation, which can be drawn at any coordinates.

    If `centred`, the members' mean is exactly the model's. Any footprint has one filter for all
    the arrays that it is `filtered_as`.
    """

    processes: Sequence[Process]
    options: SimulationOptions
    centred: bool = False
    filtered_as: Sequence[Coordinates] = ()

    def at(
        self,
        coordinates: Coordinates,
        scalings: Sequence[Scaling | TiledScaling],
        select: Callable[[Any], Any] = lambda values: values,
    ) -> tuple[Field, list[Any]]:
        """Return a field for its labels, and each variable's rest on (replicates..., four slots).

        `select` picks the part of such values to which the scalings belong.
        """
        has_delays = any(each.delay for each in self.processes)

        @functools.cache
        def drawn(delay: float) -> tuple[Field, list[Any]]:
            unit = self.processes[0].model.time_unit
            at = coordinates.earlier_by(delay, unit) if has_delays else coordinates
            fields = [self._factor(number, at) for number in range(len(self.processes))]
            return fields[0], [select(coordinates.arrange(*each[:2])) for each in fields]

        field, factors = drawn(self.processes[0].delay)
        if self.processes[0].mixing is None:
            return field, factors
        means = np.array([each.model.mean for each in self.processes])
        rests = [
            blockwise.applied(
                functools.partial(_mixed, means, process.mean), scaling, *drawn(process.delay)[1]
            )
            for process, scaling in zip(self.processes, scalings, strict=True)
        ]
        # No one model describes a mixture, so only the seed and the tolerance are recorded.
        of_model = self.processes[0].model.to_attrs()
        attrs = {key: value for key, value in field.attrs.items() if key not in of_model}
        return field._replace(attrs=attrs), rests

    def with_amounts(
        self,
        number: int,
        at: Coordinates,
        scaling: Scaling | TiledScaling,
        z: Any,
        error: Any,
        spread: Any,
    ) -> Any:
        """Return one variable's `Z` after `Amounts.varied`. It lies on (replicates..., slots)."""
        amounts = self.processes[number].amounts
        assert amounts is not None
        key = seeds.branch(
            seeds.key(seeds.as_int(self.options.seed)), seeds.Purpose.AMOUNTS, number + 1
        )
        of_amounts = Rests(
            [Process(amounts.model)], self.options._replace(seed=int(key)), self.centred
        )
        _, (own,) = of_amounts.at(at, [scaling])
        return blockwise.applied(amounts.varied, scaling, z, own.reshape(z.shape), error, spread)

    def _factor(self, number: int, at: Coordinates) -> Field:
        model = self.processes[number].model
        options = self.options
        if number:
            key = seeds.key(seeds.as_int(options.seed))
            options = options._replace(seed=int(seeds.branch(key, seeds.Purpose.FACTOR, number)))
        if self.filtered_as:
            options = options._replace(filter_widths=shared_filter_widths(model, *self.filtered_as))
        field = simulation.simulate(at, model, options)
        if not self.centred:
            return field
        # Removing the ensemble's mean lowers each member's variance, and this factor restores it.
        members = len(field.values)
        widening = (members / (members - 1)) ** 0.5
        values = model.mean + (field.values - field.values.mean(axis=0)) * widening
        return field._replace(values=values.astype(field.values.dtype))


def _mixed(means: Floats, mean: float, scaling: Scaling, *factors: Array) -> Floats:
    """One block of a variable's rest, which has the `mean`. The factors have the `means`."""
    assert scaling.mixing is not None
    anomalies = [factor - of_factor for factor, of_factor in zip(factors, means, strict=True)]
    return mean + scaling.mixing.mixed(anomalies)
