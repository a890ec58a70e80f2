import os
import subprocess
import sys
import types

import pytest

from xmstou import _progress


@pytest.fixture
def prompt(monkeypatch):
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(_progress, "_LOG_SECONDS", 0)


def count_to_three():
    with _progress.progress_bar("Counting", 3) as advance:
        for _ in range(3):
            advance()


def test_a_log_gets_whole_lines(prompt, capsys):
    count_to_three()
    log = capsys.readouterr().err
    assert "\r" not in log
    assert [line[:8] for line in log.splitlines()] == 4 * ["Counting"]


def test_a_notebook_gets_one_output_that_is_cleared(prompt, monkeypatch, capsys):
    shown, updates = [], []

    def display(content, **_):
        shown.append(content["text/plain"])
        return types.SimpleNamespace(update=lambda new, **_: updates.append(new))

    shell = types.SimpleNamespace(kernel=object())
    ipython = types.SimpleNamespace(
        get_ipython=lambda: shell, display=types.SimpleNamespace(display=display)
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    count_to_three()
    assert [text[:8] for text in shown] == ["Counting"]
    assert updates[-1] == {"text/plain": "", "text/html": ""}
    assert not capsys.readouterr().err


def test_only_the_very_first_call_says_that_it_compiles(tmp_path):
    script = (
        "import numpy, xarray, xmstou\n"
        "xarray.DataArray(numpy.arange(9.0), {'time': numpy.arange(9)}).mstou.temporal_variogram()"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", script]
    runs = [subprocess.run(command, env=environment, capture_output=True, check=True) for _ in "12"]
    assert [run.stderr.count(b"compiling") for run in runs] == [1, 0]
