"""The attributes by which a field or a catalogue names what made it."""

from collections.abc import Mapping
from typing import Any

from xmstou import _checks
from xmstou._formats import STREAM_VERSION
from xmstou.model import RandomField
from xmstou.simulation import seeds

SMALLEST_TOL = 1e-12


def attrs(model: RandomField, seed: int | None, tol: float | None) -> dict[str, Any]:
    """Return attributes that survive `to_netcdf`. What does not apply is left out."""
    found = model.to_attrs()
    if seed is not None:
        found |= {"mstou_seed": seeds.as_attribute(seed), "mstou_stream": STREAM_VERSION}
    return found if tol is None else found | {"mstou_tol": tol}


def seed_and_tol(stored: Mapping[Any, Any], model: RandomField) -> tuple[int | None, float | None]:
    """Return a catalogue's seed, and its `tol` if it was drawn for this model."""
    own = str(stored.get("mstou_model")) == model.to_attrs()["mstou_model"]
    seed, tol = stored.get("mstou_seed"), stored.get("mstou_tol") if own else None
    try:
        return (
            None if seed is None else seeds.as_int(seed),
            None if tol is None else checked_tol(tol),
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"The catalogue's attrs are damaged: {error} Restore them.") from error


def checked_tol(tol: object) -> float:
    """Return `tol` as a float within its limits."""
    if (number := _checks.fraction("tol", tol)) < SMALLEST_TOL:
        raise ValueError(f"tol must be at least {SMALLEST_TOL:g}, the rounding error of the sums.")
    return number
