"""Argument checks and warnings that every layer words alike.

Each check takes the `name` by which its message calls the value.
"""

import contextlib
import contextvars
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

_is_muted = contextvars.ContextVar("is_muted", default=False)
_prefix = contextvars.ContextVar("prefix", default="")


class XmstouWarning(UserWarning):
    """The result stands, but something about the data or the fit deserves a look."""


def warn(message: str) -> None:
    """Issue an `XmstouWarning` that points at the user's own line."""
    if _is_muted.get():
        return
    package = str(Path(__file__).parent)
    # The user's line is in the first frame on the stack that lies outside the package.
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(_prefix.get() + message, XmstouWarning, stacklevel=level)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Silence `warn` in this thread alone. Python's filters of warnings would bind all threads."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def inherited_muting() -> Callable[[], object]:
    """Return an initializer that mutes a pool's threads if this thread is muted."""
    return functools.partial(_is_muted.set, _is_muted.get())


@contextlib.contextmanager
def prefixed(prefix: str) -> Iterator[None]:
    """Begin this thread's warnings and refusals with `prefix`, unless an inner block has one."""
    token = _prefix.set(prefix)
    try:
        yield
    except (ValueError, TypeError, MemoryError) as error:
        # The error is changed in place, which keeps its type and its traceback.
        if error.args == (str(error),) and not hasattr(error, "mstou_prefix"):
            error.args = (f"{prefix}{error}",)
            vars(error)["mstou_prefix"] = prefix
        raise
    finally:
        _prefix.reset(token)


def real(name: str, value: object) -> float:
    """Return `value` as a float, which may be infinite."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()  # from an array without dimensions
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a float.") from None
    if math.isnan(number):
        raise ValueError(f"{name} must be a number, not NaN.")
    return number


def finite(name: str, value: object) -> float:
    """Return `value` as a finite float."""
    number = real(name, value)
    if math.isinf(number):
        raise ValueError(f"{name} must be finite, not {number}.")
    return number


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above zero."""
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}.")
    return number


def non_negative(name: str, value: object) -> float:
    """Return `value` as a finite float of at least zero."""
    number = finite(name, value)
    if number < 0:
        raise ValueError(f"{name} must be zero or positive, not {number:g}.")
    return number


def fraction(name: str, value: object) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    number = finite(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {number:g}.")
    return number


def integer(name: str, value: object, minimum: int) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def one_of(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; not {value!r}.")


def printable(text: str) -> str:
    """Return text from a file without the characters that would steer a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
