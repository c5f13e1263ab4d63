"""Compilation with numba. Import this, and the kernels, only where they are called."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic


def kernel(**flags: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first call, and cache on disk where any cache folder is writable."""

    def compiled(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", **flags}
        try:
            return numba.njit(cache=True, **settings)(function)
        except RuntimeError:
            return numba.njit(**settings)(function)

    return compiled


def _fused_multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), emit


def _count_trailing_zeros(_context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(numba.boolean, False))

    return numba.int64(numba.int64), emit


fma: Any = intrinsic(_fused_multiply_add)
trailing_zeros: Any = intrinsic(_count_trailing_zeros)
