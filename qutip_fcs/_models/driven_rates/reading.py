"""Reads rates in QuTiP's time-dependent formats, with NumPy or SciPy matrices for its `Qobj`s."""

import math
from functools import wraps
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.coefficients.varying import read_varying
from qutip_fcs._inputs.matrices import describe, numeric_array, qobj_matrix, read, read_state
from qutip_fcs._inputs.weights import is_function
from qutip_fcs._models.rates import TOLERATED_LEAK
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

# A system is recognised at these shares of the span, which miss the zeros of an ordinary drive.
_SHARES = (0.2360679775, 0.6180339887, 0.8541019662)
# A probability may be this negative, as one from an integrator is.
_NEGATIVE = 1e-7


def _is_raw(value: Any) -> bool:
    if isinstance(value, list | tuple) and not all(isinstance(row, list | tuple) for row in value):
        return False
    if isinstance(value, list | tuple) and any(np.ndim(x) for row in value for x in row[:1]):
        return False
    array = numeric_array(value) if isinstance(value, list | tuple | np.ndarray) else None
    return sp.issparse(value) or (array is not None and array.ndim == 2)


def _as_qobj(matrix: Any, name: str) -> qutip.Qobj:
    if isinstance(matrix, np.ndarray) and matrix.shape == (len(matrix),) * 2:
        return qutip.Qobj(qutip.data.Dense(matrix), copy=False)
    return qutip.Qobj(sp.csr_matrix(read(matrix, name).entries.sparse()))


def _with_qobjs(value: Any, name: str) -> Any:
    if _is_raw(value):
        return _as_qobj(value, name)
    if is_function(value):
        # The wrapper shows the function's signature, from which QuTiP takes its style.
        return wraps(value)(lambda *given, **named: _as_qobj(value(*given, **named), name))
    if not isinstance(value, list) or not value:
        return value
    is_term = len(value) == 2 and not (_is_raw(value[1]) or isinstance(value[1], list | qutip.Qobj))
    if is_term and not isinstance(value[0], list):
        return [_with_qobjs(value[0], name), value[1]]
    return [_with_qobjs(term, name) for term in value]


def read_rates(value: Any, name: str, args: Any, times: Array) -> qutip.QobjEvo:
    return read_varying(_with_qobjs(value, name), name, None, args, times)


def _raw_terms(system: Any) -> list[Any]:
    """Return the matrices of a system that holds no `Qobj`."""
    if _is_raw(system):
        return [system]
    if not isinstance(system, list):
        return []
    found = [t if _is_raw(t) or not isinstance(t, list) or not t else t[0] for t in system]
    if any(isinstance(term, qutip.Qobj | qutip.QobjEvo) for term in found):
        return []
    return list(filter(_is_raw, found))


def _returns_raw(function: Any, args: Any, time: float) -> bool:
    returned = []

    @wraps(function)
    def record(*given: Any, **named: Any) -> float:
        returned.append(function(time, *given[1:], **named))
        return 0.0

    try:
        qutip.coefficient(record, args=dict(args or {}))(time)
    except (TypeError, ValueError, KeyError, NameError, IndexError):
        return False
    return _is_raw(returned[0])


def _conserves(matrix: Any, trace: Array) -> bool:
    return bool((abs(trace @ matrix) <= TOLERATED_LEAK * (trace @ abs(matrix))).all())


def is_rate_matrix(system: Any, args: Any, times: Array) -> bool:
    """Tell rates from a raw Liouvillian or Hamiltonian. A `Qobj` is never a rate matrix."""
    terms, start = _raw_terms(system), float(times[0])
    if not (terms or (is_function(system) and _returns_raw(system, args, start))):
        return False
    rates, span = read_rates(system, "H", args, times), float(times[-1]) - start
    matrix = sp.csr_array(sum(sp.csr_array(qobj_matrix(rates(start + s * span))) for s in _SHARES))
    if not matrix.count_nonzero():
        matrix = sum((read(term, "H").entries.sparse() for term in terms), matrix)
    size = matrix.shape[0]
    root, ones = math.isqrt(size), np.ones(size)
    could_be_stacked = root**2 == size > 1
    if matrix.data.imag.any() and abs(matrix.data.imag).max() > TOLERATED_LEAK * abs(matrix).max():
        return False
    if could_be_stacked and _conserves(matrix, np.eye(root).ravel()):
        return False
    # What can be nothing else is taken too, so that its mistake is named.
    is_nothing_else = not could_be_stacked and bool((matrix != matrix.T).nnz)
    return _conserves(matrix, ones) or _conserves(matrix.T, ones) or is_nothing_else


def read_probabilities(rho0: Any, size: int) -> Array:
    """Read the number of a state, or a vector, which need not be normalised."""
    is_index = isinstance(rho0, int | np.integer) and not isinstance(rho0, bool)
    if is_index and 0 <= rho0 < size:
        return np.eye(1, size, rho0)[0]
    vector = None if isinstance(rho0, qutip.Qobj) else numeric_array(rho0)
    if vector is None or vector.shape != (size,):
        raise ModelError(
            f"`rho0` must be a vector of {size} probabilities for a rate matrix, or the number of "
            f"a state from 0 to {size - 1}, got {describe(rho0)}."
        )
    scaled = read_state(sp.diags_array(vector * 1.0), "rho0", size, None).diagonal()
    if vector.imag.any() or vector.real.min() < -_NEGATIVE * abs(vector).sum():
        raise ModelError(
            f"`rho0` must hold real probabilities, none negative, got {describe(rho0)} whose least "
            f"entry is {vector.min():.3g}."
        )
    return np.array(scaled.real)
