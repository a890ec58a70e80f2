"""The code in the docstrings, the README, the manual and the quickstart runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xmstou as xm
from tests import cases

ROOT = Path(__file__).parents[1]
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text()
]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_docstring_examples():
    names = {"xm": xm, "np": np, "xr": xr, "scipy": scipy, "model": cases.model()}
    modules = [
        importlib.import_module(m.name) for m in pkgutil.walk_packages(xm.__path__, "xmstou.")
    ]
    failed, attempted = np.sum(
        [doctest.testmod(module, globs=dict(names)) for module in modules], 0
    )
    assert (failed, attempted > 20) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, monkeypatch):
    # A plot's full band takes half a minute, and two replicates run the same code.
    monkeypatch.setattr("xmstou.fitting.result.plot._FEWEST", 2)
    monkeypatch.setattr("xmstou.fitting.result.plot._MOST", 2)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert blocks
    exec(compile("\n".join(blocks), str(page), "exec"), {"__name__": __name__})


def test_quickstart(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["quickstart.py"])
    runpy.run_path(str(ROOT / "examples/quickstart.py"), run_name="__main__")
    summary = capsys.readouterr().out
    assert "component 1" in summary
    assert "converge" not in summary  # it is mentioned only if it fails
    assert xm.MSTOU.from_attrs(xr.load_dataarray("output/simulated.nc").attrs).ndim == 2
    assert plt.imread("output/quickstart.png").std() > 0
