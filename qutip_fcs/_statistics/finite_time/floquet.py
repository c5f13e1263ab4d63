"""Long-time cumulants under a periodic drive, by shooting over one period.

In the long run the derivatives of the normalised tilted state are periodic. Each solves
(P - 1) x = b, where P evolves for one period; GMRES applies P by integrating, and never forms it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from qutip_fcs._linalg.operators.operator import norm
from qutip_fcs._linalg.solvers.gmres import GMRES, Solution
from qutip_fcs._linalg.steady_state.drazin import several_steady_states
from qutip_fcs._statistics.positivity import warn_if_negative
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import AccuracyWarning, ConvergenceError, warn

from .dynamics import CumulantEquation, Dynamics, Progress
from .tightening import TIGHTEST, AbsoluteTolerance, Derivative, count_resolution, natural_sizes

# A mode that decays by less than this in a period cannot be told from a second steady state.
_SLOWEST = 1e-8
_SAMPLES = 48
_STEPS, _PASSES = 600, 8


class Periodic(NamedTuple):
    values: Array
    errors: Array
    #: At the start of a period, column-stacked.
    state: Array
    stats: dict[str, Any]


class _Secular:
    """Inverts P - 1 in the secular approximation, in the basis of the Floquet modes."""

    def __init__(self, dynamics: Dynamics, period: float) -> None:
        d, times = dynamics.dimension, np.linspace(0, period, _SAMPLES + 1)

        def schroedinger(t: float, y: Array) -> Array:
            return -1j * dynamics.hamiltonian_times(t, y.reshape(d, d)).ravel()

        start = np.eye(d, dtype=complex).ravel()
        path = [
            y.reshape(d, d).T
            for y in dynamics.integrate(schroedinger, start, times, 1e-7, 1e-9, states=0)
        ]
        triangle, self._basis = la.schur(path[-1], output="complex")
        transfers, elastic = np.zeros((d, d)), np.zeros((d, d), complex)
        for t, propagator in zip(times[:-1], path, strict=False):
            modes, operators = propagator @ self._basis, dynamics.hamiltonian_and_jumps(t)
            for jump in operators[1] if operators else ():
                turned = modes.conj().T @ jump @ modes * (period / _SAMPLES) ** 0.5
                transfers += abs(turned) ** 2
                elastic += np.outer(turned.diagonal(), turned.diagonal().conj())
        decay, phases = transfers.sum(axis=0), np.exp(1j * np.angle(triangle.diagonal()))
        least = 1e-3 * min(float(decay.mean()) / d, 1.0) + 1e-12
        damping = np.exp(elastic - 0.5 * (decay[:, None] + decay) - least)
        self._gains = 1 / (np.outer(phases, phases.conj()) * damping - 1)
        rates = transfers - np.diag(decay + 1e-3 * least)
        self._populations = np.linalg.pinv(la.expm(rates) - np.eye(d))

    def __call__(self, stacked: Array) -> Array:
        basis = self._basis
        x = basis.conj().T @ stacked.reshape(basis.shape, order="F") @ basis
        populations = self._populations @ x.diagonal()
        x *= self._gains
        np.fill_diagonal(x, populations)
        return np.asarray((basis @ x @ basis.conj().T).ravel(order="F"))


class _Shooting:
    """Solves (P - 1) x = b for traceless Hermitian x, as real vectors."""

    def __init__(self, dynamics: Dynamics, period: float, progress: Progress) -> None:
        self._dynamics, self._span, self._progress = dynamics, np.array([0, period]), progress
        self._head, size = dynamics.dimension, dynamics.dimension**2
        memory.require(6000.0 * size, f"the Krylov basis for {size:,} unknowns")
        self._secular = _Secular(dynamics, period) if dynamics.hamiltonian_and_jumps(0.0) else None
        self.uniform = (np.arange(size) < self._head) / self._head
        self.gauge, self.steps, self._tolerance = self.uniform, 0, 1e-8
        rough = self._inverse(self.uniform)
        if norm(rough) < 1e3 * abs(rough[: self._head].sum()):
            self.gauge = rough / rough[: self._head].sum()
        self._noise = np.empty(size)
        self._gmres = GMRES(self._noise, min(size, 300))
        self._examine()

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
            self._progress("Periods", min(math.log(max(residual, 1e-300)) / math.log(rtol), 0.99))
            return steps < _STEPS and (steps < 100 or residual < 0.9 * history[steps // 2])

        # The integrator's error takes the place of rounding, as the floor of the residual.
        self._noise[:] = self._tolerance / EPS
        solution = self._gmres.solve(
            self._apply, self._precondition, self._traceless(b), rtol, monitor
        )
        self._progress("Periods", 1.0)
        self.steps += solution.steps
        return solution

    def _examine(self) -> None:
        """Check that the periodic state is unique, as `uniqueness` does, and set the tolerance."""
        if len(self.uniform) == 1:
            return
        probe = self._traceless(np.random.default_rng(1993).standard_normal(len(self.uniform)))
        probe /= norm(probe)
        solution = self.attempt(probe, 1e-3 / self._head)
        amplification = norm(solution.x) * self._head
        if not (solution.converged and amplification < 1e3):
            self._tolerance = 1e-12
            self._gmres = GMRES(self._noise, min(len(probe), 300))
            mode = probe - self.attempt(self._apply(probe), 1e-11).x
            if norm(mode) > 1e-5 and norm(self._apply(mode)) < _SLOWEST * norm(mode):
                raise several_steady_states(
                    f"a second mode decays by less than {_SLOWEST:g} in a period",
                    "Restrict the model to one block, or use `transient_cumulants`.",
                )
            amplification = max(amplification, norm(self.solve(probe, 1e-3 / self._head)))
        self._tolerance = min(max(1e-6 / amplification, 1e-12), 1e-8)

    def solve(self, b: Array, rtol: float) -> Array:
        solution = self.attempt(b, rtol)
        if not solution.converged:
            raise ConvergenceError(
                f"The periodic state did not converge: the residual is {solution.residual:.1e} "
                f"after {solution.steps} periods. Use the slope of `transient_cumulants`."
            )
        return solution.x


def floquet_cumulants(
    dynamics: Dynamics, period: float, order: int, rtol: float, progress: Progress
) -> Periodic:
    """Return the cumulants per unit time. Each pass corrects the last, integrating tighter."""
    shooting, count = _Shooting(dynamics, period, progress), max(order, 2)
    states = np.zeros((count, dynamics.dimension**2), complex)
    states[0] = dynamics.unpack(shooting.gauge)
    tolerance, span = max(min(rtol, 1e-6), 1e3 * TIGHTEST), np.array([0, period])
    values, absolute = np.full(count, np.inf), AbsoluteTolerance()

    def one_period(orders: int) -> tuple[Array, Array]:
        equation = CumulantEquation(dynamics, orders)
        start = equation.join(states[:orders])

        def solve(derivative: Derivative, atol: float) -> Array:
            *_, end = dynamics.integrate(derivative, start, span, tolerance, atol, states=orders)
            return end

        return equation.split(absolute.run(solve, equation, tolerance))

    reduction, blur = min(max(0.1 * rtol, 1e-7), 1e-4), count_resolution(dynamics, span)
    for passes in range(1, _PASSES + 1):
        for k in range(count):
            defect = dynamics.pack(one_period(k + 1)[0][k] - states[k])
            states[k] -= dynamics.unpack(shooting.solve(defect, reduction))
        (ends, new), old = one_period(count), values
        values, sizes = new, natural_sizes(new)
        # A pass shrinks both errors, the solver's and the integrator's, by far more than this.
        errors = abs(values - old) / (3 if tolerance == TIGHTEST else 10) + 10 * tolerance * sizes
        errors += blur * absolute.blurred
        if (errors <= rtol * sizes).all():
            break
        # In a dark state the values fall from pass to pass, and have no relative error.
        if (absolute.blurred or passes == _PASSES) and abs(values).max() < blur:
            errors += blur
            break
        absolute.follow(sizes)
        reduction, tolerance = 1e-3, max(tolerance / 100, TIGHTEST)
    else:
        worst = float((errors / sizes).max())
        if not worst < 1e-2:
            raise ConvergenceError(
                "The periodic cumulants did not converge: the damping in a period is too weak for "
                "the integrator's accuracy. Move to a rotating frame."
            )
        warn(
            f"The cumulants may have a relative error of {worst:.1e}, above `rtol` = {rtol:g}: the "
            "integrator's accuracy limits them. See `.error`.",
            AccuracyWarning,
        )
    units = CumulantEquation(dynamics, 1).unit ** np.arange(1, order + 1) / period
    stats = {"iterations": shooting.steps, "passes": passes, "residual": norm(ends[0] - states[0])}
    values, errors = values[:order] * units, errors[:order] * units
    warn_if_negative("The noise c2", values[1:2], errors[1:2])
    return Periodic(values, errors, states[0], stats)
