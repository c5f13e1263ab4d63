"""Linear solves that escalate to a stronger setting, or another back end, when they stall."""

import math
import time
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from qutip_fcs._linalg.backends.choice import Candidate, candidates
from qutip_fcs._linalg.backends.protocol import Inverse, Settings, Unsuitable
from qutip_fcs._linalg.operators.operator import Generator, largest, norm
from qutip_fcs._linalg.precision.wide import narrow
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

from .gmres import GMRES, RECYCLED, Solution

# The GMRES basis is sized to about this many bytes.
_BASIS_BYTES = 6e8
# When every inverse has failed, the best is tried again with this many times the steps.
_LAST_RESORT = 20
# The range of the GMRES restart length, and its factor in the last resort. Chosen by trial.
_MIN_RESTART, _MAX_RESTART, _LAST_RESORT_RESTART = 20, 100, 4
# Bytes for each unknown and GMRES step: a basis vector and its preconditioned image.
_STEP_BYTES = 16.0
# A state has a norm of at most 1, so a rough one that is this far above it is useless.
_MAX_GAUGE_NORM = 1e3
# Convergence is judged only after this many steps, and this fraction (1/n) of those allowed.
_MIN_STEPS, _WARM_UP_DIVISOR = 8, 5
# An inverse that converged within its trial gets this many times the steps from then on, as
# replacing it halfway through a calculation would waste more.
_TRIAL_EXTENSION = 3
# Keeps the logarithm of a residual finite.
_MIN_RESIDUAL = 1e-300


@dataclass
class Record:
    """The back end in use and the work done so far, for ``stats``."""

    method: str = ""
    reason: str = ""
    description: str = ""
    iterations: int = 0
    solves: int = 0
    factorizations: int = 0
    factorization_time: float = 0.0
    solving_time: float = 0.0
    abandoned: list[str] = field(default_factory=list)


class LinearSolver:
    """Solves ``(L - shift) x = b``. With no shift, b and x are traceless.

    The same factorisation serves the `transposed` system. With no shift, its b and x are
    observables, which are then defined only up to a multiple of the identity.
    """

    def __init__(
        self, generator: Generator, settings: Settings, shift: float, record: Record
    ) -> None:
        self.generator, self._settings, self._shift = generator, settings, shift
        self._record = record
        self._candidates = candidates(generator, shift, settings)
        self._best: tuple[float, Candidate] | None = None
        #: The logarithmic fall of the residual per step in the latest solve, and the factor on the
        #: allowed steps.
        self._log_reduction, self._budget_factor = 0.0, 1
        self._memory_error: MemoryError | None = None
        self.inverse: Inverse
        #: A rough steady state of trace 1. Solutions are made traceless by subtracting a multiple.
        self.gauge: Array
        given = settings.preconditioner
        step_budget = settings.reuse_step_budget and -(-settings.reuse_step_budget // 2)
        if given is None:
            self._build_next()
        else:
            self._current = Candidate(
                given.method, "a preconditioner was given", lambda: given, step_budget
            )
            if not self._use(given, exact=False):
                self.escalate("gave no finite values")

    def _use(self, inverse: Inverse, *, exact: bool) -> bool:
        """Start using an inverse; return whether its results are finite."""
        generator, record = self.generator, self._record
        self.inverse, self.exact, self._log_reduction = inverse, exact, 0.0
        record.method, record.reason = self._current[:2]
        record.description = inverse.description
        #: The limit on GMRES steps while the inverse is on trial; None once it has converged.
        self.trial_steps = self._current.step_budget if self._budget_factor == 1 else None
        self._step_budget = self.trial_steps or inverse.step_budget * self._budget_factor
        #: Keyed by `transposed`, as the two systems have different slow modes.
        self._gmres = {} if exact else {False: self._new_gmres()}
        if self._shift:
            return True
        source = np.eye(1, generator.size)[0] if inverse.exact else generator.uniform
        with np.errstate(all="ignore"):
            rough = inverse.solve(source)
            self.gauge = rough / generator.trace(rough) if generator.trace(rough) else rough
            if not generator.trace(self.gauge) > 0.5 or not norm(self.gauge) < _MAX_GAUGE_NORM:
                self.gauge = generator.uniform
        return exact or bool(np.isfinite(rough).all())

    @property
    def step_reduction(self) -> float:
        """The factor by which one step of the latest solve cut its residual; 1 if there is none."""
        return math.exp(-max(self._log_reduction, 0.0))

    def _new_gmres(self) -> GMRES:
        size, restart = self.generator.size, self._settings.restart
        per_step = _STEP_BYTES * size
        if restart is None:
            affordable = min(max(_BASIS_BYTES / per_step, _MIN_RESTART), _MAX_RESTART)
            restart = int(affordable * min(self._budget_factor, _LAST_RESORT_RESTART))
            # Leave room for a second basis, which the transposed system needs.
            while restart > _MIN_RESTART and not memory.fits(2 * per_step * (restart + RECYCLED)):
                restart //= 2
        restart = min(restart, size)
        memory.require(per_step * (restart + RECYCLED), f"the GMRES basis for {size:,} unknowns")
        return GMRES(self.generator.magnitudes, restart)

    def _build_next(self) -> None:
        record = self._record
        while True:
            candidate = next(self._candidates, None)
            if candidate is None:
                if self._best is None or self._budget_factor > 1 or self._memory_error:
                    raise self._final_error()
                candidate, self._budget_factor = self._best[1], _LAST_RESORT
            self._current, start = candidate, time.perf_counter()
            try:
                inverse = candidate.build()
                given = inverse is self._settings.preconditioner
                record.factorizations += not given
                if self._use(inverse, exact=inverse.exact and not given):
                    return
                record.abandoned.append(f"{candidate.method}: {inverse.description} overflowed")
            except (Unsuitable, MemoryError) as error:
                if isinstance(error, MemoryError) and self._memory_error is None:
                    self._memory_error = error.with_traceback(None)
                record.abandoned.append(f"{candidate.method}: {error}")
            finally:
                record.factorization_time += time.perf_counter() - start

    def _final_error(self) -> Exception:
        if self._memory_error:
            return self._memory_error
        # "auto" ends on a direct solve, so there is no other method to advise.
        remedy = (
            'Try method="auto" with default options.'
            if self._settings.method != "auto"
            else "Try a smaller cutoff."
        )
        return ConvergenceError(
            f"The linear solve did not converge: {'; '.join(self._record.abandoned)}. {remedy}"
        )

    def refinement_error(self, what: str) -> ConvergenceError:
        """Return the error for a refinement that gained too few digits."""
        remedy = (
            "Its time scales are too far apart for double precision: eliminate the fastest states, "
            "or speed up the slowest process."
            if self.exact
            else 'Try method="direct", if memory allows.'
        )
        return ConvergenceError(
            f"Refinement of the {what} did not converge: the model is too ill-conditioned for "
            f"the {self.inverse.description}. {remedy}"
        )

    def escalate(self, why: str) -> None:
        """Give up on the present inverse, and prepare the next."""
        self._record.abandoned.append(f"{self._current.method}: {self.inverse.description} {why}")
        if not self.exact and (self._best is None or self._log_reduction >= self._best[0]):
            self._best = self._log_reduction, self._current
        del self.inverse, self._gmres
        self._build_next()

    def _apply(self, x: Array, transposed: bool = False) -> Array:
        y = narrow(self.generator.apply_transposed(x)) if transposed else self.generator.apply(x)
        return y - self._shift * x if self._shift else self._without_trace(y)

    def _without_trace(self, y: Array) -> Array:
        """Remove, in place, the trace that rounding gave y, which GMRES could not reduce."""
        y[: self.generator.populations] -= self.generator.trace(y) / self.generator.populations
        return y

    def _precondition(self, b: Array) -> Array:
        x = self.inverse.solve(b)
        if not self._shift:
            x -= self.generator.trace(x) * self.gauge
        return x

    def _centred(self, observable: Array) -> Array:
        """Return an observable less its mean in the gauge state."""
        centred = observable.copy()
        centred[: self.generator.populations] -= self.gauge @ observable
        return centred

    def _precondition_transposed(self, b: Array) -> Array:
        if self._shift:
            return self.inverse.solve_transposed(b)
        return self._centred(self.inverse.solve_transposed(self._centred(b)))

    def attempt(self, b: Array, rtol: float, *, transposed: bool = False) -> Solution:
        """Solve with the present inverse, which may fail."""
        began = time.perf_counter()
        solution = self._attempt(b, rtol, transposed)
        if solution.converged and self.trial_steps:
            self._step_budget, self.trial_steps = _TRIAL_EXTENSION * self.trial_steps, None
        self._record.solves += 1
        self._record.solving_time += time.perf_counter() - began
        return solution

    def _attempt(self, b: Array, rtol: float, transposed: bool) -> Solution:
        if not self._shift:
            # If b was mostly trace, rounding leaves a trace as large as the rest, so remove it
            # twice.
            b = self._centred(b) if transposed else b - self.generator.trace(b) * self.gauge
            b = b if self.exact else self._without_trace(b)
        scale = largest(b)
        if not 0 < scale < math.inf:
            return Solution(b, 0.0, 0, True)
        b = b / scale
        precondition = self._precondition_transposed if transposed else self._precondition
        if self.exact:
            x = precondition(b)
            residual = EPS * norm(self.generator.magnitudes * x) / (norm(b) or 1.0)
            return Solution(scale * x, residual, 0, True)
        history = [0.0]

        def monitor(steps: int, residual: float) -> bool:
            history.append(-math.log(max(residual, _MIN_RESIDUAL)))
            self._settings.progress("GMRES", min(history[-1] / -math.log(rtol), 1.0))
            return self._will_converge(history, -math.log(rtol))

        if transposed not in self._gmres:
            self._gmres[transposed] = self._new_gmres()
        apply = partial(self._apply, transposed=transposed)
        with np.errstate(all="ignore"):
            solution = self._gmres[transposed].solve(apply, precondition, b, rtol, monitor)
        self._settings.progress("GMRES", 1.0)
        self._record.iterations += solution.steps
        if solution.residual > 0:
            self._log_reduction = -math.log(solution.residual) / max(solution.steps, 1)
        limit = self._settings.maxiter
        if not solution.converged and limit is not None and solution.steps >= limit:
            raise ConvergenceError(
                f"The linear solve did not converge: the residual is {solution.residual:.1e} after "
                f"`maxiter` = {limit} steps, and {rtol:.1e} is needed. Raise `maxiter`, or leave "
                "it out."
            )
        return solution._replace(x=scale * solution.x)

    def _will_converge(self, history: list[float], goal: float) -> bool:
        """Extrapolate the recent rate of convergence, to notice a stall early."""
        steps, step_budget = len(history) - 1, self._step_budget
        if self._settings.maxiter is not None and steps >= self._settings.maxiter:
            return False
        if steps < min(max(step_budget // _WARM_UP_DIVISOR, _MIN_STEPS), step_budget):
            return True
        rate = (history[-1] - history[steps // 2]) / (steps - steps // 2)
        return goal - history[-1] < rate * (2 * step_budget - steps)

    def solve(self, b: Array, rtol: float, *, transposed: bool = False) -> Solution:
        """Solve, or raise `ConvergenceError` when nothing is left to try."""
        while not (solution := self.attempt(b, rtol, transposed=transposed)).converged:
            self.escalate_after(solution)
        return solution

    def deflate(self, mode: Array) -> None:
        """Deflate a slow mode, so that later solves treat it exactly."""
        if not self.exact:
            self._gmres[False].deflate(mode, self._apply(mode))

    def escalate_after(self, failed: Solution) -> None:
        """Escalate because of a solve that did not converge."""
        self.escalate(f"stalled at a residual of {failed.residual:.1e} after {failed.steps} steps")
