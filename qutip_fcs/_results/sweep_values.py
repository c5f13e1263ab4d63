"""Reads the values of a sweep as named parameters, or as the axes of a grid."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np

from qutip_fcs._support.arrays import Array

#: The values of each parameter, by its name.
Columns = dict[Any, list[Any]]

# A value whose text is longer than this, such as an operator, is labelled by its position.
_LONGEST_LABEL = 40


def parameters(values: Sequence[Any]) -> Columns:
    """Return a column for each part of the values, with an entry for each point."""
    if all(isinstance(value, Mapping) for value in values):
        keys = dict.fromkeys(key for value in values for key in value)
        return {key: [value.get(key) for value in values] for key in keys}
    sequences = all(isinstance(value, tuple | list | np.ndarray) for value in values)
    if sequences and len({len(value) for value in values}) == 1:
        return {f"value {k}": list(column) for k, column in enumerate(zip(*values, strict=True))}
    return {"value": list(values)}


def grid_axes(values: Sequence[Any], sizes: Mapping[str, int]) -> Columns:
    """Return the axes of a grid, given its points in row-major order."""
    axes, stride = {}, math.prod(sizes.values())
    for name, size in sizes.items():
        stride //= size
        axes[name] = [values[k * stride][name] for k in range(size)]
    return axes


def inferred_axes(values: Sequence[Any]) -> Columns | None:
    """Return the axes of a list of dicts that is a whole grid in row-major order, or None."""
    if not all(isinstance(value, Mapping) for value in values):
        return None
    columns = parameters(values)
    try:
        axes = {name: list(dict.fromkeys(column)) for name, column in columns.items()}
    except TypeError:  # values that cannot be hashed
        return None
    if math.prod(map(len, axes.values())) != len(values):
        return None
    in_order = list(product(*axes.values())) == list(zip(*columns.values(), strict=True))
    return axes if in_order else None


def labels(values: Sequence[Any]) -> list[str]:
    """Return a short text for each value."""
    texts = [str(getattr(value, "__name__", value)) for value in values]
    return [
        text if len(text) <= _LONGEST_LABEL and "\n" not in text else f"#{k}"
        for k, text in enumerate(texts)
    ]


def coordinate(values: Sequence[Any]) -> Array:
    """Return the values as an array of real numbers or booleans, or else as their labels."""
    if not all(isinstance(value, Real | np.bool_) for value in values):
        return np.array(labels(values))
    whole = all(isinstance(value, Integral | np.bool_) for value in values)
    array = np.array(values, None if whole else float)
    return np.array(labels(values)) if array.dtype == object else array


def short_labels(values: list[Any]) -> list[str]:
    return labels([f"{value:g}" if isinstance(value, float) else value for value in values])
