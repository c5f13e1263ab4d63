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
# This many random projections give the norm of a residual to about 20%.
_SKETCH_SIZE = 16
# A vector is linearly dependent if orthogonalisation leaves less than this share of it.
_DEPENDENT = 100 * EPS
# Fixed, so that results are reproducible.
_SEED = 1984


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


class System(NamedTuple):
    """The primal system (with L) or the dual one (with its transpose); `sources` are rows."""

    apply: Map
    apply_transposed: Map
    #: Its stationary vector, and that of its transpose. Their product is 1.
    right: Array
    left: Array
    sources: Array

    def decaying(self, x: Array) -> Array:
        """Return x minus its stationary part."""
        return np.asarray(x - (self.left @ x) * self.right)

    def residuals(self, frequencies: Array, x: Array) -> Array:
        """Return ``b - (iω - L) x``, for x indexed [unknown, source, ω]."""
        residuals = on_columns(self.apply, x)
        residuals -= 1j * frequencies * x
        residuals += self.sources.T[:, :, None].astype(complex)
        return residuals


class Projection:
    """A system projected on the rows of `basis`, which are orthonormal, with no stationary part."""

    def __init__(self, system: System, basis: Array, matrix: Array) -> None:
        self.system, self.basis = system, basis
        # Unlike an eigenbasis, the Schur form is stable at an exceptional point.
        forms = la.rsf2csf(*la.schur(matrix)) if len(matrix) else (matrix, matrix)
        self._triangle, self._schur_vectors = map(np.asarray, forms)
        self._sources = (system.sources @ basis.T) @ self._schur_vectors.conj()
        self.scale = float(abs(self._triangle).max(initial=0.0))

    @classmethod
    def complete(cls, system: System) -> "Projection":
        """Project on all decaying modes, which is exact."""
        basis = la.qr(system.left[:, None])[0][:, 1:].T
        return cls(system, basis, basis @ system.apply(basis.T))

    def coordinates(self, frequencies: Array) -> Array:
        """Return the coordinates of the solutions in the basis, as [basis vector, source, ω]."""
        triangle, count = self._triangle, len(self._sources)
        z = np.tile(1j * frequencies, count)
        y = self._sources.T.repeat(len(frequencies), axis=1).astype(complex)
        for k in range(len(y) - 1, -1, -1):
            y[k] += triangle[k, k + 1 :] @ y[k + 1 :]
            y[k] /= z - triangle[k, k]
        return np.asarray(self._schur_vectors @ y).reshape(len(y), count, len(frequencies))

    def inverse_distance(self, frequencies: Array) -> Array:
        """Return the inverse distance from each iω to the nearest Ritz value."""
        distances = abs(1j * frequencies[:, None] - self._triangle.diagonal())
        return np.asarray(1 / distances.min(axis=1, initial=np.inf))


class Subspace:
    """A growing orthonormal basis, with a random sketch that estimates residuals cheaply."""

    def __init__(self, system: System, capacity: int) -> None:
        size = len(system.left)
        memory.require(8.0 * (capacity + _SKETCH_SIZE) * size, "the subspace of the spectrum")
        self.system, self._rows, self._used = system, np.empty((capacity, size)), 0
        self._matrix = np.empty((0, 0))
        self._sketch = np.random.default_rng(_SEED).uniform(-1, 1, (_SKETCH_SIZE, size))
        self._sketch *= (3 / _SKETCH_SIZE) ** 0.5
        self._sketched = np.empty((2, _SKETCH_SIZE, 0))
        for source in system.sources:
            self.add(source)

    @property
    def is_full(self) -> bool:
        return self._used == len(self._rows)

    def add(self, x: Array) -> Array:
        """Extend the basis by a real vector; return its part orthogonal to the old basis."""
        basis, lengths = self._rows[: self._used], [norm(x)]
        for _ in range(2):
            x = self.system.decaying(x)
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
        images, preimages = self.system.apply(new.T), self.system.apply_transposed(new.T)
        self._matrix = np.block([[self._matrix, basis[:old] @ images], [preimages.T @ basis.T]])
        sketched = [self._sketch @ new.T, self._sketch @ images]
        self._sketched = np.concatenate([self._sketched, sketched], axis=2)
        return Projection(self.system, basis, self._matrix)

    def residual_norms(self, frequencies: Array, coordinates: Array) -> Array:
        """Estimate the residual norms, as [source, ω], for coordinates from `projection`."""
        x, images = (on_columns(part.dot, coordinates) for part in self._sketched)
        sources = (self._sketch @ self.system.sources.T)[:, :, None]
        return np.asarray(np.linalg.norm(sources - 1j * frequencies * x + images, axis=0))
