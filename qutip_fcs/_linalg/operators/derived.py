"""Generators derived from another. They do not conserve the trace, so solves need a shift."""

import sys
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from qutip_fcs._linalg.precision.wide import Scalar
from qutip_fcs._support.arrays import Array

from .operator import BlockForm, Generator, Jump, Operator, Sum, Terms
from .scaling import Scaling

#: A negligible shift. It tells the solvers that a generator is non-singular, with no steady state.
NO_SHIFT = sys.float_info.min


class _BlockFormWithoutJumps:
    """The block form of a base generator, less its jumps, whose rates tilting has changed."""

    def __init__(self, generator: Generator, scaling: Scaling | None) -> None:
        self._generator, self._scaling = generator, scaling
        self._form = generator.block_form()
        self.sizes = self._form.sizes

    def blocks(self) -> list[Array]:
        if self._scaling is None:
            return self._form.blocks()
        index = np.zeros(self._generator.size)
        index[: self._generator.populations] = np.arange(self._generator.populations)
        states = [x.diagonal(0, 1, 2).real.astype(int) for x in self.split(index, complex)]
        return [
            self._scaling.of_operator(own[:, :, None], own[:, None, :], stack, 0)
            for own, stack in zip(states, self._form.blocks(), strict=True)
        ]

    def split(self, x: Array, dtype: Any) -> list[Array]:
        return self._form.split(x, dtype)

    def join(self, blocks: list[Array], factor: float) -> Array:
        return self._form.join(blocks, factor)

    def jumps(self) -> list[Any]:
        return []


def rescaled_term(
    factor: Scalar, operator: Operator, scaling: Scaling | None
) -> tuple[Scalar, Operator]:
    """Return a term in the scaled unknowns. The factor may lie far outside double precision."""
    if scaling is None or scaling.is_identity:
        return factor, operator
    exact = Fraction(factor)
    power = (exact.numerator.bit_length() - exact.denominator.bit_length()) // 2
    unit = Fraction(1 << max(2 * power, 0), 1 << max(-2 * power, 0))
    return exact / unit, operator.rescaled(scaling, power)


class Combination(Sum, Generator):
    """A sum of `terms` on the sector of `base`, with the same evolution between jumps."""

    def __init__(self, base: Generator, terms: Terms, scaling: Scaling | None = None) -> None:
        self._base, self.rate, self.depth = base, base.rate, base.depth
        super().__init__(base.size, [rescaled_term(f, part, scaling) for f, part in terms if f])
        self.populations, self.singles, self.entries = base.populations, base.singles, base.entries
        self.magnitudes, self.has_blocks, self._scaling = base.magnitudes, base.has_blocks, scaling

    def block_form(self) -> BlockForm:
        return _BlockFormWithoutJumps(self._base, self._scaling)

    def closed_classes(self) -> int:
        return self._base.closed_classes()

    def elimination_order(self) -> Array:
        return self._base.elimination_order()

    def states_of_unknowns(self) -> tuple[Array, Array]:
        return self._base.states_of_unknowns()


class Tilted(Combination):
    """The generator with the gain of each jump multiplied by a factor; 0 removes it exactly."""

    def __init__(
        self, base: Generator, gains: Sequence[tuple[Scalar, Jump]], scaling: Scaling | None = None
    ) -> None:
        super().__init__(base, [*base.without([jump for _, jump in gains]), *gains], scaling)
