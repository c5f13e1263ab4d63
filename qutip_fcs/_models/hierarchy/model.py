"""A hierarchy (HEOM) as a generator.

Its auxiliary operators are not Hermitian, so each entry is a complex unknown of its own. The real
parts of the system's populations come first, then their imaginary parts, then the other entries.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.matrices import Entries, read
from qutip_fcs._linalg.operators.operator import BlockForm, Jump, MatrixJump
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.generators import Generators
from qutip_fcs._models.liouvillian import trace_defect
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.sector import graphs
from qutip_fcs._models.sector.explicit import ExplicitGenerator
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .terms import Hierarchy, count_operators


class _Tiers(Layout):
    """The entries `kept` of the whole hierarchy; only the system's own state is unpacked."""

    def __init__(self, dimension: int, kept: Array, total: int) -> None:
        index = np.arange(dimension)
        super().__init__(dimension, index, index[:0], index[:0])
        diagonal = index * (dimension + 1)
        self.others = np.setdiff1d(kept, diagonal)
        self.size = 2 * len(kept)
        #: The places of the real and of the imaginary part of each entry; -1 outside the sector.
        self.places = np.full((2, total), -1, np.int32)
        self.places[:, diagonal] = index, index + dimension
        self.places[:, self.others] = np.arange(2 * dimension, self.size).reshape(-1, 2).T

    def unpack(self, x: Array) -> Any:
        real, imaginary = np.append(x, 0.0)[self.places[:, : self.dimension**2]]
        matrix = (real + 1j * imaginary).reshape((self.dimension,) * 2, order="F")
        return (matrix + matrix.conj().T) / 2

    def real_form(self, matrix: Entries) -> sp.csr_array:
        kept = self.places[0, matrix.columns] >= 0
        rows, columns = (self.places[:, index[kept]] for index in matrix[:2])
        values = matrix.values[kept]
        data = np.concatenate([values.real, -values.imag, values.imag, values.real])
        used = data != 0
        index = rows[[0, 0, 1, 1]].ravel()[used], columns[[0, 1, 0, 1]].ravel()[used]
        return sp.csr_array((data[used], index), shape=(self.size, self.size))


class Equations(NamedTuple):
    """All that defines a hierarchy."""

    system: sp.csr_array
    #: QuTiP's description of the system's Hilbert space.
    space: Any
    exponents: Sequence[Any]
    depth: int
    #: The δ of each terminator that is part of `system`, by its bath's first exponent.
    terminators: Mapping[int, float]

    @classmethod
    def of(cls, solver: Any) -> "Equations":
        """Read a solver, without looking for terminators."""
        system, ados = read(solver.L_sys(0), "heom_solver.L_sys"), solver.ados
        trace_defect(system.entries, round(system.entries.dimension**0.5))
        return cls(system.entries.sparse(), system.space, list(ados.exponents), ados.max_depth, {})

    @property
    def unknowns(self) -> float:
        return count_operators(self.exponents, self.depth) * int(self.system.shape[0])


class HierarchyModel(Model):
    name = "a hierarchy"

    def __init__(self, equations: Equations) -> None:
        self.hierarchy = Hierarchy(equations.system, equations.exponents, equations.depth)
        self.dimension, self.space = round(self.hierarchy.block**0.5), equations.space
        self._generator = Entries.of(self.hierarchy.generator)

    @classmethod
    def of(cls, solver: Any) -> "HierarchyModel":
        return cls(Equations.of(solver))

    @property
    def unknowns(self) -> int:
        return self.hierarchy.size

    def matrices(self) -> list[Entries]:
        return [self._generator]

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        raise ModelError("A hierarchy has no jumps to count: name a bath in `heom_cumulants`.")

    def generators(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> Generators:
        maps = [self._generator, *(jump for group in counted for jump in group.jumps)]
        targets, sources = (np.concatenate([m[axis] for m in maps]) for axis in (0, 1))
        diagonal = np.arange(self.dimension) * (self.dimension + 1)
        kept = graphs.reachable(targets, sources, self.unknowns, diagonal)
        return Generators(
            _Sector(_Tiers(self.dimension, kept, self.unknowns), self._generator, self.hierarchy)
        )


class _Sector(ExplicitGenerator):
    has_blocks = False

    def __init__(self, layout: _Tiers, generator: Entries, hierarchy: Hierarchy) -> None:
        head, self._tiers = layout.populations, layout
        decays = np.array([complex(exponent.vk).real for exponent in hierarchy.exponents])
        rate = float(np.min(decays[decays > 0], initial=generator.largest()))
        # As a real system, i times the steady state would be a second one. Damping the imaginary
        # part of the trace removes it, and changes no solution.
        index = np.full(head, head), np.arange(head, 2 * head)
        damping = sp.csr_array((np.full(head, rate), index), shape=(layout.size,) * 2)
        homes = np.where(np.arange(layout.size) < head, np.arange(layout.size), 0)
        super().__init__(layout, layout.real_form(generator) - damping, homes, 0.0)
        self.rate, self.singles = rate, 2 * head
        self._tier = hierarchy.labels.sum(axis=1)[layout.others // hierarchy.block]

    @property
    def depth(self) -> int:  # type: ignore[override]
        return int(self._tier.max(initial=0))

    def elimination_order(self) -> Array:
        """Go up from the deepest tier, which is how the hierarchy is solved by hand."""
        pairs = self.singles + np.argsort(-self._tier, kind="stable")
        return np.concatenate([pairs, np.arange(self.singles)[::-1]])

    def jump(self, counted: Counted) -> Jump:
        return MatrixJump(self._tiers.real_form(counted.jumps[0]), self.populations)

    def block_form(self) -> BlockForm:
        raise ModelError(
            '`method` must not be "no-jump" for a hierarchy, which has no evolution between jumps. '
            'Use "auto".'
        )
