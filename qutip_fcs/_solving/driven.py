"""Reads a model of any kind but a hierarchy, for the finite-time and periodic statistics."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qutip_fcs._inputs.coefficients.composition import defined_between
from qutip_fcs._inputs.coefficients.drives import Drives
from qutip_fcs._inputs.coefficients.switches import resolution
from qutip_fcs._inputs.coefficients.varying import array_length
from qutip_fcs._inputs.current import Current, as_currents
from qutip_fcs._inputs.options import check_args, real_list
from qutip_fcs._inputs.solvers import is_dicke, refuse_c_ops, unwrapped
from qutip_fcs._linalg.propagation.dynamics import Control, Dynamics
from qutip_fcs._models.baths.master_equation import MasterEquation
from qutip_fcs._models.baths.model import BathModel
from qutip_fcs._models.driven.building import built
from qutip_fcs._models.driven.dicke import DrivenDicke
from qutip_fcs._models.driven.model import DrivenModel
from qutip_fcs._models.hierarchy.tags import refuse_tags
from qutip_fcs._models.kind_in_time import KindInTime
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.qutip_settings import core_settings

from .baths_in_time import read_baths
from .integration_options import Integration
from .kinds_in_time import is_other_kind, read_other_kind, refuse_hierarchy, solver_parts
from .problem import Problem, check_alone, is_periodic
from .requests import refuse_no_current

_ONE_PERIOD = (
    "The coefficients of a periodic Problem must be defined at all of `tlist`, got an array, which "
    "is not repeated. Give it as a function, such as `lambda t: spline(t % period)`."
)

#: The names of a dict of currents; None for a single one.
Names = tuple[Any, ...] | None


class Given(NamedTuple):
    """The user's arguments, completed from a `Problem` or an `FCSSolver`."""

    system: Any
    c_ops: Any
    current: Any
    rho0: Any
    args: Any

    @classmethod
    def of(cls, H: Any, c_ops: Any, current: Any, rho0: Any, args: Any) -> "Given":
        check_alone(H, c_ops)
        check_args(args)
        if isinstance(H, Problem):
            args = args if H.args is None else {**H.args, **(args or {})}
            current, rho0 = (
                H.current if current is None else current,
                H.rho0 if rho0 is None else rho0,
            )
            H, c_ops = H.system, H.c_ops
        if isinstance(H, MasterEquation):
            H._check_args(args)
        return cls(*solver_parts(H, c_ops, current, rho0), args)

    def array_length(self) -> int:
        return array_length(self.system, self.c_ops)


def read_times(tlist: Any) -> Array:
    times = real_list(tlist, "tlist")
    if len(times) < 2 or (np.diff(times) < 0).any() or not times[-1] > times[0]:
        raise ModelError(
            "`tlist` must rise from the start of the counting to at least one later time, such as "
            f"[0, 10], got {np.array2string(times, threshold=6)}."
        )
    return times


def listed(
    current: Any, as_given: Callable[[Any], Any] = lambda one: one
) -> tuple[list[Current], Names]:
    named = dict(current) if isinstance(current, Mapping) else {None: current}
    for one in named.values():
        refuse_no_current(one)
    found = as_currents({name: as_given(one) for name, one in named.items()})
    assert isinstance(found, dict)
    return list(found.values()), tuple(found) if isinstance(current, Mapping) else None


def by_name(names: Names, results: list[Any]) -> Any:
    return results[0] if names is None else dict(zip(names, results, strict=True))


def driven_model(given: Given, times: Array) -> DrivenModel:
    refuse_hierarchy(given.system)
    if is_dicke(given.system):
        refuse_c_ops(given.system, given.c_ops)
        return DrivenDicke(given.system, given.args, times)
    return DrivenModel(*unwrapped(given.system, given.c_ops), given.args, times)


def read_in_time(
    given: Given,
    times: Array,
    drives: Drives,
    *,
    together: bool = False,
    counts_only: bool = False,
    order: int | None = None,
) -> tuple[KindInTime, Names]:
    """Return the model and its checked currents, over the span of `times`.

    `order` is that of the cumulants that will be asked for; None stands for a distribution.
    """
    system, c_ops, current, rho0, args = given
    refuse_hierarchy(system)
    with memory.explained(), core_settings(auto_tidyup=False):
        if isinstance(system, BathModel):
            refuse_tags(current)
            currents, names = listed(current)
            return read_baths(system, rho0, currents, args, times, drives, order, together), names
        if is_other_kind(system, c_ops, args, times):
            currents, names = listed(current)
            return read_other_kind(
                system, rho0, currents, args, times, drives, together=together
            ), names
        model = driven_model(given, times)
        currents, names = listed(current, model.as_given)
        return built(
            model, rho0, currents, drives, together=together, counts_only=counts_only
        ), names


class Evolving(NamedTuple):
    dynamics: Dynamics
    state: Array
    control: Control
    names: Names
    #: Returns those of a result, with the time so far.
    stats: Callable[[], dict[str, Any]]

    def for_each(self, result: Callable[[Dynamics], Any]) -> Any:
        """Return the result for the dynamics of the one current, or a dict for those of several."""
        count = 1 if self.names is None else len(self.names)
        with memory.explained():
            return by_name(self.names, [result(self.dynamics.of_current(k)) for k in range(count)])


def evolving(
    H: Any,
    rho0: Any,
    times: Array,
    c_ops: Any,
    current: Any,
    args: Any,
    options: Any,
    *,
    together: bool = False,
    order: int | None = None,
) -> Evolving:
    """If `together`, a jump that feeds several currents is one detector."""
    began, integration = time.perf_counter(), Integration.of(options)
    given = Given.of(H, c_ops, current, rho0, args)
    if given.rho0 is None:
        raise ModelError("`rho0` must be the state at `tlist[0]`, got None.")
    if is_periodic(H) and given.array_length():
        raise ModelError(_ONE_PERIOD)
    model, names = read_in_time(
        given,
        times,
        Drives(times, integration.sampling),
        together=together,
        counts_only=True,
        order=order,
    )
    if is_periodic(H):
        first, last = defined_between([*model.operators, *(j for js in model.jumps for j in js)])
        slack = 2 * resolution(times[-1], np.ptp(times))
        if first > times[0] + slack or last < times[-1] - slack:
            raise ModelError(_ONE_PERIOD)
    assert model.state is not None

    def stats() -> dict[str, Any]:
        return model.stats | {"run time": time.perf_counter() - began}

    return Evolving(
        model.dynamics, model.state, integration.control_of(model.dynamics), names, stats
    )
