"""Compilation with numba. Import this, and the kernels, only where they are called."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(**flags: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first call, and cache on disk where any cache folder is writable."""

    def compiled(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", **flags}
        try:
            return numba.njit(cache=True, **settings)(function)
        except RuntimeError:
            return numba.njit(**settings)(function)

    return compiled
