"""The one way in which kernels are compiled.

Kernels are serial and release the GIL, and Dask supplies the threads. Numba's own parallel loops
can abort Python when several threads call them at once.
"""

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from xmstou._progress import note_compilation

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    # Division by zero gives infinity or NaN. Python's exception would need a test in every loop.
    "error_model": "numpy",
    # Kernels allocate nothing. Saying so removes the reference counting on every array that is
    # passed to a helper, which would cost more than the helpers themselves.
    "_nrt": False,
    # No kernel is called through a pointer, so none needs to wait for that entry to compile.
    "no_cfunc_wrapper": True,
}


def kernel(function: Function, **options: Any) -> Function:
    """Compile a serial function that releases the GIL, cached on disk where that is possible."""
    # Numba names a cache after the function's qualified name, and checks only the function's own
    # file. After an upgrade it would use outdated helpers, or fail on a type that was renamed.
    function.__qualname__ += "_" + _source_digest(function)
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # no directory is writable
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def _source_digest(function: Callable[..., Any]) -> str:
    """Hash a function's file, and each file of its package from which that file imports code."""
    package = function.__module__.partition(".")[0]
    modules = map(inspect.getmodule, [function, *function.__globals__.values()])
    paths = {
        inspect.getfile(module)
        for module in modules
        if module is not None and module.__name__.partition(".")[0] == package
    }
    return _digest(tuple(sorted(paths)))


@functools.cache
def _digest(paths: tuple[str, ...]) -> str:
    sources = b"".join(Path(path).read_bytes() for path in paths)
    return hashlib.sha256(sources).hexdigest()[:8]


def summing_kernel(function: Function) -> Function:
    """Compile a kernel whose sums may be reordered, and so vectorised. NaN keeps its meaning."""
    # LLVM's flags to reorder operations, to fuse a product and a sum, and to ignore a zero's sign.
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It is inlined, and Python cannot call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


class _CompilationListener(event.Listener):  # type: ignore[misc]
    """Reports each of our functions that numba compiles, because it was not in the cache."""

    def on_start(self, event: Any) -> None:
        function = event.data["dispatcher"].py_func
        if (function.__module__ or "").startswith("xmstou."):
            note_compilation(function.__name__)

    def on_end(self, event: Any) -> None:
        """Do nothing. Numba requires this method, but only the start is reported."""


event.register("numba:compile", _CompilationListener())
