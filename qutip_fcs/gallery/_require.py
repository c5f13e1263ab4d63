"""Checks of model parameters, passed by keyword so that an error can name them."""

from collections.abc import Callable
from math import isfinite
from numbers import Integral, Real

from qutip_fcs._support.errors import ModelError


def integer(minimum: int, /, **parameters: object) -> None:
    """Require integers of at least `minimum`."""
    for name, value in parameters.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
            raise ModelError(f"`{name}` must be an integer of at least {minimum}, got {value!r}.")


def real(**parameters: object) -> None:
    """Require finite real numbers."""
    _check(parameters, "a finite real number", lambda x: True)


def positive(**parameters: object) -> None:
    """Require finite numbers above zero."""
    _check(parameters, "a finite positive number", lambda x: x > 0)


def non_negative(**parameters: object) -> None:
    """Require finite numbers that are zero or above."""
    _check(parameters, "a finite non-negative number", lambda x: x >= 0)


def probability(**parameters: object) -> None:
    """Require numbers from 0 to 1."""
    _check(parameters, "a number from 0 to 1", lambda x: 0 <= x <= 1)


def _check(parameters: dict[str, object], requirement: str, holds: Callable[[float], bool]) -> None:
    for name, value in parameters.items():
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not (isfinite(value) and holds(float(value)))
        ):
            raise ModelError(f"`{name}` must be {requirement}, got {value!r}.")
