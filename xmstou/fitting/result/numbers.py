"""Numbers as a summary shows them: with the digits that mean something."""

import math

from xmstou.model import Parameter

# Powers of ten between which numbers read better without an exponent.
_SMALLEST_PLAIN = -4
_LARGEST_PLAIN = 6
_MOST_DECIMALS = 6  # finer errors come from rounding, and not from the data
_LISTED_CYCLES = 3  # more would fill the summary with harmonics


def significant(value: float, digits: int) -> str:
    """Return so many significant digits, with an exponent only for the very large and small."""
    rounded = float(f"{value:.{digits}g}")
    is_plain = 10.0**_SMALLEST_PLAIN <= abs(rounded) < 10.0**_LARGEST_PLAIN
    return f"{rounded:,g}" if is_plain else f"{rounded:.{digits}g}"


def quantity(number: str, unit: str) -> str:
    """Return the number with its unit, if it has one."""
    return f"{number} {unit}".strip()


def estimate(
    parameter: Parameter, value: float, error: float, widest: float = math.inf, unit: str = ""
) -> str:
    """Return the value with its standard error to two digits, or with a factor if that is large.

    `widest` is the range in which the value was sought. With a larger error than that, the value is
    called poorly determined.
    """
    if not 0 < error < math.inf or math.isinf(value):
        return quantity(significant(value, 4), unit)
    rough = quantity(significant(value, 2), unit)
    if error > widest or (parameter.scale == "memory" and error > value):
        return f"{rough} (poorly determined)"
    # This parameter is positive, so a range of two errors that includes zero would mislead.
    if parameter.scale == "log" and 0 < value < 2 * error:
        log_factor = error / value
        if log_factor >= math.log(100):  # a larger factor says nothing of the value
            return f"{rough} (poorly determined)"
        factor = significant(math.exp(log_factor), 2)
        return f"{rough} (within a factor of {factor})"
    return quantity(_plus_or_minus(value, error), unit)


def _plus_or_minus(value: float, error: float) -> str:
    last_place = math.floor(math.log10(error)) - 1
    power = math.floor(math.log10(max(abs(value), error)))
    if _SMALLEST_PLAIN < power < _LARGEST_PLAIN:
        decimals = min(max(-last_place, 0), _MOST_DECIMALS)
        value = round(value, -last_place) + 0.0  # the sum turns -0.0 into 0.0
        error = round(error, -last_place)
        return f"{value:,.{decimals}f} +- {error:,.{decimals}f}"
    decimals = min(power - last_place, _MOST_DECIMALS)
    return f"({value / 10**power:.{decimals}f} +- {error / 10**power:.{decimals}f})e{power}"


def removed_cycles(periods: list[float]) -> str:
    """Return what was taken out of the series before their memory was judged."""
    if not periods:
        return "without a linear trend"
    listed = ", ".join(f"{float(f'{period:.3g}'):g}" for period in periods[:_LISTED_CYCLES])
    others = len(periods) - _LISTED_CYCLES
    more = f" and {others} more" if others > 0 else ""
    return f"without a linear trend and cycles of {listed} steps{more}"
