"""Gives the package the default integer of NumPy 1 on Windows, which has 32 bits.

Arrays made from Python's integers get that type, and so does ``astype(int)``. Sums, and arithmetic
with a list, give 64 bits here and not there: they are beyond this simulation.
"""

import sys

import numpy as np


class _LikeInt(type):
    def __call__(cls, *arguments):
        return int(*arguments)

    def __instancecheck__(cls, value):
        return isinstance(value, int)


class _Int(metaclass=_LikeInt):
    """Python's `int`, except as a dtype."""

    dtype = np.dtype(np.int32)


def _names_a_width(value):
    if isinstance(value, list | tuple):
        return any(map(_names_a_width, value))
    return value is np.int64 or (isinstance(value, np.ndarray | np.generic) and value.itemsize == 8)


def _narrowed(function):
    def call(*arguments, **keywords):
        result = function(*arguments, **keywords)
        if result.dtype != np.int64 or _names_a_width([*arguments, *keywords.values()]):
            return result
        return result.astype(np.int32)

    return call


class _NumPy:
    def __init__(self):
        for name in ("arange", "array", "asarray", "full", "indices", "prod"):
            setattr(self, name, _narrowed(getattr(np, name)))

    def __getattr__(self, name):
        return getattr(np, name)

    @staticmethod
    def ldexp(values, exponents):
        # Its loops take a C int or a C long, and on Windows both have 32 bits.
        if getattr(exponents, "dtype", None) == np.int64:
            raise TypeError("ufunc 'ldexp' not supported for the input types")
        return np.ldexp(values, exponents)


def simulate(monkeypatch):
    narrow = _NumPy()
    for name, module in list(sys.modules.items()):
        # numba has integers of its own.
        if name.startswith("qutip_fcs.") and "kernel" not in name and hasattr(module, "np"):
            monkeypatch.setattr(module, "np", narrow)
            monkeypatch.setattr(module, "int", _Int, raising=False)
