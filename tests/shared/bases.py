"""Bases in which a user may write a generator, as matrices S with x = S vec(ρ)."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import helmert
from scipy.stats import ortho_group, unitary_group


def by_rows(dimension):
    """The state stacked by rows."""
    order = np.arange(dimension**2).reshape(dimension, dimension).ravel(order="F")
    return sp.eye_array(dimension**2, format="csr")[order]


def real_and_imaginary(dimension):
    """The populations, and Re ρ_ij and Im ρ_ij in the places of ρ_ij and ρ_ji; and the inverse."""
    column, row = np.divmod(np.arange(dimension**2), dimension)
    own = np.select([row < column, row > column], [1, 1j], 0.5)
    weights = np.where(row == column, 1, 0.5)
    unscaled = sp.diags_array(own) + sp.diags_array(own.conj()) @ by_rows(dimension)
    return sp.csr_array(sp.diags_array(weights) @ unscaled), sp.csr_array(unscaled.conj().T)


def gell_mann(dimension):
    """The means of orthonormal Hermitian matrices. The first is a multiple of the identity."""
    S = real_and_imaginary(dimension)[0].toarray() * 2**0.5
    diagonal = np.arange(dimension) * (dimension + 1)
    S[np.ix_(diagonal, diagonal)] = helmert(dimension, full=True)
    return S


def units(rng, size, decades):
    """Random factors of either sign, and a random order."""
    factors = rng.choice([-1, 1], size) * 10 ** rng.uniform(-decades, decades, size)
    order = rng.permutation(size)
    return tuple(sp.diags_array(f, format="csr")[order] for f in (factors, 1 / factors))


def hidden(rng, size, *, real):
    """A dense random matrix with a condition number of at most 4."""
    left, right = (
        (ortho_group if real else unitary_group).rvs(size, random_state=rng) for _ in "lr"
    )
    return left * rng.uniform(0.5, 2, size) @ right
