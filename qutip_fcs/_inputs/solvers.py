"""Recognises QuTiP's own model objects, and takes the equation out of an `MESolver`."""

import sys
from typing import Any

import qutip

from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.qutip_settings import core_settings


def _is_instance(value: Any, module: str, name: str) -> bool:
    """QuTiP imports some modules only on demand. Until then none of their objects can exist."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_hierarchy(system: Any) -> bool:
    return _is_instance(system, "qutip.solver.heom.bofin_solvers", "HEOMSolver")


def is_dicke(system: Any) -> bool:
    return _is_instance(system, "qutip.piqs.piqs", "Dicke")


def refuse_c_ops(system: Any, c_ops: Any) -> None:
    if c_ops is not None and not (isinstance(c_ops, list | tuple) and not c_ops):
        raise ModelError(
            f"`c_ops` must be left out when `system` is a {type(system).__name__}, which has its "
            "own dissipation. Build it with all the jumps."
        )


def _hamiltonian(effective: Any, jumps: list[Any]) -> Any:
    """Take the decay out of the Hamiltonian between jumps, in the order that QuTiP put it in."""
    return sum((0.5j * (c.dag() * c) for c in reversed(jumps)), effective)


def unwrapped(system: Any, c_ops: Any) -> tuple[Any, Any]:
    """Return the operators of an `MESolver`; any other system stays as it is."""
    if not isinstance(system, qutip.MESolver):
        return system, c_ops
    if isinstance(system, qutip.FMESolver):
        raise ModelError(
            "`system` must not be an FMESolver, which keeps no jumps to count. Pass H and `c_ops` "
            "in a `Problem` with a `period`."
        )
    refuse_c_ops(system, c_ops)
    # With the option `matrix_form` it keeps the operators, and otherwise only their Liouvillian.
    if hasattr(system.rhs, "H_nh"):
        jumps = list(system.rhs.c_ops)
        with core_settings(auto_tidyup=False):
            if system.rhs.H_nh.isconstant and all(c.isconstant for c in jumps):
                return _hamiltonian(system.rhs.H_nh(0), [c(0) for c in jumps]), jumps
            return _hamiltonian(system.rhs.H_nh, jumps), jumps
    return system.rhs, None
