"""A `piqs.Dicke` at finite times. Its Hamiltonian may depend on time."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.current import Channel, Current, channels
from qutip_fcs._inputs.matrices import Entries, read
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.dicke.model import DickeModel
from qutip_fcs._models.generators import Generators
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._models.varying import Varying
from qutip_fcs._support.arrays import Array

from .model import DrivenModel


def _commutator(hamiltonian: sp.csr_array) -> Counted:
    """Return -i[H, X], which has the form c X + X c† of a homodyne term."""
    return Counted([Entries.of(-1j * hamiltonian)], 1.0, 1.0, homodyne=True)


class DrivenDicke(DrivenModel):
    """No superoperator on the full space is formed, which for 100 atoms has 7 million rows."""

    name, quantities = DickeModel.name, DickeModel.quantities

    def __init__(self, dicke: Any, args: Any, times: Array) -> None:
        self._dissipative = DickeModel.of(dicke, with_hamiltonian=False)
        self._dicke, H = copy(dicke), dicke.hamiltonian
        H = qutip.qzero(self._dissipative.dimension) if H is None else H
        super().__init__(H, None, args, times)

    def _with_hamiltonian(self, hamiltonian: Any) -> Model:
        dicke = copy(self._dicke)
        dicke.hamiltonian = hamiltonian
        return DickeModel.of(dicke)

    def frozen(self, t: float) -> Model:
        return self._with_hamiltonian(self.system(t))

    def read_current(self, current: Current) -> list[Counted]:
        return self.counted(channels(current))

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        return self._checked(lambda _: channels)

    def generators(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> Generators:
        H = Varying(self.system, *self.span).expansion()
        drives = [matrix for matrix, _ in H.terms]
        if H.remainder:
            # It could hold any entry within the blocks, and Jx joins all the states of each.
            drives.append(read(qutip.piqs.jspin(self._dicke.N, "x"), "Jx").entries.sparse())
        model = self._with_hamiltonian(H.constant)
        found = model.generators(start, [*counted, *map(_commutator, drives)], extra, known)
        if (varying := H.varying_part()) is None:
            return found
        return found._replace(varying=varying.mapped(lambda h: found.restricted(_commutator(h))))

    def matrices(self) -> list[Entries]:
        return [*super().matrices(), *self._dissipative.matrices()]
