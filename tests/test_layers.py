"""The layers stay in order, and each module keeps to the public members of others."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import casmhe

PACKAGE = Path(__file__).parents[1] / "casmhe"
LAYERS = """errors tuning graph codegen integration solvers mhe screening cell hypotheses pack fitting limits methods io
plots estimation ageing exporting fleets feeds cli""".split()  # noqa: SIM905
DOCUMENTED_BY_PYTHON = {"_exit", "_name"}  # of os, and of a ctypes library
MODULES = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or not path.name.startswith("__")]


def imported(source, package):
    """The full name of everything that `source` imports, also inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def rank(name):
    """The public names, and so `casmhe` itself, may come from any layer; only the command line stands above them."""
    part = f"{name}.".split(".")[1]
    return LAYERS.index(part if part in LAYERS else "cli")


def upward_imports(source, package):
    ours = (name for name in imported(source, package) if name.split(".")[0] == "casmhe")
    return [name for name in ours if name != "casmhe.__version__" and rank(name) > rank(package)]


def test_an_import_points_only_to_a_lower_layer():
    for path in MODULES:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        assert parts[0] in LAYERS
        assert not upward_imports(path.read_text(), ".".join(["casmhe", *(parts[:-1] or parts)])), path


@pytest.mark.parametrize(
    "line",
    [
        "import casmhe.cli",
        "import os, casmhe.io.logs as logs",
        "import casmhe",
        "from casmhe import cli",
        "from casmhe import estimate",
        "from casmhe.screening.clock import Clock",
        "from ..cell import circuit",
        "from .. import io",
        "def late():\n    import casmhe.cli",
    ],
)
def test_each_way_to_import_upwards_is_caught(line):
    assert upward_imports(line, "casmhe.mhe")


def test_only_errors_is_loose():
    assert [path.name for path in MODULES if path.parent == PACKAGE] == ["errors.py"]


def test_no_package_hides_a_public_name():
    assert not set(LAYERS) & set(casmhe.__all__)


def foreign_private_members(source):
    """The private names that `source` imports or reads, but does not define."""
    nodes = list(ast.walk(ast.parse(source)))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    for node in nodes:
        if isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            own.add(ast.unparse(node).removeprefix("self."))
    return {name for name in used - own - DOCUMENTED_BY_PYTHON if name.startswith("_") and not name.endswith("__")}


def test_no_module_uses_anothers_private_member():
    assert not {path.name: names for path in MODULES if (names := foreign_private_members(path.read_text()))}


@pytest.mark.parametrize("line", ["from a import _b", "a._b", "self._inherited()", "a._b = 1"])
def test_each_way_to_a_private_member_is_caught(line):
    assert foreign_private_members(line)
