"""θ(s) and the rate function of a generator in any basis, from dense eigenvalues."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from qutip_fcs._linalg.operators.any_basis import AnyBasis
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.tilted.dense_eigenvalue import DenseLeading
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._statistics.tolerance import RELATIVE_ZERO, SAMPLES, Estimated
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .rate_function import _rate
from .theta import RANGE_LIMITS, Point, Theta


class _DenseTheta(Theta):
    def __init__(self, drazin: Drazin, counters: Sequence[Counter]) -> None:
        drazin.require_unique("large deviations")
        # A dense method has no cheaper way to fewer digits.
        super().__init__(drazin, counters, EPS)
        self.states = drazin.generator.size

    def _eigenvalue(self, s: float) -> Point:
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


def _on_grid(
    theta: Theta,
    at: Callable[[float], tuple[float, float, float]],
    points: Array,
    function: str,
    variable: str,
) -> Estimated:
    """`at` returns a value, its error and its size. The two names are for messages."""
    rows = []
    for point in points.tolist():
        try:
            rows.append(at(point))
        except OverflowError:
            raise ModelError(
                f"`{variable}list` must keep {RANGE_LIMITS}, got {variable} = {point:g}."
            ) from None
    values, errors, sizes = np.reshape(rows, (-1, 3)).T.copy()
    theta.warn(function + "({})", points, errors, sizes)
    return Estimated(values, errors)


def scgf(drazin: Drazin, counters: Sequence[Counter], slist: Array) -> Estimated:
    theta = _DenseTheta(drazin, counters)

    def at(s: float) -> tuple[float, float, float]:
        point = theta(s)
        is_zero = max(abs(point.value), point.error) <= point.negligible
        return point.value, point.error, math.inf if is_zero else abs(point.value)

    return _on_grid(theta, at, slist, "θ", "s")


def rate_function(drazin: Drazin, counters: Sequence[Counter], jlist: Array) -> Estimated:
    theta = _DenseTheta(drazin, counters)
    return _on_grid(theta, lambda j: _rate(theta, j, drazin.settings.rtol), jlist, "I", "j")
