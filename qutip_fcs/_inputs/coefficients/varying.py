"""Reads time-dependent operators into `QobjEvo`, without QuTiP dropping their small entries."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp
from qutip.core.dimensions import Dimensions, SuperSpace

from qutip_fcs._inputs.matrices import describe, read
from qutip_fcs._inputs.solvers import is_dicke
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError
from qutip_fcs._support.locks import ForkSafeLock

from .interpolation import in_any_units

# To compile a string, QuTiP changes the working directory and `sys.argv`, and then restores them.
_compiler = ForkSafeLock()


def _has_string(value: Any) -> bool:
    return any(map(_has_string, value)) if isinstance(value, list) else isinstance(value, str)


def is_raw(value: Any) -> bool:
    return isinstance(value, np.ndarray) or bool(sp.issparse(value))


def array_length(*operators: Any) -> int:
    """Return the length of the longest coefficient that is a bare array; 0 for none."""
    lengths = [0]
    for item in operators:
        if isinstance(item, list | tuple):
            lengths.append(array_length(*item))
        elif is_dicke(item):
            lengths.append(array_length(item.hamiltonian))
        elif isinstance(item, np.ndarray) and item.ndim == 1:
            lengths.append(len(item))
    return max(lengths)


def read_varying(value: Any, name: str, space: Any, args: Any, times: Array) -> qutip.QobjEvo:
    if is_raw(value):
        matrix, own = read(value, name).entries.sparse(), None
        if space is not None and matrix.shape[0] in (space.size, space.size**2):
            own = space if matrix.shape[0] == space.size else SuperSpace(Dimensions(space, space))
        value = qutip.Qobj(sp.csr_matrix(matrix), dims=own and Dimensions(own, own))
    try:
        with _compiler.held if _has_string(value) else nullcontext():
            operator = qutip.QobjEvo(value, args=args, tlist=times, compress=False)
        if not isinstance(value, qutip.Qobj):
            operator = in_any_units(operator)
            operator.compress()
            operator(float(times[0]))
    except (TypeError, ValueError, KeyError, NameError, IndexError) as error:
        raise ModelError(
            f"`{name}` must be an operator in a form that `mesolve` takes, with its `args`, got "
            f"{describe(value)}: {type(error).__name__}: {error}"
            + ". Wrap its result in `float` or `complex`."
            * ("must return a number" in str(error))
        ) from error
    # No public attribute shows feedback.
    if operator._feedback_functions or operator._solver_only_feedback:
        raise ModelError(
            f"`{name}` must not depend on the state, got a feedback argument: the counts of a "
            "nonlinear master equation have no statistics. Solve it with `mesolve`, and pass the "
            "coefficient that results as an array."
        )
    return operator
