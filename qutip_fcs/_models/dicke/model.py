"""A `piqs.Dicke`, as a Lindblad model on the Dicke states. PIQS's own Liouvillian is not used."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any

import scipy.sparse as sp
from qutip.core.dimensions import Space

from qutip_fcs._inputs.current import Channel, Current
from qutip_fcs._inputs.jumps.containment import Detected, jump_operators, same_jump
from qutip_fcs._inputs.matrices import Entries, check_space
from qutip_fcs._inputs.process import Process
from qutip_fcs._inputs.stored_forms import restored_matrix, stored_matrix
from qutip_fcs._models import sharing
from qutip_fcs._models.counted import Counted, grouped
from qutip_fcs._models.hamiltonian import hermitian_part
from qutip_fcs._models.lindblad.model import LindbladModel
from qutip_fcs._models.sector.blocks import Blocks
from qutip_fcs._models.sector.generator import SectorGenerator
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.errors import ModelError

from .basis import CHANGE_OF_M, DickeBasis
from .generator import DickeGenerator
from .reading import read_basis, read_hamiltonian, read_rates


class DickeModel(LindbladModel):
    """Its `c_ops` are the collective operators, and up to three for each local process."""

    name = "a `piqs.Dicke`"
    quantities = ("piqs",)

    def __init__(
        self, basis: DickeBasis, rates: dict[str, float], hamiltonian: Entries | None
    ) -> None:
        self.basis, self._rates = basis, rates
        self._local = {p: basis.local(p, rates[p]) for p in CHANGE_OF_M}
        self._collective = [basis.collective(p, rates[f"collective_{p}"]) for p in CHANGE_OF_M]
        #: The sum of the atoms' operators, over the root of N, is one mode of their local jumps.
        self._symmetric = {p: basis.collective(p, rates[p] / basis.atoms) for p in CHANGE_OF_M}
        c_ops = [c for c in self._collective if len(c.values)]
        c_ops += [c for operators in self._local.values() for c in operators]
        if hamiltonian is None:
            hamiltonian = Entries.of(sp.csr_array((basis.dimension,) * 2))
        hamiltonian = hermitian_part(hamiltonian, c_ops, [], "system.hamiltonian")
        super().__init__(hamiltonian, c_ops, Space(basis.dimension))

    @classmethod
    def of(cls, dicke: Any, *, with_hamiltonian: bool = True) -> "DickeModel":
        """Check the user's object. Without its Hamiltonian, that may depend on time."""
        basis, given = read_basis(dicke), dicke.hamiltonian if with_hamiltonian else None
        hamiltonian = None if given is None else read_hamiltonian(given, basis)
        return cls(basis, read_rates(dicke), hamiltonian)

    def stored(self) -> dict[str, Any]:
        hamiltonian = stored_matrix(self.hamiltonian)
        return {"atoms": self.basis.atoms, "rates": self._rates, "hamiltonian": hamiltonian}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "DickeModel":
        hamiltonian = restored_matrix(stored["hamiltonian"])
        return cls(DickeBasis(stored["atoms"]), stored["rates"], hamiltonian)

    def generator(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> SectorGenerator:
        if any(self.basis.between_blocks(matrix).any() for matrix in extra):
            raise ModelError(
                "`X` must be block diagonal in the total spin j, got entries between two blocks, "
                "on which a `piqs.Dicke` defines no evolution. Multiply it entry by entry with "
                f"`piqs.block_matrix({self.basis.atoms})`."
            )
        # Coherences between the blocks never feed the blocks, so no count depends on them.
        start = None if start is None else self.basis.within_blocks(start)
        blocks = super().generator(start, counted, extra, known).layout
        assert isinstance(blocks, Blocks)
        rates = self._rates
        # The mean rate of one atom's local jumps, in the maximally mixed state.
        each = (rates["emission"] + rates["pumping"]) / 2 + rates["dephasing"] / 4
        return DickeGenerator(self, blocks, self.basis.atoms * each)

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        named = [channel.process.label for channel in channels if channel.process]
        if len(set(named)) < len(named):
            raise ModelError(
                f"`current` must count each process once, got `Current.piqs("
                f"{max(named, key=named.count)!r})` more often. Give it one weight."
            )
        given = [channel for channel in channels if not channel.process]
        with _explained():
            found = iter(jump_operators(given, self._detectable(named), self.space))
        first = channels[0]
        if first.homodyne:
            check_space(first.operand, self.dimension, self.space)
            return [Counted([first.operand.entries], first.weight, first.efficiency, True)]
        jumps = [self._local[c.process.label] if c.process else next(found) for c in channels]
        return grouped(channels, jumps)

    def _detectable(self, named: Sequence[str] = ()) -> list[Entries]:
        """Return the jumps that operators may count, beside the local processes `named`.

        The operators of a local process are not among them: no single one is a jump of the atoms.
        """
        return self._collective + [c for p, c in self._symmetric.items() if p not in named]

    def largest_share(self, channels: list[Channel]) -> float:
        with _explained():
            return Detected(channels, self._detectable(), self.space).largest_share()

    def copies_of(self, jump: Entries) -> int:
        return sum(same_jump(jump, c) for c in self._collective)

    def shared(self, currents: Sequence[Current]) -> list[tuple[Counted, tuple[float, ...]]]:
        """Currents share a local process if they name it; operators are compared as usual."""
        local = _shared_processes(currents)
        rest = copy(self)
        rest._symmetric = {p: c for p, c in self._symmetric.items() if p not in local}
        return sharing.shared(rest, list(map(self._operators_of, currents))) + [
            (Counted(self._local[p], 1.0, efficiency), tuple(weights))
            for p, (efficiency, weights) in local.items()
            if self._local[p]
        ]

    def _operators_of(self, current: Current) -> Current:
        """Return a current with a zero operator in the place of each process."""
        processes = [jump for jump in current.jumps if isinstance(jump, Process)]
        if processes:
            self.read_current(Current(processes))
        zero, rest = sp.csr_array((self.dimension,) * 2), copy(current)
        rest.jumps = tuple(zero if isinstance(jump, Process) else jump for jump in current.jumps)
        return rest


def _shared_processes(currents: Sequence[Current]) -> dict[str, tuple[float, list[float]]]:
    """Return the efficiency of each local process that is counted, and its weights."""
    found: dict[str, tuple[float, list[float]]] = {}
    for position, current in enumerate(currents):
        columns = current.jumps, current.weights.tolist(), current.efficiency.tolist()
        for jump, weight, efficiency in zip(*columns, strict=True):
            if isinstance(jump, Process) and jump.quantity == "piqs" and weight and efficiency:
                known, weights = found.setdefault(jump.label, (efficiency, [0.0] * len(currents)))
                if known != efficiency:
                    raise ModelError(
                        f"A jump that `currents` share must have one efficiency, got {known:g} and "
                        f"{efficiency:g} for `{jump}`."
                    )
                weights[position] = weight
    return found


@contextmanager
def _explained() -> Iterator[None]:
    """Add to the refusal of an operator what the jumps of a `Dicke` are."""
    try:
        yield
    except ModelError as error:
        raise ModelError(
            f"{error} In a `piqs.Dicke`, count local jumps with `Current.piqs`, and a collective "
            "one as in `collective_emission**0.5 * piqs.jspin(N, '-')`."
        ) from None
