"""Checks whether an observable still gives its saved values, which have no error bars."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from qutip_fcs._results.sweep import padded
from qutip_fcs._support.arrays import Array

#: The true error is taken to be within this factor of its estimate, as in the accuracy tests.
MARGIN = 10
# Entries of an array that lie this far below all the larger ones are another quantity, in other
# units. The tail of a distribution has no such gap, and shares the error of its peak. The size
# of the gap was chosen by trial.
_GAP = 1e4

Agreement = Literal["same", "unsure", "different"]


def entry_sizes(values: Sequence[Any]) -> Array:
    """Return the size that each entry's error is relative to, from its values at all points."""
    stacked = abs(padded(list(values)))
    own = np.where(np.isfinite(stacked), stacked, 0.0).max(axis=0)
    order = np.argsort(-own, axis=None)
    falling = own.ravel()[order]
    starts = np.append(True, falling[:-1] > _GAP * falling[1:])[: len(falling)]
    sizes = np.empty(own.size)
    sizes[order] = falling[starts][starts.cumsum() - 1]
    return sizes.reshape(own.shape)


def compare(old: Any, new: Any, sizes: Array, rtol: float, *, strict: bool) -> Agreement:
    """Compare two values. Unless `strict`, a small difference may be the steady state's error.

    A function can magnify that error, or consist of rounding alone.
    """
    if np.shape(old) != np.shape(new):
        return "different"
    old, new = (np.array(side, complex, ndmin=sizes.ndim) for side in (old, new))
    own = sizes[tuple(map(slice, old.shape))]

    def agree(tolerance: Array | float) -> bool:
        return bool(np.isclose(old, new, rtol=0, atol=tolerance, equal_nan=True).all())

    if agree(MARGIN * rtol * own):
        return "same"
    clear = strict and not agree(MARGIN * rtol * sizes.max())
    return "different" if clear or not agree(rtol**0.5 * np.maximum(own, 1.0)) else "unsure"
