"""The versions of what the library stores, and the refusal of any that it does not know."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xmstou import _checks

MODEL_FORMAT = 4  # 2 brought waves, site noise, origins and valid_along; 3 sums; 4 stable_seed
STREAM_VERSION = 2  # of the map from a model and a seed to values; 2 gives each sensor its noise
# 2 brought transforms and evidence on memory; 3 its spectrum, and a wider checksum; 4 the periods
# that stamps name, the precision of places, and declared bounds.
FIT_FORMAT = 4


def check(what: str, version: Any, newest: int) -> int:
    """Return a stored version number, if this release can read it."""
    for known in range(1, newest + 1):
        if np.size(version) == 1 and np.ravel(np.asarray(version))[0] == known:
            return known
    raise ValueError(
        f"{what} {_checks.printable(str(version)[:40])}, and the newest that this xmstou knows is "
        f"{newest}. Upgrade xmstou."
    )


def check_stream(attrs: Mapping[Any, Any]) -> None:
    """Refuse a field or a catalogue whose seed would give other random numbers in this release."""
    check("These values come from random stream", attrs.get("mstou_stream", 1), STREAM_VERSION)
