"""A model given as a Liouvillian, in QuTiP's column stacking."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.jumps.containment import is_superoperator
from qutip_fcs._inputs.jumps.gain_terms import check_gain, check_superoperator, largest_share
from qutip_fcs._inputs.matrices import Entries, check_space
from qutip_fcs._inputs.stored_forms import restored_matrix, restored_space
from qutip_fcs._linalg.operators.operator import BlockForm, Jump, MatrixJump
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .counted import Counted, grouped
from .protocol import Model
from .sector import graphs
from .sector.blocks import merge
from .sector.drift import drift_of
from .sector.explicit import ExplicitGenerator
from .sector.generator import SectorGenerator
from .sector.layout import Layout, real_entries

# The largest relative loss of trace that is accepted. PIQS's coefficients have single precision.
_TOLERATED_DEFECT = 1e-6
# Relative to the largest entry, smaller defects of Hermiticity and of the trace are rounding.
# Chosen by trial.
_HERMITICITY_ROUNDING, _TRACE_ROUNDING = 1e-10, 1e-13
# QuTiP's tidy-up drops entries below 1e-14. A hundred of them explain a loss of trace up to this.
_TIDIED_UP = 1e-12
# Keeps an empty column from dividing zero by zero.
_TINY = 1e-300
# A Liouvillian's damping is rounding if below this share of its largest entry, for each state.
_NO_DAMPING = 4 * EPS
# Peak memory for each entry: of a Kronecker product, and of the checks and the real form.
_GAIN_BYTES, _WORKING_BYTES = 80.0, 150.0


def gain(operator: Entries) -> sp.csr_array:
    """Return the superoperator of ``X -> c X c†``."""
    memory.require(_GAIN_BYTES * len(operator.values) ** 2, "the superoperator of a jump")
    return sp.csr_array(sp.kron(operator.sparse().conj(), operator.sparse(), format="csr"))


def one_sided(operator: sp.csr_array) -> sp.csr_array:
    """Return the superoperator of ``X -> G X + X G†``."""
    one = sp.eye_array(operator.shape[0])
    return sp.csr_array(sp.kron(one, operator, "csr") + sp.kron(operator.conj(), one, "csr"))


def _populations(dimension: int) -> Array:
    """Return the stacked indices of the diagonal."""
    return np.arange(dimension, dtype=np.int64) * (dimension + 1)


def _transposed(index: Array, dimension: int) -> Array:
    """Return the stacked index of (j, i), given that of (i, j)."""
    column, row = np.divmod(index, dimension)
    return np.asarray(row * dimension + column)


def _check_hermiticity(superoperator: Entries, dimension: int, name: str) -> None:
    rows, columns, values, size = superoperator
    index = _transposed(rows, dimension), _transposed(columns, dimension)
    mirror = sp.csr_array((values.conj(), index), shape=(size, size))
    defect = abs(superoperator.sparse() - mirror).max()
    if defect > _HERMITICITY_ROUNDING * superoperator.largest():
        raise ModelError(
            f"`{name}` must map Hermitian matrices to Hermitian ones, got a defect of {defect:.3g} "
            f"against entries up to {superoperator.largest():.3g}. Look for a non-Hermitian "
            "Hamiltonian, or a term without its Hermitian conjugate."
        )


def trace_defect(liouvillian: Entries, dimension: int) -> float:
    """Return the largest relative loss of trace in a column; refuse one that is too large."""
    on_diagonal = liouvillian.rows % (dimension + 1) == 0
    columns, values = liouvillian.columns[on_diagonal], liouvillian.values[on_diagonal]
    leaks = np.hypot(np.bincount(columns, values.real, 1), np.bincount(columns, values.imag, 1))
    excess = np.maximum(leaks - _TRACE_ROUNDING * liouvillian.largest(), 0)
    relative = excess / np.maximum(np.bincount(columns, abs(values), 1), _TINY)
    if relative.max() > _TOLERATED_DEFECT:
        cause = (
            "QuTiP's tidy-up, which drops entries below 1e-14, has probably damaged it: pass H and "
            "`c_ops` instead, or build it under `qutip.CoreOptions(auto_tidyup=False)`"
            if leaks.max() < _TIDIED_UP
            else "Likely causes are `lindblad_dissipator(a, b)` with a != b, a non-Hermitian "
            "Hamiltonian, a counting field already included, QuTiP's tidy-up of small entries, a "
            "transposed matrix, or a Hamiltonian given without `c_ops`"
        )
        raise ModelError(
            f"`system` must be a trace-preserving Liouvillian, got a trace defect of "
            f"{leaks[relative.argmax()]:.3g} ({relative.max():.2g} of the terms that should "
            f"cancel). {cause}."
        )
    return float(relative.max())


class LiouvillianModel(Model):
    """Its collapse operators are unknown, so its counted jumps are superoperators."""

    name = "a Liouvillian"

    def __init__(
        self, liouvillian: Entries, dimension: int, space: Any, *, may_be_closed: bool = False
    ) -> None:
        self.dimension, self.space, self.liouvillian = dimension, space, liouvillian
        memory.require(
            _WORKING_BYTES * len(liouvillian.values), "working on a copy of the Liouvillian"
        )
        self.uncertainty = max(EPS, trace_defect(liouvillian, dimension))
        _check_hermiticity(liouvillian, dimension, "system")
        damping = -liouvillian.values[liouvillian.rows == liouvillian.columns].real
        if not may_be_closed and damping.sum() <= _NO_DAMPING * dimension * liouvillian.largest():
            raise ModelError(
                "`system` must have dissipation, got a Liouvillian that damps nothing. Include the "
                "collapse operators: `qutip.liouvillian(H, c_ops)`."
            )

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Model:
        (liouvillian,) = map(restored_matrix, stored["matrices"])
        return cls(liouvillian, math.isqrt(liouvillian.dimension), restored_space(stored["dims"]))

    def _gains(self, channels: list[Channel]) -> tuple[list[Entries], Entries]:
        """Return the gain term of each channel, and their sum."""
        gains = []
        for operand, *_ in channels:
            if is_superoperator(operand, self.dimension, self.space):
                _check_hermiticity(operand.entries, self.dimension, operand.name)
                check_gain(operand, self.dimension)
                gains.append(operand.entries)
            else:
                gains.append(Entries.of(gain(operand.entries)))
        return gains, Entries.of(sum(g.sparse() for g in gains))

    def largest_share(self, channels: list[Channel]) -> float:
        total = self._gains(channels)[1]
        return largest_share(total, self.liouvillian, self._defined_blocks(total))

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        gains, total = self._gains(channels)
        reached = partial(self._reached_blocks, total)
        check_superoperator(total, self.liouvillian, self._defined_blocks(total), reached)
        operand, weight, efficiency, homodyne, _ = channels[0]
        if homodyne:
            check_space(operand, self.dimension, self.space)
            signal = Entries.of(one_sided(operand.entries.sparse()))
            return [Counted([signal], weight, efficiency, homodyne)]
        return grouped(channels, [[g] for g in gains])

    def _defined_blocks(self, counted: Entries) -> Array:
        """Label each state with the block on which to compare `counted` with the Liouvillian.

        PIQS leaves out all dissipation of the coherences between its blocks, which never arise.
        So if the jumps act on an undamped entry, only the entries that do arise are compared.
        """
        d, (rows, columns, values, _) = self.dimension, self.liouvillian
        damped = np.zeros(d * d, bool)
        damped[rows[(rows == columns) & (values.real != 0)]] = True
        return (
            np.zeros(d, np.int64)
            if damped[counted.columns].all()
            else self._reached_blocks(counted)
        )

    def _reached_blocks(self, counted: Entries) -> Array:
        d, (rows, columns, _, _) = self.dimension, self.liouvillian
        targets, sources = np.append(rows, counted.rows), np.append(columns, counted.columns)
        nodes = graphs.reachable(targets, sources, d * d, _populations(d))
        return merge(np.arange(d), *np.divmod(nodes, d))

    def matrices(self) -> list[Entries]:
        return [self.liouvillian]

    def generator(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> SectorGenerator:
        maps = [self.liouvillian, *(jump for group in counted for jump in group.jumps)]
        return _Sector(self, reached_layout(maps, self.dimension, start, extra))


def reached_layout(
    maps: Sequence[Entries], d: int, start: Entries | None, extra: Sequence[Entries]
) -> Layout:
    """Return the entries that superoperators reach, as in `Model.generator`."""
    seeds = [m.columns * d + m.rows for m in ([] if start is None else [start]) + list(extra)]
    if start is None:
        seeds.append(_populations(d))
    targets = _upper(np.concatenate([m.rows for m in maps]), d)
    sources = _upper(np.concatenate([m.columns for m in maps]), d)
    nodes = graphs.reachable(targets, sources, d * d, _upper(np.concatenate(seeds), d))
    # Trace that a coherence loses by rounding returns to one of its two populations.
    while len(missing := np.setdiff1d(np.concatenate(np.divmod(nodes, d)) * (d + 1), nodes)):
        nodes = graphs.reachable(targets, sources, d * d, np.concatenate([nodes, missing]))
    columns, rows = np.divmod(nodes, d)
    coherent = rows != columns
    return Layout(d, rows[~coherent], rows[coherent], columns[coherent])


def _upper(index: Array, dimension: int) -> Array:
    """Return the stacked index of the entry, or of its transpose, in the upper triangle."""
    return np.asarray(np.maximum(index, _transposed(index, dimension)))


class RealForm:
    """Writes superoperators as real matrices on the entries of a layout."""

    def __init__(self, layout: Layout) -> None:
        self.layout, d = layout, layout.dimension
        rows, columns = layout.node_entries()
        #: For each stacked index, its node in the layout, or -1.
        self._nodes = np.full(d * d, -1, np.int32)
        self._nodes[rows * d + columns] = self._nodes[columns * d + rows] = np.arange(len(rows))
        #: For each unknown, the population of its row.
        self.row_populations = layout.per_unknown(self._nodes[rows * (d + 1)])

    def is_left_by(self, superoperator: Entries) -> bool:
        nodes = self._nodes
        return bool(((nodes[superoperator.columns] >= 0) & (nodes[superoperator.rows] < 0)).any())

    def of(self, superoperator: Entries) -> sp.csr_array:
        layout, d = self.layout, self.layout.dimension
        rows, columns, values, _ = superoperator
        kept = (rows % d <= rows // d) & (self._nodes[columns] >= 0)
        rows, columns = rows[kept], columns[kept]
        *index, real = real_entries(
            self._nodes[rows],
            self._nodes[columns],
            columns % d > columns // d,
            values[kept],
            layout.populations,
        )
        return sp.csr_array((real, tuple(index)), shape=(layout.size, layout.size))


class _Sector(ExplicitGenerator):
    """The Liouvillian as a real matrix on the entries of a layout."""

    def __init__(self, model: LiouvillianModel, layout: Layout) -> None:
        self._liouvillian, self._form = model.liouvillian, RealForm(layout)
        matrix = self._form.of(model.liouvillian)
        super().__init__(layout, matrix, self._form.row_populations, model.uncertainty)

    def jump(self, counted: Counted) -> Jump | None:
        total = Entries.of(sum(jump.sparse() for jump in counted.jumps))
        if self._form.is_left_by(total):
            return None
        return MatrixJump(self._form.of(total), self.populations)

    def block_form(self) -> BlockForm:
        return self._drift

    @cached_property
    def _drift(self) -> BlockForm:
        return drift_of(self._liouvillian, self.layout)
