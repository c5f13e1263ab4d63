"""Seeded ensembles of identical atoms: as a `piqs.Dicke`, and as an oracle in the full space.

Rates are squares, and all parameters have few binary digits. So the operators of the full space are
exact, and the package's errors must cover the rounding of everything in the Dicke basis.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from exact import Exact
from exact_algebra import Matrix
from exact_assembly import Detector
from qutip import piqs
from scipy.linalg import block_diag, null_space

from qutip_fcs import Current

from .currents import EFFICIENCY, PHASE
from .oracles import Direct

LOWER = np.array([[0.0, 0.0], [1.0, 0.0]])
#: One atom's operator for each process, and the name of its sum in `piqs.jspin`.
ONE_ATOM = {
    "emission": (LOWER, "-"),
    "pumping": (LOWER.T, "+"),
    "dephasing": (np.diag([0.5, -0.5]), "z"),
}
PROCESSES = (*ONE_ATOM, *(f"collective_{name}" for name in ONE_ATOM))


def on_each_atom(operator, atoms):
    return [
        reduce(np.kron, [operator if k == n else np.eye(2) for k in range(atoms)])
        for n in range(atoms)
    ]


@dataclass(frozen=True)
class Ensemble:
    atoms: int
    seed: int
    #: "none", "diagonal" or "driven".
    kind: str
    #: The process that a one-way current counts, and the one that a net current subtracts.
    forward: str
    backward: str
    #: The processes with a rate.
    processes: tuple = PROCESSES
    #: The factor of the local amplitudes. A small one makes the changes of j slow.
    local: float = 1.0

    @cached_property
    def amplitudes(self):
        drawn = np.random.default_rng(self.seed).integers(5, 20, len(PROCESSES)) / 16
        drawn[: len(ONE_ATOM)] *= self.local
        return {p: x for p, x in zip(PROCESSES, drawn.tolist(), strict=True) if p in self.processes}

    @property
    def quadrature(self):
        """The collective process that a homodyne detector sees."""
        return self.forward if self.forward not in ONE_ATOM else "collective_emission"

    def hamiltonian(self, x, y, z):
        a, b, c, d, e = (np.random.default_rng([self.seed, 1]).integers(4, 24, 5) / 16).tolist()
        diagonal = a * z - b / 2 * (z @ z)
        driven = diagonal + 2 * c * x + d * y + e / 2 * (x @ z + z @ x)
        return {"none": 0 * z, "diagonal": diagonal, "driven": driven}[self.kind]

    def dicke(self):
        H = None if self.kind == "none" else self.hamiltonian(*piqs.jspin(self.atoms))
        return piqs.Dicke(self.atoms, H, **{p: x**2 for p, x in self.amplitudes.items()})

    def _jump(self, process):
        if process in ONE_ATOM:
            return Current.piqs(process)
        name = ONE_ATOM[process.removeprefix("collective_")][1]
        return self.amplitudes[process] * piqs.jspin(self.atoms, name)

    def current(self, weights):
        """Return the package's form of one of `currents.WEIGHTS`."""
        forward, backward, inefficient, homodyne = weights
        if homodyne:
            return Current.homodyne(self._jump(self.quadrature), PHASE, EFFICIENCY)
        pairs = (self.forward, forward + inefficient), (self.backward, backward)
        jumps = [(self._jump(process), weight) for process, weight in pairs if weight]
        return Current(jumps, efficiency=EFFICIENCY if inefficient else 1.0)

    def full_spin(self):
        lower, z = (
            sum(on_each_atom(ONE_ATOM[p][0], self.atoms)) for p in ("emission", "dephasing")
        )
        return (lower + lower.T) / 2, 0.5j * (lower - lower.T), z

    def full_jumps(self, process):
        single = ONE_ATOM[process.removeprefix("collective_")][0]
        each = on_each_atom(self.amplitudes.get(process, 0.0) * single, self.atoms)
        return each if process in ONE_ATOM else [sum(each)]

    def to_dicke_basis(self, matrix):
        """Add up the blocks of all ladders that have the same j."""
        x, y, z = self.full_spin()
        lower, blocks = (x - 1j * y).real, []
        for size in range(self.atoms + 1, 0, -2):
            rungs = [null_space(np.vstack([lower.T, z - (size - 1) / 2 * np.eye(len(z))]))]
            for _ in range(size - 1):
                rung = lower @ rungs[-1]
                rungs.append(rung / np.linalg.norm(rung, axis=0))
            blocks.append(np.einsum("mal,ab,nbl->mn", rungs, matrix, rungs))
        return block_diag(*blocks)


class FullSpace(Direct):
    """Ball arithmetic on all 2^N states, with the detectors of `currents.WEIGHTS`."""

    classical = False

    def __init__(self, ensemble, homodyne):
        self._ensemble, jumps = ensemble, ensemble.full_jumps
        groups = [
            [Detector(c) for c in jumps(ensemble.forward)],
            [Detector(c) for c in jumps(ensemble.backward)],
            [Detector(c, EFFICIENCY) for c in jumps(ensemble.forward)],
            [Detector(c * homodyne, EFFICIENCY, PHASE) for c in jumps(ensemble.quadrature)],
        ]
        c_ops = [c for process in ensemble.processes for c in jumps(process)]
        detectors = [detector for group in groups for detector in group]
        Exact.__init__(self, ensemble.hamiltonian(*ensemble.full_spin()), c_ops, detectors)
        signals, nothing = iter(self.signals), Matrix({}, self.size)
        self.signals = [nothing.plus([(1, next(signals)) for _ in group]) for group in groups]
        self.homodyne = [False, False, False, True]

    def _array(self, x):
        return self._ensemble.to_dicke_basis(super()._array(x))
