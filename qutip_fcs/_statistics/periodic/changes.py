"""What one period does to the states of a large model."""

from typing import Protocol

import numpy as np

from qutip_fcs._linalg.propagation.dynamics import Control, Dynamics
from qutip_fcs._linalg.propagation.propagate import Accuracy, Path, cumulant_path, evolved
from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._statistics.finite_time.convergence import TIGHTEST
from qutip_fcs._support.arrays import Array

from .in_frame import InFrame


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
    """It subtracts a state from its image, so it loses a digit for each that the change lacks."""

    scale, tightest = 1.0, TIGHTEST

    def __init__(self, dynamics: Dynamics, control: Control) -> None:
        self.dynamics, self._control = dynamics, control
        self._span = dynamics.schedule.span

    def of_vector(self, x: Array, accuracy: Accuracy) -> Array:
        (end,) = evolved(self.dynamics, x[None], *self._span, accuracy, self._control)
        return np.asarray(end - x)

    def of_states(self, series: Series, states: Array, accuracy: Accuracy) -> Path:
        values, ends = cumulant_path(series, states, np.array(self._span), accuracy, self._control)
        return Path(values[-1], ends - states)


def changes_of(dynamics: Dynamics, control: Control) -> Changes:
    in_frame = InFrame(dynamics, control)
    return in_frame if in_frame.scale < np.inf else ByMap(dynamics, control)
