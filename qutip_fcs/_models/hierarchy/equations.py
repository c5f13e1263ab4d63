"""All that defines a hierarchy, as read from a `HEOMSolver` or from a pickle."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries, read
from qutip_fcs._inputs.stored_forms import restored_matrix, stored_matrix
from qutip_fcs._support.errors import ModelError

from .terminators import superoperator
from .terms import count_operators


class Equations(NamedTuple):
    #: The system's Liouvillian.
    system: sp.csr_array
    #: QuTiP's description of the system's Hilbert space.
    space: Any
    exponents: Sequence[Any]
    depth: int
    #: The positions in `exponents` of each bath. Neighbouring hierarchies number their baths alike.
    baths: Sequence[range]
    #: For each bath, the δ of its terminator if that is part of `system`, or else 0.
    terminators: Sequence[float]

    @property
    def unknowns(self) -> float:
        return count_operators(self.exponents, self.depth) * int(self.system.shape[0])

    def without_terminators(self, baths: Sequence[int] | None = None) -> sp.csr_array:
        """Return the system's Liouvillian less the terminators of these baths, or of all."""
        system = self.system
        for bath in range(len(self.baths)) if baths is None else baths:
            if delta := self.terminators[bath]:
                system = system - superoperator(self.exponents[self.baths[bath][0]].Q, delta)
        return system

    def matrices(self) -> list[Entries]:
        """Return the system, the coupling operators, and a table of all the other numbers."""
        operators = [_entries(self.exponents[places[0]].Q).sparse() for places in self.baths]
        numbers = [self.depth, *(places.stop for places in self.baths)]
        for e in self.exponents:
            numbers += [e.type.value, e.dim or 0, e.sigma_bar_k_offset or 0]
        # Each list has its own matrix, as a fingerprint is relative to the size of the entries.
        amplitudes = [c for e in self.exponents for c in (e.ck, e.ck2 or 0)]
        lists = numbers, amplitudes, [e.vk for e in self.exponents]
        tables = [sp.diags_array(np.array(values, complex)) for values in lists]
        return list(map(Entries.of, [self.system, sp.block_diag(operators), *tables]))


def _entries(Q: qutip.Qobj) -> Entries:
    return read(Q, "Q").entries


def check_solver(solver: Any, name: str) -> None:
    if not solver.L_sys.isconstant:
        raise ModelError(
            f"`{name}` must be a hierarchy with a constant system for stationary statistics, got "
            "a time-dependent one. Move to a rotating frame, or use `transient_cumulants`."
        )
    check_tiers(solver, name)


def check_tiers(solver: Any, name: str) -> None:
    if solver.odd_parity:
        raise ModelError(
            f"`{name}` must have even parity, as a density matrix has, got odd_parity=True. "
            "Build it with odd_parity=False."
        )
    if solver.ados.max_depth < 1:
        raise ModelError(f"`{name}` must have a `max_depth` of at least 1, got 0.")


def copied_exponents(exponents: Sequence[Any]) -> list[Any]:
    """Return copies that share nothing with the user's objects but the tags."""
    operators = {id(e.Q): e.Q for e in exponents}
    operators = {key: Q.copy() for key, Q in operators.items()}
    copies = [copy(exponent) for exponent in exponents]
    for exponent in copies:
        exponent.Q = operators[id(exponent.Q)]
    return copies


def stored_exponents(exponents: Sequence[Any]) -> dict[str, Any]:
    operators = {id(e.Q): e.Q for e in exponents}
    return {
        "couplings": [stored_matrix(_entries(Q)) for Q in operators.values()],
        "exponents": [
            {
                "type": e.type.name,
                "dim": None if e.dim is None else int(e.dim),
                "Q": list(operators).index(id(e.Q)),
                "ck": complex(e.ck),
                "vk": complex(e.vk),
                "ck2": None if e.ck2 is None else complex(e.ck2),
                "sigma_bar_k_offset": e.sigma_bar_k_offset,
                "tag": e.tag,
            }
            for e in exponents
        ],
    }


def restored_exponents(stored: dict[str, Any]) -> list[Any]:
    from qutip.solver.heom import BathExponent

    operators = [qutip.Qobj(restored_matrix(Q).dense()) for Q in stored["couplings"]]
    return [BathExponent(**e | {"Q": operators[e["Q"]]}) for e in stored["exponents"]]
