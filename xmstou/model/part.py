"""What all model parts share: comparison, printing, and a JSON form that holds no code."""

from __future__ import annotations

import dataclasses
import functools
import json
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from xmstou.model import distributions

_OPAQUE = "python object"
_CLASSES: dict[str, type[Part]] = {}


class ByAxis(Mapping[str, float]):
    """A read-only number for each axis."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self._values = dict(values)

    def __getitem__(self, axis: str) -> float:
        return self._values[axis]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Part:
    """A frozen value. Subclasses are dataclasses, and are read back by their class name."""

    _definition: ClassVar[str] = ""  # tells apart the definitions of a user's class

    def __init_subclass__(cls) -> None:
        # A user's class may be defined again under its old name, as in a notebook. It is then
        # another part, and the one that the name stands for from there on.
        if not cls.__module__.startswith("xmstou."):
            cls._definition = uuid.uuid4().hex
        if cls.__name__ not in _CLASSES or _CLASSES[cls.__name__]._definition:
            _CLASSES[cls.__name__] = cls
            from_json.cache_clear()

    def _set(self, **checked: object) -> None:
        """Replace fields by their checked values, from `__post_init__`."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _arguments(self) -> dict[str, Any]:
        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
        return {field.name: getattr(self, field.name) for field in fields}

    @functools.cached_property
    def _json(self) -> str:
        return json.dumps(_encode(self), separators=(",", ":"))

    @functools.cached_property
    def _fingerprint(self) -> str:
        # Two functions cannot be compared, so a part that holds one equals only its own copies.
        return (
            uuid.uuid4().hex if f'"type":"{_OPAQUE}"' in self._json else self._json + self._origin
        )

    @property
    def _origin(self) -> str:
        parts = (value for value in self._arguments().values() if isinstance(value, Part))
        return self._definition + "".join(part._origin for part in parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Part) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __dask_tokenize__(self) -> str:
        return self._fingerprint

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled scipy distribution weighs many kilobytes, and every Dask task carries one.
        if self._fingerprint == self._json:
            return from_json, (self._json,)
        state = {**self._arguments(), "_fingerprint": self._fingerprint}
        return object.__new__, (type(self),), state

    def __repr__(self) -> str:
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        shown = (
            f"{name}={describe(value)}"
            for name, value in self._arguments().items()
            if value != defaults[name]
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def describe(value: object) -> str:
    """Return a short, readable form of a part's argument."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {describe(item)}" for key, item in value.items()) + "}"
    if distributions.is_distribution(value):
        return distributions.describe(value)
    return repr(value)


def to_json(part: Part) -> str:
    """Return the JSON form of a part. A Python object in it is named, never stored."""
    return part._json


@functools.lru_cache(maxsize=32)
def from_json(text: str) -> Any:
    """Rebuild a part from `to_json`."""
    try:
        return json.loads(text, object_hook=_decode)
    except (
        Exception
    ) as error:  # parts and SciPy fail in many ways on what they were never meant for
        if isinstance(error, ValueError) and not isinstance(error, json.JSONDecodeError):
            raise
        raise ValueError(
            f"The stored model is damaged and cannot be read ({str(error)[:200]}). Restore the "
            "attrs, or build the model again in Python."
        ) from error


@functools.lru_cache(maxsize=32)
def format_of(part: Part) -> int:
    """Return the oldest stored format that has all the arguments which a part uses."""
    values = (getattr(part, field.name) for field in _stored_fields(part))
    own = (int(field.metadata.get("format", 1)) for field in _stored_fields(part))
    return max([1, *own, *(format_of(value) for value in values if isinstance(value, Part))])


def _stored_fields(part: Part) -> list[dataclasses.Field[Any]]:
    """An argument from a later format is left out unless used, so older text stays the same."""
    fields = sorted(dataclasses.fields(part), key=lambda field: bool(field.kw_only))
    return [f for f in fields if "format" not in f.metadata or getattr(part, f.name) is not None]


def _encode(value: Any) -> Any:
    if isinstance(value, Part) and not _shadows_a_built_in(value):
        arguments = {f.name: _encode(getattr(value, f.name)) for f in _stored_fields(value)}
        return {"type": type(value).__name__, **arguments}
    if isinstance(value, Mapping):
        return dict(value)
    if value is None or isinstance(value, str | int | float | tuple):
        return value
    if distributions.is_distribution(value) and (spec := distributions.to_spec(value)):
        return {"type": "scipy.stats", **spec}
    return {"type": _OPAQUE, "name": getattr(value, "__name__", type(value).__name__)}


def _shadows_a_built_in(part: Part) -> bool:
    return bool(part._definition) and not _CLASSES[type(part).__name__]._definition


def _decode(spec: dict[str, Any]) -> Any:
    kind = spec.pop("type", None)
    if kind is None:
        return spec
    if kind == "scipy.stats":
        return distributions.from_spec(spec)
    if kind == _OPAQUE:
        raise ValueError(
            f"This model held a Python function or object ({spec['name']!r}), and code is never "
            "stored in a file. Build the model again in Python; the stored seed still applies."
        )
    if kind not in _CLASSES:
        raise ValueError(f"The stored model has a part {kind!r} unknown here. Upgrade xmstou.")
    return _CLASSES[kind](**spec)
