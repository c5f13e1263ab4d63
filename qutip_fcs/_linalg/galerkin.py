"""Solves iω - L at many frequencies by projection on one small subspace (Galerkin's method)."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from .. import _memory
from .._typing import EPS, Array
from .operator import norm

Map = Callable[[Array], Any]

# So many random projections give the norm of a residual to about 20%.
_SKETCHES = 16
# A new direction that is a smaller part of its vector than this is rounding.
_DEPENDENT = 100 * EPS


class Side(NamedTuple):
    """The generator or its transpose, and the right-hand sides for it, as rows."""

    apply: Map
    apply_transposed: Map
    #: Its stationary vector, and that of its transpose. Their product is 1.
    right: Array
    left: Array
    sources: Array

    def decaying(self, x: Array) -> Array:
        return np.asarray(x - (self.left @ x) * self.right)

    def residuals(self, sources: Array, frequencies: Array, x: Array) -> Array:
        """Return ``b - (iω - L) x``, for x indexed [source, ω, unknown]."""
        residuals = x * (-1j * frequencies[:, None])
        residuals += sources[:, None]
        for row, z in zip(
            residuals.reshape(-1, x.shape[2]), x.reshape(-1, x.shape[2]), strict=True
        ):
            row.real += self.apply(z.real.copy())
            row.imag += self.apply(z.imag.copy())
        return residuals


def real_product(z: Array, matrix: Array) -> Array:
    """Multiply complex rows by a real matrix, without making a complex copy of it."""
    rows = z.reshape(np.prod(z.shape[:-1]), len(matrix))
    parts = np.concatenate([rows.real, rows.imag]) @ matrix
    product = np.empty((len(rows), matrix.shape[1]), complex)
    product.real, product.imag = parts[: len(rows)], parts[len(rows) :]
    return product.reshape(*z.shape[:-1], matrix.shape[1])


class Projection:
    """A side's systems on the span of `basis`, whose rows are orthonormal and decay."""

    def __init__(self, side: Side, basis: Array, matrix: Array) -> None:
        self.side, self.basis = side, basis
        # Unlike an eigenbasis, the Schur form is stable at an exceptional point.
        self._triangle, self._turn = (
            la.rsf2csf(*la.schur(matrix)) if len(matrix) else (matrix, matrix)
        )
        self._sources = (side.sources @ basis.T) @ self._turn.conj()
        self.scale = float(abs(self._triangle).max(initial=0.0))

    @classmethod
    def complete(cls, side: Side) -> "Projection":
        basis = la.qr(side.left[:, None])[0][:, 1:].T.copy()
        images = np.array([side.apply(row) for row in basis]).reshape(basis.shape)
        return cls(side, basis, basis @ images.T)

    def coordinates(self, frequencies: Array) -> Array:
        """Return those of the solutions, as [source, ω, basis vector]."""
        triangle, count = self._triangle, len(self._sources)
        z = np.tile(1j * frequencies, count)
        y = self._sources.T.repeat(len(frequencies), axis=1).astype(complex)
        for k in range(len(y) - 1, -1, -1):
            y[k] += triangle[k, k + 1 :] @ y[k + 1 :]
            y[k] /= z - triangle[k, k]
        return np.asarray(y.T @ self._turn.T).reshape(count, len(frequencies), len(y))

    def vectors(self, coordinates: Array) -> Array:
        return real_product(coordinates, self.basis)

    def resonance(self, frequencies: Array) -> Array:
        """Return the inverse distance from each iω to the nearest Ritz value."""
        distances = abs(1j * frequencies[:, None] - self._triangle.diagonal())
        return np.asarray(1 / distances.min(axis=1, initial=np.inf))


class Subspace:
    """A growing basis. Random projections of its images give a cheap guide to the residuals."""

    def __init__(self, side: Side, capacity: int) -> None:
        size = len(side.left)
        _memory.require(8.0 * (capacity + _SKETCHES) * size, "the subspace of the spectrum")
        self.side, self._rows, self._used = side, np.empty((capacity, size)), 0
        self._matrix = np.empty((0, 0))
        self._sketch = np.random.default_rng(1984).uniform(-1, 1, (size, _SKETCHES))
        self._sketch *= (3 / _SKETCHES) ** 0.5
        self._sketched = np.empty((2, 0, _SKETCHES))
        for source in side.sources:
            self.add(source)

    @property
    def is_full(self) -> bool:
        return self._used == len(self._rows)

    def add(self, x: Array) -> Array:
        """Extend the basis by a real vector; return its part that was new."""
        basis, lengths = self._rows[: self._used], [norm(x)]
        for _ in range(2):
            x = self.side.decaying(x)
            x -= (basis @ x) @ basis
            lengths.append(norm(x))
        if self.is_full or not lengths[2] > max(_DEPENDENT * lengths[0], 0.5 * lengths[1]):
            return np.zeros_like(x)
        self._rows[self._used] = x / lengths[2]
        self._used += 1
        self.__dict__.pop("projection", None)
        return x

    @cached_property
    def projection(self) -> Projection:
        basis, old = self._rows[: self._used], len(self._matrix)
        new = basis[old:]
        images, preimages = (
            np.array([apply(row) for row in new]).reshape(new.shape)
            for apply in (self.side.apply, self.side.apply_transposed)
        )
        self._matrix = np.block([[self._matrix, basis[:old] @ images.T], [preimages @ basis.T]])
        sketched = [new @ self._sketch, images @ self._sketch]
        self._sketched = np.concatenate([self._sketched, sketched], axis=1)
        return Projection(self.side, basis, self._matrix)

    def residual_norms(self, frequencies: Array, coordinates: Array) -> Array:
        """Estimate them, as [source, ω], for coordinates from the present `projection`."""
        x, images = (real_product(coordinates, part) for part in self._sketched)
        sources = (self.side.sources @ self._sketch)[:, None]
        return np.asarray(np.linalg.norm(sources - 1j * frequencies[:, None] * x + images, axis=2))
