"""Long-time cumulants under a periodic drive, by shooting over one period.

In the long run the derivatives of the normalised tilted state are periodic. Each solves
(P - 1) x = b, where P evolves for one period; GMRES applies P by integrating, and never forms it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.operator import norm
from qutip_fcs._linalg.solvers.gmres import GMRES, Solution
from qutip_fcs._linalg.steady_state.drazin import several_steady_states
from qutip_fcs._statistics.positivity import warn_if_negative
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import AccuracyWarning, ConvergenceError, ModelError, warn

from .dynamics import CumulantEquation, Dynamics, Progress
from .floquet_modes import SecularInverse
from .tightening import (
    GLOBAL_ERROR,
    LOOSEST,
    TIGHTEST,
    AbsoluteTolerance,
    Derivative,
    count_resolution,
    natural_sizes,
)

# A mode that decays by less than this in a period cannot be told from a second steady state.
_SLOWEST = 1e-8
# The most GMRES steps in a solve, and the most passes through all orders.
_STEPS, _PASSES = 600, 8
# GMRES restarts after this many steps. Its two bases then take this many bytes for each unknown.
_RESTART, _BYTES_PER_UNKNOWN = 300, 6000.0
# From this many steps on, GMRES has stalled if the last half gained less than this factor.
_PATIENCE, _LEAST_GAIN = 100, 0.9
# The integrator's tolerance within GMRES lies in this range. It is chosen so that its error, which
# the slowest mode magnifies, stays below the third number.
_COARSE, _FINE, _MAGNIFIED_ERROR = 1e-8, 1e-12, 1e-6
# The test for a second periodic state solves for a random vector to this residual over the
# dimension. A solution that is this many times as long shows a slow mode.
_PROBE_RESIDUAL, _SLOW = 1e-3, 1e3
# That mode is then isolated by a solve to this residual, and is real if this much of it is left.
_MODE_RESIDUAL, _MODE_LEFT = 1e-11, 1e-5
# The preconditioner's steady state fixes the trace, unless it is this many times its own trace.
_LONGEST_GAUGE = 1e3
# Each pass reduces the residuals and the integrator's tolerance by these factors.
_REDUCTION, _TIGHTENING = 1e-3, 100
# The first pass reduces the residuals to a tenth of `rtol`, within this range. Its tolerance
# leaves room to tighten.
_FIRST_REDUCTION, _FIRST_TIGHTEST = (1e-7, 1e-4), 1e3 * TIGHTEST
# Beyond this relative error there is no result to give.
_USELESS = 1e-2
# The progress of a solve stays below 1, which would close its bar, and a residual above 0.
_UNFINISHED, _TINY = 0.99, 1e-300
_SEED = 1993


class Periodic(NamedTuple):
    values: Array
    errors: Array
    #: At the start of a period.
    state: Array
    stats: dict[str, Any]


class _Shooting:
    """Solves (P - 1) x = b for traceless Hermitian x, as real vectors."""

    def __init__(self, dynamics: Dynamics, period: float, progress: Progress) -> None:
        self._dynamics, self._span, self._progress = dynamics, np.array([0, period]), progress
        self._head, size = dynamics.dimension, dynamics.size
        memory.require(_BYTES_PER_UNKNOWN * size, f"the Krylov basis for {size:,} unknowns")
        self._secular = (
            SecularInverse(dynamics, period) if dynamics.hamiltonian_and_jumps(0.0) else None
        )
        self.uniform = (np.arange(size) < self._head) / self._head
        self.gauge, self.steps, self._tolerance = self.uniform, 0, _COARSE
        rough = self._inverse(self.uniform)
        if norm(rough) < _LONGEST_GAUGE * abs(rough[: self._head].sum()):
            self.gauge = rough / rough[: self._head].sum()
        self._noise = np.empty(size)
        self._gmres = GMRES(self._noise, min(size, _RESTART))
        self._check_uniqueness()

    def _inverse(self, b: Array) -> Array:
        return self._dynamics.pack(self._secular(self._dynamics.unpack(b))) if self._secular else -b

    def _precondition(self, b: Array) -> Array:
        x = self._inverse(b)
        return np.asarray(x - x[: self._head].sum() * self.gauge)

    def _traceless(self, x: Array) -> Array:
        return np.asarray(x - x[: self._head].sum() * self.uniform)

    def _apply(self, x: Array) -> Array:
        dynamics, length = self._dynamics, norm(x)
        if not length:
            return x
        start = dynamics.unpack(x / length)

        def derivative(t: float, y: Array) -> Array:
            return np.asarray(dynamics.generator(t, y[None])[0])

        atol = self._tolerance / dynamics.dimension
        *_, end = dynamics.integrate(derivative, start, self._span, self._tolerance, atol, states=1)
        return self._traceless(length * dynamics.pack(end - start))

    def attempt(self, b: Array, rtol: float) -> Solution:
        history = [1.0]

        def monitor(steps: int, residual: float) -> bool:
            history.append(residual)
            done = math.log(max(residual, _TINY)) / math.log(rtol)
            self._progress("Periods", min(done, _UNFINISHED))
            gaining = steps < _PATIENCE or residual < _LEAST_GAIN * history[steps // 2]
            return steps < _STEPS and gaining

        # The integrator's error takes the place of rounding, as the floor of the residual.
        self._noise[:] = self._tolerance / EPS
        solution = self._gmres.solve(
            self._apply, self._precondition, self._traceless(b), rtol, monitor
        )
        self._progress("Periods", 1.0)
        self.steps += solution.steps
        return solution

    def _check_uniqueness(self) -> None:
        """Check that the periodic state is unique, as `uniqueness` does, and set the tolerance."""
        if len(self.uniform) == 1:
            return
        probe = self._traceless(np.random.default_rng(_SEED).standard_normal(len(self.uniform)))
        probe /= norm(probe)
        solution = self.attempt(probe, _PROBE_RESIDUAL / self._head)
        amplification = norm(solution.x) * self._head
        if not (solution.converged and amplification < _SLOW):
            self._tolerance = _FINE
            self._gmres = GMRES(self._noise, min(len(probe), _RESTART))
            mode = probe - self.attempt(self._apply(probe), _MODE_RESIDUAL).x
            if norm(mode) > _MODE_LEFT and norm(self._apply(mode)) < _SLOWEST * norm(mode):
                raise several_steady_states(
                    f"a second mode decays by less than {_SLOWEST:g} in a period",
                    "Write the model in a basis that shows its blocks, and give its `Problem` a "
                    "`rho0` within one of them. Or use `transient_cumulants`.",
                )
            amplification = max(
                amplification, norm(self.solve(probe, _PROBE_RESIDUAL / self._head))
            )
        self._tolerance = min(max(_MAGNIFIED_ERROR / amplification, _FINE), _COARSE)

    def solve(self, b: Array, rtol: float) -> Array:
        solution = self.attempt(b, rtol)
        if not solution.converged:
            raise ConvergenceError(
                f"The periodic state did not converge: the residual is {solution.residual:.1e} "
                f"after {solution.steps} periods. Use the slope of `transient_cumulants`."
            )
        return solution.x


def floquet_cumulants(
    dynamics: Dynamics, period: float, order: int, kind: str, rtol: float, progress: Progress
) -> Periodic:
    """Return the cumulants per unit time. Each pass corrects the last, integrating tighter."""
    if kind == "factorial" and any(detection.homodyne for detection in dynamics.detections):
        raise ModelError(
            '`current` must count jumps for kind="factorial", got a homodyne current, which has no '
            "discrete events. Count the collapse operator itself."
        )
    shooting, count = _Shooting(dynamics, period, progress), max(order, 2)
    states = np.zeros((count, dynamics.size), complex)
    states[0] = dynamics.unpack(shooting.gauge)
    tolerance, span = max(min(rtol, LOOSEST), _FIRST_TIGHTEST), np.array([0, period])
    values, absolute = np.full(count, np.inf), AbsoluteTolerance()

    def one_period(orders: int) -> tuple[Array, Array]:
        equation = CumulantEquation(dynamics, orders, kind)
        start = equation.join(states[:orders])

        def solve(derivative: Derivative, atol: float) -> Array:
            *_, end = dynamics.integrate(derivative, start, span, tolerance, atol, states=orders)
            return end

        return equation.split(absolute.run(solve, equation, tolerance))

    reduction, rounding = (
        float(np.clip(0.1 * rtol, *_FIRST_REDUCTION)),
        count_resolution(dynamics, span),
    )
    for passes in range(1, _PASSES + 1):
        for k in range(count):
            defect = dynamics.pack(one_period(k + 1)[0][k] - states[k])
            states[k] -= dynamics.unpack(shooting.solve(defect, reduction))
        (ends, new), old = one_period(count), values
        values, sizes = new, natural_sizes(new)
        # A pass shrinks both errors, the solver's and the integrator's, by far more than this.
        errors = (
            abs(values - old) / (3 if tolerance == TIGHTEST else 10)
            + GLOBAL_ERROR * tolerance * sizes
        )
        errors += rounding * absolute.is_at_rounding
        if (errors <= rtol * sizes).all():
            break
        # In a dark state the values fall from pass to pass, and have no relative error.
        if (absolute.is_at_rounding or passes == _PASSES) and abs(values).max() < rounding:
            errors += rounding
            break
        absolute.follow(sizes)
        reduction, tolerance = _REDUCTION, max(tolerance / _TIGHTENING, TIGHTEST)
    else:
        worst = float((errors / sizes).max())
        if not worst < _USELESS:
            raise ConvergenceError(
                "The periodic cumulants did not converge: the damping in a period is too weak for "
                "the integrator's accuracy. Move to a rotating frame."
            )
        warn(
            f"The cumulants may have a relative error of {worst:.1e}, above `rtol` = {rtol:g}: the "
            "integrator's accuracy limits them. See `.error`.",
            AccuracyWarning,
        )
    units = CumulantEquation(dynamics, 1, kind).unit ** np.arange(1, order + 1) / period
    stats: dict[str, Any] = {
        "iterations": shooting.steps,
        "solves": passes * count,
        "passes": passes,
    }
    stats["residual"] = norm(ends[0] - states[0])
    values, errors = values[:order] * units, errors[:order] * units
    if order > 1:
        noise = slice(0 if kind == "factorial" else 1, 2)
        warn_if_negative("The noise c2", values[noise].sum(), errors[noise].sum())
    return Periodic(values, errors, states[0], stats)
