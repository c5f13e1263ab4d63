"""Open chains of spins 1/2."""

from itertools import pairwise

from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._solving.problem import Problem

from . import _require as require
from ._operators import (
    as_qobj,
    collapse_operators,
    counted,
    dag,
    plus_adjoint,
    spin_lowering,
    spin_z,
)


def ising_chain(
    spins: int, *, g: float = 1.0, field: float = 0.8, gamma: float = 0.49
) -> Problem[Cumulants]:
    r"""Transverse-field Ising chain in which every spin decays.

    .. math::

        H = g \sum_{i=1}^{N-1} \sigma^z_i \sigma^z_{i+1} + h \sum_{i=1}^N \sigma^x_i, \qquad
        c_i = \sqrt{\gamma}\, \sigma^-_i

    Parameters
    ----------
    spins : int
        Length N of the chain.
    g : float
        Coupling of neighbours.
    field : float
        Transverse field h.
    gamma : float
        Decay rate of each spin.

    Returns
    -------
    Problem
        Counts the decays of all spins together.

    Examples
    --------
    >>> from qutip import fcs
    >>> result = fcs.cumulants(fcs.gallery.ising_chain(3))
    >>> print(f"{result.mean:.4f} {result.fano:.4f}")
    0.4959 0.8639
    """
    require.integer(1, spins=spins)
    require.real(g=g, field=field)
    require.positive(gamma=gamma)
    dims = [2] * spins
    sm = [spin_lowering(dims, site) for site in range(spins)]
    sz = [2 * spin_z(dims, site) for site in range(spins)]
    H = field * plus_adjoint(sum(sm)) + g * sum(left @ right for left, right in pairwise(sz))
    c_ops = collapse_operators(dims, [(gamma, lowering) for lowering in sm])
    return Problem(as_qobj(H, dims), c_ops, current=list(c_ops))


def xxz_chain(
    spins: int,
    *,
    g: float = 1.0,
    anisotropy: float = 0.5,
    gamma: float = 1.0,
    n_l: float = 0.9,
    n_r: float = 0.1,
) -> Problem[Cumulants]:
    r"""XXZ chain with a spin current driven by a bath at each end.

    .. math::

        H = g \sum_{i=1}^{N-1} \big(\sigma^x_i \sigma^x_{i+1} + \sigma^y_i \sigma^y_{i+1}
        + \Delta\, \sigma^z_i \sigma^z_{i+1}\big)

    .. math::

        \mathbf{c} = \sqrt{\gamma}\, \big(\sqrt{1 - n_r}\, \sigma^-_N,\ \sqrt{n_l}\, \sigma^+_1,\
        \sqrt{n_r}\, \sigma^+_N,\ \sqrt{1 - n_l}\, \sigma^-_1\big)

    Parameters
    ----------
    spins : int
        Length N of the chain, at least 2.
    g : float
        Coupling of neighbours.
    anisotropy : float
        The dimensionless Δ: 0 gives the XX chain and 1 the Heisenberg chain.
    gamma : float
        Coupling rate of each end to its bath.
    n_l, n_r : float
        Probability of spin up that the left and the right bath impose, from 0 to 1.

    Returns
    -------
    Problem
        Counts the net number of excitations that enter the right bath.

    Examples
    --------
    The XX chain is ballistic: its current does not depend on the length.

    >>> from qutip import fcs
    >>> chains = [fcs.gallery.xxz_chain(spins, anisotropy=0) for spins in (2, 4)]
    >>> print(*(f"{fcs.cumulants(chain).mean:.4f}" for chain in chains))
    0.3765 0.3765
    """
    require.integer(2, spins=spins)
    require.real(g=g, anisotropy=anisotropy)
    require.positive(gamma=gamma)
    require.probability(n_l=n_l, n_r=n_r)
    dims = [2] * spins
    sm = [spin_lowering(dims, site) for site in range(spins)]
    sz = [2 * spin_z(dims, site) for site in range(spins)]
    hopping = sum(dag(left) @ right for left, right in pairwise(sm))
    interaction = sum(left @ right for left, right in pairwise(sz))
    H = g * (2 * plus_adjoint(hopping) + anisotropy * interaction)
    c_ops = collapse_operators(
        dims,
        [
            (gamma * (1 - n_r), sm[-1]),
            (gamma * n_l, dag(sm[0])),
            (gamma * n_r, dag(sm[-1])),
            (gamma * (1 - n_l), sm[0]),
        ],
    )
    return Problem(as_qobj(H, dims), c_ops, current=counted((c_ops[0], 1.0), (c_ops[2], -1.0)))
