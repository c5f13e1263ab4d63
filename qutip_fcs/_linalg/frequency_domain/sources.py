"""The right-hand sides of the linear systems for a spectrum, and of their transposes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.operator import Generator, Jump, Operator
from qutip_fcs._linalg.precision.wide import combine, narrow, widen
from qutip_fcs._linalg.solvers.entrywise import moduli, safe_norm
from qutip_fcs._linalg.steady_state.source_state import SteadyState, Variation
from qutip_fcs._support.arrays import EPS, Array

# Fixed, so that results are reproducible.
_SEED = 1965


class Change(NamedTuple):
    """What one sample of the rounding of the user's matrices does to L, to b and perhaps to u."""

    generator: Operator
    b: Array
    u: Array | None


class Sources:
    """For each jump J, the source b = Jρ - <J>ρ, and the observable u that measures J - <J>.

    Each is divided by about its norm, so that no product underflows. Multiplying the matrix element
    between u_i and b_j by ``units[i, j]`` undoes that.
    """

    def __init__(self, state: SteadyState, jumps: Sequence[Jump]) -> None:
        self.state, self.jumps, generator = state, jumps, state.drazin.generator
        self.identity = generator.identity()
        fluctuations = [state.fluctuation(jump) for jump in jumps]
        self.b_units = _units([safe_norm(narrow(b)) + error for b, error in fluctuations])
        u_units = _units([safe_norm(jump.readout) for jump in jumps])
        self.units = np.outer(u_units, self.b_units)
        self.precise = [
            combine([(1 / self.b_units[k], b)]) for k, (b, _) in enumerate(fluctuations)
        ]
        self.b = np.array([narrow(b) for b in self.precise])
        #: The norms of the errors of b.
        self.errors = np.array([error for _, error in fluctuations]) / self.b_units
        self.relative_errors = [state.relative_error(jump) for jump in jumps]
        self._traces = np.array([narrow(jump.apply_transposed(self.identity)) for jump in jumps])
        self._means = self._traces @ state.rounded
        self.u = (self._traces - np.outer(self._means, self.identity)) / u_units[:, None]
        #: The terms of u, before they cancel.
        self.readouts = np.array([jump.readout for jump in jumps]) / u_units[:, None]
        self.readouts += np.outer(abs(self._means) / u_units, self.identity)
        #: For each unknown, the size of the terms of L that are rounded with it.
        self.magnitudes = generator.magnitudes
        if state.is_wide:
            self.magnitudes = np.maximum(self.magnitudes, _measured_magnitudes(generator))
        self._u_units = u_units
        #: One for each of the state's `variations`.
        self.changes = [self._varied(variation) for variation in state.variations]

    def _varied(self, variation: Variation) -> Change:
        b, jumps = self.change(variation.state), [variation.of_jump(jump) for jump in self.jumps]
        if not any(jump.terms for jump in jumps):
            return Change(variation.generator, b, None)
        state = self.state.rounded
        traces = np.array([narrow(jump.apply_transposed(self.identity)) for jump in jumps])
        images = np.array([jump.apply(state) for jump in jumps]) - np.outer(traces @ state, state)
        b = b + images / self.b_units[:, None]
        return Change(variation.generator, b, traces / self._u_units[:, None])

    def change(self, deviation: Array) -> Array:
        """Return the change of b for a small change of the steady state."""
        images = np.array([jump.apply(deviation) for jump in self.jumps])
        images -= np.outer(self._traces @ deviation, self.state.rounded)
        return np.asarray((images - np.outer(self._means, deviation)) / self.b_units[:, None])


def _measured_magnitudes(generator: Generator) -> Array:
    """Measure the terms of L by their rounding, which shows large energies that cancel."""
    x = np.random.default_rng(_SEED).uniform(1, 2, generator.size)
    rounding = narrow(combine([(1.0, generator(widen(x))), (-1.0, generator.apply(x))]))
    return moduli(generator, rounding) / EPS


def _units(sizes: Sequence[float]) -> Array:
    """Return powers of 2 near the sizes, by which to divide with no rounding."""
    return np.asarray(np.ldexp(1.0, np.maximum(np.frexp(sizes)[1], np.finfo(float).minexp)))
