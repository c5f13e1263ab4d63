"""The fermionic parity of the system's Lindblad terms, in a hierarchy with fermionic baths.

QuTiP applies one Liouvillian to all tiers. But the auxiliary operators of odd tiers are odd in the
fermions, and a fermionic jump c should act on them as -c X c†. The jump c (-1)^N does just that.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._models.sector import graphs
from qutip_fcs._support.arrays import Array

from .equations import Equations
from .terminators import jump_basis

# A product of operators of norm 1 that is below this is zero. The jumps are recovered from rounded
# rates, so it lies well above rounding.
_ZERO = 1e-7


def _fermion_operators(equations: Equations) -> list[Array]:
    """Return the coupling operator of each fermionic bath, and its adjoint."""
    first = (equations.exponents[places[0]] for places in equations.baths)
    operators = [e.Q.full() for e in first if e.fermionic]
    return [X / la.norm(X) for Q in operators if Q.any() for X in (Q, Q.conj().T)]


def conserves_parity(equations: Equations, superoperator: Entries) -> bool:
    """Tell whether no entry of an operator is reached both on even and on odd tiers."""
    size, dimension = superoperator.dimension, math.isqrt(superoperator.dimension)
    one, change = sp.eye_array(dimension), sp.csr_array((size, size))
    for Q in _fermion_operators(equations):
        change = change + sp.kron(one, abs(Q)) + sp.kron(abs(Q).T, one)
    keep = abs(equations.system) + abs(superoperator.sparse())
    steps = Entries.of(sp.block_array([[keep, change], [change, keep]]))
    populations = np.arange(dimension) * (dimension + 1)
    reached = graphs.reachable(steps.rows, steps.columns, 2 * size, populations)
    return len(np.unique(reached % size)) == len(reached)


def lacks_fermionic_sign(equations: Equations) -> bool:
    """Tell whether a jump anticommutes with the baths' operators, and needs a fermion's sign.

    It does not if it annihilates every odd operator, as in a single level.
    """
    if not (fermions := _fermion_operators(equations)):
        return False
    d = len(fermions[0])
    jumps = jump_basis(equations.system).T.reshape(-1, d, d)
    if not len(jumps):
        return False
    # Dephasing, 1 - 2 Q†Q, anticommutes with Q too. But it has a diagonal, and a fermion has none.
    one, conditions = np.eye(d), [jumps.diagonal(axis1=1, axis2=2).T]
    for Q in fermions:
        both = jumps @ Q + Q @ jumps
        both -= np.trace(both, axis1=1, axis2=2)[:, None, None] * one / d
        conditions.append(both.reshape(len(jumps), -1).T)
    _, sizes, directions = la.svd(np.vstack(conditions), full_matrices=False)
    fermionic = np.tensordot(directions[sizes < _ZERO].conj(), jumps, 1)
    # The span of the jumps is not enough: d and d† each annihilate the odd operators of one level,
    # and their sum does not.
    rates = np.array([[_rate(equations.system, a, b) for b in fermionic] for a in fermionic])
    for X in _odd_operators(equations.system, fermions) if len(fermionic) else ():
        gain = np.einsum("ab,aij,bkj->ik", rates, fermionic @ X, fermionic.conj(), optimize=True)
        if la.norm(gain) > _ZERO * la.norm(rates):
            return True
    return False


def _rate(system: sp.csr_array, a: Array, b: Array) -> complex:
    """Return the coefficient of X -> a X b† in a Liouvillian, for orthonormal traceless a and b."""
    d, (rows, columns, values, _) = len(a), Entries.of(system)
    return complex(values @ (a[rows % d, columns % d].conj() * b[rows // d, columns // d]))


def _odd_operators(system: sp.csr_array, fermions: list[Array]) -> Iterator[Array]:
    """Yield the operators and their time derivatives, as many as the system has states."""
    for Q in fermions:
        X = Q
        for _ in range(len(X)):
            yield X
            moved = (system @ X.ravel("F")).reshape(X.shape, order="F")
            if not moved.any():
                break
            X = moved / la.norm(moved)
