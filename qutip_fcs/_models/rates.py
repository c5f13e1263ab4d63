"""A classical rate equation, dp/dt = W p."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.jumps.containment import check_rates, largest_ratio
from qutip_fcs._inputs.matrices import Entries, Operand, check_space, describe, numeric_array, read
from qutip_fcs._inputs.stored_forms import restored_matrix
from qutip_fcs._linalg.operators.operator import BlockForm, Jump, MatrixJump
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .counted import Counted, grouped
from .protocol import Model
from .sector import graphs
from .sector.blocks import Blocks
from .sector.drift import Drift
from .sector.explicit import ExplicitGenerator
from .sector.generator import SectorGenerator
from .sector.layout import Layout

#: A column may sum to this share of its entries, so that rates in single precision pass.
TOLERATED_LEAK = 1e-6


def _check_signs(operand: Operand, where: Array) -> None:
    """Refuse complex entries, and negative ones in the places `where`."""
    rows, columns, values, _ = operand.entries
    bad = np.flatnonzero((values.imag != 0) | ((values.real < 0) & where))
    if len(bad):
        value = values[bad[0]] if values[bad[0]].imag else values[bad[0]].real
        raise ModelError(
            f"`{operand.name}` must hold real transition rates, none negative, got {value:.6g} "
            f"in row {rows[bad[0]]}, column {columns[bad[0]]}."
        )


class RateModel(Model):
    """Its states are held as diagonal matrices, and given to the user as vectors."""

    name = "a rate equation"

    def __init__(self, matrix: Any) -> None:
        operand = read(matrix, "W")
        rows, columns, values, self.dimension = self.rates = operand.entries
        _check_signs(operand, rows != columns)
        if not len(values):
            raise ModelError("`W` must have at least one transition, got a zero matrix.")

        def leaks(index: Array) -> Array:
            sums, sizes = np.bincount(index, values.real), np.bincount(index, abs(values))
            return abs(sums) > TOLERATED_LEAK * sizes

        if leaks(columns).any():
            column = leaks(columns).argmax()
            advice = (
                "Set each diagonal entry to minus the sum of the rates in its column."
                if leaks(rows).any()
                else "Its rows do, so it is transposed: pass W.T."
            )
            raise ModelError(
                f"`W` must have columns that sum to zero (dp/dt = W p), got "
                f"{values.real[columns == column].sum():.6g} in column {column}. {advice}"
            )

    @property
    def unknowns(self) -> int:
        return self.dimension

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        if channels[0].homodyne:
            raise ModelError(
                "`current` must count transitions of a rate equation, got a homodyne one."
            )
        for operand, *_ in channels:
            check_space(operand, self.dimension, None, "W")
            _check_signs(operand, np.array(True))
        check_rates(sum(c.operand.entries.sparse() for c in channels), self.rates.sparse())
        return grouped(channels, [[channel.operand.entries] for channel in channels])

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Model:
        return cls(restored_matrix(stored["matrices"][0]).sparse())

    def largest_share(self, channels: list[Channel]) -> float:
        for channel in channels:
            check_space(channel.operand, self.dimension, None, "W")
        counted = sp.csr_array(sum(channel.operand.entries.sparse() for channel in channels))
        return largest_ratio(counted, self.rates.sparse())

    def is_gain(self, operand: Operand) -> bool:
        return True

    def matrices(self) -> list[Entries]:
        return [self.rates]

    def generator(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> SectorGenerator:
        states = np.arange(self.dimension, dtype=np.int64)
        if start is not None:
            seeds = np.concatenate([m.rows for m in (start, *extra)])
            states = graphs.reachable(self.rates.rows, self.rates.columns, self.dimension, seeds)
        layout = Layout(self.dimension, states, states[:0], states[:0])
        return _RateSector(layout, _within(self.rates, states), np.arange(len(states)), 0.0)

    def read_matrix(self, value: Any, name: str, *, unit: bool = True) -> Any:
        vector = numeric_array(value)
        if vector is None or vector.shape != (self.dimension,):
            raise ModelError(
                f"`{name}` must be a vector of {self.dimension} numbers, got {describe(value)}."
            )
        return super().read_matrix(sp.diags_array(vector * 1.0), name, unit=unit)

    def write_matrix(self, matrix: Any) -> Any:
        vector = self.flatten(matrix)
        return vector if vector.imag.any() else vector.real.copy()

    def flatten(self, matrix: Any) -> Array:
        return np.asarray(matrix.diagonal())


def _within(rates: Entries, states: Array) -> sp.csr_array:
    """Return the rates between the given states."""
    index = rates.rows.astype(np.int32), rates.columns.astype(np.int32)
    matrix = sp.csr_array((rates.values.real, index), shape=(rates.dimension,) * 2)
    return matrix if len(states) == rates.dimension else matrix[states][:, states]


class _RateSector(ExplicitGenerator):
    def jump(self, counted: Counted) -> Jump:
        return MatrixJump(sum(_within(j, self.layout.states) for j in counted.jumps), self.size)

    def block_form(self) -> BlockForm:
        index = np.arange(self.size, dtype=np.int64)
        return Drift(Blocks(index, index), Entries(index, index, -0.5 * self._decay, self.size))
