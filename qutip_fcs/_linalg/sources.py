"""The steady state as the source of a response: what jumps make of it, and with what error."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._typing import EPS, Array
from .drazin import Drazin
from .entrywise import balanced, length, term_sizes
from .operator import Jump
from .wide import Vector, combine, head_sum, narrow, widen

# Random changes of the equations: enough that they are not all harmless by chance.
_SAMPLES = 4
# What each further pass on the steady state asks of an iterative solver.
_REDUCTION = 1e-7
# Enough to go through the whole range of double precision.
_PASSES = 64


class Variation(NamedTuple):
    """A change of a ready-made generator within its rounding, and that of the steady state."""

    generator: sp.csr_array
    state: Array


def sampled_error(effects: Sequence[Array]) -> Array | float:
    """Return the error that the effects of the variations stand for."""
    return 2 * np.hypot.reduce(np.abs(effects)) / len(effects) ** 0.5 if effects else 0.0


def _still_falling(errors: list[Array], goals: Array) -> bool:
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
            if not _still_falling(errors, goals):
                break
        state._measure_cancellation(jumps, goals)
        return state

    def _measure_cancellation(self, jumps: Sequence[Jump], harmless: Array) -> None:
        """Find the effect of the rounding that entrywise passes leave in the equations."""
        drazin, generator = self.drazin, self.drazin.generator
        if not self._stage.backward:
            return
        sizes = term_sizes(generator, self.rounded, np.zeros(generator.size))
        sizes *= self._stage.backward
        bound = drazin.conditioning.inverse_norm * length(sizes)
        if all(bound * length(j.readout) <= goal for j, goal in zip(jumps, harmless, strict=True)):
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
                if not _still_falling(errors, np.maximum(0.1 * effects, harmless)):
                    break
            assert change is not None
            self._samples.append(narrow(change))
            if (effects <= 0.01 * harmless).all():
                return

    def solver_error(self, jump: Jump) -> float:
        """Estimate what further passes could take off the error of the image under `jump`."""
        # The last correction is the error of the pass before, and so far above the present one.
        hidden = self._stage.residual * float(jump.readout @ self.drazin.conditioning.response)
        return _through(jump, self._stage.correction) + hidden

    def rounding_error(self, jump: Jump) -> float:
        """Estimate the rest of the error of that image, and so of its trace."""
        own = _through(jump, self.rounded)
        sampled = sampled_error([np.array(_through(jump, x)) for x in self._samples])
        unit = EPS**2 if self.is_wide else EPS
        return self._spread * (length(jump.readout) + own) + 4 * unit * own + float(sampled)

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
        state_error = self._spread + sum(map(length, [self._stage.correction, *self._samples]))
        image_error = self.solver_error(jump) + self.rounding_error(jump)
        return source, 2 * image_error + abs(float(mean)) * state_error

    @cached_property
    def variations(self) -> list[Variation]:
        generator, rng = self.drazin.generator, np.random.default_rng(2008)
        changes = [generator.perturbation(rng) for _ in range(_SAMPLES) if generator.uncertainty]
        return [Variation(c, -self.drazin.linear.solve(c @ self.rounded, 1e-6).x) for c in changes]


class Sources:
    """The fluctuations b that `jumps` cause, and the observables u that read their means.

    Each is divided by its norm, so that no product underflows. `units[i, j]` restores the
    reading of b_j by u_i.
    """

    def __init__(self, state: SteadyState, jumps: Sequence[Jump]) -> None:
        self.state, self.jumps, generator = state, jumps, state.drazin.generator
        self.identity = (np.arange(generator.size) < generator.populations).astype(float)
        found = [state.fluctuation(jump) for jump in jumps]
        b_units = _units([length(narrow(b)) + error for b, error in found])
        u_units = _units([length(jump.readout) for jump in jumps])
        self.units, self.u_units = np.outer(u_units, b_units), u_units
        self.precise = [combine([(1 / x, b)]) for (b, _), x in zip(found, b_units, strict=True)]
        self.b = np.array([narrow(b) for b in self.precise])
        #: The norms of the errors of b, and of the images that it is the difference of.
        self.errors = np.array([error for _, error in found]) / b_units
        self.gross = np.array([length(jump.apply(state.rounded)) for jump in jumps]) / b_units
        u = np.array([narrow(jump.apply_transposed(self.identity)) for jump in jumps])
        means = u @ state.rounded
        self.u = (u - np.outer(means, self.identity)) / u_units[:, None]
        #: The terms of u, before they cancel.
        self.readouts = np.array([jump.readout for jump in jumps]) / u_units[:, None]
        self.readouts += np.outer(abs(means) / u_units, self.identity)
        #: The change of b in each of the state's `variations`.
        self.changes = []
        for _, change in state.variations:
            images = np.array([jump.apply(change) for jump in jumps])
            images -= np.outer(u @ change, state.rounded) + np.outer(means, change)
            self.changes.append(images / b_units[:, None])


def _units(sizes: Sequence[float]) -> Array:
    """Return powers of 2 near the sizes, by which to divide with no rounding."""
    return np.asarray(np.ldexp(1.0, np.maximum(np.frexp(sizes)[1], np.finfo(float).minexp)))
