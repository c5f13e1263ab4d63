"""Finds coupling operators with which a hierarchy describes no physical bath."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import scipy.linalg as la

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .baths import Bath

# Operators and amplitudes are equal to this share, which allows for QuTiP's merging of exponents.
_SAME = 1e-7


def _equal(a: Array, b: Array) -> bool:
    return bool(la.norm(a - b) <= _SAME * la.norm(a))


def breaks_hermiticity(baths: Sequence[Bath]) -> Bath | None:
    """Return a bosonic bath whose operator is not Hermitian, unless the others make up for it.

    They do if Σ C(τ) Q ⊗ Q, which acts from the left, is the adjoint of the sum that acts from the
    right: so for two like baths on Q and on Q†, or for i Q with the opposite C(τ).
    """
    operators = {b: b.Q.full() for b in baths if not b.spectra.fermionic and len(b.spectra.rates)}
    suspect = next((bath for bath, Q in operators.items() if not _equal(Q, Q.conj().T)), None)
    if suspect is None:
        return None
    # Both sums are compared in the trace with a random Hermitian operator, at each time scale.
    probe = np.random.default_rng(0).standard_normal((*operators[suspect].shape, 2)) @ [1, 1j]
    probe += probe.conj().T
    rates = np.concatenate([bath.spectra.rates for bath in operators])
    times = np.append(0.0, 1 / abs(rates[rates != 0]))
    defect, size = np.zeros(len(times), complex), 0.0
    for bath, Q in operators.items():
        s, square = bath.spectra, np.vdot(probe, Q) ** 2
        decays = np.exp(-np.outer(times, s.rates.real.clip(0) + 1j * s.rates.imag))
        left, right = (square * decays @ part for part in (s.emission, s.absorption))
        defect += left - right.conj()
        size += 0.0 if _equal(Q, Q.conj().T) else la.norm(left)
    return suspect if la.norm(defect) > _SAME * size else None


def check_hermiticity(baths: Sequence[Bath]) -> None:
    if bath := breaks_hermiticity(baths):
        raise ModelError(
            f"The coupling operator Q of a bosonic bath must be Hermitian, and that of {bath.name} "
            "is not. QuTiP couples Q itself to the bath's field, with no rotating-wave "
            "approximation, so the system's state would not be Hermitian. Use `Q + Q.dag()`."
        )


def commuting_fermions(baths: Sequence[Bath]) -> tuple[Bath, Bath] | None:
    """Return two fermionic baths whose operators act as if on different factors of a product.

    Operators that are projected on a few states need not anticommute, so that is not asked for.
    One that commutes with its own adjoint, as a Majorana operator does, is left out too.
    """
    operators = {b: b.Q.full() for b in baths if b.spectra.fermionic and len(b.spectra.rates)}

    def commute(A: Array, B: Array) -> bool:
        return bool(la.norm(A @ B - B @ A) <= _SAME * la.norm(A @ B))

    modes = [(bath, Q) for bath, Q in operators.items() if not commute(Q, Q.conj().T)]
    for (first, A), (second, B) in combinations(modes, 2):
        overlap = la.norm(A @ B) > _SAME * la.norm(A) * la.norm(B)
        if overlap and commute(A, B) and commute(A, B.conj().T):
            return first, second
    return None
