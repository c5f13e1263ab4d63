"""Tests that a generator has a single steady state, and measures its slowest mode.

With a second steady state, the range of the generator lacks a direction among the traceless
vectors. A random right-hand side has a component along it, so the solve fails or its solution is
huge. This holds for every back end, whether or not the sparsity pattern shows the symmetry.
"""

import math
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.operator import Generator, norm
from qutip_fcs._linalg.solvers.linear import LinearSolver
from qutip_fcs._support.arrays import Array

#: Double precision cannot resolve a decay below this fraction of the rates that act on the mode.
SLOWEST = 1e-13
# About the chance that a random vector hides a second steady state from an iterative solver.
_MISS_PROBABILITY = 1e-4
# The most slow modes to deflate before trying a stronger inverse: half of what GMRES recycles.
_MAX_SLOW_MODES = 6
# The search for a slow mode solves to this tolerance, and a smaller remainder is solver error.
_SEARCH_RTOL, _SEARCH_NOISE = 1e-6, 1e-7
# It goes on while the relative decay rate falls by this factor, and accepts a mode below this one.
# Both were chosen by trial.
_SEARCH_GAIN, _SLOW_DECAY = 0.01, 1e-4
# Below this relative decay rate, an iterative solver too does a second, rough, inverse iteration.
_SECOND_SOLVE_DECAY, _SECOND_SOLVE_RTOL = 1e-6, 1e-2
# Fixed, so that results are reproducible.
_SEED = 1993


class Degenerate(Exception):
    """There are several steady states; the message gives the evidence."""


class Unresolved(Degenerate):
    """A second mode is stationary, or too slow to be told from that."""


def too_slow(slowest: float, rates: float | None = None) -> Unresolved:
    absolute = "" if rates is None else f" (a rate below {slowest * rates:.1e})"
    return Unresolved(
        f"a second mode decays at under {slowest:g} of the rates that act on it{absolute}"
    )


class Conditioning(NamedTuple):
    #: The norm of the Drazin inverse: about the longest relaxation time.
    inverse_norm: float
    #: The condition number: the fastest rate that acts on the slowest mode, over its decay rate.
    number: float
    #: The absolute values of the solution for a random right-hand side of unit norm.
    response: Array


def _random_traceless(generator: Generator) -> Array:
    vector = _NOISE[: generator.size] if generator.size <= len(_NOISE) else _noise(generator.size)
    vector = vector - generator.trace(vector) * generator.uniform
    return vector / norm(vector)


def _noise(size: int) -> Array:
    return np.random.default_rng(_SEED).standard_normal(size)


# Drawn once, as creating a random generator would slow down small calls.
_NOISE = _noise(256)


def _relative_decay(generator: Generator, mode: Array, image: float, slowest: float) -> float:
    """Return the decay rate of a mode over the rates that act on it; `image` is ‖L mode‖."""
    sizes = generator.magnitudes
    if np.count_nonzero(sizes) < len(sizes):
        if not sizes.any():
            raise Degenerate("nothing moves its populations")
        sizes = np.where(sizes > 0, sizes, sizes.max())
    decay = image / norm(sizes * mode)
    if not decay > slowest:
        rates = norm(sizes * mode) / norm(mode)
        raise too_slow(slowest, rates if math.isfinite(rates) else None)
    return decay


def _slow_mode(linear: LinearSolver, mode: Array) -> Array | None:
    """Remove from `mode` all that the solver can make decay, and return what is left.

    This tells why a solve stalled: a second steady state, a very slow mode, or a weak solver.
    """
    generator, decay = linear.generator, 1.0
    for _ in range(4):
        solution = linear.attempt(generator.apply(mode), _SEARCH_RTOL)
        rest = mode - solution.x
        rest -= generator.trace(rest) * generator.uniform
        if not _SEARCH_NOISE < norm(rest) < math.inf:
            break
        rest /= norm(rest)
        slower = _relative_decay(generator, rest, norm(generator.apply(rest)), SLOWEST)
        if slower > _SEARCH_GAIN * decay:
            break
        mode, decay = rest, slower
    return mode if decay < _SLOW_DECAY else None


def check_uniqueness(linear: LinearSolver, slowest: float = SLOWEST) -> Conditioning:
    """Raise `Degenerate`, or return the conditioning of the generator."""
    generator = linear.generator
    if generator.size == 1:
        return Conditioning(0.0, 1.0, np.zeros(1))
    probe = _random_traceless(generator)
    deflated = 0
    while not (
        solution := linear.attempt(probe, _MISS_PROBABILITY / generator.size**0.5)
    ).converged:
        # An inverse on trial is not worth the search; a later inverse will do it if needed.
        mode = None if linear.trial_steps else _slow_mode(linear, np.roll(probe, deflated))
        if mode is None or deflated >= _MAX_SLOW_MODES:
            linear.escalate_after(solution)
            deflated = 0
        else:
            linear.deflate(mode)
            deflated += 1
    with np.errstate(all="ignore"):
        first = inverse_norm = norm(solution.x)
        decay = _relative_decay(generator, solution.x, 1.0, slowest)
        # The probe has only a small part along the slowest mode, but its solution has a large one.
        if linear.exact or decay < _SECOND_SOLVE_DECAY:
            mode = linear.solve(solution.x / first, _SECOND_SOLVE_RTOL).x
            inverse_norm = max(first, norm(mode))
            decay = min(decay, _relative_decay(generator, mode, 1.0, slowest))
    return Conditioning(inverse_norm, 1 / decay, np.abs(solution.x))
