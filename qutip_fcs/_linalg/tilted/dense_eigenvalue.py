"""The rightmost eigenvalue of a tilted generator in any basis, by dense methods.

LAPACK finds all eigenvalues, so no positivity is needed to tell which one leads. Inverse iteration
gives its two eigenvectors, and a residual in double-double precision then corrects it, which leaves
an error of second order. Where that theory fails, as at an exceptional point, the error is measured
by reruns with perturbed entries.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from qutip_fcs._linalg.operators.any_basis import AnyBasis
from qutip_fcs._linalg.operators.operator import Operator, Sum, Terms, norm
from qutip_fcs._linalg.precision.wide import Vector, combine, narrow, widen
from qutip_fcs._support.arrays import EPS, Array

#: The most unknowns for the statistics that need dense matrices. Five qubits have 1024.
DENSE_LIMIT = 1100
# Above this condition number, the unknowns are rescaled: first to make the matrix nearly symmetric,
# then in a few rounds to make the two eigenvectors alike.
_ILL_CONDITIONED, _MOST_ROUNDS = 1e3, 8
# Perturbation theory is trusted while its terms fall by at least this factor.
_LINEAR = 1e-3
# Each Newton step gains about 16 digits in the small entries of the eigenvector.
_NEWTON_STEPS = 6
# The margin on an error that is known from a few samples, as for the other statistics.
_SAFETY = 4
# A rerun changes each entry by this many roundings, so that LAPACK rounds differently.
_RERUN_ROUNDINGS = 4


def _is_real(value: complex, distances: Array) -> bool:
    """Tell whether an eigenvalue is far nearer to the real axis than to any other eigenvalue."""
    return bool(abs(value.imag) <= _LINEAR * distances.min(initial=np.inf))


def _rightmost(matrix: Array, real: bool) -> tuple[complex, Array]:
    """Return the eigenvalue, a `real` one if there is any, and its distances from the others."""
    values = np.linalg.eigvals(matrix)

    def pair(k: int) -> tuple[complex, Array]:
        return complex(values[k]), abs(np.delete(values, k) - values[k])

    for k in np.argsort(-values.real) if real else []:
        if _is_real(*pair(k)):
            return pair(k)
    # Undamped oscillations have the same real part, but for rounding.
    tied = values.real >= values.real.max() - len(values) * EPS * abs(matrix).max()
    return pair(int(np.where(tied, abs(values.imag), np.inf).argmin()))


class _Eigenpair:
    """The rightmost eigenvalue of a matrix whose unknowns are measured in `units`."""

    def __init__(self, matrix: Array, units: Array, real: bool) -> None:
        self.units, self.matrix = units, self.scaled(matrix, units)
        self.value, self.distances = _rightmost(self.matrix, real)
        self.gap = float(self.distances.min(initial=np.inf))
        self.rounding = EPS * float(abs(self.matrix).sum(axis=0).max())
        shifted = self.matrix - self.value.real * np.eye(len(units))
        factorise, self._substitute = get_lapack_funcs(("getrf", "getrs"), (shifted,))
        self._lu, self._pivots, _ = factorise(shifted)
        (tiny,) = np.nonzero(abs(self._lu.diagonal()) <= EPS * self.rounding)
        self._lu[tiny, tiny] = EPS * self.rounding or 1.0
        self.right, self.left = self._eigenvector(0), self._eigenvector(1)
        self.condition = float(1 / abs(self.left @ self.right))

    @staticmethod
    def scaled(matrix: Array, units: Array) -> Array:
        return np.asarray(matrix / units[:, None] * units)

    def solve(self, b: Array, transposed: int = 0) -> Array:
        return np.asarray(self._substitute(self._lu, self._pivots, b, trans=transposed)[0])

    def _eigenvector(self, transposed: int) -> Array:
        x = np.random.default_rng(0).uniform(1, 2, len(self.units))
        for _ in range(2):
            x = self.solve(x, transposed)
            x = x / abs(x).max()
        return x / norm(x)

    def better_units(self) -> Array:
        """Return powers of 2 in which both eigenvectors have the same entries."""
        ratios = (abs(self.right) + EPS) / (abs(self.left) + EPS)
        return np.asarray(self.units * np.exp2(np.rint(np.log2(ratios) / 2)))


def _symmetrising_units(matrix: Array) -> Array:
    """Return the powers of 2 that make opposite entries most alike, by weighted least squares."""
    sizes = abs(matrix) / abs(matrix).max()
    weights = np.sqrt(sizes) * np.sqrt(sizes.T) * (1 - np.eye(len(sizes)))
    logarithms = np.log2(np.where(weights > 0, sizes, 1.0))
    laplacian = np.diag(weights.sum(axis=1)) - weights
    pulls = (weights * (logarithms - logarithms.T)).sum(axis=1) / 2
    exponents = np.linalg.lstsq(laplacian, pulls, rcond=None)[0]
    return np.asarray(np.exp2(np.rint(exponents)))


def _best_eigenpair(matrix: Array, real: bool) -> _Eigenpair:
    best = _Eigenpair(matrix, np.ones(len(matrix)), real)
    if best.condition <= _ILL_CONDITIONED:
        return best
    units = _symmetrising_units(matrix)
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(_Eigenpair.scaled(matrix, units)).all():
            break
        pair = _Eigenpair(matrix, units, real)
        best = best if best.condition * best.rounding <= pair.condition * pair.rounding else pair
        units = pair.better_units()
        if pair.condition <= _ILL_CONDITIONED or np.ptp(np.log2(units / pair.units)) <= 2:
            break
    return best


class Errors(NamedTuple):
    solver: float
    input: float


class DenseLeading:
    """The leading eigenvalue of a sum of `terms`, or the leading one of those that are `real`.

    Each of `changes` is a sample of the sum's rounding.
    """

    def __init__(
        self, base: AnyBasis, terms: Terms, changes: Sequence[Terms], real: bool = False
    ) -> None:
        self._real = real
        self._base, self._operator = base, Sum(base.size, terms)
        self._changes = [Sum(base.size, change) for change in changes]
        with np.errstate(all="ignore"):
            matrix = base.as_complex(self._operator.dense())
            if not np.isfinite(abs(matrix).sum()):
                raise OverflowError
            self._pair = pair = _best_eigenpair(matrix, real)
            right = pair.right * pair.units
            trace = right[: base.populations].sum()
            right = right * (abs(trace) / trace if trace else 1.0)
            self._right, self._left = base.as_real(right), pair.left / pair.units
            self._left = self._left / (self._left @ right)
            corrected = self._corrected() if _is_real(pair.value, pair.distances) else None
            self.value, self.errors = corrected or self._measured()
        #: The distance to the nearest other eigenvalue, if rounding cannot confuse them; else 0.
        self.gap = pair.gap if corrected else 0.0
        #: Whether the eigenvalue has an imaginary part that rounding does not explain.
        self.is_complex = not corrected and abs(pair.value.imag) > self.errors.input + pair.rounding

    def expectation(self, operator: Operator) -> float:
        """Return the first-order change of the eigenvalue if `operator` is added."""
        return float((self._left @ self._base.as_complex(operator.apply(self._right))).real)

    @property
    def term_size(self) -> float:
        """The size of the terms that add up to the eigenvalue."""
        pair = self._pair
        right = self._base.as_complex(self._right) / pair.units
        return float(abs(pair.left) @ abs(pair.matrix) @ abs(right))

    def _input_error(self) -> float:
        return _SAFETY * max(abs(self.expectation(change)) for change in self._changes)

    def _corrected(self) -> tuple[float, Errors] | None:
        """Refine the eigenvalue by Newton's method, if it is isolated."""
        base, pair, left = self._base, self._pair, self._pair.left
        if not max(pair.condition * pair.rounding, self._input_error()) < _LINEAR * pair.gap:
            return None
        x: Vector = widen(self._right)
        value, image, terms = pair.value.real, left @ pair.matrix, abs(left) @ abs(pair.matrix)
        for _ in range(_NEWTON_STEPS):
            x = base.with_real_trace(x)
            residual = base.as_complex(narrow(combine([(1.0, self._operator(x)), (-value, x)])))
            correction = self._left @ residual
            step = pair.solve((residual - correction * base.as_complex(narrow(x))) / pair.units)
            step -= (left @ step) / (left @ pair.right) * pair.right
            if not norm(step) * pair.condition < _LINEAR:
                return None
            value += float(correction.real)
            # The error of the left eigenvector meets that of the right one, which is the step.
            error = pair.condition * (abs(image - value * left) + EPS * terms) @ abs(step)
            error += EPS * (abs(self._left) @ abs(residual) + EPS * pair.condition * self.term_size)
            x = combine([(1.0, x), (-1.0, base.as_real(step * pair.units))])
            self._right = narrow(x)
            if error <= EPS * abs(value):
                break
        return value, Errors(_SAFETY * float(error), self._input_error())

    def _measured(self) -> tuple[float, Errors]:
        pair, rng, shift = self._pair, np.random.default_rng(0), 0.0
        for change in self._changes:
            noise = _RERUN_ROUNDINGS * EPS * rng.standard_normal(pair.matrix.shape)
            other = pair.scaled(self._base.as_complex(change.dense()), pair.units)
            other += pair.matrix * noise
            # A double eigenvalue may split along the imaginary axis for one sign, and stay put.
            for sign in (1, -1):
                moved = _rightmost(pair.matrix + sign * other, self._real)[0]
                shift = max(shift, abs(moved.real - pair.value.real))
        # Rounding spreads m eigenvalues that coincide over a circle, whose radius is the m-th root
        # of its size. So reruns differ by only an m-th of the error.
        shift *= 1 + np.count_nonzero(pair.distances <= _SAFETY * len(pair.units) * shift)
        # The leading eigenvalue of a positive evolution is real.
        return pair.value.real, Errors(pair.rounding + abs(pair.value.imag), _SAFETY * shift)
