"""Imports run one way, and the public names are the listed ones."""

import ast
import pkgutil
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import qutip_fcs

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "qutip_fcs"

FORBIDDEN = {
    "_linalg": {"qutip", "_model", "_solver", "_statistics", "_plugin", "gallery"},
    "_statistics": {"qutip", "_model", "_solver", "_plugin", "gallery"},
    "_model": {"_solver", "_statistics", "_plugin", "gallery"},
}


def imports(source, package):
    """Yield every dotted name imported, even inside a function or for type checking only."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def layer_of(name):
    """The part of qutip_fcs, or else the outside package, that a dotted name belongs to."""
    return name.removeprefix("qutip_fcs.").partition(".")[0]


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_import_direction(layer):
    # The package's front door leads to every layer.
    forbidden = FORBIDDEN[layer] | {"qutip_fcs", *qutip_fcs.__all__}
    files = sorted((PACKAGE / layer).rglob("*.py"))
    assert files
    wrong = [
        f"{file.relative_to(ROOT)} imports {name}"
        for file in files
        for name in imports(file.read_bytes(), ".".join(file.parent.relative_to(ROOT).parts))
        if layer_of(name) in forbidden
    ]
    assert wrong == []


@pytest.mark.parametrize(
    ("source", "layer"),
    [
        ("import qutip.core as core", "qutip"),
        ("from .. import _model", "_model"),
        ("from .._model.layout import x", "_model"),
        ("def f():\n    from qutip_fcs._solver import x", "_solver"),
        ("from . import gmres", "_linalg"),
    ],
)
def test_every_form_of_import_is_seen(source, layer):
    assert [layer_of(name) for name in imports(source, "qutip_fcs._linalg")] == [layer]


def test_public_names_are_those_in_all():
    modules = {module.name for module in pkgutil.iter_modules([str(PACKAGE)])}
    public = {name for name in {*dir(qutip_fcs), *modules} if not name.startswith("_")}
    assert public == {name for name in qutip_fcs.__all__ if not name.startswith("_")}


def test_start_up_hook_needs_only_the_standard_library():
    source = (ROOT / "autoload" / "_qutip_fcs_autoload.py").read_bytes()
    assert {layer_of(name) for name in imports(source, "")} <= sys.stdlib_module_names
