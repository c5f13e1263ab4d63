"""A generator on an orthonormal basis, all in double-double precision.

In double precision, frequencies of 1e7 times the rates would leave nine digits of the rates.
The inner product is tr(X Y), in which a Hamiltonian only turns: projected, it makes no mode grow.
"""

import math
from fractions import Fraction

import numpy as np

from qutip_fcs._linalg.operators.operator import Generator, trace_weights
from qutip_fcs._linalg.precision import parts
from qutip_fcs._linalg.precision.parts import Parts
from qutip_fcs._linalg.precision.wide import Wide, dot
from qutip_fcs._linalg.solvers.entrywise import length
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS

# Lengths are estimated from this many random directions; one in 1e7 comes out ten times too short.
_PROBES = 8
_MOST_SWEEPS = 5
# Short of memory, the basis is cut down to no fewer vectors than this.
_FEWEST = 50


class WideBasis:
    def __init__(self, generator: Generator, vectors: int) -> None:
        self._generator, size = generator, generator.size
        self.room = min(vectors, size)
        while self.room > _FEWEST and not memory.fits(64.0 * size * self.room):
            self.room //= 2
        memory.require(32.0 * size * self.room, f"a Krylov basis for {size:,} unknowns")
        self.dimension = 0
        self._weights = trace_weights(size, generator.singles)
        self._basis, self._images = np.empty((2, 2, self.room, size))
        self._small = np.zeros((2, self.room, self.room))
        probes = np.random.default_rng(1984).standard_normal((_PROBES, size)) / math.sqrt(_PROBES)
        self._probes = parts.exactly(probes, 2)
        self._sketches = np.empty((2, 2, self.room, _PROBES))

    @property
    def basis(self) -> Parts:
        return self._basis[:, : self.dimension]

    @property
    def small(self) -> Parts:
        """The generator on rows of coordinates: row j holds those of the image of vector j."""
        return self._small[:, : self.dimension, : self.dimension]

    def coordinates(self, x: Parts) -> Parts:
        return parts.times_vector(self.basis, self._weights * x)

    def _less(self, x: Parts, coordinates: Parts) -> Parts:
        return parts.add(x, parts.product(coordinates[:, None], self.basis)[:, 0], -1.0)

    def add(self, x: Parts) -> bool:
        """Extend the basis; return whether x had anything new, and there was room for it."""
        first = size = length(x[0])
        if self.dimension == self.room or not 0 < first < math.inf:
            return False
        for sweep in range(_MOST_SWEEPS):
            # The first sweep only has to remove the bulk.
            rough = parts.exactly(self.basis[0] @ (self._weights * x[0]), 2)
            x = self._less(x, self.coordinates(x) if sweep else rough)
            before, size = size, length(x[0])
            if size <= 16 * EPS**2 * first:
                return False
            if sweep and size > before / 2:
                break
        zero = np.zeros_like(x)
        x = parts.add(zero, x, 1 / length(np.sqrt(self._weights) * x[0]))
        x = parts.add(zero, x, (3 - Fraction(dot(Wide(*x), Wide(*self._weights * x)))) / 2)
        image, j = parts.of_vector(self._generator.apply_wide(Wide(*x)), 2), self.dimension
        self._basis[:, j], self._images[:, j], self.dimension = x, image, j + 1
        self._small[:, j, : j + 1] = self.coordinates(image)
        self._small[:, :j, j] = parts.times_vector(self._images[:, :j], self._weights * x)
        for sketch, vector in zip(self._sketches, (x, image), strict=True):
            sketch[:, j] = parts.times_vector(self._probes, vector)
        return True

    def leaks(self) -> Parts:
        """Return a short row for each vector, in place of the part of its image that is outside.

        Any combination of the rows has about the length of the same combination of those parts.
        """
        own, images = self._sketches[:, :, : self.dimension]
        return parts.add(images, parts.product(self.small, own), -1.0)

    def way_out(self) -> Parts:
        """Return the largest part outside. In a Krylov space the others are multiples of it."""
        j = int(abs(self.leaks()[0]).sum(axis=1).argmax())
        return self._less(self._images[:, j], self.small[:, j])
