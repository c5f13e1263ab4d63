"""Readings of exp(L t) x by dense squarings, with the effect of rounding measured.

The readout is evolved, not the state, which gives the influence of each entry of the state. So the
errors are relative to each entry, and a rate of e^-80 beside one of 1 loses nothing.
"""

import math
from functools import cached_property

import numpy as np

from qutip_fcs._linalg.operators.operator import largest
from qutip_fcs._linalg.precision import parts
from qutip_fcs._linalg.precision.parts import Parts
from qutip_fcs._linalg.precision.wide import Wide, narrow, widen
from qutip_fcs._support.arrays import EPS, Array

from .evolution import Curve, Evolution, trace_norm
from .squaring import propagated

# Reruns shake every entry by up to this many roundings. One sample can be small by luck, so
# there are two, and each is far larger than the true error.
_SHAKE, _SAMPLES = 32, 2
# Entries that agree but for their last bits share one of so many random numbers.
_KINDS, _NOISY_BITS = 251, 28
# Below this relative size, an error is proportional to the precision.
_LINEAR = 1e-3
# The last sum of products, and the rounding of its factors, in units of the precision.
_LAST_SUM = 4


class _Squares:
    """Keeps the trace of each square exact, and ends the chain once nothing is left to decay."""

    def __init__(self, evolution: Evolution, count: int, rng: np.random.Generator | None) -> None:
        self._evolution, self._rng = evolution, rng
        self._head = evolution.generator.populations + 1
        self._decaying = _with_sink(parts.of_vector(evolution.decaying, count))
        self._ones = parts.exactly(np.ones((1, self._head)), count)
        self._columns = np.arange(self._decaying.shape[1])
        self._traces = parts.exactly(1.0 * (self._columns < self._head), count)
        self._readout = _with_sink(parts.of_vector(evolution.readout, 1))[0]
        self._length = trace_norm(evolution.generator, narrow(evolution.decaying))
        #: A bound on what the decaying part still reads.
        self.left = math.inf
        self._doubt = trace_norm(evolution.generator, evolution.doubt)
        #: The same for the error of the start, which decays too.
        self.inherited = evolution.most(evolution.doubt)

    def __call__(self, square: Parts) -> Parts | None:
        evolution = self._evolution
        square = self._mended(square if self._rng is None else _shaken(square, self._rng))
        row, before = self._readout @ square[0], self.left
        self.left = min(
            evolution.most(parts.times_vector(square, self._decaying)[0, 1:]),
            self._contrast(row) * self._length,
        )
        self.inherited = min(self.inherited, self._contrast(row) * self._doubt)
        # A tail that still falls is followed, although it is below the tolerance.
        falling = 0 < self.left < before / 2
        terms = len(row) * (evolution.floor + largest(row) * self._length)
        noise = _SHAKE * parts.precision(square) * terms + evolution.gain * evolution.blur
        harmless = self.left <= evolution.goal + noise
        return None if (harmless and not falling) or not math.isfinite(self.left) else square

    def _contrast(self, row: Array) -> float:
        """Bound the evolved readout. A multiple of the trace reads nothing of a decaying part."""
        populations = row[1 : self._head]
        spread = largest(populations) if self._evolution.absorbing else np.ptp(populations)
        return float(spread + abs(row[self._head :]).sum())

    def _mended(self, square: Parts) -> Parts:
        """Give each column's leak to its largest population: every squaring would double it."""
        populations = square[:, : self._head]
        leaks = parts.add(self._traces, parts.product(self._ones, populations)[:, 0], -1.0)
        places = slice(None), abs(populations[0]).argmax(axis=0), self._columns
        square[places] = parts.add(square[places], leaks)
        return square


def _with_sink(x: Parts) -> Parts:
    """Put an empty state in front. It gathers what an absorbing evolution loses."""
    return np.hstack([np.zeros((len(x), 1)), x])


def _shaken(x: Parts, rng: np.random.Generator, sizes: Array | None = None) -> Parts:
    # Equal entries round alike, so that along a uniform chain their errors add up.
    noise = rng.random(_KINDS)[(x[0].view(np.int64) >> _NOISY_BITS) % _KINDS]
    noise += rng.random(x.shape[1:]) - 1
    x = x.copy()
    x[-1] += _SHAKE * parts.precision(x) * noise * (x[0] if sizes is None else sizes)
    return x


class DenseEvolution:
    def __init__(self, evolution: Evolution) -> None:
        self._evolution = evolution
        #: Without a wide start nothing needs numba, but the matrix is rounded where terms cancel.
        self._rough = not isinstance(evolution.start, Wide)
        #: What rounding did to each time in double precision.
        self._measured: dict[float, tuple[float, float]] = {}

    @cached_property
    def _matrix(self) -> Parts:
        evolution, generator = self._evolution, self._evolution.generator
        matrix = np.zeros((1 if self._rough else 2, generator.size + 1, generator.size + 1))
        if self._rough:
            matrix[0, 1:, 1:] = generator.dense()
        else:
            for k in range(generator.size):
                unit = widen(np.eye(1, generator.size, k)[0])
                matrix[:, 1:, k + 1] = parts.of_vector(generator.apply_wide(unit), 2)
        if evolution.absorbing:
            matrix[:, 0, 1:] = parts.of_vector(evolution.readout, len(matrix))
        return matrix

    def _run(
        self, times: Array, count: int, rng: np.random.Generator | None
    ) -> tuple[Parts, Array, float]:
        """Return the evolved readouts, the times reached, and a bound for the others."""
        evolution, matrix = self._evolution, self._matrix[:count]
        if rng is not None:
            terms = np.append(0.0, evolution.generator.magnitudes) if self._rough else None
            matrix = _shaken(matrix, rng, terms)
        # The series must be short of the curve's size, which can be far below that of the state.
        depth = evolution.floor / max(evolution.most(narrow(evolution.start)), evolution.floor)
        squares = _Squares(evolution, count, rng)
        readout = _with_sink(parts.of_vector(evolution.readout, count))
        rows, reached = propagated(readout, matrix, times, depth * EPS**count, squares)
        return rows[:, :, 1:], reached, squares.left + squares.inherited

    def _curve(self, times: Array, count: int, samples: int) -> tuple[Curve, Array]:
        """Return the curve with all errors but that of the chain's rounding, and that one."""
        evolution, rng = self._evolution, np.random.default_rng(1978)
        start = parts.of_vector(evolution.start, count)
        rows, reached, left = self._run(times, count, None)
        values = np.where(reached, parts.times_vector(rows, start)[0], evolution.limit)
        influence = abs(rows[0])
        errors = influence @ (abs(evolution.doubt) + _LAST_SUM * EPS**count * abs(start[0]))
        errors = np.where(reached, errors, 0.0) + evolution.gain * evolution.blur
        rounding = np.zeros(len(times))
        for _ in range(samples):
            other, also_reached, also_left = self._run(times, count, rng)
            shifts = abs(parts.add(other, rows, -1.0)[0]) @ abs(start[0])
            # Where one chain has ended, there is only its bound and the limit to compare.
            apart = abs(values - evolution.limit) + also_left
            shifts = np.where(also_reached, shifts, apart)
            shown = abs(parts.times_vector(other, start)[0] - values)
            rounding = np.maximum(rounding, np.where(also_reached & ~reached, shown, shifts))
        cut_series = _LAST_SUM * EPS**count * evolution.floor
        errors += np.where(reached, 0.0, left) + cut_series + EPS * abs(values)
        return Curve(values, errors), rounding

    def in_double(self, times: Array) -> Curve:
        with np.errstate(all="ignore"):
            (values, errors), rounding = self._curve(times, 1, _SAMPLES)
        self._measured = dict(zip(times, zip(values, rounding, strict=True), strict=True))
        return Curve(values, errors + rounding)

    def in_double_double(self, times: Array) -> Curve:
        """Follows `in_double`, whose error stands for this one's if it was small."""
        rough, rounding = np.array([self._measured[time] for time in times]).T
        with np.errstate(all="ignore"):
            linear = (rounding <= _LINEAR * np.maximum(abs(rough), self._evolution.floor)).all()
            (values, errors), own = self._curve(times, 2, 0 if linear else _SAMPLES)
            if linear:
                own = _SHAKE * EPS * (rounding + abs(values - rough))
        return Curve(values, errors + own)
