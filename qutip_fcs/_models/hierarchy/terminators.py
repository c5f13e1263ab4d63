"""Finds the baths' terminators in the system's Liouvillian.

A terminator is δ (2 Q ρ Q - Q² ρ - ρ Q²), and looks like any Lindblad term. But an expansion fixes
its own δ. So a set of baths has terminators if removing theirs leaves no dissipation along their
coupling operators.
"""

from collections.abc import Sequence
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from qutip_fcs._support.arrays import Array

from .baths import Bath

# Rates are equal to this share of the dissipation, or to this share of the Liouvillian's entries.
_MATCH, _ROUNDING = 1e-7, 1e-13
# The most sets of one size that are tried. Nearly always all baths have a terminator, or none has.
_MOST_SETS = 64
# The jumps are sought with this many random vectors at first, as few models have more.
_FIRST_SAMPLES = 8
# Unit vectors are independent down to this singular value, which is well above their rounding.
_INDEPENDENT = 1e-9
# An operator is a combination of the jumps if less than this share of it is not. Chosen by trial.
_OUTSIDE = 1e-3


class Terminators(NamedTuple):
    #: The δ of each bath that certainly has a terminator.
    deltas: dict[Bath, float]
    #: The baths that may have one, among other dissipation along their coupling operator.
    ambiguous: list[Bath]


def superoperator(coupling: Any, delta: float) -> sp.csr_array:
    Q = sp.csr_array(coupling.full())
    one = sp.eye_array(Q.shape[0])
    commutator = sp.kron(one, Q, "csr") - sp.kron(Q.T, one, "csr")
    return sp.csr_array(-delta * (commutator @ commutator))


def _choi(system: sp.csr_array) -> sp.csr_array:
    d, terms = round(system.shape[0] ** 0.5), system.tocoo()
    index = terms.row % d * d + terms.col % d, terms.row // d * d + terms.col // d
    return sp.csr_array((terms.data, index), shape=system.shape)


def _traceless(columns: Array) -> Array:
    d = round(len(columns) ** 0.5)
    one = np.eye(d).ravel() / d**0.5
    return np.asarray(columns - np.outer(one, one @ columns))


def _rounding(system: sp.csr_array) -> float:
    return float(_ROUNDING * abs(system.data).max(initial=0.0) * system.shape[0] ** 0.5)


def jump_basis(system: sp.csr_array) -> Array:
    """Return orthonormal columns that span the traceless jumps, each stacked by rows."""
    choi, size, floor = _choi(system), system.shape[0], _rounding(system)
    rng, count = np.random.default_rng(0), _FIRST_SAMPLES
    while True:
        sample = _traceless(choi @ _traceless(rng.standard_normal((size, count))))
        vectors, sizes, _ = la.svd(sample, full_matrices=False)
        if sizes[-1] <= floor or count >= size:
            return np.asarray(vectors[:, sizes > floor])
        count = min(4 * count, size)


def has_dissipation(system: sp.csr_array) -> bool:
    return bool(jump_basis(system).size)


def _rates(system: sp.csr_array, operators: Array) -> tuple[Array, Array]:
    """Return the Kossakowski matrix, and the operators, in a basis of all the jumps."""
    operators = _traceless(operators)
    lengths = np.maximum(la.norm(operators, axis=0), np.finfo(float).tiny)
    spanning = np.hstack([jump_basis(system), operators / lengths])
    basis = _traceless(la.orth(spanning, _INDEPENDENT))
    return basis.conj().T @ (_choi(system) @ basis), basis.conj().T @ operators


def _dissipates(rates: Array, operator: Array, floor: float) -> bool:
    """Tell whether an operator is a combination of the jumps."""
    vectors, sizes, _ = np.linalg.svd(rates)
    outside = vectors[:, sizes <= floor].conj().T @ operator
    return bool(la.norm(outside) < _OUTSIDE * la.norm(operator))


def _least(rates: Array) -> float:
    return float(np.linalg.eigvalsh(rates + rates.conj().T).min(initial=0.0) / 2)


def find_terminators(system: sp.csr_array, baths: Sequence[Bath]) -> Terminators:
    baths = [bath for bath in baths if not bath.spectra.fermionic]
    if not baths:
        return Terminators({}, [])
    floor = _rounding(system)
    rates, operators = _rates(system, np.array([b.Q.full().ravel() for b in baths]).T)
    if la.norm(rates) <= floor:
        return Terminators({}, [])
    jumps = dict(zip(baths, operators.T, strict=True))
    terms = {b: 2 * (b.terminator or 0.0) * np.outer(q, q.conj()) for b, q in jumps.items()}
    floor += _MATCH * min(la.norm(rates), sum(map(la.norm, terms.values())))
    possible = [bath for bath in baths if la.norm(terms[bath]) > floor]

    def rest(chosen: Sequence[Bath]) -> Array:
        return np.asarray(rates - sum(terms[bath] for bath in chosen))

    def explains(chosen: Sequence[Bath]) -> bool:
        left = rest(chosen)
        return not any(
            _dissipates(left, jumps[b], floor) or _least(left) < min(_least(rates), 0) - floor
            for b in chosen
        )

    sets: list[tuple[Bath, ...]] = []
    for size in range(len(possible), 0, -1):
        if sets := list(filter(explains, islice(combinations(possible, size), _MOST_SETS))):
            break
    certain = [bath for bath in possible if sets and all(bath in chosen for chosen in sets)]
    left = rest(certain)
    # Where every rate is positive, a terminator too large to fit under them is not there.
    ambiguous = [
        bath
        for bath in baths
        if bath not in certain
        and _dissipates(left, jumps[bath], floor)
        and not _least(left - terms[bath]) < -floor <= _least(left)
    ]
    return Terminators({bath: bath.terminator or 0.0 for bath in certain}, ambiguous)


def diffusion(system: sp.csr_array, Q: Array, state: Array) -> float:
    """Return how fast the Lindblad terms c make Q diffuse: the mean of Σ [Q, c]† [Q, c]."""

    def rate(observable: Array, X: Array) -> complex:
        moved = (system @ X.ravel("F")).reshape(X.shape, order="F")
        return complex((observable.T * moved).sum())

    return (rate(Q @ Q, state) - rate(Q, Q @ state + state @ Q)).real
