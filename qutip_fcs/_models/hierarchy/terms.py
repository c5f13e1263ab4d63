"""The hierarchical equations of motion as sparse matrices, and their counting terms.

The hierarchy is QuTiP's, rebuilt from its exponents so that the terms acting from the left and from
the right are known apart. docs/heom.md derives the counting terms.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from qutip_fcs._inputs.matrices import Entries, read
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .spectra import amplitudes


class Coupling(NamedTuple):
    """One term between neighbouring tiers."""

    exponent: int
    matrix: sp.coo_array
    #: Under a counting field s it gains exp(charge s), counting what leaves the exponent's bath.
    charge: complex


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
        memory.require(250.0 * entries, f"a hierarchy of {self.size:,} unknowns")
        # QuTiP's auxiliary operators differ in size by powers of the amplitudes, so of the units.
        sizes = np.array([self._strength(k) for k in range(len(self.exponents))])
        logs = self.labels @ np.log2(np.where(sizes > 0, sizes, 1.0))
        logs += gammaln(self.labels + 1.0).sum(axis=1) / np.log(2)
        self._scales = np.rint(logs / 2).astype(int)
        self.couplings = list(self._couplings())
        decay = sp.diags_array(self.labels @ np.array([complex(e.vk) for e in self.exponents]))
        own = self._everywhere(self._system) - sp.kron(decay, sp.eye_array(self.block), "csr")
        self.generator = _total([own, *(coupling.matrix for coupling in self.couplings)])

    def _strength(self, k: int) -> float:
        exponent = self.exponents[k]
        if not exponent.fermionic:
            return max(map(abs, amplitudes(exponent)))
        return float(max(abs(exponent.ck), abs(self.exponents[k + exponent.sigma_bar_k_offset].ck)))

    def _everywhere(self, superoperator: Any) -> sp.csr_array:
        return sp.csr_array(sp.kron(sp.eye_array(len(self.labels)), superoperator, "csr"))

    def _link(self, to: Array, origin: Array, factors: Array, action: sp.coo_array) -> sp.coo_array:
        scaled = factors * np.exp2(self._scales[origin] - self._scales[to])
        rows = np.add.outer(to * self.block, action.row).ravel()
        columns = np.add.outer(origin * self.block, action.col).ravel()
        values = np.outer(scaled, action.data).ravel()
        return sp.coo_array((values, (rows, columns)), shape=(self.size, self.size))

    def _couplings(self) -> Iterator[Coupling]:
        labels = self.labels
        codes = np.random.default_rng(0).integers(2**62, size=labels.shape[1]).astype(np.uint64)
        keys = labels.astype(np.uint64) @ codes
        order = np.argsort(keys)
        fermions = labels * np.array([exponent.fermionic for exponent in self.exponents])
        before, parity = fermions.cumsum(axis=1) - fermions, (-1.0) ** fermions.sum(axis=1)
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
                charge: complex = -0.5 if adds else 0.5
            else:
                up = down = plain
                direct, conjugate = amplitudes(exponent)
                rising = np.full(len(deep), -1j), np.full(len(deep), 1j)
                falling = -1j * direct * labels[deep, k], 1j * conjugate * labels[deep, k]
                charge = -0.5j * complex(exponent.vk)
            for side, turn in enumerate((1, -1)):
                yield Coupling(k, self._link(shallow, deep, rising[side], up[side]), turn * charge)
                yield Coupling(
                    k, self._link(deep, shallow, falling[side], down[side]), -turn * charge
                )

    def particle_terms(self, counted: Sequence[int]) -> list[tuple[Entries, float]]:
        """Return the terms that gain exp(s / 2), and those that gain exp(-s / 2)."""
        own = [coupling for coupling in self.couplings if coupling.exponent in counted]
        return [
            (Entries.of(_total([c.matrix for c in own if c.charge == charge])), charge)
            for charge in (0.5, -0.5)
        ]

    def heat_derivatives(
        self, counted: Sequence[int], terminators: Mapping[int, float], order: int
    ) -> list[Entries]:
        """Return the first derivatives of the generator, at most two, in the field of heat.

        `terminators` has the δ of each bath with one in the system, by its first exponent.
        """
        own = [coupling for coupling in self.couplings if coupling.exponent in counted]
        first, second = ([c.charge**m * c.matrix for c in own] for m in (1, 2))
        # A sum of exponentials has a step and a kink at t = 0, whose derivatives are δ terms.
        sums: dict[int, Array] = {}
        for k in counted:
            exponent = self.exponents[k]
            amplitude = amplitudes(exponent)[0]
            parts = amplitude.imag, -(amplitude * exponent.vk).real, terminators.get(k, 0.0)
            sums[id(exponent.Q)] = sums.get(id(exponent.Q), 0) + np.array(parts)
        L, white = self.generator, []
        for key, (step, kink, delta) in sums.items():
            left, right = map(self._everywhere, self._sides[key][0])
            first.append(2 * step * (left @ right))
            if order > 1:
                second += [-2 * kink * (left @ right), step * _turned(left, right, L)]
            if delta:
                white.append((delta, left, right))
        smooth = _total(first)
        kicks = [delta * _turned(left, right, L) for delta, left, right in white]
        if order == 1:
            return [Entries.of(_total([smooth, *kicks]))]
        for delta, left, right in white:
            moving = [Q @ L - L @ Q for Q in (left, right)]
            second.append(delta * (moving[0] @ moving[1] + moving[1] @ moving[0]))
            second.append(delta * _turned(left, right, _total([2 * smooth, *kicks])))
        return [Entries.of(_total([smooth, *kicks])), Entries.of(_total(second))]


def _turned(left: sp.csr_array, right: sp.csr_array, terms: sp.csr_array) -> sp.csr_array:
    """Return K(terms) of docs/heom.md."""
    return sp.csr_array(1j * (right @ terms @ left - left @ terms @ right))


def _total(matrices: Sequence[Any]) -> sp.csr_array:
    parts = [matrix.tocoo() for matrix in matrices]
    index = tuple(
        np.concatenate([getattr(part, axis) for part in parts]) for axis in ("row", "col")
    )
    total = sp.csr_array(
        (np.concatenate([part.data for part in parts]), index), shape=parts[0].shape
    )
    total.eliminate_zeros()
    return total
