"""The functions for finite times and for time-dependent models."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from qutip_fcs._inputs.current import as_current
from qutip_fcs._inputs.options import (
    checked_order,
    integer,
    known_options,
    number,
    one_of,
    real_list,
)
from qutip_fcs._inputs.problem import unpack_problem
from qutip_fcs._models.driven.integration import integrators
from qutip_fcs._models.driven.model import DrivenModel
from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._results.distribution import Distribution
from qutip_fcs._results.transient import TransientCumulants
from qutip_fcs._statistics.finite_time import distribution as probabilities
from qutip_fcs._statistics.finite_time import floquet, transient
from qutip_fcs._statistics.finite_time.dynamics import Progress
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.blas import limited_blas
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.progress import reporter
from qutip_fcs._support.qutip_settings import core_settings

_KEYS = ("rtol", "atol", "method", "max_step", "nsteps", "progress_bar")
# A run shows a progress bar unasked once it has taken this many seconds.
_LONG_RUN = 10.0
# Only above this Hilbert dimension is a product large enough to gain from threads.
_THREADED = 300


def _read_options(options: Any) -> tuple[float, Progress, dict[str, Any]]:
    """Return the tolerance of the results, the progress callback, and the integrator's options."""
    given = known_options(options, _KEYS)
    passed: dict[str, Any] = {
        key: number(given[key], key, zero=key == "max_step")
        for key in ("atol", "max_step")
        if key in given
    }
    if "nsteps" in given:
        passed["nsteps"] = integer(int(number(given["nsteps"], "nsteps")), "nsteps")
    if "method" in given:
        passed["method"] = one_of(given["method"], "method", sorted(integrators()))
    asked = "progress_bar" in given
    progress = reporter(given["progress_bar"]) if asked else reporter("text", after=_LONG_RUN)
    return number(given.get("rtol", 1e-8), "rtol", below=1), progress, passed


def _read_times(tlist: Any) -> Array:
    times = real_list(tlist, "tlist")
    if len(times) < 2 or (np.diff(times) < 0).any() or not times[-1] > times[0]:
        raise ModelError(
            "`tlist` must rise from the start of the counting to at least one later time, such as "
            f"[0, 10], got {np.array2string(times, threshold=6)}."
        )
    return times


@contextmanager
def _model(
    H: Any, c_ops: Any, current: Any, args: Any, times: Array, options: Any
) -> Iterator[tuple[DrivenModel, float, Progress]]:
    rtol, progress, passed = _read_options(options)
    H, c_ops, _, own = unpack_problem(H, c_ops, None)
    current = own if current is None else current
    if current is None or isinstance(current, Mapping):
        raise ModelError(
            f"`current` must be a single current here, got {'a dict' if current else None}."
        )
    # In list format, [A, [B, f]] is one operator if `c_ops` says so, and otherwise two jumps.
    single = isinstance(c_ops, list | tuple) and any(current is c for c in c_ops)
    counted = as_current([(current, 1.0)] if single else current)
    # QuTiP builds some terms only when it evaluates them, so this must last for the whole run.
    with memory.explained(), core_settings(auto_tidyup=False):
        model = DrivenModel(H, c_ops, counted, args, times, passed)
        # Each step turns from NumPy's pool of threads to SciPy's, and they fight over the cores.
        limit = limited_blas(1) if model.dimension <= _THREADED else nullcontext()
        with model.reserved_integrator(), limit:
            yield model, rtol, progress


def _stats(model: DrivenModel, began: float) -> dict[str, Any]:
    size, seconds = model.dimension**2, time.perf_counter() - began
    return {
        "hilbert dimension": model.dimension,
        "dimension": size,
        "sector": size,
        "run time": seconds,
    }


def transient_cumulants(
    H: Any,
    rho0: Any,
    tlist: Any,
    c_ops: Any = None,
    *,
    current: Any = None,
    order: int = 2,
    args: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> TransientCumulants:
    """Return the cumulants of the count N(t) at finite times, from any initial state.

    Parameters
    ----------
    H : Qobj, QobjEvo, list or Problem
        The Hamiltonian or the Liouvillian, in any form that `qutip.mesolve` takes.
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
        The arguments of the time-dependent coefficients.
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
    with _model(H, c_ops, current, args, times, options) as (model, rtol, progress):
        found = transient.transient_cumulants(
            model, model.read_state(rho0), times, order, rtol, progress
        )
    return TransientCumulants(times, *found, _stats(model, began))


def distribution(
    H: Any,
    rho0: Any,
    tlist: Any,
    c_ops: Any = None,
    *,
    current: Any = None,
    args: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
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
    with _model(H, c_ops, current, args, times, options) as (model, rtol, progress):
        state = model.read_state(rho0)
        found, moments = probabilities.distribution(model, state, times, order, rtol, progress)
    stats = _stats(model, began)
    return Distribution(times, *found, stats), TransientCumulants(times, *moments, stats)


def _period_grid(operators: Any, period: float) -> Array:
    """Return the times of coefficients given as bare arrays, which span one period evenly."""
    pending, length = [operators], 2
    while pending:
        item = pending.pop()
        if isinstance(item, list | tuple):
            pending += item
        elif isinstance(item, np.ndarray) and item.ndim == 1:
            length = max(length, len(item))
    return np.linspace(0, period, length)


def floquet_cumulants(
    H: Any,
    T: float,
    c_ops: Any = None,
    *,
    current: Any = None,
    order: int = 2,
    args: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Cumulants:
    """Return the long-time cumulants of a periodically driven system, per unit time.

    Parameters
    ----------
    H, c_ops, current, order, args, options
        As in `transient_cumulants`. A coefficient given as a bare array spans 0 to `T`.
    T : float
        The period of the drive.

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
    began, period, order = time.perf_counter(), number(T, "T"), checked_order(order)
    times = _period_grid([H, c_ops], period)
    with _model(H, c_ops, current, args, times, options) as (model, rtol, progress):
        model.check_period()
        found = floquet.floquet_cumulants(model, period, order, rtol, progress)
    stats = {"method": "floquet", "factorizations": 0, **found.stats, **_stats(model, began)}
    return Cumulants(found.values, found.errors, "ordinary", model.write_state(found.state), stats)
