"""Tells a waiting user what is going on: in a terminal, in a notebook or in a log."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from typing import Any

_QUIET_SECONDS = 2.0  # shorter work shows no bar
_LOG_SECONDS = 15.0  # between the lines of a log, which all stay there

# The names of the kernels that this process has compiled.
_compiled: list[str] = []


@contextlib.contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[..., None]]:
    """Yield what to call after each of `total` steps. Without a `label` nothing shows."""
    from tqdm import tqdm

    compiled_so_far = len(_compiled)
    with tqdm(
        total=total,
        desc=label,
        delay=_QUIET_SECONDS,
        disable=not label,
        leave=False,
        **_display_options(),
    ) as bar:

        def advance(*_: object, total: int = total) -> None:
            nonlocal compiled_so_far
            bar.total = total  # a graph's size is known only once it runs
            # A step that compiled says nothing of the time that is left, so its time is dropped.
            if label and compiled_so_far != len(_compiled):
                compiled_so_far = len(_compiled)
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


def _display_options() -> dict[str, Any]:
    """Return the options of tqdm that suit a notebook, a terminal or a log."""
    if _in_a_notebook():
        return {
            "file": _NotebookOutput(),
            "ncols": 80,  # a notebook does not tell its width
            "ascii": False,
            "mininterval": 0.5,  # seconds between redraws, since each is a message to the browser
        }
    if sys.stderr and sys.stderr.isatty():
        return {}
    return {"file": _LogLines(), "mininterval": _LOG_SECONDS, "miniters": 1}


def _in_a_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    return getattr(shell, "kernel", None) is not None  # IPython in a terminal has no kernel


class _LogLines:
    """A file for tqdm that writes each state as a whole line, with no carriage return."""

    def write(self, text: str) -> None:
        if text.strip() and sys.stderr:
            print(text.strip(), file=sys.stderr, flush=True)


class _NotebookOutput:
    """A file for tqdm that redraws one output of a notebook. It needs no widgets."""

    def __init__(self) -> None:
        self._handle: Any = None

    def write(self, text: str) -> None:
        display = sys.modules["IPython"].display.display
        line = text.strip()
        content = {"text/plain": line}
        if not line:  # empty text alone would leave an empty box in a rendered notebook
            content["text/html"] = ""
        if self._handle is not None:
            self._handle.update(content, raw=True)
        elif line:
            self._handle = display(content, raw=True, display_id=True)
