import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import xmstou as xm
from tests import cases
from xmstou import _jit
from xmstou.coordinates.domain.domain import Domain
from xmstou.coordinates.geometry import Geometry
from xmstou.coordinates.surface import Surface
from xmstou.model.components import Component

PACKAGE = Path(xm.__file__).parent
# From the bottom up. Parts on one line know nothing of each other.
LAYERS = {
    "xmstou": [
        ["model"],
        ["coordinates"],
        ["variograms", "simulation", "kriging", "series"],
        ["transforms", "memory"],
        ["patterns"],
        ["process"],
        ["prediction"],
        ["fitting"],
        ["api"],
    ],
    "xmstou.fitting": [
        ["options"],
        ["moments"],
        ["standardise"],
        ["estimators"],
        ["basis"],
        ["inference", "auto", "skill"],
        ["thinned"],
        ["large_scale"],
        ["result"],
        ["procedure"],
    ],
}
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text())
    )
    for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    """All that a module imports, also inside its functions."""
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in SOURCES else node.module for name in names)


@pytest.mark.parametrize("parent", LAYERS)
def test_imports_point_down(parent):
    heights = {f"{parent}.{n}.": i for i, names in enumerate(LAYERS[parent]) for n in names}

    def layer_of(module):
        return next((layer for layer in heights if f"{module}.".startswith(layer)), None)

    links = {(layer_of(m), layer_of(name)) for m in SOURCES for name in imports_of(m)}
    assert not [(a, b) for a, b in links if a and b and a != b and heights[b] >= heights[a]]


def test_imports_make_no_circle():
    graph = {module: set(imports_of(module)) & set(SOURCES) for module in SOURCES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(SOURCES)


def test_the_model_knows_no_labels():
    names = {
        n for module in SOURCES if module.startswith("xmstou.model") for n in imports_of(module)
    }
    assert not [name for name in names if name.startswith(("xarray", "dask"))]


def modules_outside(*packages):
    return [m for m in SOURCES if not f"{m}.".startswith(tuple(f"xmstou.{p}." for p in packages))]


@pytest.mark.parametrize("package", ["simulation", "kriging", "variograms", "series", "prediction"])
def test_the_numerical_packages_take_no_labelled_arrays(package):
    inside = set(SOURCES) - set(modules_outside(package))
    assert not [module for module in inside if "xarray" in imports_of(module)]


@pytest.mark.parametrize(
    ("package", "bases"),
    [("coordinates", (Geometry, Surface, Domain)), ("model", (Component,))],
    ids=["coordinates", "components"],
)
def test_kinds_are_told_apart_only_in_their_own_package(package, bases):
    def descendants(parent):
        return [kind for child in parent.__subclasses__() for kind in (child, *descendants(child))]

    kinds = {kind.__name__ for base in bases for kind in descendants(base)}

    def tests_a_kind(node):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
            compared = node.args[1:]
        elif isinstance(node, ast.Dict):
            compared = [key for key in node.keys if key is not None]
        elif isinstance(node, ast.Compare):
            compared = node.comparators
        else:
            return False
        return any(kinds & set(re.findall(r"\w+", ast.unparse(part))) for part in compared)

    assert not [
        (module, node.lineno)
        for module in modules_outside(package)
        for node in ast.walk(SOURCES[module])
        if tests_a_kind(node)
    ]


def test_no_package_reads_anothers_private_attributes():
    def private(package):
        nodes = [n for m in SOURCES if m.split(".")[1:2] == [package] for n in ast.walk(SOURCES[m])]
        read = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        defined |= {
            n.attr
            for n in nodes
            if isinstance(getattr(n, "ctx", 0), ast.Store) and hasattr(n, "attr")
        }
        defined |= {
            n.target.id for n in nodes if isinstance(n, ast.AnnAssign) and hasattr(n.target, "id")
        }
        foreign = {"_replace", "_asdict", "_fields", "_data"}  # of named tuples, and of xarray
        return {name for name in read - defined - foreign if re.match("_[a-z]", name)}

    assert not [
        name for layer in LAYERS["xmstou"] for package in layer for name in private(package)
    ]


def modules_that_name(*words):
    def name_of(node):
        return getattr(node, "attr", None) or getattr(node, "id", None) or getattr(node, "name", "")

    return [m for m in SOURCES if any(name_of(node) in words for node in ast.walk(SOURCES[m]))]


def test_nothing_changes_a_setting_of_all_threads():
    filters = "catch_warnings", "simplefilter", "filterwarnings", "resetwarnings"
    assert not modules_that_name(*filters, "set_options", "putenv", "chdir", "Callback")


def test_one_module_opens_netcdf_files():
    openers = "netCDF4", "NetCDF4DataStore", "load_dataset", "load_dataarray", "open_dataarray"
    assert modules_that_name(*openers) == ["xmstou._netcdf"]


def test_importing_loads_nothing_heavy():
    heavy = "{'numba', 'matplotlib', 'dask.array', 'scipy.stats', 'pint'}"
    script = f"import sys, xmstou; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"xmstou\[plot\]"):
        xm.plot.model(cases.model())


def test_kernels_compile_where_nothing_can_be_cached():
    namespace = {"__name__": "nowhere"}
    exec("def double(x): return 2 * x", namespace)  # a function without a file has no cache
    with pytest.raises(RuntimeError):
        numba.njit(cache=True)(namespace["double"])
    assert _jit.kernel(namespace["double"])(2) == 4


def test_only_the_options_and_the_measurement_test_the_value_of_moments():
    def compares_moments(node):
        return isinstance(node, ast.Compare) and getattr(node.left, "attr", "") == "moments"

    modules = modules_outside("fitting.options", "fitting.moments")
    assert not [m for m in modules if any(map(compares_moments, ast.walk(SOURCES[m])))]


def test_a_cached_kernel_does_not_outlive_an_upgrade(tmp_path):
    def result_of_release(factor, pair):
        files = {
            "helpers": "import collections\nfrom xmstou._jit import helper\n"
            f"{pair} = Argument = collections.namedtuple('{pair}', 'a b')\n"
            f"@helper\ndef scaled(x): return {factor} * x\n",
            "kernels": "from xmstou._jit import kernel\nfrom sample.helpers import scaled\n"
            "@kernel\ndef first(pair): return scaled(pair.a)\n",
        }
        (tmp_path / "sample").mkdir(exist_ok=True)
        for name, source in files.items():
            (tmp_path / "sample" / f"{name}.py").write_text(source)
        script = "from sample import helpers, kernels; print(kernels.first(helpers.Argument(1, 0)))"
        return int(subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path))

    assert result_of_release(2, "Pair") == 2
    assert result_of_release(3, "Couple") == 3
