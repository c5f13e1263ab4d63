"""Reads any kind of matrix into plain arrays, exactly: QuTiP's conversions drop small entries."""

import math
from collections.abc import Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

#: Up to this dimension dense arrays are quicker than the overhead of SciPy's sparse ones.
SMALL = 100
# So they are for a matrix with more than this share of non-zero entries. Chosen by trial.
_DENSE_FILL = 0.05
# A message names a value by its type if its `repr` is longer than this.
_LONGEST_REPR = 60
# A trace below this share of the largest entry may be only the rounding of its sum.
_ZERO_TRACE = 1e-12


def _nonzero(matrix: Array) -> tuple[Array, ...]:
    if len(matrix) <= SMALL:
        return matrix.astype(bool).nonzero()
    # NumPy is ten times as quick at this in one dimension.
    return np.divmod(np.flatnonzero(matrix.astype(bool)), matrix.shape[1])


class Entries(NamedTuple):
    """The non-zero entries of a square complex matrix, sorted by row and then by column.

    Indices have 64 bits, as ``row * dimension`` overflows 32 from a dimension of 46,341. Those of
    SciPy have only 32, and so has the default integer of NumPy 1 on Windows.
    """

    rows: Array
    columns: Array
    values: Array
    dimension: int

    @classmethod
    def of(cls, matrix: Any) -> "Entries":
        if isinstance(matrix, np.ndarray):
            rows, columns = index = _nonzero(matrix)
            return cls(rows, columns, matrix[index].astype(complex, copy=False), len(matrix))
        matrix = sp.csr_array(matrix, dtype=complex, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        rows = np.arange(matrix.shape[0], dtype=np.int64).repeat(np.diff(matrix.indptr))
        return cls(rows, matrix.indices.astype(np.int64), matrix.data, matrix.shape[0])

    def sparse(self) -> sp.csr_array:
        starts = np.searchsorted(self.rows, np.arange(self.dimension + 1))
        return sp.csr_array((self.values, self.columns, starts), shape=(self.dimension,) * 2)

    def dense(self) -> Array:
        matrix = np.zeros((self.dimension,) * 2, complex)
        matrix[self.rows, self.columns] = self.values
        return matrix

    def matrix(self) -> Any:
        """Return the dense or the sparse form, whichever is quicker to compute with."""
        return self.dense() if self.dimension <= SMALL or self.is_full() else self.sparse()

    def is_full(self) -> bool:
        return len(self.values) > _DENSE_FILL * self.dimension**2

    def largest(self) -> float:
        return float(np.abs(self.values).max(initial=0.0))

    def scaled(self, factor: complex) -> "Entries":
        return self._replace(values=factor * self.values)

    def diagonal(self) -> Array:
        diagonal, on = np.zeros(self.dimension, complex), self.rows == self.columns
        diagonal[self.rows[on]] = self.values[on]
        return diagonal

    def adjoint(self) -> "Entries":
        order = self.columns.argsort(kind="stable")
        values = self.values[order].conj()
        return Entries(self.columns[order], self.rows[order], values, self.dimension)

    def same_pattern(self, other: "Entries") -> bool:
        return len(self.values) == len(other.values) and not (
            np.count_nonzero(self.rows != other.rows)
            or np.count_nonzero(self.columns != other.columns)
        )


class Operand(NamedTuple):
    """A matrix that the user gave, with the name to use for it in errors."""

    entries: Entries
    name: str
    #: QuTiP's description of the Hilbert space; None for a raw matrix.
    space: Any
    #: None for a raw matrix, where only the size tells.
    is_super: bool | None


def describe(value: Any) -> str:
    """Name a value briefly, for an error message."""
    if isinstance(value, qutip.Qobj):
        return f"a Qobj of type {value.type!r} with dims {value.dims}"
    if getattr(value, "shape", ()):
        return f"an array of shape {value.shape}"
    text = repr(value)
    brief = len(text) <= _LONGEST_REPR and "\n" not in text
    return text if brief else f"a {type(value).__name__}"


def is_matrix(value: Any) -> bool:
    return (
        isinstance(value, qutip.Qobj | qutip.QobjEvo)
        or sp.issparse(value)
        or (isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype != object)
    )


def qobj_matrix(qobj: qutip.Qobj) -> Any:
    """Return the data as a NumPy or SciPy matrix of its own."""
    data = qobj.data
    if isinstance(data, qutip.data.CSR | qutip.data.Dia) and qobj.shape[0] > SMALL:
        # Two threads that take the first SciPy view of the same data would both free its memory.
        return data.copy().as_scipy()
    return data.to_array()


def _constant_terms(value: Any, name: str) -> list[tuple[qutip.Qobj, complex]] | None:
    """Return the terms of a constant given in a time-dependent format; None for other formats."""
    if isinstance(value, qutip.QobjEvo):
        terms = value.to_list()
        if value.isconstant:
            terms = [t if isinstance(t, qutip.Qobj) else [t[0], t[1](0)] for t in terms]
    elif isinstance(value, list | tuple) and any(_starts_with_qobj(term) for term in value):
        paired = len(value) == 2 and isinstance(value[0], qutip.Qobj)
        terms = [value] if paired and not _starts_with_qobj(value[1]) else value
    elif callable(value) and not isinstance(value, qutip.Qobj):
        terms = [value]
    else:
        return None
    pairs = [(term, 1) if isinstance(term, qutip.Qobj) else term for term in terms]
    for pair in pairs:
        if not (isinstance(pair, Sequence) and len(pair) == 2 and isinstance(pair[1], Number)):
            raise ModelError(
                f"`{name}` must be constant for stationary statistics, got a time-dependent "
                "operator. Move to a rotating frame. For a periodic drive, use `floquet_cumulants` "
                "or a `Problem` with a `period`; for finite times, `transient_cumulants` or "
                "`distribution`."
            )
    return pairs


def _starts_with_qobj(term: Any) -> bool:
    first = term[0] if isinstance(term, list | tuple) and term else term
    return isinstance(first, qutip.Qobj | qutip.QobjEvo)


def read(value: Any, name: str) -> Operand:
    """Read a constant square operator or superoperator."""
    terms = None if isinstance(value, qutip.Qobj) else _constant_terms(value, name)
    if terms:
        parts = [read(term, name) for term, _ in terms]
        for part in parts[1:]:
            check_space(part, parts[0].entries.dimension, parts[0].space, "its first term")
        total = sum(f * part.entries.sparse() for part, (_, f) in zip(parts, terms, strict=True))
        return parts[0]._replace(entries=read(total, name).entries)

    space, is_super, matrix = None, None, value
    if isinstance(value, qutip.Qobj):
        is_super = value.issuper
        if is_super and value.superrep != "super":
            raise ModelError(
                f"`{name}` must be in the 'super' representation, got a {value.superrep!r} matrix "
                "(a Choi or chi form). Convert it with `qutip.to_super`."
            )
        # `dims` is a plain list, which loses the restriction of an ENR space.
        image, domain = value._dims[0], value._dims[1]
        if image is not domain and image != domain and value.shape[0] == value.shape[1]:
            raise ModelError(f"`{name}` must map a space to itself, got dims {value.dims}.")
        space, data = image.oper[0] if is_super else image, value.data
        # Only its non-zero entries are copied, which for a large state of one level is far less.
        is_large = isinstance(data, qutip.data.Dense) and value.shape[0] > SMALL
        matrix = data.as_ndarray() if is_large else qobj_matrix(value)
    elif not sp.issparse(value):
        matrix = numeric_array(value)
    if matrix is None or matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ModelError(
            f"`{name}` must be a square operator (a Qobj, or a NumPy or SciPy matrix), "
            f"got {describe(value)}."
        )
    entries = Entries.of(matrix)
    if np.count_nonzero(np.isfinite(entries.values)) < len(entries.values):
        k = np.flatnonzero(~np.isfinite(entries.values))[0]
        raise ModelError(
            f"`{name}` must be finite, with no NaN or infinity, got {entries.values[k]} in row "
            f"{entries.rows[k]}, column {entries.columns[k]}. Check the parameters it was built "
            "from, such as the square root of a negative rate."
        )
    return Operand(entries, name, space, is_super)


def numeric_array(value: Any) -> Array | None:
    """Return `value` as an array of numbers, or None if it is not one."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "biufc" else None


def check_space(operand: Operand, size: int, space: Any, owner: str = "the system") -> None:
    """Refuse an operand whose matrix size or tensor structure is not the model's."""
    if operand.entries.dimension != size:
        got = operand.entries.dimension
        raise ModelError(
            f"`{operand.name}` must have shape {(size, size)} to match {owner}, got shape "
            f"{(got, got)}. Build all operators with the same dims (see `qutip.tensor`)."
        )
    if space is not None and operand.space is not None and operand.space != space:
        raise ModelError(
            f"`{operand.name}` must have the dims of {owner}, {space.as_list()}, got "
            f"{operand.space.as_list()}. Use one order of the tensor factors throughout."
        )


def read_state(value: Any, name: str, dimension: int, space: Any, *, unit: bool = True) -> Any:
    """Read a ket, an operator or a stacked operator as a matrix, of trace 1 if `unit`."""
    if isinstance(value, qutip.Qobj) and value.isoperket:
        side = math.isqrt(value.shape[0])
        value = qutip.Qobj(value.full().reshape((side, side), order="F"), dims=value._dims[0].oper)
    elif isinstance(value, qutip.Qobj) and value.isket and dimension > 1:
        ket = sp.csr_array(value.full())
        own = Operand(Entries.of(sp.eye_array(value.shape[0])), name, value._dims[0], False)
        check_space(own, dimension, space)
        value = ket @ ket.conj().T
    elif isinstance(value, np.ndarray) and dimension > 1 and value.shape[1:] in ((), (1,)):
        if value.size == dimension:
            value = np.outer(value, value.conj())
        elif value.size == dimension**2:
            value = value.reshape((dimension, dimension), order="F")
    operand = read(value, name)
    check_space(operand, dimension, space)
    matrix = operand.entries.matrix()
    if not unit:
        return matrix
    trace = matrix.diagonal().sum()
    if abs(trace) <= _ZERO_TRACE * operand.entries.largest():
        raise ModelError(f"`{name}` must be a state, with a non-zero trace, got trace {trace:.3g}.")
    return matrix / trace
