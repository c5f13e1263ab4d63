"""Solves iω - L at many frequencies by projection on one small subspace (Galerkin's method)."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from qutip_fcs._linalg.operators.operator import norm
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array

Map = Callable[[Array], Any]

#: Up to this many unknowns, the Schur form of the whole generator costs less than a subspace.
SMALL = 200
# So many random projections give the norm of a residual to about 20%.
_SKETCHES = 16
# A new direction that is a smaller part of its vector than this is rounding.
_DEPENDENT = 100 * EPS


def products(drazin: Drazin) -> tuple[Map, Map]:
    """Return the products of the generator, and of its transpose, with the columns of a matrix."""
    generator = drazin.generator
    if generator.size > SMALL and drazin.record.method == "no-jump":
        # That back end is chosen where the matrix would be too large to form.
        return partial(_by_columns, generator.apply), partial(
            _by_columns, generator.apply_transposed
        )
    matrix = generator.dense() if generator.size <= SMALL else generator.matrix()
    return matrix.dot, matrix.T.dot


def _by_columns(apply: Map, x: Array) -> Array:
    images = np.empty(x.shape[::-1])
    for k, column in enumerate(x.T.copy()):
        images[k] = apply(column)
    return images.T.copy()


def on_columns(real_map: Map, z: Array) -> Array:
    """Apply a real map of columns along the first axis of a complex array, with no copy of it."""
    columns = np.ascontiguousarray(z, complex).reshape(len(z), math.prod(z.shape[1:]))
    images = np.ascontiguousarray(real_map(columns.view(float))).view(complex)
    return images.reshape(len(images), *z.shape[1:])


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

    def residuals(self, frequencies: Array, x: Array) -> Array:
        """Return ``b - (iω - L) x``, for x indexed [unknown, source, ω]."""
        residuals = on_columns(self.apply, x)
        residuals -= 1j * frequencies * x
        residuals += self.sources.T[:, :, None].astype(complex)
        return residuals


class Projection:
    """A side's systems on the span of `basis`, whose rows are orthonormal and decay."""

    def __init__(self, side: Side, basis: Array, matrix: Array) -> None:
        self.side, self.basis = side, basis
        # Unlike an eigenbasis, the Schur form is stable at an exceptional point.
        forms = la.rsf2csf(*la.schur(matrix)) if len(matrix) else (matrix, matrix)
        self._triangle, self._turn = map(np.asarray, forms)
        self._sources = (side.sources @ basis.T) @ self._turn.conj()
        self.scale = float(abs(self._triangle).max(initial=0.0))

    @classmethod
    def complete(cls, side: Side) -> "Projection":
        basis = la.qr(side.left[:, None])[0][:, 1:].T
        return cls(side, basis, basis @ side.apply(basis.T))

    def coordinates(self, frequencies: Array) -> Array:
        """Return those of the solutions, as [basis vector, source, ω]."""
        triangle, count = self._triangle, len(self._sources)
        z = np.tile(1j * frequencies, count)
        y = self._sources.T.repeat(len(frequencies), axis=1).astype(complex)
        for k in range(len(y) - 1, -1, -1):
            y[k] += triangle[k, k + 1 :] @ y[k + 1 :]
            y[k] /= z - triangle[k, k]
        return np.asarray(self._turn @ y).reshape(len(y), count, len(frequencies))

    def resonance(self, frequencies: Array) -> Array:
        """Return the inverse distance from each iω to the nearest Ritz value."""
        distances = abs(1j * frequencies[:, None] - self._triangle.diagonal())
        return np.asarray(1 / distances.min(axis=1, initial=np.inf))


class Subspace:
    """A growing basis. Random projections of its images give a cheap guide to the residuals."""

    def __init__(self, side: Side, capacity: int) -> None:
        size = len(side.left)
        memory.require(8.0 * (capacity + _SKETCHES) * size, "the subspace of the spectrum")
        self.side, self._rows, self._used = side, np.empty((capacity, size)), 0
        self._matrix = np.empty((0, 0))
        self._sketch = np.random.default_rng(1984).uniform(-1, 1, (_SKETCHES, size))
        self._sketch *= (3 / _SKETCHES) ** 0.5
        self._sketched = np.empty((2, _SKETCHES, 0))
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
        images, preimages = self.side.apply(new.T), self.side.apply_transposed(new.T)
        self._matrix = np.block([[self._matrix, basis[:old] @ images], [preimages.T @ basis.T]])
        sketched = [self._sketch @ new.T, self._sketch @ images]
        self._sketched = np.concatenate([self._sketched, sketched], axis=2)
        return Projection(self.side, basis, self._matrix)

    def residual_norms(self, frequencies: Array, coordinates: Array) -> Array:
        """Estimate them, as [source, ω], for coordinates from the present `projection`."""
        x, images = (on_columns(part.dot, coordinates) for part in self._sketched)
        sources = (self._sketch @ self.side.sources.T)[:, :, None]
        return np.asarray(np.linalg.norm(sources - 1j * frequencies * x + images, axis=0))
