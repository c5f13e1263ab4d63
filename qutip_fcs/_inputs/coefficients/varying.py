"""Reads time-dependent operators into `QobjEvo`, without QuTiP dropping their small entries."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import describe, qobj_matrix, read
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.locks import ForkSafeLock
from qutip_fcs._support.qutip_settings import core_settings

from .interpolation import in_any_units

# To compile a string, QuTiP changes the working directory and `sys.argv`, and then restores them.
_compiler = ForkSafeLock()
# `linear_map` tests the map for linearity, which needs a tolerance above rounding.
_LINEARITY = 1e-12


def as_sparse(operator: qutip.QobjEvo) -> qutip.QobjEvo:
    with core_settings(atol=_LINEARITY, rtol=_LINEARITY):
        return operator.linear_map(_compressed)


def _compressed(qobj: qutip.Qobj) -> qutip.Qobj:
    """Convert to CSR; QuTiP's own conversion drops small entries."""
    return qutip.Qobj(sp.csr_matrix(qobj_matrix(qobj)), dims=qobj._dims, superrep=qobj.superrep)


def _has_string(value: Any) -> bool:
    return any(map(_has_string, value)) if isinstance(value, list) else isinstance(value, str)


def read_varying(value: Any, name: str, space: Any, args: Any, times: Array) -> qutip.QobjEvo:
    if isinstance(value, np.ndarray) or sp.issparse(value):
        matrix = read(value, name).entries.sparse()
        fitting = space is not None and space.size == matrix.shape[0]
        value = qutip.Qobj(sp.csr_matrix(matrix), dims=[space, space] if fitting else None)
    try:
        with _compiler.held if _has_string(value) else nullcontext():
            operator = qutip.QobjEvo(value, args=args, tlist=times, compress=False)
        operator = in_any_units(operator)
        operator.compress()
        operator.dag()(float(times[0]))
    except (TypeError, ValueError, KeyError, NameError, IndexError) as error:
        raise ModelError(
            f"`{name}` must be an operator in a form that `mesolve` takes, with its `args`, got "
            f"{describe(value)}: {type(error).__name__}: {error}"
        ) from error
    # No public attribute shows feedback.
    if operator._feedback_functions or operator._solver_only_feedback:
        raise ModelError(
            f"`{name}` must not depend on the state, got a feedback argument: the counts of a "
            "nonlinear master equation have no statistics. Solve it with `mesolve`, and pass the "
            "coefficient that results as an array."
        )
    return operator
