"""The change over a period, integrated in the frame in which each coherence turns freely.

It suits a period in which little else happens, like that of an optical carrier. The state itself is
never subtracted, so the change keeps all its digits.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.operators.operator import complex_basis
from qutip_fcs._linalg.propagation.dynamics import Control, Dynamics
from qutip_fcs._linalg.propagation.entries import Entries
from qutip_fcs._linalg.propagation.equation import source
from qutip_fcs._linalg.propagation.propagate import Accuracy, Path
from qutip_fcs._linalg.propagation.radau import radau
from qutip_fcs._linalg.propagation.run import Run
from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._support.arrays import EPS, Array

from .mesh import Mesh

# An interval has so many nodes. It is exact to rounding if it spans this phase of the fastest beat,
# or this much of the degree of the signals.
_NODES, _PHASE, _DEGREE = 12, 2.0, 8.0
# The frame is used if what is left in it changes a state by less than this in a period, and if that
# takes fewer intervals than the second number.
_WEAK, _MOST_INTERVALS = 0.01, 500
# An iteration that gains no more has reached rounding, if it changes less than this share.
_SETTLED, _MOST_ITERATIONS = 1e-6, 60


def _matrices(entries: Entries, group: int) -> dict[int, sp.csr_array]:
    """Return the matrices of a group of entries, by the number of their product."""
    own, found = entries.group(group), {}
    for number in np.unique(entries.products[own]).tolist():
        kept = own.start + np.flatnonzero(entries.products[own] == number)
        index = entries.rows[kept], entries.columns[kept]
        found[number] = sp.csr_array((entries.values[kept], index), (entries.size,) * 2)
    return found


class _Turned:
    """The equation of one run at the nodes of a mesh, in the frame that starts with the period."""

    def __init__(self, run: Run, entries: Entries, frequencies: Array, counts: Array) -> None:
        mesh, nodes, entries = (
            Mesh.even(run.schedule, counts),
            radau(_NODES).nodes,
            run.perturbed(entries),
        )
        # The rounding of the period moves all the frequencies alike.
        changes = run.rng.standard_normal(len(frequencies)) + run.rng.choice([-1, 1])
        self._frequencies = frequencies * (1 + run.entry_noise * changes)
        self.signals, self._durations = mesh.signals(nodes), mesh.durations
        self._coefficients, self._elapsed = (
            entries.coefficients(self.signals),
            mesh.times(nodes) - run.span[0],
        )
        self._head = entries.size - 2 * len(frequencies)
        self._last_turn = np.expm1(-1j * self._frequencies * (run.span[1] - run.span[0]))
        self._groups = [_matrices(entries, group) for group in range(entries.groups)]

    def _times(self, factors: Array, x: Array) -> Array:
        """Multiply the coherences by complex factors, in a copy."""
        x = np.array(x, order="C")
        x[..., self._head :] = (x[..., self._head :].view(complex) * factors).view(float)
        return x

    def images(self, interval: int, x: Array) -> Array:
        """Return the images of x [node, lane, unknown], by node, group, lane and unknown."""
        found = np.zeros((len(x), len(self._groups), *x.shape[1:]))
        columns = np.ascontiguousarray(x.reshape(-1, x.shape[2]).T)
        for group, matrices in enumerate(self._groups):
            for number, matrix in matrices.items():
                factors = self._coefficients[interval, :, number, None, None]
                found[:, group] += factors * (matrix @ columns).T.reshape(x.shape)
        return found

    def change(
        self, states: Array, slopes: Callable[[int, Array], tuple[Array, Array]], rtol: float
    ) -> Path:
        """Iterate the integral equation on each interval, by Picard's method."""
        total, values, rule = np.zeros_like(states), np.zeros(len(states)), radau(_NODES)
        for interval, duration in enumerate(self._durations):
            phases = np.exp(-1j * np.outer(self._elapsed[interval], self._frequencies))[:, None]
            steps, before = np.zeros((_NODES, *states.shape)), np.inf
            for _ in range(_MOST_ITERATIONS):
                lanes, rates = slopes(interval, self._times(phases, states + (total + steps)))
                new = duration * np.tensordot(rule.integral, self._times(phases.conj(), lanes), 1)
                sizes = abs(new).max(axis=(0, 2))
                gap = (abs(new - steps).max(axis=(0, 2)) / np.where(sizes > 0, sizes, 1.0)).sum()
                steps = new
                if gap <= rtol or before <= gap < _SETTLED:
                    break
                before = gap
            total, values = total + steps[-1], values + duration * rule.weights @ rates
        turned = self._times(self._last_turn, states + total)
        turned[:, : self._head] = 0
        return Path(values, total + turned)


class InFrame:
    """It provides `Changes`. Its `scale` is inf if the model does not suit it."""

    scale, tightest = np.inf, 4 * EPS

    def __init__(self, dynamics: Dynamics, control: Control) -> None:
        self.dynamics, self._control, self._last = dynamics, control, dict[Accuracy, _Turned]()
        if dynamics.matrix_free:
            return
        entries, schedule = Entries.of(dynamics), dynamics.schedule
        head = dynamics.size if dynamics.coherences is None else dynamics.populations
        rows, columns = entries.rows - head, entries.columns - head
        # These entries take the imaginary part of a coherence to its real part, and back.
        turning = (rows >= 0) & ((rows ^ 1) == columns) & (entries.products == 0)
        turning[entries.starts[1] :] = False
        sums = np.bincount(rows[turning], entries.values[turning], dynamics.size - head)
        self._frequencies = (sums[::2] - sums[1::2]) / 2
        # What does not turn is left in the first such entry of each row.
        values, (places,) = entries.values * ~turning, turning.nonzero()
        own, firsts = np.unique(rows[places], return_index=True)
        values[places[firsts]] = (sums[own] + sums[own ^ 1]) / 2
        self._entries, durations = replace(entries, values=values), np.diff(schedule.edges)
        scale = self._entries.coefficients(schedule.bounds) @ self._entries.norms[0] @ durations
        if not 0 < scale < _WEAK:
            return
        degrees = (schedule.degrees + 1) * entries.factors.shape[1]
        self._counts = np.ceil(self._beat(head) * durations / _PHASE + degrees / _DEGREE).clip(1)
        if self._counts.sum() < _MOST_INTERVALS:
            self.scale = float(scale)

    def _beat(self, head: int) -> float:
        """Return the fastest frequency at which an entry oscillates in the frame."""
        (there, back), fastest = complex_basis(self._entries.size, head), 0.0
        speeds = np.append(np.zeros(head), np.outer(self._frequencies, [1, -1]))
        for group in range(self._entries.groups):
            for matrix in _matrices(self._entries, group).values():
                found = sp.coo_array(there @ matrix @ back)
                kept = abs(found.data) > 4 * EPS * abs(found.data).max(initial=0.0)
                fastest = abs(speeds[found.row[kept]] - speeds[found.col[kept]]).max(
                    initial=fastest
                )
        return float(fastest)

    def _turned(self, accuracy: Accuracy) -> _Turned:
        key = Accuracy(0.0, 0.0, accuracy.seed, accuracy.exaggeration)
        if key not in self._last:
            run = Run(Series(self.dynamics, 1), key, self._control, self.dynamics.schedule.span)
            # A run with random changes has another mesh too, so it also shows the error of that.
            counts = self._counts.astype(int) + (accuracy.seed is not None)
            self._last = {key: _Turned(run, self._entries, self._frequencies, counts)}
        return self._last[key]

    def of_vector(self, x: Array, accuracy: Accuracy) -> Array:
        turned, no_rates = self._turned(accuracy), np.zeros((_NODES, 1))
        found = turned.change(
            x[None], lambda k, y: (turned.images(k, y)[:, 0], no_rates), accuracy.rtol
        )
        return np.asarray(found.states[0])

    def of_states(self, series: Series, states: Array, accuracy: Accuracy) -> Path:
        turned = self._turned(accuracy)

        def slopes(interval: int, lanes: Array) -> tuple[Array, Array]:
            images, factors = (
                turned.images(interval, lanes),
                series.factors(turned.signals[interval]),
            )
            found, rates = images[:, 0], np.zeros((_NODES, series.order))
            for n in range(1, series.order + 1):
                lower = lanes[:, :n], images[:, 1:, :n], rates[:, : n - 1]
                gain, rates[:, n - 1] = source(series, factors, *lower)
                found[:, n : n + 1] += gain[:, None]
            return found, rates

        return turned.change(states, slopes, accuracy.rtol)
