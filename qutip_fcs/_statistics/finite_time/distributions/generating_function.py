"""The mean of exp(-i angles @ counts), computed once for each field, and its error."""

import math

import numpy as np

from qutip_fcs._linalg.propagation.dynamics import Control, Dynamics
from qutip_fcs._linalg.propagation.propagate import Accuracy, trace_path
from qutip_fcs._linalg.propagation.tilt import Fields
from qutip_fcs._statistics.finite_time.convergence import GLOBAL_ERROR, LOOSEST, TIGHTEST
from qutip_fcs._statistics.tolerance import SAMPLES, SAMPLING_SAFETY, SAMPLING_SEED
from qutip_fcs._support.arrays import Array

# Runs that are compared differ this many times in their tolerance. The looser can still be the
# better, as the method depends on the number of fields, so all their difference counts as error.
_TIGHTENING = 30
# The absolute tolerance of a step, as a share of the relative one. The state has trace 1.
_ABSOLUTE_SHARE = 0.1
# A single random change is this many times the rounding, as its effect can be small by chance.
_EXAGGERATION = 128.0
# The error is measured again once there are this many times more fields.
_OUTGROWN = 4


class GeneratingFunction:
    """At the times after the first, with an error of at most `allowed` if that can be reached."""

    def __init__(
        self, dynamics: Dynamics, state: Array, times: Array, control: Control, allowed: float
    ) -> None:
        self._dynamics, self._state, self._times, self._control = dynamics, state, times, control
        self._allowed = allowed
        self._tolerance = max(min(0.2 * allowed, LOOSEST) / _TIGHTENING, TIGHTEST)
        self._previous_error = math.inf
        self._forget()

    def _forget(self) -> None:
        #: The column of `_values` for each field. The first is for no field, and is exact.
        self._columns: dict[tuple[float, ...], int] = {}
        self._values = np.ones((len(self._times) - 1, 1), complex)
        self._error, self._rounding, self._fields_at_estimate = 0.0, 0.0, 0

    def _run(self, angles: Array, tolerance: float, sample: int | None = None) -> Array:
        fields = Fields(self._dynamics, -1j * angles)
        seed = None if sample is None else SAMPLING_SEED + sample
        accuracy = Accuracy(tolerance, _ABSOLUTE_SHARE * tolerance, seed, _EXAGGERATION)
        return trace_path(fields, self._state, self._times, accuracy, self._control)[1:]

    def __call__(self, angles: Array) -> Array:
        """Return the values [time, field] at `angles` [field, current]."""
        # Opposite fields give complex conjugates.
        signs = np.sign(angles[np.arange(len(angles)), (angles != 0).argmax(axis=1)])
        keys = list(zip(*(signs * angles.T).tolist(), strict=True))
        new = [key for key in dict.fromkeys(keys) if key not in self._columns and any(key)]
        if new:
            found = self._run(np.array(new), self._tolerance)
            self._columns.update((key, k) for k, key in enumerate(new, self._values.shape[1]))
            self._values = np.hstack([self._values, found])
        values = self._values[:, [self._columns.get(key, 0) for key in keys]]
        values.imag *= signs
        return values

    def error(self) -> float:
        """Return the error of the values so far, from other runs on a sample of the fields.

        A probability errs by at most the mean over the fields, and this is the largest in the
        sample. Those that decay the slowest gather the most, so they are sampled most densely.
        The largest field is sampled too, as its steps are nearest to instability.
        """
        count = len(self._columns)
        if count > _OUTGROWN * self._fields_at_estimate:
            values = self._values[:, 1:]
            ranks = np.rint(count ** np.linspace(0, 1, 3 + int(math.log10(count)))).astype(int)
            angles, slowest = np.array(list(self._columns)), np.argsort(-abs(values).sum(axis=0))
            sample = np.union1d(slowest[ranks[:-1] - 1], [abs(angles).sum(axis=1).argmax()])
            steps, self._rounding = self._errors(angles[sample], values[:, sample])
            self._error = steps + self._rounding + GLOBAL_ERROR * self._tolerance
            self._fields_at_estimate = count
        return self._error

    def _errors(self, angles: Array, values: Array) -> tuple[float, float]:
        """Return the errors from the steps, and from rounding and the fit of the signals."""
        tolerance, share = self._tolerance, SAMPLING_SAFETY / _EXAGGERATION
        change = float(abs(self._run(angles, _TIGHTENING * tolerance, 0) - values).max())
        if change <= self._allowed / 2:
            return change, 0.0
        # So far the change may be all the steps' doing, or all that of the exaggerated rounding.
        if tolerance / _TIGHTENING >= TIGHTEST:
            steps = 1.5 * float(abs(self._run(angles, tolerance / _TIGHTENING) - values).max())
        else:
            steps = float(abs(self._run(angles, _TIGHTENING * tolerance) - values).max())
        if change <= _TIGHTENING**2 * steps and steps + share * change <= self._allowed / 2:
            return steps, share * change
        changes = [abs(self._run(angles, tolerance, k) - values).max() for k in range(SAMPLES)]
        return steps, share * float(max(changes))

    def tighten(self) -> bool:
        """Start again with a tighter tolerance, unless that can gain nothing more."""
        error = self._error
        if self._tolerance <= TIGHTEST or not 4 * self._rounding < 2 * error < self._previous_error:
            return False
        factor = max(_TIGHTENING, 4 * error / self._allowed)
        self._tolerance, self._previous_error = max(self._tolerance / factor, TIGHTEST), error
        self._forget()
        return True
