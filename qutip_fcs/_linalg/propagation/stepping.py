"""Explicit and implicit steps take turns, as no norm tells which of them a solution allows.

A fast oscillation needs explicit steps while it lasts, and implicit ones leap ahead once it has
decayed. So implicit steps are tried again and again, at a small share of the work.
"""

from collections.abc import Generator

import numpy as np

from qutip_fcs._support.arrays import Array

from .course import Course
from .explicit import Explicit
from .implicit import LEAST_STEP_COST, Implicit
from .run import Advanced, Run

# Implicit steps may fall behind by the cost of this many: enough to get past a fast decay.
_TRIAL_STEPS = 60
# They are tried if they could save this many times that. After a trial that fails, explicit steps
# go on for the second number times its cost, and for twice as long after each further one.
_LEAST_SAVING, _EXPLICIT_TURN = 3, 8


def stepped(
    run: Run, explicit: Explicit, course: Course, states: Array
) -> Generator[Advanced, None, Array]:
    """Yield the parts of a course, and return the states at its end."""
    costs, turn = explicit.costs(course), float(_EXPLICIT_TURN)
    if costs.sum() > _LEAST_SAVING * _TRIAL_STEPS * LEAST_STEP_COST:
        implicit = Implicit(run, states)
        allowance = _TRIAL_STEPS * implicit.step_cost
        while allowance < np.inf:
            savings = costs - implicit.step_cost * implicit.fewest_steps(course)
            if not savings[savings > 0].sum() > _LEAST_SAVING * allowance:
                break
            found, rest = implicit.advance(course, states, explicit.paces, allowance)
            yield found
            if rest is None:
                return found.states
            before, course, states = costs.sum(), rest, found.states
            costs = explicit.costs(course)
            turn = _EXPLICIT_TURN if before - costs.sum() > turn * allowance else turn
            if costs.sum() <= turn * allowance:
                break
            part, course = _split_at_cost(course, costs, turn * allowance)
            yield (found := explicit.advance(part, states))
            states, costs, turn = found.states, explicit.costs(course), 2 * turn
    yield (found := explicit.advance(course, states))
    return found.states


def _split_at_cost(course: Course, costs: Array, cost: float) -> tuple[Course, Course]:
    piece = min(int(costs.cumsum().searchsorted(cost)), len(costs) - 1)
    share = (cost - costs[:piece].sum()) / costs[piece]
    offset = course.entries[piece] + share * course.durations[piece]
    return course.split(piece, min(offset, course.exits[piece]))
