"""The Drazin inverse of a generator, and its steady state at each stage of refinement.

The method is mixed-precision iterative refinement: corrections are solved for in double precision,
and residuals are computed in double-double precision.
"""

from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.backends.protocol import Settings, Singular
from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._linalg.precision.wide import Vector, Wide, combine, head_sum, narrow, widen
from qutip_fcs._linalg.solvers.entrywise import safe_norm, significant_residual, without_noise
from qutip_fcs._linalg.solvers.linear import LinearSolver, Record
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import SteadyStateError

from .uniqueness import SLOWEST, Conditioning, Degenerate, check_uniqueness, too_slow

#: The most passes of refinement, for a result that is judged by its norm.
PASSES = 12
# The first pass whose residual can be at the rounding of double-double precision.
_FIRST_ENTRYWISE = 3
# Above this size, searching the graph for closed classes is cheap beside a solve.
_GRAPH_SEARCH_SIZE = 300
# The factors by which the first pass, and each later one, must reduce the residual. Together they
# reach the default `rtol` with a margin.
_FIRST_REDUCTION, _LATER_REDUCTION = 1e-6, 1e-4
# A later pass asks for one GMRES step more, up to this factor, as that often saves a whole pass.
_EXTRA_STEP = 0.1
# The error may fall this many times less than the residual does. Chosen by trial.
_REDUCTION_SAFETY = 100
# A solution aims at this share of `rtol`, but not below what double precision can hold.
_RTOL_SHARE, _MIN_RTOL = 0.01, 10 * EPS
# The relative rounding of a trace in double-double precision, with a margin.
_TRACE_ROUNDING = 16 * EPS**2


class Stage(NamedTuple):
    """An approximate solution, and the correction that led to it."""

    vector: Vector
    correction: Array
    #: The factor by which the correction cut the residual, and the norm that it left.
    reduction: float
    residual: float
    #: In an entrywise pass, the componentwise backward error of the equations met to rounding.
    backward_error: float = 0.0


class Drazin:
    """Solves ``L x = b`` for traceless b and x, when the steady state is unique.

    Solutions are refined in passes. The residuals of later passes are computed in double-double
    precision, so their accuracy is limited neither by the solver nor by rounding.
    """

    #: The relative admixture of other steady states, which refinement cannot remove. It is non-zero
    #: exactly when there are several.
    admixture = 0.0
    conditioning: Conditioning
    linear: LinearSolver
    _double_precision_pass = True

    def __init__(
        self, generator: Generator, settings: Settings, record: Record, guess: Array | None
    ) -> None:
        self.generator, self.settings, self.record = generator, settings, record
        self._steady: list[Stage] = []
        self._guess = self._prepare(guess)
        #: The first pass in double-double precision. An exact solver often needs none.
        self.first_wide = 2 if self.linear.exact and self._double_precision_pass else 1

    def _prepare(self, guess: Array | None) -> Array:
        """Set up the solver, and return the first guess of the steady state."""
        generator = self.generator
        # Where it applies, the graph gives a clearer message than the numerical test.
        if generator.size > _GRAPH_SEARCH_SIZE and (classes := generator.closed_classes()) > 1:
            raise Degenerate(f"its basis states fall into {classes} sets that nothing leaves")
        try:
            self.linear = LinearSolver(generator, self.settings, 0.0, self.record)
            self.conditioning = check_uniqueness(self.linear)
        except Singular:
            raise too_slow(SLOWEST) from None
        return self.linear.gauge if guess is None or self.linear.exact else guess

    def _correction(self, residual: Array, reduction: float) -> tuple[Array, float]:
        """Solve for a correction; return it, and the relative residual that it leaves."""
        solution = self.linear.solve(residual, reduction)
        return solution.x, solution.residual

    def check_source(self, source: Vector, scale: float) -> None:
        """Raise if `source`, summed from terms of size `scale`, has a stationary part."""

    def default_reduction(self, number: int) -> float:
        """Return the factor by which pass `number` should reduce the residual."""
        if number == 0:
            return _FIRST_REDUCTION
        return _LATER_REDUCTION * max(self.linear.step_reduction, _EXTRA_STEP)

    def improve(
        self,
        number: int,
        source: Vector | None,
        x: Vector | None,
        reduction: float,
        terms: Array | None = None,
        *,
        unit_trace: bool = False,
    ) -> Stage:
        """Do pass `number` on ``L x = source``; no source stands for the steady state.

        `terms` holds the sizes of the terms that were summed to give the source.
        """
        generator, wide = self.generator, number >= self.first_wide
        precision, unit_trace = widen if wide else narrow, unit_trace or source is None
        parts = [] if source is None else [(1.0, precision(source))]
        if x is not None:
            x = precision(x)
            parts.append((-1.0, generator(x)))
        residual, backward_error = narrow(combine(parts)), 0.0
        if isinstance(x, Wide) and number >= _FIRST_ENTRYWISE and not self.admixture:
            if terms is None:
                terms = np.zeros(generator.size) if source is None else narrow(source)
            image, earlier = parts[-1][1], number - _FIRST_ENTRYWISE
            residual, backward_error = significant_residual(
                generator, x, image, residual, terms, earlier
            )
        correction, achieved = self._correction(residual, reduction)
        x = correction if x is None else combine([(1.0, x), (1.0, correction)])
        remaining = achieved * safe_norm(residual)
        achieved = max(achieved, EPS * self.conditioning.number)
        if backward_error:
            noisy, x = narrow(x), without_noise(generator, x, residual, correction, achieved)
            remaining += safe_norm(generator.apply(noisy - narrow(x)))
        elif wide:
            remaining += EPS**2 * safe_norm(generator.magnitudes * narrow(x))
            remaining += 0.0 if terms is None else EPS**2 * safe_norm(terms)
        excess = head_sum(x, generator.populations) - unit_trace
        # Correcting a trace error at the level of rounding would disturb the large entries again.
        if not backward_error or abs(float(excess)) > _TRACE_ROUNDING * generator.trace(
            abs(narrow(x))
        ):
            x = combine([(1.0, x), (-excess, x if unit_trace else self._steady[-1].vector)])
        return Stage(x, correction, achieved, remaining, backward_error)

    def steady(self, number: int, reduction: float | None = None) -> Stage:
        """Return the steady state after pass `number`. Each pass is done once, and shared."""
        while len(self._steady) <= number:
            done = len(self._steady)
            start = self._steady[-1].vector if done else self._guess
            goal = reduction if reduction and done == number else self.default_reduction(done)
            if not done and self.linear.exact and not self.admixture and start is self.linear.gauge:
                self._steady.append(Stage(start, start, 1.0, 0.0))
            else:
                self._steady.append(self.improve(done, None, start, goal))
        return self._steady[number]

    def uncertainty(self, number: int, stage: Stage) -> float:
        """Estimate the norm of the error that is left after pass `number`."""
        step = safe_norm(stage.correction)
        if number < self.first_wide:
            return step + self._perturbation_bound(EPS, stage)
        slow_mode_error = safe_norm(self.conditioning.response) * stage.residual
        return min(1.0, _REDUCTION_SAFETY * stage.reduction) * step + slow_mode_error

    def _perturbation_bound(self, relative: float, stage: Stage) -> float:
        """Bound the effect of a relative error in the terms of the equations."""
        terms = safe_norm(self.generator.magnitudes * narrow(stage.vector))
        return relative * self.conditioning.inverse_norm * terms

    def is_accurate(self, number: int, stage: Stage, margin: float = _RTOL_SHARE) -> bool:
        return number > 0 and self.uncertainty(number, stage) <= self._goal(stage, margin)

    def _goal(self, stage: Stage, margin: float) -> float:
        return max(margin * self.settings.rtol, _MIN_RTOL) * safe_norm(narrow(stage.vector))

    def state(self, margin: float = 1.0) -> Array:
        """Return the steady state to `margin` times `rtol`, or better."""
        for number in range(max(len(self._steady) - 1, 1), max(PASSES, len(self._steady))):
            if self.is_accurate(number, self.steady(number), margin):
                return narrow(self._steady[-1].vector)
        raise self.linear.refinement_error("steady state")

    def solve(self, b: Array) -> Array:
        """Apply the Drazin inverse to any vector."""
        return self.solve_with_error(b)[0]

    def solve_with_error(self, b: Vector) -> tuple[Array, float]:
        """Apply the Drazin inverse, and estimate the norm of the error."""
        generator, rough = self.generator, narrow(b)
        x: Vector | None = None
        scale, trace = safe_norm(rough), abs(generator.trace(rough))
        # An absolute tolerance, as the solution is zero if b is a multiple of the steady state.
        tiny = EPS * scale / (float(generator.magnitudes.max()) or 1.0)
        for number in range(PASSES):
            steady, wide = self.steady(number), number >= self.first_wide
            source = self._decaying(widen(b) if wide else rough, steady.vector)
            terms = abs(rough) + trace * abs(narrow(steady.vector))
            stage = self.improve(number, source, x, self.default_reduction(number), terms)
            x = stage.vector
            inherited_error = trace * self.uncertainty(number, steady) + (
                0.0 if wide else EPS * scale
            )
            error = (
                self.uncertainty(number, stage) + self.conditioning.inverse_norm * inherited_error
            )
            last = number == PASSES - 1 and self.is_accurate(number, stage)
            if last or (number and error <= max(self._goal(stage, _RTOL_SHARE), tiny)):
                error += self._perturbation_bound(stage.backward_error, stage)
                return narrow(x), error + self.admixture * (
                    safe_norm(narrow(x)) + scale / generator.rate
                )
        raise self.linear.refinement_error("Drazin inverse")

    def decaying_part(self, b: Array) -> Array:
        """Return b minus its projection on the steady states."""
        return narrow(self._decaying(b, self.state()))

    def require_unique(self, what: str) -> None:
        if self.admixture:
            raise several_steady_states(
                f"{what} need `rho0` to reach just one, through the model's non-zero entries",
                "Give a `rho0` inside one block, in a basis that shows the blocks.",
            )

    def _decaying(self, b: Vector, steady: Vector) -> Vector:
        return combine([(1.0, b), (-head_sum(b, self.generator.populations), steady)])


def several_steady_states(evidence: object, remedy: str) -> SteadyStateError:
    return SteadyStateError(f"The model has several steady states: {evidence}. {remedy}")
