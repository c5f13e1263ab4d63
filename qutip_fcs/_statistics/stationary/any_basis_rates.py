"""Tells when a generator in any basis is a rate equation, which needs no dense methods."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import scipy.sparse as sp

from qutip_fcs._linalg.operators.any_basis import AnyBasis
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.tilted.dense_eigenvalue import DENSE_LIMIT
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._support.errors import ModelError


@runtime_checkable
class _RateMatrix(Protocol):
    def holds_rates(self, jump: sp.csr_array) -> bool:
        """Tell whether a jump is made of this generator's own rates."""


def is_rate_equation(drazin: Drazin, *currents: Sequence[Counter]) -> bool:
    """Tell whether the currents count rates of a rate matrix. If not, refuse a large generator."""
    generator = drazin.generator
    zero = sp.csr_array((generator.size, generator.size))
    if isinstance(generator, _RateMatrix) and all(
        generator.holds_rates(sum((c.efficiency * c.jump.matrix() for c in counters), zero))
        for counters in currents
    ):
        return True
    assert isinstance(generator, AnyBasis)
    if (size := generator.unknowns) > DENSE_LIMIT:
        raise ModelError(
            f"`current` must count rates of `A`, as `A` has more than {DENSE_LIMIT} unknowns "
            f"({size}), got a jump with entries that are negative, complex or above those of `A`. "
            "Cumulants and spectra work with any jump."
        )
    return False
