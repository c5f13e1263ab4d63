"""The curve u·exp(L t) x by scaling and squaring, with the effect of rounding measured.

The readout is evolved, not the state, which gives the sensitivity to each entry of the state. So
errors are relative to each entry, and a rate of e^-80 beside one of 1 keeps its digits. Rounding is
measured by running again with randomly perturbed matrices (stochastic arithmetic).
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

# Each rerun perturbs every entry by up to this many roundings, which is far more than the true
# error. There are two reruns, as one can have a small effect by chance.
_PERTURBATION, _SAMPLES = 32, 2
# Entries that agree but for so many last bits share one of this (prime) number of random values.
_BUCKETS, _NOISY_BITS = 251, 28
# Below this relative size, an error is proportional to the precision.
_LINEAR = 1e-3
# The rounding of the final inner product and of its factors, in units of the precision.
_LAST_SUM = 4
# Fixed, so that results are reproducible.
_SEED = 1978


class _SquareMonitor:
    """Restores the trace of each square, and stops the squaring once everything has decayed."""

    def __init__(self, evolution: Evolution, count: int, rng: np.random.Generator | None) -> None:
        self._evolution, self._rng = evolution, rng
        self._head = evolution.generator.populations + 1
        self._decaying = _with_sink(parts.of_vector(evolution.decaying, count))
        self._ones = parts.exactly(np.ones((1, self._head)), count)
        self._columns = np.arange(self._decaying.shape[1])
        self._traces = parts.exactly(1.0 * (self._columns < self._head), count)
        self._readout = _with_sink(parts.of_vector(evolution.readout, 1))[0]
        self._decaying_norm = trace_norm(evolution.generator, narrow(evolution.decaying))
        #: A bound on what the decaying part still contributes to the curve.
        self.remainder = math.inf
        self._error_norm = trace_norm(evolution.generator, evolution.error_sample)
        #: The same for the error of the start, which decays too.
        self.inherited_error = evolution.output_bound(evolution.error_sample)

    def __call__(self, square: Parts) -> Parts | None:
        evolution = self._evolution
        square = self._trace_corrected(
            square if self._rng is None else _perturbed(square, self._rng)
        )
        row, before = self._readout @ square[0], self.remainder
        self.remainder = min(
            evolution.output_bound(parts.times_vector(square, self._decaying)[0, 1:]),
            self._readout_bound(row) * self._decaying_norm,
        )
        self.inherited_error = min(
            self.inherited_error, self._readout_bound(row) * self._error_norm
        )
        # A tail that still falls is followed, although it is below the tolerance.
        falling = 0 < self.remainder < before / 2
        terms = len(row) * (evolution.floor + largest(row) * self._decaying_norm)
        noise = (
            _PERTURBATION * parts.precision(square) * terms
            + evolution.readout_norm * evolution.error_bound
        )
        negligible = self.remainder <= evolution.goal + noise
        return None if (negligible and not falling) or not math.isfinite(self.remainder) else square

    def _readout_bound(self, row: Array) -> float:
        """Bound the evolved readout. A multiple of the trace gives zero on a traceless part."""
        populations = row[1 : self._head]
        spread = largest(populations) if self._evolution.absorbing else np.ptp(populations)
        return float(spread + abs(row[self._head :]).sum())

    def _trace_corrected(self, square: Parts) -> Parts:
        """Add each column's trace defect to its largest population, or squaring would double it."""
        populations = square[:, : self._head]
        defects = parts.add(self._traces, parts.product(self._ones, populations)[:, 0], -1.0)
        places = slice(None), abs(populations[0]).argmax(axis=0), self._columns
        square[places] = parts.add(square[places], defects)
        return square


def _with_sink(x: Parts) -> Parts:
    """Prepend an empty sink state, which collects the trace that an absorbing evolution loses."""
    return np.hstack([np.zeros((len(x), 1)), x])


def _perturbed(x: Parts, rng: np.random.Generator, sizes: Array | None = None) -> Parts:
    # Equal entries round alike, so that along a uniform chain their errors add up.
    noise = rng.random(_BUCKETS)[(x[0].view(np.int64) >> _NOISY_BITS) % _BUCKETS]
    noise += rng.random(x.shape[1:]) - 1
    x = x.copy()
    x[-1] += _PERTURBATION * parts.precision(x) * noise * (x[0] if sizes is None else sizes)
    return x


class DenseEvolution:
    """Evolves with the dense generator, in double or in double-double precision."""

    def __init__(self, evolution: Evolution) -> None:
        self._evolution = evolution
        #: Without a wide start nothing needs numba, but the matrix is rounded where terms cancel.
        self._double_only = not isinstance(evolution.start, Wide)
        #: The value at each time in double precision, and its measured rounding error.
        self._measured: dict[float, tuple[float, float]] = {}

    @cached_property
    def _matrix(self) -> Parts:
        evolution, generator = self._evolution, self._evolution.generator
        matrix = np.zeros((1 if self._double_only else 2, generator.size + 1, generator.size + 1))
        if self._double_only:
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
            terms = np.append(0.0, evolution.generator.magnitudes) if self._double_only else None
            matrix = _perturbed(matrix, rng, terms)
        # The Taylor series must be accurate relative to the curve, which can be far below the
        # state.
        depth = evolution.floor / max(
            evolution.output_bound(narrow(evolution.start)), evolution.floor
        )
        monitor = _SquareMonitor(evolution, count, rng)
        readout = _with_sink(parts.of_vector(evolution.readout, count))
        rows, reached = propagated(readout, matrix, times, depth * EPS**count, monitor)
        return rows[:, :, 1:], reached, monitor.remainder + monitor.inherited_error

    def _curve(self, times: Array, count: int, samples: int) -> tuple[Curve, Array]:
        """Return the curve with all other errors, and the rounding error of the squarings."""
        evolution, rng = self._evolution, np.random.default_rng(_SEED)
        start = parts.of_vector(evolution.start, count)
        rows, reached, remainder = self._run(times, count, None)
        values = np.where(reached, parts.times_vector(rows, start)[0], evolution.limit)
        influence = abs(rows[0])
        errors = influence @ (abs(evolution.error_sample) + _LAST_SUM * EPS**count * abs(start[0]))
        errors = np.where(reached, errors, 0.0) + evolution.readout_norm * evolution.error_bound
        rounding = np.zeros(len(times))
        for _ in range(samples):
            other, also_reached, also_remainder = self._run(times, count, rng)
            shifts = abs(parts.add(other, rows, -1.0)[0]) @ abs(start[0])
            # Where one run has stopped early, compare with the limit and that run's bound.
            distance = abs(values - evolution.limit) + also_remainder
            shifts = np.where(also_reached, shifts, distance)
            difference = abs(parts.times_vector(other, start)[0] - values)
            rounding = np.maximum(rounding, np.where(also_reached & ~reached, difference, shifts))
        truncation = _LAST_SUM * EPS**count * evolution.floor
        errors += np.where(reached, 0.0, remainder) + truncation + EPS * abs(values)
        return Curve(values, errors), rounding

    def in_double(self, times: Array) -> Curve:
        with np.errstate(all="ignore"):
            (values, errors), rounding = self._curve(times, 1, _SAMPLES)
        self._measured = dict(zip(times, zip(values, rounding, strict=True), strict=True))
        return Curve(values, errors + rounding)

    def in_double_double(self, times: Array) -> Curve:
        """Call after `in_double`. If its rounding error was small, that is scaled down for this."""
        rough, rounding = np.array([self._measured[time] for time in times]).T
        with np.errstate(all="ignore"):
            linear = (rounding <= _LINEAR * np.maximum(abs(rough), self._evolution.floor)).all()
            (values, errors), own = self._curve(times, 2, 0 if linear else _SAMPLES)
            if linear:
                own = _PERTURBATION * EPS * (rounding + abs(values - rough))
        return Curve(values, errors + own)
