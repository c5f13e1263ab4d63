"""What the eigenstates of H and the Floquet modes have in common."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.precision.sliced import Split, two_sum
from qutip_fcs._support.arrays import EPS, Array


class Elements(NamedTuple):
    """The matrix elements of an operator between the levels."""

    rows: Array
    columns: Array
    #: Under a drive, the number of its quanta that the system takes in that transition.
    harmonics: Array
    values: Array
    #: The absolute error of each, beside its own rounding.
    errors: Array
    #: Whether each is among the last harmonics of a series that was cut off before it converged.
    is_tail: Array

    def adjoint(self) -> "Elements":
        rows, columns, harmonics, values, *rest = self
        return Elements(columns, rows, -harmonics, values.conj(), *rest)

    def hermitian(self) -> "Elements":
        """Mirror one half, so that what cancels for a Hermitian operator does so exactly."""
        order = np.where(self.rows == self.columns, self.harmonics, self.columns - self.rows)
        upper, diagonal = (Elements(*(x[part] for x in self)) for part in (order > 0, order == 0))
        parts = upper, upper.adjoint(), diagonal._replace(values=diagonal.values.real + 0j)
        return Elements(*map(np.concatenate, zip(*parts, strict=True)))


class Basis(ABC):
    """The levels, of which each is numbered like one of the user's basis states."""

    energies: Split
    #: The absolute error of each energy.
    shifts: Array
    #: Energies that differ by less are equal, within the rounding of H.
    tolerance: float
    #: The angular frequency of the drive, if there is one.
    drive: float = 0.0

    @abstractmethod
    def elements(self, operator: Any) -> Elements:
        """Return those of an operator that are not zero within their errors."""

    @abstractmethod
    def to_levels(self, matrix: Entries, time: float = 0.0) -> Entries:
        """Write a matrix of the user's in this basis."""

    @abstractmethod
    def from_levels(self, matrix: Entries) -> Entries:
        """Undo that, at time zero."""

    @abstractmethod
    def vectors(self) -> Entries:
        """Return the levels' states as columns, at time zero."""

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """Return what a pickled solver keeps of it."""

    def mixing(self, rates: Array) -> Array:
        """Return by how much each state may be mixed with others, beyond `Elements.errors`."""
        return np.zeros(len(rates))

    def frequencies(self, rows: Array, columns: Array, harmonics: Any = 0) -> tuple[Array, Array]:
        """Return the energy that each transition gives to a bath, and its error."""
        high, low = self.energies
        difference, rounding = two_sum(high[columns], -high[rows])
        difference, rounding = two_sum(difference, rounding + (low[columns] - low[rows]))
        quanta = harmonics * self.drive
        shifts = (self.shifts[rows] + self.shifts[columns]) * (rows != columns)
        return difference - quanta, abs(rounding) + 4 * EPS * abs(quanta) + shifts
