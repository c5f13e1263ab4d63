"""A `piqs.Dicke` at finite times. Its Hamiltonian may depend on time."""

from typing import Any

import qutip

from qutip_fcs._inputs.coefficients.drives import Drives
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._models.dicke.model import DickeModel
from qutip_fcs._models.dicke.reading import read_hamiltonian
from qutip_fcs._models.hamiltonian import hermitian_part
from qutip_fcs._models.protocol import Model
from qutip_fcs._support.arrays import Array

from .maps import Parts
from .model import DrivenModel


class DrivenDicke(DrivenModel):
    """No superoperator on the full space is formed, which for 100 atoms has 7 million rows."""

    def __init__(self, dicke: Any, args: Any, times: Array) -> None:
        self.dissipative, H = DickeModel.of(dicke, with_hamiltonian=False), dicke.hamiltonian
        super().__init__(
            qutip.qzero(self.dissipative.dimension) if H is None else H, None, args, times
        )

    def frozen(self, t: float) -> Model:
        """Check the Hamiltonian. The jumps do not depend on it, so it is left out."""
        hamiltonian = read_hamiltonian(self.system(t), self.dissipative.basis)
        hermitian_part(hamiltonian, self.dissipative.c_ops, [], "system.hamiltonian")
        return self.dissipative

    def initial_state(self, rho0: Any) -> Entries:
        # Coherences between the blocks never feed the blocks, so no count depends on them.
        return self.dissipative.basis.within_blocks(super().initial_state(rho0))

    def parts(self, drives: Drives) -> tuple[Parts, list[Parts]]:
        basis = self.dissipative.basis
        system = [(basis.within_blocks(m), p) for m, p in super().parts(drives)[0]]
        return system, [[(c, ())] for c in self.dissipative.c_ops]
