"""The rows for `MasterEquation`: systems with baths, each for any seed."""

from typing import Any, NamedTuple

import numpy as np
import qutip
from exact_baths import matrix, mp
from qutip import DrudeLorentzEnvironment, LorentzianEnvironment, OhmicEnvironment

from qutip_fcs import WideBandEnvironment

X, Y, Z, ONE = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)


class Baths(NamedTuple):
    """The first two baths are the ones that are counted."""

    H: Any
    a_ops: list
    c_ops: tuple = ()
    #: The distance within which "unified" merges levels; None if that is not clear-cut.
    close: float | None = None
    period: float | None = None
    #: With a period: the constant H of a frame that is known exactly, the harmonics of each
    #: coupling in it, and the drive's frequency.
    frame: tuple | None = None


def spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def hermitian(rng, size):
    square = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return qutip.Qobj((square + square.conj().T) / (2 * size**0.5))


def heat_baths(rng, temperatures=None, strength=1e-3, unit=1.0):
    hot, cold = temperatures or (spread(rng, 0.8, 3), spread(rng, 0.2, 0.7))
    return (
        DrudeLorentzEnvironment(unit * hot, unit * strength * spread(rng, 0.5, 2), 3 * unit),
        OhmicEnvironment(unit * cold, strength * spread(rng, 0.5, 2), 5 * unit, 1),
    )


def leads(rng, T, bias, strength=5e-3):
    return (
        WideBandEnvironment(T, bias / 2, strength * spread(rng, 0.5, 2)),
        LorentzianEnvironment(T * spread(rng, 0.7, 1), -bias / 2, strength, 20.0),
    )


def dense(rng, temperatures=None, unit=1.0, offset=0.0):
    size = int(rng.integers(2, 5))
    H = unit * (2 * hermitian(rng, size) + offset)
    return Baths(H, [(hermitian(rng, size), b) for b in heat_baths(rng, temperatures, unit=unit)])


def cold(rng):
    return dense(rng, (spread(rng, 0.01, 0.05), 0.008))


def frozen(rng):
    return dense(rng, (spread(rng, 0.3, 2), 0.0))


def equilibrium(rng):
    return dense(rng, (0.8, 0.8))


def linear(rng):
    return dense(rng, (0.8 + spread(rng, 1e-5, 1e-3), 0.8))


def gigahertz(rng):
    return dense(rng, unit=spread(rng, 1e9, 1e11))


def offset(rng):
    return dense(rng, offset=spread(rng, 1e3, 1e6))


def dephased(rng):
    model = dense(rng)
    square = rng.normal(size=model.H.shape) + 1j * rng.normal(size=model.H.shape)
    return model._replace(c_ops=(0.02 * qutip.Qobj(square),))


def _two_qubits(rng, g, strength):
    H = ((Z & ONE) + (ONE & Z)) / 2 + g * (X & X)
    return Baths(H, list(zip((X & ONE, ONE & X), heat_baths(rng, None, strength), strict=True)))


def apart(rng):
    return _two_qubits(rng, spread(rng, 0.15, 0.4), 1e-4)._replace(close=0.0)


def close(rng):
    return _two_qubits(rng, spread(rng, 1e-4, 2e-3), 2e-3)._replace(close=0.01)


def faint(rng):
    return _two_qubits(rng, spread(rng, 0.1, 0.4), spread(rng, 1e-11, 1e-7))._replace(close=0.0)


def degenerate(rng):
    """Two equal upper levels, in a basis that hides that."""
    U = qutip.Qobj(np.linalg.eigh(hermitian(rng, 3).full())[1])
    H, *couplings = (
        U * x * U.dag() for x in (qutip.qdiags([0, 1, 1]), hermitian(rng, 3), hermitian(rng, 3))
    )
    return Baths(H, list(zip(couplings, heat_baths(rng), strict=True)), close=0.0)


def ladder(rng):
    a = qutip.destroy(5)
    H = spread(rng, 0.7, 1.5) * a.dag() * a
    return Baths(H, [(a + a.dag(), bath) for bath in heat_baths(rng)], close=0.0)


def ultrastrong(rng):
    a, one = ONE & qutip.destroy(3), qutip.qeye(3)
    H = a.dag() * a + (Z & one) / 2 + spread(rng, 0.2, 1) * (X & one) * (a + a.dag())
    return Baths(H, list(zip((X & one, a + a.dag()), heat_baths(rng), strict=True)))


def double_dot(rng, T=0.3):
    d0, d1 = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n0, n1, hop = d0.dag() * d0, d1.dag() * d1, spread(rng, 0.003, 1) * np.exp(0.7j) * d0.dag() * d1
    H = -0.2 * n0 + (spread(rng, 0.003, 1) - 0.2) * n1 + hop + hop.dag() + 1.3 * n0 * n1
    left, right = leads(rng, T, rng.uniform(1, 4))
    phonons = OhmicEnvironment(T, 1e-3, 5, 1)
    return Baths(H, [(d0 + 0.3 * d1, left), (d1 - 0.2j * d0, right), (n0 - n1, phonons)])


def step(rng):
    """The leads are at T = 0."""
    return double_dot(rng, 0.0)


def blockade(rng):
    """An Anderson level, where the current is up to e^-100."""
    up, down = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    n, m = up.dag() * up, down.dag() * down
    H = rng.uniform(-3, -1) * (n + m) + rng.uniform(0, 0.01) * n + 5 * n * m
    left, right = leads(rng, spread(rng, 0.02, 0.2), rng.uniform(0.1, 1), 1e-4)
    return Baths(H, [(up, left), (up, right), (down, left), (down, right)], close=0.0)


def vibrating(rng):
    d, b = qutip.destroy(2) & qutip.qeye(3), ONE & qutip.destroy(3)
    H = b.dag() * b + d.dag() * d * (0.3 + spread(rng, 0.3, 2) * (b + b.dag()))
    return Baths(H, [(d, lead) for lead in leads(rng, 0.15, rng.uniform(1, 4))])


def _frequency(period):
    return 2 * mp.pi / period


def rotating(rng):
    """A ladder in a field that turns, so that a rotating frame is exact."""
    size, w = int(rng.integers(2, 4)), rng.uniform(0.8, 1.2)
    a, period, drive = qutip.destroy(size), 2 * np.pi / w, spread(rng, 0.05, 0.3)
    static = qutip.qdiags([0, 1, 2.25][:size])
    H = [
        static,
        [drive * a, lambda t: np.exp(1j * w * t)],
        [drive * a.dag(), lambda t: np.exp(-1j * w * t)],
    ]
    frame = matrix(static + drive * (a + a.dag())) - _frequency(period) * matrix(qutip.num(size))
    parts = {-1: a, 1: a.dag()}
    a_ops = [(a + a.dag(), bath) for bath in heat_baths(rng, None, 2e-4)]
    return Baths(H, a_ops, period=period, frame=(frame, [parts, parts], _frequency(period)))


def sidebands(rng):
    """A level that a gate modulates, whose harmonics are Bessel functions (Tien and Gordon)."""
    d, w, depth = qutip.destroy(2), rng.uniform(0.5, 2), spread(rng, 0.1, 6)
    period, static = 2 * np.pi / w, rng.uniform(-3, 3) * d.dag() * d
    H = [static, [depth * d.dag() * d, lambda t: np.cos(w * t)]]
    parts = {k: mp.besselj(-k, depth / _frequency(period)) * matrix(d) for k in range(-50, 51)}
    a_ops = [(d, lead) for lead in leads(rng, 0.3, rng.uniform(0, 2))]
    return Baths(
        H, a_ops, close=0.0, period=period, frame=(static, [parts] * 2, _frequency(period))
    )


FAMILIES = {
    family.__name__: family
    for family in (
        *(dense, cold, frozen, equilibrium, linear, gigahertz, offset, dephased),
        *(apart, close, faint, degenerate, ladder, ultrastrong),
        *(double_dot, step, blockade, vibrating, rotating, sidebands),
    )
}
