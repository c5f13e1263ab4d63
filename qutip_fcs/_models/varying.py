"""The part of a generator, or of a counting term, that depends on time."""

from collections.abc import Callable
from typing import NamedTuple

import scipy.sparse as sp


class Varying(NamedTuple):
    """The sum of ``f(t) M`` over `terms`, plus ``remainder(t)``."""

    #: Constant matrices M, each with its real coefficient f.
    terms: list[tuple[sp.csr_array, Callable[[float], float]]]
    #: What the user gave as a function that returns a whole operator, and so has no coefficients.
    remainder: Callable[[float], sp.csr_array] | None = None

    def mapped(self, linear: Callable[[sp.csr_array], sp.csr_array]) -> "Varying":
        """Put every matrix through a linear map, such as the restriction to a sector."""
        terms, remainder = [(linear(matrix), f) for matrix, f in self.terms], self.remainder
        return Varying(terms, None if remainder is None else lambda t: linear(remainder(t)))
