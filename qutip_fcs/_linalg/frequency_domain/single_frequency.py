"""Linear solves with iω - L at one frequency, by the back ends for real systems.

The poles of ``time_domain.rational`` use the same real form, `AtFrequency`, but not this file. They
have a real part, so they need none of the special cases near the imaginary axis, and their
generator may have no steady state, and so no `Drazin`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

from qutip_fcs._linalg.backends.protocol import Singular, Unsuitable
from qutip_fcs._linalg.backends.secular import Secular
from qutip_fcs._linalg.backends.wide_lu import WideLU
from qutip_fcs._linalg.operators.complexified import AtFrequency, Complexified, by_parts
from qutip_fcs._linalg.operators.operator import transposed_by
from qutip_fcs._linalg.precision.wide import narrow
from qutip_fcs._linalg.solvers.linear import LinearSolver, Record
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.steady_state.uniqueness import SLOWEST
from qutip_fcs._support.arrays import EPS, Array

# Keeps the system regular at an undamped frequency, relative to it. A mode that double precision
# resolves decays much faster, so refinement removes the damping again.
_DAMPING = 16 * EPS
# Where ω or L is this small beside the other, leaving it out makes a good approximate inverse.
_NEGLIGIBLE = 1e-4
# The GMRES steps allowed to the no-jump inverse at a frequency. Chosen by trial.
_SECULAR_STEPS = 300


class Solve(Protocol):
    """Solves ``(iω - L) x = b``, or the transposed system, to a residual of about `rtol`."""

    def __call__(self, b: Array, rtol: float, /, *, transposed: bool = False) -> Array: ...


class _SecularInverse:
    """The no-jump back end at a frequency."""

    method, exact, step_budget, description = "no-jump", False, _SECULAR_STEPS, "no-jump inverse"

    def __init__(self, space: Complexified, frequency: float) -> None:
        base = space.base
        form = base.block_form()
        drift = [stack / base.rate for stack in form.blocks()]
        self._space = space
        self._secular = Secular(form, drift, base.rate, 1j * frequency / base.rate)

    def solve(self, b: Array) -> Array:
        return self._space.pairs(self._secular(self._space.combination(b)))

    def solve_transposed(self, b: Array) -> Array:
        space, dual = self._space, partial(self._secular, dual=True)
        x = transposed_by(dual, space.combination(b, adjoint=True), space.base.singles)
        return space.pairs(x, adjoint=True)


class FrequencySolvers:
    """Prepares solves at any frequency, starting with the back end that suited L."""

    def __init__(self, drazin: Drazin) -> None:
        self._drazin, self._method = drazin, drazin.record.method
        #: Whether a mode is too slow for a solver in double precision.
        self.has_slow_mode = drazin.conditioning.number * SLOWEST > 1

    @cached_property
    def _space(self) -> Complexified:
        return Complexified(self._drazin.generator)

    def at(self, frequency: float, *, wide: bool = False) -> Solve:
        """If `wide`, factorise in double-double precision, where that is affordable."""
        drazin = self._drazin
        fastest = float(drazin.generator.magnitudes.max())
        if frequency * drazin.conditioning.inverse_norm <= _NEGLIGIBLE:
            return self._at_zero_frequency
        if fastest * drazin.generator.size**0.5 <= _NEGLIGIBLE * frequency:
            return lambda b, _rtol, **_: b / (1j * frequency)
        shifted = AtFrequency(self._space, frequency)
        drazin.record.factorizations += 1
        if wide or (self.has_slow_mode and frequency < SLOWEST * fastest):
            with suppress(Singular, Unsuitable):
                return partial(self._in_real_form, partial(_substituted, WideLU(shifted, 0.0)))
        method = "direct" if self._method == "direct" else "auto"
        secular = _SecularInverse(self._space, frequency) if self._method == "no-jump" else None
        settings = replace(
            drazin.settings, method=method, preconditioner=secular, reuse_step_budget=None
        )
        record = Record()
        linear = LinearSolver(shifted, settings, _DAMPING * frequency, record)
        return partial(self._in_real_form, partial(self._iterated, linear, record))

    def _at_zero_frequency(self, b: Array, rtol: float, /, *, transposed: bool = False) -> Array:
        linear = self._drazin.linear
        return by_parts(lambda part: -linear.solve(part, rtol, transposed=transposed).x, b)

    def _in_real_form(
        self, solve: Callable[..., Array], b: Array, rtol: float, /, *, transposed: bool = False
    ) -> Array:
        # The transpose of the real system is the adjoint of the complex one.
        pairs = self._space.pairs(b.conj() if transposed else b, transposed)
        x = self._space.combination(solve(pairs, rtol, transposed), transposed)
        self._drazin.record.solves += 1
        return -(x.conj() if transposed else x)

    def _iterated(
        self, linear: LinearSolver, record: Record, b: Array, rtol: float, transposed: bool
    ) -> Array:
        solution = linear.solve(b, rtol, transposed=transposed)
        self._drazin.record.iterations += solution.steps
        # A back end that failed here would most likely fail at the next frequency too.
        self._method = record.method
        return solution.x


def _substituted(factors: WideLU, b: Array, _rtol: float, transposed: bool) -> Array:
    return narrow(factors.solve(b, transposed=transposed))
