"""Writes a function that returns an operator as a few constant matrices times real functions.

Those functions are entries of the operator itself, so they are as smooth and as accurate as it is.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries, qobj_matrix
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .sources import Grown, ignores_time, not_finite, not_repeatable

# What is left of an entry is rounding below this share of its size, or of the largest change.
_ROUNDING = 32 * EPS
# The samples of a first scan, and the most of any.
_FIRST_SCAN, _MOST_SAMPLES = 2000, 40_000
# About so many entries are held at a time.
_CHUNK = 1_000_000
# Neighbouring samples are the same jump if their overlap is above this share of their sizes. The
# phase is fixed against a matrix whose entries have phases that repeat after the second number.
_ALIKE, _SCRAMBLED = 0.99, 10_007
# No fit takes more samples than this, which would take many minutes.
_HOPELESS = 2_000_000
# Two calls at one time may differ by this share of the largest entry.
_SAME = 1e-12


def _pivoted(rows: Array, tolerances: Array) -> tuple[Array, Array, Array]:
    """Return the rows that span all, their basis, and the columns where that is the identity."""
    left, chosen, pivots = rows.copy(), list[int](), list[int]()
    basis = np.zeros((0, rows.shape[1]))
    while (sizes := abs(left) * (abs(left) > tolerances)).any():
        row, column = divmod(int(sizes.argmax()), sizes.shape[1])
        new = left[row] * (sizes[row] > 0) / left[row, column]
        left -= np.outer(left[:, column], new)
        left[row] = 0
        basis = np.vstack([basis - np.outer(basis[:, column], new), new])
        chosen.append(row)
        pivots.append(column)
    return np.array(chosen, int), basis, np.array(pivots, int)


class OperatorSource:
    """The sum of some elements of a `QobjEvo`. Its basis grows when a sample lies outside it."""

    first_scan, most_samples = _FIRST_SCAN, _MOST_SAMPLES

    def __init__(
        self,
        elements: Sequence[Any],
        function: Callable[[Any], Any] | None,
        size: int,
        name: str,
        any_phase: bool,
    ) -> None:
        #: Whether its phase is removed; None until the first scan has shown if that jumps.
        self._is_gauged = None if any_phase else False
        self.name, self._elements, self._function, self._size = name, elements, function, size
        #: The flat places of all entries so far. A vector holds both parts of each.
        self._places = np.zeros(0, np.int64)
        #: The samples that span all others, their basis, and each part's least and largest value.
        self._spanning, self._basis, self._range = (
            np.zeros((0, 0)),
            np.zeros((0, 0)),
            np.zeros((2, 0)),
        )
        self._pivots = np.zeros(0, int)
        #: The row of `_known` for each time so far.
        self._rows, self._known = dict[float, int](), np.zeros((0, 0))
        #: The most that the basis has missed of what varies.
        self.missed = 0.0

    def is_constant(self) -> bool:
        # One that only turns its phase is no suspect.
        return bool(self._is_gauged) or (
            self._function is not None and ignores_time(self._function)
        )

    def at(self, time: float) -> Entries:
        parts = [(element.qobj(time), element.coeff(time)) for element in self._elements]
        if not all(isinstance(q, qutip.Qobj) and q.shape == (self._size,) * 2 for q, _ in parts):
            raise ModelError(
                f"`{self.name}` must be an operator of shape {(self._size,) * 2} at every time, "
                f"got something else at t = {time:g}."
            )
        matrices = [
            qobj_matrix(q) if factor == 1 else qobj_matrix(q) * factor for q, factor in parts
        ]
        total = sum(matrices[1:], matrices[0])
        return Entries.of(total if sp.issparse(total) else np.asarray(total))

    def _vectors(self, times: list[float]) -> Array:
        with np.errstate(all="ignore"):
            # QuTiP remembers the last value, so the first is asked for again.
            samples, again = list(map(self.at, times)), self.at(times[0])
        places = np.concatenate(
            [entries.rows * self._size + entries.columns for entries in samples]
        )
        values = np.concatenate([entries.values for entries in samples])
        rows = np.arange(len(times)).repeat([len(entries.values) for entries in samples])
        if not (finite := np.isfinite(values)).all():
            raise not_finite(self.name, times[rows[finite.argmin()]])
        if abs(again.matrix() - samples[0].matrix()).max() > _SAME * again.largest():
            raise not_repeatable(self.name)
        self._widen(np.union1d(self._places, places))
        vectors = np.zeros((len(times), len(self._places)), complex)
        vectors[rows, self._places.searchsorted(places)] = values
        return self._gauged(vectors).view(float)

    def _gauged(self, vectors: Array) -> Array:
        """Eigenvectors come with arbitrary phases, which no polynomial could follow."""
        if self._is_gauged is None:
            norms, overlaps = (
                np.linalg.norm(vectors, axis=1),
                (vectors[1:] * vectors[:-1].conj()).sum(axis=1),
            )
            is_alike = abs(overlaps) > _ALIKE * norms[1:] * norms[:-1]
            self._is_gauged = bool((is_alike & (overlaps.real < _ALIKE * abs(overlaps))).any())
        if not self._is_gauged:
            return vectors
        overlaps = vectors @ np.exp(1j * (self._places % _SCRAMBLED + 1.0) ** 2)
        return np.asarray(vectors * np.exp(-1j * np.angle(overlaps))[:, None])

    def _widen(self, places: Array) -> None:
        old = (2 * places.searchsorted(self._places)[:, None] + np.arange(2)).ravel()

        def widened(vectors: Array) -> Array:
            wide = np.zeros((len(vectors), 2 * len(places)))
            wide[:, old] = vectors
            return wide

        self._spanning, self._basis, self._range = map(
            widened, (self._spanning, self._basis, self._range)
        )
        self._places, self._pivots = places, old[self._pivots]

    def _add(self, times: list[float]) -> bool:
        """Sample at new times, and tell whether the basis has changed."""
        if len(self._rows) > _HOPELESS:
            raise ModelError(
                f"`{self.name}` must be smooth between a limited number of switches, got a "
                f"function that {_HOPELESS:,} samples do not follow. Move to a rotating frame, or "
                "give any eigenvectors in it a smooth phase."
            )
        vectors = self._vectors(times)
        ends = np.vstack([vectors, self._range]) if self._rows else vectors
        self._range = np.array([ends.min(axis=0), ends.max(axis=0)])
        floor = _ROUNDING * np.ptp(self._range, axis=0).max(initial=0.0)
        tolerances = np.maximum(_ROUNDING * abs(self._range).max(axis=0), floor)
        left = abs(vectors - vectors[:, self._pivots] @ self._basis)
        outside = (left > 4 * tolerances).any(axis=1)
        if outside.any():
            what = f"writing `{self.name}` as a sum of constant operators"
            size = 16.0 * 4 * (len(self._spanning) + len(times)) * len(self._places)
            memory.require(size, what, "Give it in list format, as operators with coefficients.")
            # A faint sample has few digits, so the basis is chosen afresh, from the strongest.
            candidates, old = np.vstack([self._spanning, vectors[outside]]), self._basis
            chosen, self._basis, self._pivots = _pivoted(candidates, tolerances)
            self._spanning, self._known = candidates[chosen], self._known @ old[:, self._pivots]
            left = abs(vectors - vectors[:, self._pivots] @ self._basis)
        self.missed = max(self.missed, min(float(left.max(initial=0.0)), 4 * floor))
        self._rows.update(
            zip(times, range(len(self._known), len(self._known) + len(times)), strict=True)
        )
        self._known = np.vstack([self._known, vectors[:, self._pivots]])
        return bool(outside.any())

    def __call__(self, times: Array) -> Array:
        new, was_used, grown = (
            [t for t in np.unique(times).tolist() if t not in self._rows],
            bool(self._rows),
            False,
        )
        # Each chunk is spread over all the times, so that the first already sees most of the basis.
        entries = (
            max(len(self._places), len(self.at(new[len(new) // 2]).values), self._size)
            if new
            else 0
        )
        chunks = -(-len(new) * entries // _CHUNK)
        for first in range(min(chunks, len(new))):
            grown |= self._add(new[first::chunks])
        if grown and was_used:
            raise Grown
        found = self._known[[self._rows[t] for t in times.tolist()]]
        return found if found.size else np.zeros((len(times), 1))

    def matrices(self) -> list[sp.csr_array]:
        """Return the matrix that each channel multiplies."""
        index, shape = np.divmod(self._places, self._size), (self._size,) * 2
        vectors = self._basis if len(self._basis) else np.zeros((1, 2 * len(self._places)))
        found = [sp.csr_array((vector.view(complex), index), shape=shape) for vector in vectors]
        for matrix in found:
            matrix.eliminate_zeros()
        return found
