"""A model together with its current."""

from collections.abc import Mapping
from typing import Any, Generic, overload

from qutip_fcs._inputs.current import NamedCurrents, OneCurrent, as_currents
from qutip_fcs._inputs.matrices import describe
from qutip_fcs._inputs.options import check_args, number
from qutip_fcs._inputs.types import Operators, State, System
from qutip_fcs._models.baths.master_equation import MasterEquation
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._results.types import NamedCumulants, Result
from qutip_fcs._support.errors import ModelError


class Problem(Generic[Result]):
    """A model together with the current to count. It can be pickled, if its parts can.

    Parameters
    ----------
    system : Qobj, matrix, MasterEquation, MESolver, HEOMSolver or piqs.Dicke
        The Hamiltonian, the Liouvillian, or one of QuTiP's own model objects.
    c_ops : list, optional
        The collapse operators, if `system` is a Hamiltonian.
    current : jump, list, Current or dict
        What to count, as in `cumulants`.
    rhoss : Qobj or matrix, optional
        The steady state, if it is known.
    rho0 : Qobj or matrix, optional
        The initial state, which selects among several steady or periodic states.
    period : float, optional
        The period of a driven model, whose operators may take any form that `qutip.mesolve` does.
        `cumulants`, `sweep` and `converge` then give the cumulants of `floquet_cumulants`.
    args : dict, optional
        The arguments of the time-dependent coefficients.

    Attributes
    ----------
    system, c_ops, current, rhoss, rho0, period, args
        The arguments, as they were given.

    Examples
    --------
    >>> import numpy as np, qutip
    >>> d = qutip.destroy(2)
    >>> c_ops = [0.1**0.5 * d, 0.5**0.5 * d.dag()]
    >>> dot = qutip.fcs.Problem(d.dag() * d, c_ops, current=c_ops[0])
    >>> round(qutip.fcs.cumulants(dot).fano, 6)
    0.722222
    >>> H = [10 * d.dag() * d, [d + d.dag(), lambda t, w: np.cos(w * t)]]
    >>> atom = qutip.fcs.Problem(H, [d], current=d, period=2 * np.pi / 10, args={"w": 10})
    >>> round(qutip.fcs.cumulants(atom).mean, 3)
    0.333
    """

    # Problems that were pickled before these existed take them from here.
    rho0: Any = None
    period: float | None = None
    args: Mapping[str, Any] | None = None

    @overload
    def __init__(
        self: "Problem[Cumulants]",
        system: System,
        c_ops: Operators | None = None,
        *,
        current: OneCurrent,
        rhoss: State | None = None,
        rho0: State | None = None,
        period: float | None = None,
        args: Mapping[str, Any] | None = None,
    ) -> None: ...
    @overload
    def __init__(
        self: "Problem[NamedCumulants]",
        system: System,
        c_ops: Operators | None = None,
        *,
        current: NamedCurrents,
        rhoss: State | None = None,
        rho0: State | None = None,
        period: float | None = None,
        args: Mapping[str, Any] | None = None,
    ) -> None: ...
    def __init__(
        self,
        system: Any,
        c_ops: Any = None,
        *,
        current: Any,
        rhoss: Any = None,
        rho0: Any = None,
        period: float | None = None,
        args: Mapping[str, Any] | None = None,
    ) -> None:
        as_currents(current)
        check_args(args)
        if isinstance(system, MasterEquation):
            system._check_args(args)
        if isinstance(system, MasterEquation) and period is not None:
            if period != system.period:
                raise ModelError(
                    f"`period` must be given to the `MasterEquation`, which has {system.period}, "
                    "and not to its `Problem`."
                )
            period = None
        if period is not None:
            number(period, "period")
            if rhoss is not None:
                raise ModelError(
                    "`rhoss` must be left out with a `period`: the state is not steady."
                )
        self.system, self.c_ops, self.current, self.rhoss = system, c_ops, current, rhoss
        self.rho0, self.period, self.args = rho0, period, args

    def __repr__(self) -> str:
        period = "" if self.period is None else f", period={self.period:g}"
        return f"Problem({describe(self.system)}, current={as_currents(self.current)}{period})"


def check_alone(system: Any, c_ops: Any) -> None:
    if isinstance(system, Problem) and c_ops is not None:
        raise ModelError("`c_ops` must be left out when `system` is a Problem, which has its own.")


def is_periodic(system: Any) -> bool:
    return isinstance(system, Problem) and system.period is not None


def unpack_problem(system: Any, c_ops: Any, rhoss: Any, rho0: Any) -> tuple[Any, ...]:
    """Return the same four, completed from a `Problem`, and then its current."""
    if not isinstance(system, Problem):
        return system, c_ops, rhoss, rho0, None
    check_alone(system, c_ops)
    if system.period is not None:
        raise ModelError(
            "`system` must be constant for this call, got a Problem with a `period`, which has no "
            "steady state. `cumulants`, `sweep`, `converge` and the finite-time calls take it, and "
            "`cumulants(problem).rhoss` is its state at the start of a period."
        )
    states = system.rhoss if rhoss is None else rhoss, system.rho0 if rho0 is None else rho0
    return system.system, system.c_ops, *states, system.current
