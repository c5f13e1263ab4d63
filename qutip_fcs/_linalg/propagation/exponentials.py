"""Dense exponentials, by scaling and squaring, on a piece where the model is constant.

Three things keep the digits at any time span. The squares are held as the change D = exp(A t) - 1,
so that a slow rate is never added to 1. The trace of each column of D is followed apart, and
restored. And a series is divided by its trace as it goes, so that cumulants never come from
differences of large moments.

A matrix here is an array [batch, term, row, column], whose terms are a Taylor series in the field.
"""

import math

import numpy as np
import scipy.sparse as sp

from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from . import power_series
from .course import Course
from .run import Advanced, Run, not_finite
from .tilt import Series

# The Taylor polynomial has this degree, which is exact to rounding up to the norm below.
_DEGREE, _LARGEST_NORM = 12, 0.25
# It is evaluated from this many powers (Paterson and Stockmeyer), in that many products.
_POWERS, _POLYNOMIAL_PRODUCTS = 4, 6
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(_DEGREE + 2)])
# From this many unknowns on, it pays to drop those that the state does not reach, and to drop
# entries below the second number, whose products would be slow subnormal numbers.
_LARGE, _NEGLIGIBLE = 24, 1e-150
# A squaring, with the division by the trace, errs like this many roundings of each entry.
_ROUNDINGS = 3
# The seconds of Python in one product, of each matrix in it, and of each multiplication. They are
# only compared with those of the other methods.
_PRODUCT_COST, _MATRIX_COST, _ENTRY_COST, _FLOP_COST = 4e-5, 5e-7, 1e-8, 6e-11
# The work takes this many matrices. Fields are taken in groups whose matrices have about this many
# entries, and the matrices of one field may take this many bytes.
_COPIES, _GROUP_ENTRIES, _MOST_BYTES = 10, 2**17, 4e9


class Exponentials:
    """The exponentials of one run, for states of the given shape and type."""

    def __init__(self, run: Run, states: Array) -> None:
        self._run, self._batches, self._complex = run, len(states), np.iscomplexobj(states)
        self._terms = run.tilt.order + 1 if isinstance(run.tilt, Series) else 1
        # A high order weighs the last term of the polynomial by that power of its degree.
        self._largest_norm = _LARGEST_NORM / (_DEGREE + 1) ** ((self._terms - 1) / _DEGREE)

    def costs(self, spans: Array, size: int) -> Array:
        """Return about how many seconds pieces take, given the products of norm and duration."""
        if self._bytes(size) > _MOST_BYTES:
            return np.full(len(spans), np.inf)
        squarings = np.log2(np.maximum(spans / self._largest_norm, 1.0))
        entries = self._terms * size**2 * (1 + self._complex)
        flops = entries * size * (self._terms + 1) / 2 * (1 + self._complex)
        matrix = _MATRIX_COST * self._terms + _ENTRY_COST * entries + _FLOP_COST * flops
        product = _PRODUCT_COST * self._terms + self._batches * matrix
        return np.asarray((squarings + _POLYNOMIAL_PRODUCTS) * product)

    def _bytes(self, size: int) -> float:
        return 8.0 * (1 + self._complex) * _COPIES * self._terms * size**2

    def fit(self, size: int) -> bool:
        return memory.fits(self._bytes(size))

    def _values(self, piece: int) -> tuple[Array, Array]:
        """Return the signals on a piece, and the value of each entry there."""
        entries, signals = self._run.entries, self._run.schedule.series[piece, :, 0]
        return signals, entries.values * entries.coefficients(signals)[entries.products]

    def reached(self, piece: int, states: Array) -> Array:
        """Return the unknowns that may be other than zero during a piece."""
        entries, size = self._run.entries, states.shape[2]
        if size < _LARGE or (occupied := states.any(axis=(0, 1))).all():
            return np.arange(size)
        from scipy.sparse.csgraph import breadth_first_order

        on, starts = self._values(piece)[1] != 0, np.flatnonzero(occupied)
        sources = np.append(entries.columns[on], np.full(len(starts), size)).astype(np.int32)
        targets = np.append(entries.rows[on], starts).astype(np.int32)
        graph = sp.csr_array((np.ones(len(sources)), (sources, targets)), (size + 1, size + 1))
        return np.sort(breadth_first_order(graph, size, return_predecessors=False)[1:])

    def advance(self, course: Course, states: Array, kept: Array) -> Advanced:
        """Cross one piece, with only the unknowns `kept`."""
        run, size = self._run, len(kept)
        values, ends = run.no_values(len(course.stop_offsets), states), np.zeros_like(states)
        head = int(kept.searchsorted(run.tilt.dynamics.populations))
        signals, entry_values = self._values(course.first)
        factors, offsets = run.tilt.factors(signals), course.stop_offsets - course.entries[0]
        edge = run.schedule.edges[course.first]
        if isinstance(run.tilt, Series):
            factorials = np.cumprod(np.maximum(np.arange(self._terms), 1.0))
            matrix, leak = self._matrix(entry_values, (factors / factorials)[:, None], kept, head)
            start = np.zeros((1, self._terms, size, 1))
            start[0, :-1, :, 0] = states[0][:, kept] / factorials[:-1, None]
            logs, end = self._evolved(matrix, leak, head, start, offsets)
            values = logs[0, 1:].T * factorials[1:]
            ends[0][:, kept] = end[0, :-1, :, 0] * factorials[:-1, None]
        elif size:
            group = max(_GROUP_ENTRIES // (size * max(size, len(offsets) // 4)), 1)
            for first in range(0, len(states), group):
                some = slice(first, first + group)
                matrix, leak = self._matrix(entry_values, factors[:, some, None], kept, head)
                start = states[some][:, :, kept].transpose(0, 2, 1)[:, None]
                traces, end = self._evolved(matrix, leak, head, start, offsets)
                values[:, some] = traces[:, 0].T
                ends[some][:, :, kept] = end[:, 0].transpose(0, 2, 1)
                run.report(edge + course.entries[0] + offsets[-1] * first / len(states))
        if not (np.isfinite(values).all() and np.isfinite(ends).all()):
            raise not_finite(edge + course.exits[0])
        return Advanced(values, ends)

    def _matrix(self, values: Array, factors: Array, kept: Array, head: int) -> tuple[Array, Array]:
        """Return the tilted generator, given `factors` [detector, batch, term], and its leak.

        That is the trace of each column of the first term, to which only the detectors add.
        """
        entries, size = self._run.entries, len(kept)
        places = np.full(entries.size, -1)
        places[kept] = np.arange(size)
        rows, columns = places[entries.rows], places[entries.columns]
        places = np.where((rows < 0) | (columns < 0), size**2, rows * size + columns)

        def dense(group: int) -> Array:
            part = entries.group(group)
            return np.bincount(places[part], values[part], size**2 + 1)[:-1].reshape(size, size)

        matrix = np.zeros((*factors.shape[1:], size, size), factors.dtype)
        for detector, factor in enumerate(factors):
            matrix += factor[:, :, None, None] * dense(detector + 1)
        leak = matrix[:, 0, :head].sum(axis=1)
        matrix[:, 0] += dense(0)
        return matrix, leak

    def _step(self, matrix: Array, offsets: Array) -> float:
        """Return a short enough step, which divides the spacing of evenly spaced offsets."""
        norm = abs(matrix).sum(axis=(1, 2)).max()
        gaps = np.diff(offsets)
        gaps = np.sort(gaps[gaps > 0])
        spacing = float(gaps[len(gaps) // 2] if len(gaps) > 2 else offsets[-1])
        halvings = max(math.frexp(norm * spacing / self._largest_norm)[1], 0)
        # Another step shows the error of the polynomial, in entries that are far below the others.
        return math.ldexp(spacing, -halvings - bool(self._run.noise))

    def _evolved(
        self, matrix: Array, leak: Array, head: int, start: Array, offsets: Array
    ) -> tuple[Array, Array]:
        """Return the trace of the first column of `start` at each offset, and all at the last.

        The first is [batch, term, offset], and for a series it is the logarithm of the trace.
        """
        is_series, width = self._terms > 1, start.shape[3]
        step = self._step(matrix, offsets)
        matrix, leak = step * matrix, step * leak
        # Each time is a whole number of steps, whose binary digits select the squares, and a rest.
        times = np.append(offsets, np.full(width - 1, offsets[-1])) / step
        counts = np.rint(times)
        rests, columns = times - counts, np.append(np.zeros(len(offsets), int), np.arange(1, width))
        states, logs, square = start, np.zeros((self._terms, width)), None
        with np.errstate(all="ignore"):
            while counts.any():
                if square is None:
                    square = _Square(self._run, matrix, leak, head, start)
                else:
                    square.double()
                counts, digits = np.divmod(counts, 2)
                if digits.any():
                    # Times that share their digits so far share their state.
                    known = states.shape[3]
                    keys, columns = np.unique(
                        columns + known * digits.astype(int), return_inverse=True
                    )
                    even, odd = keys[keys < known], keys[keys >= known] - known
                    moved, logs = states.take(odd, 3), logs.take(keys % known, 1)
                    moved = moved + power_series.product(square.change, moved)
                    if is_series:
                        moved, log = power_series.normalised(moved, head)
                        logs[:, len(even) :] += log + square.log
                    states = np.concatenate([states.take(even, 3), moved], 3)
            traces, ends = _with_rests(matrix, head, states, columns, rests, width)
            if is_series:
                traces = (power_series.inverse_and_log(traces[0])[1] + logs[:, columns])[None]
                ends = power_series.normalised(ends, head)[0]
        return traces[..., : len(offsets)], ends


def _with_rests(
    matrix: Array, head: int, states: Array, columns: Array, rests: Array, width: int
) -> tuple[Array, Array]:
    """Go on from each of `columns` by its share of a step. Return all traces, and the ends."""
    traces, ends = states[:, :, :head].sum(axis=2)[..., columns], states[..., columns[-width:]]
    row, term, largest = matrix[:, :, :head].sum(axis=2, keepdims=True), ends, abs(rests).max()
    for k in range(1, _DEGREE + 1):
        if largest**k <= 0.5**_DEGREE * _INVERSE_FACTORIALS[_DEGREE] * _LARGEST_NORM ** (
            _DEGREE - k
        ):
            break
        traces = traces + power_series.product(row, states)[:, :, 0, columns] * rests**k
        row = power_series.product(row, matrix) / (k + 1)
        term = power_series.product(matrix, term) * (rests[-1] / k)
        ends = ends + term
    return traces, ends


class _Square:
    """The evolution over a step, then over twice that, and so on: exp(`log`) (1 + `change`)."""

    def __init__(self, run: Run, matrix: Array, leak: Array, head: int, start: Array) -> None:
        self._run, self._head, self._start = run, head, start
        batches, terms, size, _ = matrix.shape
        self._index = np.arange(batches)[:, None], np.arange(size)
        powers = [matrix]
        while len(powers) < _POWERS:
            powers.append(power_series.product(powers[-1], matrix))
        # This becomes (exp(A) - 1) / A, by Horner's rule in the highest power.
        total = None
        for first in range(_DEGREE - _POWERS, -1, -_POWERS):
            weights = _INVERSE_FACTORIALS[first + 1 : first + 1 + _POWERS]
            part = weights[1] * matrix
            for weight, power in zip(weights[2:], powers[1:], strict=False):
                part += weight * power
            part[:, 0, self._index[1], self._index[1]] += weights[0]
            total = part if total is None else part + power_series.product(powers[-1], total)
        assert total is not None
        self.change, self.log = power_series.product(matrix, total), np.zeros((terms, 1))
        self._leak = leak[:, None] @ total[:, 0]
        self._tidy()

    def double(self) -> None:
        change = self.change
        self._leak = 2 * self._leak + self._leak @ change[:, 0]
        self.change = power_series.product(change, change)
        self.change += 2 * change
        self.log = 2 * self.log
        self._tidy()

    def _tidy(self) -> None:
        change, run, (batches, columns) = self.change, self._run, self._index
        if run.noise:
            change *= 1 + _ROUNDINGS * run.noise * run.rng.standard_normal(change.shape[1:])
        if len(columns) >= _LARGE:
            parts = change.view(float)
            parts[abs(parts) < _NEGLIGIBLE] = 0
        if self._head:
            # The largest entry takes the correction, so that the small ones keep their digits.
            top = change[:, 0, : self._head]
            top[batches, abs(top).argmax(axis=1), columns] += self._leak[:, 0] - top.sum(axis=1)
        if len(self.log) > 1:
            row = change[:, :, : self._head].sum(axis=2, keepdims=True)
            traces = power_series.product(row, self._start)[0, :, 0]
            traces[0] = 1
            inverse, log = power_series.inverse_and_log(traces)
            if run.noise:
                # The rounding of these few numbers acts on all entries alike.
                inverse[1:] *= 1 + _ROUNDINGS * run.noise * run.rng.standard_normal(
                    inverse[1:].shape
                )
            self.change = power_series.scaled(change, inverse)
            self.change[0, 1:, columns, columns] += inverse[1:, 0]
            self.log = self.log + log
