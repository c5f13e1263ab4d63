"""The Drazin inverse of the user's own operand, with its error."""

from collections.abc import Sequence

import numpy as np

from qutip_fcs._linalg.precision.sliced import two_sum
from qutip_fcs._linalg.precision.wide import Wide
from qutip_fcs._linalg.solvers.entrywise import safe_norm
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._statistics.tolerance import (
    RELATIVE_ZERO,
    SAMPLES,
    SAMPLING_SAFETY,
    SAMPLING_SEED,
    attainable,
    warn_past_rtol,
)
from qutip_fcs._support.arrays import EPS, Array

from .error_model import TRUSTED_BOUND


def _input_error(drazin: Drazin, x: Array, trace: float) -> float:
    """Bound, or else measure, the effect of the rounding of a ready-made generator."""
    generator, state = drazin.generator, drazin.state()
    inverse_norm = drazin.conditioning.inverse_norm
    terms = safe_norm(generator.magnitudes * x)
    terms += abs(trace) * inverse_norm * safe_norm(generator.magnitudes * state)
    bound = generator.uncertainty * inverse_norm * terms
    if bound <= TRUSTED_BOUND * safe_norm(x):
        return bound
    rng, changes = np.random.default_rng(SAMPLING_SEED), []
    for _ in range(SAMPLES):
        change = generator.perturbation(rng)
        changes.append(
            safe_norm(drazin.solve(change.apply(x) - drazin.solve(trace * change.apply(state))))
        )
    return SAMPLING_SAFETY * max(changes)


def inverse_of(drazin: Drazin, parts: Sequence[Sequence[Array]]) -> tuple[list[Array], float]:
    """Solve for the sum of each pair of `parts`. One bound serves all entries of all solutions."""
    generator, solutions, error, scale = drazin.generator, [], 0.0, 0.0
    for b in (Wide(*two_sum(*pair)) for pair in parts):
        x, x_error = drazin.solve_with_error(b) if b.high.any() else (b.high, 0.0)
        if generator.uncertainty and x_error:
            x_error += _input_error(drazin, x, generator.trace(b.high))
        solutions.append(x)
        error, scale = error + x_error + 2 * EPS * safe_norm(x), scale + safe_norm(b.high)
    size = sum(map(safe_norm, solutions))
    # A multiple of the steady state gives zero.
    if max(size, error) > RELATIVE_ZERO * scale / generator.rate and size > error:
        rtol = attainable(drazin.settings.rtol, generator.uncertainty)
        cause = "A slow mode magnifies the rounding of the input."
        warn_past_rtol("The Drazin inverse", None, np.array(error), np.array(size), rtol, cause)
    return solutions, error
