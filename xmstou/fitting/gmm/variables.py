"""The optimiser's variables: each is a parameter on its own scale, between two bounds.

A variable is a ratio to a typical value from the data, or the logarithm of such a ratio. So no
choice of units can matter to the optimiser.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from xmstou.fitting.options import Options
from xmstou.model.parameter import Parameter, numbered

LOG_RANGE = 14.0  # each way; a factor of a million, which only stops a search that has run away
NEGLIGIBLE_MEMORY = 1 / 50  # k above 49, where no variogram tells Gamma rates from a fixed one
_LONGEST_MEMORY = 0.99  # at 1 the variance is infinite
_LEAST_MEMORY_WITH_BETA = 1e-4  # the rate is 1 / (memory beta), which must stay finite


class Variable(NamedTuple):
    """A parameter's value is `decode(x)`, for `x` from `low` to `high`."""

    parameter: Parameter
    encode: Callable[[float], float]
    decode: Callable[[float], float]
    low: float
    high: float

    @property
    def name(self) -> str:
        """The parameter's name."""
        return self.parameter.name


def memory_index(alpha: Parameter, options: Options, stays_finite: bool = False) -> Variable:
    """Return the variable `1 / (k + 1)`, where `k` is how far alpha lies above its lowest value.

    The fixed rate, whose alpha is infinite, is then an ordinary edge at zero. If alpha
    `stays_finite` it stops just short of that, for an estimator that has no test of a fixed rate.
    """
    order = alpha.lowest
    least_alpha, most_alpha = _allowed(alpha, options)

    def encode(value: float) -> float:
        return 1 / (value - order + 1)

    def decode(memory: float) -> float:
        return order - 1 + 1 / memory if memory else math.inf

    low = encode(most_alpha)
    if options.constrains(numbered("beta", alpha.number)):
        low = max(low, _LEAST_MEMORY_WITH_BETA)
    if stays_finite:
        low = max(low, min(NEGLIGIBLE_MEMORY, encode(least_alpha) / 2))
    # The user's bounds may ask for a longer memory than the usual limit, and must leave room.
    high = min(encode(least_alpha), max(_LONGEST_MEMORY, (1 + low) / 2))
    return Variable(alpha, encode, decode, low, high)


def logarithmic(
    parameter: Parameter, options: Options, typical: float, log_range: float = LOG_RANGE
) -> Variable:
    """Return the variable `log(value / typical)`.

    An end that the user left open lies `log_range` from zero, and at least 1 from the other end.
    """
    least, most = _allowed(parameter, options)
    log_of_most = math.log(most / typical)
    low = math.log(least / typical) if least else min(-log_range, log_of_most - 1)
    high = log_of_most if math.isfinite(most) else max(log_range, low + 1)
    return Variable(
        parameter,
        encode=lambda value: math.log(value / typical) if value else -math.inf,
        decode=lambda x: typical * math.exp(x),
        low=low,
        high=high,
    )


def linear(
    parameter: Parameter, options: Options, typical: float, floor: float = -math.inf
) -> Variable:
    """Return the variable `value / typical`. Its value stays above `floor`, if there is room."""
    least, most = _allowed(parameter, options)
    least = max(least, min(floor, most / 2))
    return Variable(
        parameter,
        encode=lambda value: value / typical,
        decode=lambda x: x * typical,
        low=least / typical,
        high=most / typical,
    )


def _allowed(parameter: Parameter, options: Options) -> tuple[float, float]:
    """Return the user's bounds, within the values that the parameter can have."""
    lowest = parameter.lowest
    highest = parameter.highest
    reaches_lowest = parameter.scale == "linear"
    low, high = options.bounds.get(parameter.name, (lowest, highest))
    is_possible = high > lowest and low < highest
    if parameter.name in options.fixed:
        value = options.fixed[parameter.name]
        is_possible &= lowest < value <= highest or (reaches_lowest and value == lowest)
    if not is_possible:
        demand = f"at least {lowest:g}" if reaches_lowest else f"above {lowest:g}"
        if math.isfinite(highest):
            demand += f" and at most {highest:g}"
        raise ValueError(
            f"{parameter.name} must be {demand} for this model to exist. Change its value in "
            "fixed= or bounds=."
        )
    return max(low, lowest), min(high, highest)
