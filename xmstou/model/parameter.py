"""The named numbers of a model, as a fit estimates and reports them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal, NamedTuple, Self

from xmstou.model import units

LOG_RANGE = 14.0  # each way; a factor of a million, which only stops a search that has run away


class Units(NamedTuple):
    """The units from which a parameter's own is composed. None stands for an unknown one."""

    field: str | None
    time: str | None
    space: str | None
    vertical: str | None  # only if it differs from `space`
    ndim: int
    power: float = 1.0  # the ambit's radius grows with this power of the age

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
        """Return `unit` divided by the unit of a volume of space-time."""
        if not (unit and self.time and self.space):
            return ""
        if self.vertical:
            return f"{unit} per {self.time} {self.space}^{self.ndim - 1} {self.vertical}"
        return f"{unit} per {self.time} {self.space}^{self.ndim}"


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One named number of a model, and the variable by which a search moves it.

    That variable is the value over a typical one from the data, or the logarithm of this ratio. So
    the choice of units cannot matter to the optimiser.

    Attributes
    ----------
    name : str
        As in `Fit.params` and in stored fits.
    scale : {"log", "linear", "memory"}
        The scale on which it is optimised, and on which its error is about normal. "memory" is
        the index ``1 / (alpha - order + 1)``, on which a fixed rate is an ordinary edge.
    unit : callable
        Composes the parameter's unit from `Units`. The text is empty if a needed unit is unknown.
    lowest, highest : float
        The values between which the model exists. Only the linear scale includes them.
    option : str or None
        The argument of `fit` that brings it in, if a plain fit lacks it.
    axis : str or None
        The axis along which it acts, if there is one.
    number : int
        Which of a sum's plain models it belongs to, counting from 1.
    typical : float
        The value that the search variable is relative to.
    log_range : float
        How far a logarithmic variable may go each way, where nothing else bounds it.
    floor, ceiling : float
        A linear variable or a memory index stays between these, if the user's bounds leave room.
    """

    name: str
    scale: Literal["log", "linear", "memory"]
    unit: Callable[[Units], str]
    lowest: float = 0.0
    highest: float = math.inf
    option: str | None = None
    axis: str | None = None
    number: int = 1
    typical: float = 1.0
    log_range: float = LOG_RANGE
    floor: float = -math.inf
    ceiling: float = math.inf

    @property
    def stem(self) -> str:
        """The name without the number of its plain model: "alpha" for "alpha_2"."""
        return self.name.removesuffix(f"_{self.number}")

    def numbered(self, number: int) -> Self:
        """Return the same parameter in another plain model of a sum. The first has no suffix."""
        if number == self.number:
            return self
        return dataclasses.replace(self, name=numbered(self.stem, number), number=number)

    def encode(self, value: float) -> float:
        """Return the search variable for a value."""
        if self.scale == "log":
            return math.log(value / self.typical) if value else -math.inf
        return value / self.typical if self.scale == "linear" else 1 / (value - self.lowest + 1)

    def decode(self, x: float) -> float:
        """Return the value for a search variable."""
        if self.scale == "log":
            return self.typical * math.exp(x)
        if self.scale == "linear":
            return x * self.typical
        return self.lowest - 1 + 1 / x if x else math.inf

    def search_bounds(self, least: float, most: float) -> tuple[float, float]:
        """Return the bounds of the search variable, for values from `least` to `most`."""
        low, high = sorted([self.encode(least), self.encode(most)])
        if self.scale == "log":  # an open end is closed, at least 1 away from the other end
            low = low if least else min(-self.log_range, high - 1)
            return low, high if math.isfinite(high) else max(self.log_range, low + 1)
        low = max(low, self.floor if self.floor < high else high / 2)
        return low, min(high, self.ceiling if self.ceiling > low else (low + high) / 2)


def numbered(stem: str, number: int) -> str:
    """Return a parameter's name in one plain model of a sum."""
    return stem if number == 1 else f"{stem}_{number}"
