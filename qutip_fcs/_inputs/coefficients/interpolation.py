"""Keeps coefficients that are interpolated from arrays right in any units.

QuTiP compares their times and values with an absolute tolerance of 1e-8. In seconds it then takes
an uneven grid for an even one and reads the wrong interval, or takes two pulses for one.
"""

from collections.abc import Iterator
from copy import deepcopy
from types import FunctionType
from typing import Any

import numpy as np
import qutip

from qutip_fcs._support.arrays import Array

# Below this size, of the times or the values, QuTiP's absolute tolerance exceeds its relative one.
_SMALL = 1e-3
# An even grid's times are off by this share of a step at most, through rounding.
_EVEN = 1e-9


def _is_interpolated(coefficient: Any) -> bool:
    return type(coefficient).__name__ == "InterCoefficient"


def _members(coefficient: Any) -> Iterator[Any]:
    """Yield a coefficient and all that it is made of, which only its pickled form shows."""
    yield coefficient
    if isinstance(coefficient, tuple):
        for item in coefficient:
            yield from _members(item)
    elif isinstance(coefficient, qutip.Coefficient) and not _is_interpolated(coefficient):
        yield from _members(coefficient.__reduce__()[1:])


def grid_of(coefficient: Any) -> Array:
    """Return the times of an interpolated coefficient; none for any other."""
    if type(coefficient).__name__ == "FunctionCoefficient":
        functions = (m for m in _members(coefficient) if isinstance(m, FunctionType))
        coefficient = next((vars(function).get("_interpolated") for function in functions), None)
    if not _is_interpolated(coefficient):
        return np.empty(0)
    return np.asarray(coefficient.__reduce__()[1][0], float)


def _is_at_risk(coefficient: Any) -> bool:
    grid, polynomials, step = coefficient.__reduce__()[1]
    uneven = step and abs(grid - grid[0] - step * np.arange(len(grid))).max() > _EVEN * step
    return bool(uneven or np.ptp(grid) < _SMALL or 0 < abs(polynomials[-1]).max() < _SMALL)


def _shielded(coefficient: Any) -> Any:
    """Hide it in a function, which QuTiP neither compares nor interpolates again."""
    grid, polynomials, _ = coefficient.__reduce__()[1]
    searching = type(coefficient).restore(grid, polynomials, 0)

    def value(t: float) -> complex:
        return complex(searching(t))

    vars(value)["_interpolated"] = searching
    return qutip.coefficient(value, function_style="pythonic")


def in_any_units(operator: qutip.QobjEvo) -> qutip.QobjEvo:
    """Return the operator, or a copy in which no coefficient can be misread."""
    terms = [term[1] for term in operator.to_list() if isinstance(term, list)]
    members = [member for term in terms for member in _members(term)]
    changed = {id(m): _shielded(m) for m in members if _is_interpolated(m) and _is_at_risk(m)}
    if not changed:
        return operator
    # The user's own objects are shared, not copied.
    kept = {id(m): m for m in members if not isinstance(m, qutip.Coefficient | tuple)}
    return deepcopy(operator, kept | changed)
