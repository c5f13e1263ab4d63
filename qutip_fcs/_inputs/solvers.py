"""Recognises QuTiP's own model objects, and takes the equation out of an `MESolver`."""

import inspect
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import qutip

from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.qutip_settings import core_settings

from .matrices import describe, is_matrix
from .spectra import ENVIRONMENTS

_USE_BATHS = (
    "Pass `MasterEquation(H, a_ops{})` as the system, and count `Current.heat(tag)` or "
    "`Current.particles(tag)`."
)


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


def refuse_a_ops(c_ops: Any) -> None:
    """Tell the user who passes baths where collapse operators go."""

    def is_spectrum(value: Any) -> bool:
        with suppress(TypeError, ValueError):
            return not is_matrix(value) and [*inspect.signature(value).parameters][:1] in (
                ["w"],
                ["omega"],
            )
        return False

    for pair in c_ops if isinstance(c_ops, list | tuple) else ():
        is_pair = isinstance(pair, list | tuple) and len(pair) == 2
        if is_pair and any(
            isinstance(item, ENVIRONMENTS) or (isinstance(pair, tuple) and is_spectrum(item))
            for item in pair
        ):
            raise ModelError(
                "`c_ops` must be collapse operators, got an operator with a bath, as in the "
                f"`a_ops` of `brmesolve`. {_USE_BATHS.format('')}"
            )


def refuse_tensor_pair(system: Any) -> None:
    """Refuse what `bloch_redfield_tensor` returns by default."""
    tensor, basis = system if isinstance(system, tuple) and len(system) == 2 else (None, None)
    if getattr(tensor, "issuper", False) and (
        getattr(basis, "isoper", False) or getattr(basis, "dtype", None) == np.dtype(object)
    ):
        raise ModelError(
            "`system` must not be the pair of a Bloch-Redfield tensor and its basis, which does "
            f"not say what each bath does. {_USE_BATHS.format('')}"
        )


def named_c_ops(c_ops: Any) -> list[tuple[Any, str]]:
    """Return each collapse operator with its name, for messages."""
    if c_ops is None:
        return []
    if is_matrix(c_ops):
        return [(c_ops, "c_ops")]
    if isinstance(c_ops, str | dict) or not isinstance(c_ops, Iterable):
        raise ModelError(f"`c_ops` must be a list of collapse operators, got {describe(c_ops)}.")
    return [(c, f"c_ops[{k}]") for k, c in enumerate(c_ops)]


def _hamiltonian(effective: Any, jumps: list[Any]) -> Any:
    """Take the decay out of the Hamiltonian between jumps, in the order that QuTiP put it in."""
    return sum((0.5j * (c.dag() * c) for c in reversed(jumps)), effective)


def unwrapped(system: Any, c_ops: Any) -> tuple[Any, Any]:
    """Return the operators of an `MESolver`; any other system stays as it is."""
    if isinstance(system, qutip.BRSolver | qutip.FMESolver):
        period = ", period=T" * isinstance(system, qutip.FMESolver)
        raise ModelError(
            f"`system` must not be a {type(system).__name__}, which keeps only the sum of its "
            f"baths. {_USE_BATHS.format(period)}"
        )
    if not isinstance(system, qutip.MESolver):
        refuse_tensor_pair(system)
        refuse_a_ops(c_ops)
        return system, c_ops
    refuse_c_ops(system, c_ops)
    # With the option `matrix_form` it keeps the operators, and otherwise only their Liouvillian.
    if hasattr(system.rhs, "H_nh"):
        jumps = list(system.rhs.c_ops)
        with core_settings(auto_tidyup=False):
            if system.rhs.H_nh.isconstant and all(c.isconstant for c in jumps):
                return _hamiltonian(system.rhs.H_nh(0), [c(0) for c in jumps]), jumps
            return _hamiltonian(system.rhs.H_nh, jumps), jumps
    return system.rhs, None
