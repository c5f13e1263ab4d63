"""Generators and counting terms that depend on time."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy.sparse as sp

from qutip_fcs._inputs.coefficients.pulses import projection
from qutip_fcs._inputs.matrices import Entries, qobj_matrix
from qutip_fcs._support.arrays import Array

Coefficient = Callable[[float], float]

# A checkpoint identifies a coefficient by this many samples, and an operator-valued function by
# the second number. Both are part of its format, and as fine as the search for pulses.
_SAMPLES, _OPERATOR_SAMPLES = 20_000, 2000
# The samples are offset by this share of a step, to keep off the edges of a square drive.
_OFFSET = 0.6180339887498949


class Expansion(NamedTuple):
    """The matrix ``constant + sum(f(t) * M for M, f in terms) + remainder(t)``, with real f."""

    constant: sp.csr_array
    terms: tuple[tuple[sp.csr_array, Coefficient], ...] = ()
    #: What the user gave as a function that returns a whole operator, and so has no coefficients.
    remainder: Callable[[float], sp.csr_array] | None = None

    def mapped(self, linear: Callable[[sp.csr_array], sp.csr_array]) -> "Expansion":
        """Put every matrix through a linear map, such as the restriction to a sector."""
        terms, remainder = tuple((linear(matrix), f) for matrix, f in self.terms), self.remainder
        mapped = None if remainder is None else lambda t: linear(remainder(t))
        return Expansion(linear(self.constant), terms, mapped)

    def varying_part(self) -> "Expansion | None":
        varies = self.terms or self.remainder
        return self._replace(constant=sp.csr_array(self.constant.shape)) if varies else None

    def apply(self, t: float, states: Array) -> Array:
        """Multiply each row of `states` by the matrix at time t."""
        columns = states.T
        image = self.constant @ columns
        for matrix, coefficient in self.terms:
            image += coefficient(t) * (matrix @ columns)
        if self.remainder is not None:
            image += self.remainder(t) @ columns
        return np.asarray(image.T)


def _sparse(operator: qutip.Qobj) -> sp.csr_array:
    return sp.csr_array(qobj_matrix(operator))


def _hermitian(operator: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((operator + operator.conj().T) / 2)


def _hermiticity_preserving(superoperator: sp.csr_array) -> sp.csr_array:
    d = math.isqrt(superoperator.shape[0])
    transposed = np.arange(d * d).reshape(d, d).T.ravel()
    return sp.csr_array((superoperator + superoperator[transposed][:, transposed].conj()) / 2)


def _real_part(coefficient: Any, phase: complex) -> Coefficient:
    return lambda t: (coefficient(t) / phase).real


class Varying:
    """An operator or superoperator that may depend on time, over the span from `start` to `end`."""

    def __init__(self, operator: qutip.QobjEvo, start: float, end: float) -> None:
        self.operator, self._start, self._end = operator, start, end

    def _parts(self) -> tuple[sp.csr_array, list[Any], qutip.QobjEvo | None]:
        """Return the constant part, the pairs of a matrix and a coefficient, and all the rest."""
        constant, pairs = sp.csr_array(self.operator.shape, dtype=complex), []
        for term in self.operator.to_list():
            if isinstance(term, qutip.Qobj):
                constant += _sparse(term)
            elif isinstance(term[0], qutip.Qobj):
                pairs.append((_sparse(term[0]), term[1]))
            else:
                return 0 * constant, [], self.operator
        return constant, pairs, None

    def expansion(self) -> Expansion:
        """Split a Hermitian operator into terms that each are, or the like for a superoperator.

        With P the Hermitian part, a term g S becomes Re(g) P(S) + Im(g) P(iS).
        """
        constant, pairs, rest = self._parts()
        projected = _hermiticity_preserving if self.operator.issuper else _hermitian
        terms = tuple(
            (part, _real_part(coefficient, phase))
            for matrix, coefficient in pairs
            for phase in (1, 1j)
            if (part := projected(phase * matrix)).count_nonzero()
        )
        remainder = None if rest is None else lambda t: _sparse(rest(t))
        return Expansion(projected(constant), terms, remainder)

    @cached_property
    def samples(self) -> list[Entries]:
        """Matrices that identify it: its own, and diagonal ones with samples of its functions."""
        constant, pairs, rest = self._parts()
        found = [Entries.of(constant)]
        for matrix, coefficient in pairs:
            found += [Entries.of(matrix), self._sampled(coefficient, _SAMPLES)]
        if rest is not None:
            found.append(self._sampled(projection(rest), _OPERATOR_SAMPLES))
        return found

    def _sampled(self, function: Callable[[float], complex], count: int) -> Entries:
        index = np.arange(count, dtype=np.int64)
        times = self._start + (index + _OFFSET) * ((self._end - self._start) / count)
        return Entries(index, index, np.array(list(map(function, times.tolist())), complex), count)
