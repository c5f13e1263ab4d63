"""Implicit steps, whose length follows the solution and not the fastest mode of the model.

So they suit stiff models and slow drives. They go on for as long as they beat explicit steps.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array

from .collocation import NODES, Band, Collocation, Step
from .course import Course
from .radau import radau
from .run import Advanced, Run
from .tilt import Series

#: The seconds of Python in a step. Like the others, it is only compared with other methods' costs.
LEAST_STEP_COST = 5e-4
# The seconds for each stored number of the band, and for each multiplication in its factorisation.
_STORED_COST, _FLOP_COST = 8e-9, 1.5e-10
# Batches are taken in groups that store about this many numbers, and one may take this many bytes.
_GROUP_NUMBERS, _MOST_BYTES = 2**21, 2e9
# A step sees at most this many degrees of a signal's series, so that it misses none of its turns.
_DEGREES_IN_A_STEP = 12
# The rounding of the generator, times the step, stays below this, so that refinement converges.
_LARGEST_ROUNDING = 1e-3
_MOST_REFINEMENTS = 6


class _Attempt(NamedTuple):
    #: Relative to the tolerance.
    error: float
    #: At the end of the step.
    changes: Array
    #: By node: what the values have gained.
    gains: Array


@cache
def _to_series() -> Array:
    """Return the matrix that takes gains at the nodes to their Chebyshev series."""
    points = np.append(-1.0, 2 * radau(NODES).nodes - 1)
    return np.asarray(np.linalg.inv(chebyshev.chebvander(points, NODES))[:, 1:])


class Implicit:
    """The steps of one run, for states of the given shape and type."""

    def __init__(self, run: Run, states: Array) -> None:
        self._run, self._batches, self._parts = run, len(states), 1 + np.iscomplexobj(states)
        self._shared = Collocation(run, Band.of(run.entries))

    @cached_property
    def _batch_cost(self) -> float:
        band = self._shared.band
        needed = 8.0 * self._parts * band.stored
        if needed > _MOST_BYTES or not memory.fits(2 * needed):
            return np.inf
        return band.stored * self._parts * (_STORED_COST + _FLOP_COST * self._parts * band.width)

    @property
    def step_cost(self) -> float:
        """About how many seconds a step takes."""
        return LEAST_STEP_COST + self._batches * self._batch_cost

    def fewest_steps(self, course: Course) -> Array:
        """Return how many steps each piece takes at least."""
        return np.asarray(np.ceil(course.durations / self._longest(course)))

    def _longest(self, course: Course) -> Array:
        run, schedule = self._run, self._run.tilt.dynamics.schedule
        widths = np.diff(schedule.edges[course.first : course.pieces.stop + 1])
        longest = widths * _DEGREES_IN_A_STEP / np.maximum(schedule.degrees[course.pieces], 1)
        rounding = max(run.entry_noise, EPS) * (run.rates(run.entries, course.pieces) + 1 / widths)
        longest = np.minimum(longest, _LARGEST_ROUNDING / rounding)
        return np.asarray(np.minimum(longest, run.control.max_step or np.inf))

    def advance(
        self, course: Course, states: Array, paces: Callable[[Array], Array], allowance: float
    ) -> tuple[Advanced, Course | None]:
        """Cross the course until it falls behind `paces`, which are those of `Explicit`.

        It may be behind by `allowance` seconds. What is left of the course is returned too.
        """
        run, states, longest = self._run, states.copy(), self._longest(course)
        values = run.no_values(len(course.stop_offsets), states)
        is_series, head = isinstance(run.tilt, Series), run.tilt.dynamics.populations
        now = values[0].copy() if is_series else states[:, 0, :head].sum(axis=1)
        live, wanted, behind, passed = np.arange(len(states)), np.inf, 0.0, 0
        for piece, leave in enumerate(course.exits):
            offset = course.entries[piece]
            last = int(course.stop_pieces.searchsorted(piece, "right"))
            edge, far_edge = run.schedule.edges[course.first + piece :][:2]
            while offset < leave and len(live):
                if behind > allowance:
                    found = Advanced(np.vstack([values[:passed], now]), states)
                    return found, course.after(piece, offset, passed)
                wanted = min(wanted, longest[piece])
                end = leave if offset + 1.1 * wanted >= leave else offset + wanted
                h, behind = end - offset, behind + LEAST_STEP_COST + len(live) * self._batch_cost
                shares = (offset + h * self._shared.rule.nodes) / (far_edge - edge)
                signals = run.schedule.within(course.first + piece, shares)
                error, changes, gains = self._attempt(signals, h, states, live, now)
                factor = min(max(0.8 * error ** (-1 / (NODES - 1)), 0.1), 4) if error else 4
                if not error <= 1:
                    # Far above the tolerance, a fast decay is the likely cause, of any speed.
                    wanted = h * factor**2 if factor < 0.4 else h * factor
                    continue
                stops = slice(passed, passed + course.stop_offsets[passed:last].searchsorted(end))
                places = 2 * (course.stop_offsets[stops] - offset) / h - 1
                values[stops] = now + chebyshev.chebvander(places, NODES) @ _to_series() @ gains
                states[live] += changes
                now, offset, passed = now + gains[-1], end, stops.stop
                wanted = max(h * factor, wanted * (h < wanted / 2))
                saved = h * (self._shared.rule.weights @ paces(signals)) * len(live) / len(states)
                behind = max(behind - saved, 0.0)
                if not is_series:
                    # No later trace can exceed the trace norm, which is at most twice the 1-norm.
                    states[2 * abs(states).sum(axis=(1, 2)) < run.atol] = 0
                    live = np.flatnonzero(states.any(axis=(1, 2)))
                    now = states[:, 0, :head].sum(axis=1)
                run.report(edge + offset)
            values[passed:last], passed = now, last
        return Advanced(values, states), None

    def _attempt(
        self, signals: Array, h: float, states: Array, live: Array, now: Array
    ) -> _Attempt:
        run, group = self._run, max(_GROUP_NUMBERS // self._shared.band.stored, 1)
        gains, changes, worst = run.no_values(NODES, states), np.zeros_like(states), 0.0
        for first in range(0, len(live), group):
            some = live[first : first + group]
            with np.errstate(all="ignore"):
                step = Step(self._shared, signals, h, states[some], some)
                counts = now[: step.cumulants.shape[1]].real
                error = self._solved(step, np.append(states[some], counts))
            if not error <= 1:
                return _Attempt(error if error > 1 else np.inf, changes, gains)
            worst, changes[some] = max(worst, error), step.changes[-1]
            if isinstance(run.tilt, Series):
                gains = step.cumulants
            else:
                gains[:, some] = step.changes[:, :, 0, : run.tilt.dynamics.populations].sum(axis=2)
        return _Attempt(worst, changes[live], gains)

    def _solved(self, step: Step, start: Array) -> float:
        """Refine a step until only rounding changes it. Return its error over the tolerance."""

        def improved() -> Array:
            step.improve()
            return np.hstack([step.changes.reshape(NODES, -1), step.cumulants])

        found, before = improved(), np.inf
        sizes = np.maximum(abs(start), abs(start + found[-1]))
        tolerances = self._run.atol + self._run.accuracy.rtol * sizes
        for _ in range(_MOST_REFINEMENTS):
            old, found = found, improved()
            noise = abs(found - old).max(axis=0)
            change = float((noise / tolerances).max())
            if not 0.1 < change < before / 4:
                break
            before = change
        # No shorter step would bring the tail of the polynomial below the rounding.
        tail = abs(self._shared.rule.tail @ found).sum(axis=0)
        return float((tail / (tolerances + 4 * noise)).max())
