"""Runs an equation of our own through one of QuTiP's integrators."""

import math
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import qutip
from qutip.solver.integrator import IntegratorException

from qutip_fcs._linalg.propagation.dynamics import Derivative
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.blas import limited_blas
from qutip_fcs._support.errors import ConvergenceError

from .scipy_ode import fail_cleanly, reserved

# The span is about 2 to this power in the integrators' unit, far above their least step.
_SPAN_BITS = 24
# The limit if the user sets none.
_MOST_STEPS = 10**9
# Between these numbers of unknowns, each step turns from NumPy's pool of threads to SciPy's, and
# they fight over the cores. Above them, a product is large enough to gain from threads.
_FEW_UNKNOWNS, _MANY_UNKNOWNS = 200, 200_000


def _takes_a_function(kind: Any) -> bool:
    """Tell whether an integrator calls ``derivative(t, state)``; those of QuTiP 5.3 do not."""
    return getattr(kind, "rhs_format", None) == "callable"


def _takes_an_operator(kind: Any) -> bool:
    return (
        not hasattr(kind, "rhs_format") and kind.supports_blackbox and kind.support_time_dependant
    )


def integrators() -> dict[str, Any]:
    """Return QuTiP's integrators that need nothing of an equation but its right-hand side."""
    known = qutip.MESolver.avail_integrators().items()
    return {
        name: kind for name, kind in known if _takes_a_function(kind) or _takes_an_operator(kind)
    }


class _Equation(qutip.QobjEvo):
    """Any right-hand side between two times, in the form that the integrators call."""

    def __init__(self, derivative: Derivative, size: int, start: float, end: float) -> None:
        super().__init__(qutip.qzero(size, dtype="dia"))
        self._derivative, self._start, self._end = derivative, start, end
        #: The integrators' unit of time: they have a fixed least step. A power of 2 rounds nothing.
        self.unit = 2.0 ** (math.frexp(end - start)[1] - _SPAN_BITS)

    def matmul_data(self, t: float, state: Any, out: Any = None, scale: complex = 1) -> Any:
        t, y = min(max(t * self.unit, self._start), self._end), state.as_ndarray().ravel()
        change = self._derivative(t, y) * (scale * self.unit)
        if out is None:
            return qutip.data.Dense(change[:, None], copy=False)
        out.as_ndarray()[:, 0] += change
        return out


def integrate(
    options: Mapping[str, Any],
    derivative: Derivative,
    y: Array,
    times: Array,
    rtol: float,
    atol: float,
) -> Iterator[Array]:
    """With the user's `options`, which name the `method`, it is an `Integrator`."""
    kind, equation = (
        integrators()[options["method"]],
        _Equation(derivative, len(y), *times[[0, -1]]),
    )
    settings = {"nsteps": _MOST_STEPS, **options, "rtol": rtol, "atol": atol, "interpolate": False}
    settings["max_step"] = options.get("max_step", 0) / equation.unit
    threads = limited_blas(1) if _FEW_UNKNOWNS < len(y) < _MANY_UNKNOWNS else nullcontext()
    with reserved(options["method"]), threads:
        integrator = kind(
            equation.matmul_data if _takes_a_function(kind) else equation,
            {key: settings[key] for key in kind.integrator_options if key in settings},
        )
        fail_cleanly(integrator)
        integrator.set_state((now := times[0]) / equation.unit, qutip.data.Dense(y[:, None]))
        for time in times[1:].tolist():
            if time - now > 4 * math.ulp(time):
                y, now = _advance(integrator, time, equation.unit), time
            yield y


def _failed(time: float, cause: str) -> ConvergenceError:
    return ConvergenceError(
        f"The integration to t = {time:g} after the start or a switch failed: {cause}. Leave out "
        "the option `method`, so that one is chosen to suit the model."
    )


def _advance(integrator: Any, time: float, unit: float) -> Array:
    try:
        y = integrator.integrate(time / unit)[1].to_array().ravel()
    except IntegratorException as error:
        raise _failed(time, str(error)) from error
    if not np.isfinite(y).all():
        raise _failed(time, "the state is not finite")
    return np.asarray(y)
