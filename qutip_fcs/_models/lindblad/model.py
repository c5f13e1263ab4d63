"""A model given as a Hamiltonian and collapse operators. The full Liouvillian is never formed."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.jumps.containment import Detected, jump_operators, same_jump
from qutip_fcs._inputs.matrices import Entries, Operand, check_space
from qutip_fcs._inputs.stored_forms import restored_matrix, restored_space
from qutip_fcs._linalg.operators.operator import BlockForm, Jump, Terms
from qutip_fcs._linalg.precision.wide import Vector, Wide
from qutip_fcs._models.counted import Counted, grouped
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.sector import graphs
from qutip_fcs._models.sector.blocks import Blocks, partition
from qutip_fcs._models.sector.drift import Drift
from qutip_fcs._models.sector.generator import SectorGenerator
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.arrays import Array

from .assembly import stack
from .sandwich import Sandwich, decay_operator


class LindbladModel(Model):
    name = "a Hamiltonian with `c_ops`"

    def __init__(self, hamiltonian: Entries, c_ops: list[Entries], space: Any) -> None:
        self.dimension, self.space = hamiltonian.dimension, space
        self.hamiltonian, self.c_ops = hamiltonian, c_ops
        #: G = -iH - (sum of c† c) / 2 generates the evolution between jumps.
        parts = hamiltonian.matrix(), decay_operator(c_ops)
        self.drift = Entries.of(-1j * parts[0] - 0.5 * parts[1])

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        found = jump_operators(channels, self.c_ops, self.space)
        operand, weight, efficiency, homodyne, _ = channels[0]
        if homodyne:
            check_space(operand, self.dimension, self.space)
            return [Counted([operand.entries], weight, efficiency, homodyne)]
        return grouped(channels, found)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Model:
        hamiltonian, *c_ops = map(restored_matrix, stored["matrices"])
        return cls(hamiltonian, c_ops, restored_space(stored["dims"]))

    def largest_share(self, channels: list[Channel]) -> float:
        return Detected(channels, self.c_ops, self.space).largest_share()

    def as_operand(self, jump: Entries, share: float) -> Operand:
        return Operand(jump.scaled(share**0.5), "current", None, False)

    def copies_of(self, jump: Entries) -> int:
        return sum(same_jump(jump, c) for c in self.c_ops)

    def generator(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> SectorGenerator:
        own = {id(c) for c in self.c_ops}
        others = [(j, group.homodyne) for group in counted for j in group.jumps if id(j) not in own]
        jumps = self.c_ops + [jump for jump, homodyne in others if not homodyne]
        mixing = [self.hamiltonian, self.drift, *extra]
        mixing += [jump for jump, homodyne in others if homodyne]
        kept = np.arange(self.dimension, dtype=np.int64)
        if start is not None:
            seeds = np.concatenate([m.rows for m in (start, *extra)] + [m.columns for m in extra])
            kept = reached_states(mixing, jumps, self.dimension, seeds)
            mixing.append(start)
        labels = partition(self.dimension, mixing, jumps)
        if isinstance(known, Blocks) and known.has_partition(labels, kept):
            return Lindbladian(self, known)
        return Lindbladian(self, Blocks(labels, kept))

    def matrices(self) -> list[Entries]:
        return [self.hamiltonian, *self.c_ops]


def _steps(mixing: list[Entries], jumps: list[Entries]) -> tuple[Array, Array]:
    """Return the targets and sources of the steps between basis states; `mixing` goes both ways."""
    targets = [m.rows for m in mixing + jumps] + [m.columns for m in mixing]
    sources = [m.columns for m in mixing + jumps] + [m.rows for m in mixing]
    return np.concatenate(targets), np.concatenate(sources)


def reached_states(mixing: list[Entries], jumps: list[Entries], size: int, seeds: Array) -> Array:
    return graphs.reachable(*_steps(mixing, jumps), size, seeds)


class _LindbladMap(Sandwich):
    """The Lindbladian, with the gain of `jumps` alone, and the loss of all `c_ops`.

    In double-double precision G is rebuilt, so the trace stays conserved.
    """

    def __init__(
        self, blocks: Blocks, drift: Entries, jumps: list[Entries], h: Entries, c_ops: list[Entries]
    ) -> None:
        super().__init__(blocks, drift, jumps)
        self._hamiltonian, self._c_ops = h, c_ops

    def without(self, gains: Sequence[Any]) -> Terms:
        """Leave out the gains that are collapse operators, and subtract the others."""
        left, others = {id(jump): jump for jump in self._jumps}, []
        for jump in (jump for gain in gains for jump in gain._jumps):
            if left.pop(id(jump), None) is None:
                others.append(jump)
        assert self._drift is not None
        jumps = list(left.values())
        rest = _LindbladMap(self._blocks, self._drift, jumps, self._hamiltonian, self._c_ops)
        return [(1.0, rest), *[(-1.0, Sandwich(self._blocks, None, others))] * bool(others)]

    def _perturbed(self, perturb: Callable[[Entries], Entries]) -> Sandwich:
        """Only for products in double-double precision, where G is rebuilt."""
        assert self._drift is not None
        jumps, c_ops = (list(map(perturb, side)) for side in (self._jumps, self._c_ops))
        return _LindbladMap(self._blocks, self._drift, jumps, perturb(self._hamiltonian), c_ops)

    @cached_property
    def exact_drift(self) -> tuple[Entries, Entries]:
        """G = -iH - (sum of c† c) / 2 in double-double precision, as its high and low parts."""
        from .sandwich_kernels import subtract_decay

        blocks = self._blocks
        size, h = blocks.populations, blocks.localise(self._hamiltonian)
        # Only the pattern is used, and with absolute values no entry of it cancels.
        decay = Entries.of(decay_operator([j._replace(values=abs(j.values)) for j in self._c_ops]))
        inside = blocks.begin[decay.rows] == blocks.begin[decay.columns]
        h_keys = h.rows * size + h.columns
        keys = np.sort(np.concatenate([h_keys, (decay.rows * size + decay.columns)[inside]]))
        keys = keys[np.diff(keys, prepend=-1) != 0]
        values, values_low = np.zeros(len(keys), complex), np.zeros(len(keys), complex)
        values[keys.searchsorted(h_keys)] = -1j * h.values
        rows, columns = np.divmod(keys, size)
        starts = rows.searchsorted(np.arange(size + 1))
        stacked = stack(self._c_ops)
        order = np.argsort(stacked[1], kind="stable")
        lines = np.arange(len(stacked[0]) - 1).repeat(np.diff(stacked[0]))
        adjoint = (
            stacked[1][order].searchsorted(np.arange(size + 1)),
            lines[order],
            stacked[2][order].conj(),
        )
        subtract_decay(stacked, adjoint, starts, columns, values, values_low)
        high, low = (Entries(rows, columns, part, size) for part in (values, values_low))
        return high, low


class Lindbladian(SectorGenerator):
    """The generator of a `LindbladModel`, on its blocks."""

    def __init__(self, model: LindbladModel, blocks: Blocks) -> None:
        self._blocks = blocks
        self._drift = drift = blocks.localise(model.drift)
        self._jumps = [blocks.localise(c) for c in model.c_ops]
        self._local = {id(c): local for c, local in zip(model.c_ops, self._jumps, strict=True)}
        self._map = _LindbladMap(blocks, drift, self._jumps, model.hamiltonian, self._jumps)
        diagonal, off_diagonal = drift.diagonal(), drift.rows != drift.columns
        super().__init__(blocks, -2 * diagonal.real)
        coupling = np.bincount(drift.columns, abs(drift.values) ** 2 * off_diagonal, len(diagonal))
        # For each unknown, the norm of its column in the map X -> G X + X G†.
        i, j = blocks.node_rows, blocks.node_columns
        self.magnitudes = blocks.per_unknown(
            np.sqrt(abs(diagonal[i] + diagonal[j].conj()) ** 2 + coupling[i] + coupling[j])
        )

    @cached_property
    def entries(self) -> int:  # type: ignore[override]
        return self._map.entries

    def apply(self, x: Array) -> Array:
        return self._map.apply(x)

    def apply_wide(self, x: Wide) -> Wide:
        return self._map.apply_wide(x)

    def apply_transposed(self, x: Vector) -> Vector:
        return self._map.apply_transposed(x)

    def without(self, jumps: Sequence[Jump]) -> Terms:
        return self._map.without(jumps)

    def matrix(self) -> sp.csr_array:
        return self._map.matrix()

    def dense(self) -> Array:
        return self._map.dense()

    def jump(self, counted: Counted) -> Jump | None:
        blocks, jumps = self._blocks, []
        if counted.homodyne:
            (c,) = counted.jumps
            inside = blocks.are_invariant_under(c)
            return Sandwich(blocks, blocks.localise(c), []) if inside else None
        for jump in counted.jumps:
            local = self._local.get(id(jump))
            if local is None:
                if not blocks.preserved_by(jump):
                    return None
                local = blocks.localise(jump)
            jumps.append(local)
        return Sandwich(blocks, None, jumps)

    def _state_steps(self) -> tuple[Array, Array]:
        return _steps([self._drift], self._jumps)

    def closed_classes(self) -> int:
        return graphs.closed_classes(*self._state_steps(), self.populations, self.populations)

    def block_form(self) -> BlockForm:
        return Drift(self._blocks, self._drift, self._jumps)
