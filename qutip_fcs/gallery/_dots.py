"""Electron transport through quantum dots."""

import numpy as np

from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._solving.problem import Problem

from . import _require as require
from ._operators import Matrix, as_qobj, collapse_operators, counted, dag, destroy, plus_adjoint


def quantum_dot(
    *,
    energy: float = 1.0,
    kappa_h: float = 0.5,
    kappa_c: float = 0.1,
    n_h: float = 1.0,
    n_c: float = 0.0,
) -> Problem[Cumulants]:
    r"""Single-level quantum dot between a hot and a cold lead.

    .. math::

        H = \epsilon\, d^\dagger d, \qquad
        \mathbf{c} = \big(\sqrt{\kappa_c (1 - n_c)}\, d,\ \sqrt{\kappa_h n_h}\, d^\dagger,\
        \sqrt{\kappa_c n_c}\, d^\dagger,\ \sqrt{\kappa_h (1 - n_h)}\, d\big)

    The defaults are the paper's, at large bias: only the first two jumps happen.

    Parameters
    ----------
    energy : float
        Energy ε of the level. The statistics do not depend on it.
    kappa_h, kappa_c : float
        Tunnelling rates to the hot and the cold lead.
    n_h, n_c : float
        Fermi occupations of the leads at ε, from 0 to 1.

    Returns
    -------
    Problem
        Counts the net number of electrons that enter the cold lead.

    Examples
    --------
    >>> from qutip import fcs
    >>> c1, c2, c3 = fcs.cumulants(fcs.gallery.quantum_dot(), order=3)
    >>> print(f"{c1:.6f} {c2:.6f} {c3:.6f}")
    0.083333 0.060185 0.033179
    """
    require.real(energy=energy)
    require.positive(kappa_h=kappa_h, kappa_c=kappa_c)
    require.probability(n_h=n_h, n_c=n_c)
    dims = [2]
    d = destroy(dims)
    c_ops = collapse_operators(
        dims,
        [
            (kappa_c * (1 - n_c), d),
            (kappa_h * n_h, dag(d)),
            (kappa_c * n_c, dag(d)),
            (kappa_h * (1 - n_h), d),
        ],
    )
    current = counted((c_ops[0], 1.0), (c_ops[2], -1.0))
    return Problem(as_qobj(energy * dag(d) @ d, dims), c_ops, current=current)


def double_dot(
    *, g: float = 1.0, detuning: float = 0.5, kappa_l: float = 1.0, kappa_r: float = 0.5
) -> Problem[Cumulants]:
    r"""Two dots in series at large bias, holding at most one electron.

    In the basis :math:`|0\rangle, |L\rangle, |R\rangle`,

    .. math::

        H = \frac{\epsilon}{2} \big(|L\rangle\langle L| - |R\rangle\langle R|\big)
        + g \big(|L\rangle\langle R| + |R\rangle\langle L|\big), \qquad
        \mathbf{c} = \big(\sqrt{\kappa_r}\, |0\rangle\langle R|,\
        \sqrt{\kappa_l}\, |L\rangle\langle 0|\big)

    Parameters
    ----------
    g : float
        Coherent tunnelling amplitude between the dots.
    detuning : float
        Energy ε of the left level above the right one.
    kappa_l, kappa_r : float
        Tunnelling rates from the left lead and into the right lead.

    Returns
    -------
    Problem
        Counts the electrons that enter the right lead.

    Examples
    --------
    >>> from qutip import fcs
    >>> result = fcs.cumulants(fcs.gallery.double_dot())
    >>> print(f"{result.mean:.4f} {result.fano:.4f}")
    0.1778 0.7235
    """
    require.real(g=g, detuning=detuning)
    require.positive(kappa_l=kappa_l, kappa_r=kappa_r)
    dims = [3]
    empty, left, right = np.eye(3)
    d_l, d_r = Matrix(np.outer(empty, left)), Matrix(np.outer(empty, right))
    H = detuning / 2 * (dag(d_l) @ d_l - dag(d_r) @ d_r) + g * plus_adjoint(dag(d_l) @ d_r)
    c_ops = collapse_operators(dims, [(kappa_r, d_r), (kappa_l, dag(d_l))])
    return Problem(as_qobj(H, dims), c_ops, current=c_ops[0])
