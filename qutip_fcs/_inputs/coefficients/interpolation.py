"""Coefficients that are interpolated from arrays: their exact pieces, right in any units.

QuTiP compares their times and values with an absolute tolerance of 1e-8. In seconds it then takes
an uneven grid for an even one and reads the wrong interval, or takes two pulses for one.
"""

from collections.abc import Iterator
from copy import deepcopy
from types import FunctionType
from typing import Any

import numpy as np
import qutip
from numpy.polynomial import chebyshev

from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._support.arrays import EPS, Array

from .fit import tidied
from .sources import not_finite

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


def interpolated_in(coefficient: Any) -> Any:
    """Return the interpolated coefficient that this is, or hides; None if there is none."""
    if type(coefficient).__name__ == "FunctionCoefficient":
        functions = (m for m in _members(coefficient) if isinstance(m, FunctionType))
        coefficient = next((vars(function).get("_interpolated") for function in functions), None)
    return coefficient if _is_interpolated(coefficient) else None


def grid_of(coefficient: Any) -> Array:
    """Return the times of an interpolated coefficient; none for any other."""
    found = interpolated_in(coefficient)
    return np.empty(0) if found is None else np.asarray(found.__reduce__()[1][0], float)


def schedule_of(coefficient: Any, start: float, end: float, name: str) -> Schedule:
    """Return its real and its imaginary part. Beyond its grid they are held constant."""
    grid, powers, _ = coefficient.__reduce__()[1]
    edges = np.unique(np.concatenate([[start, end], grid[(grid > start) & (grid < end)]]))
    pieces = grid.searchsorted(edges[:-1], "right") - 1
    inside = (pieces >= 0) & (pieces < len(grid) - 1)
    own = np.where(inside, powers[:, pieces.clip(0, powers.shape[1] - 1)], 0)
    own[-1, ~inside] = powers[-1, np.where(pieces < 0, 0, -1)[~inside]]
    if not (finite := np.isfinite(own).all(axis=0)).all():
        raise not_finite(name, edges[finite.argmin()])
    # Horner's rule on series in x, where the time since the grid's point is middle + half * x.
    half = np.diff(edges)[:, None] / 2
    middle, count = (edges[:-1] - grid[pieces])[:, None] + half, len(powers)
    times_x = np.array(
        [np.append(chebyshev.chebmulx(row), np.zeros(count))[:count] for row in np.eye(count)]
    )
    series = np.zeros((len(half), count), complex)
    for power in own:
        series = middle * series + half * (series @ times_x)
        series[:, 0] += power
    series = np.stack([series.real, series.imag], axis=1)
    # A spline rings on for ever, far below its rounding.
    sizes = abs(series).sum(axis=2)
    floor = EPS * np.maximum(sizes, half[:, 0] @ sizes / half.sum()) / 4
    dropped = series * (abs(series) < floor[..., None])
    errors = abs(dropped).sum(axis=2) + EPS * sizes * (count > 1)
    return tidied(edges, series - dropped, errors)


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
