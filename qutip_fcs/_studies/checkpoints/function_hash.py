"""A hash of all that a function's result depends on: its code, and the data that it refers to.

An equal hash means that an observable is unchanged. A different one does not mean that its values
have changed, as a rewrite of the code changes it too.
"""

import dis
import hashlib
import pickle
import re
import sys
from collections.abc import Iterator
from itertools import pairwise
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import qobj_matrix

# Their functions are taken to do what their names say, in any version.
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "qutip", "qutip_fcs"}
# With these, a function can reach data that its code does not name.
_HIDDEN_INPUT = re.compile(
    r"(\w*_)?(open|q?load|read)\w*|\w*from(file|txt)|memmap|environ|getenv|argv"
    r"|getattr|globals|vars|eval|exec|import_module|__import__"
)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _named_in(namespace: dict[str, Any], names: list[str], seen: set[int]) -> dict[str, Any]:
    """Return the entries that have these names, and those of the user's modules among them."""
    found = {name: namespace[name] for name in names if name in namespace}
    for name, value in found.items():
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            found[name] = (
                None if id(value) in seen else _named_in(vars(value), names, seen | {id(value)})
            )
    return found


def _inputs(function: FunctionType) -> tuple[Any, ...]:
    codes = list(_nested(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    steps = [step for code in codes for step in dis.get_instructions(code)]
    if any(map(_HIDDEN_INPUT.fullmatch, names)) or any(
        step.opname == "IMPORT_NAME" and not _is_library(step.argval) for step in steps
    ):
        raise pickle.PicklingError("it may read data that cannot be followed")
    used = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    cells = dict(zip(function.__code__.co_freevars, _closure(function), strict=True))
    visible = {name: value for name, value in function.__globals__.items() if name in used} | cells
    for step, following in pairwise(steps):
        value = visible.get(step.argval) if isinstance(step.argval, str) else None
        own_module = isinstance(value, ModuleType) and not _is_library(value.__name__)
        if own_module and following.opname not in ("LOAD_ATTR", "LOAD_METHOD"):
            raise pickle.PicklingError("it passes a whole module on")
    defaults = function.__defaults__, function.__kwdefaults__
    data = _named_in(visible, sorted({*names, *cells}), set())
    return function.__code__, defaults, vars(function), data


def _closure(function: FunctionType) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


class _ContentPickler(pickle.Pickler):
    """Pickles by content what is normally pickled by name, and leaves out caches."""

    def __init__(self, file: Any) -> None:
        super().__init__(file, protocol=4)
        # The memo would make the bytes depend on which equal objects are identical.
        self.fast = True
        self._order: dict[Any, int] = {}

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, FunctionType | type):
            return self._definition(value)
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_freevars
        if isinstance(value, ModuleType) and _is_library(value.__name__):
            return value.__name__
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, qutip.Qobj):
            return str(value.dims), sp.csr_array(qobj_matrix(value))
        if sp.issparse(value):
            entries = sp.coo_array(value)
            return value.shape, entries.row, entries.col, entries.data
        if isinstance(value, property):
            return ("property", value.fget)
        if isinstance(value, staticmethod | classmethod):
            return type(value), value.__func__
        if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):
            return type(value), vars(value)
        return None

    def _definition(self, value: Any) -> Any:
        if value in self._order:
            return self._order[value]
        self._order[value] = len(self._order)
        if isinstance(value, FunctionType):
            library = _is_library(value.__globals__.get("__name__"))
            return (value.__qualname__, _closure(value)) if library else _inputs(value)
        if _is_library(value.__module__):
            return value.__module__, value.__qualname__
        members = vars(value).items()
        return value.__bases__, [
            (name, member)
            for name, member in members
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc"))
        ]


def function_hash(function: Any) -> str | None:
    """Return Python's version and the hash, or None if some input cannot be followed."""
    digest = hashlib.blake2b(digest_size=8)
    try:
        _ContentPickler(SimpleNamespace(write=digest.update)).dump(function)
    except Exception:
        return None
    return f"{sys.implementation.cache_tag}:{digest.hexdigest()}"
