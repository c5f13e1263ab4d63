"""The terms that counting fields add to a hierarchy. docs/heom.md derives them.

Particles and jumps multiply terms of the generator by exponentials of their field, to any order.
Energy has Taylor terms up to the second order. Only the trace of those of second order enters a
cumulant, so only their first block of rows is formed.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.propagation.dynamics import Expanded, Product
from qutip_fcs._models.counted import Counted, Exchange, Weighted

from .equations import Equations
from .spectra import amplitudes
from .terms import Coupling, Hierarchy, total


class TiltTerm(NamedTuple):
    """A matrix on the whole hierarchy, and how it depends on the fields. See `Counter`."""

    matrix: Entries
    weights: tuple[float, ...]
    efficiency: float = 1.0
    homodyne: bool = False
    factors: tuple[tuple[float, ...], ...] = ()
    is_detection: bool = False


class _Contact(NamedTuple):
    """The singular part at τ = 0 of one correlation function, and the operators that it joins."""

    bath: int
    left: sp.csr_array
    right: sp.csr_array
    #: Im C(0+), Re dC/dτ(0+), and the δ of the terminator.
    step: float
    kink: float
    delta: float
    #: The particles that `left` adds to the system.
    particles: int

    def commuted(self, terms: sp.csr_array, rows: int | None = None) -> sp.csr_array:
        """Return K(terms) of docs/heom.md, or its first rows."""
        left, right = self.left, self.right
        return sp.csr_array(1j * (right[:rows] @ terms @ left - left[:rows] @ terms @ right))

    def velocities(self, later: sp.csr_array, earlier: sp.csr_array, rows: int) -> sp.csr_array:
        """Return the first rows of {dQ_L/dt, dQ_R/dt}, where these terms move the two factors."""
        parts = []
        for first, second in ((self.left, self.right), (self.right, self.left)):
            velocity = first[:rows] @ later - later[:rows] @ first
            parts.append(velocity @ second @ earlier - velocity @ earlier @ second)
        return total(parts)


class _Energy(NamedTuple):
    """The first derivative of the generator in the field of some baths' energy, in two parts."""

    of_exponents: sp.csr_array
    of_terminators: sp.csr_array
    contacts: list[_Contact]


class Tilt:
    def __init__(self, hierarchy: Hierarchy, equations: Equations) -> None:
        self._hierarchy, self._equations = hierarchy, equations
        self._energies: dict[tuple[int, ...], _Energy] = {}
        self._matrices: dict[Exchange, list[Entries]] = {}

    def matrices(self, group: Counted) -> list[Entries]:
        """Return the terms of first order of one group, which the sector must hold."""
        hierarchy, exchange = self._hierarchy, group.exchange
        if exchange is None:
            if group.jumps[0].dimension == hierarchy.size:
                return group.jumps
            return [Entries.of(hierarchy.everywhere(sum(jump.sparse() for jump in group.jumps)))]
        if exchange not in self._matrices:
            if exchange.is_energy:
                parts = [total(self._energy(exchange.baths)[:2])]
            else:
                own = self._couplings(exchange.baths)
                parts = [total([c.matrix for c in own if c.particles == n]) for n in (0.5, -0.5)]
            self._matrices[exchange] = list(map(Entries.of, parts))
        return self._matrices[exchange]

    def terms(self, groups: Sequence[Weighted], order: int) -> list[TiltTerm]:
        """Return the terms for cumulants up to `order`, which is at most 2 with any energy."""
        terms = []
        for group, weights in groups:
            matrices = self.matrices(group)
            if group.exchange is None:
                detector = group.efficiency, group.homodyne
                terms.append(TiltTerm(matrices[0], weights, *detector, is_detection=True))
            elif group.exchange.is_energy:
                terms.append(TiltTerm(matrices[0], weights, factors=(weights,)))
                for other, others in groups if order > 1 else ():
                    second = self.second_order(group.exchange, other)
                    if len(second.values):
                        terms.append(TiltTerm(second, weights, factors=(weights, others)))
            else:
                for matrix, half in zip(matrices, (0.5, -0.5), strict=True):
                    terms.append(TiltTerm(matrix, tuple(half * w for w in weights)))
        return terms

    def from_right(self, exchange: Exchange) -> list[Entries]:
        """Return the terms that gain exp(s) and exp(-s) if those from the left gain nothing.

        For a constant field s of particles, that only rescales the auxiliary operators.
        """
        own = [c for c in self._couplings(exchange.baths) if c.from_right]
        return [Entries.of(total([c.matrix for c in own if c.particles == n])) for n in (0.5, -0.5)]

    def first_order_of_drive(self, exchange: Exchange, drive: sp.csr_array) -> sp.csr_array:
        """Return what a further term of the generator adds to the first order of some energy."""
        white = (c for c in self._energy(exchange.baths).contacts if c.delta)
        return total([sp.csr_array(drive.shape), *(c.delta * c.commuted(drive) for c in white)])

    def second_order_of_drives(
        self, exchange: Exchange, other: Counted, drives: Expanded
    ) -> Iterator[tuple[sp.csr_array, Product]]:
        """Yield the first rows of what such terms add to `second_order`, with their signals."""
        if other.exchange is None or not other.exchange.is_energy:
            return
        block, is_own = self._hierarchy.block, other.exchange == exchange
        terms = [(self._hierarchy.generator, ()), *drives]
        for c in self._energy(exchange.baths).contacts:
            for drive, signals in drives:
                if is_own:
                    yield 0.5 * c.step * c.commuted(drive, block), signals
                if c.delta:
                    between = 0.5 * self.first_order_of_drive(other.exchange, drive)
                    yield c.delta * c.commuted(between, block), signals
            for (later, p), (earlier, q) in product(terms, terms) if is_own and c.delta else ():
                if p or q:
                    yield 0.5 * c.delta * c.velocities(later, earlier, block), (*p, *q)

    def _couplings(self, baths: Sequence[int]) -> list[Coupling]:
        counted = {k for bath in baths for k in self._equations.baths[bath]}
        return [c for c in self._hierarchy.couplings if c.exponent in counted]

    def _contacts(self, bath: int) -> Iterator[_Contact]:
        """Yield one for a bosonic bath, and one for each direction of a fermionic one."""
        equations = self._equations
        exponents = [equations.exponents[k] for k in equations.baths[bath]]
        kinds = {1: "+", -1: "-"} if exponents[0].fermionic else {0: "R I RI"}
        for particles, names in kinds.items():
            own = [e for e in exponents if e.type.name in names.split()]
            sizes = np.array([e.ck if e.fermionic else amplitudes(e)[0] for e in own], complex)
            step, kink = sizes.sum().imag, -(sizes @ [complex(e.vk) for e in own]).real
            left, right = self._hierarchy.contact_operators(own[0])
            yield _Contact(bath, left, right, step, kink, equations.terminators[bath], particles)

    def _energy(self, baths: tuple[int, ...]) -> _Energy:
        if baths not in self._energies:
            L = self._hierarchy.generator
            contacts = [contact for bath in baths for contact in self._contacts(bath)]
            parts = [c.energy * c.matrix for c in self._couplings(baths)]
            parts += [2 * c.step * (c.left @ c.right) for c in contacts]
            white = [sp.csr_array(L.shape), *(c.delta * c.commuted(L) for c in contacts if c.delta)]
            self._energies[baths] = _Energy(total(parts), total(white), contacts)
        return self._energies[baths]

    def second_order(self, exchange: Exchange, other: Counted) -> Entries:
        """Return the coefficient of the product of the fields of some energy and of `other`.

        If that is an energy too, this is the part due to the terminators of the first.
        """
        block, size = self._hierarchy.block, self._hierarchy.size
        contacts, parts = self._energy(exchange.baths).contacts, [sp.csr_array((block, size))]
        if other.exchange == exchange:
            parts += [0.5 * part for part in self._own_second_derivative(exchange)]
        elif other.exchange is not None and not other.exchange.is_energy:
            common = [bath for bath in exchange.baths if bath in other.exchange.baths]
            parts += [c.energy * c.particles * c.first_rows(block) for c in self._couplings(common)]
            parts += [
                2 * c.step * c.particles * (c.left[:block] @ c.right)
                for c in contacts
                if c.bath in common
            ]
        if white := [contact for contact in contacts if contact.delta]:
            between = self._between_terminators(other)
            parts += [c.delta * c.commuted(between, block) for c in white]
        return Entries.of(total(parts))._replace(dimension=size)

    def _own_second_derivative(self, exchange: Exchange) -> Iterator[sp.csr_array]:
        hierarchy = self._hierarchy
        L, block = hierarchy.generator, hierarchy.block
        for coupling in self._couplings(exchange.baths):
            yield coupling.energy**2 * coupling.first_rows(block)
        for c in self._energy(exchange.baths).contacts:
            yield -2 * c.kink * (c.left[:block] @ c.right)
            yield c.step * c.commuted(hierarchy.behind_a_fermion if c.particles else L, block)
            if c.delta:
                yield c.delta * c.velocities(L, L, block)

    def _between_terminators(self, group: Counted) -> sp.csr_array:
        """Return a group's first derivative, as it acts between a terminator's two operators."""
        if group.exchange is not None and group.exchange.is_energy:
            energy = self._energy(group.exchange.baths)
            return energy.of_exponents + 0.5 * energy.of_terminators
        matrices = [matrix.sparse() for matrix in self.matrices(group)]
        if group.exchange is not None:
            return 0.5 * (matrices[0] - matrices[1])
        return (group.efficiency**0.5 if group.homodyne else group.efficiency) * matrices[0]
