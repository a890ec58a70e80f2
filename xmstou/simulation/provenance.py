"""The attributes by which a field or a catalogue names what made it."""

from typing import Any

from xmstou import _checks
from xmstou.model import RandomField
from xmstou.simulation import seeds
from xmstou.simulation.stream import STREAM_VERSION
from xmstou.simulation.truncation import SMALLEST_TOL


def attrs(model: RandomField, seed: int | None, tol: float | None) -> dict[str, Any]:
    """Return attributes that survive `to_netcdf`. What does not apply is left out."""
    found = model.to_attrs()
    if seed is not None:
        found |= {"mstou_seed": seeds.as_attribute(seed), "mstou_stream": STREAM_VERSION}
    return found if tol is None else found | {"mstou_tol": tol}


def checked_tol(tol: object) -> float:
    """Return `tol` as a float within its limits."""
    if (number := _checks.fraction("tol", tol)) < SMALLEST_TOL:
        raise ValueError(f"tol must be at least {SMALLEST_TOL:g}, the rounding error of the sums.")
    return number
