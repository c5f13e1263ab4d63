"""Spells out all the code that goes into a kernel, to name its machine code on disk.

It reads the loaded objects, not their files, which an upgrade can replace under a running process.
"""

import inspect
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def spelled_out(kernel: Any) -> str:
    """Describe a kernel, and every function, intrinsic and constant of its package that it uses.

    Other libraries are only named: their versions stand for their code.
    """
    package = kernel.__module__.partition(".")[0]
    seen: set[Any] = set()

    def is_own(module: str) -> bool:
        return module.partition(".")[0] == package

    def is_new(module: str, visit: Any) -> bool:
        found = is_own(module) and visit not in seen
        seen.add(visit)
        return found

    def members(namespace: dict[str, Any], names: tuple[str, ...]) -> list[Any]:
        return [(name, spell(namespace[name], names)) for name in names if name in namespace]

    def spell(value: Any, names: tuple[str, ...] = ()) -> Any:
        """`names` are those that the code at hand uses, as globals or as attributes."""
        if isinstance(value, ModuleType):
            if not is_new(value.__name__, (value, names)):
                return value.__name__
            return members(vars(value), names)
        if isinstance(value, CodeType):
            variables = value.co_argcount, value.co_varnames, value.co_names
            return value.co_code, value.co_exceptiontable, variables, spell(value.co_consts)
        if isinstance(value, FunctionType):
            name = value.__module__, value.__qualname__
            if not is_new(value.__module__, value):
                return name
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            own = value.__code__, value.__defaults__, value.__kwdefaults__, cells
            return name, spell(own), members(value.__globals__, _names(value.__code__))
        if hasattr(value, "__wrapped__"):  # a kernel or an intrinsic
            return spell((inspect.unwrap(value), getattr(value, "targetoptions", None)))
        if isinstance(value, tuple | list):
            return type(value).__name__, getattr(value, "_fields", ()), list(map(spell, value))
        if isinstance(value, dict):
            return spell(sorted(value.items()))
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        if is_own(getattr(value, "__module__", "")):
            raise TypeError(f"The code of {value!r} cannot be spelled out.")
        return value

    return repr(spell(kernel))


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return sum(inner, code.co_names)
