"""Two ways to find what one period does to the states of a large model.

`ByMap` subtracts them from their images, so it loses a digit for each that the change lacks.
`InFrame` integrates the change itself, in the frame in which each coherence turns freely. It suits
a period in which little else happens, like that of an optical carrier.
"""

from typing import Protocol

import numpy as np

from qutip_fcs._linalg.propagation.dynamics import Control, Dynamics
from qutip_fcs._linalg.propagation.propagate import Accuracy, Path, cumulant_path, evolved
from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._statistics.finite_time.convergence import TIGHTEST
from qutip_fcs._support.arrays import EPS, Array

from .sampled import products

# With so many nodes, an interval is accurate up to a phase of 16 times the 16th root of a tolerance.
_NODES = 12
# The frame is of no use if its fastest beat turns by more than this angle in a period.
_MOST_BEATS = 2000.0


class Changes(Protocol):
    dynamics: Dynamics
    #: The error of a change is about the tolerance times this, down to the `tightest` tolerance.
    scale: float
    tightest: float

    def of_vector(self, x: Array, accuracy: Accuracy) -> Array:
        """Return (P - 1) x, where P evolves for a period."""

    def of_states(self, series: Series, states: Array, accuracy: Accuracy) -> Path:
        """Return the cumulants of the period, and the changes of the states of `cumulant_path`."""


class ByMap:
    scale, tightest = 1.0, TIGHTEST

    def __init__(self, dynamics: Dynamics, control: Control) -> None:
        self.dynamics, self._control = dynamics, control._replace(atol=None)
        self._span, self._atol = dynamics.schedule.span, control.atol or np.inf

    def of_vector(self, x: Array, accuracy: Accuracy) -> Array:
        (end,) = evolved(self.dynamics, x[None], *self._span, accuracy, self._control)
        return np.asarray(end - x)

    def of_states(self, series: Series, states: Array, accuracy: Accuracy) -> Path:
        accuracy = accuracy._replace(atol=min(accuracy.atol, self._atol))
        values, ends = cumulant_path(series, states, np.array(self._span), accuracy, self._control)
        return Path(values[-1], ends - states)


class InFrame:
    """It iterates the integral equation on each interval (Picard). `scale` is inf if it cannot."""

    scale, tightest = np.inf, 4 * EPS

    def __init__(self, dynamics: Dynamics, control: Control) -> None:
        self.dynamics, self._control = dynamics, control
        if dynamics.matrix_free:
            return
        size, schedule = dynamics.size, dynamics.schedule
        self._head = size if dynamics.coherences is None else dynamics.populations
        self._frequencies, self._terms = np.zeros((size - self._head) // 2), []
        for term in dynamics.terms:
            self._terms.append(term if term.signals else self._without_turning(term))
        # The detectors may change a coherence in another way than the generator does.
        every = [*self._terms, *(term for d in dynamics.detectors for term in d.terms)]
        speeds = np.concatenate([np.zeros(self._head), abs(self._frequencies).repeat(2)])
        # A transition may also lead to the conjugate, which turns the other way.
        self._beat = max((self._fastest_beat(term, speeds) for term in every), default=0.0)
        norms = [abs(term.operator.matrix()).sum(axis=0).max() for term in self._terms]
        self._durations = np.diff(schedule.edges)
        self._turns = products(self._terms, schedule.bounds) @ norms * self._durations
        if self._beat * self._durations.sum() < _MOST_BEATS:
            self.scale = float(self._turns.sum())
