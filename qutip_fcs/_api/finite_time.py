"""The cumulants at finite times, and under a periodic drive."""

from collections.abc import Mapping
from typing import Any, overload

from qutip_fcs._inputs.current import NamedCurrents, OneCurrent
from qutip_fcs._inputs.options import checked_order, number
from qutip_fcs._inputs.types import Integer, Operators, Options, Reals, State, System
from qutip_fcs._linalg.propagation.dynamics import Dynamics
from qutip_fcs._models.baths.master_equation import MasterEquation
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._results.transient import TransientCumulants
from qutip_fcs._solving.driven import Given, evolving, read_times
from qutip_fcs._solving.hierarchy_in_time import hierarchy_cumulants, holds_hierarchy
from qutip_fcs._solving.periodic import periodic_cumulants
from qutip_fcs._solving.problem import Problem
from qutip_fcs._statistics.finite_time import cumulants
from qutip_fcs._support.errors import ModelError

from . import stationary


@overload
def transient_cumulants(
    H: System | Problem[Any],
    rho0: State,
    tlist: Reals,
    c_ops: Operators | None = None,
    *,
    current: None = None,
    order: Integer = 2,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> TransientCumulants: ...
@overload
def transient_cumulants(
    H: System | Problem[Any],
    rho0: State,
    tlist: Reals,
    c_ops: Operators | None = None,
    *,
    current: OneCurrent,
    order: Integer = 2,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> TransientCumulants: ...
@overload
def transient_cumulants(
    H: System | Problem[Any],
    rho0: State,
    tlist: Reals,
    c_ops: Operators | None = None,
    *,
    current: NamedCurrents,
    order: Integer = 2,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> dict[Any, TransientCumulants]: ...
def transient_cumulants(
    H: System | Problem[Any],
    rho0: State,
    tlist: Reals,
    c_ops: Operators | None = None,
    *,
    current: Any = None,
    order: Integer = 2,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> Any:
    """Return the cumulants of the count N(t) at finite times, from any initial state.

    Parameters
    ----------
    H : Qobj, QobjEvo, list, rate matrix, Problem, or any `system` of `cumulants`
        The Hamiltonian or the Liouvillian, in any form that `qutip.mesolve` takes, or the model.
    rho0 : Qobj
        The state at ``tlist[0]``, where the counting starts.
    tlist : list of float
        Rising times.
    c_ops : list, optional
        The collapse operators, which may depend on time.
    current : jump, list, Current or dict
        What to count, as in `cumulants`. A jump may depend on time, like its collapse operator, and
        so may its weight.
    order : int
        The highest order.
    args : dict, optional
        The arguments of the time-dependent coefficients. They update those of a `Problem`.
    options : dict, optional
        ``rtol`` (default 1e-8) bounds the error of each cumulant, relative to its largest value.
        ``pulse_times`` names times inside pulses that are too short to be found.
        ``max_step`` and ``atol`` limit the steps. ``method`` hands them to that integrator of
        QuTiP's, with its ``nsteps``.
        ``progress_bar`` is as in QuTiP; by default one appears after ten seconds.

    Returns
    -------
    TransientCumulants, or a dict of them

    Examples
    --------
    >>> import qutip
    >>> a = qutip.destroy(5)
    >>> result = qutip.fcs.transient_cumulants(0 * a, qutip.basis(5, 4), [0, 1], [a], current=a)
    >>> result.values[-1].round(4).tolist()  # binomial
    [2.5285, 0.9302]
    """
    times, order = read_times(tlist), checked_order(order)
    if holds_hierarchy(H):
        return hierarchy_cumulants(H, rho0, times, c_ops, current, order, args, options)
    model = evolving(H, rho0, times, c_ops, current, args, options, order=order)

    def counted(dynamics: Dynamics) -> TransientCumulants:
        found = cumulants.transient_cumulants(dynamics, model.state, times, order, model.control)
        return TransientCumulants(times, *found, model.stats())

    return model.for_each(counted)


@overload
def floquet_cumulants(
    H: System | Problem[Any],
    T: float | None = None,
    c_ops: Operators | None = None,
    *,
    current: None = None,
    order: Integer = 2,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> Cumulants: ...
@overload
def floquet_cumulants(
    H: System | Problem[Any],
    T: float | None = None,
    c_ops: Operators | None = None,
    *,
    current: OneCurrent,
    order: Integer = 2,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> Cumulants: ...
@overload
def floquet_cumulants(
    H: System | Problem[Any],
    T: float | None = None,
    c_ops: Operators | None = None,
    *,
    current: NamedCurrents,
    order: Integer = 2,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> dict[Any, Cumulants]: ...
def floquet_cumulants(
    H: System | Problem[Any],
    T: float | None = None,
    c_ops: Operators | None = None,
    *,
    current: Any = None,
    order: Integer = 2,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> Any:
    """Return the long-time cumulants of a periodically driven system, per unit time.

    Parameters
    ----------
    H, c_ops, current, order, args, options
        As in `transient_cumulants`. A coefficient given as a bare array spans 0 to `T`.
    T : float
        The period of the drive. A `Problem` with a `period` needs none.

    Returns
    -------
    Cumulants, or a dict of them
        Its ``rhoss`` is the state at the start of a period.

    Raises
    ------
    ModelError
        If the model does not have period `T`.

    Examples
    --------
    >>> import numpy as np, qutip
    >>> sm = qutip.sigmam()
    >>> H = [5 * qutip.sigmaz(), [qutip.sigmax(), lambda t: np.cos(10 * t)]]
    >>> round(qutip.fcs.floquet_cumulants(H, 2 * np.pi / 10, [sm], current=sm).mean, 3)
    0.333
    """
    order, own = checked_order(order), H.period if isinstance(H, Problem) else None
    if isinstance(equation := H.system if isinstance(H, Problem) else H, MasterEquation):
        if T not in (None, equation.period) or args is not None:
            raise ModelError(
                "`T` and `args` must be left out for a `MasterEquation`. Give them to it, as "
                "`period` and `args`."
            )
        return stationary.cumulants(H, c_ops, current=current, order=order, options=options)
    period = number(own if T is None else T, "T")
    if own not in (None, period):
        raise ModelError(f"`T` must be left out, or be the Problem's `period`, {own}, got {T}.")
    given = Given.of(H, c_ops, current, None, args)
    return periodic_cumulants(given, period, order, "ordinary", options, "T")
