"""The hierarchical equations of motion as sparse matrices, and their counting terms.

The hierarchy is QuTiP's, rebuilt from its exponents so that the terms acting from the left and from
the right are known apart. docs/heom.md derives the counting terms.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from .. import _memory
from .._typing import Array
from .matrices import Entries, read


class Coupling(NamedTuple):
    """One term between neighbouring tiers."""

    exponent: int
    matrix: sp.csr_array
    #: Under a counting field s it gains exp(charge s), counting what leaves the exponent's bath.
    charge: complex


def _sides(operator: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    one = sp.eye_array(operator.shape[0])
    return sp.kron(one, operator, "csr"), sp.kron(operator.T, one, "csr")


def amplitudes(exponent: Any) -> tuple[complex, complex]:
    """Return a bosonic exponent's amplitudes in the correlation function and in its conjugate."""
    kind, first = exponent.type.name, complex(exponent.ck)
    real, imaginary = {"R": (first, 0), "I": (0, first), "RI": (first, exponent.ck2)}[kind]
    return real + 1j * imaginary, real - 1j * imaginary


class Hierarchy:
    """The auxiliary operators of a solver, down to `depth`."""

    def __init__(self, solver: Any, depth: int) -> None:
        self.exponents = list(solver.ados.exponents)
        labels = np.array(solver.ados.labels, np.int16).reshape(-1, len(self.exponents))
        self.labels = labels[labels.sum(axis=1) <= depth]
        self._system = read(solver.L_sys(0), "heom_solver.L_sys").entries.sparse()
        self._operators = [read(e.Q, "Q").entries.sparse() for e in self.exponents]
        self.block = self._system.shape[0]
        self.size = len(self.labels) * self.block
        couplings = 2 * np.count_nonzero(self.labels) * max(q.nnz for q in self._operators)
        entries = 2 * couplings * self.block**0.5 + len(self.labels) * (
            self._system.nnz + self.block
        )
        _memory.require(250.0 * entries, f"a hierarchy of {self.size:,} unknowns")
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

    def _everywhere(self, superoperator: sp.csr_array) -> sp.csr_array:
        return sp.csr_array(sp.kron(sp.eye_array(len(self.labels)), superoperator, "csr"))

    def _link(self, to: Array, origin: Array, factors: Array, action: sp.csr_array) -> sp.csr_array:
        scaled = factors * np.exp2(self._scales[origin] - self._scales[to])
        tiers = sp.csr_array((scaled, (to, origin)), shape=(len(self.labels),) * 2)
        return sp.csr_array(sp.kron(tiers, action, "csr"))

    def _couplings(self) -> Iterator[Coupling]:
        labels = self.labels
        codes = np.random.default_rng(0).integers(2**62, size=labels.shape[1]).astype(np.uint64)
        keys = labels.astype(np.uint64) @ codes
        order = np.argsort(keys)
        fermions = labels * np.array([exponent.fermionic for exponent in self.exponents])
        before, parity = fermions.cumsum(axis=1) - fermions, (-1.0) ** fermions.sum(axis=1)
        for k, (exponent, Q) in enumerate(zip(self.exponents, self._operators, strict=True)):
            deep = np.flatnonzero(labels[:, k])
            shallow = order[keys[order].searchsorted(keys[deep] - codes[k])]
            if exponent.fermionic:
                adds = exponent.type.name == "+"
                up, down = (_sides(q) for q in ((Q, Q.conj().T) if adds else (Q.conj().T, Q)))
                partner = self.exponents[k + exponent.sigma_bar_k_offset]
                sign = -1j * (-1.0) ** before[deep, k]
                rising = sign, -sign * parity[shallow]
                falling = sign * exponent.ck, sign * parity[deep] * np.conj(partner.ck)
                charge: complex = -0.5 if adds else 0.5
            else:
                up = down = _sides(Q)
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

    def system_dissipates_through(self, counted: Sequence[int]) -> bool:
        """Tell whether the system's own Liouvillian has jumps along a counted coupling operator."""
        for Q in (self._operators[k] for k in counted):
            jump = Q - Q.trace() / Q.shape[0] * sp.eye_array(Q.shape[0])
            gain = sp.kron(jump.conj(), jump, "csr")
            terms = gain.conj().multiply(self._system)
            if terms.sum().real > 1e-12 * abs(terms).sum():
                return True
        return False

    def heat_derivatives(self, counted: Sequence[int]) -> list[Entries]:
        """Return the first two derivatives of the generator with respect to the field of heat."""
        own = [coupling for coupling in self.couplings if coupling.exponent in counted]
        first, second = ([c.charge**m * c.matrix for c in own] for m in (1, 2))
        # A sum of exponentials has a step and a kink at t = 0, whose derivatives are δ terms.
        contacts: list[tuple[sp.csr_array, list[complex]]] = []
        for k in counted:
            Q, (amplitude, _) = self._operators[k], amplitudes(self.exponents[k])
            sums = next((s for other, s in contacts if not (other != Q).nnz), None)
            if sums is None:
                contacts.append((Q, sums := [0j, 0j]))
            sums[0] += amplitude
            sums[1] -= amplitude * self.exponents[k].vk
        for Q, (value, slope) in contacts:
            left, right = map(self._everywhere, _sides(Q))
            first.append(2 * value.imag * (left @ right))
            turning = right @ self.generator @ left - left @ self.generator @ right
            second += [-2 * slope.real * (left @ right), 1j * value.imag * turning]
        return [Entries.of(_total(first)), Entries.of(_total(second))]


def _total(matrices: Sequence[sp.csr_array]) -> sp.csr_array:
    parts = [matrix.tocoo() for matrix in matrices]
    index = tuple(
        np.concatenate([getattr(part, axis) for part in parts]) for axis in ("row", "col")
    )
    total = sp.csr_array(
        (np.concatenate([part.data for part in parts]), index), shape=parts[0].shape
    )
    total.eliminate_zeros()
    return total
