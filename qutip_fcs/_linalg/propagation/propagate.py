"""The driver, which gives each piece of the schedule to the method that is quickest there.

The choice rests on counts of operations and never on a clock, so results can be reproduced.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qutip_fcs._support.arrays import Array

from . import external
from .course import Course
from .dynamics import Control, Dynamics
from .explicit import Explicit
from .exponentials import Exponentials
from .run import Accuracy, Advanced, Run
from .stepping import stepped
from .tilt import Fields, Series, Tilt

__all__ = ["Accuracy", "Path", "cumulant_path", "evolved", "trace_path"]

# A model with no drive takes steps only if they save this many seconds, as they load numba.
_LOADING = 0.02
# Steps that take less than this many seconds are affordable, where they are preferred.
_AFFORDABLE = 3.0


class Path(NamedTuple):
    #: By time and order: the cumulants of the count since the first time, in `Series.unit`.
    values: Array
    #: At the last time: the derivatives 0 to order - 1 of the tilted state, normalised to trace 1.
    states: Array


def cumulant_path(
    series: Series, states: Array, times: Array, accuracy: Accuracy, control: Control
) -> Path:
    """Start from `states`, like those of `Path`, at the first of the rising times."""
    values, ends = _propagated(series, np.array(states, float)[None], times, accuracy, control)
    return Path(values, ends[0])


def trace_path(
    fields: Fields, state: Array, times: Array, accuracy: Accuracy, control: Control
) -> Array:
    """Return the complex trace of the tilted state, by time and field."""
    fields = replace(fields, fields=np.asarray(fields.fields, complex))
    states = np.tile(state.astype(complex), (len(fields.fields), 1, 1))
    return _propagated(fields, states, times, accuracy, control).values


def evolved(
    dynamics: Dynamics,
    vectors: Array,
    start: float,
    end: float,
    accuracy: Accuracy,
    control: Control,
) -> Array:
    """Evolve each row of `vectors`, of norm about 1, with no counting field."""
    none, states = Fields(dynamics.uncounted, np.zeros((1, 0))), np.array(vectors, float)[None]
    return _propagated(none, states, np.array([start, end]), accuracy, control).states[0]


def _propagated(
    tilt: Tilt, states: Array, times: Array, accuracy: Accuracy, control: Control
) -> Advanced:
    times = np.asarray(times, float)
    run = Run(tilt, accuracy, control, (float(times[0]), float(times[-1])))
    values, done = run.no_values(len(times), states), int(times.searchsorted(times[0], "right"))
    if isinstance(tilt, Fields):
        values[:done] = states[:, 0, : tilt.dynamics.populations].sum(axis=1)
    if done == len(times) or not states.size:
        return Advanced(values, states)
    course = Course.through(tilt.dynamics.schedule, times[0], times[done:])
    so_far = np.zeros_like(values[0])
    # The last value of each part is that at its end, which is none of the times.
    for found, ends in _parts(run, course, states):
        values[done : done + len(found) - 1] = so_far + found[:-1]
        done, states = done + len(found) - 1, ends
        if isinstance(tilt, Series):
            so_far = so_far + found[-1]
    return Advanced(values, states)


def _parts(run: Run, course: Course, states: Array) -> Iterator[Advanced]:
    """Cross the course in parts, each by one method."""
    count, dynamics = len(course.exits), run.tilt.dynamics
    if run.control.integrator is not None:
        for piece in range(count):
            yield (found := external.advance(run, course.part(piece, piece + 1), states))
            states = found.states
        return
    explicit, exponentials = Explicit(run, states), Exponentials(run, states)
    costs = explicit.costs(course) + _LOADING * (not dynamics.schedule.signals)
    if run.accuracy.prefers_steps and costs.sum() < _AFFORDABLE:
        costs[:] = 0
    spans = run.rates(run.entries, course.pieces) * course.durations
    constant = dynamics.schedule.degrees[course.pieces] == 0
    # How many unknowns a piece needs is known only once the state has come that far.
    hopeful = constant & (exponentials.costs(spans, dynamics.size // 4) < costs)
    done = 0
    for piece in hopeful.nonzero()[0].tolist():
        if piece > done:
            states = yield from stepped(run, explicit, course.part(done, piece), states)
            done = piece
        kept = exponentials.reached(course.first + piece, states)
        cost = exponentials.costs(spans[piece : piece + 1], len(kept))[0]
        if cost < costs[piece] and exponentials.fit(len(kept)):
            yield (found := exponentials.advance(course.part(piece, piece + 1), states, kept))
            states, done = found.states, piece + 1
    if done < count:
        yield from stepped(run, explicit, course.part(done, count), states)
