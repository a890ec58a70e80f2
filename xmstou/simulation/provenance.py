"""The attributes that record the model, the seed and the `tol` of a field or a catalogue."""

from collections.abc import Mapping
from typing import Any

from xmstou import _checks
from xmstou._formats import STREAM_VERSION
from xmstou.model import RandomField
from xmstou.simulation import seeds

SMALLEST_TOL = 1e-12  # the rounding error of the sums


def attrs(model: RandomField, seed: int | None, tol: float | None) -> dict[str, Any]:
    """Return attributes that survive `to_netcdf`. What does not apply is left out."""
    attributes = model.to_attrs()
    if seed is not None:
        attributes["mstou_seed"] = seeds.as_attribute(seed)
        # The oldest stream that gives these values. `simulate` raises it if sensors share a place.
        attributes["mstou_stream"] = 1
    if tol is not None:
        attributes["mstou_tol"] = tol
    return attributes


def stream_for(template: Mapping[Any, Any], seed: seeds.Seed) -> int:
    """Return the version of the random stream to use, given the attrs of the template.

    A stored field that is simulated again with its own seed keeps the version that made it.
    """
    is_stored_field = "mstou_seed" in template and str(template["mstou_seed"]) == str(seed)
    return 1 if is_stored_field and str(template.get("mstou_stream")) == "1" else STREAM_VERSION


def seed_and_tol(stored: Mapping[Any, Any], model: RandomField) -> tuple[int | None, float | None]:
    """Return a catalogue's seed, and its `tol` if it was drawn for this model."""
    is_same_model = str(stored.get("mstou_model")) == model.to_attrs()["mstou_model"]
    seed = stored.get("mstou_seed")
    tol = stored.get("mstou_tol") if is_same_model else None
    try:
        return (
            None if seed is None else seeds.as_int(seed),
            None if tol is None else checked_tol(tol),
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"The catalogue's attrs are damaged: {error} Restore them.") from error


def checked_tol(tol: object) -> float:
    """Return `tol` as a float within its limits."""
    number = _checks.fraction("tol", tol)
    if number < SMALLEST_TOL:
        raise ValueError(f"tol must be at least {SMALLEST_TOL:g}, the rounding error of the sums.")
    return number
