import ast
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import xmstou as xm
from tests import cases
from xmstou import _jit

LAYERS = {"model": 0, "axes": 1, "simulation": 2, "variograms": 2, "fitting": 3}
PACKAGE = Path(xm.__file__).parent


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    names = {name for path in (PACKAGE / layer).rglob("*.py") for name in imports_of(path)}
    own = {name.split(".")[1] for name in names if name.startswith("xmstou.")}
    assert all(LAYERS.get(n, 9) < LAYERS[layer] for n in own - {layer} if not n.startswith("_"))
    assert layer != "model" or not [name for name in names if name.startswith(("xarray", "dask"))]


def test_importing_loads_nothing_heavy():
    heavy = "{'numba', 'matplotlib', 'dask.array', 'scipy.stats', 'pint'}"
    script = f"import sys, xmstou; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"xmstou\[plot\]"):
        xm.plot.model(cases.model())


def test_kernels_compile_where_nothing_can_be_cached():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # a function without a file has no cache
    with pytest.raises(RuntimeError):
        numba.njit(cache=True)(namespace["double"])
    assert _jit.kernel(namespace["double"])(2) == 4
