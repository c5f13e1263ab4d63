"""Two-level atoms, alone or in a cavity."""

from math import sqrt

from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._solving.problem import Problem

from . import _require as require
from ._operators import (
    as_qobj,
    collapse_operators,
    dag,
    destroy,
    plus_adjoint,
    spin_lowering,
    spin_z,
)


def resonance_fluorescence(
    *, rabi: float = 1.0, detuning: float = 0.0, gamma: float = 1.0
) -> Problem[Cumulants]:
    r"""Coherently driven two-level atom, whose light is antibunched.

    .. math::

        H = -\Delta\, \sigma_+ \sigma_- + \frac{\Omega}{2} \sigma_x, \qquad
        c = \sqrt{\gamma}\, \sigma_-

    Parameters
    ----------
    rabi : float
        Rabi frequency Ω.
    detuning : float
        Frequency Δ of the drive above that of the atom.
    gamma : float
        Rate of spontaneous emission.

    Returns
    -------
    Problem
        Counts the emitted photons.

    Examples
    --------
    The Fano factor is smallest at Ω = γ/√2.

    >>> from qutip import fcs
    >>> print(f"{fcs.cumulants(fcs.gallery.resonance_fluorescence(rabi=0.5**0.5)).fano:.4f}")
    0.2500
    """
    require.real(rabi=rabi, detuning=detuning)
    require.positive(gamma=gamma)
    dims = [2]
    sm = spin_lowering(dims)
    H = -detuning * dag(sm) @ sm + rabi / 2 * plus_adjoint(sm)
    c_ops = collapse_operators(dims, [(gamma, sm)])
    return Problem(as_qobj(H, dims), c_ops, current=c_ops[0])


def jaynes_cummings(
    cutoff: int, drive: float = 0.88, detuning: float = 0.7, g: float = 14.0, kappa: float = 1.0
) -> Problem[Cumulants]:
    r"""The paper's driven Jaynes-Cummings model, in which the photon blockade breaks down.

    On the space cavity ⊗ atom,

    .. math::

        H = -\Delta (a^\dagger a + \sigma_+ \sigma_-) + g (a^\dagger \sigma_- + a \sigma_+)
        - \mathcal{E} (a + a^\dagger), \qquad c = \sqrt{\kappa}\, a

    The defaults give a bright state of about 140 photons, which needs a cutoff of about 300.
    Dim and bright states coexist near ``drive=0.63``.

    Parameters
    ----------
    cutoff : int
        Highest Fock state kept.
    drive : float
        The dimensionless strength :math:`2 \mathcal{E} / g`. On resonance the blockade breaks
        down at 1.
    detuning : float
        Frequency Δ of the drive above that of the cavity and the atom.
    g : float
        Coupling of the atom to the cavity.
    kappa : float
        Rate of photon loss.

    Returns
    -------
    Problem
        Counts the photons that leave the cavity.

    Examples
    --------
    A weak resonant drive makes photons in pairs.

    >>> from qutip import fcs
    >>> result = fcs.cumulants(fcs.gallery.jaynes_cummings(8, drive=0.05, detuning=0))
    >>> print(f"{result.mean:.4e} {result.fano:.4f}")
    7.8794e-07 2.0221
    """
    require.integer(1, cutoff=cutoff)
    require.real(drive=drive, detuning=detuning, g=g)
    require.positive(kappa=kappa)
    dims = [cutoff + 1, 2]
    a, sm = destroy(dims, 0), spin_lowering(dims, 1)
    H = -detuning * (dag(a) @ a + dag(sm) @ sm) + g * plus_adjoint(dag(a) @ sm - drive / 2 * a)
    c_ops = collapse_operators(dims, [(kappa, a)])
    return Problem(as_qobj(H, dims), c_ops, current=c_ops[0])


def laser(
    cutoff: int,
    *,
    pump: float = 20.0,
    detuning: float = 0.0,
    g: float = 5.0,
    kappa: float = 1.0,
    gamma: float = 1.0,
) -> Problem[Cumulants]:
    r"""One-atom laser: an incoherently pumped atom in a lossy cavity.

    On the space cavity ⊗ atom,

    .. math::

        H = \Delta\, \sigma_+ \sigma_- + g (a^\dagger \sigma_- + a \sigma_+), \qquad
        \mathbf{c} = \big(\sqrt{\kappa}\, a,\ \sqrt{\gamma}\, \sigma_-,\ \sqrt{P}\, \sigma_+\big)

    The defaults are above threshold, with about 7 photons; a cutoff of 35 holds them.

    Parameters
    ----------
    cutoff : int
        Highest Fock state kept.
    pump : float
        Rate P at which the atom is excited.
    detuning : float
        Frequency Δ of the atom above that of the cavity.
    g : float
        Coupling of the atom to the cavity.
    kappa : float
        Rate of photon loss from the cavity.
    gamma : float
        Rate of spontaneous emission into other modes.

    Returns
    -------
    Problem
        Counts the photons that leave the cavity.

    Examples
    --------
    >>> from qutip import fcs
    >>> result = fcs.cumulants(fcs.gallery.laser(35))
    >>> print(f"{result.mean:.4f} {result.fano:.4f}")
    7.4042 1.1297
    """
    require.integer(1, cutoff=cutoff)
    require.real(detuning=detuning, g=g)
    require.positive(kappa=kappa)
    require.non_negative(pump=pump, gamma=gamma)
    dims = [cutoff + 1, 2]
    a, sm = destroy(dims, 0), spin_lowering(dims, 1)
    H = detuning * dag(sm) @ sm + g * plus_adjoint(dag(a) @ sm)
    c_ops = collapse_operators(dims, [(kappa, a), (gamma, sm), (pump, dag(sm))])
    return Problem(as_qobj(H, dims), c_ops, current=c_ops[0])


def dicke(
    cutoff: int,
    *,
    spins: int = 4,
    g: float = 0.7,
    omega: float = 1.0,
    omega_s: float = 1.0,
    kappa: float = 1.0,
) -> Problem[Cumulants]:
    r"""Open Dicke model: a collective spin coupled to a lossy cavity.

    On the space cavity ⊗ spin, with the N atoms in their symmetric states (total spin N/2),

    .. math::

        H = \omega\, a^\dagger a + \omega_s J_z + \frac{2 g}{\sqrt{N}} J_x (a + a^\dagger), \qquad
        c = \sqrt{\kappa}\, a

    For large N the cavity is superradiant above
    :math:`g_c^2 = \omega_s (\omega^2 + \kappa^2 / 4) / 4 \omega`. The defaults have
    :math:`g = 1.25\, g_c` and need a cutoff of about 15.

    Parameters
    ----------
    cutoff : int
        Highest Fock state kept.
    spins : int
        Number N of atoms.
    g : float
        Collective coupling.
    omega, omega_s : float
        Frequencies of the cavity and of each atom.
    kappa : float
        Rate of photon loss.

    Returns
    -------
    Problem
        Counts the photons that leave the cavity.

    Examples
    --------
    >>> from qutip import fcs
    >>> result = fcs.cumulants(fcs.gallery.dicke(15))
    >>> print(f"{result.mean:.3f} {result.fano:.3f}")
    0.840 1.751
    """
    require.integer(1, cutoff=cutoff, spins=spins)
    require.real(g=g, omega=omega, omega_s=omega_s)
    require.positive(kappa=kappa)
    dims = [cutoff + 1, spins + 1]
    a = destroy(dims, 0)
    coupling = plus_adjoint(spin_lowering(dims, 1)) @ plus_adjoint(a)
    H = omega * dag(a) @ a + omega_s * spin_z(dims, 1) + g / sqrt(spins) * coupling
    c_ops = collapse_operators(dims, [(kappa, a)])
    return Problem(as_qobj(H, dims), c_ops, current=c_ops[0])
