"""Flexible GMRES that recycles a subspace of slow modes from one right-hand side to the next.

SciPy's solvers cannot be stopped when they stall.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.operator import norm
from qutip_fcs._support.arrays import EPS, Array

Map = Callable[[Array], Array]
#: Called with the steps so far and the relative residual; returns whether to go on.
Monitor = Callable[[int, float], bool]

#: The most directions recycled; how many one cycle contributes; and the steps that a cycle needs
#: for its directions to be taken once there are some. Chosen by trial.
RECYCLED, _NEW, _LONG_CYCLE = 12, 4, 25
# A vector within this many EPS of the terms that cancel in it is rounding.
_ROUNDING = 8


class Solution(NamedTuple):
    x: Array
    #: The true residual, relative to the right-hand side.
    residual: float
    steps: int
    converged: bool


class GMRES:
    """Solves ``apply(x) = b``, preconditioned on the right, so the residual is the true one.

    After each cycle the directions that the preconditioner handled worst are kept, with their
    images, and later cycles are projected on them first (GCRO: de Sturler, 1996). So each slow mode
    has to be found only once, and a solve to a loose tolerance does not miss it.
    """

    def __init__(self, magnitudes: Array, restart: int) -> None:
        self._magnitudes, self._restart = magnitudes, restart
        size = len(magnitudes)
        self._recycle_space = np.empty((RECYCLED, size))
        self._lengths: list[float] = []
        # The orthonormal images of `_recycled` come first, then the Arnoldi basis.
        self._basis = np.empty((RECYCLED + restart + 1, size))
        self._directions = np.empty((restart, size))

    @property
    def _recycled(self) -> Array:
        return self._recycle_space[: len(self._lengths)]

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
            recycled, before = len(self._recycled), steps
            x += self._cycle(apply, precondition, r, step)
            r = b - apply(x)
            previous, residual = residual, norm(r)
            rounding = _ROUNDING * EPS * norm(self._magnitudes * x)
            if residual <= max(rtol * scale, rounding) and math.isfinite(rounding):
                return Solution(x, max(residual, rounding / _ROUNDING) / scale, steps, True)
            if steps == before:
                # A cycle of recycled directions alone counts too, or such cycles might never end.
                step(residual)
            stalled = not residual < previous
            if stalled:
                # Rounding in the images of very slow directions can block progress.
                self._lengths.clear()
            if not (proceed and math.isfinite(residual)) or (stalled and not recycled):
                return Solution(x, residual / scale, steps, False)

    def _cycle(
        self, apply: Map, precondition: Map, r: Array, step: Callable[[float], bool]
    ) -> Array:
        basis, kept, restart = self._basis, len(self._recycled), self._restart
        projection, r = orthogonalise(basis[:kept], r.copy())
        residual = norm(r)
        if not residual > _ROUNDING * EPS * norm(projection):
            return np.asarray(projection @ self._recycled)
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
            if not math.isfinite(before):
                return np.full_like(r, math.nan)
            # A good preconditioner leaves w close to the last vector. With that part out first,
            # one sweep over the basis is usually enough.
            last = float(basis[top - 1] @ w)
            w -= last * basis[top - 1]
            hessenberg[:top, j], w = orthogonalise(basis[:top], w)
            hessenberg[top - 1, j] += last
            hessenberg[top, j] = after = norm(w)
            if after <= _ROUNDING * EPS * before:
                basis[top] = 0
                step(0.0)
                break
            np.multiply(w, 1 / after, out=basis[top])
            null[j + 1] = -(null[: j + 1] @ hessenberg[kept:top, j]) / after
            if not step(residual / norm(null[: j + 2])):
                break
        return self._finish_cycle(hessenberg[: kept + j + 2, : j + 1], projection, residual)

    def _finish_cycle(self, hessenberg: Array, projection: Array, residual: float) -> Array:
        """Return the cycle's least-squares solution, and update the recycled directions."""
        kept, steps = len(projection), hessenberg.shape[1]
        coupling = hessenberg[:kept]
        left, values, right = np.linalg.svd(hessenberg[kept:], full_matrices=False)
        usable = values > EPS * values[0]
        left, values, right = left[:, usable], values[usable], right[usable]
        y = (residual * left[0] / values) @ right
        x = y @ self._directions[:steps] + (projection - coupling @ y) @ self._recycled
        if len(values) and (kept < _NEW or steps >= _LONG_CYCLE):
            weights = right[-_NEW:] / values[-_NEW:, None]
            directions = (
                weights @ self._directions[:steps] - (weights @ coupling.T) @ self._recycled
            )
            self._recycle(directions, left[:, -_NEW:].T @ self._basis[kept : kept + steps + 1])
        return np.asarray(x)

    def _recycle(self, directions: Array, images: Array) -> None:
        """Add directions whose images are orthonormal to the others; drop the fastest if full."""
        for direction, image in zip(directions, images, strict=True):
            slot, length = len(self._lengths), norm(direction)
            if slot < RECYCLED:
                self._lengths.append(length)
            else:
                slot = int(np.argmin(self._lengths))
                if not length > self._lengths[slot]:
                    continue
                self._lengths[slot] = length
            self._recycle_space[slot], self._basis[slot] = direction, image

    def deflate(self, mode: Array, image: Array) -> None:
        """Add to the recycled directions a slow mode that was found by other means."""
        overlaps, image = orthogonalise(self._basis[: len(self._lengths)], image)
        if length := norm(image):
            self._recycle((mode - overlaps @ self._recycled)[None] / length, image[None] / length)


def orthogonalise(basis: Array, w: Array) -> tuple[Array, Array]:
    """Classical Gram-Schmidt in place, repeated if it cancelled much."""
    overlaps = basis @ w
    w -= overlaps @ basis
    if norm(w) < norm(overlaps):
        again = basis @ w
        w -= again @ basis
        overlaps += again
    return overlaps, w
