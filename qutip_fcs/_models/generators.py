"""A model's equation of motion on one sector, for constant and driven models alike."""

from typing import NamedTuple

import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries

from .counted import Counted
from .sector.generator import SectorGenerator
from .varying import Expansion


class Generators(NamedTuple):
    """dx/dt = (`constant` + `varying`(t)) x, where x is a real vector laid out on one sector."""

    constant: SectorGenerator
    #: One generator for each real coefficient; None for a constant model.
    varying: Expansion | None = None

    def restricted(self, counted: Counted) -> sp.csr_array:
        """Return the real matrix of a constant term that the sector was chosen for."""
        term = self.constant.jump(counted)
        assert term is not None
        return term.matrix()

    def of_superoperator(self, superoperator: sp.csr_array) -> sp.csr_array:
        return self.restricted(Counted([Entries.of(superoperator)], 1.0, 1.0))

    def total(self) -> Expansion:
        """Return the whole generator, as a function of time."""
        constant = self.constant.matrix()
        return (
            Expansion(constant)
            if self.varying is None
            else self.varying._replace(constant=constant)
        )

    def counting(self, counted: Counted) -> Expansion:
        """Return one of the counting terms that the sector was chosen for."""
        if counted.varying is None:
            return Expansion(self.restricted(counted))
        return counted.varying.expansion().mapped(self.of_superoperator)
