"""Reads and checks the attributes of a `piqs.Dicke`."""

from typing import Any

from qutip.core.dimensions import Space

from qutip_fcs._inputs.current import real_numbers
from qutip_fcs._inputs.matrices import Entries, check_space, describe, read
from qutip_fcs._inputs.options import integer
from qutip_fcs._support.errors import ModelError

from .basis import CHANGE_OF_M, DickeBasis

_RATES = (*CHANGE_OF_M, *(f"collective_{process}" for process in CHANGE_OF_M))
# A function of an operator, found by diagonalising it, has rounding of this relative size between
# the blocks. Chosen by trial.
_ROUNDING = 1e-13


def read_basis(dicke: Any) -> DickeBasis:
    from qutip.piqs.piqs import Dicke

    for method in ("lindbladian", "liouvillian"):
        if getattr(type(dicke), method) is not getattr(Dicke, method):
            raise ModelError(
                f"`system` must have the equation of a `piqs.Dicke`, got a subclass with its own "
                f"`{method}`. Pass `system.liouvillian()` instead."
            )
    # PIQS also takes a whole number as a float.
    atoms = int(dicke.N) if isinstance(dicke.N, float) and dicke.N.is_integer() else dicke.N
    return DickeBasis(integer(atoms, "system.N", 1))


def read_rates(dicke: Any) -> dict[str, float]:
    rates = {n: float(real_numbers(getattr(dicke, n), f"system.{n}", 1)[0]) for n in _RATES}
    for name, rate in rates.items():
        if rate < 0:
            raise ModelError(f"`system.{name}` must be a rate, zero or positive, got {rate:g}.")
    if not any(rates.values()):
        raise ModelError(
            "`system` must have dissipation, got a `piqs.Dicke` whose rates are all zero: there "
            "are no jumps to count and no single steady state. Give it a rate, such as `emission`."
        )
    return rates


def read_hamiltonian(value: Any, basis: DickeBasis) -> Entries:
    """Read a constant Hamiltonian that conserves j."""
    operand, size = read(value, "system.hamiltonian"), basis.dimension
    if operand.is_super or operand.entries.dimension != size:
        raise ModelError(
            f"`system.hamiltonian` must be an operator on the {size} Dicke states of {basis.atoms} "
            f"atoms, got {describe(value)}. Build it from `piqs.jspin({basis.atoms})`."
        )
    check_space(operand, size, Space(size))
    mixing = abs(operand.entries.values[basis.between_blocks(operand.entries)]).max(initial=0.0)
    if mixing > _ROUNDING * operand.entries.largest():
        raise ModelError(
            f"`system.hamiltonian` must conserve the total spin j, got an entry of size "
            f"{mixing:.3g} between two of its blocks, which no Hamiltonian of identical atoms has. "
            f"Build it from `piqs.jspin({basis.atoms})`. If the atoms differ, pass H and `c_ops` "
            "in the full space."
        )
    return basis.within_blocks(operand.entries)
