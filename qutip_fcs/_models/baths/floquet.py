"""The Floquet modes of a periodic Hamiltonian, and the harmonics of operators between them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.precision.eigenvectors import chained, means
from qutip_fcs._linalg.precision.sliced import exactly
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._linalg.propagation.unitary import Propagators, propagators
from qutip_fcs._models.sector.blocks import merge
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

from .basis import Basis, Elements

# Quasi-energies within this many times their error are degenerate.
_DEGENERATE = 32
# The harmonics to each side start from this number, and double until they miss nothing.
_FIRST_HARMONICS = 16
# A drive with a kink has a tail that never ends. It is cut off once it is below this share of the
# operator, and the harmonics, or their product with the dimension, exceed the next two numbers.
_SMALL_TAIL, _MANY_HARMONICS, _MUCH_WORK = 0.1, 1024, 4096
_MOST_HARMONICS = 8192
# The phase of a harmonic has this error for each of its turns.
_PHASE_ROUNDING = 8 * EPS
# This many harmonics are transformed in one product.
_STRIDE = 32


class Periodic(NamedTuple):
    """An operator over one period: the sum of each matrix times its signal."""

    matrices: Array
    schedule: Schedule

    def at(self, times: Array) -> Array:
        return np.tensordot(self.schedule(times), self.matrices, 1)

    def steps(self) -> Array:
        """Return times between which a quadrature rule resolves it."""
        edges, counts = self.schedule.edges, self.schedule.degrees // 4 + 1
        parts = map(np.linspace, edges[:-1], edges[1:], counts + 1)
        return np.concatenate(list(parts))


def _centred(hamiltonian: Periodic, blocks: Array) -> tuple[Periodic, Array]:
    """Take the constant mean energy out of each block, where it would only shorten the steps."""
    matrices, schedule = hamiltonian
    is_constant = (schedule.series == np.eye(1, schedule.series.shape[2])).all(axis=(0, 2))
    offsets, centred = np.zeros(len(blocks)), matrices.copy()
    for k in np.flatnonzero(is_constant)[:1]:
        offsets = means(matrices[k].diagonal().real, blocks)
        centred[k] -= np.diag(offsets)
    return Periodic(centred, schedule), offsets


def _floquet_states(propagator: Array, blocks: Array) -> tuple[Array, Array]:
    """Return the phases and the eigenvectors, which keep the conserved charges exactly."""
    phases, vectors = np.zeros(len(blocks)), np.zeros_like(propagator)
    for label in np.unique(blocks):
        index = np.ix_(blocks == label, blocks == label)
        triangle, vectors[index] = la.schur(propagator[index], "complex")
        phases[blocks == label] = -np.angle(triangle.diagonal())
    return phases, vectors


def _one_zone(phases: Array) -> Array:
    """Cut the circle at its widest gap, so that close quasi-energies stay close."""
    ordered = np.sort(phases)
    last = ordered[np.diff(ordered, append=ordered[0] + 2 * np.pi).argmax()]
    return np.where(phases > last, phases - 2 * np.pi, phases)


class FloquetBasis(Basis):
    """Its energies are the quasi-energies, and the levels' own states are periodic."""

    def __init__(self, hamiltonian: Periodic, modes: tuple[Array, Array] | None = None) -> None:
        """`modes` are the phases and states of an earlier instance, whose choices must be kept."""
        size = hamiltonian.matrices.shape[1]
        blocks = merge(np.arange(size), *np.nonzero(hamiltonian.matrices.any(axis=0)))
        self.hamiltonian, (self._centred, offsets) = hamiltonian, _centred(hamiltonian, blocks)
        self.period = hamiltonian.schedule.span[1]
        self.drive = 2 * np.pi / self.period
        self._sampled = self._propagators(_FIRST_HARMONICS)
        self._modes = modes or _floquet_states(self._sampled.final, blocks)
        #: The quasi-energies without the offsets, and by how many zones the final ones lie lower.
        self._phase_rates, self._vectors = self._modes[0] / self.period, self._modes[1]
        unfolded = self._phase_rates + offsets
        energies = _one_zone(unfolded * self.period % (2 * np.pi)) / self.period
        self._zones = np.rint((unfolded - energies) / self.drive).astype(np.int64)
        self._blur = self._sampled.error / self.period
        errors = self._blur + 4 * EPS * (abs(offsets) + self.drive)
        self.tolerance = _DEGENERATE * float(errors.max())
        self.energies = exactly(means(energies, chained(energies, self.tolerance, np.zeros(size))))
        self.shifts = errors + abs(energies - self.energies[0])

    def stored(self) -> dict[str, Any]:
        matrices, schedule = self.hamiltonian
        parts = schedule.edges, schedule.series, schedule.errors
        return {"matrices": matrices, "schedule": parts, "modes": self._modes}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "FloquetBasis":
        return cls(Periodic(stored["matrices"], Schedule(*stored["schedule"])), stored["modes"])

    def _propagators(self, harmonics: int, edges: Any = ()) -> Propagators:
        schedule = self._centred.schedule
        schedule = schedule.split_at(np.union1d(schedule.edges, edges))
        return propagators(self._centred.matrices, schedule, harmonics * self.drive)

    def _vectors_at(self, time: float) -> Array:
        if not (time := time % self.period):
            return self._vectors
        schedule = self._centred.schedule
        whole = schedule.split_at(np.union1d(schedule.edges, [time]))
        count = int(whole.edges.searchsorted(time))
        part = Schedule(whole.edges[: count + 1], whole.series[:count], whole.errors[:count])
        propagator = propagators(self._centred.matrices, part, 0.0).final
        rates = self._phase_rates - self._zones * self.drive
        return np.asarray(propagator @ self._vectors * np.exp(1j * rates * time))

    def to_levels(self, matrix: Entries, time: float = 0.0) -> Entries:
        vectors = self._vectors_at(time)
        return Entries.of(vectors.conj().T @ matrix.dense() @ vectors)

    def from_levels(self, matrix: Entries) -> Entries:
        return Entries.of(self._vectors @ matrix.dense() @ self._vectors.conj().T)

    def vectors(self) -> Entries:
        return Entries.of(self._vectors)

    def mixing(self, rates: Array) -> Array:
        energies = self.energies[0]
        gaps = abs(energies[:, None] - energies)
        gaps = np.where(gaps > 0, np.minimum(gaps, self.drive - gaps), self.drive)
        return np.asarray(self._blur / np.maximum(gaps.min(axis=0), rates))

    def _unfolded(self, sampled: Propagators) -> tuple[Array, Array]:
        """Return the modes in the zones of their mean energies, where they have few harmonics."""
        states = sampled.at_nodes @ self._vectors
        energies = (states.conj() * (self._centred.at(sampled.times) @ states)).sum(axis=1).real
        zones = np.rint((sampled.weights @ energies / self.period - self._phase_rates) / self.drive)
        phases = np.outer(sampled.times, self._phase_rates + zones * self.drive)
        return states * np.exp(1j * phases)[:, None, :], zones.astype(np.int64) + self._zones

    def _series(
        self, operator: Any, sampled: Propagators, count: int
    ) -> tuple[Array, Array, float]:
        """Return the harmonics from -`count` to below `count`, the zones, and what they miss."""
        (modes, zones), weights = self._unfolded(sampled), sampled.weights / self.period
        matrix = operator.dense() if isinstance(operator, Entries) else operator.at(sampled.times)
        values = (modes.conj().swapaxes(1, 2) @ (matrix @ modes)).reshape(len(modes), -1)
        angles = -1j * self.drive * sampled.times
        table, parts, rest = np.exp(np.outer(np.arange(_STRIDE), angles)), [], values.copy()
        for first in range(-count, count, _STRIDE):
            waves = table * np.exp(first * angles)
            parts.append((waves * weights) @ values)
            rest -= waves.conj().T @ parts[-1]
        missed = float((weights @ abs(rest) ** 2).max() ** 0.5)
        return np.concatenate(parts).reshape(-1, *modes.shape[1:]), zones, missed

    def elements(self, operator: Entries | Periodic) -> Elements:
        count, size = _FIRST_HARMONICS, len(self._vectors)
        steps = operator.steps() if isinstance(operator, Periodic) else ()
        sampled = self._propagators(count, steps) if len(steps) else self._sampled
        while True:
            series, zones, missed = self._series(operator, sampled, count)
            sizes, numbers = abs(series), np.arange(-count, count)
            is_outer = 2 * abs(numbers) > count
            whole, tail = (np.linalg.norm(x, axis=0).max() for x in (sizes, sizes[is_outer]))
            error = (sampled.error + _PHASE_ROUNDING * count) * whole
            is_costly = count >= _MANY_HARMONICS or count * size >= _MUCH_WORK
            if missed <= error or (is_costly and missed / 2 <= tail < _SMALL_TAIL * whole):
                break
            if count >= _MOST_HARMONICS:
                raise ConvergenceError(
                    f"A coupling has more than {count:,} harmonics of the drive between the "
                    "Floquet modes. For a drive that is so slow, pass jumps that follow it to "
                    "`floquet_cumulants`."
                )
            count *= 2
            sampled = self._propagators(count, steps)
        floor = sampled.error * whole
        k, rows, columns = index = (sizes > floor).nonzero()
        harmonics = numbers[k] + zones[rows] - zones[columns]
        is_tail = is_outer[k] & (missed > error)
        return Elements(rows, columns, harmonics, series[index], np.full(len(k), floor), is_tail)
