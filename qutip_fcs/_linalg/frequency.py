"""Linear solves with iω - L at one frequency, by the back ends for real systems."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from .._typing import EPS, Array
from .drazin import Drazin
from .linear import LinearSolver, Record
from .operator import BlockForm, Generator, complex_basis, transposed_by
from .secular import Secular
from .wide import Wide, multiply

# Keeps the system regular at an undamped frequency, relative to it. No mode that counts as
# decaying is this slow, so refinement removes the damping again.
_DAMPING = 16 * EPS
# Where ω or L is this small beside the other, leaving it out makes a good approximate inverse.
_NEGLIGIBLE = 1e-4
_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


class Solve(Protocol):
    """Solves ``(iω - L) x = b``, or the transposed system, to a residual of about `rtol`."""

    def __call__(self, b: Array, rtol: float, *, transposed: bool = False) -> Array: ...


def by_parts(real_map: Callable[[Array], Any], z: Array) -> Array:
    """Apply a real linear map to a complex vector."""
    image = real_map(z.real.copy())
    return np.asarray(image + 1j * real_map(z.imag.copy()) if z.imag.any() else image)


class Complexified:
    """A generator on complex combinations of its vectors: on matrices that are not Hermitian.

    Every entry of such a matrix is an unknown of its own, held as a pair of reals.
    """

    def __init__(self, base: Generator) -> None:
        self.base = base
        into, out = complex_basis(base.size, base.singles)
        # By whether they are for the adjoint, on which the change of basis acts inversely.
        self._into, self._out = (into, out.conj().T.tocsr()), (out, into.conj().T.tocsr())

    def pairs(self, z: Array, adjoint: bool = False) -> Array:
        return np.asarray(self._into[adjoint] @ z, complex).view(float)

    def combination(self, pairs: Array, adjoint: bool = False) -> Array:
        return np.asarray(self._out[adjoint] @ pairs.view(complex))

    @cached_property
    def matrix(self) -> sp.csr_array:
        entries = self._into[False] @ self.base.matrix() @ self._out[False]
        a, b = entries.data.real, entries.data.imag
        blocks = np.column_stack([a, -b, b, a]).reshape(-1, 2, 2)
        shape = (2 * self.base.size,) * 2
        real = sp.bsr_array((blocks, entries.indices, entries.indptr), shape=shape).tocsr()
        real.eliminate_zeros()
        real.sort_indices()
        return real

    @cached_property
    def times_i(self) -> sp.csr_array:
        return sp.csr_array(sp.kron(sp.eye_array(self.base.size), sp.csr_array(_TIMES_I), "csr"))


class AtFrequency(Generator):
    """The generator minus i times `frequency`, on the pairs of `Complexified`."""

    has_blocks = False

    def __init__(self, space: Complexified, frequency: float) -> None:
        self._base = base = space.base
        self._space, self._frequency = space, frequency
        self.size, self.populations, self.singles = 2 * base.size, base.populations, 0
        self.rate, self.depth, self.entries = base.rate, base.depth, 2 * base.entries
        self.magnitudes = np.repeat(base.magnitudes, 2) + abs(frequency)
        self._matrix: Any = None

    def apply(self, x: Array) -> Array:
        if self._matrix is not None:
            return np.asarray(self._matrix @ x)
        z = self._space.combination(x)
        return self._space.pairs(by_parts(self._base.apply, z) - 1j * self._frequency * z)

    def apply_transposed(self, x: Any) -> Any:
        if isinstance(x, Wide):
            return super().apply_transposed(x)
        if self._matrix is not None:
            return self._transpose @ x
        z = self._space.combination(x, adjoint=True)
        image = by_parts(self._base.apply_transposed, z) + 1j * self._frequency * z
        return self._space.pairs(image, adjoint=True)

    def apply_wide(self, x: Wide) -> Wide:
        """Multiply by the rounded matrix. Exact residuals come from the base generator."""
        return multiply(self.matrix(), x)

    def matrix(self) -> sp.csr_array:
        if self._matrix is None:
            self._matrix = self._space.matrix - self._frequency * self._space.times_i
        return self._matrix

    @cached_property
    def _transpose(self) -> sp.csc_array:
        return self.matrix().T

    def block_form(self) -> BlockForm:
        raise TypeError("a matrix that is not Hermitian has no real block form")

    def closed_classes(self) -> int:
        return self._base.closed_classes()

    def elimination_order(self) -> Array:
        order, singles = self._base.elimination_order(), self._base.singles
        both = np.column_stack([np.maximum(order, 2 * order - singles), 2 * order - singles + 1])
        return np.asarray(both[np.column_stack([order >= 0, order >= singles])])


class _SecularInverse:
    """The no-jump back end at a frequency."""

    method, exact, patience, description = "no-jump", False, 300, "no-jump inverse"

    def __init__(self, space: Complexified, frequency: float) -> None:
        base = space.base
        form = base.block_form()
        drift = [stack / base.rate for stack in form.blocks()]
        self._space = space
        self._secular = Secular(form, drift, base.rate, 1j * frequency / base.rate)

    def solve(self, b: Array) -> Array:
        return self._space.pairs(self._secular(self._space.combination(b)))

    def solve_transposed(self, b: Array) -> Array:
        space, dual = self._space, partial(self._secular, dual=True)
        x = transposed_by(dual, space.combination(b, adjoint=True), space.base.singles)
        return space.pairs(x, adjoint=True)


class FrequencySolvers:
    """Prepares solves at any frequency, starting with the back end that suited L."""

    def __init__(self, drazin: Drazin) -> None:
        self._drazin, self._method = drazin, drazin.record.method

    @cached_property
    def _space(self) -> Complexified:
        return Complexified(self._drazin.generator)

    def is_static(self, frequency: float) -> bool:
        """Tell whether a frequency is negligible beside the slowest mode."""
        return frequency * self._drazin.conditioning.inverse_norm <= _NEGLIGIBLE

    def at(self, frequency: float) -> Solve:
        generator = self._drazin.generator
        if self.is_static(frequency):
            return self._static
        if generator.magnitudes.max() * generator.size**0.5 <= _NEGLIGIBLE * frequency:
            return lambda b, rtol, transposed=False: b / (1j * frequency)
        method = "direct" if self._method == "direct" else "auto"
        secular = _SecularInverse(self._space, frequency) if self._method == "no-jump" else None
        settings = replace(
            self._drazin.settings, method=method, preconditioner=secular, reuse_patience=None
        )
        shifted, record = AtFrequency(self._space, frequency), Record()
        linear = LinearSolver(shifted, settings, _DAMPING * frequency, record)
        self._drazin.record.factorizations += 1
        return partial(self._oscillating, linear, record)

    def _static(self, b: Array, rtol: float, *, transposed: bool = False) -> Array:
        linear = self._drazin.linear
        return by_parts(lambda part: -linear.solve(part, rtol, transposed=transposed).x, b)

    def _oscillating(
        self, linear: LinearSolver, own: Record, b: Array, rtol: float, *, transposed: bool = False
    ) -> Array:
        # The transpose of the real system is the adjoint of the complex one.
        pairs = self._space.pairs(b.conj() if transposed else b, transposed)
        solution = linear.solve(pairs, rtol, transposed=transposed)
        record = self._drazin.record
        record.solves, record.iterations = record.solves + 1, record.iterations + solution.steps
        # A back end that failed here would most likely fail at the next frequency too.
        self._method = own.method
        x = self._space.combination(solution.x, transposed)
        return -(x.conj() if transposed else x)
