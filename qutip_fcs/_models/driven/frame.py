"""Integrates in the interaction picture of the level energies, where that allows longer steps."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._support.arrays import Array

from .integration import Derivative


def fast_energies(samples: Sequence[Entries]) -> Array | None:
    """Return the diagonal of H, if its spread dwarfs all that would be left without it.

    So it is for a ladder in the lab frame, whose couplings join only nearby levels.
    """
    energies = np.mean([h.sparse().diagonal().real for h in samples], axis=0)
    left = max(
        float(abs(energies[h.rows] - energies[h.columns]).max(initial=0.0))
        + float(abs(h.sparse() - sp.diags_array(energies)).sum(axis=1).max())
        for h in samples
    )
    return np.asarray(energies - energies.mean()) if np.ptp(energies) > 2 * left else None


class Frame:
    """Acts on vectors that start with `count` column-stacked states, from the time `origin`."""

    def __init__(self, energies: Array, count: int, origin: float) -> None:
        self._energies, self._origin = energies, origin
        self._frequencies = 1j * (energies - energies[:, None]).ravel()
        self._shape = count, len(self._frequencies)
        self._head = count * len(self._frequencies)

    def _phases(self, t: float) -> Array:
        turns = np.exp(-1j * self._energies * (t - self._origin))
        return np.outer(turns.conj(), turns).ravel()

    def _states(self, y: Array) -> Array:
        return y[: self._head].reshape(self._shape)

    def to_lab(self, t: float, y: Array) -> Array:
        y = y.copy()
        self._states(y)[:] *= self._phases(t)
        return y

    def derivative(self, in_lab: Derivative, t: float, y: Array) -> Array:
        phases, y = self._phases(t), y.copy()
        self._states(y)[:] *= phases
        change = in_lab(t, y)
        states = self._states(change)
        states += self._frequencies * self._states(y)
        states *= phases.conj()
        return change
