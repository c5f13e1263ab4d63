"""What every method of propagation is given, and what it returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

from .dynamics import Control
from .entries import Entries
from .schedule import Schedule
from .tilt import Fields, Series, Tilt

# The errors of a schedule are bounds, which lie about this far above the typical error.
_BOUND_OVER_TYPICAL = 4
# A share of 1 would close the bar, which is left to the statistic.
_UNFINISHED = 0.99


class Accuracy(NamedTuple):
    """The tolerances of one run."""

    #: For each step. The global error is typically a few times this.
    rtol: float
    atol: float
    #: If given, the entries and the signals are changed at random within their errors. So the
    #: difference from a run without it shows what rounding and the fit of the signals do.
    seed: int | None = None
    #: Those changes are this many times the typical error.
    exaggeration: float = 4.0
    #: Whether to take steps where they are affordable, even if an exponential is quicker.
    prefers_steps: bool = False


class Advanced(NamedTuple):
    """The result of a course."""

    #: By stop: the cumulants of the count since its start, or the trace of each field's first lane.
    values: Array
    #: At its end, laid out as in `tilt`.
    states: Array


@dataclass(frozen=True, eq=False)
class Run:
    """One propagation, with the random changes that its `accuracy` asks for."""

    tilt: Tilt
    accuracy: Accuracy
    control: Control
    #: The first and the last time.
    span: tuple[float, float]

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.accuracy.seed)

    @property
    def noise(self) -> float:
        """The relative size of the random changes that stand for rounding; 0 for none."""
        return 0.0 if self.accuracy.seed is None else self.accuracy.exaggeration * EPS

    @property
    def atol(self) -> float:
        return min(self.accuracy.atol, self.control.atol)

    @cached_property
    def schedule(self) -> Schedule:
        schedule = self.tilt.dynamics.schedule
        if not self.noise or not schedule.signals:
            return schedule
        errors = schedule.errors * (self.accuracy.exaggeration / _BOUND_OVER_TYPICAL)
        return Schedule(schedule.edges, schedule.series, errors).perturbed(self.rng)

    @cached_property
    def entries(self) -> Entries:
        return self.perturbed(Entries.of(self.tilt.dynamics))

    @property
    def entry_noise(self) -> float:
        return self.noise * max(self.tilt.dynamics.uncertainty / EPS, 1.0)

    def perturbed(self, entries: Entries) -> Entries:
        return entries.perturbed(self.rng, self.entry_noise) if self.noise else entries

    def rates(self, entries: Entries, pieces: slice) -> Array:
        """Return a bound on the norm of the tilted generator, on each of the pieces."""
        return self.rates_at(entries, self.tilt.dynamics.schedule.bounds[pieces])

    def rates_at(self, entries: Entries, signals: Array) -> Array:
        """Return that bound for each row of values of the signals."""
        return np.asarray(entries.coefficients(abs(signals)) @ (self._shares @ entries.norms))

    @cached_property
    def _shares(self) -> Array:
        """The largest factor of each group of entries."""
        tilt, dynamics = self.tilt, self.tilt.dynamics
        factors = abs(tilt.factors(dynamics.schedule.bounds.max(axis=0))).max(axis=1)
        if isinstance(tilt, Fields):
            # e^z - 1 may vanish at the largest weight, and not at a smaller one.
            factors[[not detector.power for detector in dynamics.detectors]] = 2.0
        return np.append(1.0, factors)

    def no_values(self, stops: int, states: Array) -> Array:
        """Return zeros in the shape of `Advanced.values`."""
        if isinstance(self.tilt, Fields):
            return np.zeros((stops, len(states)), states.dtype)
        return np.zeros((stops, self.tilt.order))

    def report(self, time: float) -> None:
        """Show how far the run has come."""
        stage = "Cumulants" if isinstance(self.tilt, Series) else "Distribution"
        start, end = self.span
        self.control.progress(stage, min((time - start) / (end - start), _UNFINISHED))


def not_finite(time: float) -> ConvergenceError:
    return ConvergenceError(
        f"The state is no longer finite by t = {time:g}. Check that the model conserves "
        "probability and that no rate is negative, or ask for a lower `order`."
    )
