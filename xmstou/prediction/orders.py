"""Keeps an order between variables, such as the day's lowest temperature below its highest.

Correlations make a wrong order rare, but no Gaussian field can rule it out. Where two free values
are in the wrong order, they change places. That moves no value further than the other, and leaves
no run of ties. A value beside an observed one is cut off at it, and so is one with atoms, since
snow that changed places with the precipitation would make dry days wet.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xmstou.model import units
from xmstou.process import Process


def kept(
    values: Sequence[Any],
    processes: Sequence[Process],
    is_observed: Callable[[int], Any] = lambda _: False,
) -> list[Any]:
    """Return each variable's values, with those that are not observed put in order.

    They are in the units of the data at hand. Lazy values stay lazy.
    """
    values = list(values)
    names = [each.converted_unit or each.unit for each in processes]
    pairs = [(lower, upper) for lower, each in enumerate(processes) for upper in each.below]
    # From the lowest variable up, and to the nearest partner first, as in a selection sort.
    pairs.sort(key=lambda pair: [-len(processes[number].below) for number in pair])
    # Cutting off comes first, since changing places then undoes none of it.
    for is_swapping in (False, True):
        for lower, upper in pairs:
            conversion = units.conversion(names[lower], names[upper]) or units.Conversion()
            low, high = conversion.apply(values[lower]), values[upper]
            moves_low = (low > high) & np.logical_not(is_observed(lower))
            moves_high = (low > high) & np.logical_not(is_observed(upper))
            if not is_swapping:
                moves_low &= np.logical_not(moves_high) | processes[lower].has_atoms
                moves_high &= is_observed(lower)
            values[lower] = np.where(moves_low, conversion.undo(high), values[lower])
            values[upper] = np.where(moves_high, low, high)
    return values
