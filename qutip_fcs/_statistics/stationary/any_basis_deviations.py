"""θ(s) and the rate function of a generator in any basis, from dense eigenvalues."""

import math
from collections.abc import Sequence

import numpy as np

from qutip_fcs._linalg.operators.any_basis import AnyBasis
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.tilted.dense_eigenvalue import DenseLeading
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._statistics.tolerance import (
    RELATIVE_ZERO,
    SAMPLES,
    Estimated,
    attainable,
    warn_past_rtol,
)
from qutip_fcs._support.arrays import EPS, Array

from . import large_deviations
from .any_basis_rates import is_rate_equation
from .rate_function import rate_function as usual_rate_function
from .theta import Point, Theta

# Two points lie on one branch if the tangent at each misses the other by less than this share of
# the distance to the next eigenvalue. Any other branch is then missed by several times as much.
_SAME_BRANCH = 0.1
# A branch is followed in steps down to this share of s, which bounds the work. Chosen by trial.
_SHORTEST_STEP = 1 / 64
_COMPLEX = (
    "A complex eigenvalue leads there, which no true process has, and the real one could not be "
    "followed from s = 0. This happens at the edge of a truncated expansion, as in the harmonics "
    "of a drive, and if the evolution is not positive. Keep more terms, or stay nearer to the mean."
)


class DenseTheta(Theta):
    """θ(s) as the rightmost of all eigenvalues, which needs no positivity.

    That of a true process is real. If a complex one leads, as at the edge of a truncated expansion,
    θ is the leading real one, provided that it continues the branch through θ(0) = 0.
    """

    def __init__(self, drazin: Drazin, counters: Sequence[Counter], rtol: float) -> None:
        drazin.require_unique("large deviations")
        # A dense method has no cheaper way to fewer digits.
        super().__init__(drazin, counters, min(rtol, EPS))
        self.states = drazin.generator.size
        self._complex_fields: set[float] = set()

    def eigenvalue(self, s: float) -> Point:
        point, leading = self._solve(s, real=False)
        if leading.is_complex:
            candidate, real = self._solve(s, real=True)
            if real.gap and self._is_on_branch(s, candidate, real.gap):
                return candidate
            self._complex_fields.add(s)
        return point

    def _is_on_branch(self, s: float, point: Point, gap: float) -> bool:
        """Tell whether `point` continues θ, which is computed at more fields on the way to `s`."""
        if math.isinf(s):
            # From this field on, the counted jumps are below rounding.
            s = math.copysign(math.log(EPS) / min(self.weights), s)
            self(s)
        while True:
            last = max((k for k in self.points if min(0, s) <= k <= max(0, s)), key=abs)
            known, step = self.points[last], s - last
            if last in self._complex_fields:
                return False
            miss = max(abs(point.value - known.value - p.slope * step) for p in (known, point))
            if miss + known.error < _SAME_BRANCH * gap:
                return True
            if abs(step) <= _SHORTEST_STEP * abs(s):
                return False
            self(last + step / 2)

    def _solve(self, s: float, real: bool) -> tuple[Point, DenseLeading]:
        assert isinstance(self._generator, AnyBasis)
        gains = self._gains(s)
        terms = self._tilted(gains)
        changes = [
            [(f * g, change) for f, part in terms for g, change in self._rounding(part, seed)]
            for seed in range(SAMPLES)
        ]
        leading = DenseLeading(self._generator, terms, changes, real)
        weights = np.array([c.weights[0] for c in self._counters])
        flows = np.nan_to_num([float(f) * leading.expectation(jump) for f, jump in gains]) * weights
        error = sum(leading.errors) + EPS * abs(leading.value)
        terms_size = float(abs(flows) @ np.minimum(abs(s), 1 / abs(weights)))
        point = self.points[0.0]._replace(
            value=leading.value,
            error=error if math.isfinite(error) else math.inf,
            slope=float(flows.sum()),
            activity=float(abs(flows).sum()),
            negligible=RELATIVE_ZERO
            * max(terms_size, leading.term_size * (abs(leading.value) <= error)),
            input_error=leading.errors.input,
        )
        return point, leading

    def warn(self, what: str, where: Array, errors: Array, sizes: Array) -> None:
        if not self._complex_fields:
            return super().warn(what, where, errors, sizes)
        rtol = attainable(self._drazin.settings.rtol, self._generator.uncertainty)
        return warn_past_rtol(what, where, errors, sizes, rtol, _COMPLEX)


def _theta_type(drazin: Drazin, counters: Sequence[Counter]) -> type[Theta]:
    return Theta if is_rate_equation(drazin, counters) else DenseTheta


def scgf(drazin: Drazin, counters: Sequence[Counter], slist: Array) -> Estimated:
    return large_deviations.scgf(drazin, counters, slist, _theta_type(drazin, counters))


def rate_function(drazin: Drazin, counters: Sequence[Counter], jlist: Array) -> Estimated:
    return usual_rate_function(drazin, counters, jlist, _theta_type(drazin, counters))
