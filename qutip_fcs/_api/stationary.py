"""The one-call functions."""

import time
from typing import Any, Literal, overload

import numpy as np
import qutip

from qutip_fcs._inputs.current import NamedCurrents, OneCurrent
from qutip_fcs._inputs.options import checked_kind, checked_order, number, real_list
from qutip_fcs._inputs.types import (
    FloatArray,
    Integer,
    Kind,
    Method,
    Operators,
    Options,
    Reals,
    State,
    System,
)
from qutip_fcs._models.system import read_model
from qutip_fcs._results.bare import with_error_if
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._results.types import NamedCumulants, Result
from qutip_fcs._solving.driven import Given
from qutip_fcs._solving.periodic import periodic_cumulants, refuse_back_end
from qutip_fcs._solving.prepared import Prepared
from qutip_fcs._solving.problem import Problem, is_periodic, unpack_problem
from qutip_fcs._solving.requests import all_counted, check_currents, solve_cumulants
from qutip_fcs._statistics.stationary.cumulants import to_factorial
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS
from qutip_fcs._support.errors import AccuracyWarning, ModelError, warn

from .solver.solver import FCSSolver

# A conversion that leaves a larger relative error than this warns.
_LOST = 1e-6


@overload
def cumulants(
    system: Problem[Result],
    *,
    order: Integer = 2,
    kind: Kind = "ordinary",
    rhoss: State | None = None,
    rho0: State | None = None,
    method: Method = "auto",
    options: Options | None = None,
) -> Result: ...
@overload
def cumulants(
    system: System | Problem[Any],
    c_ops: Operators | None = None,
    *,
    current: OneCurrent,
    order: Integer = 2,
    kind: Kind = "ordinary",
    rhoss: State | None = None,
    rho0: State | None = None,
    method: Method = "auto",
    options: Options | None = None,
) -> Cumulants: ...
@overload
def cumulants(
    system: System | Problem[Any],
    c_ops: Operators | None = None,
    *,
    current: NamedCurrents,
    order: Integer = 2,
    kind: Kind = "ordinary",
    rhoss: State | None = None,
    rho0: State | None = None,
    method: Method = "auto",
    options: Options | None = None,
) -> NamedCumulants: ...
def cumulants(
    system: Any,
    c_ops: Any = None,
    *,
    current: Any = None,
    order: Integer = 2,
    kind: Kind = "ordinary",
    rhoss: State | None = None,
    rho0: State | None = None,
    method: Method = "auto",
    options: Options | None = None,
) -> Any:
    r"""Return the long-time cumulants of a current, per unit time.

    With :math:`N(t)` the weighted number of counted jumps,
    :math:`\theta(s) = \lim_{t \to \infty} \ln\langle e^{s N(t)}\rangle / t` and
    :math:`c_n = \theta^{(n)}(0)`. So :math:`c_1` is the mean current, and :math:`c_2` its
    zero-frequency noise, with no factor 2.

    Parameters
    ----------
    system : Qobj, matrix, MasterEquation, MESolver, HEOMSolver, piqs.Dicke or Problem
        The Hamiltonian, the Liouvillian, one of QuTiP's own model objects, or a `Problem`.
    c_ops : list, optional
        The collapse operators, if `system` is a Hamiltonian.
    current : jump, list, Current or dict
        One jump, a list of jumps and ``(jump, weight)`` pairs, or a `Current`. A jump is a
        collapse operator, rate included, or its gain superoperator. A dict of currents gives a
        dict of results. A `Problem`'s own current is the default.
    order : int
        The highest order, from 1 to 100.
    kind : {"ordinary", "factorial"}
        Factorial cumulants are the derivatives of :math:`\theta(\ln(1 + z))`. They suit counts
        that have no unit.
    rhoss, rho0, method, options
        As in `FCSSolver`. A periodic `Problem` takes `rho0`, and the `options` of
        `floquet_cumulants`.

    Returns
    -------
    Cumulants, or a dict of them for a dict of currents

    Warns
    -----
    AccuracyWarning
        If a cumulant's error is above ``options["rtol"]``.

    See Also
    --------
    FCSSolver : Prepares a model once for several calculations, and lists the errors raised.

    Examples
    --------
    >>> import qutip
    >>> d = qutip.destroy(2)
    >>> c_ops = [0.1**0.5 * d, 0.5**0.5 * d.dag()]
    >>> c1, c2, c3 = qutip.fcs.cumulants(d.dag() * d, c_ops, current=c_ops[0], order=3)
    >>> print(f"{c1:.6f} {c2:.6f} {c3:.6f}")
    0.083333 0.060185 0.033179
    """
    began = time.perf_counter()
    order = checked_order(order)
    checked_kind(kind)
    if is_periodic(system):
        refuse_back_end(method)
        if rhoss is not None:
            raise ModelError("`rhoss` must be left out with a `period`: the state is not steady.")
        given, period = (
            Given.of(system, c_ops, current, rho0, None),
            number(system.period, "period"),
        )
        return periodic_cumulants(given, period, order, kind, options)
    system, c_ops, rhoss, rho0, own = unpack_problem(system, c_ops, rhoss, rho0)
    with memory.explained():
        prepared = Prepared(read_model(system, c_ops), method, options, rhoss, rho0)
        checked = check_currents(prepared.model, own if current is None else current)
        prepared.build(all_counted(checked))
        return solve_cumulants(prepared, checked, order, kind, began)


def steadystate(
    system: System | Problem[Any],
    c_ops: Operators | None = None,
    *,
    rho0: State | None = None,
    method: Method = "auto",
    options: Options | None = None,
) -> qutip.Qobj:
    """Return the steady state, by the same solvers and with the same checks as `cumulants`.

    Parameters
    ----------
    system, c_ops, rho0, method, options
        As in `FCSSolver`, whose ``stats`` hold the diagnostics.

    Returns
    -------
    Qobj

    Examples
    --------
    >>> from qutip import fcs
    >>> fcs.steadystate(fcs.gallery.quantum_dot()).diag().real.round(6).tolist()
    [0.166667, 0.833333]
    """
    return FCSSolver(system, c_ops, rho0=rho0, method=method, options=options).rhoss


@overload
def factorial_cumulants(
    values: Cumulants | Reals, *, return_error: Literal[False] = False
) -> FloatArray: ...
@overload
def factorial_cumulants(
    values: Cumulants | Reals, *, return_error: Literal[True]
) -> tuple[FloatArray, FloatArray]: ...
def factorial_cumulants(values: Any, *, return_error: bool = False) -> Any:
    r"""Convert ordinary cumulants to factorial ones.

    :math:`f_m = \sum_j s(m, j) c_j`, with the signed Stirling numbers of the first kind. The sum
    magnifies the errors of `values` at high order, where ``kind="factorial"`` does better.

    Parameters
    ----------
    values : Cumulants or list of float
        The ordinary cumulants :math:`c_1, c_2, \dots` of a count that has no unit.
    return_error : bool
        If true, return ``(values, errors)``. The absolute errors follow from those of a
        `Cumulants`, or from the rounding of bare numbers.

    Returns
    -------
    numpy.ndarray

    Warns
    -----
    AccuracyWarning
        If the sum cancels so much that fewer than six digits are left.

    Examples
    --------
    >>> from qutip import fcs
    >>> fcs.factorial_cumulants([2.0, 2.0, 2.0]).tolist()  # a Poisson process
    [2.0, 0.0, 0.0]
    """
    array = real_list(values, "values")
    known = isinstance(values, Cumulants)
    if known and values.kind != "ordinary":
        raise ModelError("`values` must be ordinary cumulants, got factorial ones.")
    result = to_factorial(array)
    signs = (-1.0) ** np.arange(len(array))
    errors = abs(to_factorial(signs * (values.error if known else EPS * abs(array))))
    lost = errors > _LOST * np.maximum(abs(result), abs(array).min(initial=np.inf))
    if lost.any():
        warn(
            f"Converting cancels most digits from order {lost.argmax() + 1} on. Compute the "
            'factorial cumulants directly, with kind="factorial".',
            AccuracyWarning,
        )
    return with_error_if((result, errors + EPS * abs(result)), return_error)
