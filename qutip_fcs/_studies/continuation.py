"""Solves a series of nearby problems, each starting from what the one before left."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries, describe
from qutip_fcs._inputs.options import STATIONARY_KEYS, known_options, number, read_options
from qutip_fcs._inputs.solvers import is_hierarchy
from qutip_fcs._inputs.types import Method
from qutip_fcs._models.driven.model import DrivenModel
from qutip_fcs._models.protocol import Model
from qutip_fcs._models.system import read_model
from qutip_fcs._solving.driven import Given, by_name, driven_model, listed
from qutip_fcs._solving.integration_options import INTEGRATOR_KEYS, Integration
from qutip_fcs._solving.periodic import periodic_cumulants, refuse_back_end, times_of_period
from qutip_fcs._solving.prepared import Prepared
from qutip_fcs._solving.problem import Problem
from qutip_fcs._solving.requests import all_counted, check_currents, check_state, solve_cumulants
from qutip_fcs._support import memory
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.qutip_settings import core_settings

# Below this a direct factorisation is quicker than iterating with an old one.
_WORTH_REUSING = 1200
# A calculation takes about this many times the steps of its first solve.
_SOLVES = 5
# After failed reuses, at most this many points go by before the next try.
_LONGEST_PAUSE = 15
# The cost of a factorisation, in GMRES steps, is kept in this range, as its timing is noisy.
_CHEAPEST_FACTORISATION, _DEAREST_FACTORISATION = 15, 200
# No step is taken to last fewer seconds than this.
_CLOCK_TICK = 1e-9


class Request(NamedTuple):
    """What to compute at each point, already checked."""

    order: int
    kind: str
    method: Method
    options: Mapping[str, Any]


def checked_rtol(method: Any, options: Any) -> float:
    """Check the arguments that every point will get, and return their tolerance."""
    given = known_options(options, (*STATIONARY_KEYS, *INTEGRATOR_KEYS))
    if given.keys() & set(INTEGRATOR_KEYS):
        refuse_back_end(method)
        return Integration.of(options).control.rtol
    return read_options(method, options)[0].rtol


def read_problem(problem: Any) -> tuple[Model | DrivenModel, Any]:
    """Return the model of a `Problem`, and its current or dict of currents.

    They are checked, unless the problem is periodic: that takes the options of its solution.
    """
    if not isinstance(problem, Problem):
        example = "Problem(H, c_ops, current=...)"
        if is_hierarchy(problem):
            example = "Problem(solver, current=Current.particles(tag))`, or with `Current.heat(tag)"
        raise ModelError(
            f"`build` must return a Problem, got {describe(problem)}. Return `{example}`."
        )
    if problem.period is not None:
        given = Given.of(problem, None, None, None, None)
        with memory.explained(), core_settings(auto_tidyup=False):
            driven = driven_model(given, times_of_period(given, problem.period))
            currents, names = listed(given.current, driven.as_given)
        return driven, by_name(names, currents)
    model = read_model(problem.system, problem.c_ops)
    return model, check_currents(model, problem.current)


def _levels(model: Model) -> list[int] | None:
    dims = [model.dimension] if model.space is None else model.space.as_list()
    return dims if math.prod(dims) == model.dimension else None


def _carried_state(old: Prepared, model: Model) -> Any:
    """Return the old steady state in the new space, each tensor factor padded or cut."""
    state = old.generator.layout.unpack(old.drazin.state())
    before, after = _levels(old.model), _levels(model)
    if before == after:
        return state if old.model.dimension == model.dimension else None
    if before is None or after is None or len(before) != len(after):
        return None
    levels = np.array(np.unravel_index(np.arange(old.model.dimension), before))
    inside = np.asarray((levels < np.array(after)[:, None]).all(axis=0))
    index = np.ravel_multi_index(tuple(levels), after, mode="clip")
    rows, columns, values, _ = Entries.of(state)
    kept = inside[rows] & inside[columns]
    places = index[rows[kept]], index[columns[kept]]
    return sp.csr_array((values[kept], places), shape=(model.dimension,) * 2)


class Continuation:
    """Carries the steady state, the sector, the ordering and the preconditioner along.

    An old preconditioner is kept until a point costs more than the average since it was built,
    the building included. When one fails at its very first reuse, the points are far apart, and
    ever more go by without a try.
    """

    def __init__(self, request: Request) -> None:
        self._request = request
        self._last: Prepared | None = None
        self._allowance = self._age = self._pause = self._wait = 0
        #: The cost since the last factorisation, in GMRES steps.
        self._steps = 0.0

    def solve(self, problem: Problem[Any], model: Model | DrivenModel, checked: Any) -> Any:
        """Return the `Cumulants` of a problem that `read_problem` has read, or a dict of them."""
        began, request = time.perf_counter(), self._request
        if isinstance(model, DrivenModel):
            self._last = None
            return self._periodic(problem, request.order, request.kind)
        with memory.explained():
            prepared = Prepared(model, request.method, request.options, problem.rhoss, problem.rho0)
            offered = self._hand_over(prepared)
            prepared.build(all_counted(checked))
            result = solve_cumulants(prepared, checked, request.order, request.kind, began)
        self._review(prepared, offered=offered)
        return result

    def _periodic(self, problem: Problem[Any], order: int, kind: str) -> Any:
        """Nothing is factorised for a periodic model, so nothing is carried along."""
        refuse_back_end(self._request.method)
        given, options = Given.of(problem, None, None, None, None), self._request.options
        period = number(problem.period, "period")
        return periodic_cumulants(given, period, order, kind, {"progress_bar": False, **options})

    def at_order(
        self, problem: Problem[Any], model: Model | DrivenModel, checked: Any, order: int
    ) -> Any:
        """Return ordinary cumulants of the problem that was solved last, to another order."""
        if isinstance(model, DrivenModel):
            return self._periodic(problem, order, "ordinary")
        assert self._last is not None
        with memory.explained():
            return solve_cumulants(self._last, checked, order, "ordinary", time.perf_counter())

    def check_state(self) -> None:
        """Warn if the steady state of the problem that was solved last may be off."""
        if self._last is not None:
            with memory.explained():
                check_state(self._last)

    def _hand_over(self, prepared: Prepared) -> bool:
        """Pass on what is worth it, and let go of the rest. Return whether an inverse went."""
        old, self._last = self._last, None
        if old is None:
            return False
        linear, self._wait = old.drazin.linear, max(self._wait - 1, 0)
        worthwhile = not linear.inverse.exact or old.generator.size > _WORTH_REUSING
        inverse = linear.inverse if worthwhile and self._allowance and not self._wait else None
        prepared.inherit(old.generator, _carried_state(old, prepared.model), inverse)
        prepared.settings = replace(prepared.settings, reuse_step_budget=self._allowance)
        return inverse is not None and old.model.dimension == prepared.model.dimension

    def _review(self, prepared: Prepared, *, offered: bool) -> None:
        record, self._last = prepared.record, prepared
        if not record.factorizations:
            self._age, self._pause = self._age + 1, 0
            self._steps += record.iterations
            if record.iterations * (self._age + 1) > self._steps:
                self._wait = 2
            return
        if offered and not self._age:
            self._pause = min(2 * self._pause + 1, _LONGEST_PAUSE)
            self._wait = self._pause + 1
        step = record.solving_time / max(record.iterations, record.solves, 1)
        building = record.factorization_time / max(step, _CLOCK_TICK)
        building = min(max(building, _CHEAPEST_FACTORISATION), _DEAREST_FACTORISATION)
        self._age, self._steps = 0, record.iterations + building
        self._allowance = round(self._steps / _SOLVES) + 1
