"""Reads the weights of a current: numbers, and functions of time."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import qutip

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .matrices import is_matrix, numeric_array
from .types import TimeFunction

#: For each jump, None or the function that multiplies its weight. It is empty if none has one.
Functions = tuple[TimeFunction | None, ...]


def real_numbers(value: Any, name: str, count: int) -> Array:
    """Read one finite real number for all of `count` jumps, or one for each."""
    numbers = value if isinstance(value, list) else [value] * count
    # Plain numbers are the usual case, and NumPy's checks would show in a small model's time.
    if len(numbers) == count and all(isinstance(x, float) and math.isfinite(x) for x in numbers):
        return np.array(numbers)
    array = numeric_array(value)
    if array is None or array.ndim > 1 or not np.isfinite(array).all() or array.imag.any():
        raise ModelError(f"`{name}` must be real and finite, got {value!r}.")
    if array.ndim and len(array) != count:
        raise ModelError(f"`{name}` must have one value for each of {count} jumps, got {value!r}.")
    return np.asarray(array.real + np.zeros(count))


def is_function(value: Any) -> bool:
    """Tell a function from a number, and from a `Qobj`, which can be called too."""
    return callable(value) and not is_matrix(value)


def returns_operator(function: TimeFunction) -> bool | None:
    """Tell a jump from a weight; None if that takes `args`, or a time other than 0."""
    styles: list[tuple[Any, ...]] = [(0.0,), (0.0, {})]
    for arguments in styles:
        with suppress(Exception):
            return is_matrix(function(*arguments))
    return None


def read_weights(value: Any, name: str, count: int) -> tuple[Array, Functions]:
    """Read one weight for all of `count` jumps, or one for each. A function has the number 1."""
    if is_function(value):
        return np.ones(count), (value,) * count
    is_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    if not (is_array or isinstance(value, list | tuple)) or not any(map(is_function, value)):
        return real_numbers(value, name, count), ()
    if len(value) != count:
        raise ModelError(f"`{name}` must have one value for each of {count} jumps, got {value!r}.")
    numbers = real_numbers([1.0 if is_function(w) else w for w in value], name, count)
    return numbers, tuple(w if is_function(w) else None for w in value)


class FunctionProduct:
    """The product of two functions, each in its own style. Pickled currents hold it."""

    def __init__(self, first: TimeFunction, second: TimeFunction) -> None:
        self.factors = first, second
        self._bound: tuple[dict[str, Any], list[Any]] | None = None

    def __call__(self, t: float, given: Any = None, /, **named: Any) -> complex:
        args, bound = dict(given or named), self._bound
        # QuTiP takes far longer to read a signature than to call the function.
        if bound is None or _identities(bound[0]) != _identities(args):
            bound = self._bound = args, [qutip.coefficient(f, args=args) for f in self.factors]
        return complex(bound[1][0](t) * bound[1][1](t))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.factors

    def __repr__(self) -> str:
        return " * ".join(map(function_name, self.factors))


def _identities(args: dict[str, Any]) -> dict[str, int]:
    return {name: id(value) for name, value in args.items()}


def product(first: TimeFunction | None, second: TimeFunction | None) -> TimeFunction | None:
    if first is None or second is None:
        return second if first is None else first
    return FunctionProduct(first, second)


def function_name(function: TimeFunction) -> str:
    if isinstance(function, FunctionProduct):
        return repr(function)
    return f"{getattr(function, '__name__', type(function).__name__)}(t)"


def weight_text(number: float, function: TimeFunction | None) -> str:
    if function is None:
        return repr(number)
    return f"{number!r} * " * (number != 1) + function_name(function)
