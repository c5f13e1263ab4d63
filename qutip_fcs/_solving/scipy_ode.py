"""Makes the integrators that QuTiP takes from SciPy safe among threads, and clean in failure."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import ode

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.locks import ForkSafeLock

# SciPy's names for the methods whose Fortran versions keep their state in global variables.
_FORTRAN = {"adams": "zvode", "bdf": "zvode", "lsoda": "lsoda"}
_fortran_variables = ForkSafeLock()


@cache
def _is_reentrant(method: str) -> bool:
    if method not in _FORTRAN:
        return True
    return hasattr(ode(None).set_integrator(_FORTRAN[method])._integrator, "state_doubles")


def reserved(method: str) -> AbstractContextManager[Any]:
    """Make other threads wait, if two runs of this integrator would share their variables."""
    return nullcontext() if _is_reentrant(method) else _fortran_variables.held


def _run_to_first_error(
    run: Callable[..., Any], derivative: Callable[..., Array], *rest: Any
) -> Any:
    """SciPy 1.17 steps on after an exception, even Ctrl-C, so let it coast to the end first."""
    errors: list[BaseException] = []

    def guarded(t: float, y: Array, *parameters: Any) -> Array:
        try:
            if not errors:
                return derivative(t, y, *parameters)
        except BaseException as error:
            # One that was raised on entering this function shows up in the next call, as a cause.
            errors.append((isinstance(error, SystemError) and error.__cause__) or error)
        return np.zeros_like(y)

    result = run(guarded, *rest)
    if errors:
        raise errors.pop()
    return result


def fail_cleanly(integrator: Any) -> None:
    """Raise QuTiP's error before SciPy warns of the same failure; other integrators need nothing.

    A warning filter would do it too, but for all threads.
    """
    stepper: Any = getattr(getattr(integrator, "_ode_solver", None), "_integrator", None)
    if (run := getattr(stepper, "runner", None)) is None:
        return

    def checked(*arguments: Any) -> Any:
        result = _run_to_first_error(run, *arguments)
        if (status := result[-1]) < 0:
            stepper.istate, stepper.success = status, 0
            integrator.get_state()
        return result

    stepper.runner = checked
