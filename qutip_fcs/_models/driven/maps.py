"""The terms of a master equation, one for each product of signals, before a sector is chosen."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.propagation.dynamics import Product
from qutip_fcs._models.lindblad.sandwich import decay_operator

#: An operator: the sum of each matrix times its product of signals.
Parts = Sequence[tuple[Entries, Product]]


@dataclass(eq=False)
class Map:
    """The sum of all its parts, each of which takes Hermitian matrices to Hermitian ones."""

    signals: Product
    #: Each G gives G X + X G†.
    drifts: list[Entries] = field(default_factory=list)
    #: Each c gives c X c†.
    jumps: list[Entries] = field(default_factory=list)
    #: Each pair gives a X b† + b X a†.
    crossed: list[tuple[Entries, Entries]] = field(default_factory=list)
    #: Of these, only the part that preserves Hermiticity counts.
    superoperators: list[Entries] = field(default_factory=list)
    #: Whether it is a commutator.
    coherent: bool = False
    #: Whether `jumps` and `crossed` come with the loss that conserves the trace.
    dissipates: bool = False

    @cached_property
    def drift(self) -> Entries | None:
        """The whole G."""
        if len(self.drifts) == 1 and not self.dissipates:
            return self.drifts[0]
        parts = [drift.matrix() for drift in self.drifts]
        if self.dissipates and self.jumps:
            parts.append(-0.5 * decay_operator(self.jumps))
        for a, b in self.crossed if self.dissipates else ():
            half = -0.5 * (a.adjoint().matrix() @ b.matrix())
            parts.append(half + half.conj().T)
        return Entries.of(sum(parts[1:], parts[0])) if parts else None


def commutator(hamiltonian: Parts) -> list[Map]:
    """Return -i[H, X]. The signals are real, so each part's anti-Hermitian one cancels."""
    matrices = [(part.matrix(), signals) for part, signals in hamiltonian]
    drifts = [(Entries.of(-0.5j * (m + m.conj().T)), signals) for m, signals in matrices]
    return [Map(signals, [g], coherent=True) for g, signals in drifts if len(g.values)]


def gain(jump: Parts, *, dissipates: bool = False) -> list[Map]:
    """Return c X c†, or the whole dissipator."""
    found = [Map(tuple(sorted(2 * p)), jumps=[c], dissipates=dissipates) for c, p in jump]
    return found + [
        Map(tuple(sorted(p + q)), crossed=[(a, b)], dissipates=dissipates)
        for (a, p), (b, q) in combinations(jump, 2)
    ]


def given(superoperator: Parts) -> list[Map]:
    """Return a ready-made one. A part that damps no entry is taken to be a commutator."""
    return [
        Map(p, superoperators=[m], coherent=not m.values[m.rows == m.columns].real.any())
        for m, p in superoperator
    ]


def merged(maps: Iterable[Map]) -> list[Map]:
    found: dict[tuple[Product, bool, bool], Map] = {}
    for one in maps:
        key = one.signals, one.coherent, one.dissipates
        total = found.setdefault(key, Map(one.signals, coherent=key[1], dissipates=key[2]))
        total.drifts += one.drifts
        total.jumps += one.jumps
        total.crossed += one.crossed
        total.superoperators += one.superoperators
    return list(found.values())
