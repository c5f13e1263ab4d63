"""θ(s) and the rate function of a generator in any basis, from dense eigenvalues."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from qutip_fcs._linalg.operators.any_basis import AnyBasis
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.tilted.dense_eigenvalue import DenseLeading
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._statistics.tolerance import RELATIVE_ZERO, SAMPLES
from qutip_fcs._support.arrays import EPS

from . import large_deviations
from .rate_function import rate_function as usual_rate_function
from .theta import Point, Theta


class DenseTheta(Theta):
    """θ(s) as the rightmost of all eigenvalues, which needs no positivity."""

    def __init__(self, drazin: Drazin, counters: Sequence[Counter], rtol: float) -> None:
        drazin.require_unique("large deviations")
        # A dense method has no cheaper way to fewer digits.
        super().__init__(drazin, counters, min(rtol, EPS))
        self.states = drazin.generator.size

    def eigenvalue(self, s: float) -> Point:
        assert isinstance(self._generator, AnyBasis)
        gains = self._gains(s)
        terms = self._tilted(gains)
        changes = [
            [(f * g, change) for f, part in terms for g, change in self._rounding(part, seed)]
            for seed in range(SAMPLES)
        ]
        leading = DenseLeading(self._generator, terms, changes)
        weights = np.array([c.weights[0] for c in self._counters])
        flows = np.nan_to_num([float(f) * leading.expectation(jump) for f, jump in gains]) * weights
        error = sum(leading.errors) + EPS * abs(leading.value)
        terms_size = float(abs(flows) @ np.minimum(abs(s), 1 / abs(weights)))
        return self.points[0.0]._replace(
            value=leading.value,
            error=error if math.isfinite(error) else math.inf,
            slope=float(flows.sum()),
            activity=float(abs(flows).sum()),
            negligible=RELATIVE_ZERO
            * max(terms_size, leading.term_size * (abs(leading.value) <= error)),
            input_error=leading.errors.input,
        )


scgf = partial(large_deviations.scgf, theta_type=DenseTheta)
rate_function = partial(usual_rate_function, theta_type=DenseTheta)
