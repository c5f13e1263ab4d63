"""Compilation with numba. Import this, and the kernels, only where they are called."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

# Unless told otherwise, numba gives a kernel the `fastmath` of whichever caller comes first.
_DEFAULTS = {"nogil": True, "error_model": "numpy", "fastmath": False}


def kernel(**flags: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first call, and keep the machine code in the user's cache folder."""

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**_DEFAULTS | flags)(function)
        # The cache rests on numba's private API. Without it, each process compiles for itself.
        with suppress(Exception):
            from .kernel_cache import KernelCache

            dispatcher._cache = KernelCache(dispatcher)
        return dispatcher

    return compiled


def _remove_cache_in_package() -> None:
    """Delete the entries that numba's own cache left here before an upgrade.

    pip does not know them, so after an uninstall they would leave an empty, importable package.
    """
    with suppress(OSError):
        for path in Path(__file__).parents[1].glob("*/__pycache__/*_kernels.*.nb[ic]"):
            path.unlink(missing_ok=True)


_remove_cache_in_package()
