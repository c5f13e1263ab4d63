"""Imports run one way, the folders show the layers, and the public names are the listed ones."""

import ast
import pkgutil
import re
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import qutip_fcs

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "qutip_fcs"

#: Lowest first. A layer imports only from itself and from those before it.
LAYERS = (
    "_support",
    "_linalg.precision",
    "_linalg.operators",
    "_linalg.backends",
    "_linalg.solvers",
    "_linalg.steady_state",
    "_linalg.frequency_domain",
    "_linalg.time_domain",
    "_linalg.tilted",
    "_linalg.propagation",
    "_statistics",
    "_inputs",
    "_models",
    "_results",
    "_solving",
    "_api",
    "_studies",
    "_plugin",
    "gallery",
)


def imports(source, package):
    """Yield every dotted name imported, even inside a function or for type checking only."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def dotted(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


#: What each module imports, but for the package's front door.
IMPORTS = {
    dotted(file): list(imports(file.read_bytes(), dotted(file.parent)))
    for file in sorted(PACKAGE.glob("*/**/*.py"))
}


def rank(name):
    """Return the place of a dotted name's layer. The front door leads to every layer."""
    inside = (f"{name}.".startswith(f"qutip_fcs.{layer}.") for layer in LAYERS)
    return next((place for place, found in enumerate(inside) if found), len(LAYERS))


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_lower_ones(layer):
    own = LAYERS.index(layer)
    modules = [module for module in IMPORTS if rank(module) == own]
    assert modules
    wrong = [
        f"{module} imports {name}"
        for module in modules
        for name in IMPORTS[module]
        if name.partition(".")[0] == "qutip_fcs" and rank(name) > own
    ]
    assert wrong == []


def test_every_module_is_in_a_layer():
    assert [file.name for file in PACKAGE.glob("*.py")] == ["__init__.py"]
    outside = [module for module in IMPORTS if rank(module) == len(LAYERS)]
    assert outside == ["qutip_fcs._linalg.__init__"]


def test_no_modules_import_each_other():
    def module_of(name):
        return name if name in IMPORTS else name.rpartition(".")[0]

    graph = {module: set(map(module_of, names)) for module, names in IMPORTS.items()}
    assert set(TopologicalSorter(graph).static_order()) >= IMPORTS.keys()


def test_the_numerics_know_nothing_of_qutip():
    numerics = [module for module in IMPORTS if re.match(r"qutip_fcs\._(linalg|stat)", module)]
    packages = {name.partition(".")[0] for module in numerics for name in IMPORTS[module]}
    assert "scipy" in packages
    assert "qutip" not in packages


@pytest.mark.parametrize(
    ("source", "layer"),
    [
        ("from .. import tilted", "_linalg.tilted"),
        ("import qutip_fcs._models.rates as rates", "_models"),
        ("def f():\n    from qutip_fcs._api.stationary import x", "_api"),
        ("from . import gmres", "_linalg.solvers"),
        ("from qutip_fcs import cumulants", "front door"),
    ],
)
def test_every_form_of_import_is_seen(source, layer):
    (name,) = imports(source, "qutip_fcs._linalg.solvers")
    assert (*LAYERS, "front door")[rank(name)] == layer


def test_thresholds_have_names():
    """A very small or large number inside a function is a threshold that lacks its reason."""
    files = (file for file in PACKAGE.rglob("*.py") if file.parent.name != "gallery")
    bare = {
        f"{file.relative_to(ROOT)}:{node.lineno}"
        for file in files
        for function in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(ast.Module(function.body, []))
        if isinstance(node, ast.Constant) and type(node.value) in (int, float)
        if node.value and not 0.1 <= node.value <= 16
    }
    assert bare == set()


def test_the_folders_of_the_tests_mirror_the_package():
    def folders(root):
        found = {file.parent.relative_to(root).as_posix() for file in root.glob("*/**/*.py")}
        return {folder.removeprefix("_") for folder in found}

    assert folders(ROOT / "tests") - folders(PACKAGE) == {"accuracy", "project", "shared"}
    assert [file.name for file in (ROOT / "tests").glob("*.py")] == ["conftest.py"]


def test_public_names_are_those_in_all():
    modules = {module.name for module in pkgutil.iter_modules([str(PACKAGE)])}
    public = {name for name in {*dir(qutip_fcs), *modules} if not name.startswith("_")}
    assert public == {name for name in qutip_fcs.__all__ if not name.startswith("_")}


def test_start_up_hook_needs_only_the_standard_library():
    source = (ROOT / "autoload" / "_qutip_fcs_autoload.py").read_bytes()
    assert {name.partition(".")[0] for name in imports(source, "")} <= sys.stdlib_module_names
