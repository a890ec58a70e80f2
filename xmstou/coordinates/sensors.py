"""The record of stations that share a place.

Each such station is a sensor, and has a number that counts from 1 at its place. The number selects
the sensor's own mean and scale in a fit, and its own noise.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

ALONE = 0  # the number of a station that has its place to itself, and of a grid's point


class SharedPlace(NamedTuple):
    """A place and its sensors, in the order in which they were first seen. A name may be None."""

    position: tuple[float, ...]
    names: tuple[str | None, ...]
    numbers: tuple[int, ...]


class Register(NamedTuple):
    """The places that are known to have several sensors, and the unit of their positions."""

    places: tuple[SharedPlace, ...] = ()
    unit: str | None = None

    def to_plain(self) -> dict[str, Any]:
        """Return the register as data that JSON can hold."""
        return {"places": [place._asdict() for place in self.places], "unit": self.unit}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Register:
        """Undo `to_plain`."""
        places = [
            SharedPlace(
                position=tuple(place["position"]),
                names=tuple(place["names"]),
                numbers=tuple(place["numbers"]),
            )
            for place in plain["places"]
        ]
        return cls(places=tuple(places), unit=plain["unit"])
