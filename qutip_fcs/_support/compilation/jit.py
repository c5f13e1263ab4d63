"""Compilation with numba. Import this, and the kernels, only where they are called."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba

# Unless told otherwise, numba gives a kernel the `fastmath` of whichever caller comes first.
_DEFAULTS = {"nogil": True, "error_model": "numpy", "fastmath": False}


def _without_warning_filters(compile_for: Callable[..., Any]) -> Callable[..., Any]:
    """Keep numba from swapping the warning filters, which other threads use meanwhile.

    It does so to report each of its own warnings once, and our kernels have none.
    """
    from numba.core import compiler, errors
    from numba.core.compiler_lock import global_compiler_lock

    inert = {
        "catch_warnings": lambda **_: nullcontext([]),
        "simplefilter": lambda *_, **__: None,
        "filterwarnings": lambda *_, **__: None,
    }

    def compile_quietly(signature: Any) -> Any:
        # While this lock is held, numba compiles nothing else.
        with global_compiler_lock, ExitStack() as undo:
            for module in (compiler, errors):
                if (own := vars(module).get("warnings")) is not None:
                    undo.callback(setattr, module, "warnings", own)
                    module.warnings = SimpleNamespace(**vars(own) | inert)
            return compile_for(signature)

    return compile_quietly


def kernel(**flags: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first call, and keep the machine code in the user's cache folder."""

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**_DEFAULTS | flags)(function)
        # The cache rests on numba's private API. Without it, each process compiles for itself.
        with suppress(Exception):
            from .kernel_cache import KernelCache

            dispatcher._cache = KernelCache(dispatcher)
        with suppress(Exception):
            dispatcher.compile = _without_warning_filters(dispatcher.compile)
        return dispatcher

    return compiled


def _remove_cache_in_package() -> None:
    """Delete the entries that numba's own cache left here before an upgrade.

    pip does not know them, so after an uninstall they would leave an empty, importable package.
    """
    with suppress(OSError):
        for path in Path(__file__).parents[2].glob("*/__pycache__/*_kernels.*.nb[ic]"):
            path.unlink(missing_ok=True)


_remove_cache_in_package()
