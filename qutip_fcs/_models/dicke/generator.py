"""The generator of a `piqs.Dicke`, with the rounding of its operators as part of every error."""

import numpy as np

from qutip_fcs._linalg.operators.operator import Matrix, Operator
from qutip_fcs._models.lindblad.model import Lindbladian, LindbladModel
from qutip_fcs._models.lindblad.rounding import PERTURBATION, perturbed
from qutip_fcs._models.sector.blocks import Blocks
from qutip_fcs._support.arrays import EPS

_SEEDS = 2**32
# The typical rate is at least this share of the rate of all local jumps. Chosen by trial.
_LOCAL_SHARE = 0.5


class DickeGenerator(Lindbladian):
    """A user's own operators count as exact, but these are square roots that we rounded.

    That breaks the independence of the atoms, which a high cumulant of many atoms magnifies: by
    1e6 at order 11 for 100 of them.
    """

    uncertainty = EPS

    def __init__(self, model: LindbladModel, blocks: Blocks, local_rate: float) -> None:
        super().__init__(model, blocks)
        self._operators, self._sector = model.matrices(), blocks
        # The usual unit, one atom's rate, suits a ladder. But the entries (j, m, m') form a lattice
        # in three dimensions, where an incomplete LU with so fine a drop tolerance fills in.
        if self.size > self.populations:
            self.rate = max(self.rate, _LOCAL_SHARE * local_rate)

    def perturbation(self, rng: np.random.Generator) -> Operator:
        """Change the operators, not the matrix's entries: what they conserve stays conserved."""
        seed = int(rng.integers(_SEEDS, dtype=np.int64))
        hamiltonian, *c_ops = (
            perturbed(operator, seed, PERTURBATION) for operator in self._operators
        )
        changed = Lindbladian(LindbladModel(hamiltonian, c_ops, None), self._sector)
        return Matrix((changed.matrix() - self.matrix()) * (EPS / PERTURBATION))
