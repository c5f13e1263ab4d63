"""The steady state, refined for what jumps make of it, with the errors of those images."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.operators.operator import Jump
from qutip_fcs._linalg.precision.wide import Vector, combine, head_sum, narrow, widen
from qutip_fcs._linalg.solvers.entrywise import balanced, length, term_sizes
from qutip_fcs._support.arrays import EPS, Array

from .drazin import Drazin

# Random changes of the equations: enough that they are not all harmless by chance.
_SAMPLES = 4
# What each further pass on the steady state asks of an iterative solver.
_REDUCTION = 1e-7
# Enough to go through the whole range of double precision.
_PASSES = 64
# Rounding this far below the goal of refinement stays negligible when a slow mode magnifies it.
_HARMLESS = 1e-3


class Variation(NamedTuple):
    """A change of a ready-made generator within its rounding, and that of the steady state."""

    generator: sp.csr_array
    state: Array


def sampled_error(effects: Sequence[Array]) -> Array | float:
    """Return the error that the effects of the variations stand for."""
    return 2 * np.hypot.reduce(np.abs(effects)) / len(effects) ** 0.5 if effects else 0.0


def still_falling(errors: list[Array], goals: Array) -> bool:
    """Tell whether another pass would bring some error nearer to a goal that it misses."""
    falling = len(errors) <= 3 or errors[-1] < 0.5 * errors[-4]
    return bool((falling & (errors[-1] > goals)).any())


def _through(jump: Jump, x: Array) -> float:
    """Return the size of an image, and of its trace with nothing allowed to cancel."""
    return length(jump.apply(x)) + float(jump.readout @ abs(x))


class SteadyState:
    """The steady state after pass `number` of its refinement."""

    def __init__(self, drazin: Drazin, number: int) -> None:
        self.drazin, self._number = drazin, number
        self._stage = stage = drazin.steady(number, _REDUCTION)
        self.vector, self.rounded = stage.vector, narrow(stage.vector)
        self.is_wide = number >= drazin.first_wide
        #: What rounding has done to the state: a bound on the norm, plus samples of it.
        self._spread = drazin.leak if self.is_wide else drazin.uncertainty(number, stage)
        self._samples: list[Array] = []

    @classmethod
    def refined(cls, drazin: Drazin, jumps: Sequence[Jump]) -> "SteadyState":
        """Refine until what each jump makes of the state is exact in double precision."""
        errors = []
        for number in range(drazin.first_wide, _PASSES):
            state = cls(drazin, number)
            errors.append(np.array([state.solver_error(jump) for jump in jumps]))
            sizes = np.array([length(jump.apply(state.rounded)) for jump in jumps])
            goals = max(EPS, drazin.leak) * sizes
            if not still_falling(errors, goals):
                break
        state._measure_cancellation(jumps, _HARMLESS * goals)
        return state

    def _measure_cancellation(self, jumps: Sequence[Jump], harmless: Array) -> None:
        """Find the effect of the rounding that entrywise passes leave in the equations."""
        drazin, generator = self.drazin, self.drazin.generator
        if not self._stage.backward:
            return
        sizes = term_sizes(generator, self.rounded, np.zeros(generator.size))
        sizes *= self._stage.backward
        bound = drazin.conditioning.inverse_norm * length(sizes)
        if (bound * np.array([length(jump.readout) for jump in jumps]) <= harmless).all():
            self._spread = bound
            return
        rng = np.random.default_rng(2008)
        for _ in range(_SAMPLES):
            force = balanced(generator, sizes * rng.standard_normal(len(sizes)), sizes)
            change, errors = None, []
            for number in range(self._number, self._number + _PASSES):
                change, step, *_ = drazin.improve(number, force, change, _REDUCTION)
                errors.append(np.array([_through(jump, step) for jump in jumps]))
                effects = np.array([_through(jump, narrow(change)) for jump in jumps])
                if not still_falling(errors, np.maximum(0.1 * effects, harmless)):
                    break
            assert change is not None
            self._samples.append(narrow(change))
            if (effects <= harmless).all():
                return

    @property
    def deviations(self) -> list[Array]:
        """Vectors like its error. The last correction is that of the pass before, so far larger."""
        return [self._stage.correction, *self._samples]

    def solver_error(self, jump: Jump) -> float:
        """Estimate what further passes could take off the error of the image under `jump`."""
        return _through(jump, self._stage.correction) + self._hidden(jump)

    def rounding_error(self, jump: Jump) -> float:
        """Estimate the rest of the error of that image, and so of its trace."""
        sampled = sampled_error([np.array(_through(jump, x)) for x in self._samples])
        return self._bounded(jump) + float(sampled)

    def relative_error(self, jump: Jump) -> float:
        """Return the part of both errors that no `deviations` show, relative to the image."""
        error = self._hidden(jump) + self._bounded(jump)
        return error and error / (error + length(jump.apply(self.rounded)))

    def _hidden(self, jump: Jump) -> float:
        """Return the effect that the last residual would have through the slow modes."""
        return self._stage.residual * float(jump.readout @ self.drazin.conditioning.response)

    def _bounded(self, jump: Jump) -> float:
        own, unit = _through(jump, self.rounded), EPS**2 if self.is_wide else EPS
        return self._spread * (length(jump.readout) + own) + 4 * unit * own

    def mean(self, jump: Jump) -> float:
        return float(head_sum(jump(self.vector), self.drazin.generator.populations))

    def fluctuation(self, jump: Jump) -> tuple[Vector, float]:
        """Return the image under `jump` less its stationary part, and the norm of its error."""
        drazin, image = self.drazin, jump(self.vector)
        mean = head_sum(image, drazin.generator.populations)
        source = combine([(1.0, image), (-mean, self.vector)])
        if drazin.leak:
            drazin.check_source(source, length(narrow(image)) + length(jump.readout) * drazin.leak)
            source = widen(drazin.decaying_part(narrow(source)))
        state_error = self._spread + sum(map(length, self.deviations))
        image_error = self.solver_error(jump) + self.rounding_error(jump)
        return source, 2 * image_error + abs(float(mean)) * state_error

    @cached_property
    def variations(self) -> list[Variation]:
        generator, rng = self.drazin.generator, np.random.default_rng(2008)
        changes = [generator.perturbation(rng) for _ in range(_SAMPLES) if generator.uncertainty]
        return [Variation(c, -self.drazin.linear.solve(c @ self.rounded, 1e-6).x) for c in changes]
