"""The leading eigenvalue of a tilted generator.

Following an eigenvector in s can land on the wrong branch at a near-crossing. Instead this uses
positivity: (shift - L)^-1 takes the identity to a positive matrix exactly when the shift lies above
the leading eigenvalue, and that eigenvalue is then the one nearest to the shift.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError
from .._typing import EPS, Array
from .backend import Settings, Singular
from .derived import NO_SHIFT
from .gmres import orthogonalise
from .linear import LinearSolver, Record
from .operator import Generator, norm
from .wide import narrow

_VECTORS = 25
_SHIFTS = 60


class Eigenpair(NamedTuple):
    value: float
    vector: Array
    error: float


def _is_positive(generator: Generator, x: Array) -> bool:
    form = generator.block_form()
    values = np.concatenate([np.linalg.eigvalsh(s) for s in form.split(x, complex)], axis=None)
    return bool(values.min() >= -1e-9 * values.max() and values.max() > 0)


def _above_spectrum(
    generator: Generator, settings: Settings, shift: float, record: Record, patient: bool
) -> tuple[LinearSolver, Array] | None:
    """Return the solver, and the image of the identity, if the shift lies above the spectrum."""
    try:
        linear = LinearSolver(generator, settings, shift or NO_SHIFT, record)
        # Inside the spectrum no preconditioner works, so a stall is at first taken to say that.
        solution = (linear.solve if patient else linear.attempt)(generator.uniform, 1e-11)
    except Singular:
        return None
    fine = solution.converged and np.isfinite(solution.x).all()
    return (linear, -solution.x) if fine and _is_positive(generator, -solution.x) else None


def _nearest(linear: LinearSolver, shift: float, x: Array, goal: float, stiff: bool) -> Eigenpair:
    """Run Arnoldi on the inverse, until the eigenvalue is within `goal` or has stopped."""
    steps = min(_VECTORS, len(x))
    basis, hessenberg = np.empty((steps + 1, len(x))), np.zeros((steps + 1, steps))
    basis[0], value = x / norm(x), math.inf
    for j in range(steps):
        image = narrow(linear.refined(basis[j])) if stiff else linear.solve(basis[j], 1e-12).x
        hessenberg[: j + 1, j], rest = orthogonalise(basis[: j + 1], -image)
        exhausted = j + 1 == len(x) or norm(rest) <= 16 * EPS * norm(image)
        hessenberg[j + 1, j] = 0.0 if exhausted else norm(rest)
        ritz, vectors = np.linalg.eig(hessenberg[: j + 1, : j + 1])
        best = int(ritz.real.argmax())
        distance = 1 / ritz[best]
        value, old = shift - distance.real, value
        residual = abs(hessenberg[j + 1, j] * vectors[-1, best] * distance**2)
        error = residual + abs(distance.imag) + (0.0 if exhausted else abs(value - old))
        if exhausted or error <= goal:
            break
        basis[j + 1] = rest / norm(rest)
    vector = (vectors[:, best] / vectors[abs(vectors[:, best]).argmax(), best]).real @ basis[
        : j + 1
    ]
    return Eigenpair(float(value), vector, float(error + 1e-12 * abs(distance)))


def leading(
    generator: Generator, settings: Settings, guess: float, margin: float, least: float
) -> Eigenpair:
    """Find the eigenvalue to `rtol` of its size or of `least`, from a guess good to `margin`."""
    settings = replace(settings, preconditioner=None)
    fastest = float(generator.magnitudes.max())
    closest = 1e-12 * fastest
    margin, failures, above, patient = max(margin, closest), 0, math.inf, False
    for _ in range(_SHIFTS):
        shift = guess + margin
        record = Record()
        found = _above_spectrum(generator, settings, shift, record, patient or failures >= 3)
        if found is None:
            failures += 1
            if shift < above < math.inf:
                guess, margin = shift, (above - shift) / 2
            else:
                margin *= 4 if failures < 4 else 30
            continue
        (linear, start), above, failures = found, shift, 0
        # The first choice has stalled above the spectrum, so its stalls say nothing.
        patient |= bool(record.abandoned)
        size = max(abs(guess), least)
        stiff = EPS * fastest > 1e-4 * settings.rtol * min(size, margin)
        pair = _nearest(linear, shift, start, 0.003 * settings.rtol * size, stiff)
        size, distance = max(abs(pair.value), least), shift - pair.value
        # Seen from far away, the eigenvalues of a matrix that is far from normal are blurred.
        near = 0 < distance <= max(2 * size, 2 * closest)
        if near and (pair.error <= 0.1 * settings.rtol * size or distance <= 2 * closest):
            return pair
        guess = min(pair.value, shift - 1e-3 * margin)
        margin = max(min(max(10 * pair.error, 0.02 * distance), 0.3 * distance), closest)
    raise ConvergenceError(
        f"The leading eigenvalue did not converge; it is near {guess:.6g}. Try a smaller |s|, or "
        'method="direct".'
    )
