"""Conditions on a generator and its jumps that hold in every basis. They are only necessary."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qutip_fcs._linalg.operators.any_basis import AnyBasis
from qutip_fcs._linalg.operators.complexified import by_parts
from qutip_fcs._linalg.operators.operator import Jump, norm
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError, ModelWarning, warn

# Up to this many unknowns all eigenvalues are computed, in a fraction of a second.
_ALL_EIGENVALUES = 500
# Rounding moves an eigenvalue to the right of zero by at most this many roundings of the fastest
# rate. It is the size of the matrix times the largest transient growth of an ordinary model.
_ROUNDINGS = 1e5
# Arnoldi steps with a large generator, which find fast growth, and with its inverse, for slow.
_STEPS, _INVERSE_STEPS = 40, 8
# A Ritz value counts if its residual is this far below its real part. Some state then grows by at
# least the inverse of this factor (the Kreiss bound).
_CONVERGED = 1e-3
# The residuals of the solves that only suggest a mode, and of those that test for a real value.
_ROUGH, _REDUCTION = 1e-4, 1e-8
# A negative or imaginary part counts above this share of its terms. An imaginary part below it
# changes a real one only by its square.
_SIGNIFICANT = 1e-6
# The margin on the first-order effect of rounding on that imaginary part. Chosen by trial.
_SAFETY = 100
# The reality of the cumulants is tested up to this order.
_ORDERS = 4
# Up to this many unknowns, the evolution with no count is cheap enough to follow for each current.
_SURVIVAL_SIZE = 200
# It is followed over this many doublings of the fastest time, before rounding could show.
_DOUBLINGS = 24

SIGNS = "Check the signs, and that dx/dt = A x (not -A x, and not -i A x)."
_AS_IN_A = (
    "A jump is the term of `A` that is counted, X -> c X c† with its rate, in the basis of `A`."
)


def krylov_basis(apply: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """Return orthonormal rows that span a Krylov space."""
    basis = np.zeros((min(steps, len(start)), len(start)), start.dtype)
    basis[0] = start / norm(start)
    for k in range(1, len(basis)):
        x = apply(basis[k - 1])
        for _ in range(2):
            before, x = norm(x), x - (basis[:k] @ x.conj()).conj() @ basis[:k]
        # If the second projection still removes much, x is rounding and the space is invariant.
        if not norm(x) > before / 2:
            return basis[:k]
        basis[k] = x / norm(x)
    return basis


def _refuse_growth(generator: AnyBasis, rate: float) -> None:
    if rate > _ROUNDINGS * generator.uncertainty * generator.magnitudes.max():
        raise ModelError(
            f"`A` must be a generator, whose modes do not grow, got one that grows at the rate "
            f"{rate:.3g}. {SIGNS} Look for a negative rate."
        )


def _check_ritz_values(generator: AnyBasis, apply: Callable[[Array], Array], steps: int) -> None:
    start = np.random.default_rng(0).standard_normal(generator.size)
    basis = krylov_basis(apply, apply(start), steps + 1)
    projected = basis[:-1] @ np.transpose([apply(x) for x in basis[:-1]])
    values, vectors = np.linalg.eig(projected)
    for vector in vectors.T[values.real > 0]:
        mode = vector @ basis[:-1]
        image = by_parts(generator.apply, mode)
        value = np.vdot(mode, image)
        if norm(image - value * mode) < _CONVERGED * value.real:
            _refuse_growth(generator, value.real)


def check_modes(generator: AnyBasis, drazin: Drazin) -> None:
    """Refuse a mode that grows. Of a large generator, only the outer and the slowest are seen."""
    if generator.unknowns <= _ALL_EIGENVALUES:
        matrix = generator.as_complex(generator.dense())
        _refuse_growth(generator, np.linalg.eigvals(matrix).real.max())
    else:
        _check_ritz_values(generator, generator.apply, _STEPS)
        _check_ritz_values(generator, lambda b: drazin.linear.solve(b, _ROUGH).x, _INVERSE_STEPS)


def _check_real(generator: AnyBasis, drazin: Drazin, jump: sp.csr_array) -> None:
    """Test products of the jump and the Drazin inverse, like those that make up the cumulants."""
    state, head = drazin.state(), generator.populations
    noise = _SIGNIFICANT + _SAFETY * generator.uncertainty * drazin.conditioning.number
    x = state
    for _ in range(_ORDERS):
        image, terms = jump @ x, norm(abs(jump) @ abs(x))
        if abs(image[head : 2 * head].sum()) > noise * terms:
            raise ModelError(
                "`A` and `current` must give real cumulants, got complex ones. Look for a "
                "non-Hermitian Hamiltonian, a missing complex conjugate, a counting field that is "
                "already included, or a jump in another basis (or stacking) than `A`."
            )
        later = drazin.linear.solve(drazin.decaying_part(image), _REDUCTION).x
        # It is scaled by a bound, as a solution that is only rounding must not be magnified.
        size = norm(later) + terms * drazin.conditioning.inverse_norm
        x = state + later / (size or 1.0) * norm(state)


def _check_survival(generator: AnyBasis, state: Array, jump: Array) -> None:
    """Warn unless the probability of no count in the steady state falls, and stays above zero."""
    silent, state = generator.as_complex(generator.dense() - jump), generator.as_complex(state)
    propagator = scipy.linalg.expm(silent / abs(silent).sum(axis=0).max(initial=generator.rate))
    before = 1.0
    for _ in range(_DOUBLINGS):
        survival = generator.trace((propagator @ state).real)
        if not -_SIGNIFICANT <= survival <= before + _SIGNIFICANT:
            warn(
                "`current` does not seem to be part of `A`: the probability of no count "
                f"{'rises' if survival > 0 else 'falls'} to {survival:.3g}. {_AS_IN_A} (With a "
                "non-secular Redfield term, a small violation is expected.)",
                ModelWarning,
            )
            return
        before, propagator = survival, propagator @ propagator


def check_jumps(generator: AnyBasis, drazin: Drazin, jumps: Sequence[Jump]) -> None:
    """Refuse jumps with a negative or complex rate, and warn of those that A cannot contain."""
    state = drazin.state()
    if generator.is_complex:
        # Random weights cannot cancel by chance.
        weights = np.random.default_rng(0).uniform(1, 2, len(jumps))
        mixture = sum(w * jump.matrix() for w, jump in zip(weights, jumps, strict=True))
        _check_real(generator, drazin, mixture)
    for jump in jumps:
        mean = generator.trace(jump.apply(state))
        if mean < -_SIGNIFICANT * norm(jump.readout) * norm(state):
            raise ModelError(
                f"`current` must count jumps, which occur at a positive rate, got the rate "
                f"{mean:.3g}. {_AS_IN_A} Give a sign as a weight: (jump, -1)."
            )
        if generator.size <= _SURVIVAL_SIZE:
            _check_survival(generator, state, jump.dense())
        elif mean > (fastest := abs(generator.matrix()).sum(axis=0).max()):
            warn(
                f"`current` does not seem to be part of `A`: it counts at the rate {mean:.3g}, "
                f"and no rate of `A` exceeds {fastest:.3g}. {_AS_IN_A}",
                ModelWarning,
            )
