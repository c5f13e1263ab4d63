"""Flexible GMRES that carries its slow directions from one right-hand side to the next.

SciPy's solvers can neither be stopped on a stall nor keep a single-precision basis.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._typing import EPS, Array
from .operator import norm

Map = Callable[[Array], Array]
#: Called with the steps so far and the relative residual; returns whether to go on.
Monitor = Callable[[int, float], bool]

RECYCLED = 12


class Solution(NamedTuple):
    x: Array
    #: The true residual, relative to the right-hand side.
    residual: float
    steps: int
    converged: bool


class GMRES:
    """Solves ``apply(x) = b``, preconditioned on the right, so the residual is the true one.

    After each cycle the directions that the preconditioner handled worst are kept, with their
    images, and later cycles are projected on them first (GCRO: de Sturler, 1996). So a slow
    mode is paid for once, and a loose solve does not miss it.
    """

    def __init__(self, magnitudes: Array, restart: int) -> None:
        self._magnitudes, self._restart = magnitudes, restart
        size = len(magnitudes)
        self._kept = np.empty((0, size))
        # The orthonormal images of `_kept` come first, then the Arnoldi basis.
        self._basis = np.empty((RECYCLED + restart + 1, size))
        self._directions = np.empty((restart, size))

    def solve(
        self, apply: Map, precondition: Map, b: Array, rtol: float, monitor: Monitor
    ) -> Solution:
        """Solve for one right-hand side; `apply` must be the same map in every call."""
        scale = norm(b)
        x, r, residual, steps, proceed = np.zeros_like(b), b, scale, 0, True
        if not scale:
            return Solution(x, 0.0, 0, True)

        def step(estimate: float) -> bool:
            nonlocal steps, proceed
            steps += 1
            proceed = monitor(steps, estimate / scale)
            return proceed and estimate > rtol * scale

        while True:
            recycled = len(self._kept)
            x += self._cycle(apply, precondition, r, step)
            r = b - apply(x)
            previous, residual = residual, norm(r)
            rounding = 8 * EPS * norm(self._magnitudes * x)
            if residual <= max(rtol * scale, rounding) and math.isfinite(rounding):
                return Solution(x, residual / scale, steps, True)
            stuck = not residual < 0.99 * previous
            if stuck:
                # Rounding in the images of very slow directions can block progress.
                self._kept = self._kept[:0]
            if not (proceed and math.isfinite(residual)) or (stuck and not recycled):
                return Solution(x, residual / scale, steps, False)

    def _cycle(
        self, apply: Map, precondition: Map, r: Array, step: Callable[[float], bool]
    ) -> Array:
        basis, kept, restart = self._basis, len(self._kept), self._restart
        projection, r = _orthogonalise(basis[:kept], r.copy())
        residual = norm(r)
        if not residual > 0:
            return np.asarray(projection @ self._kept)
        np.multiply(r, 1 / residual, out=basis[kept])
        hessenberg = np.zeros((kept + restart + 1, restart))
        # The left null vector of the Hessenberg matrix gives the residual with no rotations.
        null = np.zeros(restart + 1)
        null[0] = 1
        for j in range(restart):
            top = kept + j + 1
            self._directions[j] = precondition(basis[top - 1])
            w = apply(self._directions[j])
            before = norm(w)
            if not 0 < before < math.inf:
                return np.full_like(r, math.nan)
            hessenberg[:top, j], w = _orthogonalise(basis[:top], w)
            hessenberg[top, j] = after = norm(w)
            if after <= 8 * EPS * before:
                basis[top] = 0
                step(0.0)
                break
            np.multiply(w, 1 / after, out=basis[top])
            null[j + 1] = -(null[: j + 1] @ hessenberg[kept:top, j]) / after
            if not step(residual / norm(null[: j + 2])):
                break
        return self._conclude(hessenberg[: kept + j + 2, : j + 1], projection, residual)

    def _conclude(self, hessenberg: Array, projection: Array, residual: float) -> Array:
        """Return the cycle's best solution, and update the directions that are kept."""
        kept, steps = len(projection), hessenberg.shape[1]
        coupling = hessenberg[:kept]
        left, values, right = np.linalg.svd(hessenberg[kept:], full_matrices=False)
        usable = values > EPS * values[0]
        left, values, right = left[:, usable], values[usable], right[usable]
        y = (residual * left[0] / values) @ right
        x = y @ self._directions[:steps] + (projection - coupling @ y) @ self._kept
        new = min(RECYCLED - kept, len(values), 6)
        if new:
            weights = right[-new:] / values[-new:, None]
            directions = weights @ self._directions[:steps] - (weights @ coupling.T) @ self._kept
            images = left[:, -new:].T @ self._basis[kept : kept + steps + 1]
            self._basis[kept : kept + new] = images
            self._kept = np.concatenate([self._kept, directions])
        return np.asarray(x)


def _orthogonalise(basis: Array, w: Array) -> tuple[Array, Array]:
    """Classical Gram-Schmidt in place, repeated if it cancelled much."""
    overlaps = basis @ w
    w -= overlaps @ basis
    if norm(w) < 0.1 * norm(overlaps):
        again = basis @ w
        w -= again @ basis
        overlaps += again
    return overlaps, w
