"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from xmstou._progress import note_compilation

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing. Saying so (`_nrt`) removes the reference counting on every array that
# is passed to a helper, which would cost more than the helpers themselves.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Function, **options: Any) -> Function:
    """Compile a serial function that releases the GIL, cached on disk where that is possible."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # no directory is writable
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def summing_kernel(function: Function) -> Function:
    """Compile a kernel whose sums may be reordered, and so vectorised. NaN keeps its meaning."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


class _Compilations(event.Listener):  # type: ignore[misc]
    """Hears of the functions that numba did not find in its cache."""

    def on_start(self, event: Any) -> None:
        function = event.data["dispatcher"].py_func
        if (function.__module__ or "").startswith("xmstou."):
            note_compilation(function.__qualname__)

    def on_end(self, event: Any) -> None:
        """The start says all."""


event.register("numba:compile", _Compilations())
