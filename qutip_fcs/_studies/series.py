"""The cumulants of `converge` at each cutoff so far."""

from copy import copy
from typing import Any

import numpy as np

from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .extrapolation import Cutoffs, Remainder, remainder

# It keeps a cumulant that is exactly zero from being divided by.
_TINY = 1e-300
# Changes that grow are a sign of divergence only from this share of a cumulant on.
_NOTICEABLE = 1e-3


class Series:
    """Each row has the cumulants of all the currents, side by side."""

    def __init__(self, cutoffs: Cutoffs) -> None:
        self._cutoffs = cutoffs
        self._names: list[Any] = []
        self._values: list[Array] = []
        self._errors: list[Array] = []

    def add(self, results: dict[Any, Cumulants]) -> None:
        self._names = self._names or list(results)
        if results.keys() != set(self._names):
            raise ModelError(
                f"`build` must give the same currents at every cutoff, got {self._names} and "
                f"then {list(results)}."
            )
        ordered = self.in_order(results)
        self._values.append(np.concatenate([result.values for result in ordered]))
        errors = [result.stats.get("solve error", result.error) for result in ordered]
        self._errors.append(np.concatenate(errors))

    def in_order(self, results: dict[Any, Cumulants]) -> list[Cumulants]:
        return [results[name] for name in self._names]

    def remainder(self) -> Remainder:
        return remainder(self._cutoffs, np.array(self._values), np.array(self._errors))

    def diverges(self, cutoffs: int) -> bool:
        """Tell whether the changes grow, if there are cumulants at this many cutoffs."""
        complete = len(self._values) == cutoffs
        return complete and self.relative(self.remainder().growing) > _NOTICEABLE

    def relative(self, error: Array) -> float:
        return float((error / np.maximum(abs(self._values[-1]), _TINY)).max())

    def last_step(self) -> Array:
        return np.asarray(abs(self._values[-1] - self._values[-2]))

    def last_change(self) -> float:
        """Return the largest relative change that the solves' errors do not account for."""
        return self.relative(np.maximum(self.last_step() - self._errors[-1] - self._errors[-2], 0))

    def widened(self, results: dict[Any, Cumulants], error: Array, cutoff: Any) -> dict[Any, Any]:
        """Return copies of the last results, with the truncation error added."""
        copies = {name: copy(results[name]) for name in self._names}
        for result in copies.values():
            result.error, result.cutoff = result.error + error[: len(result)], cutoff
            error = error[len(result) :]
        return copies
