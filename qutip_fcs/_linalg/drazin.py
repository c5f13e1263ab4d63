"""The Drazin inverse of a generator, and its steady state at each stage of refinement."""

from typing import NamedTuple

from .._errors import SteadyStateError
from .._typing import EPS, Array
from .backend import Settings, Singular
from .linear import LinearSolver, Record, unrefinable
from .operator import Generator, norm
from .uniqueness import Conditioning, Degenerate, examine
from .wide import Vector, combine, head_sum, narrow, widen

#: The most passes of refinement.
PASSES = 12


class Stage(NamedTuple):
    """An approximate solution, and the correction that led to it."""

    vector: Vector
    correction: Array
    #: The factor by which the correction cut the residual, and the norm that it left.
    reduction: float
    residual: float


class Drazin:
    """Solves ``L x = b`` for traceless b and x, when the steady state is unique.

    Solutions are refined in passes. The residuals of later passes are computed in double-double
    precision, so their accuracy is limited neither by the solver nor by rounding.
    """

    #: The relative admixture of other steady states that refinement cannot see.
    leak = 0.0
    conditioning: Conditioning
    linear: LinearSolver

    def __init__(
        self, generator: Generator, settings: Settings, record: Record, guess: Array | None
    ) -> None:
        self.generator, self.settings, self.record = generator, settings, record
        self._steady: list[Stage] = []
        self._guess = self._prepare(guess)
        #: The first pass in double-double precision. An exact solver often needs none.
        self.first_wide = 2 if self.linear.exact and not self.leak else 1

    def _prepare(self, guess: Array | None) -> Array:
        """Set up the solver, and return the first guess of the steady state."""
        generator = self.generator
        # The graph is cheap to search beside a large solve, and gives a clearer verdict.
        if generator.size > 300 and (classes := generator.closed_classes()) > 1:
            raise Degenerate(f"its basis states fall into {classes} sets that nothing leaves")
        try:
            self.linear = LinearSolver(generator, self.settings, 0.0, self.record)
            self.conditioning = examine(self.linear)
        except Singular:
            raise Degenerate("its generator is singular on traceless states") from None
        return self.linear.gauge if guess is None or self.linear.exact else guess

    def _correction(self, residual: Array, reduction: float) -> tuple[Array, float]:
        solution = self.linear.solve(residual, reduction)
        return solution.x, solution.residual

    def check_source(self, source: Vector, scale: float) -> None:
        """Make sure that `source`, summed from terms of size `scale`, has a solution."""

    def default_reduction(self, number: int) -> float:
        # A further pass costs several steps, so one step more is cheap insurance against it.
        return 1e-6 if number == 0 else 1e-4 * max(self.linear.step_reduction, 0.1)

    def improve(
        self, number: int, source: Vector | None, x: Vector | None, reduction: float
    ) -> Stage:
        """Do pass `number` on ``L x = source``; no source stands for the steady state."""
        generator = self.generator
        precision = widen if number >= self.first_wide else narrow
        terms = [] if source is None else [(1.0, precision(source))]
        if x is not None:
            x = precision(x)
            terms.append((-1.0, generator(x)))
        residual = narrow(combine(terms))
        correction, achieved = self._correction(residual, reduction)
        x = correction if x is None else combine([(1.0, x), (1.0, correction)])
        excess = head_sum(x, generator.populations) - (source is None)
        x = combine([(1.0, x), (-excess, x if source is None else self._steady[-1].vector)])
        floor = EPS * self.conditioning.number
        return Stage(x, correction, max(achieved, floor), achieved * norm(residual))

    def steady(self, number: int, reduction: float | None = None) -> Stage:
        """Return the steady state after pass `number`. Each pass is done once, and shared."""
        while len(self._steady) <= number:
            done = len(self._steady)
            start = self._steady[-1].vector if done else self._guess
            goal = reduction if reduction and done == number else self.default_reduction(done)
            if not done and self.linear.exact and not self.leak and start is self.linear.gauge:
                self._steady.append(Stage(start, start, 1.0, 0.0))
            else:
                self._steady.append(self.improve(done, None, start, goal))
        return self._steady[number]

    def uncertainty(self, number: int, stage: Stage) -> float:
        """Estimate the norm of the error that is left after pass `number`."""
        step = norm(stage.correction)
        if number < self.first_wide:
            sizes = self.generator.magnitudes * narrow(stage.vector)
            return step + EPS * self.conditioning.inverse_norm * norm(sizes)
        return (
            min(1.0, 100 * stage.reduction) * step
            + norm(self.conditioning.response) * stage.residual
        )

    def is_accurate(self, number: int, stage: Stage, margin: float = 0.01) -> bool:
        goal = max(margin * self.settings.rtol, 10 * EPS) * norm(narrow(stage.vector))
        return number > 0 and self.uncertainty(number, stage) <= goal

    def state(self, margin: float = 1.0) -> Array:
        """Return the steady state to `margin` times `rtol`, or better."""
        for number in range(max(len(self._steady) - 1, 1), PASSES):
            if self.is_accurate(number, self.steady(number), margin):
                return narrow(self._steady[-1].vector)
        raise unrefinable("steady state")

    def solve(self, b: Array) -> Array:
        """Apply the Drazin inverse to any vector."""
        x: Vector | None = None
        scale = norm(b)
        for number in range(PASSES):
            steady = self.steady(number).vector
            precise = widen(b) if number >= self.first_wide else b
            source = self._decaying(precise, steady)
            stage = self.improve(number, source, x, self.default_reduction(number))
            x = stage.vector
            # A multiple of the steady state has the solution zero, to which nothing is relative.
            tiny = EPS * scale / (float(self.generator.magnitudes.max()) or 1.0)
            if self.is_accurate(number, stage) or (
                number and self.uncertainty(number, stage) <= tiny
            ):
                return narrow(x)
        raise unrefinable("Drazin inverse")

    def decaying_part(self, b: Array) -> Array:
        return narrow(self._decaying(b, self.state()))

    def require_unique(self, what: str) -> None:
        if self.leak:
            raise several_steady_states(
                f"`rho0` cannot select one for {what} when a symmetry hides them",
                "Write the model in a basis that shows its blocks, or restrict it to one.",
            )

    def _decaying(self, b: Vector, steady: Vector) -> Vector:
        return combine([(1.0, b), (-head_sum(b, self.generator.populations), steady)])


def several_steady_states(evidence: object, remedy: str) -> SteadyStateError:
    return SteadyStateError(f"The model has several steady states: {evidence}. {remedy}")
