"""What the methods of `FCSSolver` share: the prepared model, and taking turns among threads."""

import time
from collections.abc import Callable
from functools import wraps
from typing import Any, Self, TypeVar, cast

from qutip_fcs._inputs.options import real_list
from qutip_fcs._solving.prepared import Prepared
from qutip_fcs._solving.requests import all_counted, counters_of_each, solve_curve
from qutip_fcs._solving.stored import Inputs
from qutip_fcs._statistics.tolerance import Estimated
from qutip_fcs._support import memory
from qutip_fcs._support.locks import ForkSafeLock

_Method = TypeVar("_Method", bound=Callable[..., Any])

# The steady state is refined to this share of `rtol`, which leaves the rest to the statistics.
_STATE_MARGIN = 0.01


class SolverBase:
    def _adopt(self, inputs: Inputs) -> Self:
        self._inputs, self._lock, self._is_ready = inputs, ForkSafeLock(), False
        return self

    def _prepare(self, prepared: Prepared, began: float) -> None:
        prepared.build(all_counted(self._inputs.counted() or []))
        prepared.drazin.state(margin=_STATE_MARGIN)
        self._prepared, self._run_time = prepared, time.perf_counter() - began
        self._is_ready = True

    def _of_one(
        self, statistic: Callable[..., Estimated], current: Any, points: Any, name: str
    ) -> Estimated:
        checked = real_list(points, name)
        (counters,) = counters_of_each(self._prepared, current)
        return solve_curve(self._prepared, statistic, counters, checked)


def in_turn(method: _Method) -> _Method:
    """Run a method on a prepared solver, in one thread at a time: even reading it refines it."""

    @wraps(method)
    def call(self: SolverBase, /, *args: Any, **keywords: Any) -> Any:
        with self._lock.held, memory.explained():
            if self._lock.abandoned:
                self._is_ready = self._lock.abandoned = False
            if not self._is_ready:
                began = time.perf_counter()
                self._prepare(self._inputs.prepared(), began)
            self._inputs.model.require(method.__name__)
            return method(self, *args, **keywords)

    return cast(_Method, call)
