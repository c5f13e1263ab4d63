"""The derivatives of the periodic tilted state on one mesh, order by order, and what rounding does.

With rho(s, t) the tilted state normalised to trace 1, and r(s, t) the rate of the generating
function, d rho / dt = (L(s, t) - r) rho. The cumulants are the integrals of the derivatives of r.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.propagation.radau import radau
from qutip_fcs._statistics.tolerance import SAMPLES, SAMPLING_SAFETY, SAMPLING_SEED
from qutip_fcs._support.arrays import EPS, Array

from .cyclic import CyclicSolver, increments
from .dense_model import DenseModel
from .mesh import Mesh
from .sampled import binomials

# The most corrections of a vector from residuals in double-double precision.
_CORRECTIONS = 8


class Solution(NamedTuple):
    #: The cumulants of one period.
    values: Array
    #: By derivative, interval, node, unknown and column.
    states: Array
    #: Those of r, likewise, with a single unknown.
    rates: Array


class Recursion:
    def __init__(self, model: DenseModel, mesh: Mesh, stages: int) -> None:
        self._model, self._head = model, model.series.dynamics.populations
        self.at = model.sampled(mesh, radau(stages))
        self.solver = CyclicSolver(self.at.generators[0], self.at.rule, self._head)

    def _trace(self, x: Array) -> Array:
        return np.asarray(x[..., : self._head, :].sum(axis=-2, keepdims=True))

    def _integral(self, rates: Array) -> Array:
        return np.asarray(self.at.rule.weights @ rates[..., 0, :].sum(axis=1))

    def _source(self, order: int, generators: Array, states: Array, rates: Array) -> Array:
        """Return what drives derivative `order` of the state, and write that of r into `rates`."""
        lower, factors = states[order - 1 :: -1], binomials(order)
        gains = _weighted(factors, generators[1 : order + 1] @ lower)
        rates[order - 1] = self._trace(gains)
        return gains - _weighted(factors, rates[:order] * lower)

    def _corrected(self, x: Array, source: Array | float, *, wide: bool) -> Array:
        if not wide:
            # One correction gives small entries their relative accuracy (Skeel, 1980).
            return np.asarray(x + self.solver.solve(self.solver.residual(x, source)))
        for _ in range(_CORRECTIONS):
            correction = self.solver.solve(self._model.wide_residual(self.at, x, source))
            x = x + correction
            if abs(correction).max() <= 16 * EPS * abs(x).max():
                break
        return x

    def solved(self, *, wide: bool) -> Solution:
        generators, order = self.at.generators, len(self.at.generators) - 1
        state = self._corrected(self.solver.state(), 0.0, wide=wide)
        states, rates = np.empty((order, *state.shape)), np.empty((order, *state.shape[:2], 1, 1))
        states[0] = state / self._trace(state)
        for k in range(1, order + 1):
            source = self._source(k, generators, states, rates)
            if k < order:
                x = self._corrected(self.solver.solve(source), source, wide=wide)
                states[k] = x - self._trace(x) * states[0]
        return Solution(self._integral(rates)[:, 0], states, rates)

    def rounding(self, found: Solution, *, wide: bool) -> tuple[Array, Array]:
        """Return the errors of the values from rounding, and samples of those of the states.

        The changes are imaginary, so that the same recursion carries them to first order.
        """
        rng, generators = np.random.default_rng(SAMPLING_SEED), self.at.generators
        changes = self._model.changes(self.at, rng, wide=wide)
        moved = generators[:, None] + 1j * changes
        # The samples take the place of more intervals, as each has its own generator.
        states = np.repeat(found.states[:, None], SAMPLES, axis=1).astype(complex)
        rates = np.empty((*states.shape[:-2], 1, 1), complex)
        forces = (changes[0] @ found.states[:, None])[..., 0].transpose(0, 2, 3, 4, 1)
        noise = EPS * rng.uniform(-1, 1, forces.shape[1:])
        if not wide:
            slopes = abs(self.at.rule.derivative[0])
            for k, x in enumerate(found.states):
                terms = (slopes @ abs(increments(x))).reshape(x.shape) + abs(generators[0]) @ abs(x)
                forces[k] += noise * terms
        samples = np.empty_like(forces)
        for k in range(len(states) + 1):
            source = self._source(k, moved, states, rates).imag if k else None
            if k < len(states):
                own = 0.0 if source is None else source[..., 0].transpose(1, 2, 3, 0)
                x = self.solver.solve(forces[k] + own)
                samples[k] = x - self._trace(x) * found.states[0] + noise * found.states[k]
                states[k].imag = samples[k].transpose(3, 0, 1, 2)[..., None]
        effects = self._integral(rates.imag[..., 0].transpose(0, 2, 3, 4, 1))
        summing = self._integral(abs(found.rates))[:, 0]
        return SAMPLING_SAFETY * (abs(effects).max(axis=1) + EPS * summing), samples

    @cached_property
    def sensitivity(self) -> float:
        """How far the rounding of the generator could move a state. A second one makes it 1."""
        sizes = abs(self.at.generators[0]).sum(axis=-1, keepdims=True)
        rng = np.random.default_rng(SAMPLING_SEED)
        # A slow mode may stand still, or turn.
        shares = rng.uniform(-1, 1, (sizes.shape[2], SAMPLES))
        shares = shares + rng.uniform(-1, 1, (*sizes.shape[:3], SAMPLES))
        source = EPS * sizes * shares
        source[:, :, : self._head] -= self._trace(source) / self._head
        return float(abs(self.solver.solve(source)).max())


def _weighted(factors: Array, stack: Array) -> Array:
    return np.asarray((factors @ stack.reshape(len(factors), -1)).reshape(stack.shape[1:]))
