"""Finds the saved values of a sweep among its new ones, which may be more or in another order."""

import math
from collections import defaultdict, deque
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .encoding import encode

# A longer `linspace`, or `logspace` on another machine, rounds differently by about this much of
# the value, or of the range.
_ROUNDING = 1e-15
# Near zero, that can be much of the value itself. Beyond this share, which is well below the
# default `rtol`, the point is computed again.
_REUSABLE = 1e-13


def _split(data: Any, numbers: list[float]) -> Hashable:
    """Return the shape of an encoded value, and move its finite numbers to `numbers`."""
    if isinstance(data, dict):
        ((tag, items),) = data.items()
        items = sorted(items, key=lambda pair: repr(pair[0])) if tag == "dict" else items
        return _split(items, numbers) if tag == "tuple" else (tag, _split(items, numbers))
    if isinstance(data, list):
        return tuple(_split(item, numbers) for item in data)
    # A large integer, such as a seed, is exact.
    if (isinstance(data, int) and abs(data) < 1 / _REUSABLE) or (
        isinstance(data, float) and math.isfinite(data)
    ):
        numbers.append(float(data))
        return None
    return repr(data)


def _by_shape(values: Sequence[Any]) -> dict[Hashable, dict[int, list[float]]]:
    groups: dict[Hashable, dict[int, list[float]]] = defaultdict(dict)
    for position, value in enumerate(values):
        numbers: list[float] = []
        groups[_split(encode(value), numbers)][position] = numbers
    return groups


def _rounded_to(new: Any, old: Any) -> Any:
    """Replace each old number by the nearest new one, if they differ only by rounding."""
    new = np.unique(new)
    above = np.minimum(new.searchsorted(old), len(new) - 1)
    low, high = new[np.maximum(above - 1, 0)], new[above]
    nearest = np.where(abs(low - old) < abs(high - old), low, high)
    allowed = _ROUNDING * np.maximum(abs(nearest), new[-1] - new[0])
    return np.where(abs(nearest - old) <= allowed, nearest, old)


def match(old: Sequence[Any], new: Sequence[Any]) -> dict[int, int | None]:
    """Return the position in `new` of each old value that it has.

    It is None for a value that is there, but rounded too differently for its point to be reused.
    """
    found: dict[int, int | None] = {}
    groups = _by_shape(new)
    for shape, members in _by_shape(old).items():
        if shape not in groups:
            continue
        free: dict[tuple[float, ...], deque[int]] = defaultdict(deque)
        for position, numbers in groups[shape].items():
            free[tuple(numbers)].append(position)
        before, now = (np.array(list(group.values())) for group in (members, groups[shape]))
        rounded = before.copy()
        for column in range(before.shape[1]):
            rounded[:, column] = _rounded_to(now[:, column], before[:, column])
        reusable = (abs(rounded - before) <= _REUSABLE * abs(rounded)).all(axis=1)
        # Equal values are paired first, so that none is taken by one that only rounds to it.
        rows = sorted(enumerate(members), key=lambda row: (rounded[row[0]] != before[row[0]]).any())
        for row, position in rows:
            if candidates := free[tuple(rounded[row].tolist())]:
                partner = candidates.popleft()
                found[position] = partner if reusable[row] else None
    return found
