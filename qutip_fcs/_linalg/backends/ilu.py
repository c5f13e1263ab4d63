"""The back end "ilu": a threshold incomplete LU factorisation as the preconditioner.

It is ILUT (Saad, 1994) with no limit on the entries of a row. Instead the drop tolerance adapts as
the rows are factorised, to keep the work for each near a target. The numbers in this file were
chosen by trial on the benchmarks.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .protocol import Attempt, Settings, Unsuitable

# Operations in one call of the kernel. Ctrl-C takes effect only between calls.
_WORK_PER_CALL = 30_000_000
# On the machine of the benchmarks, for the time limits of the automatic choice.
_SECONDS_PER_OPERATION = 2.5e-9
# At this many operations a row, factorising costs about as much as the solves that follow.
_TARGET_WORK = 3500
# For a rate equation, the target is this many times lower.
_RATES_WORK_RATIO = 10
# The drop tolerance is adapted about so many times, after batches of at least so many rows.
_BATCHES, _MIN_BATCH = 40, 200
# It is multiplied by the ratio of work to target, clipped to this range, to this power.
_MIN_RATIO, _MAX_RATIO, _RESPONSE = 0.3, 10, 0.3
# The least shift, in units of the typical rate, that keeps the last pivot above rounding.
_MIN_SHIFT = 1e-11
# Dropped entries add up along a ladder, so one below this depth allows a coarser tolerance.
_SHORT_LADDER, _SHORT_LADDER_DROP_TOL = 20, 0.3
# The GMRES steps allowed. Progress is judged after a fifth of them, which for the second number is
# a whole cycle between restarts.
_STEPS, _STEPS_WITH_PLATEAU = 100, 500
# Estimated memory for the matrix and the work arrays, before the factors grow.
_BYTES_PER_ENTRY, _BYTES_PER_UNKNOWN = 40.0, 150.0
# If memory is plentiful, a factor grows with room for this many more entries in each row.
_SPARE_PER_NODE = 32
# Otherwise it grows in place, by this factor and this many entries in each row.
_MIN_GROWTH, _MIN_SPARE_PER_NODE = 1.15, 8
# Memory is plentiful if this many copies of the larger factor would fit.
_PLENTIFUL = 6

#: The starts, columns and values of compressed rows.
_Rows = tuple[Array, Array, Array]


class _Strength(NamedTuple):
    """A range of drop tolerances and a shift, in units of the typical rate."""

    finest: float
    coarsest: float
    dtype: type
    #: None makes it a third of the drop tolerance, which keeps the dropping stable.
    shift: float | None = None


# From the cheapest to a nearly complete factorisation.
_STRENGTHS = (
    _Strength(0.03, 0.1, np.complex64),
    _Strength(0.02, 0.05, np.complex128),
    _Strength(1e-3, 1e-3, np.complex128),
    _Strength(1e-13, 1e-13, np.complex128, _MIN_SHIFT),
)
# A rate equation has no coherences, so no signs cancel, and any dropping is stable.
_FOR_RATES = _Strength(0.003, 3, np.complex64, 1e-5)


def prepare(generator: Generator, shift: float, settings: Settings) -> Iterator[Attempt]:
    strengths: tuple[_Strength, ...] = _STRENGTHS
    if generator.singles == generator.size:
        strengths = (_FOR_RATES, *strengths[2:])
    elif generator.depth < _SHORT_LADDER:
        strengths = (strengths[0]._replace(coarsest=_SHORT_LADDER_DROP_TOL), *strengths[1:])
    if settings.drop_tol is not None:
        fixed = settings.drop_tol
        strengths = tuple(_Strength(fixed, fixed, t) for t in (np.complex64, np.complex128))
    for strength in strengths:
        chosen = strength if settings.shift is None else strength._replace(shift=settings.shift)
        yield partial(_IncompleteLU, generator, shift, settings, chosen)


def _enlarged(array: Array, capacity: int) -> Array:
    larger = np.empty(capacity, array.dtype)
    larger[: len(array)] = array
    return larger


class _Factor:
    """A triangular factor in compressed rows, which grows as they are added."""

    def __init__(self, nodes: int, dtype: type) -> None:
        self.starts = np.zeros(nodes + 1, np.int64)
        self.columns: Array = np.empty(0, np.uint32)
        self.values: Array = np.empty(0, dtype)

    @property
    def arrays(self) -> _Rows:
        return self.starts, self.columns, self.values

    def make_room(self, row: int) -> None:
        nodes, used = len(self.starts) - 1, int(self.starts[row])
        if used + 2 * nodes <= len(self.values):
            return
        entry_size = 4.0 + self.values.itemsize
        least = int(_MIN_GROWTH * used) + _MIN_SPARE_PER_NODE * nodes
        expected = used * nodes / row if 4 * row > nodes else 0
        memory.require(
            (max(least, expected) - len(self.values)) * entry_size,
            f"the rest of an incomplete LU factorisation of {2 * nodes:,} unknowns",
        )
        generous = 3 * used + _SPARE_PER_NODE * nodes
        if memory.fits(_PLENTIFUL * generous * entry_size):
            # Growing in place needs the least memory, but fills it with zeros, page by page.
            self.columns = _enlarged(self.columns[:used], generous)
            self.values = _enlarged(self.values[:used], generous)
        else:
            self.resize(least)

    def resize(self, capacity: int) -> None:
        self.columns.resize(capacity, refcheck=False)
        self.values.resize(capacity, refcheck=False)


class _IncompleteLU:
    method = "ilu"
    exact = False

    def __init__(
        self, generator: Generator, shift: float, settings: Settings, strength: _Strength
    ) -> None:
        from .ilu_kernels import WORD_BITS, factor_rows, reverse

        memory.require(
            _BYTES_PER_ENTRY * generator.entries + _BYTES_PER_UNKNOWN * generator.size,
            f"an incomplete LU factorisation of {generator.size:,} unknowns",
        )
        self.step_budget = _STEPS_WITH_PLATEAU if settings.expect_plateau else _STEPS
        matrix = generator.matrix()
        pattern = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
        self._singles, self._scale = generator.singles, 1 / generator.rate
        self._order = generator.elimination_order()
        nodes = len(self._order)
        position = np.empty_like(self._order)
        position[self._order] = np.arange(nodes)
        lower, upper = _Factor(nodes, strength.dtype), _Factor(nodes, strength.dtype)
        self._pivots = np.empty(2 * nodes, np.complex128)
        work, marks = np.zeros(2 * nodes, np.complex128), np.zeros(nodes // WORD_BITS + 1, np.int64)
        drop_tol = (strength.finest * strength.coarsest) ** 0.5
        quantum = self._singles < generator.size
        target = _TARGET_WORK if quantum else _TARGET_WORK / _RATES_WORK_RATIO
        row = operations = 0
        while row < nodes:
            lower.make_room(row)
            upper.make_room(row)
            damping = max(drop_tol / 3, _MIN_SHIFT) if strength.shift is None else strength.shift
            reached, spent = factor_rows(
                row,
                min(row + max(nodes // _BATCHES, _MIN_BATCH), nodes),
                _WORK_PER_CALL,
                (*pattern, matrix.data),
                self._singles,
                self._order,
                position,
                self._scale,
                damping + shift * self._scale,
                drop_tol,
                lower.arrays,
                upper.arrays,
                self._pivots,
                work,
                marks,
            )
            per_row, row, operations = spent / (reached - row), reached, operations + spent
            drop_tol *= min(max(per_row / target, _MIN_RATIO), _MAX_RATIO) ** _RESPONSE
            drop_tol = min(max(drop_tol, strength.finest), strength.coarsest)
            projected = (operations + 0.5 * per_row * (nodes - row)) * _SECONDS_PER_OPERATION
            if projected > settings.time_limit:
                raise Unsuitable("its factors fill in too much")
            settings.progress("Incomplete LU", row / nodes)
        for factor in (lower, upper):
            factor.resize(factor.starts[-1])
        reverse(upper.columns)
        reverse(upper.values)
        self._lower = lower.arrays
        self._upper = upper.starts[-1] - upper.starts, upper.columns, upper.values
        self._dtype = strength.dtype
        entries = int(lower.starts[-1] + upper.starts[-1])
        self.description = f"incomplete LU with {entries:,} entries"

    def solve(self, b: Array) -> Array:
        return self._substituted(b, self._lower, self._upper, transposed=False)

    def solve_transposed(self, b: Array) -> Array:
        return self._substituted(b, *self._transposed, transposed=True)

    @cached_property
    def _transposed(self) -> tuple[_Rows, _Rows]:
        """A copy of the factors by columns: reading them across the rows is five times slower."""
        from .ilu_kernels import transpose

        size = sum(array.nbytes for array in (*self._lower, *self._upper))
        memory.require(size, "the transpose of an incomplete LU factorisation")
        lower, upper = (
            (np.zeros_like(starts), np.empty_like(columns), np.empty_like(values))
            for starts, columns, values in (self._upper, self._lower)
        )
        transpose(self._upper, True, lower)
        transpose(self._lower, False, upper)
        return lower, upper

    def _substituted(self, b: Array, lower: _Rows, upper: _Rows, *, transposed: bool) -> Array:
        from .ilu_kernels import substitute

        x = np.empty_like(b)
        work: Array = np.empty(2 * len(self._order), self._dtype)
        factors = lower, upper, self._pivots, transposed
        substitute(*factors, self._order, self._singles, self._scale, b, work, x)
        return x
