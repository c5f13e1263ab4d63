"""Steps by the integrator of the `Control`, which need only `apply` of each operator."""

from collections.abc import Sequence

import numpy as np

from qutip_fcs._linalg.operators.operator import Matrix, Operator
from qutip_fcs._support.arrays import Array

from .course import Course
from .dynamics import Modulated, Term
from .equation import source
from .run import Advanced, Run
from .tilt import Series

# An absolute tolerance that the rounding of a state of trace 1 always allows.
_ROUNDING_LEVEL = 1e-16
# Below that level, a piece is held up by rounding once it has taken this many evaluations, plus the
# second number for each decay time of its fastest mode.
_SPARE_CALLS, _CALLS_PER_DECAY = 20_000, 300
# The progress is reported after so many evaluations.
_CALLS_PER_REPORT = 200


class _HeldUp(Exception):
    """The steps are far shorter than the tolerance explains."""


def _applied(operator: Operator, signals: Array, vectors: Array) -> Array:
    if isinstance(operator, Matrix):
        return np.asarray(operator.apply(vectors.T).T)
    if np.iscomplexobj(vectors):
        real, imaginary = np.split(
            _applied(operator, signals, np.vstack([vectors.real, vectors.imag])), 2
        )
        return np.asarray(real + 1j * imaginary)
    if isinstance(operator, Modulated):
        return operator.apply_at(signals, vectors)
    return np.array([operator.apply(np.ascontiguousarray(vector)) for vector in vectors])


class _Piece:
    """The equation on one piece, for a flat, complex vector."""

    def __init__(self, run: Run, course: Course, states: Array) -> None:
        self._run, self._piece, self._like = run, course.first, states
        self._edge, end = run.schedule.edges[self._piece : self._piece + 2]
        self._width, self._calls, self.most_calls = end - self._edge, 0, np.inf
        self._errors: Array | float = 1.0
        if run.noise:
            self._errors = 1 + run.entry_noise * run.rng.standard_normal(states.shape[2])

    def images(self, terms: Sequence[Term], signals: Array, vectors: Array) -> Array:
        total = np.zeros_like(vectors)
        for term in terms:
            if coefficient := signals[[*term.signals]].prod():
                total += coefficient * _applied(term.operator, signals, vectors * self._errors)
        return total

    def states(self, y: Array) -> Array:
        states = y[: self._like.size].reshape(self._like.shape)
        return states if np.iscomplexobj(self._like) else states.real

    def values(self, y: Array) -> Array:
        if isinstance(self._run.tilt, Series):
            return y[self._like.size :].real
        return np.asarray(self.states(y)[:, 0, : self._run.tilt.dynamics.populations].sum(axis=1))

    def __call__(self, offset: float, y: Array) -> Array:
        run, tilt, states = self._run, self._run.tilt, self.states(y)
        self._calls += 1
        if self._calls > self.most_calls:
            raise _HeldUp
        if not self._calls % _CALLS_PER_REPORT:
            run.report(self._edge + offset)
        signals = run.schedule.within(self._piece, np.array(offset / self._width))
        vectors, factors = states.reshape(-1, states.shape[2]), tilt.factors(signals)
        change = self.images(tilt.dynamics.terms, signals, vectors)
        found = [self.images(d.terms, signals, vectors) for d in tilt.dynamics.detectors]
        images = np.reshape(found, (len(found), *vectors.shape))
        if not isinstance(tilt, Series):
            if found:
                change += np.einsum("df,dfi->fi", factors, images)
            return change.ravel().astype(complex)
        rates = np.zeros(tilt.order)
        for n in range(1, tilt.order + 1):
            gain, rates[n - 1] = source(tilt, factors, vectors[:n], images[:, :n], rates[: n - 1])
            change[n : n + 1] += gain
        return np.concatenate([change.ravel(), rates], dtype=complex)

    def decays(self, duration: float) -> float:
        """Return about how often the fastest mode decays or turns in that time."""
        dynamics = self._run.tilt.dynamics
        probe = np.cos(np.arange(dynamics.size) ** 2.0)[None]
        image = self.images(dynamics.terms, dynamics.schedule.bounds[self._piece], probe)
        return float(abs(image).max() * duration)


def advance(run: Run, course: Course, states: Array) -> Advanced:
    """Cross one piece."""
    integrator, equation = run.control.integrator, _Piece(run, course, states)
    assert integrator is not None
    order = run.tilt.order if isinstance(run.tilt, Series) else 0
    start = np.concatenate([states.ravel(), np.zeros(order)], dtype=complex)
    times, places = np.unique(np.append(course.entries, course.stop_offsets), return_inverse=True)

    def crossed(atol: float) -> Advanced:
        y, values = start, [equation.values(start)]
        for y in integrator(equation, start.copy(), times, run.accuracy.rtol, atol):
            values.append(equation.values(y).copy())
        return Advanced(np.array(values)[places[1:]], equation.states(y).copy())

    if run.atol < _ROUNDING_LEVEL:
        equation.most_calls = _SPARE_CALLS + _CALLS_PER_DECAY * equation.decays(
            times[-1] - times[0]
        )
    try:
        return crossed(run.atol)
    except _HeldUp:
        equation.most_calls = np.inf
        return crossed(_ROUNDING_LEVEL)
