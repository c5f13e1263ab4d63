"""Generators that are a rate matrix, perhaps rescaled, or exactly a stacked Lindblad Liouvillian.

Their own models know which states are positive, so they give every statistic at any size.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.jumps.span import choi_indices
from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.liouvillian import LiouvillianModel
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .checks import krylov_basis
from .model import TraceLeak
from .rate_matrix import RateMatrix
from .vectors import VectorModel

# Lanczos steps in the search for a negative rate. A wrong basis shows in the first few.
_LANCZOS_STEPS = 20
# A negative rate is rounding up to this share of the largest entry, for each basis state.
_ROUNDED_RATE = 1e-14
# Weights with a common complex factor differ in phase by no more than its rounding.
_SAME_PHASE = 4 * EPS


class StackedLiouvillian(VectorModel, LiouvillianModel):
    """Stacked by columns or by rows: the second is the Liouvillian of the transposed state.

    Its trace vector is a multiple of the usual one, and starts with that factor.
    """

    def __init__(self, matrix: Entries, trace: Array, is_super: bool) -> None:
        self.matrix, self.trace, self.is_super = matrix, trace, is_super
        LiouvillianModel.__init__(self, matrix, math.isqrt(matrix.dimension), None)

    @property
    def _trace_factor(self) -> complex:
        return complex(self.trace[0])

    def _counted(self, channels: list[Channel]) -> list[Counted]:
        return super()._counted(self._like_generator(channels))

    def largest_share(self, channels: list[Channel]) -> float:
        return super().largest_share(self._like_generator(channels))

    def is_gain(self, operand: Any) -> bool:
        return True

    def _as_matrix(self, vector: Array) -> Any:
        return Entries.of(vector.reshape((self.dimension,) * 2, order="F")).matrix()


def _has_lindblad_form(matrix: Entries, dimension: int) -> bool:
    """Tell whether the Choi matrix is positive on traceless operators (Wolf and Cirac, 2008).

    It is not if, say, the coherences have another unit than the populations.
    """
    size, identity = matrix.dimension, np.eye(dimension).ravel()
    values = matrix.values / matrix.largest()
    choi = sp.csr_array((values, choi_indices(matrix, dimension)), shape=(size, size))

    def traceless(x: Array) -> Array:
        return np.asarray(x - x[:: dimension + 1].mean() * identity)

    def rates(x: Array) -> Array:
        return traceless(choi @ traceless(x))

    basis = krylov_basis(rates, np.random.default_rng(0).standard_normal(size) + 0j, _LANCZOS_STEPS)
    least = np.linalg.eigvalsh(basis.conj() @ np.transpose([rates(x) for x in basis]))[0]
    return bool(least >= -_ROUNDED_RATE * dimension)


def recognised(matrix: Entries, trace: Array, is_super: bool) -> VectorModel | None:
    """Return the special model that fits, if there is one."""
    dimension = math.isqrt(matrix.dimension)
    try:
        if trace.all() and np.ptp(np.angle(trace / trace[0])) <= _SAME_PHASE:
            return RateMatrix(matrix, trace)
        if np.array_equal(trace, trace[0] * np.eye(dimension).ravel()):
            model = StackedLiouvillian(matrix, trace, is_super)
            return model if is_super or _has_lindblad_form(matrix, dimension) else None
    except (ModelError, TraceLeak):
        # It may be valid in another basis. If not, the general checks give the reason.
        pass
    return None
