"""A time-dependent generator and its detectors as real matrices of long doubles.

An operator is a list of (matrix, coefficient), where a coefficient is None or a function of an
array of times. A Hermitian ρ has the coordinates Re ρ_ij + Im ρ_ij.
"""

from itertools import product

import numpy as np
from tilted_steps import LONG, Equation


def _long(matrix):
    return np.asarray(matrix).astype(np.clongdouble)


def _values(coefficient, times):
    return np.broadcast_to(1 if coefficient is None else coefficient(times), times.shape)


def _real_map(A, B):
    """Return the matrix of ρ -> A ρ B† + B ρ A†."""
    size = len(A)
    stacked = (np.kron(A, B.conj()) + np.kron(B, A.conj())).reshape(size**2, size, size)
    return (stacked.real + stacked.imag.transpose(0, 2, 1)).reshape(size**2, size**2)


class _Sum:
    """Matrices times the real or the imaginary part of f g*."""

    def __init__(self, size):
        self.size, self.terms = size, {}

    def add(self, matrix, f, g=None, part=np.real):
        self.terms[f, g, part] = self.terms.get((f, g, part), 0) + matrix

    def add_map(self, A, B, f, g=None):
        self.add(_real_map(A, B), f, g)
        if f is not g:
            self.add(_real_map(1j * A, B), f, g, np.imag)

    def at(self, times):
        result = np.zeros((len(times), self.size, self.size), LONG)
        for (f, g, part), matrix in self.terms.items():
            factors = part(_values(f, times) * np.conj(_values(g, times)))
            if factors.any():
                result += factors[:, None, None] * matrix
        return result


def _equation(sums, homodyne, trace, start):
    def at(times):
        return np.stack([each.at(times) for each in sums], axis=1)

    return Equation(at, homodyne, trace, start)


def lindblad_equation(H, c_ops, detectors, rho0):
    """Each detector is (list of collapse operators, efficiency, homodyne phase or None)."""
    one = _long(np.eye(len(rho0)))
    generator, *signals = sums = [_Sum(one.size) for _ in range(len(detectors) + 1)]
    for matrix, f in H:
        generator.add_map(-1j * _long(matrix), one, f)
    for (A, f), (B, g) in (pair for c in c_ops for pair in product(c, repeat=2)):
        generator.add_map(_long(A) / 2, _long(B), f, g)
        generator.add_map(-_long(B).conj().T @ _long(A) / 2, one, f, g)
    for signal, (seen, efficiency, phase) in zip(signals, detectors, strict=True):
        for c in seen:
            for (A, f), (B, g) in product(c, c if phase is None else [(one, None)]):
                if phase is None:
                    signal.add_map(LONG(efficiency) / 2 * _long(A), _long(B), f, g)
                else:
                    factor = np.sqrt(LONG(efficiency)) * np.exp(-1j * LONG(phase))
                    signal.add_map(factor * _long(A), one, f)
    homodyne = [phase is not None for *_, phase in detectors]
    return _equation(sums, homodyne, np.eye(len(one)).ravel(), (rho0.real + rho0.imag).ravel())


def rate_equation(jumps, detectors, start):
    """Each of `jumps` holds rates, and the losses are computed from them."""
    generator, *signals = sums = [_Sum(len(start)) for _ in range(len(detectors) + 1)]
    for rates, f in (term for jump in jumps for term in jump):
        generator.add(rates - np.diag(rates.sum(axis=0, dtype=LONG)), f)
    for signal, (seen, efficiency, _) in zip(signals, detectors, strict=True):
        for rates, f in (term for jump in seen for term in jump):
            signal.add(LONG(efficiency) * rates, f)
    return _equation(sums, [False] * len(detectors), np.ones(len(start)), start)
