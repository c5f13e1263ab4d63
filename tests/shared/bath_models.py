"""Systems with baths that several tests share, as the first two arguments of `MasterEquation`."""

import numpy as np
import qutip

from qutip_fcs import WideBandEnvironment

APPROXIMATIONS = "redfield", "secular", "unified", "perlind"
X, Y, Z, ONE = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)
d = qutip.destroy(2)


def drude(T, tag, strength=0.002):
    return qutip.DrudeLorentzEnvironment(T, strength, 2.0, tag=tag)


def two_qubits(g, hot=2.0, cold=1.0, strength=0.002):
    H = ((Z & ONE) + (ONE & Z)) / 2 + g * (X & X)
    return H, [(X & ONE, drude(hot, "hot", strength)), (ONE & X, drude(cold, "cold", strength))]


def leads(T, bias, gamma, mu=0.0):
    return (
        WideBandEnvironment(T, mu + bias / 2, gamma, tag="L"),
        WideBandEnvironment(T, mu - bias / 2, gamma, tag="R"),
    )


def level(energy=0.5, T=1.0, bias=4.0, gamma=0.1):
    return energy * d.dag() * d, [(d, lead) for lead in leads(T, bias, gamma)]


def double_dot(left, right, hopping=0.3):
    d0, d1 = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n0, n1 = d0.dag() * d0, d1.dag() * d1
    H = 0.4 * n0 + 0.7 * n1 + hopping * (d0.dag() * d1 + d1.dag() * d0) + 2 * n0 * n1
    return H, [(d0 + 0.3 * d1, left), (d1, right)]


def hermitian(rng, size):
    square = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return qutip.Qobj((square + square.conj().T) / (2 * size**0.5))


def dense(size, seed=0, hot=2.0, cold=0.5):
    rng = np.random.default_rng(seed)
    baths = drude(hot, "hot", 5e-4), drude(cold, "cold", 5e-4)
    return 2 * hermitian(rng, size), [(hermitian(rng, size), bath) for bath in baths]
