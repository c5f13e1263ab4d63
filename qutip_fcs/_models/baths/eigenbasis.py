"""The eigenstates of a constant Hamiltonian, found block by block of its conserved charges."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.precision.eigenvectors import DEGENERATE, Eigensystem, eigensystem
from qutip_fcs._linalg.precision.sliced import adjoint, exactly, product
from qutip_fcs._models.sector.blocks import merge
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .basis import Basis, Elements

# Smaller blocks are handled together, in dense panels of about this many states.
_PANEL = 64
# Only the energies are changed to sample an error, while levels that are made degenerate also mix.
_SHIFT_SAFETY = 4
# The refinement holds about thirty complex matrices of the size of a panel.
_BYTES_PER_ENTRY = 480.0


def real_if_possible(matrix: Array) -> Array:
    return matrix if matrix.imag.any() else np.ascontiguousarray(matrix.real)


def _panels(blocks: Array) -> list[Array]:
    order = np.argsort(blocks, kind="stable")
    starts = np.flatnonzero(np.diff(blocks[order], prepend=-1))
    is_large = np.diff(starts, append=len(order)) >= _PANEL
    is_cut = (np.diff(starts // _PANEL, prepend=0) > 0) | is_large
    return [np.sort(part) for part in np.split(order, starts[is_cut]) if len(part)]


class Eigenbasis(Basis):
    def __init__(self, panels: list[Array], systems: list[Eigensystem]) -> None:
        self._panels, self._systems = panels, systems
        places = np.concatenate(panels).argsort()

        def by_state(parts: Any) -> Array:
            return np.asarray(np.concatenate(list(parts))[places])

        self._panel = by_state(np.full(len(states), k) for k, states in enumerate(panels))
        self._place = by_state(np.arange(len(states)) for states in panels)
        high, low = (by_state(system.values[k] for system in systems) for k in range(2))
        self.energies, self.tolerance = (high, low), DEGENERATE * float(abs(high).max())
        self.shifts = _SHIFT_SAFETY * by_state(system.shifts for system in systems)
        self._errors = by_state(system.errors for system in systems)

    @classmethod
    def of(cls, hamiltonian: Entries) -> "Eigenbasis":
        rows, columns, _, size = hamiltonian
        blocks = merge(np.arange(size, dtype=np.int64), rows, columns)
        panels, matrix = _panels(blocks), hamiltonian.matrix()
        largest = max(map(len, panels))
        memory.require(_BYTES_PER_ENTRY * largest**2, f"diagonalising {largest:,} states")
        parts = (matrix[states][:, states] for states in panels)
        dense = (real_if_possible(p if isinstance(p, np.ndarray) else p.toarray()) for p in parts)
        return cls(panels, [eigensystem(h, blocks[s]) for h, s in zip(dense, panels, strict=True)])

    def stored(self) -> dict[str, Any]:
        return {"panels": self._panels, "systems": list(map(tuple, self._systems))}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Eigenbasis":
        return cls(stored["panels"], [Eigensystem(*system) for system in stored["systems"]])

    def _by_panels(
        self, matrix: Entries, rotated: Callable[[Eigensystem, Array, Eigensystem], Array]
    ) -> Entries:
        rows, columns, values, size = matrix
        keys = self._panel[rows] * size + self._panel[columns]
        order, found = np.argsort(keys, kind="stable"), [(rows[:0], columns[:0], values[:0])]
        for part in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else ():
            a, b = divmod(keys[part[0]], size)
            block = np.zeros((len(self._panels[a]), len(self._panels[b])), complex)
            block[self._place[rows[part]], self._place[columns[part]]] = values[part]
            block = rotated(self._systems[a], real_if_possible(block), self._systems[b])
            i, j = block.nonzero()
            found.append((self._panels[a][i], self._panels[b][j], block[i, j]))
        rows, columns, values = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(rows * size + columns, kind="stable")
        return Entries(rows[order], columns[order], values[order], size)

    def to_levels(self, matrix: Entries, time: float = 0.0) -> Entries:
        def rotated(left: Eigensystem, block: Array, right: Eigensystem) -> Array:
            floors = abs(block).max() * (left.errors[:, None] + right.errors)
            if floors.any():
                block = product(adjoint(left.vectors), product(exactly(block), right.vectors))[0]
            return np.where(abs(block) > floors, block, 0)

        return self._by_panels(matrix, rotated)

    def from_levels(self, matrix: Entries) -> Entries:
        return self._by_panels(matrix, lambda a, x, b: a.vectors[0] @ x @ b.vectors[0].conj().T)

    def elements(self, operator: Entries) -> Elements:
        rows, columns, values, _ = self.to_levels(operator)
        errors = operator.largest() * (self._errors[rows] + self._errors[columns])
        return Elements(rows, columns, 0 * rows, values, errors, rows < 0)

    def vectors(self) -> Entries:
        whole = sp.csr_array(sp.block_diag([sp.coo_array(s.vectors[0]) for s in self._systems]))
        places = np.concatenate(self._panels).argsort()
        return Entries.of(whole[places][:, places])
