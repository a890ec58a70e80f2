"""The named numbers of a model, as a fit estimates and reports them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal, NamedTuple, Self

from xmstou.model import units


class Units(NamedTuple):
    """The units from which a parameter's own is composed. None stands for an unknown one."""

    field: str | None
    time: str | None
    space: str | None
    vertical: str | None  # only if it is not that of `space`
    ndim: int
    power: float = 1.0  # of the age, in the ambit's radius

    @property
    def of_time(self) -> str:
        """The unit of a duration."""
        return self.time or ""

    @property
    def of_rate(self) -> str:
        """The unit of a decay rate."""
        return f"1/{self.time}" if self.time else ""

    @property
    def of_variance(self) -> str:
        """The unit of the field's variance."""
        return units.squared(self.field) if self.field else ""

    def of_speed(self, axis: str | None, power: float = 1.0) -> str:
        """Return the unit of a length along an axis, over a duration to some power."""
        length = self.vertical if axis == "z" and self.vertical else self.space
        if not (length and self.time):
            return ""
        return f"{length}/{self.time}" if power == 1 else f"{length}/{self.time}^{power:g}"

    def per_volume(self, unit: str | None) -> str:
        """Return `unit` over that of a volume of space-time."""
        if not (unit and self.time and self.space):
            return ""
        if self.vertical:
            return f"{unit} per {self.time} {self.space}^{self.ndim - 1} {self.vertical}"
        return f"{unit} per {self.time} {self.space}^{self.ndim}"


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One named number of a model.

    Attributes
    ----------
    name : str
        As in `Fit.params` and in stored fits.
    scale : {"log", "linear", "memory"}
        The scale on which it is optimised, and on which its error is about normal. "memory" is
        the index ``1 / (alpha - order + 1)``, on which a fixed rate is an ordinary edge.
    unit : callable
        Composes its unit from `Units`. The text is empty if one that it needs is unknown.
    lowest, highest : float
        Its bounds. Only on the linear scale can it reach them.
    option : str or None
        The argument of `fit` that brings it in, if a plain fit lacks it.
    axis : str or None
        The axis along which it acts, if there is one.
    number : int
        Which of a sum's plain models it belongs to, counting from 1.
    """

    name: str
    scale: Literal["log", "linear", "memory"]
    unit: Callable[[Units], str]
    lowest: float = 0.0
    highest: float = math.inf
    option: str | None = None
    axis: str | None = None
    number: int = 1

    @property
    def stem(self) -> str:
        """The name without the number of its plain model: "alpha" for "alpha_2"."""
        return self.name.removesuffix(f"_{self.number}")

    def numbered(self, number: int) -> Self:
        """Return the same parameter in another plain model of a sum. The first has no suffix."""
        return dataclasses.replace(self, name=numbered(self.stem, number), number=number)


def numbered(stem: str, number: int) -> str:
    """Return a parameter's name in one plain model of a sum."""
    return stem if number == 1 else f"{stem}_{number}"
