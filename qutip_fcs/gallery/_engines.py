"""The paper's heat engines: a hot and a cold mode, each with its own thermal bath."""

from collections.abc import Sequence

import numpy as np
from qutip import Qobj
from scipy.special import eval_genlaguerre, poch

from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._results.types import NamedCumulants
from qutip_fcs._solving.problem import Problem

from . import _require as require
from ._operators import (
    Matrix,
    as_qobj,
    collapse_operators,
    counted,
    dag,
    destroy,
    diagonal,
    embed,
    plus_adjoint,
    power,
)

_HOT, _COLD = 0, 1


def heat_engine(
    cutoff_h: int = 20,
    cutoff_c: int = 25,
    *,
    photons_h: int = 1,
    photons_c: int = 2,
    g: float = 10.0,
    lambda_h: float = 0.47,
    lambda_c: float = 0.7,
    omega_h: float = 1000 * np.pi,
    omega_c: float = 1000.0,
    kappa_h: float = 2.0,
    kappa_c: float = 0.5,
    n_h: float = 2.5,
    n_c: float = 1.5,
) -> Problem[NamedCumulants]:
    r"""Heat engine in which a tunnelling Cooper pair turns k hot photons into l cold ones.

    On the space hot ⊗ cold, in the rotating-wave approximation,

    .. math::

        H = -\frac{E_J}{2} \big[i^{k+l} a_c^{\dagger l} A_c(l) A_h(k)\, a_h^k + \text{h.c.}\big],
        \qquad g = \frac{E_J}{2} (2 \lambda_h)^k (2 \lambda_c)^l

    .. math::

        A(k) = (2 \lambda)^k e^{-2 \lambda^2} \sum_n \frac{n!}{(n + k)!}
        L_n^{(k)}(4 \lambda^2)\, |n\rangle\langle n|

    .. math::

        \mathbf{c} = \big(\sqrt{\kappa_h (n_h + 1)}\, a_h,\ \sqrt{\kappa_c (n_c + 1)}\, a_c,\
        \sqrt{\kappa_h n_h}\, a_h^\dagger,\ \sqrt{\kappa_c n_c}\, a_c^\dagger\big)

    The defaults are the paper's finite-affinity regime. Its antibunching regime is
    ``heat_engine(7, 7, g=12.84, lambda_c=0.89, n_h=0.5, n_c=0.01)``.

    Parameters
    ----------
    cutoff_h, cutoff_c : int
        Highest Fock states kept, at least k and l.
    photons_h, photons_c : int
        The numbers k and l of photons that one Cooper pair converts.
    g : float
        Effective coupling, as defined above.
    lambda_h, lambda_c : float
        Zero-point phase fluctuations of the modes.
    omega_h, omega_c : float
        Frequencies of the modes. They enter only as the heat that each photon carries.
    kappa_h, kappa_c : float
        Coupling rates to the baths.
    n_h, n_c : float
        Bose occupations of the baths.

    Returns
    -------
    Problem
        With the currents ``"hot"`` and ``"cold"``: the heat from each bath into the engine.

    Examples
    --------
    In the antibunching regime the hot current is sub-Poissonian.

    >>> from math import pi
    >>> from qutip import fcs
    >>> engine = fcs.gallery.heat_engine(7, 7, g=12.84, lambda_c=0.89, n_h=0.5, n_c=0.01)
    >>> print(f"{fcs.cumulants(engine)['hot'].fano / (1000 * pi):.4f}")
    0.5997
    """
    require.integer(1, photons_h=photons_h, photons_c=photons_c)
    require.integer(photons_h, cutoff_h=cutoff_h)
    require.integer(photons_c, cutoff_c=cutoff_c)
    require.real(g=g)
    require.non_negative(lambda_h=lambda_h, lambda_c=lambda_c)
    require.positive(omega_h=omega_h, omega_c=omega_c)
    dims = [cutoff_h + 1, cutoff_c + 1]
    c_ops = _baths(dims, kappa_h, kappa_c, n_h, n_c)
    absorb = _dressed_lowering(dims, _HOT, photons_h, lambda_h)
    emit = dag(_dressed_lowering(dims, _COLD, photons_c, lambda_c))
    H = plus_adjoint(-g * 1j ** int(photons_h + photons_c) * emit @ absorb)
    currents = {"hot": _inflow(c_ops, _HOT, omega_h), "cold": _inflow(c_ops, _COLD, omega_c)}
    return Problem(as_qobj(H, dims), c_ops, current=currents)


def linear_engine(
    levels: int,
    *,
    g: float = 0.35,
    kappa_h: float = 1.0,
    kappa_c: float = 1.0,
    n_h: float = 0.5,
    n_c: float = 0.05,
) -> Problem[Cumulants]:
    r"""The paper's sparse benchmark: the Gaussian 1:1 limit of :func:`heat_engine`.

    With the collapse operators of :func:`heat_engine`,

    .. math:: H = g (a_h^\dagger a_c + a_c^\dagger a_h)

    For equal rates κ and many levels,
    :math:`c_1 = -2 g^2 \kappa (n_h - n_c) / (4 g^2 + \kappa^2)`.

    Parameters
    ----------
    levels : int
        Number of Fock states of each mode, at least 2.
    g : float
        Coupling of the modes.
    kappa_h, kappa_c : float
        Coupling rates to the baths.
    n_h, n_c : float
        Bose occupations of the baths.

    Returns
    -------
    Problem
        Counts the net number of photons from the cold bath into the engine.

    Examples
    --------
    >>> from qutip import fcs
    >>> c1, c2 = fcs.cumulants(fcs.gallery.linear_engine(9))
    >>> print(f"{c1:.5f} {c2:.5f}")
    -0.07390 0.11839
    """
    require.integer(2, levels=levels)
    require.real(g=g)
    dims = [levels, levels]
    c_ops = _baths(dims, kappa_h, kappa_c, n_h, n_c)
    H = g * plus_adjoint(dag(destroy(dims, _HOT)) @ destroy(dims, _COLD))
    return Problem(as_qobj(H, dims), c_ops, current=_inflow(c_ops, _COLD, 1.0))


def dense_engine(
    levels: int,
    *,
    josephson: float = 1.75,
    lambda_h: float = 0.2,
    lambda_c: float = 0.25,
    omega_h: float = 5.0,
    omega_c: float = 1.0,
    kappa_h: float = 1.0,
    kappa_c: float = 1.0,
    n_h: float = 0.5,
    n_c: float = 0.05,
) -> Problem[Cumulants]:
    r"""The paper's dense benchmark: the engine at zero bias, with the whole Josephson cosine.

    With the collapse operators of :func:`heat_engine`,

    .. math::

        H = \Omega_h a_h^\dagger a_h + \Omega_c a_c^\dagger a_c - E_J \cos 2\Phi, \qquad
        \Phi = \lambda_h (a_h + a_h^\dagger) + \lambda_c (a_c + a_c^\dagger)

    The cosine is that of the truncated Φ.

    Parameters
    ----------
    levels : int
        Number of Fock states of each mode, at least 2.
    josephson : float
        Josephson energy :math:`E_J`.
    lambda_h, lambda_c : float
        Zero-point phase fluctuations of the modes.
    omega_h, omega_c : float
        Frequencies of the modes.
    kappa_h, kappa_c : float
        Coupling rates to the baths.
    n_h, n_c : float
        Bose occupations of the baths.

    Returns
    -------
    Problem
        Counts the net number of photons from the hot bath into the engine.

    Examples
    --------
    >>> from qutip import fcs
    >>> c1, c2 = fcs.cumulants(fcs.gallery.dense_engine(4))
    >>> print(f"{c1:.6f} {c2:.6f}")
    -0.003734 0.015491
    """
    require.integer(2, levels=levels)
    require.real(josephson=josephson)
    require.non_negative(lambda_h=lambda_h, lambda_c=lambda_c)
    require.positive(omega_h=omega_h, omega_c=omega_c)
    dims = [levels, levels]
    c_ops = _baths(dims, kappa_h, kappa_c, n_h, n_c)
    a_h, a_c = destroy(dims, _HOT), destroy(dims, _COLD)
    phases, states = np.linalg.eigh(plus_adjoint(lambda_h * a_h + lambda_c * a_c).toarray().real)
    cosine = (states * np.cos(2 * phases)) @ states.T
    # The cosine conserves photon parity. Rounding must not hide that: it halves the unknowns.
    parity = np.indices(dims).sum(axis=0).ravel() % 2
    cosine = np.where(parity[:, None] == parity, (cosine + cosine.T) / 2, 0.0)
    H = (omega_h * dag(a_h) @ a_h + omega_c * dag(a_c) @ a_c).toarray() - josephson * cosine
    return Problem(as_qobj(H, dims), c_ops, current=_inflow(c_ops, _HOT, 1.0))


def _baths(
    dims: Sequence[int], kappa_h: float, kappa_c: float, n_h: float, n_c: float
) -> list[Qobj]:
    """Return the thermal jumps in the paper's order: both losses, then both gains."""
    require.positive(kappa_h=kappa_h, kappa_c=kappa_c)
    require.non_negative(n_h=n_h, n_c=n_c)
    a_h, a_c = destroy(dims, _HOT), destroy(dims, _COLD)
    losses = [(kappa_h * (n_h + 1), a_h), (kappa_c * (n_c + 1), a_c)]
    gains = [(kappa_h * n_h, dag(a_h)), (kappa_c * n_c, dag(a_c))]
    return collapse_operators(dims, losses + gains)


def _inflow(c_ops: list[Qobj], mode: int, quantum: float) -> list[tuple[Qobj, float]]:
    """Return the current from the bath of `mode`, with each photon carrying `quantum`."""
    loss, gain = c_ops[mode::2]
    return counted((loss, -quantum), (gain, quantum))


def _dressed_lowering(dims: Sequence[int], mode: int, photons: int, fluctuation: float) -> Matrix:
    """Return A(k) a^k / (2λ)^k. The power of λ is part of g, so λ = 0 is regular."""
    n = np.arange(dims[mode])
    x = 4 * fluctuation**2
    laguerre = np.exp(-x / 2) * eval_genlaguerre(n, photons, x) / poch(n + 1, photons)
    return embed(diagonal(laguerre), dims, mode) @ power(destroy(dims, mode), photons)
