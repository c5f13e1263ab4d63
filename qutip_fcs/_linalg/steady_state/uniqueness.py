"""Tests that a generator has a single steady state, and measures its slowest mode.

With a second steady state, the generator misses a direction among the traceless vectors, and a
random right-hand side has a part along it that no solver can remove. This holds for every back
end, and whether or not the sparsity pattern shows the symmetry.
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
_MISS = 1e-4
_SLOW_MODES = 6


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
    #: The fastest rate that acts on the slowest mode, over its decay rate.
    number: float
    #: The absolute values of the solution for a random right-hand side of unit norm.
    response: Array


def _random_traceless(generator: Generator) -> Array:
    vector = _NOISE[: generator.size] if generator.size <= len(_NOISE) else _noise(generator.size)
    vector = vector - generator.trace(vector) * generator.uniform
    return vector / norm(vector)


def _noise(size: int) -> Array:
    return np.random.default_rng(1993).standard_normal(size)


_NOISE = _noise(256)


def _relative_decay(generator: Generator, mode: Array, image: float, slowest: float) -> float:
    """Compare the norm of a mode's image with the terms that cancel to give it."""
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
        solution = linear.attempt(generator.apply(mode), 1e-6)
        rest = mode - solution.x
        rest -= generator.trace(rest) * generator.uniform
        if not 1e-7 < norm(rest) < math.inf:
            break
        rest /= norm(rest)
        slower = _relative_decay(generator, rest, norm(generator.apply(rest)), SLOWEST)
        if slower > 0.01 * decay:
            break
        mode, decay = rest, slower
    return mode if decay < 1e-4 else None


def examine(linear: LinearSolver, slowest: float = SLOWEST) -> Conditioning:
    """Raise `Degenerate`, or return the conditioning of the generator."""
    generator = linear.generator
    if generator.size == 1:
        return Conditioning(0.0, 1.0, np.zeros(1))
    probe = _random_traceless(generator)
    found = 0
    while not (solution := linear.attempt(probe, _MISS / generator.size**0.5)).converged:
        # A bet on a budget is not worth the search: a later one will make it if need be.
        mode = None if linear.on_budget else _slow_mode(linear, np.roll(probe, found))
        if mode is None or found >= _SLOW_MODES:
            linear.give_up(solution)
            found = 0
        else:
            linear.remember(mode)
            found += 1
    with np.errstate(all="ignore"):
        first = inverse_norm = norm(solution.x)
        decay = _relative_decay(generator, solution.x, 1.0, slowest)
        # The probe has only a small part along the slowest mode, but its solution has a large one.
        if linear.exact or decay < 1e-6:
            mode = linear.solve(solution.x / first, 1e-2).x
            inverse_norm = max(first, norm(mode))
            decay = min(decay, _relative_decay(generator, mode, 1.0, slowest))
    return Conditioning(inverse_norm, 1 / decay, np.abs(solution.x))
