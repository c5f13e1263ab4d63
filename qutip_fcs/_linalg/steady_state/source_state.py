"""The steady state ρ, refined until the images Jρ under given jumps are accurate.

Those images are the sources of a spectrum. The passes of refinement are those of `Drazin`, which
keeps them, so they are shared with the cumulants and with the spectrum at ω = 0.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.operator import Jump, Operator, Sum
from qutip_fcs._linalg.precision.wide import Vector, combine, head_sum, narrow, widen
from qutip_fcs._linalg.solvers.entrywise import make_traceless, safe_norm, term_sizes
from qutip_fcs._support.arrays import EPS, Array

from .drazin import Drazin

# Random perturbations of the equations: enough that not all have a small effect by chance.
_SAMPLES = 4
# The factor by which each further pass reduces the residual, with an iterative solver.
_REDUCTION = 1e-7
# Enough to go through the whole range of double precision.
_MAX_PASSES = 64
# Rounding this far below the goal of refinement stays negligible when a slow mode magnifies it.
_NEGLIGIBLE = 1e-3
# Samples of an error need few digits: those of rounding in the solver, and in the input.
_SAMPLE_ACCURACY, _VARIATION_RTOL = 0.1, 1e-6
# Fixed, so that results are reproducible.
_SEED = 2008


class Variation(NamedTuple):
    """A perturbation of a user's matrix within its rounding, and the steady state's response."""

    generator: Operator
    state: Array
    seed: int

    def of_jump(self, jump: Jump) -> Sum:
        """Return the perturbation of a jump that goes with it. For most models it has no terms."""
        return Sum(len(self.state), jump.entry_rounding(self.seed))


def sampled_error(effects: Sequence[Array]) -> Array | float:
    """Return an error estimate from sampled effects: twice their root mean square."""
    return 2 * np.hypot.reduce(np.abs(effects)) / len(effects) ** 0.5 if effects else 0.0


def still_improving(errors: list[Array], goals: Array) -> bool:
    """Tell whether some error is above its goal, and has halved within the last three passes."""
    falling = len(errors) <= 3 or errors[-1] < 0.5 * errors[-4]
    return bool((falling & (errors[-1] > goals)).any())


def _image_size(jump: Jump, x: Array) -> float:
    """Return the norm of the image of x, plus a bound on its trace without cancellation."""
    return safe_norm(jump.apply(x)) + float(jump.readout @ abs(x))


class SteadyState:
    """The steady state after pass `number` of its refinement."""

    def __init__(self, drazin: Drazin, number: int) -> None:
        self.drazin, self._number = drazin, number
        self._stage = stage = drazin.steady(number, _REDUCTION)
        self.vector, self.rounded = stage.vector, narrow(stage.vector)
        self.is_wide = number >= drazin.first_wide
        #: The effect of rounding on the state is a bound on the norm, plus `_samples`.
        self._norm_bound = drazin.admixture if self.is_wide else drazin.uncertainty(number, stage)
        self._samples: list[Array] = []

    @classmethod
    def refined(cls, drazin: Drazin, jumps: Sequence[Jump]) -> "SteadyState":
        """Refine until the image under each jump is accurate to double precision."""
        errors = []
        for number in range(drazin.first_wide, _MAX_PASSES):
            state = cls(drazin, number)
            errors.append(np.array([state.solver_error(jump) for jump in jumps]))
            sizes = np.array([safe_norm(jump.apply(state.rounded)) for jump in jumps])
            goals = max(EPS, drazin.admixture) * sizes
            if not still_improving(errors, goals):
                break
        state._sample_rounding(jumps, _NEGLIGIBLE * goals)
        return state

    def _sample_rounding(self, jumps: Sequence[Jump], negligible: Array) -> None:
        """Bound or sample the effect of the backward error that entrywise passes leave."""
        drazin, generator = self.drazin, self.drazin.generator
        if not self._stage.backward_error:
            return
        sizes = term_sizes(generator, self.rounded, np.zeros(generator.size))
        sizes *= self._stage.backward_error
        bound = drazin.conditioning.inverse_norm * safe_norm(sizes)
        if (bound * np.array([safe_norm(jump.readout) for jump in jumps]) <= negligible).all():
            self._norm_bound = bound
            return
        rng = np.random.default_rng(_SEED)
        for _ in range(_SAMPLES):
            perturbation = make_traceless(generator, sizes * rng.standard_normal(len(sizes)), sizes)
            change, errors = None, []
            for number in range(self._number, self._number + _MAX_PASSES):
                change, step, *_ = drazin.improve(number, perturbation, change, _REDUCTION)
                errors.append(np.array([_image_size(jump, step) for jump in jumps]))
                effects = np.array([_image_size(jump, narrow(change)) for jump in jumps])
                if not still_improving(errors, np.maximum(_SAMPLE_ACCURACY * effects, negligible)):
                    break
            assert change is not None
            self._samples.append(narrow(change))
            if (effects <= negligible).all():
                return

    @property
    def deviations(self) -> list[Array]:
        """Samples of the error. The first is the last correction, which overestimates it."""
        return [self._stage.correction, *self._samples]

    def solver_error(self, jump: Jump) -> float:
        """Estimate the error of the image under `jump` that further passes could remove."""
        return _image_size(jump, self._stage.correction) + self._slow_mode_error(jump)

    def rounding_error(self, jump: Jump) -> float:
        """Estimate the rest of the error of that image, and so of its trace."""
        sampled = sampled_error([np.array(_image_size(jump, x)) for x in self._samples])
        return self._rounding_bound(jump) + float(sampled)

    def relative_error(self, jump: Jump) -> float:
        """Return the relative error of the image that `deviations` do not account for."""
        error = self._slow_mode_error(jump) + self._rounding_bound(jump)
        return error and error / (error + safe_norm(jump.apply(self.rounded)))

    def _slow_mode_error(self, jump: Jump) -> float:
        """Return the effect that the last residual would have through the slow modes."""
        return self._stage.residual * float(jump.readout @ self.drazin.conditioning.response)

    def _rounding_bound(self, jump: Jump) -> float:
        own, unit = _image_size(jump, self.rounded), EPS**2 if self.is_wide else EPS
        return self._norm_bound * (safe_norm(jump.readout) + own) + 4 * unit * own

    def mean(self, jump: Jump) -> float:
        return float(head_sum(jump(self.vector), self.drazin.generator.populations))

    def fluctuation(self, jump: Jump) -> tuple[Vector, float]:
        """Return the image under `jump` less its stationary part, and the norm of its error."""
        drazin, image = self.drazin, jump(self.vector)
        mean = head_sum(image, drazin.generator.populations)
        source = combine([(1.0, image), (-mean, self.vector)])
        if drazin.admixture:
            drazin.check_source(
                source, safe_norm(narrow(image)) + safe_norm(jump.readout) * drazin.admixture
            )
            source = widen(drazin.decaying_part(narrow(source)))
        state_error = self._norm_bound + sum(map(safe_norm, self.deviations))
        image_error = self.solver_error(jump) + self.rounding_error(jump)
        return source, 2 * image_error + abs(float(mean)) * state_error

    @cached_property
    def variations(self) -> list[Variation]:
        generator, rng = self.drazin.generator, np.random.default_rng(_SEED)
        changes = [generator.perturbation(rng) for _ in range(_SAMPLES) if generator.uncertainty]
        return [
            Variation(c, -self.drazin.linear.solve(c.apply(self.rounded), _VARIATION_RTOL).x, seed)
            for seed, c in enumerate(changes)
        ]
