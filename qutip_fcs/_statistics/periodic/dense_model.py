"""A small model as dense matrices, and random changes of it within the errors of its input."""

from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.precision import parts
from qutip_fcs._linalg.precision.parts import Parts
from qutip_fcs._linalg.propagation.radau import Rule
from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._statistics.tolerance import SAMPLES
from qutip_fcs._support.arrays import EPS, Array

from .cyclic import interval_starts
from .mesh import Mesh
from .sampled import all_terms, coefficients

# Errors of the signals are applied this many times too large, so that rounding does not hide them.
_MAGNIFIED = 2.0**10


class Sampled(NamedTuple):
    """The model at the nodes of a mesh, with the duration of each interval as its unit of time."""

    mesh: Mesh
    rule: Rule
    signals: Array
    #: By derivative with respect to the counting field, interval, node and term.
    coefficients: Array
    #: By derivative, interval and node.
    generators: Array


class DenseModel:
    def __init__(self, series: Series) -> None:
        self.series, self._terms = series, all_terms(series)
        size = series.dynamics.size
        dense = [term.operator.dense() for term in self._terms]
        self.matrices = np.array(dense).reshape(-1, size, size)

    def sampled(self, mesh: Mesh, rule: Rule) -> Sampled:
        signals = mesh.signals(rule.nodes)
        factors = coefficients(self.series, signals) * mesh.durations[:, None, None]
        return Sampled(mesh, rule, signals, factors, _combined(factors, self.matrices))

    def wide_residual(self, at: Sampled, x: Array, source: Array | float) -> Array:
        """Return L x + b - dx/dt, where the large terms cancel in double-double precision."""
        count, stages, size, _ = x.shape
        steps = parts.add(
            parts.exactly(x, 2),
            parts.exactly(np.broadcast_to(interval_starts(x), x.shape), 2),
            -1.0,
        )
        slopes = parts.product(at.rule.derivative, steps.swapaxes(1, 2).reshape(2, stages, -1))
        total = -slopes.reshape(2, stages, count, size).swapaxes(1, 2).reshape(2, -1, size)
        rows = x.reshape(-1, size)
        for k in range(len(self.series.dynamics.terms)):
            scaled = _exact_product(rows, at.coefficients[0, ..., k].reshape(-1, 1))
            total = parts.add(total, parts.product(scaled, parts.exactly(self.matrices[k].T, 2)))
        return np.asarray((total[0].reshape(x.shape) + source) + total[1].reshape(x.shape))

    def changes(self, at: Sampled, rng: np.random.Generator, *, wide: bool) -> Array:
        """Return changes of `at.generators`, with one sample for each index of a new second axis.

        A change of a Hamiltonian is harmless where one of the entries of its commutator is not. The
        first is all that is left in `wide` precision.
        """
        schedule, pieces = at.mesh.schedule, at.mesh.pieces
        bounds = schedule.bounds[pieces, None]
        errors = schedule.errors[pieces, None] + EPS * bounds
        # A fit can be off in its level, in its amplitude, and from one time to the next.
        level, amplitude = rng.uniform(-1, 1, (2, SAMPLES, 1, 1, schedule.signals))
        shapes = level + amplitude * at.signals / np.where(bounds > 0, bounds, 1.0)
        shapes += rng.uniform(-1, 1, shapes.shape) * (schedule.degrees > 0)[pieces, None, None]
        moved = coefficients(self.series, at.signals + _MAGNIFIED * errors * shapes)
        exact = at.coefficients[:, None]
        factors = (moved * at.mesh.durations[:, None, None] - exact) / _MAGNIFIED
        # The period and the time of each switch are rounded too.
        shifts = 2 * EPS * schedule.edges * rng.uniform(-1, 1, (SAMPLES, len(schedule.edges)))
        stretches = (shifts[:, 1:] - shifts[:, :-1]) / (schedule.edges[1:] - schedule.edges[:-1])
        factors += exact * stretches[:, pieces, None, None]
        shares = rng.uniform(-1, 1, (SAMPLES, *self.matrices.shape))
        if wide:
            for k in (k for k, term in enumerate(self._terms) if term.coherent):
                # The entries that are copies of one of the Hamiltonian share its digits.
                _, which = np.unique(np.frexp(abs(self.matrices[k]))[0], return_inverse=True)
                own = shares[:, k].reshape(SAMPLES, -1)[:, which.ravel()]
                shares[:, k] = own.reshape(shares[:, k].shape)
        entries = self.series.dynamics.uncertainty * shares * self.matrices
        found = _combined(factors, self.matrices)
        for sample in range(SAMPLES):
            found[:, sample] += _combined(at.coefficients, entries[sample])
        return found


def _combined(factors: Array, matrices: Array) -> Array:
    count, size, _ = matrices.shape
    flat = factors.reshape(-1, count) @ matrices.reshape(count, size * size)
    return np.asarray(flat.reshape(*factors.shape[:-1], size, size))


# Multiplying by this splits a number into two halves of 26 bits (Dekker, 1971).
_SPLITTER = 2.0**27 + 1


def _exact_product(a: Array, b: Array) -> Parts:
    a_high, b_high = (_SPLITTER * v - (_SPLITTER * v - v) for v in (a, b))
    a_low, b_low, high = a - a_high, b - b_high, a * b
    low = ((a_high * b_high - high) + a_high * b_low + a_low * b_high) + a_low * b_low
    return np.array([high, low])
