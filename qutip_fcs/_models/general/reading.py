"""Reads the arguments of `FCSSolver.from_generator`, and chooses the model for them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from qutip_fcs._inputs.matrices import Entries, read
from qutip_fcs._inputs.stored_forms import restored_matrix
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .coordinates import TOLERATED_LEAK
from .model import GeneralModel, TraceLeak
from .recognised import recognised
from .vectors import VectorModel, read_vector

# Entries of a computed trace vector this far below its largest may be rounded zeros.
_ROUNDED_ZERO = 1e-13


def _annihilates(vector: Array, matrix: Any) -> bool:
    """Tell whether every entry of ``vector @ matrix`` is far below its own terms."""
    return bool((abs(vector @ matrix) <= TOLERATED_LEAK * (abs(vector) @ abs(matrix))).all())


def _without_noise(matrix: Entries, trace: Array) -> Iterator[Array]:
    """Yield what a computed trace vector may be without its rounded zeros."""
    cleaned = np.where(abs(trace) > _ROUNDED_ZERO * abs(trace).max(), trace, 0)
    if (cleaned != trace).any():
        yield cleaned
    # Units can hide which entries are small, but not the zero row of a trace that is an unknown.
    decay = abs(matrix.diagonal())
    k = np.where(trace != 0, decay, np.inf).argmin()
    if decay[k] <= _ROUNDED_ZERO * decay.max():
        yield np.where(np.arange(len(trace)) == k, trace, 0)


def _general(matrix: Entries, trace: Array) -> GeneralModel:
    if not _annihilates(trace, matrix.sparse()):
        for cleaned in _without_noise(matrix, trace):
            with suppress(TraceLeak):
                return GeneralModel(matrix, trace, cleaned)
    return GeneralModel(matrix, trace, trace)


def _leak_error(matrix: Entries, trace: Array, column: int) -> ModelError:
    remedy = (
        "`trace` is the row vector with `trace @ x` = tr ρ in the basis of `A`, not the steady "
        "state. If it is right, look for a loss without its gain term, or a counting field in `A`."
    )
    for other, vector, advice in (
        (matrix, trace.conj(), "Its complex conjugate fits: pass `trace.conj()`."),
        (Entries.of(matrix.sparse().T), trace, "`A @ trace` is zero: if `A` is transposed, pass "
         "`A.T`. If `trace` is the steady state, pass the row vector that takes the trace."),
    ):  # fmt: skip
        try:
            _general(other, vector)
        except (TraceLeak, ModelError):
            continue
        remedy = advice
        break
    leak = abs(trace @ matrix.sparse())[column]
    return ModelError(
        f"`trace @ A` must be zero, got {leak:.3g} in absolute value in column {column}. {remedy}"
    )


def _model(matrix: Entries, trace: Array, is_super: bool) -> VectorModel:
    try:
        return recognised(matrix, trace, is_super) or _general(matrix, trace)
    except TraceLeak as leak:
        raise _leak_error(matrix, trace, *leak.args) from None


def read_generator(A: Any, trace: Any) -> VectorModel:
    operand = read(A, "A")
    vector = read_vector(trace, "trace", operand.entries.dimension)
    if not vector.any():
        raise ModelError("`trace` must be the row vector with `trace @ x` = tr ρ, got zeros.")
    return _model(operand.entries, vector, bool(operand.is_super))


def restored_generator(stored: dict[str, Any]) -> VectorModel:
    """Undo `VectorModel.stored`."""
    matrix = restored_matrix(stored["matrices"][0])
    return _model(matrix, np.array(stored["trace"]), stored["superoperator"])
