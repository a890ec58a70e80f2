"""Tells a waiting user what is going on: in a terminal, in a notebook or in a log."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from typing import Any

_QUIET_SECONDS = 2.0  # shorter work shows no bar
_LOG_SECONDS = 15.0  # between the lines of a log
_compiled: list[str] = []


@contextlib.contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[..., None]]:
    """Yield what to call after each of `total` steps. Without a `label` nothing shows."""
    from tqdm import tqdm

    options: dict[str, Any] = {"total": total, "desc": label, "delay": _QUIET_SECONDS}
    if getattr(_shell(), "kernel", None) is not None:
        options |= {"file": _Output(), "ncols": 80, "ascii": False, "mininterval": 0.5}
    elif not (sys.stderr and sys.stderr.isatty()):
        options |= {"file": _Lines(), "mininterval": _LOG_SECONDS, "miniters": 1}
    seen = len(_compiled)
    with tqdm(disable=not label, leave=False, **options) as bar:

        def advance(*_: object) -> None:
            nonlocal seen
            if label and seen != len(_compiled):  # compiling says nothing of the time that is left
                seen = len(_compiled)
                bar.unpause()
            bar.update()

        yield advance


def note_compilation(name: str) -> None:
    """Record that a kernel is being compiled, and say so for the first one."""
    _compiled.append(name)
    if len(_compiled) == 1:
        logging.getLogger("xmstou").warning(
            "xmstou is compiling its kernels. Each takes some seconds, once, and is then cached."
        )


def _shell() -> object:
    ipython = sys.modules.get("IPython")
    return ipython.get_ipython() if ipython else None


class _Lines:
    """A file for tqdm that writes each state as a whole line, with no carriage return."""

    def write(self, text: str) -> None:
        if text.strip() and sys.stderr:
            print(text.strip(), file=sys.stderr, flush=True)


class _Output:
    """A file for tqdm that redraws one output of a notebook. It needs no widgets."""

    def __init__(self) -> None:
        self._handle: Any = None

    def write(self, text: str) -> None:
        display = sys.modules["IPython"].display.display
        # Empty text alone would leave an empty box in a rendered notebook.
        content = {"text/plain": text.strip()} | ({} if text.strip() else {"text/html": ""})
        if self._handle is not None:
            self._handle.update(content, raw=True)
        elif text.strip():
            self._handle = display(content, raw=True, display_id=True)
