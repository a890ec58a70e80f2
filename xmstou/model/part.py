"""The base class of models and of their parts: rate laws, ambit sets, bases and components.

It gives them comparison, printing, and a JSON form that holds no code.
"""

from __future__ import annotations

import dataclasses
import functools
import json
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from xmstou.model import distributions

_OPAQUE = "python object"  # stored as the type of a function, or of any object without JSON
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

    # A random token for each definition of a user's class. It is empty for the library's classes.
    _definition: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        # A user's class may be defined again under its old name, as in a notebook. The new class
        # then differs from the old one, and stored models with that name are read as the new one.
        if not cls.__module__.startswith("xmstou."):
            cls._definition = uuid.uuid4().hex
        if not _is_built_in(cls.__name__):
            _CLASSES[cls.__name__] = cls
            from_json.cache_clear()

    def _set(self, **checked: object) -> None:
        """Replace fields by their checked values, from `__post_init__`."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in _fields(self)}

    @functools.cached_property
    def _json(self) -> str:
        """The stored form. A Python function or object in it is named, but never stored."""
        return json.dumps(_encode(self), separators=(",", ":"))

    @functools.cached_property
    def _identity(self) -> str:
        """A token that tells apart parts with the same JSON. It is empty if none is needed."""
        values = _flattened(self._arguments().values())
        inner = "".join(value._identity for value in values if isinstance(value, Part))
        others = [value for value in values if not isinstance(value, Part)]
        if _shadows_a_built_in(self) or any(_is_opaque(value) for value in others):
            # Two functions cannot be compared, so a part that holds one equals only its copies.
            return uuid.uuid4().hex
        return self._definition + inner

    @functools.cached_property
    def _fingerprint(self) -> str:
        return self._json + self._identity

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Part) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __dask_tokenize__(self) -> str:
        return self._fingerprint

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled scipy distribution weighs many kilobytes, and every Dask task carries one.
        if not self._identity:
            return from_json, (self._json,)
        state = {**self._arguments(), "_identity": self._identity}
        return object.__new__, (type(self),), state

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={describe(getattr(self, field.name))}"
            for field in _fields(self)
            if getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def describe(value: object) -> str:
    """Return a short, readable form of a part's argument."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {describe(item)}" for key, item in value.items()) + "}"
    if distributions.is_distribution(value):
        return distributions.describe(value)
    if isinstance(value, tuple) and any(distributions.is_distribution(item) for item in value):
        return "(" + ", ".join(describe(item) for item in value) + ")"
    return repr(value)


@functools.lru_cache(maxsize=32)  # the tasks of a worker then share one model and its tables
def from_json(text: str) -> Any:
    """Rebuild a part from its JSON form."""
    try:
        return json.loads(text, object_hook=_decode)
    except Exception as error:  # parts and SciPy fail in many ways on what is not meant for them
        explains_itself = isinstance(error, ValueError)
        if explains_itself and not isinstance(error, json.JSONDecodeError):
            raise
        raise ValueError(
            f"The stored model is damaged and cannot be read ({str(error)[:200]}). Restore the "
            "attrs, or build the model again in Python."
        ) from error


@functools.lru_cache(maxsize=32)
def format_of(part: Part) -> int:
    """Return the oldest stored format that has all the arguments which a part uses.

    A field's metadata give the ``"format"`` that introduced it, and the ``"tuple_format"`` from
    which it may hold several values.
    """
    formats = [1]
    for field in _stored_fields(part):
        value = getattr(part, field.name)
        formats.append(field.metadata.get("format", 1))
        if isinstance(value, tuple):
            formats.append(field.metadata.get("tuple_format", 1))
        formats += [format_of(item) for item in _flattened([value]) if isinstance(item, Part)]
    return max(formats)


def _fields(part: Part) -> list[dataclasses.Field[Any]]:
    """Return the fields in the order of the constructor's arguments."""
    return sorted(dataclasses.fields(part), key=lambda field: bool(field.kw_only))


def _stored_fields(part: Part) -> list[dataclasses.Field[Any]]:
    """Return the fields to store.

    A field from a later format is left out unless it is used, so that older models keep their JSON.
    """
    return [
        field
        for field in _fields(part)
        if "format" not in field.metadata or getattr(part, field.name) is not None
    ]


def _flattened(values: Any) -> list[Any]:
    """Return the values, with the items of each tuple in its place."""
    items: list[Any] = []
    for value in values:
        items += value if isinstance(value, tuple) else [value]
    return items


def _encode(value: Any) -> Any:
    if isinstance(value, Part) and not _shadows_a_built_in(value):
        names = [field.name for field in _stored_fields(value)]
        arguments = {name: _encode(getattr(value, name)) for name in names}
        return {"type": type(value).__name__, **arguments}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple):
        return [_encode(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    spec = distributions.to_spec(value) if distributions.is_distribution(value) else None
    if spec:
        return {"type": "scipy.stats", **spec}
    return {"type": _OPAQUE, "name": getattr(value, "__name__", type(value).__name__)}


def _is_opaque(value: Any) -> bool:
    encoded = _encode(value)
    return isinstance(encoded, dict) and encoded.get("type") == _OPAQUE


def _is_built_in(name: str) -> bool:
    return name in _CLASSES and not _CLASSES[name]._definition


def _shadows_a_built_in(part: Part) -> bool:
    """Tell whether a user's class has a name that would be read back as one of the library's."""
    return bool(part._definition) and _is_built_in(type(part).__name__)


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
