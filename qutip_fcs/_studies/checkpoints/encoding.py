"""The values of a sweep as JSON data, for its checkpoint."""

from collections.abc import Mapping
from numbers import Complex, Integral, Real
from typing import Any

import numpy as np

from qutip_fcs._inputs.matrices import describe
from qutip_fcs._support.errors import ModelError


def encode(value: Any) -> Any:
    """Return a value as JSON data. What JSON lacks becomes an object with a single key."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Complex):
        return {"complex": [float(value.real), float(value.imag)]}
    if isinstance(value, list | tuple):
        items = [encode(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    raise ModelError(
        "With a checkpoint, `values` and all names must be numbers, strings, or tuples, lists and "
        f"dicts of them, got {describe(value)}. Sweep over an index instead."
    )


def decode(data: Any) -> Any:
    if isinstance(data, list):
        return [decode(item) for item in data]
    if not isinstance(data, dict):
        return data
    ((tag, items),) = data.items()
    parts = decode(items)
    return complex(*parts) if tag == "complex" else tuple(parts) if tag == "tuple" else dict(parts)
