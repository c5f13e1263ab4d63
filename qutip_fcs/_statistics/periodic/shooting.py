"""Periodic cumulants of a large model, by shooting.

In the long run the derivatives of the normalised tilted state are periodic. Each pass integrates
them over a period, and corrects each in turn by `PeriodInverse`, until they repeat.
"""

from dataclasses import replace

import numpy as np

from qutip_fcs._linalg.operators.operator import norm
from qutip_fcs._linalg.propagation.propagate import Accuracy, Path
from qutip_fcs._linalg.propagation.tilt import Series
from qutip_fcs._statistics.finite_time.convergence import (
    ABSOLUTE_SHARE,
    GLOBAL_ERROR,
    LOOSEST,
    natural_sizes,
)
from qutip_fcs._statistics.tolerance import SAMPLES, SAMPLING_SAFETY, SAMPLING_SEED, Estimated
from qutip_fcs._support.arrays import Array

from .outcome import Periodic
from .period_inverse import PeriodInverse

# A pass reduces each residual by this factor, and a run has at most so many passes.
_REDUCTION, _MOST_PASSES = 1e-4, 12
# The error after a pass is taken to be below this share of the change that it made.
_LEFT = 0.1
# Each run is this many times tighter than the last, and is taken to err at least 3 times less.
_TIGHTENING = 30
# A random change is this many times the rounding, as its effect can be small by chance.
_EXAGGERATION = 128.0


class _Shots:
    """The states at the start of a period. Each run takes them over from the last."""

    def __init__(self, series: Series, inverse: PeriodInverse) -> None:
        dynamics, self._inverse = series.dynamics, inverse
        self._orders = [replace(series, order=k) for k in range(1, series.order)] + [series]
        self._head = dynamics.populations
        self.states = np.zeros((series.order, dynamics.size))
        self.states[0, : self._head] = 1 / self._head
        self._values, self.passes, self.residual = np.ones(series.order), 0, 0.0

    def _period(self, lanes: int, accuracy: Accuracy) -> Path:
        series, states = self._orders[lanes - 1], self.states[:lanes]
        return self._inverse.changes.of_states(series, states, accuracy)

    def _pass(self, accuracy: Accuracy, known: Path | None) -> Path:
        states, head = self.states, self._head
        for k, state in enumerate(states):
            # A stray trace is taken out along the state, whose small entries then stay accurate.
            defect = (known or self._period(k + 1, accuracy)).states[k]
            states[k] -= self._inverse.solve(defect - defect[:head].sum() * states[0], _REDUCTION)
            states[k] -= (state[:head].sum() - (k == 0)) * states[0]
            known = None
        self.passes += 1
        return self._period(len(states), accuracy)

    def run(self, tolerance: float, sample: int | None = None) -> Estimated:
        """Return the cumulants of a period at this tolerance, and their least error."""
        seed, path, before = None if sample is None else SAMPLING_SEED + sample, None, np.inf
        share = tolerance * max(self._inverse.magnification, GLOBAL_ERROR)
        for _ in range(_MOST_PASSES):
            smallest = min(natural_sizes(self._values).min() * self._inverse.periods, 1.0)
            atol = ABSOLUTE_SHARE * tolerance * smallest
            path = self._pass(Accuracy(tolerance, atol, seed, _EXAGGERATION), path)
            change, self._values = abs(path.values - self._values), path.values
            sizes = natural_sizes(self._values)
            if (_LEFT * change <= share * sizes).all():
                change = _LEFT * change
                break
            # The steps adapt to the states, so the passes end in noise.
            if change.max() > before / 2:
                break
            before = change.max() if self.passes > 1 else np.inf
        assert path is not None
        self.residual = norm(path.states[0])
        return Estimated(self._values, change + share * sizes)


def shot(series: Series, inverse: PeriodInverse, rtol: float) -> Periodic:
    """Return the cumulants of a period in `series.unit`.

    The first run also has its entries and signals changed at random, by far more than their errors.
    So if the second agrees with it, neither the steps nor rounding matter.
    """

    def is_met(errors: Array) -> bool:
        return bool((errors <= rtol * natural_sizes(best.values)).all())

    shots, tightest = _Shots(series, inverse), inverse.changes.tightest
    loosest = min(rtol / max(inverse.magnification, GLOBAL_ERROR), LOOSEST)
    tolerance = max(loosest / _TIGHTENING, tightest)
    first = shots.run(_TIGHTENING * tolerance, 0)
    best = shots.run(tolerance)
    errors = best.errors + abs(first.values - best.values) / 3
    if not is_met(errors):
        old = shots.run(_TIGHTENING * tolerance) if tolerance == tightest else best
        while tolerance > tightest:
            tolerance = max(tolerance / _TIGHTENING, tightest)
            old, best = best, shots.run(tolerance)
            if is_met(2 * best.errors + abs(old.values - best.values)):
                break
        changes = [abs(shots.run(tolerance, k).values - best.values) for k in range(SAMPLES)]
        errors = best.errors + abs(old.values - best.values) / 3
        errors += SAMPLING_SAFETY / _EXAGGERATION * np.max(changes, axis=0)
    stats: dict[str, float] = {"iterations": inverse.steps, "solves": shots.passes * series.order}
    stats |= {"passes": shots.passes, "residual": shots.residual}
    return Periodic(best.values, errors, shots.states[0], stats, inverse.periods)
