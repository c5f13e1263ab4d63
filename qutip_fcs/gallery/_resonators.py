"""Non-linear bosonic modes."""

from qutip_fcs._results.cumulants import Cumulants
from qutip_fcs._results.types import NamedCumulants
from qutip_fcs._solving.problem import Problem

from . import _require as require
from ._operators import as_qobj, collapse_operators, counted, dag, destroy, plus_adjoint


def two_photon_loss(
    cutoff: int, *, omega: float = 5.0, kappa_a: float = 1.0, kappa_b: float = 0.5, n_a: float = 1.0
) -> Problem[NamedCumulants]:
    r"""A mode that exchanges photons with a thermal bath A and loses pairs to a channel B.

    .. math::

        H = \Omega\, a^\dagger a, \qquad
        \mathbf{c} = \big(\sqrt{\kappa_A (n_A + 1)}\, a,\ \sqrt{\kappa_A n_A}\, a^\dagger,\
        \sqrt{\kappa_B}\, a^2\big)

    The model and its currents are those of the paper's Table 1, which gives no parameter values.
    The defaults need a cutoff of about 15.

    Parameters
    ----------
    cutoff : int
        Highest Fock state kept, at least 2.
    omega : float
        Frequency Ω of the mode.
    kappa_a, kappa_b : float
        Coupling rate to bath A, and rate of two-photon loss.
    n_a : float
        Bose occupation of bath A.

    Returns
    -------
    Problem
        With three named currents:

        - ``"particle"``: the net number of photons from bath A into the mode;
        - ``"heat"``: the heat from bath A into the mode, Ω for each photon;
        - ``"emission"``: the photons emitted into either channel, two for each pair.

    Examples
    --------
    >>> from qutip import fcs
    >>> results = fcs.cumulants(fcs.gallery.two_photon_loss(15))
    >>> print(*(f"{results[name].mean:.4f}" for name in ("particle", "heat", "emission")))
    0.4473 2.2364 1.5527
    """
    require.integer(2, cutoff=cutoff)
    require.positive(omega=omega, kappa_a=kappa_a)
    require.non_negative(kappa_b=kappa_b, n_a=n_a)
    dims = [cutoff + 1]
    a = destroy(dims)
    loss, gain, pair_loss = c_ops = collapse_operators(
        dims, [(kappa_a * (n_a + 1), a), (kappa_a * n_a, dag(a)), (kappa_b, a @ a)]
    )
    currents = {
        "particle": counted((loss, -1.0), (gain, 1.0)),
        "heat": counted((loss, -omega), (gain, omega)),
        "emission": counted((loss, 1.0), (pair_loss, 2.0)),
    }
    return Problem(as_qobj(omega * dag(a) @ a, dims), c_ops, current=currents)


def kerr_resonator(
    cutoff: int,
    *,
    amplitude: float = 3.0,
    detuning: float = 3.0,
    kerr: float = 0.2,
    kappa: float = 1.0,
) -> Problem[Cumulants]:
    r"""Driven Kerr resonator, which switches between a dim and a bright state.

    .. math::

        H = -\Delta\, a^\dagger a + \frac{U}{2} a^{\dagger 2} a^2 + \mathcal{E} (a + a^\dagger),
        \qquad c = \sqrt{\kappa}\, a

    At the defaults the resonator is mostly dim, with rare bright bursts that dominate the noise.
    The bright state needs a cutoff of about 45.

    Parameters
    ----------
    cutoff : int
        Highest Fock state kept.
    amplitude : float
        Amplitude :math:`\mathcal{E}` of the drive.
    detuning : float
        Frequency Δ of the drive above that of the resonator.
    kerr : float
        Non-linearity U.
    kappa : float
        Rate of photon loss.

    Returns
    -------
    Problem
        Counts the photons that leave the resonator.

    Examples
    --------
    >>> from qutip import fcs
    >>> result = fcs.cumulants(fcs.gallery.kerr_resonator(45))
    >>> print(f"{result.mean:.2f} {result.fano:.0f}")
    1.15 323
    """
    require.integer(1, cutoff=cutoff)
    require.real(amplitude=amplitude, detuning=detuning, kerr=kerr)
    require.positive(kappa=kappa)
    dims = [cutoff + 1]
    a = destroy(dims)
    pair = a @ a
    H = -detuning * dag(a) @ a + kerr / 2 * (dag(pair) @ pair) + amplitude * plus_adjoint(a)
    c_ops = collapse_operators(dims, [(kappa, a)])
    return Problem(as_qobj(H, dims), c_ops, current=c_ops[0])


def cat_qubit(
    cutoff: int, *, alpha: float = 1.5, kappa_1: float = 0.05, kappa_2: float = 1.0
) -> Problem[Cumulants]:
    r"""Dissipative cat qubit: two-photon drive and loss, with weak one-photon loss.

    .. math::

        H = \frac{i \kappa_2 \alpha^2}{2} (a^{\dagger 2} - a^2), \qquad
        \mathbf{c} = \big(\sqrt{\kappa_1}\, a,\ \sqrt{\kappa_2}\, a^2\big)

    The drive and the two-photon loss add up to the dissipator of
    :math:`\sqrt{\kappa_2} (a^2 - \alpha^2)`, which holds the mode in the span of the coherent
    states :math:`|{\pm\alpha}\rangle`. The defaults need a cutoff of about 20.

    Parameters
    ----------
    cutoff : int
        Highest Fock state kept, at least 2.
    alpha : float
        Amplitude of the two coherent states.
    kappa_1 : float
        Rate of one-photon loss. Without it parity is conserved and the steady state is not
        unique, so it must be positive.
    kappa_2 : float
        Rate of two-photon loss.

    Returns
    -------
    Problem
        Counts the one-photon losses, each of which flips the parity of the cat.

    Examples
    --------
    The parity flips at a rate close to :math:`\kappa_1 \alpha^2`.

    >>> from qutip import fcs
    >>> print(f"{fcs.cumulants(fcs.gallery.cat_qubit(20)).mean:.4f}")
    0.1110
    """
    require.integer(2, cutoff=cutoff)
    require.real(alpha=alpha)
    require.positive(kappa_1=kappa_1, kappa_2=kappa_2)
    dims = [cutoff + 1]
    a = destroy(dims)
    H = plus_adjoint(-0.5j * kappa_2 * alpha**2 * (a @ a))
    c_ops = collapse_operators(dims, [(kappa_1, a), (kappa_2, a @ a)])
    return Problem(as_qobj(H, dims), c_ops, current=c_ops[0])


def optomechanics(
    cutoff: int,
    *,
    cutoff_m: int | None = None,
    amplitude: float = 0.7,
    detuning: float = -2.0,
    g: float = 0.4,
    omega_m: float = 2.0,
    kappa: float = 1.0,
    gamma: float = 0.1,
    n_m: float = 0.2,
) -> Problem[Cumulants]:
    r"""Driven cavity whose radiation pressure acts on a damped mechanical oscillator.

    On the space cavity (a) ⊗ oscillator (b),

    .. math::

        H = -\Delta\, a^\dagger a + \omega_m b^\dagger b - g\, a^\dagger a (b + b^\dagger)
        + \mathcal{E} (a + a^\dagger), \qquad
        \mathbf{c} = \big(\sqrt{\kappa}\, a,\ \sqrt{\gamma (n_m + 1)}\, b,\
        \sqrt{\gamma n_m}\, b^\dagger\big)

    The defaults drive the red sideband, which cools the oscillator, and need a cutoff of about 10.

    Parameters
    ----------
    cutoff : int
        Highest Fock state kept in the cavity.
    cutoff_m : int, optional
        Highest Fock state kept in the oscillator. By default it equals `cutoff`.
    amplitude : float
        Amplitude :math:`\mathcal{E}` of the drive.
    detuning : float
        Frequency Δ of the drive above that of the cavity.
    g : float
        Single-photon coupling.
    omega_m : float
        Frequency of the oscillator.
    kappa, gamma : float
        Damping rates of the cavity and of the oscillator.
    n_m : float
        Bose occupation of the oscillator's bath.

    Returns
    -------
    Problem
        Counts the photons that leave the cavity.

    Examples
    --------
    >>> from qutip import fcs
    >>> result = fcs.cumulants(fcs.gallery.optomechanics(10))
    >>> print(f"{result.mean:.4f} {result.fano:.4f}")
    0.1310 1.0248
    """
    if cutoff_m is None:
        cutoff_m = cutoff
    require.integer(1, cutoff=cutoff, cutoff_m=cutoff_m)
    require.real(amplitude=amplitude, detuning=detuning, g=g, omega_m=omega_m)
    require.positive(kappa=kappa)
    require.non_negative(gamma=gamma, n_m=n_m)
    dims = [cutoff + 1, cutoff_m + 1]
    a, b = destroy(dims, 0), destroy(dims, 1)
    photons = dag(a) @ a
    H = -detuning * photons + omega_m * dag(b) @ b + plus_adjoint(amplitude * a - g * photons @ b)
    c_ops = collapse_operators(dims, [(kappa, a), (gamma * (n_m + 1), b), (gamma * n_m, dag(b))])
    return Problem(as_qobj(H, dims), c_ops, current=c_ops[0])
