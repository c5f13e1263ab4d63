"""A few numbers that tell one model from another, and survive a change of machine.

Checkpoints store them, so their definition is part of the file format.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.matrices import Entries
from .._model.model import Model


def _signature(matrices: Sequence[Entries], scale: float = 1.0) -> list[float]:
    """Return a size, and a sum of the entries with phases that depend on their places."""
    size, total = 0.0, 0j
    for rows, columns, values, dimension in matrices:
        place = (rows * 40503 + columns * 30011 + (rows * columns) % 65521 + dimension) % 65521
        size += float(abs(values).sum())
        total += complex((values * np.exp(1j * place)).sum())
    return [abs(scale) * size, scale * total.real, scale * total.imag]


def fingerprint(model: Model, checked: Any) -> list[list[float]]:
    signatures = [_signature([matrix]) for matrix in model.matrices()]
    for current in checked.values() if isinstance(checked, dict) else [checked]:
        for group in current:
            # A jump's phase means nothing, and may be arbitrary if it came as a superoperator.
            jumps = [jump._replace(values=abs(jump.values)) for jump in group.jumps]
            jumps = group.jumps if group.homodyne else jumps
            signatures += [_signature(jumps, group.weight), [group.efficiency, 0.0, 0.0]]
    return signatures


def same_model(a: list[list[float]], b: list[list[float]]) -> bool:
    return len(a) == len(b) and bool((abs(np.subtract(a, b)) <= 1e-12 * np.array(a)[:, :1]).all())
