"""The functions for finite times and for time-dependent models."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from qutip_fcs._inputs.coefficients import pulses
from qutip_fcs._inputs.current import CurrentLike
from qutip_fcs._inputs.options import (
    check_args,
    checked_order,
    number,
    real_list,
)
from qutip_fcs._inputs.types import Integer, Operators, Options, Reals, State, System
from qutip_fcs._models.driven.dynamics import DrivenDynamics
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._results.distribution import Distribution
from qutip_fcs._results.transient import TransientCumulants
from qutip_fcs._solving.driven import (
    Integration,
    array_length,
    integrating,
    periodic_cumulants,
    read_driven,
    read_initial_state,
    read_periodic,
    run_stats,
)
from qutip_fcs._solving.problem import Problem, check_alone, is_periodic
from qutip_fcs._statistics.finite_time import distribution as probabilities
from qutip_fcs._statistics.finite_time import transient
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

_ONE_PERIOD = (
    "The coefficients of a periodic Problem must be defined at all of `tlist`, got an array, which "
    "is not repeated. Give it as a function, such as `lambda t: spline(t % period)`."
)


def _read_times(tlist: Any) -> Array:
    times = real_list(tlist, "tlist")
    if len(times) < 2 or (np.diff(times) < 0).any() or not times[-1] > times[0]:
        raise ModelError(
            "`tlist` must rise from the start of the counting to at least one later time, such as "
            f"[0, 10], got {np.array2string(times, threshold=6)}."
        )
    return times


def _single(current: Any) -> Any:
    if current is None or isinstance(current, Mapping):
        raise ModelError(
            f"`current` must be a single current here, got {'a dict' if current else None}."
        )
    return current


def _unpacked(H: Any, c_ops: Any, current: Any, args: Any) -> tuple[Any, Any, Any, Any]:
    """Return the same four, completed from a `Problem`."""
    check_alone(H, c_ops)
    check_args(args)
    if not isinstance(H, Problem):
        return H, c_ops, current, args
    args = args if H.args is None else {**H.args, **(args or {})}
    return H.system, H.c_ops, H.current if current is None else current, args


@contextmanager
def _from_state(
    H: Any, rho0: Any, times: Array, c_ops: Any, current: Any, args: Any, options: Any
) -> Iterator[tuple[DrivenDynamics, Array]]:
    """Give the dynamics of one current, and its initial state."""
    system, c_ops, current, args = _unpacked(H, c_ops, current, args)
    if is_periodic(H) and array_length(system, c_ops):
        raise ModelError(_ONE_PERIOD)
    model, counted = read_driven(system, c_ops, _single(current), args, times)
    if is_periodic(H) and not pulses.defined_between(model.operators, *model.span):
        raise ModelError(_ONE_PERIOD)
    start = read_initial_state(model, rho0)
    with integrating(model, counted, start, options, on_sector=False) as dynamics:
        yield dynamics, dynamics.flatten(start)


def transient_cumulants(
    H: System | Problem[Any],
    rho0: State,
    tlist: Reals,
    c_ops: Operators | None = None,
    *,
    current: CurrentLike | None = None,
    order: Integer = 2,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> TransientCumulants:
    """Return the cumulants of the count N(t) at finite times, from any initial state.

    Parameters
    ----------
    H : Qobj, QobjEvo, list, MESolver, piqs.Dicke or Problem
        The Hamiltonian or the Liouvillian, in any form that `qutip.mesolve` takes, or the model.
    rho0 : Qobj
        The state at ``tlist[0]``, where the counting starts.
    tlist : list of float
        Rising times.
    c_ops : list, optional
        The collapse operators, which may depend on time.
    current : jump, list or Current
        What to count, as in `cumulants`. A jump may depend on time, like its collapse operator.
    order : int
        The highest order.
    args : dict, optional
        The arguments of the time-dependent coefficients. They update those of a `Problem`.
    options : dict, optional
        ``rtol`` (default 1e-8) bounds the error of each cumulant, relative to its largest value.
        ``method``, ``max_step``, ``atol`` and ``nsteps`` go to QuTiP's integrator.
        ``progress_bar`` is as in QuTiP; by default one appears after ten seconds.

    Returns
    -------
    TransientCumulants

    Examples
    --------
    >>> import qutip
    >>> a = qutip.destroy(5)
    >>> result = qutip.fcs.transient_cumulants(0 * a, qutip.basis(5, 4), [0, 1], [a], current=a)
    >>> result.values[-1].round(4).tolist()  # binomial
    [2.5285, 0.9302]
    """
    began, times, order = time.perf_counter(), _read_times(tlist), checked_order(order)
    rtol, progress, passed = Integration.of(options)
    with _from_state(H, rho0, times, c_ops, current, args, passed) as (dynamics, state):
        found = transient.transient_cumulants(dynamics, state, times, order, rtol, progress)
    return TransientCumulants(times, *found, run_stats(dynamics, began))


def distribution(
    H: System | Problem[Any],
    rho0: State,
    tlist: Reals,
    c_ops: Operators | None = None,
    *,
    current: CurrentLike | None = None,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> Distribution:
    """Return the probability P(n, t) of each value of the count, at finite times.

    The range of counts is chosen for you, and widened until nothing aliases.

    Parameters
    ----------
    H, rho0, tlist, c_ops, args
        As in `transient_cumulants`.
    current : jump, list or Current
        Its weights may have either sign, and must be multiples of one step.
    options : dict, optional
        As in `transient_cumulants`. Here ``rtol`` bounds the absolute error of a probability.

    Returns
    -------
    Distribution

    Examples
    --------
    >>> import qutip
    >>> a = qutip.destroy(2)
    >>> result = qutip.fcs.distribution(0 * a, qutip.basis(2, 1), [0, 1], [a], current=a)
    >>> result.counts[:2].tolist(), result.probabilities[-1, :2].round(4).tolist()
    ([0, 1], [0.3679, 0.6321])
    """
    return distribution_with_cumulants(H, rho0, tlist, c_ops, current, 2, args, options)[0]


def distribution_with_cumulants(
    H: Any, rho0: Any, tlist: Any, c_ops: Any, current: Any, order: int, args: Any, options: Any
) -> tuple[Distribution, TransientCumulants]:
    began, times = time.perf_counter(), _read_times(tlist)
    rtol, progress, passed = Integration.of(options)
    with _from_state(H, rho0, times, c_ops, current, args, passed) as (dynamics, state):
        found, moments = probabilities.distribution(dynamics, state, times, order, rtol, progress)
    stats = run_stats(dynamics, began)
    return Distribution(times, *found, stats), TransientCumulants(times, *moments, stats)


def floquet_cumulants(
    H: System | Problem[Any],
    T: float | None = None,
    c_ops: Operators | None = None,
    *,
    current: CurrentLike | None = None,
    order: Integer = 2,
    args: Mapping[str, Any] | None = None,
    options: Options | None = None,
) -> Cumulants:
    """Return the long-time cumulants of a periodically driven system, per unit time.

    Parameters
    ----------
    H, c_ops, current, order, args, options
        As in `transient_cumulants`. A coefficient given as a bare array spans 0 to `T`.
    T : float
        The period of the drive. A `Problem` with a `period` needs none.

    Returns
    -------
    Cumulants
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
    began, order, integration = time.perf_counter(), checked_order(order), Integration.of(options)
    own, rho0 = (H.period, H.rho0) if isinstance(H, Problem) else (None, None)
    period = number(own if T is None else T, "T")
    if own not in (None, period):
        raise ModelError(f"`T` must be left out, or be the Problem's `period`, {own}, got {T}.")
    system, c_ops, current, args = _unpacked(H, c_ops, current, args)
    model, counted = read_periodic(system, c_ops, _single(current), args, period)
    result: Cumulants = periodic_cumulants(
        model, counted, order, "ordinary", integration, began, rho0, "T"
    )
    return result
