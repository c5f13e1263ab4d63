"""Checks that a Hamiltonian is Hermitian."""

import math

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._support.errors import ModelError

# The anti-Hermitian part is rounding if it is below this fraction of the largest entry...
_ROUNDING = 1e-14
# ...or below both these fractions, of that entry and of the fastest rate: beside a large frequency
# a loss term can be tiny and still matter. All three were chosen by trial.
_OF_ENTRY, _OF_RATE = 1e-10, 1e-9


def hermitian_part(
    hamiltonian: Entries, jumps: list[Entries], dissipators: list[Entries], name: str = "system"
) -> Entries:
    """Return the Hermitian part, having checked that the rest is only rounding."""
    matrix = hamiltonian.matrix()
    defect = float(abs(matrix - matrix.conj().T).max())
    if not defect:
        return hamiltonian
    largest = hamiltonian.largest()
    rates = [j.largest() ** 2 for j in jumps] + [d.largest() for d in dissipators]
    rate = max(rates, default=math.inf)
    if defect > max(_ROUNDING * largest, min(_OF_ENTRY * largest, _OF_RATE * rate)):
        raise ModelError(
            f"`{name}` must be a Hermitian Hamiltonian, got max|H - H†| = {defect:.3g} against "
            f"max|H| = {largest:.3g}. Add the missing conjugate terms, and put losses in `c_ops`."
        )
    return Entries.of((matrix + matrix.conj().T) / 2)
