"""An orthonormal basis and the generator projected on it, in double-double precision.

In double precision, frequencies of 1e7 times the rates would leave nine digits of the rates. The
inner product is tr(X Y). In it the Hamiltonian part is antisymmetric, and stays so when projected,
so it makes no mode grow.
"""

import math
from fractions import Fraction

import numpy as np

from qutip_fcs._linalg.operators.operator import Generator, trace_weights
from qutip_fcs._linalg.precision import parts
from qutip_fcs._linalg.precision.parts import Parts
from qutip_fcs._linalg.precision.wide import Wide, dot
from qutip_fcs._linalg.solvers.entrywise import safe_norm
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS

# Lengths are estimated from this many random directions; one in 1e7 comes out ten times too short.
_PROBES = 8
# The most Gram-Schmidt sweeps for one vector. Two usually suffice.
_MAX_SWEEPS = 5
# Short of memory, the basis is cut down to no fewer vectors than this.
_MIN_VECTORS = 50
# A basis vector and its image, in two doubles each.
_BYTES_PER_ENTRY = 32.0
# Fixed, so that results are reproducible.
_SEED = 1984
# A vector is linearly dependent if orthogonalisation leaves only this share of it: its rounding.
_DEPENDENT = 16 * EPS**2


class WideBasis:
    def __init__(self, generator: Generator, vectors: int) -> None:
        self._generator, size = generator, generator.size
        self.capacity = min(vectors, size)
        while self.capacity > _MIN_VECTORS and not memory.fits(
            2 * _BYTES_PER_ENTRY * size * self.capacity
        ):
            self.capacity //= 2
        memory.require(
            _BYTES_PER_ENTRY * size * self.capacity, f"a Krylov basis for {size:,} unknowns"
        )
        self.dimension = 0
        self._weights = trace_weights(size, generator.singles)
        self._basis, self._images = np.empty((2, 2, self.capacity, size))
        self._projected = np.zeros((2, self.capacity, self.capacity))
        probes = np.random.default_rng(_SEED).standard_normal((_PROBES, size)) / math.sqrt(_PROBES)
        self._probes = parts.exactly(probes, 2)
        self._sketches = np.empty((2, 2, self.capacity, _PROBES))

    @property
    def basis(self) -> Parts:
        return self._basis[:, : self.dimension]

    @property
    def projected(self) -> Parts:
        """The generator on rows of coordinates: row j holds those of the image of vector j."""
        return self._projected[:, : self.dimension, : self.dimension]

    def coordinates(self, x: Parts) -> Parts:
        return parts.times_vector(self.basis, self._weights * x)

    def _minus_combination(self, x: Parts, coordinates: Parts) -> Parts:
        return parts.add(x, parts.product(coordinates[:, None], self.basis)[:, 0], -1.0)

    def add(self, x: Parts) -> bool:
        """Extend the basis; return whether x was linearly independent, and there was room."""
        first = size = safe_norm(x[0])
        if self.dimension == self.capacity or not 0 < first < math.inf:
            return False
        for sweep in range(_MAX_SWEEPS):
            # The first sweep only has to remove the bulk.
            rough = parts.exactly(self.basis[0] @ (self._weights * x[0]), 2)
            x = self._minus_combination(x, self.coordinates(x) if sweep else rough)
            before, size = size, safe_norm(x[0])
            if size <= _DEPENDENT * first:
                return False
            if sweep and size > before / 2:
                break
        zero = np.zeros_like(x)
        x = parts.add(zero, x, 1 / safe_norm(np.sqrt(self._weights) * x[0]))
        # One Newton step takes the normalisation to double-double precision.
        x = parts.add(zero, x, (3 - Fraction(dot(Wide(*x), Wide(*self._weights * x)))) / 2)
        image, j = parts.of_vector(self._generator.apply_wide(Wide(*x)), 2), self.dimension
        self._basis[:, j], self._images[:, j], self.dimension = x, image, j + 1
        self._projected[:, j, : j + 1] = self.coordinates(image)
        self._projected[:, :j, j] = parts.times_vector(self._images[:, :j], self._weights * x)
        for sketch, vector in zip(self._sketches, (x, image), strict=True):
            sketch[:, j] = parts.times_vector(self._probes, vector)
        return True

    def residual_sketches(self) -> Parts:
        """Return a random sketch of each residual: the part of a vector's image outside the span.

        Any combination of the rows has about the norm of the same combination of the residuals.
        """
        own, images = self._sketches[:, :, : self.dimension]
        return parts.add(images, parts.product(self.projected, own), -1.0)

    def residual_direction(self) -> Parts:
        """Return the largest residual. In a Krylov space the others are multiples of it."""
        j = int(abs(self.residual_sketches()[0]).sum(axis=1).argmax())
        return self._minus_combination(self._images[:, j], self.projected[:, j])
