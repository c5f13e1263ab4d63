"""The hierarchical equations of motion as sparse matrices.

The hierarchy is QuTiP's, rebuilt from its exponents so that the terms acting from the left and from
the right are known apart.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from qutip_fcs._inputs.matrices import read
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .spectra import amplitudes

# The peak memory of assembling and preparing a hierarchy, for each entry of its generator.
_BYTES_PER_ENTRY = 250.0
# A label is looked up by a sum of random codes below this, so that two hardly ever collide.
_CODE_RANGE = 2**62


class Coupling(NamedTuple):
    """One term between neighbouring tiers."""

    exponent: int
    matrix: sp.coo_array
    from_right: bool
    #: It gains exp(particles s) when the particles that leave its bath are counted with a field s.
    particles: float
    #: The same for the energy.
    energy: complex

    def first_rows(self, count: int) -> sp.coo_array:
        matrix, kept = self.matrix, self.matrix.row < count
        index = matrix.row[kept], matrix.col[kept]
        return sp.coo_array((matrix.data[kept], index), shape=(count, matrix.shape[1]))


def _sides(operator: sp.csr_array) -> tuple[sp.coo_array, sp.coo_array]:
    one = sp.eye_array(operator.shape[0])
    return sp.kron(one, operator, "coo"), sp.kron(operator.T, one, "coo")


def _limits(exponents: Sequence[Any], depth: int) -> list[int]:
    return [min(e.dim or depth + 1, depth + 1) for e in exponents]


def count_operators(exponents: Sequence[Any], depth: int) -> float:
    """Return the number of auxiliary operators down to a depth."""
    tiers = np.ones(1)
    for limit in _limits(exponents, depth):
        tiers = np.convolve(tiers, np.ones(limit))[: depth + 1]
    return float(tiers.sum())


def _labels(exponents: Sequence[Any], depth: int) -> Array:
    """Return the occupations of the exponents in each auxiliary operator, in QuTiP's order."""
    labels = np.zeros((1, 0), np.int16)
    for limit in _limits(exponents, depth):
        room = np.minimum(depth + 1 - labels.sum(axis=1), limit)
        last = np.arange(room.sum()) - (room.cumsum() - room).repeat(room)
        labels = np.column_stack([labels.repeat(room, axis=0), last.astype(np.int16)])
    return labels


class Hierarchy:
    """The auxiliary operators of a system's Liouvillian and some exponents, down to `depth`."""

    def __init__(self, system: sp.csr_array, exponents: Sequence[Any], depth: int) -> None:
        self.exponents, self._system, self.block = list(exponents), system, system.shape[0]
        distinct = {id(e.Q): e.Q for e in exponents}
        operators = {key: read(Q, "Q").entries.sparse() for key, Q in distinct.items()}
        #: The superoperators of Q and of its adjoint, from the left and from the right.
        self._sides = {key: (_sides(Q), _sides(Q.conj().T)) for key, Q in operators.items()}
        self.labels = _labels(exponents, depth)
        self.size = len(self.labels) * self.block
        couplings = 2 * np.count_nonzero(self.labels) * max(q.nnz for q in operators.values())
        entries = 2 * couplings * self.block**0.5 + len(self.labels) * (system.nnz + self.block)
        memory.require(_BYTES_PER_ENTRY * entries, f"a hierarchy of {self.size:,} unknowns")
        # QuTiP's auxiliary operators differ in size by powers of the amplitudes, so of the units.
        sizes = np.array([self._strength(k) for k in range(len(self.exponents))])
        logs = self.labels @ np.log2(np.where(sizes > 0, sizes, 1.0))
        logs += gammaln(self.labels + 1.0).sum(axis=1) / np.log(2)
        self._scales = np.rint(logs / 2).astype(int)
        self._fermions = self.labels * np.array([exponent.fermionic for exponent in exponents])
        self._parity = (-1.0) ** self._fermions.sum(axis=1)
        self.couplings = list(self._couplings())
        decay = sp.diags_array(self.labels @ np.array([complex(e.vk) for e in self.exponents]))
        own = self.everywhere(self._system) - sp.kron(decay, sp.eye_array(self.block), "csr")
        self.generator = total([own, *(coupling.matrix for coupling in self.couplings)])

    def _strength(self, k: int) -> float:
        exponent = self.exponents[k]
        if not exponent.fermionic:
            return max(map(abs, amplitudes(exponent)))
        return float(max(abs(exponent.ck), abs(self.exponents[k + exponent.sigma_bar_k_offset].ck)))

    def everywhere(self, superoperator: Any) -> sp.csr_array:
        return sp.csr_array(sp.kron(sp.eye_array(len(self.labels)), superoperator, "csr"))

    def _link(self, to: Array, origin: Array, factors: Array, action: sp.coo_array) -> sp.coo_array:
        scaled = factors * np.exp2(self._scales[origin] - self._scales[to])
        rows = np.add.outer(to * self.block, action.row).ravel()
        columns = np.add.outer(origin * self.block, action.col).ravel()
        values = np.outer(scaled, action.data).ravel()
        return sp.coo_array((values, (rows, columns)), shape=(self.size, self.size))

    def _couplings(self) -> Iterator[Coupling]:
        labels = self.labels
        codes = np.random.default_rng(0).integers(_CODE_RANGE, size=labels.shape[1])
        codes = codes.astype(np.uint64)
        keys = labels.astype(np.uint64) @ codes
        order = np.argsort(keys)
        before, parity = self._fermions.cumsum(axis=1) - self._fermions, self._parity
        for k, exponent in enumerate(self.exponents):
            plain, adjoint = self._sides[id(exponent.Q)]
            deep = np.flatnonzero(labels[:, k])
            shallow = order[keys[order].searchsorted(keys[deep] - codes[k])]
            if exponent.fermionic:
                adds = exponent.type.name == "+"
                up, down = (plain, adjoint) if adds else (adjoint, plain)
                partner = self.exponents[k + exponent.sigma_bar_k_offset]
                sign = -1j * (-1.0) ** before[deep, k]
                rising = sign, -sign * parity[shallow]
                falling = sign * exponent.ck, sign * parity[deep] * np.conj(partner.ck)
                particles = -0.5 if adds else 0.5
            else:
                up = down = plain
                direct, conjugate = amplitudes(exponent)
                rising = np.full(len(deep), -1j), np.full(len(deep), 1j)
                falling = -1j * direct * labels[deep, k], 1j * conjugate * labels[deep, k]
                particles = 0.0
            energy = -0.5j * complex(exponent.vk)
            for side, turn in enumerate((1, -1)):
                for direction, matrix in (
                    (turn, self._link(shallow, deep, rising[side], up[side])),
                    (-turn, self._link(deep, shallow, falling[side], down[side])),
                ):
                    yield Coupling(k, matrix, bool(side), direction * particles, direction * energy)

    def contact_operators(self, exponent: Any) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the operators on the left and on the right that an exponent's amplitude joins.

        For fermions the left one includes the parity of the tier.
        """
        plain, adjoint = self._sides[id(exponent.Q)]
        if not exponent.fermionic:
            return self.everywhere(plain[0]), self.everywhere(plain[1])
        up, down = (plain, adjoint) if exponent.type.name == "+" else (adjoint, plain)
        left = sp.kron(sp.diags_array(self._parity), down[0], "csr")
        return sp.csr_array(left), self.everywhere(up[1])

    @cached_property
    def behind_a_fermion(self) -> sp.csr_array:
        """The generator while one more fermionic exponent is occupied, which flips the parity."""
        flipped = [c for c in self.couplings if c.from_right and c.particles]
        return self.generator - 2 * total([coupling.matrix for coupling in flipped])


def total(matrices: Sequence[Any]) -> sp.csr_array:
    parts = [matrix.tocoo() for matrix in matrices]
    index = tuple(
        np.concatenate([getattr(part, axis) for part in parts]) for axis in ("row", "col")
    )
    total = sp.csr_array(
        (np.concatenate([part.data for part in parts]), index), shape=parts[0].shape
    )
    total.eliminate_zeros()
    return total
